//! The long work that this process is doing, for a terminal to show. Nothing is noted until one asks.

use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Instant;

use super::text::shown;
use super::threads::locked;

static IS_WATCHED: AtomicBool = AtomicBool::new(false);
static NEXT_ID: AtomicU64 = AtomicU64::new(0);
/// The oldest first.
static TASKS: Mutex<Vec<Task>> = Mutex::new(Vec::new());

#[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only the command line has a terminal"))]
struct Task {
    id: u64,
    what: String,
    began: Instant,
    percent: Option<u64>,
}

/// One piece of work, which ends when this is dropped.
pub(crate) struct Progress(Option<u64>);

impl Progress {
    /// `verb` is such as "Copying". Only the file's name is shown.
    pub(crate) fn begin(verb: &str, file: &Path) -> Self {
        if !IS_WATCHED.load(Ordering::Relaxed) {
            return Self(None);
        }
        let what = format!("{verb} {:.50}", shown(file.file_name().unwrap_or_default().as_ref()));
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        locked(&TASKS).push(Task { id, what, began: Instant::now(), percent: None });
        Self(Some(id))
    }

    pub(crate) fn reach(&self, done: u64, total: u64) {
        let Some(id) = self.0 else { return };
        if let Some(task) = locked(&TASKS).iter_mut().find(|task| task.id == id) {
            task.percent = done.saturating_mul(100).checked_div(total);
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(id) = self.0 {
            locked(&TASKS).retain(|task| task.id != id);
        }
    }
}

/// A line on the newest piece of work, once the oldest has taken `patience`.
#[cfg(feature = "cli")]
pub(crate) fn current(patience: std::time::Duration) -> Option<String> {
    IS_WATCHED.store(true, Ordering::Relaxed);
    let tasks = locked(&TASKS);
    let (elapsed, Task { what, percent, .. }) = (tasks.first()?.began.elapsed(), tasks.last()?);
    let percent = percent.map(|percent| format!("{percent}%, ")).unwrap_or_default();
    (elapsed >= patience).then(|| format!("{what} ({percent}{} s)", elapsed.as_secs()))
}
