//! What a run's journals tell of it, for a run that did not live to write its own report.

use std::fs;
use std::path::{Path, PathBuf};

use super::super::rules::has_reserved_name;
use super::super::{Action, Change};
use super::log::Log;
use super::record::Record;
use super::store::{self, JOURNAL_FILE};

/// A rollback uses its journal up, so it first notes the changes here.
const CHANGES_FILE: &str = "changes.json";
/// More than the history keeps.
const MAX_CHANGES: usize = 10_000;

#[derive(Default)]
pub(crate) struct Summary {
    /// As in the run's plan, or null.
    pub(crate) label: serde_json::Value,
    pub(crate) changes: Vec<Change>,
    /// How many more there were.
    pub(crate) unlisted: u64,
}

pub(crate) fn summarise(home: &Path, run: &str) -> Summary {
    let mut summary = Summary::default();
    for part in store::parts(home).iter().filter(|part| part.run == run) {
        let Ok(log) = Log::peek(&part.folder.join(JOURNAL_FILE)).or_else(|_| Log::peek(&part.running)) else {
            continue;
        };
        let noted = fs::read(part.folder.join(CHANGES_FILE)).ok().and_then(|json| serde_json::from_slice(&json).ok());
        let (changes, unlisted) = noted.unwrap_or_else(|| changes_in(&log));
        summary.label = log.header.label;
        summary.changes.extend(changes);
        summary.unlisted += unlisted;
    }
    summary
}

pub(super) fn note_changes(log: &Log) {
    let file = log.folder.join(CHANGES_FILE);
    if !file.metadata().is_ok_and(|it| it.len() > 0) {
        let _ = serde_json::to_vec(&changes_in(log)).map(|json| fs::write(file, json));
    }
}

/// The latest, and how many came before those.
fn changes_in(log: &Log) -> (Vec<Change>, u64) {
    let (mut changes, mut unlisted) = (Vec::<Change>::new(), 0);
    if log.header.version < super::record::FORMAT {
        return (changes, unlisted);
    }
    for (_, record) in log.records_back_to(0).into_iter().flatten().map_while(Result::ok) {
        let reversible = !matches!(record, Record::Lost { .. });
        let (action, path, from) = match record {
            Record::Void | Record::Damaged => continue,
            Record::Created { path, .. } | Record::Linked { path, .. } | Record::MadeFolder { path } => {
                (Action::Created, path, PathBuf::new())
            }
            Record::Stashed { path, .. }
            | Record::RemovedFolder { path, .. }
            | Record::Unlinked { path, .. }
            | Record::Lost { path } => (Action::Deleted, path, PathBuf::new()),
            Record::Renamed { from, to, .. } | Record::Transferred { from, to, .. } => (Action::Moved, to, from),
            Record::Wrote { path, .. } | Record::Set { path, .. } => (Action::Modified, path, PathBuf::new()),
        };
        let is_full = changes.len() >= MAX_CHANGES;
        match changes.last_mut() {
            Some(next) if next.path == path && next.action == Action::Modified && action != Action::Moved => {
                next.action = action
            }
            Some(next) if next.path == path && (action, next.action) == (Action::Deleted, Action::Created) => {
                next.action = Action::Modified
            }
            Some(next) if next.from == path && has_reserved_name(&path) => next.from = from,
            _ if has_reserved_name(&path) => {}
            _ if is_full => unlisted += 1,
            _ => changes.push(Change { action, path, from, reversible }),
        }
    }
    changes.reverse();
    (changes, unlisted)
}
