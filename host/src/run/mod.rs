//! Turns one job into one report, and keeps the history and the undo data of it.

mod call;
pub(crate) mod history;
pub(crate) mod interpreter;
mod job;
mod recovery;
mod report;
mod sandbox;
mod shared;
mod transcript;
mod upkeep;
mod watchdog;

pub use call::Call;
pub(crate) use call::{LogHandler, Session};
pub(crate) use job::{Job, choose_runtime, explain};
pub(crate) use recovery::recover;
pub use report::{Fate, Report};
pub(crate) use shared::{Setup, Shared};
pub(crate) use upkeep::{past_runs, prune_after, retention, take_back, unrecorded_runs};
pub(crate) use watchdog::Watchdog;
#[cfg(feature = "cli")]
pub(crate) use watchdog::{WATCH_COMMAND, watch};
