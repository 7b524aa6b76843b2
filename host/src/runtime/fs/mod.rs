//! The files that a guest sees.
//!
//! ```text
//! Vfs        resolves paths, applies the Rules and the limits, lists the changes
//!  -> Tree   Journaled (real, reversible) or Overlay (a dry run), both over Disk
//! ```

mod attributes;
mod change;
mod copy;
mod disk;
mod identity;
pub(crate) mod journal;
mod lease;
mod overlay;
mod rules;
mod system;
#[cfg(test)]
pub(crate) mod tests;
mod tree;
mod vfs;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicI32, AtomicU64, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use rustix::io::Errno;

pub use change::{Action, Change};
pub(crate) use disk::rename_to_free_name;
pub(crate) use rules::{Mount, Mounts, Role};
#[cfg(confines)]
pub(crate) use system::stat_unguarded;
pub(crate) use system::{User, umask};
#[cfg(confines)]
pub(crate) use tree::Traits;
pub(crate) use tree::{FileId, FileKind, Stat, Time};
pub(crate) use vfs::{At, Key, OpenMode, ROOT, ROOT_OR_START, Vfs};
#[cfg(confines)]
pub(crate) use vfs::{Opened, View};

use super::{Guard, Output};
use crate::base::threads::locked;
use journal::{Journaled, Plan};
use tree::Tree;

/// What becomes of a run's changes.
pub(crate) enum Storage {
    /// They are made, and can be taken back.
    Real(Box<Plan>),
    /// They are only seen by the guest. Written data goes to a nameless file in `spill`.
    Simulated { home: PathBuf, spill: PathBuf },
}

/// One run's view of the files. Clones share it. Nothing is looked at until the guest asks.
#[derive(Clone)]
pub(crate) struct FileSystem(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    operations: AtomicU64,
    /// The system's number for the last failure, or 0.
    last_error: AtomicI32,
}

enum State {
    Unused(Box<dyn FnOnce() -> Vfs + Send>),
    /// Dropping the sender ends the timer that settles changes.
    Used {
        vfs: Box<Vfs>,
        _timer: Option<mpsc::Sender<()>>,
    },
    Finished,
}

/// What a run did to the files.
#[derive(Default)]
pub(crate) struct Finished {
    pub(crate) changes: Vec<Change>,
    /// How many more there were.
    pub(crate) unlisted: u64,
    /// Some of the download's files that are now in the private folder, or copies of them.
    pub(crate) strays: Vec<PathBuf>,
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
            let (kept, tree): (_, Box<dyn Tree>) = match storage {
                Storage::Real(plan) => (
                    journal::KeptFiles::new(&plan.home, &plan.run),
                    Box::new(Journaled::new(disk, *plan, &rules, guard.clone())),
                ),
                Storage::Simulated { home, spill } => {
                    (journal::KeptFiles::new(&home, ""), Box::new(overlay::Overlay::new(disk, spill, guard.clone())))
                }
            };
            Vfs::new(rules, tree, kept, guard, output)
        })));
        Self(Arc::new(Shared { state, operations: AtomicU64::new(0), last_error: AtomicI32::new(0) }))
    }

    pub(crate) fn with<T>(&self, operation: impl FnOnce(&mut Vfs) -> io::Result<T>) -> io::Result<T> {
        self.enter(|vfs| {
            vfs.settle_relay();
            operation(vfs)
        })
    }

    pub(crate) fn read_stream(&self, key: Key, offset: u64, length: u64) -> io::Result<bytes::Bytes> {
        self.enter(|vfs| vfs.read_stream(key, offset, length))
    }

    pub(crate) fn write_stream(&self, key: Key, offset: Option<u64>, bytes: &[u8]) -> io::Result<()> {
        self.enter(|vfs| vfs.write_stream(key, offset, bytes))
    }

    /// For when the guest has ended. This may still stop the run.
    pub(crate) fn end_streams(&self) {
        if let State::Used { vfs, .. } = &mut *locked(&self.0.state) {
            vfs.settle_relay();
        }
    }

    fn enter<T>(&self, operation: impl FnOnce(&mut Vfs) -> io::Result<T>) -> io::Result<T> {
        let mut state = locked(&self.0.state);
        self.0.operations.fetch_add(1, Ordering::Relaxed);
        if !matches!(*state, State::Used { .. })
            && let State::Unused(start) = std::mem::replace(&mut *state, State::Finished)
        {
            let mut vfs = Box::new(start());
            let timer = vfs.settle().and_then(|delay| start_timer(Arc::downgrade(&self.0), delay));
            *state = State::Used { vfs, _timer: timer };
        }
        let State::Used { vfs, .. } = &mut *state else { return Err(Errno::BADF.into()) };
        let result = operation(vfs);
        if let Err(error) = &result {
            self.0.last_error.store(error.raw_os_error().unwrap_or_default(), Ordering::Relaxed);
        }
        result
    }

    /// For an operation that cannot fail. `None` once the run is over.
    #[cfg(confines)]
    pub(crate) fn ask<T>(&self, operation: impl FnOnce(&mut Vfs) -> T) -> Option<T> {
        self.with(|vfs| Ok(operation(vfs))).ok()
    }

    pub(crate) fn last_error(&self) -> Option<Errno> {
        Some(self.0.last_error.load(Ordering::Relaxed)).filter(|number| *number != 0).map(Errno::from_raw_os_error)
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
            State::Used { vfs, .. } => vfs.finish(keep),
            _ => Finished::default(),
        }
    }
}

/// Settles changes while the guest sleeps. If no thread can be had, they settle only when the run ends.
fn start_timer(shared: Weak<Shared>, mut delay: Duration) -> Option<mpsc::Sender<()>> {
    let (running, ended) = mpsc::channel();
    let settle = move || match &mut *locked(&shared.upgrade()?.state) {
        State::Used { vfs, .. } => vfs.settle(),
        _ => None,
    };
    let timer = std::thread::Builder::new().spawn(move || {
        while ended.recv_timeout(delay) == Err(RecvTimeoutError::Timeout)
            && let Some(next) = settle()
        {
            delay = next;
        }
    });
    timer.ok().map(|_| running)
}
