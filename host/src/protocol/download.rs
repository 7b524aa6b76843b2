//! A download, as post-processing and queue extensions see it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Directive, Outcome};
use crate::base::os_text;
use crate::base::words::word_enum;

word_enum! {
    /// How the daemon treats duplicates of a download.
    #[derive(Default)]
    DupeMode, "a duplicate mode" {
        /// Download only a duplicate with a higher score.
        #[default]
        Score = "SCORE",
        /// Download all duplicates.
        All = "ALL",
        /// Download it whatever the duplicates.
        Force = "FORCE",
    }
}

word_enum! {
    /// The mark that a user or an extension has put on a download.
    #[derive(Default)]
    Mark, "a mark" {
        /// Not marked.
        #[default]
        None = "NONE",
        /// Not what it claims to be.
        Bad = "BAD",
        /// Good, so that duplicates are not needed.
        Good = "GOOD",
        /// To be treated as a success.
        Success = "SUCCESS",
    }
}

word_enum! {
    /// Why a download left the queue.
    #[derive(Default)]
    DeleteStatus, "a delete status" {
        /// It was not deleted.
        #[default]
        None = "NONE",
        /// A user deleted it.
        Manual = "MANUAL",
        /// Too many articles were missing.
        Health = "HEALTH",
        /// It is a duplicate.
        Dupe = "DUPE",
        /// It was marked bad.
        Bad = "BAD",
        /// A good duplicate is in the history.
        Good = "GOOD",
        /// The same NZB is already known.
        Copy = "COPY",
        /// The NZB could not be read.
        Scan = "SCAN",
    }
}

word_enum! {
    /// How fetching an NZB from its URL went.
    #[derive(Default)]
    UrlStatus, "a URL status" {
        /// It did not come from a URL.
        #[default]
        None = "NONE",
        /// Not finished.
        Unknown = "UNKNOWN",
        /// Fetched and queued.
        Success = "SUCCESS",
        /// It could not be fetched.
        Failure = "FAILURE",
        /// What was fetched is not an NZB.
        ScanSkipped = "SCAN_SKIPPED",
        /// What was fetched could not be read.
        ScanFailure = "SCAN_FAILURE",
    }
}

word_enum! {
    /// How the par-check went.
    #[derive(Default)]
    ParStatus, "a par status" {
        /// Not checked.
        #[default]
        None = "NONE",
        /// Checked, and beyond repair.
        Failure = "FAILURE",
        /// Checked, and whole or repaired.
        Success = "SUCCESS",
        /// It could be repaired, but repair is off.
        RepairPossible = "REPAIR_POSSIBLE",
        /// It needs a check, which is left to the user.
        Manual = "MANUAL",
    }
}

word_enum! {
    /// How unpacking went.
    #[derive(Default)]
    UnpackStatus, "an unpack status" {
        /// Not unpacked.
        #[default]
        None = "NONE",
        /// It failed.
        Failure = "FAILURE",
        /// It worked.
        Success = "SUCCESS",
        /// Writing failed, mostly for lack of space.
        Space = "SPACE",
        /// The password is wrong.
        Password = "PASSWORD",
    }
}

/// A download's post-processing parameters. Names match in any letter case.
///
/// `Name:` set to `yes` turns the extension `Name` on for the download.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Parameters(BTreeMap<String, String>);

impl Parameters {
    /// The value of a parameter.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Sets a parameter. An empty value removes it.
    pub fn set(&mut self, name: impl Into<String>, value: impl Into<String>) -> &mut Self {
        let (name, value) = (name.into(), value.into());
        self.0.retain(|known, _| !known.eq_ignore_ascii_case(&name));
        if !value.is_empty() {
            self.0.insert(name, value);
        }
        self
    }

    /// Names and values, by name.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// The names of the extensions that are turned on or off, each with which it is.
    pub(crate) fn switches(&self) -> impl Iterator<Item = (&str, bool)> {
        let switches = self.iter().filter(|(name, _)| !name.starts_with('*'));
        switches.filter_map(|(name, value)| Some((name.strip_suffix(':')?, crate::base::text::is_yes(value))))
    }
}

/// The articles that one news server gave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ServerArticles {
    /// The server's number in the config.
    pub server: u32,
    /// Articles that arrived.
    pub success: u64,
    /// Articles that did not.
    pub failed: u64,
}

impl ServerArticles {
    /// The counts for `ServerN`.
    pub fn new(server: u32, success: u64, failed: u64) -> Self {
        Self { server, success, failed }
    }
}

/// A download. Make one with [`Download::new`], then set the fields that the daemon knows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Download {
    /// The daemon's id for it, as RPC calls take it.
    pub id: u32,
    /// The name that users see.
    pub name: String,
    /// The folder with its files. A sandboxed extension reaches this folder.
    #[serde(with = "os_text::path")]
    pub directory: PathBuf,
    /// Where an extension has put, or wants, the files in the end.
    #[serde(with = "os_text::paths")]
    pub final_dirs: Vec<PathBuf>,
    /// The name that the NZB file had when it was added.
    pub nzb_filename: String,
    /// The daemon's copy of the NZB, or empty. A sandboxed extension may read it.
    #[serde(with = "os_text::path")]
    pub queued_file: PathBuf,
    /// Where the NZB was fetched from.
    pub url: String,
    /// Its category.
    pub category: String,
    /// Its priority: 0 is normal, 900 and up is forced.
    pub priority: i32,
    /// Whether an extension wants it at the top of the queue.
    pub top: bool,
    /// Whether an extension wants it paused.
    pub paused: bool,
    /// The key that its duplicates share.
    pub dupe_key: String,
    /// Its rank among them.
    pub dupe_score: i32,
    /// How they are treated.
    pub dupe_mode: DupeMode,
    /// Its parameters.
    pub parameters: Parameters,
    /// How complete it is, per mille.
    pub health: u32,
    /// The health below which it cannot be repaired, per mille.
    pub critical_health: u32,
    /// Total status and detail, such as `SUCCESS/ALL` or `FAILURE/UNPACK`.
    pub status: String,
    /// How the post-processing extensions so far have done.
    pub script_status: Outcome,
    /// How the par-check went.
    pub par_status: ParStatus,
    /// How unpacking went.
    pub unpack_status: UnpackStatus,
    /// Why it was deleted.
    pub delete_status: DeleteStatus,
    /// How fetching its NZB went.
    pub url_status: UrlStatus,
    /// How it is marked.
    pub mark: Mark,
    /// Articles in the NZB.
    pub total_articles: u64,
    /// Articles that arrived.
    pub success_articles: u64,
    /// Articles that did not.
    pub failed_articles: u64,
    /// The same, for each news server.
    pub servers: Vec<ServerArticles>,
}

impl Default for Download {
    fn default() -> Self {
        Self::new(0, "", "")
    }
}

impl Download {
    /// A download that arrived whole.
    pub fn new(id: u32, name: impl Into<String>, directory: impl Into<PathBuf>) -> Self {
        let name = name.into();
        Self {
            id,
            nzb_filename: if name.is_empty() { String::new() } else { format!("{name}.nzb") },
            name,
            directory: directory.into(),
            final_dirs: Vec::new(),
            queued_file: PathBuf::new(),
            url: String::new(),
            category: String::new(),
            priority: 0,
            top: false,
            paused: false,
            dupe_key: String::new(),
            dupe_score: 0,
            dupe_mode: DupeMode::Score,
            parameters: Parameters::default(),
            health: 1000,
            critical_health: 1000,
            status: "SUCCESS/ALL".into(),
            script_status: Outcome::None,
            par_status: ParStatus::None,
            unpack_status: UnpackStatus::None,
            delete_status: DeleteStatus::None,
            url_status: UrlStatus::None,
            mark: Mark::None,
            total_articles: 0,
            success_articles: 0,
            failed_articles: 0,
            servers: Vec::new(),
        }
    }

    /// Makes the change that a directive asks for.
    pub fn apply(&mut self, directive: &Directive) {
        match directive.clone() {
            Directive::Directory(path) => self.directory = path,
            Directive::FinalDirs(paths) => self.final_dirs = paths,
            Directive::Parameter { name, value } => _ = self.parameters.set(name, value),
            Directive::Name(name) => self.name = name,
            Directive::Category(category) => self.category = category,
            Directive::Priority(priority) => self.priority = priority,
            Directive::Top(top) => self.top = top,
            Directive::Paused(paused) => self.paused = paused,
            Directive::DupeKey(key) => self.dupe_key = key,
            Directive::DupeScore(score) => self.dupe_score = score,
            Directive::DupeMode(mode) => self.dupe_mode = mode,
            Directive::Mark(mark) => {
                self.mark = mark;
                self.status = match mark {
                    Mark::None => return,
                    Mark::Bad => "FAILURE/BAD",
                    Mark::Good => "SUCCESS/GOOD",
                    Mark::Success => "SUCCESS/MARK",
                }
                .into();
            }
        }
    }
}
