//! The ways back: a stopped run's rollback, recovery after the host was killed, undo and redo.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::super::disk::{Disk, identify};
use super::super::overlay::Overlay;
use super::super::system::{is_full, space};
use super::super::tree::{Tree, parent};
use super::journaled::Journaled;
use super::log::Log;
use super::part::Part;
use super::record::Record;
use super::revert::{Mode, Outcome, Reverter};
use super::store::{self, JOURNAL_FILE, PARTIAL_FILE, Place, ROLLED_BACK_FILE, StoredPart};
use super::{Ending, Extent, Keeps, RUNNING, summary};
use crate::base::error::{Error, IoContext, Result};
use crate::base::text::{shown, size};
use crate::runtime::{Guard, Limits};

pub(super) const SETTLED: &str = "its earlier changes had become final, and stay";
/// How long a recovery waits for a disk to be mounted again.
const PATIENCE: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Direction {
    Undo,
    Redo,
}

/// Takes back the records in `source`, and writes that down in `target`. Gives `target` back too.
fn walk(
    source: &mut Log,
    mut target: Log,
    (mode, direction): (Mode, Direction),
    is_late: bool,
    ending: &mut Ending,
) -> (io::Result<Outcome>, Option<Log>) {
    let folder = source.folder.clone();
    let was_interrupted = target.last().is_ok_and(|last| last.is_some());
    if let (Ok(Some((offset, last))), Ok(Some((_, next)))) = (target.last(), source.last())
        && Reverter::new(&mut Disk::new(), &folder, mode, true).resume(&last, &next).unwrap_or(false)
    {
        let _ = target.cut(offset);
    }
    let mut part = Part::new(target, true);
    part.removes_only_new_folders = direction == Direction::Undo;
    // This user may be allowed to append to a file and not to read it. An undo can wait for room, and a rollback cannot.
    part.writes.may_go_unsaved = Some(match mode {
        Mode::Automatic => |error| error.kind() == io::ErrorKind::PermissionDenied || is_full(error),
        _ => |error| error.kind() == io::ErrorKind::PermissionDenied,
    });
    let mut tree = Journaled::for_way_back(part);
    let mut reverter = Reverter::new(&mut tree, &folder, mode, is_late || was_interrupted);
    let reverted = reverter.revert_log(source, 0);
    let mut outcome = reverter.outcome;

    ending.steps.append(&mut outcome.steps);
    ending.warnings.extend(outcome.obstacles.iter().rev().map(|problem| format!("not taken back: {problem}")));
    ending.warnings.extend(outcome.shortfalls.iter().rev().chain(outcome.remarks.iter().rev()).cloned());
    if outcome.unnamed > 0 {
        ending.warnings.push(format!("{} more files are left as they are", outcome.unnamed));
    }
    let target = tree.into_log(ending);
    if target.as_ref().is_some_and(Log::has_lapsed) {
        ending.warnings.push(format!(
            "the disk is full, so this cannot be taken back; what was set aside is in {}, or where its links lead",
            shown(&folder)
        ));
    }
    (reverted.map(|()| outcome), target)
}

fn tidy(folder: &Path, ending: &mut Ending) {
    store::remove_empty_places(folder);
    let bytes = store::measure(folder);
    store::note_size(folder, bytes);
    store::touch(folder);
    ending.undo_bytes += bytes;
}

/// Takes back a running journal. `is_late` says that its process has died, perhaps in the middle of a change.
pub(super) fn roll_back(mut log: Log, is_late: bool, keeps: Keeps, ending: &mut Ending) {
    let folder = log.folder.clone();
    summary::note_changes(&log);
    let _ = File::create_new(folder.join(ROLLED_BACK_FILE));
    let reverted = match missing_disk(&log).filter(|_| is_late) {
        Some(missing) => Err(io::Error::other(format!("{} is missing; mount its disk", shown(&missing)))),
        None => log
            .opposite(true)
            .and_then(|target| walk(&mut log, target, (Mode::Automatic, Direction::Undo), is_late, ending).0),
    };
    let closed = reverted.and_then(|outcome| {
        let is_partial =
            !outcome.obstacles.is_empty() || !outcome.shortfalls.is_empty() || folder.join(PARTIAL_FILE).exists();
        ending.extent = if is_partial { Extent::Partial } else { Extent::Whole };
        if keeps == Keeps::Nothing { log.discard() } else { log.mark_over().map(|()| tidy(&folder, ending)) }
    });
    if let Err(error) = closed {
        ending.extent = Extent::Unfinished;
        ending.warnings.push(format!("the rollback is not finished, and the next run will try again: {error}"));
    }
}

/// With a disk not mounted, its files would look as if someone had removed them.
fn missing_disk(log: &Log) -> Option<PathBuf> {
    let waited = log.folder.join(ROLLED_BACK_FILE).metadata().and_then(|it| it.modified()).ok()?.elapsed();
    // Other programs delete folders that are empty.
    let holds_files = |stash: &Path| {
        let mut records = log.records_back_to(0).into_iter().flatten().map_while(Result::ok);
        records.any(|(_, record)| matches!(record, Record::Stashed { stash: kept, .. } if parent(&kept) == stash))
    };
    let stashes = store::other_places(&log.folder).into_iter().filter_map(|(place, _)| match place {
        Place::Stash(stash) if !stash.exists() && holds_files(&stash) => Some(stash),
        _ => None,
    });
    unmounted(log).chain(stashes).next().filter(|_| waited.map_or(true, |waited| waited < PATIENCE))
}

fn unmounted(log: &Log) -> impl Iterator<Item = PathBuf> {
    log.header.mount_points.iter().filter(|folder| !Disk::new().are_apart(folder, parent(folder))).cloned()
}

pub(crate) fn has_running(home: &Path) -> bool {
    home.join(RUNNING).read_dir().is_ok_and(|mut entries| entries.next().is_some())
}

/// Rolls back the runs whose process has died, and gives each one's id. `dying` names a run whose process is just
/// ending, and then no other is looked at.
pub(crate) fn recover(home: &Path, dying: Option<&str>, mut on_done: impl FnMut(&str, Ending)) {
    let entries = home.join(RUNNING).read_dir().into_iter().flatten().flatten();
    let mut parts: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    parts.sort();
    for part in parts.iter().rev() {
        let Some((run, number)) = part.rsplit_once('.').filter(|(run, _)| dying.is_none_or(|it| it == *run)) else {
            continue;
        };
        let (path, mut ending) = (home.join(RUNNING).join(part), Ending::default());
        match Log::claim(&path, home, part, dying.is_some()) {
            Ok(None) => continue,
            Ok(Some(log)) => {
                crate::store::scratch::outlast_processes(home, run);
                roll_back(log, true, Keeps::UndoData, &mut ending);
            }
            Err(error) => {
                ending.warnings.push(format!("cannot finish the rollback in {}: {error}", shown(&path)));
                ending.extent = Extent::Unfinished;
                // Nothing would ever come of trying again, and pruning can have it.
                if error.kind() == io::ErrorKind::InvalidData {
                    let _ = fs::rename(&path, home.join(super::UNDO).join(part).join(JOURNAL_FILE));
                }
            }
        }
        if number != "1" && ending.extent == Extent::Whole {
            ending.extent = Extent::Partial;
            ending.warnings.push(SETTLED.into());
        }
        on_done(run, ending);
    }
}

/// The journal to take back and the one to write, and what that would do. It fails if anything stands in the way.
fn prepare(home: &Path, run: &str, direction: Direction) -> Result<(Log, Log, Outcome)> {
    let mut parts = store::parts(home).into_iter().filter(|part| part.run == run);
    let part = match direction {
        Direction::Undo => parts.rfind(StoredPart::can_undo),
        Direction::Redo => parts.find(StoredPart::can_redo),
    };
    let gone = || Error::NotFound(format!("the undo data of run {run} has just been used or pruned"));
    let part = part.ok_or_else(gone)?;
    let path = part.folder.join(JOURNAL_FILE);
    let journal = Log::claim(&path, home, &part.name(), true).cannot("read", &path)?.ok_or_else(gone)?;
    let is_empty = |folder: &PathBuf| !folder.read_dir().is_ok_and(|mut names| names.next().is_some());
    if let Some(folder) = unmounted(&journal).find(is_empty) {
        return Err(Error::Conflict(vec![format!("{} is not mounted", shown(&folder))]));
    }
    let redo = match journal.opposite(false) {
        Err(error) if is_full(&error) => {
            return Err(Error::Conflict(vec![format!("{} has no room to write the way back down", shown(home))]));
        }
        redo => redo.cannot("read", &path)?,
    };
    let (mut source, target) = if direction == Direction::Undo { (journal, redo) } else { (redo, journal) };

    let outcome = rehearse(&mut source, &target).cannot("read", &path)?;
    if outcome.obstacles.is_empty() { Ok((source, target, outcome)) } else { Err(Error::Conflict(outcome.obstacles)) }
}

/// The steps and warnings that [`take_back`] would come to. Nothing is touched.
#[cfg(feature = "cli")]
pub(crate) fn foresee(home: &Path, run: &str, direction: Direction) -> Result<Ending> {
    let Outcome { steps, shortfalls, remarks, .. } = prepare(home, run, direction)?.2;
    Ok(Ending { steps, warnings: [shortfalls, remarks].concat(), ..Ending::default() })
}

/// Undoes the latest part of a run that is not undone yet, or redoes the earliest that is. If anything stands in
/// the way, nothing is touched. `on_start` is called just before something is.
pub(crate) fn take_back(home: &Path, run: &str, direction: Direction, on_start: impl FnOnce()) -> Result<Ending> {
    let (mut source, target, _) = prepare(home, run, direction)?;
    let folder = source.folder.clone();
    on_start();
    let mut ending = Ending::default();
    let (reverted, _lock) = walk(&mut source, target, (Mode::Asked, direction), false, &mut ending);
    ending.extent = match reverted {
        Ok(outcome) if !outcome.obstacles.is_empty() => Extent::Unfinished,
        Ok(outcome) if !outcome.shortfalls.is_empty() => Extent::Partial,
        Ok(_) => Extent::Whole,
        Err(error) => (ending.warnings.push(error.to_string()), Extent::Unfinished).1,
    };
    if direction == Direction::Redo {
        let _ = [ROLLED_BACK_FILE, PARTIAL_FILE].map(|name| fs::remove_file(folder.join(name)));
    }
    tidy(&folder, &mut ending);
    Ok(ending)
}

/// Goes the way back on an overlay, and lists what stands in it.
fn rehearse(source: &mut Log, target: &Log) -> io::Result<Outcome> {
    let folder = source.folder.clone();
    let mut overlay = Overlay::new(Disk::new(), folder.clone(), Guard::new(Limits::default()));
    let interrupted = target.last()?.zip(source.last()?);
    let mut reverter = Reverter::new(&mut overlay, &folder, Mode::Rehearsal, interrupted.is_some());
    if let Some(((_, last), (_, next))) = interrupted {
        let _ = reverter.resume(&last, &next);
    }
    reverter.revert_log(source, 0)?;
    let Outcome { obstacles, unnamed, needs, .. } = &mut reverter.outcome;
    obstacles.reverse();
    if *unnamed > 0 && !obstacles.is_empty() {
        obstacles.push(format!("and {unnamed} more"));
    }

    let mut by_disk = HashMap::new();
    for (folder, bytes) in needs.drain(..) {
        let device = folder.ancestors().find_map(identify).map(|id| id.device);
        by_disk.entry(device).or_insert((folder, 0)).1 += bytes;
    }
    for (folder, bytes) in by_disk.into_values() {
        if let Some(space) = space(&folder).filter(|space| space.free < bytes) {
            let (needed, free) = (size(bytes), size(space.free));
            obstacles.push(format!(
                "{} has no room: this needs {needed} of space there, and {free} is free",
                shown(&folder)
            ));
        }
    }
    Ok(reverter.outcome)
}
