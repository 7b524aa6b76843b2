//! The files that a guest sees.
//!
//! ```text
//! Vfs        resolves paths, applies the Rules and the limits, lists the changes
//!  -> Tree   Journaled (real, reversible) or Overlay (a dry run), both over Disk
//! ```

mod change;
mod disk;
pub(crate) mod journal;
mod overlay;
mod rules;
mod tree;
mod vfs;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

pub use change::{Action, Change};
pub(crate) use disk::rename_to_free_name;
pub(crate) use rules::{Mount, Mounts, Role};
pub(crate) use tree::{FileId, FileKind, Stat, Time};
pub(crate) use vfs::{At, Key, OpenMode, ROOT, Vfs};

use super::{Guard, Output, locked};
use journal::{Journaled, Plan};
use tree::Tree;

/// What becomes of a run's changes.
pub(crate) enum Storage {
    /// They are made, and can be taken back.
    Real(Plan),
    /// They are only seen by the guest. Written data goes to a nameless file in this folder.
    Simulated(PathBuf),
}

/// One run's view of the files. Clones share it. Nothing is looked at until the guest asks.
#[derive(Clone)]
pub(crate) struct FileSystem(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    operations: AtomicU64,
}

enum State {
    Unused(Box<dyn FnOnce() -> Vfs + Send>),
    Used(Box<Vfs>),
    Finished,
}

/// What a run did to the files.
#[derive(Default)]
pub(crate) struct Finished {
    pub(crate) changes: Vec<Change>,
    /// How many more there were.
    pub(crate) unlisted: u64,
    pub(crate) ending: journal::Ending,
}

impl FileSystem {
    pub(crate) fn new(
        mounts: impl FnOnce() -> Mounts + Send + 'static,
        storage: Storage,
        guard: Guard,
        output: Output,
    ) -> Self {
        let state = Mutex::new(State::Unused(Box::new(move || {
            let rules = rules::Rules::new(mounts());
            let disk = disk::Disk::guarding(rules.protected());
            let tree: Box<dyn Tree> = match storage {
                Storage::Real(plan) => Box::new(Journaled::new(disk, plan, &rules, guard.clone())),
                Storage::Simulated(folder) => Box::new(overlay::Overlay::new(disk, folder, guard.clone())),
            };
            Vfs::new(rules, tree, guard, output)
        })));
        Self(Arc::new(Shared { state, operations: AtomicU64::new(0) }))
    }

    pub(crate) fn with<T>(&self, operation: impl FnOnce(&mut Vfs) -> io::Result<T>) -> io::Result<T> {
        let mut state = locked(&self.0.state);
        self.0.operations.fetch_add(1, Ordering::Relaxed);
        if !matches!(*state, State::Used(_))
            && let State::Unused(start) = std::mem::replace(&mut *state, State::Finished)
        {
            *state = State::Used(Box::new(start()));
        }
        match &mut *state {
            State::Used(vfs) => operation(vfs),
            _ => Err(rustix::io::Errno::BADF.into()),
        }
    }

    /// How many there have been, through any clone.
    pub(crate) fn operations(&self) -> u64 {
        self.0.operations.load(Ordering::Relaxed)
    }

    /// Whether the run could write a folder and all that is in it, so that the daemon may be pointed there.
    pub(crate) fn may_hand_over(&self, folder: &Path) -> bool {
        self.with(|vfs| vfs.may_hand_over(folder)).unwrap_or(false)
    }

    /// Keeps the changes or rolls them back.
    pub(crate) fn finish(&self, keep: bool) -> Finished {
        match std::mem::replace(&mut *locked(&self.0.state), State::Finished) {
            State::Used(vfs) => vfs.finish(keep),
            _ => Finished::default(),
        }
    }
}
