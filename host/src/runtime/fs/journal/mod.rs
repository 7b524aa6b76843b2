//! Makes file changes reversible, even when the host is killed between any two steps.
//!
//! Each change is written to the journal first and made second. What it would destroy is renamed into a stash.
//!
//! ```text
//! running/RUN.N          the journal of a run that is not over; its process holds a lock on it
//! undo/RUN.N/journal     the same file, once the run's changes are kept
//! undo/RUN.N/blocks      what in-place writes replaced
//! undo/RUN.N/NUMBER      stashed files
//! undo/RUN.N/stash-N     links to stashes on other disks
//! undo/RUN.N/size.json   how much all this holds
//! ```
//!
//! A run has one part, N = 1, unless it settles its changes as it goes: see [`Plan::settle_after`].

mod journaled;
mod log;
mod part;
mod prune;
mod record;
mod revert;
mod stash;
mod undo;

use std::path::PathBuf;
use std::time::Duration;

pub(super) use journaled::Journaled;
pub(crate) use prune::{Retention, prune};
pub(crate) use undo::{recover, undo, undoable};

const RUNNING: &str = "running";
const UNDO: &str = "undo";

/// Where and how one run keeps its journal.
pub(crate) struct Plan {
    pub(crate) home: PathBuf,
    pub(crate) run: String,
    /// Handed back by [`recover`], for the history.
    pub(crate) label: serde_json::Value,
    /// Whether the journal outlives a run whose changes are kept.
    pub(crate) keeps_undo_data: bool,
    /// Changes are kept for good once none has followed for this long. Without that, stopping a scheduler
    /// extension that has run for a month would take back a month's work.
    pub(crate) settle_after: Option<Duration>,
}

/// How keeping or taking back a run's changes went.
#[derive(Debug, Default)]
pub(crate) struct Ending {
    /// What the operator should know.
    pub(crate) warnings: Vec<String>,
    /// A rollback could not be completed, and the next run will try again.
    pub(crate) is_unfinished: bool,
    /// The size of the undo data that was kept.
    pub(crate) undo_bytes: u64,
}
