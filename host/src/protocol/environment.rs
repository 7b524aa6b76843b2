//! An event, a download's parameters and the options, as environment variables.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::Bound;
use std::path::Path;
use std::sync::Arc;

use super::{
    DeleteStatus, Dialect, Download, Event, Kind, Mark, Occasion, Outcome, ParStatus, Parameters, ScanFile,
    UnpackStatus, directive,
};
use crate::base::os_text::encode;

type Variable = (Arc<str>, Arc<str>);

/// The variables that an extension is started with.
#[derive(Clone, Debug, Default)]
pub(crate) struct Environment {
    /// Sorted. The daemon's 250 variables are shared by every run, not copied.
    base: Arc<[Variable]>,
    /// These win over `base`.
    added: BTreeMap<Arc<str>, Arc<str>>,
}

/// A key as shells can name it: in upper case, with `_` for spaces and punctuation.
pub(crate) fn variable_form(key: &str) -> String {
    let is_punctuation = |c: char| !c.is_ascii_alphanumeric() && " .:*!\"$%&/()=`+~#'{}[]@-".contains(c);
    key.chars().map(|c| if is_punctuation(c) { '_' } else { c.to_ascii_uppercase() }).collect()
}

impl FromIterator<Variable> for Environment {
    fn from_iter<T: IntoIterator<Item = Variable>>(pairs: T) -> Self {
        let mut pairs = Vec::from_iter(pairs);
        pairs.sort_by(|a, b| a.0.cmp(&b.0));
        // Of two with one name, the later counts.
        pairs.reverse();
        pairs.dedup_by(|a, b| a.0 == b.0);
        Self { base: pairs.into_iter().rev().collect(), added: BTreeMap::new() }
    }
}

impl Environment {
    /// Whether a name has the form `NZB??_…`, which belongs to the protocol.
    pub(crate) fn is_protocol(name: &str) -> bool {
        name.starts_with("NZB") && name.as_bytes().get(5) == Some(&b'_')
    }

    fn position_in_base(&self, name: &str) -> Result<usize, usize> {
        self.base.binary_search_by(|(known, _)| (**known).cmp(name))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.added.get(name).or_else(|| Some(&self.base[self.position_in_base(name).ok()?].1)).map(Arc::as_ref)
    }

    /// Sorted by name.
    pub(crate) fn to_pairs(&self) -> Vec<Variable> {
        let mut pairs = Vec::with_capacity(self.base.len() + self.added.len());
        pairs.extend(self.starting_at("").map(|(name, value)| (name.clone(), value.clone())));
        pairs
    }

    /// The variables with a prefix, without it.
    pub(crate) fn under<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.starting_at(prefix).map_while(move |(name, value)| Some((name.strip_prefix(prefix)?, &**value)))
    }

    /// Merges both parts in order.
    fn starting_at(&self, first: &str) -> impl Iterator<Item = (&Arc<str>, &Arc<str>)> {
        let (Ok(start) | Err(start)) = self.position_in_base(first);
        let mut base = self.base[start..].iter().map(|(name, value)| (name, value)).peekable();
        let mut added = self.added.range::<str, _>((Bound::Included(first), Bound::Unbounded)).peekable();
        std::iter::from_fn(move || {
            let Some(&(next_added, _)) = added.peek() else { return base.next() };
            base.next_if(|(name, _)| *name < next_added).or_else(|| {
                base.next_if(|(name, _)| *name == next_added);
                added.next()
            })
        })
    }

    pub(crate) fn set(&mut self, name: impl AsRef<str>, value: impl AsRef<str>) {
        self.added.insert(name.as_ref().into(), value.as_ref().into());
    }

    pub(crate) fn filtered(&self, is_wanted: impl Fn(&str) -> bool) -> Self {
        let wanted = self.starting_at("").filter(|(name, _)| is_wanted(name));
        Self { base: wanted.map(|(name, value)| (name.clone(), value.clone())).collect(), added: BTreeMap::new() }
    }

    /// Sets a variable both as its key is spelled and in [`variable_form`].
    pub(crate) fn set_twice(&mut self, prefix: &str, key: &str, value: &str) {
        if !key.contains('=') {
            self.set([prefix, key].concat(), value);
        }
        self.set([prefix, &variable_form(key)].concat(), value);
    }

    fn set_all(&mut self, prefix: &str, variables: &[(&str, &dyn Display)]) {
        for (name, value) in variables {
            self.set([prefix, name].concat(), value.to_string());
        }
    }

    /// The value of one of the extension's options.
    pub(crate) fn option(&self, key: &str) -> Option<&str> {
        self.get(&format!("NZBPO_{key}")).or_else(|| self.get(&format!("NZBPO_{}", variable_form(key))))
    }

    /// `is_own` says whether a name is that of the extension that gets these variables.
    pub(crate) fn add_event(&mut self, event: &Event, dialect: Dialect, is_own: impl Fn(&str) -> bool) {
        match event {
            Event::Post(download) => self.add_post(&download.reconciled(), dialect),
            Event::Scan(file) => dialect.rules().scan_prefixes.iter().for_each(|prefix| self.add_scan(prefix, file)),
            Event::Queue(event, download) => {
                self.add_download("NZBNA_", download);
                self.set_all(
                    "NZBNA_",
                    &[
                        ("EVENT", event),
                        ("LASTID", &download.id),
                        ("FILENAME", &download.nzb_filename),
                        ("PRIORITY", &download.priority),
                        ("DELETESTATUS", &download.delete_status),
                        ("URLSTATUS", &download.url_status),
                        ("MARKSTATUS", &download.mark),
                    ],
                );
            }
            Event::Scheduler(task) => self.set_all("NZBSP_", &[("TASKID", task)]),
            Event::Feed(feed, file) => self.set_all("NZBFP_", &[("FEEDID", feed), ("FILENAME", &full_path(file))]),
            Event::FeedItem(item) => self.set_all(
                "NZBFP_",
                &[
                    ("FEEDID", &item.feed),
                    ("TITLE", &item.title),
                    ("URL", &item.url),
                    ("CATEGORY", &item.category),
                    ("SIZE", &item.size),
                    ("IMDBID", &item.imdb_id),
                ],
            ),
            Event::Command(command) => self.set("NZBCP_COMMAND", command),
        }
        if let Event::Post(Download { parameters, .. })
        | Event::Queue(_, Download { parameters, .. })
        | Event::Scan(ScanFile { parameters, .. }) = event
        {
            self.add_parameters(parameters, is_own);
        }
    }

    fn add_download(&mut self, prefix: &str, download: &Download) {
        self.set_all(
            prefix,
            &[
                ("NZBID", &download.id),
                ("NZBNAME", &download.name),
                ("DIRECTORY", &full_path(&download.directory)),
                ("QUEUEDFILE", &full_path(&download.queued_file)),
                ("URL", &download.url),
                ("CATEGORY", &download.category),
                ("DUPEKEY", &download.dupe_key),
                ("DUPESCORE", &download.dupe_score),
                ("DUPEMODE", &download.dupe_mode),
            ],
        );
    }

    fn add_post(&mut self, download: &Download, dialect: Dialect) {
        let par_status = match download.par_status {
            // Old scripts look only at this to tell whether the download is usable.
            _ if download.mark == Mark::Bad || download.delete_status != DeleteStatus::None => 1,
            ParStatus::None => 0,
            ParStatus::Failure => 1,
            ParStatus::Success => 2,
            ParStatus::RepairPossible => 3,
            ParStatus::Manual => 4,
        };
        let unpack_status = match download.unpack_status {
            UnpackStatus::None => 0,
            UnpackStatus::Failure => 1,
            UnpackStatus::Success => 2,
            UnpackStatus::Space => dialect.rules().unpack_write_error,
            UnpackStatus::Password => dialect.rules().unpack_wrong_password,
        };
        let script_status = match download.script_status {
            Outcome::None => "NONE",
            Outcome::Failure => "FAILURE",
            Outcome::Success | Outcome::ParCheck => "SUCCESS",
        };
        self.add_download("NZBPP_", download);
        self.set_all(
            "NZBPP_",
            &[
                ("FINALDIR", &directive::join_paths(&download.final_dirs)),
                ("NZBFILENAME", &download.nzb_filename),
                ("HEALTH", &download.health),
                ("CRITICALHEALTH", &download.critical_health),
                ("STATUS", &download.status),
                ("TOTALSTATUS", &download.status.split('/').next().unwrap_or_default()),
                ("SCRIPTSTATUS", &script_status),
                ("PARSTATUS", &par_status),
                ("UNPACKSTATUS", &unpack_status),
                ("HEALTHDELETED", &u8::from(download.delete_status == DeleteStatus::Health)),
                ("TOTALARTICLES", &download.total_articles),
                ("SUCCESSARTICLES", &download.success_articles),
                ("FAILEDARTICLES", &download.failed_articles),
            ],
        );
        for counts in &download.servers {
            let variables: [(_, &dyn Display); 2] =
                [("SUCCESSARTICLES", &counts.success), ("FAILEDARTICLES", &counts.failed)];
            self.set_all(&format!("NZBPP_SERVER{}_", counts.server), &variables);
        }
    }

    fn add_scan(&mut self, prefix: &str, scan: &ScanFile) {
        let file = std::path::absolute(&scan.file).unwrap_or_default();
        let file_name = encode(file.file_name().unwrap_or_default());
        self.set_all(
            prefix,
            &[
                ("FILENAME", &encode(&file)),
                ("DIRECTORY", &encode(file.parent().unwrap_or(&file))),
                ("NZBNAME", &if scan.name.is_empty() { &*file_name } else { &scan.name }),
                ("URL", &scan.url),
                ("CATEGORY", &scan.category),
                ("PRIORITY", &scan.priority),
                ("TOP", &u8::from(scan.top)),
                ("PAUSED", &u8::from(scan.paused)),
                ("DUPEKEY", &scan.dupe_key),
                ("DUPESCORE", &scan.dupe_score),
                ("DUPEMODE", &scan.dupe_mode),
            ],
        );
    }

    fn add_parameters(&mut self, parameters: &Parameters, is_own: impl Fn(&str) -> bool) {
        parameters.iter().for_each(|(name, value)| self.set_twice("NZBPR_", name, value));
        for (name, value) in parameters.iter() {
            if let Some((owner, own)) = name.split_once(':')
                && !own.is_empty()
                && is_own(owner)
            {
                self.set_twice("NZBPR_", own, value);
            }
        }
    }

    /// What the variables are about, which is all that a launcher has to go by.
    pub(crate) fn occasion(&self, dialect: Dialect) -> Option<Occasion> {
        let signs = [
            ("NZBCP_", Kind::Command),
            ("NZBPP_", Kind::Post),
            ("NZBNP_", Kind::Scan),
            ("NZBNA_EVENT", Kind::Queue),
            ("NZBNA_", Kind::Scan),
            ("NZBSP_", Kind::Scheduler),
            ("NZBFP_", Kind::Feed),
        ];
        Some(Occasion {
            kind: signs.into_iter().find(|(prefix, _)| self.under(prefix).next().is_some())?.1,
            dialect,
            queue_event: self.get("NZBNA_EVENT").and_then(|event| event.parse().ok()),
            is_par_checked: self.get("NZBPP_PARSTATUS").is_some_and(|status| status != "0"),
        })
    }

    /// A few words on what the event is about.
    pub(crate) fn subject(&self) -> &str {
        let names =
            ["NZBCP_COMMAND", "NZBPP_NZBNAME", "NZBNP_NZBNAME", "NZBNA_NZBNAME", "NZBFP_TITLE", "NZBFP_FILENAME"];
        names.iter().find_map(|name| self.get(name)).unwrap_or_default()
    }
}

/// An extension starts in its own folder, where a relative path would mean something else.
fn full_path(path: &Path) -> String {
    encode(&std::path::absolute(path).unwrap_or_default()).into_owned()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(500))]

        #[test]
        fn the_two_parts_act_as_one_map(
            base in vec(("[ab]{0,3}", "[xy]"), 0..12),
            added in vec(("[ab]{0,3}", "[xy]"), 0..12),
            asked in "[ab]{0,3}",
        ) {
            let shared = |(name, value): &(String, String)| (Arc::from(&**name), Arc::from(&**value));
            let mut variables: Environment = base.iter().map(shared).collect();
            added.iter().for_each(|(name, value)| variables.set(name, value));
            let mut model: BTreeMap<_, _> = base.iter().chain(&added).map(shared).collect();

            assert_eq!(variables.to_pairs(), Vec::from_iter(model.clone()));
            assert_eq!(variables.get(&asked), model.get(&*asked).map(Arc::as_ref));
            let under = model.iter().filter_map(|(name, value)| Some((name.strip_prefix(&asked)?, &**value)));
            assert!(variables.under(&asked).eq(under));
            model.remove(&*asked);
            assert_eq!(variables.filtered(|name| name != asked).to_pairs(), Vec::from_iter(model));
        }
    }
}
