//! Runs the extensions that are on for an event, one after another, each seeing what the earlier ones changed.

use std::path::PathBuf;

use serde::Serialize;

use super::Delivery;
use crate::base::error::Result;
use crate::catalog::Extension;
use crate::protocol::{
    Directive, Download, Event, FAILURE, FeedItem, Kind, Mark, Outcome, Parameters, QueueEvent, SUCCESS, ScanFile,
};
use crate::run::{Report, Session};

/// What several extensions made of one event.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Chain<T> {
    /// The download, file or item, with every directive applied.
    pub subject: T,
    /// What they decided between them. Each call of [`Host`](crate::Host) says what that means for its kind.
    pub outcome: Outcome,
    /// One for each extension that ran.
    pub reports: Vec<Report>,
}

impl<T> Chain<T> {
    pub(super) fn new(subject: T) -> Self {
        Self { subject, outcome: Outcome::None, reports: Vec::new() }
    }

    fn run(
        &mut self,
        session: &Session,
        extension: &Extension,
        event: Event,
        apply: fn(&mut T, &Directive),
    ) -> Result<&Report> {
        let report = Delivery::of_event(session, extension, &event).run(session)?;
        report.directives.iter().for_each(|directive| apply(&mut self.subject, directive));
        self.reports.push(report);
        Ok(&self.reports[self.reports.len() - 1])
    }
}

/// A failure outweighs a success, and a success outweighs nothing.
fn combine(so_far: Outcome, next: Outcome) -> Outcome {
    match (so_far, next) {
        (Outcome::Failure, _) | (_, Outcome::Failure) => Outcome::Failure,
        (Outcome::None, Outcome::None) => Outcome::None,
        _ => Outcome::Success,
    }
}

fn is_on(extension: &Extension, names: &[String], parameters: &Parameters) -> bool {
    let switch = parameters.switches().find(|(name, _)| extension.answers_to(name));
    switch.map_or_else(|| names.iter().any(|name| extension.answers_to(name)), |(_, is_on)| is_on)
}

/// The extensions of a kind in their order, until the call is cancelled.
fn of_kind(session: &Session, kind: Kind) -> impl Iterator<Item = &Extension> {
    let extensions = session.setup.catalog().extensions().iter().filter(move |extension| extension.handles(kind));
    extensions.take_while(|_| !session.cancel.is_cancelled())
}

pub(crate) fn post_process(session: &Session, download: Download) -> Result<Chain<Download>> {
    let names = session.setup.config.extensions_for(&download.category);
    let mut chain = Chain::new(download);
    for extension in of_kind(session, Kind::Post) {
        if is_on(extension, &names, &chain.subject.parameters) {
            let outcome = chain.run(session, extension, Event::Post(chain.subject.clone()), Download::apply)?.outcome;
            chain.subject.script_status = combine(chain.subject.script_status, outcome);
            if outcome == Outcome::ParCheck {
                return Ok(Chain { outcome, ..chain });
            }
        }
    }
    Ok(Chain { outcome: chain.subject.script_status, ..chain })
}

pub(super) fn queue_extensions<'a>(session: &'a Session, event: QueueEvent, download: &Download) -> Vec<&'a Extension> {
    let names = session.setup.config.extensions_for(&download.category);
    of_kind(session, Kind::Queue)
        .filter(|it| it.manifest().wants(event) && is_on(it, &names, &download.parameters))
        .collect()
}

pub(super) fn queue_event(session: &Session, event: QueueEvent, download: Download) -> Result<Chain<Download>> {
    let mut chain = Chain::new(download);
    for extension in queue_extensions(session, event, &chain.subject) {
        if session.cancel.is_cancelled() || (chain.subject.mark == Mark::Bad && event != QueueEvent::NzbMarked) {
            break;
        }
        // Here DIRECTORY says where the files should end up. They have not moved.
        let apply = |download: &mut Download, directive: &Directive| match directive {
            Directive::Directory(folder) => download.final_dirs = vec![folder.clone()],
            other => download.apply(other),
        };
        let outcome = chain.run(session, extension, Event::Queue(event, chain.subject.clone()), apply)?.outcome;
        chain.outcome = combine(chain.outcome, outcome);
    }
    Ok(chain)
}

/// The parameters that NZBGet gives a new download of a category.
pub(super) fn starting_parameters(session: &Session, category: &str) -> Parameters {
    let config = &session.setup.config;
    let own = config.category(category).map(|group| config.get(&format!("{group}.Unpack")).unwrap_or("yes".into()));
    let unpacks = crate::base::text::is_yes(&own.unwrap_or_else(|| config.text("Unpack")));
    let mut parameters = Parameters::default();
    parameters.set("*Unpack:", if unpacks { "yes" } else { "no" });
    for name in config.extensions_for(category) {
        if session.setup.catalog().get(&name).is_some_and(|it| it.handles(Kind::Post) || it.handles(Kind::Queue)) {
            parameters.set(format!("{name}:"), "yes");
        }
    }
    parameters
}

pub(super) fn add_starting_parameters(session: &Session, file: &mut ScanFile) {
    for (name, value) in starting_parameters(session, &file.category).iter() {
        if file.parameters.get(name).is_none() {
            file.parameters.set(name, value);
        }
    }
}

pub(crate) fn scan(session: &Session, mut file: ScanFile) -> Result<Chain<ScanFile>> {
    let names = session.setup.config.extensions_for(&file.category);
    add_starting_parameters(session, &mut file);
    let mut chain = Chain::new(file);
    for extension in of_kind(session, Kind::Scan).filter(|it| is_on(it, &names, &Parameters::default())) {
        let category = chain.subject.category.clone();
        let exit_code = chain.run(session, extension, Event::Scan(chain.subject.clone()), ScanFile::apply)?.exit_code;
        if chain.subject.category != category {
            // As in NZBGet, the new category's extensions replace the old one's, and `*Unpack:` stays.
            for (name, _) in starting_parameters(session, &category).switches() {
                chain.subject.parameters.set(format!("{name}:"), "");
            }
            add_starting_parameters(session, &mut chain.subject);
        }
        chain.outcome = match exit_code.filter(|_| session.shared.dialect.rules().scan_exit_code_decides) {
            _ if !chain.subject.file.exists() => Outcome::Failure,
            code => verdict(code),
        };
        if chain.outcome != Outcome::None {
            break;
        }
    }
    Ok(chain)
}

/// A crash decides nothing.
fn verdict(exit_code: Option<i32>) -> Outcome {
    match exit_code {
        Some(SUCCESS) => Outcome::Success,
        Some(FAILURE) => Outcome::Failure,
        _ => Outcome::None,
    }
}

fn feed_extensions(session: &Session, feed: u32) -> impl Iterator<Item = &Extension> {
    let config = &session.setup.config;
    let mut names = config.list(&format!("Feed{feed}.Extensions"));
    if names.is_empty() {
        names = config.extensions_for("");
    }
    of_kind(session, Kind::Feed).filter(move |extension| is_on(extension, &names, &Parameters::default()))
}

pub(crate) fn feed(session: &Session, feed: u32, file: PathBuf) -> Result<Chain<PathBuf>> {
    let mut chain = Chain::new(file);
    for extension in feed_extensions(session, feed) {
        let exit_code = chain.run(session, extension, Event::Feed(feed, chain.subject.clone()), |_, _| {})?.exit_code;
        chain.outcome =
            combine(chain.outcome, if exit_code == Some(SUCCESS) { Outcome::Success } else { Outcome::Failure });
    }
    Ok(chain)
}

pub(crate) fn feed_item(session: &Session, item: FeedItem) -> Result<Chain<FeedItem>> {
    let mut chain = Chain::new(item);
    for extension in feed_extensions(session, chain.subject.feed) {
        chain.outcome =
            verdict(chain.run(session, extension, Event::FeedItem(chain.subject.clone()), |_, _| {})?.exit_code);
        if chain.outcome != Outcome::None {
            break;
        }
    }
    Ok(chain)
}
