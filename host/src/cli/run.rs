//! `nzbox run`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::common::{Json, find_extension};
use super::grant_flags::{GrantFlags, is_sandboxed, warn_about};
use super::process::{interrupted, status};
use super::render;
use crate::base::os_text;
use crate::base::paths::absolute;
use crate::base::text::{quoted, shown};
use crate::dispatch::outlooks;
use crate::{
    Download, Error, Event, Extension, FeedItem, Host, Kind, Outcome, Parameters, QueueEvent, Result, ScanFile,
};

#[derive(clap::Args)]
pub(super) struct Run {
    /// A file, a folder or an installed name
    #[arg(value_name = "EXT")]
    extension: PathBuf,
    /// The download's folder
    #[arg(long)]
    dir: Option<PathBuf>,
    /// post, scan, queue, scheduler, feed or command [default: what the other flags and the extension imply]
    #[arg(long)]
    kind: Option<Kind>,
    /// The file to scan, the fetched feed, or the download's NZB
    #[arg(long)]
    file: Option<PathBuf>,
    /// The queue event [default: NZB_ADDED]
    #[arg(long)]
    event: Option<QueueEvent>,
    /// The command to run
    #[arg(long)]
    command: Option<String>,
    /// The download's name, or a feed item's title
    #[arg(long)]
    name: Option<String>,
    /// The download's category
    #[arg(long, default_value = "", hide_default_value = true)]
    category: String,
    /// Where the NZB came from
    #[arg(long, default_value = "", hide_default_value = true)]
    url: String,
    /// The download's status
    #[arg(long, default_value = "SUCCESS/ALL")]
    status: String,
    /// Set one of the extension's options
    #[arg(long = "option", value_name = "K=V", value_parser = pair)]
    options: Vec<(String, String)>,
    /// Set one of the download's parameters
    #[arg(long = "parameter", value_name = "K=V", value_parser = pair)]
    parameters: Vec<(String, String)>,
    /// List the changes without making them, and send nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    output: Json,
    #[command(flatten)]
    grants: GrantFlags,
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(key, _)| !key.trim().is_empty());
    pair.map(|(key, value)| (key.trim().into(), value.into())).ok_or("write it as NAME=value")
}

pub(super) async fn run(host: &Host, args: Run) -> Result<ExitCode> {
    let extension = find_extension(host, &args.extension)?;
    let (event, grants) = (event(&args, &extension)?, args.grants.to_added_grants(|| is_sandboxed(host, &extension))?);
    warn_about(host, &grants);
    let is_native = grants.sandbox().map_or_else(
        || outlooks(&host.0, std::slice::from_ref(&extension)).is_ok_and(|it| !it[0].runtime.is_sandboxed()),
        |it| !it,
    );
    if is_native && !extension.is_wasm() && grants.allowed().next().is_some() {
        render::warn("this extension is native and not sandboxed: grants make no difference to it without --sandbox");
    }

    let mut call = host.run(&extension, event).dry_run(args.dry_run).grants(&grants).cancel_on(interrupted());
    for (name, value) in &args.options {
        let objection = match extension.manifest().option(name) {
            Some(option) => option.objection_to(value),
            None => {
                extension.is_declared().then(|| format!("{} declares no option {}", extension.name(), quoted(name)))
            }
        };
        if let Some(objection) = objection {
            render::warn(&objection);
        }
        call = call.option(name, value);
    }
    if !args.output.json {
        call = call.on_log(|_, entry| render::log_line(entry));
    }
    let report = call.await?.masked();
    if args.output.json {
        render::json(&report)
    } else {
        render::results(host, &report)
    }
    Ok(status(report.outcome != Outcome::Failure))
}

fn kind(args: &Run, extension: &Extension) -> Kind {
    let implied = args.command.as_ref().map(|_| Kind::Command).or(args.event.map(|_| Kind::Queue));
    let own =
        if extension.handles(Kind::Post) { Some(Kind::Post) } else { extension.manifest().kinds.first().copied() };
    args.kind.or(implied).or(own).unwrap_or(Kind::Command)
}

fn event(args: &Run, extension: &Extension) -> Result<Event> {
    let kind = kind(args, extension);
    let needs = |flag: &str| Error::Invalid(format!("a {kind} event needs {flag}"));
    let missing = |flag: &str, path: &PathBuf| {
        Error::NotFound(format!("{flag} {}: there is no such {}", shown(path), &flag[2..].replace("dir", "folder")))
    };
    let file = args.file.as_ref().map(|file| {
        let in_dir = args.dir.iter().map(|dir| dir.join(file));
        absolute(
            &[file.clone()]
                .into_iter()
                .chain(in_dir)
                .find(|file| file.is_file())
                .ok_or_else(|| missing("--file", file))?,
        )
    });
    let file = file.transpose()?;
    let mut parameters = Parameters::default();
    args.parameters.iter().for_each(|(name, value)| _ = parameters.set(name, value));
    let (name, category, url) = (args.name.clone(), args.category.clone(), args.url.clone());

    Ok(match kind {
        Kind::Post | Kind::Queue => {
            // During a queue event the folder need not exist yet.
            let folder = args.dir.as_ref().ok_or_else(|| needs("--dir, the download's folder"))?;
            if kind == Kind::Post && !folder.is_dir() {
                return Err(missing("--dir", folder));
            }
            let folder = absolute(folder)?;
            let name = name.unwrap_or_else(|| os_text::encode(folder.file_name().unwrap_or_default()).into());
            let (queued_file, status) = (file.unwrap_or_default(), args.status.trim().to_uppercase());
            let download =
                Download { queued_file, status, category, url, parameters, ..Download::new(1, name, folder) };
            if kind == Kind::Post {
                Event::Post(download)
            } else {
                Event::Queue(args.event.unwrap_or(QueueEvent::NzbAdded), download)
            }
        }
        Kind::Scan => {
            let file = file.ok_or_else(|| needs("--file, the file to scan"))?;
            Event::Scan(ScanFile { name: name.unwrap_or_default(), category, url, parameters, ..ScanFile::new(file) })
        }
        Kind::Scheduler => Event::Scheduler(0),
        Kind::Feed => match (file, name) {
            (Some(file), _) => Event::Feed(1, file),
            (None, Some(title)) => Event::FeedItem(FeedItem { category, ..FeedItem::new(1, title, url) }),
            (None, None) => return Err(needs("--file with the feed, or --name with one item's title")),
        },
        Kind::Command => {
            let spelled = args.command.as_deref().ok_or_else(|| needs("--command"))?.trim();
            let declared =
                extension.manifest().commands.iter().find(|command| command.name.eq_ignore_ascii_case(spelled));
            Event::Command(declared.map_or(spelled, |command| &command.name).into())
        }
    })
}
