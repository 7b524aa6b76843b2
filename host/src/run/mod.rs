//! Turns one job into one report, and keeps the history and the undo data of it.

mod call;
mod denials;
pub(crate) mod history;
mod job;
mod live;
mod process;
mod recovery;
mod report;
mod sandbox;
#[cfg(feature = "cli")]
mod search;
mod shared;
mod transcript;
mod upkeep;
mod watchdog;

pub use call::Call;
pub(crate) use call::{LogHandler, Session};
pub(crate) use job::{Job, Protocol};
pub(crate) use report::PastDownload;
pub use report::{Fate, Report};
pub(crate) use sandbox::load;
pub(crate) use shared::{Setup, Shared};
#[cfg(feature = "cli")]
pub(crate) use upkeep::{foresee, prune_after, unrecorded_runs, ways_back};
pub(crate) use upkeep::{past_runs, retention, take_back};
#[cfg(feature = "cli")]
pub(crate) use watchdog::{WATCH_COMMAND, watch};
#[cfg(feature = "cli")]
pub(crate) use {
    live::running,
    search::{Outstanding, dismiss, outstanding, search},
};
