//! Keeps undo data within its age and size, and out of the way of downloads. Each run does this in passing, so no
//! daemon is needed. None of it needs room on a disk.

use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::super::system::{Space, space};
use super::store::{self, JOURNAL_FILE, ROLLED_BACK_FILE, StoredPart};
use super::{UNDO, log};

const MINUTE: Duration = Duration::from_secs(60);
/// A mistake is mostly noticed at once, so every run's data is kept this long, whatever its size.
const GRACE: Duration = Duration::from_secs(3600);
/// What a rollback sets aside was nobody's decision, so it is kept this long even with undo off.
const ROLLED_BACK_FOR: Duration = Duration::from_secs(7 * 24 * 3600);
/// How long the link to a disk that is not mounted is kept.
const UNREACHABLE_FOR: Duration = Duration::from_secs(365 * 24 * 3600);
/// nzbox gets its turn only between downloads, so it leaves the next one a tenth of the disk, up to this.
const MAX_HEADROOM: u64 = 5 << 30;
/// A run's undo is not given up for less than a hundredth of the disk, or than this.
const WORTH_FREEING: u64 = 1 << 20;
const STAMP_FILE: &str = "pruned";

#[derive(Clone, Copy)]
pub(crate) struct Retention {
    pub(crate) age: Duration,
    pub(crate) bytes: u64,
    /// The free space below which the daemon pauses downloads. With 0 it never does.
    pub(crate) pausing_at: u64,
}

#[derive(Clone, Copy)]
pub(crate) enum Occasion<'a> {
    /// A run has ended, and its own data is spared. Unless one of `places` is short of space, once a minute is enough.
    Run { id: &'a str, places: &'a [PathBuf] },
    /// The same, but it has added much.
    LargeRun { id: &'a str },
    /// The operator has set new bounds.
    Asked,
}

impl Retention {
    /// The bytes that are free on a place's disk, if they are so few that undo data there is pruned early.
    #[cfg(feature = "cli")]
    pub(crate) fn shortage(self, place: &Path) -> Option<u64> {
        space(place).filter(|space| self.is_short(*space)).map(|space| space.free)
    }

    fn is_short(self, Space { free, total }: Space) -> bool {
        let headroom = (total / 10).min(MAX_HEADROOM);
        match self.pausing_at {
            0 => free < headroom / 10,
            // Downloads cannot be going to so small a disk.
            floor if floor >= total => free < headroom,
            floor => free < floor.saturating_add(headroom),
        }
    }
}

/// `None` for a time that is still to come.
fn age(time: SystemTime) -> Option<Duration> {
    time.elapsed().map_or_else(|ahead| (ahead.duration() < GRACE).then_some(Duration::ZERO), Some)
}

pub(crate) fn prune(home: &Path, retention: Retention, occasion: Occasion) {
    let stamp = home.join(UNDO).join(STAMP_FILE);
    let spared = match occasion {
        Occasion::Run { id, places } => {
            let last = stamp.metadata().and_then(|it| it.modified()).ok().and_then(|time| time.elapsed().ok());
            let is_short = |place: &PathBuf| space(place).is_some_and(|space| retention.is_short(space));
            if last.is_some_and(|last| last < MINUTE) && !places.iter().any(is_short) {
                return;
            }
            Some(id)
        }
        Occasion::LargeRun { id } => Some(id),
        Occasion::Asked => None,
    };
    if File::create(&stamp).is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound) {
        // No run has left undo data yet.
        return;
    }
    let mut total = 0u64;
    for (age, part) in oldest_first(home).into_iter().rev() {
        if part.running.exists() {
            continue;
        }
        let Some(size) = store::noted_size(&part.folder).or_else(|| part.has(JOURNAL_FILE).then(|| part.size())) else {
            // It is just being set up, or its run was killed then, or it waits for a disk.
            match store::other_places(&part.folder).is_empty() {
                true if age < MINUTE => {}
                false if age > UNREACHABLE_FOR => drop(std::fs::remove_dir_all(&part.folder)),
                _ => drop(remove(&part)),
            }
            continue;
        };
        // A run that is over the bound by itself will go soon, and need not push the others out.
        let size = if is_set_aside(&part) { 0 } else { size };
        let counted = if size > retention.bytes { 0 } else { size };
        total = total.saturating_add(counted);
        let is_too_large = size > 0 && total.max(size) > retention.bytes && age >= GRACE;
        let is_too_old =
            age >= retention.age.max(if was_rolled_back(&part) { ROLLED_BACK_FOR } else { Duration::ZERO });
        if (is_too_old || is_too_large) && remove(&part) {
            total -= counted;
        }
    }
    free_short_disks(home, retention, spared, |_| true);
}

/// For a run that has found one of `places` full. True if there is more room now.
pub(super) fn give_way(home: &Path, retention: Retention, run: &str, places: &[&Path]) -> bool {
    let device = |path: &Path| path.ancestors().find_map(super::super::disk::identify).map(|id| id.device);
    let full: Vec<_> = places.iter().map(|place| device(place)).collect();
    free_short_disks(home, retention, Some(run), |place| full.contains(&device(place)))
}

fn free_short_disks(
    home: &Path,
    retention: Retention,
    spared: Option<&str>,
    is_wanted: impl Fn(&Path) -> bool,
) -> bool {
    let mut parts = oldest_first(home);
    parts.retain(|(_, part)| Some(part.run.as_str()) != spared && !part.running.exists());
    // What is set aside goes last, and unasked not in its first hour.
    parts.retain(|(age, part)| spared.is_none() || *age >= GRACE || !is_set_aside(part));
    parts.sort_by_cached_key(|(_, part)| is_set_aside(part));

    let (mut roomy, mut has_freed) = (HashMap::new(), false);
    for (_, part) in parts {
        let mut is_short = |place: &Path| {
            // Parts share the folder above their places, and a disk that has room keeps it while this goes on.
            let is_roomy = roomy.entry(place.parent().map(PathBuf::from)).or_insert(false);
            *is_roomy = *is_roomy || !is_wanted(place) || !space(place).is_some_and(|space| retention.is_short(space));
            !*is_roomy
        };
        let is_worth = |(place, bytes): &(PathBuf, u64)| {
            space(place).is_some_and(|space| *bytes >= WORTH_FREEING.min(space.total / 100))
        };
        has_freed |= store::freeable(&part.folder, &mut is_short).iter().any(is_worth) && remove(&part);
    }
    has_freed
}

/// What a way back has set aside may be the last copy of something, so the bound on size does not take it.
fn is_set_aside(part: &StoredPart) -> bool {
    was_rolled_back(part) || part.can_redo()
}

/// The last release left no journal with what it had set aside.
fn was_rolled_back(part: &StoredPart) -> bool {
    part.has(ROLLED_BACK_FILE) || !part.has(JOURNAL_FILE)
}

fn oldest_first(home: &Path) -> Vec<(Duration, StoredPart)> {
    let with_age = |part: StoredPart| {
        // The clock was ahead once. Its age has to count from now.
        let age = age(part.touched).unwrap_or_else(|| (store::touch(&part.folder), Duration::ZERO).1);
        (age, part)
    };
    let mut parts: Vec<_> = store::parts(home).into_iter().map(with_age).collect();
    parts.sort_by_key(|(_, part)| part.touched);
    parts
}

fn remove(part: &StoredPart) -> bool {
    // The lock keeps an undo from starting. A journal that is not here to lock may be running, or just be moving.
    let lock = log::lock(&part.folder.join(JOURNAL_FILE), false);
    let is_unused =
        matches!(lock, Ok(Some(_))) || (!part.has(JOURNAL_FILE) && !part.running.exists() && !part.has(JOURNAL_FILE));
    let had_data = part.has(JOURNAL_FILE) || store::noted_size(&part.folder).is_some();
    if is_unused {
        store::discard(&part.folder);
    }
    is_unused && had_data && !part.has(JOURNAL_FILE) && store::noted_size(&part.folder).is_none()
}
