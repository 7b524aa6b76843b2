//! Queue events.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use super::{Event, Variables};
use crate::{Context, Daemon, Duplicate, Result, output};

/// Something has happened to a download in the queue.
///
/// Only [`QueueEvent::NzbDownloaded`] holds the download up. During any other event it may move on, or be gone.
/// That event is also the only one on which the directory can be set:
///
/// ```
/// fn redirect(download: &nzbox_sdk::Queue) -> nzbox_sdk::Result {
///     match download.downloaded() {
///         Some(downloaded) => downloaded.set_directory("/media/new"),
///         None => Ok(()),
///     }
/// }
/// ```
///
/// ```compile_fail,E0599
/// fn redirect(download: &nzbox_sdk::Queue) -> nzbox_sdk::Result {
///     download.set_directory("/media/new")
/// }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Queue {
    /// What has happened.
    pub event: QueueEvent,
    /// The download's ID in RPC calls.
    pub id: u32,
    /// What `NZBNA_LASTID` holds. Current daemons repeat [`id`](Self::id) in it.
    pub last_id: u32,
    /// The name that the user sees.
    pub name: String,
    /// The name under which the NZB was added.
    pub nzb_filename: String,
    /// The daemon's copy of the NZB.
    pub queued_file: Option<PathBuf>,
    /// The folder for the files. It may not exist yet, and is empty for a URL that gave no NZB.
    pub directory: PathBuf,
    /// Where the NZB was fetched from.
    pub url: Option<String>,
    /// Empty if there is none.
    pub category: String,
    /// 0 is normal.
    pub priority: i32,
    /// What the duplicate check knows.
    pub duplicate: Duplicate,
    /// Why it was deleted, such as `MANUAL`, `HEALTH`, `DUPE` or `BAD`.
    pub delete_status: Option<String>,
    /// How fetching the URL ended, such as `FAILURE` or `SCAN_SKIPPED`.
    pub url_status: Option<String>,
    /// How it was marked: `BAD`, `GOOD` or `SUCCESS`.
    pub mark_status: Option<String>,
    /// The daemon.
    pub daemon: Daemon,
}

/// What has happened in the queue. An event that is not listed here never reaches a handler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum QueueEvent {
    /// A download was added.
    NzbAdded,
    /// A download was given a new name.
    NzbNamed,
    /// One or more of its files have arrived.
    FileDownloaded,
    /// All of its files have arrived, and unpacking comes next.
    NzbDownloaded,
    /// A download was deleted from the queue.
    NzbDeleted,
    /// A download was marked.
    NzbMarked,
    /// A URL was fetched, but gave nothing to download.
    UrlCompleted,
}

/// The directive that only [`QueueEvent::NzbDownloaded`] allows. See [`Queue::downloaded`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Downloaded;

impl Queue {
    /// One of the download's parameters, as it was when this run began.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.daemon.prefixed("NZBPR_", name)
    }

    /// Stores a parameter with the download. An empty value removes it.
    pub fn set_parameter(&self, name: &str, value: impl Display) -> Result {
        output::parameter(name, value)
    }

    /// Stops the download and marks it as bad, so that the daemon tries a duplicate.
    pub fn mark_bad(&self) {
        output::plain_directive("MARK", "BAD");
    }

    /// `Some` if the event is [`QueueEvent::NzbDownloaded`].
    pub fn downloaded(&self) -> Option<Downloaded> {
        (self.event == QueueEvent::NzbDownloaded).then_some(Downloaded)
    }
}

impl Downloaded {
    /// Sets the folder in which the daemon will put the finished files.
    pub fn set_directory(self, path: impl AsRef<Path>) -> Result {
        output::directive("DIRECTORY", output::path_text(path.as_ref())?)
    }
}

impl QueueEvent {
    const ALL: [Self; 7] = [
        Self::NzbAdded,
        Self::NzbNamed,
        Self::FileDownloaded,
        Self::NzbDownloaded,
        Self::NzbDeleted,
        Self::NzbMarked,
        Self::UrlCompleted,
    ];

    /// The daemon's name for the event, such as `NZB_ADDED`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NzbAdded => "NZB_ADDED",
            Self::NzbNamed => "NZB_NAMED",
            Self::FileDownloaded => "FILE_DOWNLOADED",
            Self::NzbDownloaded => "NZB_DOWNLOADED",
            Self::NzbDeleted => "NZB_DELETED",
            Self::NzbMarked => "NZB_MARKED",
            Self::UrlCompleted => "URL_COMPLETED",
        }
    }

    pub(super) fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|event| event.as_str() == name)
    }
}

impl Event for Queue {
    fn read(daemon: &Daemon) -> Result<Self> {
        let variables = Variables { daemon, prefix: "NZBNA_" };
        let status = |name| variables.optional(name).filter(|status| status != "NONE");
        let id = variables.number("NZBID").unwrap_or(0);
        Ok(Self {
            event: QueueEvent::parse(variables.str("EVENT")).context("The queue event is unknown")?,
            id,
            last_id: variables.number("LASTID").unwrap_or(id),
            name: variables.text("NZBNAME"),
            nzb_filename: variables.text("FILENAME"),
            queued_file: variables.path("QUEUEDFILE"),
            directory: variables.path("DIRECTORY").unwrap_or_default(),
            url: variables.optional("URL"),
            category: variables.text("CATEGORY"),
            priority: variables.number("PRIORITY").unwrap_or(0),
            duplicate: Duplicate::read(&variables),
            delete_status: status("DELETESTATUS"),
            url_status: status("URLSTATUS"),
            mark_status: status("MARKSTATUS"),
            daemon: daemon.clone(),
        })
    }
}
