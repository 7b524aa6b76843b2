//! Makes file changes reversible, on disks that other programs share, even if the host is killed between two steps.
//!
//! Each change is written to the journal first and made second. What it would destroy is renamed into a stash.
//! The way back is journaled in the same way, so it destroys nothing either, and can itself be taken back:
//! an undo moves records from `journal` to `redo`, and a redo moves them back.
//!
//! ```text
//! running/RUN.N               the journal of a run that is not over; its process holds a lock on it
//! undo/RUN.N/journal          the same file, once the run is over
//! undo/RUN.N/redo             the journal of the way back
//! undo/RUN.N/kept-*           files and folders that were removed
//! undo/RUN.N/blocks-*         what writes in place replaced
//! undo/RUN.N/clone-*          a file that shares its blocks with one that a process could write
//! undo/RUN.N/inventory-*      what a folder held when it was renamed
//! undo/RUN.N/stash-*          links to stashes on other disks
//! undo/RUN.N/beside-*         links to the start of hidden names, where no stash could be used
//! undo/RUN.N/aliases          files that the way back restored, and could not make look as they did
//! ```
//!
//! [`store`] names a few more. A run has one part, N = 1, unless it settles its changes as it goes.

mod blocks;
mod format1;
mod inventory;
mod journaled;
mod kept;
mod loans;
mod log;
mod mark;
mod part;
mod prune;
mod record;
mod revert;
mod stash;
mod store;
mod summary;
mod way_back;
mod writes;

use std::path::PathBuf;
use std::time::Duration;

pub(super) use journaled::Journaled;
pub(super) use kept::{KeptFiles, KeptPlace};
pub(crate) use prune::{Occasion, Retention, prune};
pub(crate) use store::{Holding, holdings, noted_secrets};
pub(crate) use summary::summarise;
#[cfg(feature = "cli")]
pub(crate) use way_back::foresee;
pub(crate) use way_back::{Direction, has_running, recover, take_back};

use super::Change;

const RUNNING: &str = "running";
const UNDO: &str = "undo";

/// Where and how one run keeps its journal.
pub(crate) struct Plan {
    pub(crate) home: PathBuf,
    pub(crate) run: String,
    /// Handed back by [`summarise`], for the history.
    pub(crate) label: serde_json::Value,
    /// The passwords to mask in the history, should one be part of a path.
    pub(crate) secrets: Vec<String>,
    pub(crate) keeps: Keeps,
    pub(crate) retention: Retention,
    /// Changes are kept for good once none has followed for this long. Without that, killing a scheduler
    /// extension that has run for a month would take back a month's work.
    pub(crate) settle_after: Option<Duration>,
    /// Called before the first change. An error is a warning for the operator.
    pub(crate) on_first_change: Option<Box<dyn FnOnce() -> Result<(), String> + Send>>,
}

/// What outlives a run.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Keeps {
    /// For a test, whose files are made up.
    Nothing,
    /// Only what a rollback sets aside.
    SetAside,
    UndoData,
}

/// How keeping or taking back a run's changes went.
#[derive(Debug, Default)]
pub(crate) struct Ending {
    /// What the operator should know.
    pub(crate) warnings: Vec<String>,
    pub(crate) extent: Extent,
    /// What the way back did.
    pub(crate) steps: Vec<Change>,
    pub(crate) can_undo: bool,
    /// The size of the undo data that was kept.
    pub(crate) undo_bytes: u64,
    /// A folder on each disk that holds some of it.
    pub(crate) places: Vec<PathBuf>,
}

/// How much was taken back.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Extent {
    #[default]
    Whole,
    /// All of it had become final.
    Nothing,
    /// All that could be. The rest stays as it is.
    Partial,
    /// It has stopped on the way, and can go on.
    Unfinished,
}
