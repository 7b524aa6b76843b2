//! The three ways back: a stopped run's rollback, recovery after the host was killed, and undo.

use std::io;
use std::path::Path;

use super::super::disk::Disk;
use super::super::overlay::Overlay;
use super::super::tree::{Tree, look};
use super::log::{JOURNAL_FILE, Log};
use super::record::{Fingerprint, Record};
use super::revert::{Late, Reverter};
use super::stash::{self, Stashes};
use super::{Ending, RUNNING, UNDO};
use crate::error::{Error, IoContext, Result};
use crate::runtime::{Guard, Limits};
use crate::text::shown;

/// Takes back a running journal. `is_late` says that time has passed, so that others may have used the run's files.
pub(super) fn roll_back(mut log: Log, is_late: bool, ending: &mut Ending) {
    let (mut disk, folder) = (Disk::new(), log.folder.clone());
    let mut reverter = Reverter::new(&mut disk, &folder);
    if is_late {
        reverter = reverter.in_doubt();
        let (set_aside, last_record) = (Stashes::new(&folder, Vec::new()), log.last_written().unwrap_or_default());
        reverter.late = Some(Late { set_aside, last_record, examined: Default::default() });
    }
    let reverted = match stash::missing_stash(&folder) {
        Some(stash) if is_late => {
            Err(io::Error::other(format!("{} is missing; mount its disk, or make that folder", shown(&stash))))
        }
        _ => reverter.revert_log(&mut log, 0).and_then(|()| log.remove()),
    };
    ending.warnings.append(&mut reverter.warnings);
    match (reverted, reverter.late) {
        (Err(error), _) => {
            ending.is_unfinished = true;
            ending.warnings.push(format!("the rollback is not finished, and the next run will try again: {error}"));
        }
        // What was set aside is kept as long as undo data is.
        (Ok(()), Some(late)) => drop(stash::write_size(&folder, late.set_aside.bytes)),
        (Ok(()), None) => stash::discard(&folder),
    }
}

/// Rolls back the runs whose process has died. Gives each one's label, or null if its journal is unreadable.
pub(crate) fn recover(home: &Path) -> Vec<(serde_json::Value, Ending)> {
    let running = home.join(RUNNING);
    let mut parts: Vec<_> = running.read_dir().into_iter().flatten().flatten().map(|entry| entry.file_name()).collect();
    parts.sort();
    let recover_one = |part: &str| {
        let mut ending = Ending::default();
        let log = Log::claim(&running.join(part), home, part)
            .and_then(|log| log.map(|log| Ok((log.header()?, log))).transpose());
        match log {
            Ok(None) => None,
            Ok(Some((header, log))) => {
                roll_back(log, true, &mut ending);
                Some((header.label, ending))
            }
            Err(error) => {
                let warning = format!("cannot finish the rollback in {}: {error}", shown(&running.join(part)));
                Some((serde_json::Value::Null, Ending { warnings: vec![warning], is_unfinished: true, undo_bytes: 0 }))
            }
        }
    };
    parts.iter().rev().filter_map(|part| recover_one(part.to_str()?)).collect()
}

/// Each part that can still be undone, as its run and its number, the latest first.
fn undoable_parts(home: &Path) -> Vec<(String, u32)> {
    let entries = home.join(UNDO).read_dir().into_iter().flatten().flatten();
    let names = entries
        .filter(|entry| entry.path().join(JOURNAL_FILE).exists())
        .filter_map(|entry| entry.file_name().into_string().ok());
    let split =
        |name: String| name.rsplit_once('.').and_then(|(run, number)| Some((run.to_owned(), number.parse().ok()?)));
    let mut parts: Vec<_> = names.filter_map(split).collect();
    parts.sort_by(|a, b| b.cmp(a));
    parts
}

/// The runs that can still be undone, the latest first.
pub(crate) fn undoable(home: &Path) -> Vec<String> {
    let mut runs: Vec<_> = undoable_parts(home).into_iter().map(|(run, _)| run).collect();
    runs.dedup();
    runs
}

/// Takes back a finished run's changes, unless anything that it would touch has changed since.
/// Gives the run's label too.
pub(crate) fn undo(home: &Path, run: &str) -> Result<(serde_json::Value, Ending)> {
    let no_data =
        || Error::NotFound(format!("run {run} has no undo data: it changed nothing, was undone, or is too old"));
    let (_, number) = undoable_parts(home).into_iter().find(|(known, _)| known == run).ok_or_else(no_data)?;
    let part = format!("{run}.{number}");
    let path = home.join(UNDO).join(&part).join(JOURNAL_FILE);
    let log = Log::claim(&path, home, &part).cannot("open", &path)?.ok_or_else(no_data)?;
    let label = log.header().cannot("read", &path)?.label;
    let mut records = log.records_back_to(0).cannot("read", &path)?.map(|line| line.map(|(_, record)| record));
    let Some(Record::Sealed(expected)) = records.next().transpose().cannot("read", &path)? else {
        return Err(no_data());
    };

    let conflicts = rehearse(&log.folder, records, &expected).cannot("read", &path)?;
    if !conflicts.is_empty() {
        return Err(Error::Conflict(conflicts));
    }
    log.mark_running().cannot("move", &path)?;
    let mut ending = Ending::default();
    roll_back(log, false, &mut ending);
    Ok((label, ending))
}

/// Goes through the undo on an overlay, and lists what stands in its way.
fn rehearse(
    folder: &Path,
    records: impl Iterator<Item = io::Result<Record>>,
    expected: &[Option<Fingerprint>],
) -> io::Result<Vec<String>> {
    let mut overlay = Overlay::new(Disk::new(), folder.into(), Guard::new(Limits::default()));
    let mut reverter = Reverter::new(&mut overlay, folder);
    let mut conflicts = Vec::new();
    for record in records {
        let record = &record?;
        let found =
            if reverter.is_about_discarded(record) { Ok(None) } else { conflict(reverter.tree, record, expected) };
        // Contents and attributes are left as they are, so that each record about them meets the file as it is now.
        let moves_names =
            !matches!(record, Record::Edited { .. } | Record::Overwritten { .. } | Record::Attributes { .. });
        let reverted = if moves_names { reverter.revert(record).map(drop) } else { Ok(()) };
        let problem = found.and_then(|found| if found.is_some() { Ok(found) } else { reverted.map(|()| None) });
        let problem = problem.unwrap_or_else(|error| record.path().map(|path| format!("{}: {error}", shown(path))));
        conflicts.extend(problem.filter(|problem| !conflicts.iter().rev().take(8).any(|known| known == problem)));
    }
    conflicts.reverse();
    Ok(conflicts)
}

fn conflict(tree: &mut dyn Tree, record: &Record, expected: &[Option<Fingerprint>]) -> io::Result<Option<String>> {
    let Some(path) = record.path() else { return Ok(None) };
    let now = look(tree, path)?;
    let print = now.as_ref().map(Fingerprint::from);
    let as_left = |subject: &usize| expected.get(*subject).is_some_and(|left| left.is_none() || *left == print);
    let problem = match record {
        Record::Created { subject, .. } if now.is_some() && !as_left(subject) => "has changed",
        Record::Edited { subject, .. } | Record::Attributes { subject, .. } if now.is_none() && !as_left(subject) => {
            "is gone"
        }
        Record::Edited { subject, .. } | Record::Attributes { subject, .. } if !as_left(subject) => "has changed",
        Record::Linked { source, .. }
            if now.is_some() && print != look(tree, source)?.as_ref().map(Fingerprint::from) =>
        {
            "is no longer a second name of the same file"
        }
        Record::MadeFolder { .. } => {
            let newcomer =
                if now.is_some_and(|now| now.is_folder()) { tree.list(path)?.next().transpose()? } else { None };
            return Ok(newcomer.map(|(name, ..)| format!("{} is new", shown(&path.join(name)))));
        }
        Record::RemovedFolder { .. } if now.is_some_and(|now| !now.is_folder()) => "has been taken by a file",
        Record::Stashed { stash: kept, .. }
        | Record::Renamed { to: kept, .. }
        | Record::Transferred { to: kept, .. } => match look(tree, kept)? {
            None => return Ok(Some(format!("{} is gone", shown(kept)))),
            Some(_) if now.is_some() => "exists again",
            Some(_) => return Ok(None),
        },
        _ => return Ok(None),
    };
    Ok(Some(format!("{} {problem}", shown(path))))
}
