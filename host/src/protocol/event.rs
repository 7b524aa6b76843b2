//! What a daemon tells its extensions about.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{Directive, Download, DupeMode, Parameters};
use crate::base::os_text;
use crate::base::words::word_enum;

word_enum! {
    /// The occasions on which extensions run.
    Kind, "a kind of extension" {
        /// A download is complete.
        Post = "post",
        /// A file has arrived in the incoming folder.
        Scan = "scan",
        /// The queue has changed.
        Queue = "queue",
        /// It is time.
        Scheduler = "scheduler",
        /// A feed has been fetched.
        Feed = "feed",
        /// A user has pressed one of the extension's buttons.
        Command = "command",
    }
}

word_enum! {
    /// A change in the queue. When several wait, the later in this list runs first.
    QueueEvent, "a queue event" {
        /// One file of a download has arrived.
        FileDownloaded = "FILE_DOWNLOADED",
        /// An NZB's URL was fetched, and nothing could be queued from it.
        UrlCompleted = "URL_COMPLETED",
        /// A download was marked.
        NzbMarked = "NZB_MARKED",
        /// A download was queued.
        NzbAdded = "NZB_ADDED",
        /// A download's files have their real names.
        NzbNamed = "NZB_NAMED",
        /// All files have arrived, and post-processing waits.
        NzbDownloaded = "NZB_DOWNLOADED",
        /// A download left the queue.
        NzbDeleted = "NZB_DELETED",
    }
}

/// One event for one extension. See [`Host::run`](crate::Host::run).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A complete download.
    Post(Download),
    /// A file in the incoming folder.
    Scan(ScanFile),
    /// A change in the queue.
    Queue(QueueEvent, Download),
    /// The number of the `TaskN` that is due, or 0 for the extension's own schedule.
    Scheduler(u32),
    /// A feed's number, and the fetched file, which the extension may rewrite.
    Feed(u32, PathBuf),
    /// One item of a feed.
    FeedItem(FeedItem),
    /// The name of a command.
    Command(String),
}

impl Event {
    /// The kind of extension that takes this event.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Post(_) => Kind::Post,
            Self::Scan(_) => Kind::Scan,
            Self::Queue(..) => Kind::Queue,
            Self::Scheduler(_) => Kind::Scheduler,
            Self::Feed(..) | Self::FeedItem(_) => Kind::Feed,
            Self::Command(_) => Kind::Command,
        }
    }
}

/// A file in the incoming folder, with the settings that it will be queued with.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ScanFile {
    /// The file. A sandboxed extension reaches the folder that holds it.
    #[serde(with = "os_text::path")]
    pub file: PathBuf,
    /// The download's name. Empty means the file's name.
    pub name: String,
    /// Where it was fetched from.
    pub url: String,
    /// Its category.
    pub category: String,
    /// Its priority: 0 is normal, 900 and up is forced.
    pub priority: i32,
    /// Whether it goes to the top of the queue.
    pub top: bool,
    /// Whether it is queued paused.
    pub paused: bool,
    /// The key that its duplicates share.
    pub dupe_key: String,
    /// Its rank among them.
    pub dupe_score: i32,
    /// How they are treated.
    pub dupe_mode: DupeMode,
    /// Its parameters.
    pub parameters: Parameters,
}

impl ScanFile {
    /// A file with no settings yet.
    pub fn new(file: impl Into<PathBuf>) -> Self {
        Self { file: file.into(), ..Self::default() }
    }

    /// Makes the change that a directive asks for.
    pub fn apply(&mut self, directive: &Directive) {
        match directive.clone() {
            Directive::Parameter { name, value } => _ = self.parameters.set(name, value),
            Directive::Name(name) => self.name = name,
            Directive::Category(category) => self.category = category,
            Directive::Priority(priority) => self.priority = priority,
            Directive::Top(top) => self.top = top,
            Directive::Paused(paused) => self.paused = paused,
            Directive::DupeKey(key) => self.dupe_key = key,
            Directive::DupeScore(score) => self.dupe_score = score,
            Directive::DupeMode(mode) => self.dupe_mode = mode,
            Directive::Directory(_) | Directive::FinalDirs(_) | Directive::Mark(_) => {}
        }
    }
}

/// One item of a feed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct FeedItem {
    /// The feed's number.
    pub feed: u32,
    /// Its title.
    pub title: String,
    /// Where its NZB is.
    pub url: String,
    /// Its category.
    pub category: String,
    /// Its size in bytes.
    pub size: u64,
    /// Its IMDb id.
    pub imdb_id: String,
}

impl FeedItem {
    /// An item of the feed with this number.
    pub fn new(feed: u32, title: impl Into<String>, url: impl Into<String>) -> Self {
        Self { feed, title: title.into(), url: url.into(), ..Self::default() }
    }
}
