//! Looks after undo data: recovery, undo and pruning, each entered in the history.

use std::time::Duration;

use crate::error::{Error, Result};
use crate::history;
use crate::home::Home;
use crate::policy::Settings;
use crate::protocol::{Level, LogEntry};
use crate::report::{Fate, Report};
use crate::runtime::Abort;
use crate::runtime::fs::journal::{self, Retention};
use crate::text::quoted;

/// Finishes the rollback of runs whose host was killed, and says what it did.
pub(crate) fn recover(home: &Home) -> Vec<String> {
    let mut remarks = Vec::new();
    for (label, ending) in journal::recover(home.path()) {
        if let Ok(mut report) = serde_json::from_value::<Report>(label) {
            report.fate = if ending.is_unfinished { Fate::RollbackUnfinished } else { Fate::RolledBack };
            report.abort = Some(Abort::Interrupted);
            report.log = ending.warnings.iter().map(|warning| LogEntry::new(Level::Warning, warning)).collect();
            let recorded = history::read(home, 1, |run| run.id == report.id).and_then(|known| match known.first() {
                None => history::record(home, &report),
                Some(known) if known.fate != report.fate => history::update(home, &report.id, report.fate),
                Some(_) => Ok(()),
            });
            remarks.extend(recorded.err().map(|error| error.to_string()));
            if !ending.is_unfinished {
                remarks.push(format!(
                    "took back the file changes of {}'s interrupted run {}",
                    report.extension, report.id
                ));
            }
        }
        remarks.extend(ending.warnings);
    }
    remarks.iter().for_each(|remark| tracing::warn!("{remark}"));
    remarks
}

/// `new_bytes` is the undo data that has just been added. Much of it calls for pruning at once.
pub(crate) fn prune(home: &Home, settings: &Settings, new_bytes: u64) {
    let bytes = settings.undo_mib.saturating_mul(1 << 20);
    let age = Duration::from_secs(settings.undo_days.saturating_mul(24 * 3600));
    journal::prune(home.path(), Retention { age, bytes }, new_bytes > bytes / 100);
}

/// Undoes a run, or the latest that can be undone. The report's log holds what the undo has to say.
pub(crate) fn undo(home: &Home, id: Option<&str>) -> Result<Report> {
    let mut remarks = recover(home);
    let undoable = journal::undoable(home.path());
    let mut matching = undoable.iter().filter(|run| id.is_none_or(|id| run.starts_with(id) || run.ends_with(id)));
    let run = match (matching.next(), id) {
        (Some(_), Some(id)) if matching.next().is_some() => {
            Err(format!("several runs have {} in their id", quoted(id)))
        }
        (Some(run), _) => Ok(run),
        (None, Some(id)) => {
            Err(format!("run {} has no undo data: it changed nothing, was undone, or is too old", quoted(id)))
        }
        (None, None) => Err("no run has changes that can be undone".into()),
    };
    let run = run.map_err(|problem| Error::NotFound(format!("{problem}; see `nzbox history`")))?;
    let recorded = history::read(home, 1, |known| known.id == *run)?.pop();
    let (label, ending) = journal::undo(home.path(), run)?;
    // Undo data can outlast the history.
    let mut report = recorded
        .map_or_else(|| serde_json::from_value(label), Ok)
        .map_err(|error| Error::Invalid(error.to_string()))?;
    report.fate = match ending.is_unfinished {
        true => Fate::RollbackUnfinished,
        false if journal::undoable(home.path()).contains(run) => {
            remarks.push(
                "this run settled its changes in parts, and the latest is undone; undo again for the next".into(),
            );
            Fate::Kept
        }
        false => Fate::Undone,
    };
    remarks.extend(history::update(home, &report.id, report.fate).err().map(|error| error.to_string()));
    report.log = remarks.iter().chain(&ending.warnings).map(|remark| LogEntry::new(Level::Warning, remark)).collect();
    Ok(report)
}
