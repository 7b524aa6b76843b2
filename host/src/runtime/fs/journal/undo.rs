//! The three ways back: a stopped run's rollback, recovery after the host was killed, and undo.

use std::io;
use std::path::{Path, PathBuf};

use super::super::disk::Disk;
use super::super::overlay::Overlay;
use super::super::tree::{Tree, look};
use super::log::{JOURNAL_FILE, Log, Records};
use super::record::{Fingerprint, Record};
use super::revert::Reverter;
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
        reverter.set_aside = Some(Stashes::new(&folder, Vec::new()));
    }
    let reverted = match stash::missing_stash(&folder) {
        Some(stash) if is_late => {
            Err(io::Error::other(format!("{} is missing; mount its disk, or make that folder", shown(&stash))))
        }
        _ => log.records(0).and_then(|records| reverter.revert_log(&mut log, records)).and_then(|()| log.remove()),
    };
    ending.warnings.append(&mut reverter.warnings);
    match (reverted, reverter.set_aside) {
        (Err(error), _) => {
            ending.is_unfinished = true;
            ending.warnings.push(format!("the rollback is not finished, and the next run will try again: {error}"));
        }
        // What was set aside is kept as long as undo data is.
        (Ok(()), Some(stashes)) => drop(stash::write_size(&folder, stashes.bytes)),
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

/// The folder of a run's last part that can still be undone.
fn last_part(home: &Path, run: &str) -> Option<PathBuf> {
    let parts = home.join(UNDO).read_dir().ok()?.flatten().map(|entry| entry.path());
    let number =
        |folder: &Path| folder.file_name()?.to_str()?.strip_prefix(run)?.strip_prefix('.')?.parse::<u32>().ok();
    let numbered = parts.filter_map(|folder| Some((number(&folder)?, folder)));
    numbered.filter(|(_, folder)| folder.join(JOURNAL_FILE).exists()).max().map(|(_, folder)| folder)
}

pub(crate) fn can_undo(home: &Path, run: &str) -> bool {
    last_part(home, run).is_some()
}

/// Takes back a finished run's changes, unless anything that it would touch has changed since.
pub(crate) fn undo(home: &Path, run: &str) -> Result<Ending> {
    let no_data =
        || Error::NotFound(format!("run {run} has no undo data: it changed nothing, was undone, or is too old"));
    let folder = last_part(home, run).ok_or_else(no_data)?;
    let (path, part) = (folder.join(JOURNAL_FILE), folder.file_name().unwrap_or_default().to_string_lossy());
    let log = Log::claim(&path, home, &part).cannot("open", &path)?.ok_or_else(no_data)?;
    let records = log.header().and_then(|_| log.records(0)).cannot("read", &path)?;
    let Some((_, Record::Sealed(expected))) = records.last() else { return Err(no_data()) };

    let conflicts = rehearse(&log.folder, &records, expected);
    if !conflicts.is_empty() {
        return Err(Error::Conflict(conflicts));
    }
    log.mark_running().cannot("move", &path)?;
    let mut ending = Ending::default();
    roll_back(log, false, &mut ending);
    Ok(ending)
}

/// Goes through the undo on an overlay, and lists what stands in its way.
fn rehearse(folder: &Path, records: &Records, expected: &[Option<Fingerprint>]) -> Vec<String> {
    let mut overlay = Overlay::new(Disk::new(), folder.into(), Guard::new(Limits::default()));
    let mut reverter = Reverter::new(&mut overlay, folder);
    let mut conflicts = Vec::new();
    for (_, record) in records.iter().rev() {
        let found = conflict(reverter.tree, record, expected);
        // Contents and attributes are left as they are, so that each record about them meets the file as it is now.
        let moves_names =
            !matches!(record, Record::Edited { .. } | Record::Overwritten { .. } | Record::Attributes { .. });
        let reverted = if moves_names { reverter.revert(record).map(drop) } else { Ok(()) };
        let problem = found.and_then(|found| if found.is_some() { Ok(found) } else { reverted.map(|()| None) });
        let problem = problem.unwrap_or_else(|error| record.path().map(|path| format!("{}: {error}", shown(path))));
        conflicts.extend(problem.filter(|problem| !conflicts.iter().rev().take(8).any(|known| known == problem)));
    }
    conflicts.reverse();
    conflicts
}

fn conflict(tree: &mut dyn Tree, record: &Record, expected: &[Option<Fingerprint>]) -> io::Result<Option<String>> {
    let Some(path) = record.path() else { return Ok(None) };
    let now = look(tree, path)?;
    let print = now.as_ref().map(Fingerprint::from);
    let as_left = |subject: &usize| print == expected.get(*subject).copied().flatten();
    let problem = match record {
        Record::Created { subject, .. } if now.is_some() && !as_left(subject) => "has changed",
        Record::Edited { .. } | Record::Attributes { .. } if now.is_none() => "is gone",
        Record::Edited { subject, .. } | Record::Attributes { subject, .. } if !as_left(subject) => "has changed",
        Record::Linked { source, .. }
            if now.is_some() && print != look(tree, source)?.as_ref().map(Fingerprint::from) =>
        {
            "is no longer a second name of the same file"
        }
        Record::MadeFolder { .. } => {
            let newcomer =
                if now.is_some_and(|now| now.is_folder()) { tree.list(path)?.next().transpose()? } else { None };
            return Ok(newcomer.map(|(name, _)| format!("{} is new", shown(&path.join(name)))));
        }
        Record::RemovedFolder { .. } if now.is_some_and(|now| !now.is_folder()) => "has been taken by a file",
        Record::Stashed { stash: kept, .. }
        | Record::Renamed { to: kept, .. }
        | Record::Transferred { to: kept, .. } => match look(tree, kept)? {
            None if matches!(record, Record::Renamed { is_new: true, .. }) => return Ok(None),
            None => return Ok(Some(format!("{} is gone", shown(kept)))),
            Some(_) if now.is_some() => "exists again",
            Some(_) => return Ok(None),
        },
        _ => return Ok(None),
    };
    Ok(Some(format!("{} {problem}", shown(path))))
}
