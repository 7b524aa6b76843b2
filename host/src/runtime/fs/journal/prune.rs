//! Keeps undo data within its age and size. Each run does this in passing, so no daemon is needed.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use super::log::{JOURNAL_FILE, Log};
use super::{RUNNING, UNDO, stash};

const INTERVAL: Duration = Duration::from_secs(60);
/// A mistake is mostly noticed at once, so every run's data is kept this long, whatever its size.
const GRACE: Duration = Duration::from_secs(3600);
const SET_ASIDE_FOR: Duration = Duration::from_secs(7 * 24 * 3600);
const STAMP_FILE: &str = "pruned";

#[derive(Clone, Copy)]
pub(crate) struct Retention {
    pub(crate) age: Duration,
    pub(crate) bytes: u64,
}

fn age(path: &Path) -> Option<Duration> {
    Some(path.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default())
}

/// Does nothing if it was done within the last minute, unless `now` is set.
pub(crate) fn prune(home: &Path, retention: Retention, now: bool) {
    let (undo, stamp) = (home.join(UNDO), home.join(UNDO).join(STAMP_FILE));
    if (!now && age(&stamp).is_some_and(|age| age < INTERVAL)) || File::create(&stamp).is_err() {
        return;
    }
    let entries = undo.read_dir().into_iter().flatten().flatten().filter(|entry| entry.file_name() != STAMP_FILE);
    let mut parts: Vec<_> =
        entries.filter_map(|entry| Some((age(&entry.path())?, entry.file_name().into_string().ok()?))).collect();
    parts.sort();

    let mut total = 0u64;
    for (age, part) in parts {
        let (folder, journal) = (undo.join(&part), undo.join(&part).join(JOURNAL_FILE));
        let size = stash::read_size(&folder);
        // A run that is over the bound by itself will go soon, and need not push the others out.
        let counted = if size > retention.bytes { 0 } else { size };
        total = total.saturating_add(counted);
        let is_too_large = total.max(size) > retention.bytes && age >= GRACE;
        // With no journal, this is what a recovery has set aside, and it may be someone else's work.
        if size > 0 && age < SET_ASIDE_FOR && !journal.exists() {
            continue;
        }
        // A folder with no size is still being set up, or was left by a run that was killed.
        if (age < retention.age && !is_too_large) || (size == 0 && age < INTERVAL) {
            continue;
        }
        // The claim keeps an undo from starting. A journal that is not here to claim may be running.
        let claim = Log::claim(&journal, home, &part);
        if matches!(claim, Ok(Some(_)))
            || (!journal.exists() && !home.join(RUNNING).join(&part).exists() && !journal.exists())
        {
            stash::discard(&folder);
            total -= counted;
        }
    }
}
