//! Which event the variables describe.

pub(crate) mod command;
pub(crate) mod duplicate;
pub(crate) mod feed;
pub(crate) mod post;
pub(crate) mod queue;
pub(crate) mod scan;
pub(crate) mod scheduler;

use std::path::PathBuf;
use std::str::FromStr;

use crate::outcome::{NONE, SUCCESS};
use crate::{Daemon, QueueEvent, Result, bail};

/// An event that can be read from the daemon's variables.
pub trait Event: Sized {
    /// Fails only if a variable that the event means nothing without is missing.
    fn read(daemon: &Daemon) -> Result<Self>;
}

/// Enough of an event to choose its handler.
#[expect(missing_docs, reason = "each variant is named after its event")]
pub enum Kind<'a> {
    PostProcess,
    Scan,
    /// `None` is an event newer than this SDK.
    Queue(Option<QueueEvent>),
    Scheduler,
    Feed,
    FeedItem,
    Command(&'a str),
}

impl<'a> Kind<'a> {
    /// Tells the kind by which variables are set.
    pub fn of(daemon: &'a Daemon) -> Result<Self> {
        let has = |name| daemon.variable(name).is_some();
        Ok(if let Some(command) = daemon.variable("NZBCP_COMMAND") {
            Self::Command(command)
        } else if has("NZBPP_DIRECTORY") {
            Self::PostProcess
        } else if let Some(event) = daemon.variable("NZBNA_EVENT") {
            Self::Queue(QueueEvent::parse(event))
        } else if has("NZBNP_FILENAME") || has("NZBNA_FILENAME") {
            Self::Scan
        } else if has("NZBSP_TASKID") {
            Self::Scheduler
        } else if has("NZBFP_TITLE") {
            Self::FeedItem
        } else if has("NZBFP_FILENAME") {
            Self::Feed
        } else {
            bail!("The environment holds no event. This is an extension: start it with `nzbox run`, or from NZBGet")
        })
    }

    /// The answer to an event that has no handler.
    pub fn unhandled(self) -> Result<u8> {
        let kind = match self {
            Self::Queue(_) | Self::FeedItem => return Ok(NONE),
            // Any other code would drop this fetch of the feed.
            Self::Feed => return Ok(SUCCESS),
            Self::Command(name) => bail!("This extension has no command \"{name}\""),
            Self::PostProcess => "post-processing",
            Self::Scan => "scan",
            Self::Scheduler => "scheduler",
        };
        bail!("This is not a {kind} extension")
    }
}

/// The variables under one prefix. Daemons and their versions differ in what they set, so gaps are forgiven.
struct Variables<'a> {
    daemon: &'a Daemon,
    prefix: &'static str,
}

impl<'a> Variables<'a> {
    fn str(&self, name: &str) -> &'a str {
        self.daemon.prefixed(self.prefix, name).unwrap_or_default()
    }

    fn text(&self, name: &str) -> String {
        self.str(name).to_owned()
    }

    fn optional(&self, name: &str) -> Option<String> {
        Some(self.text(name)).filter(|text| !text.is_empty())
    }

    fn number<T: FromStr>(&self, name: &str) -> Option<T> {
        self.str(name).trim().parse().ok()
    }

    fn flag(&self, name: &str) -> bool {
        self.str(name) == "1"
    }

    fn path(&self, name: &str) -> Option<PathBuf> {
        self.daemon.path(&[self.prefix, name].concat()).map(PathBuf::from)
    }

    fn required_path(&self, name: &str) -> Result<PathBuf> {
        self.daemon.required_path(&[self.prefix, name].concat()).map(PathBuf::from)
    }
}
