//! The contract between a daemon and an extension: variables in, lines and an exit code out. All pure.

mod capability;
pub(crate) mod deputy;
mod dialect;
mod directive;
mod download;
mod environment;
mod event;
mod outcome;
mod output;
mod status;

pub use capability::Capability;
pub use dialect::Dialect;
pub use directive::Directive;
pub use download::{
    DeleteStatus, Download, DupeMode, Mark, ParStatus, Parameters, ServerArticles, UnpackStatus, UrlStatus,
};
pub(crate) use environment::{Environment, variable_form};
pub use event::{Event, FeedItem, Kind, QueueEvent, ScanFile};
pub use outcome::Outcome;
pub(crate) use outcome::{FAILURE, SUCCESS, judge};
pub use output::{Level, LogEntry};
pub(crate) use output::{Line, MAX_DAEMON_MESSAGE};

/// As much of an event as decides what its extension's output means.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Occasion {
    pub(crate) kind: Kind,
    pub(crate) dialect: Dialect,
    pub(crate) queue_event: Option<QueueEvent>,
    pub(crate) is_par_checked: bool,
}

#[cfg(test)]
mod tests;
