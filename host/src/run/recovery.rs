//! Rolls back the runs whose host was killed, and enters them in the history.

use std::fs::File;

use crate::base::error::Result;
use crate::protocol::{Level, LogEntry};
use crate::run::{Fate, Report, history};
use crate::runtime::Abort;
use crate::runtime::fs::journal::{self, Ending, Extent};
use crate::store::home::Home;

/// What has become of the changes of a run that was stopped.
pub(super) fn fate_after_rollback(extent: Extent) -> Fate {
    match extent {
        Extent::Whole => Fate::RolledBack,
        Extent::Nothing => Fate::Kept,
        Extent::Partial => Fate::PartlyRolledBack,
        Extent::Unfinished => Fate::RollbackUnfinished,
    }
}

/// A run's report as far as its journals tell. `None` for what is no extension's run.
pub(super) fn report_from_journals(home: &Home, run: &str) -> Option<Report> {
    let summary = journal::summarise(home.path(), run);
    let mut report: Report = serde_json::from_value(summary.label).ok()?;
    (report.changes, report.omitted) = (summary.changes, summary.unlisted);
    journal::noted_secrets(home.path(), run).iter().for_each(|secret| report.secrets.add(secret));
    Some(report)
}

/// Each recovery holds this, shared, until it is in the history. On a full disk it may have to do without.
fn lock_file(home: &Home) -> Option<File> {
    home.lock_file("recovery").ok()
}

/// Finishes the rollback of every run whose host was killed, and says what it did.
pub(super) fn recover(home: &Home) -> Vec<String> {
    if journal::has_running(home.path()) { recover_some(home, None) } else { Vec::new() }
}

fn recover_some(home: &Home, dying: Option<&str>) -> Vec<String> {
    let _lock = lock_file(home).filter(|file| file.lock_shared().is_ok());
    let mut remarks = Vec::new();
    journal::recover(home.path(), dying, |run, Ending { warnings, extent, .. }| {
        let Some(mut report) = report_from_journals(home, run) else { return remarks.extend(warnings) };
        report.fate = fate_after_rollback(extent);
        report.log = warnings.iter().map(|warning| LogEntry::new(Level::Warning, warning)).collect();
        let report = report.masked();
        let Report { extension, id, .. } = &report;
        match extent {
            Extent::Whole => remarks.push(format!("took back the file changes of {extension}'s interrupted run {id}")),
            Extent::Partial => {
                remarks.push(format!("took back a part of the file changes of {extension}'s interrupted run {id}"))
            }
            Extent::Nothing | Extent::Unfinished => {}
        }
        remarks.extend(report.log.iter().map(|entry| entry.text.clone()));
        remarks.extend(record(home, report).err().map(|error| error.to_string()));
    });
    remarks.iter().for_each(|remark| tracing::warn!("{remark}"));
    remarks
}

fn record(home: &Home, report: Report) -> Result<()> {
    match history::find(home, &report.id)? {
        None => history::record(home, &Report { abort: Some(Abort::Interrupted), ..report }),
        Some(known) if known.fate != report.fate => history::update(home, &report.id, report.fate),
        Some(_) => Ok(()),
    }
}

/// Returns once the recoveries that other processes have begun are in the history.
pub(super) fn wait_for_others(home: &Home) {
    if home.join("locks").is_dir() {
        let _ = lock_file(home).map(|file| file.lock());
    }
}

/// For the watchdog of a run whose host has just died.
#[cfg(feature = "cli")]
pub(super) fn after_death(home: &Home, run: &str) {
    recover_some(home, Some(run));
    wait_for_others(home);
    // Its changes had become final, or had been rolled back, with only its report still to write.
    let holding = journal::holdings(home.path()).into_iter().find(|holding| holding.run == run);
    if let Some(holding) = holding.filter(|_| history::find(home, run).is_ok_and(|known| known.is_none()))
        && let Some(report) = report_from_journals(home, run)
    {
        let _ = record(home, Report { fate: super::upkeep::fate_of(&holding), ..report });
    }
}
