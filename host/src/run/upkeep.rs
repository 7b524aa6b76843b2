//! Looks after undo data: undo, redo and pruning, and what the history says of it.

use std::path::PathBuf;
use std::time::Duration;

use super::recovery::{self, report_from_journals};
use crate::base::error::{Error, Result};
use crate::base::text::quoted;
use crate::config::Config;
use crate::policy::Settings;
use crate::protocol::{Level, LogEntry};
use crate::run::{Fate, Report, history};
use crate::runtime::fs::Change;
use crate::runtime::fs::journal::{self, Direction, Ending, Extent, Holding, Occasion, Retention};
use crate::store::home::Home;

pub(crate) fn retention(settings: &Settings, config: &Config) -> Retention {
    // NZBGet would not start with a value that is no number, so any stand-in will do.
    let pausing_mib = config.number("DiskSpace").unwrap_or_default().max(0).unsigned_abs();
    Retention {
        age: Duration::from_secs(settings.undo_days.saturating_mul(24 * 3600)),
        bytes: settings.undo_mib.saturating_mul(1 << 20),
        pausing_at: pausing_mib.saturating_mul(1 << 20),
    }
}

/// Prunes in passing. `ending` tells of the undo data that the run with this id has just added.
pub(crate) fn prune_after(home: &Home, settings: &Settings, config: &Config, id: &str, ending: Ending) {
    let (retention, mut places) = (retention(settings, config), ending.places);
    let configured = ["DestDir", "InterDir"].into_iter().filter_map(|key| config.known_folder(key));
    places.extend(configured.chain([PathBuf::from(home.path())]));
    let is_large = ending.undo_bytes > retention.bytes / 100;
    journal::prune(
        home.path(),
        retention,
        if is_large { Occasion::LargeRun { id } } else { Occasion::Run { id, places: &places } },
    );
}

/// What a run's undo data says of its changes, for a run that is not in the history.
pub(super) fn fate_of(holding: &Holding) -> Fate {
    match (holding.was_rolled_back, holding.can_undo, holding.can_redo) {
        (true, false, _) if !holding.is_partial => Fate::RolledBack,
        (true, ..) => Fate::PartlyRolledBack,
        (false, _, false) => Fate::Kept,
        (false, true, true) => Fate::PartlyUndone,
        (false, false, true) => Fate::Undone,
    }
}

fn holding_of<'a>(holdings: &'a [Holding], id: &str) -> Option<&'a Holding> {
    holdings.binary_search_by(|holding| holding.run.as_str().cmp(id)).ok().map(|at| &holdings[at])
}

fn add_holding(report: &mut Report, holdings: &[Holding]) {
    (report.can_undo, report.undo_bytes) =
        holding_of(holdings, &report.id).map_or((false, 0), |it| (it.can_undo, it.bytes));
}

/// The latest `limit` runs that `is_wanted` accepts, newest first, with the undo data that each has now.
pub(crate) fn past_runs(home: &Home, limit: usize, is_wanted: impl Fn(&Report) -> bool) -> Result<Vec<Report>> {
    let (mut runs, holdings) = (history::read(home, limit, is_wanted)?, journal::holdings(home.path()));
    runs.iter_mut().for_each(|run| add_holding(run, &holdings));
    Ok(runs)
}

/// Those that are open to a run now.
#[cfg(feature = "cli")]
pub(crate) fn ways_back(home: &Home, id: &str) -> Vec<&'static str> {
    let ways = holding_of(&journal::holdings(home.path()), id).map(|it| [("undo", it.can_undo), ("redo", it.can_redo)]);
    ways.into_iter().flatten().filter(|(_, is_open)| *is_open).map(|(way, _)| way).collect()
}

/// A report whose `reverted` and log say what [`take_back`] would do. Nothing is touched.
#[cfg(feature = "cli")]
pub(crate) fn foresee(home: &Home, id: &str, direction: Direction) -> Result<Report> {
    let run = &choose(home, Some(id), direction)?;
    let Ending { steps, warnings, .. } = journal::foresee(home.path(), run, direction)?;
    Ok(with_steps(home, report_of(home, run)?, steps, &warnings))
}

/// Undo data can outlast the history.
fn report_of(home: &Home, run: &str) -> Result<Report> {
    let unknown = || Error::NotFound(format!("the journal of run {run} is damaged, or is not an extension's"));
    history::find(home, run)?.or_else(|| report_from_journals(home, run)).ok_or_else(unknown)
}

fn with_steps(home: &Home, mut report: Report, steps: Vec<Change>, remarks: &[String]) -> Report {
    journal::noted_secrets(home.path(), &report.id).iter().for_each(|secret| report.secrets.add(secret));
    report.log = remarks.iter().map(|remark| LogEntry::new(Level::Warning, remark)).collect();
    report.reverted = steps;
    report.masked()
}

/// The runs with undo data that the history lacks: a scheduler extension that is still running, or a run on a full disk.
pub(crate) fn unrecorded_runs(home: &Home, holdings: &[Holding]) -> Result<Vec<Report>> {
    let known = history::ids(home)?;
    let report = |holding: &Holding| {
        let mut report = Report { fate: fate_of(holding), ..report_from_journals(home, &holding.run)? }.masked();
        add_holding(&mut report, holdings);
        Some(report)
    };
    Ok(holdings.iter().rev().filter(|holding| !known.contains(&holding.run)).filter_map(report).collect())
}

/// The run that `undo` means when none is named: the latest that changed files and is not undone.
fn latest_to_undo(home: &Home, holdings: &[Holding]) -> Result<String> {
    let can_undo = |run: &Report| holding_of(holdings, &run.id).is_some_and(|holding| holding.can_undo);
    let unrecorded = unrecorded_runs(home, holdings)?;
    // The history has runs in the order in which they ended, whatever the clock said.
    let latest = |is_wanted: &dyn Fn(&Report) -> bool| -> Result<Option<Report>> {
        let candidates =
            history::read(home, 1, is_wanted)?.into_iter().chain(unrecorded.iter().find(|it| is_wanted(it)).cloned());
        Ok(candidates.max_by(|a, b| a.id.cmp(&b.id)))
    };
    let stands = |run: &Report| match run.fate {
        Fate::Simulated | Fate::Undone | Fate::PartlyUndone => false,
        // With an empty journal, it has removed all that it made.
        Fate::Kept => holding_of(holdings, &run.id).is_none(),
        _ => true,
    };
    let Some(run) = latest(&|run| can_undo(run) || (stands(run) && !run.changes.is_empty()))? else {
        return Err(Error::NotFound("no run has changes that can be undone; see `nzbox history`".into()));
    };
    let why = match run.fate {
        Fate::RolledBack => "was rolled back already",
        Fate::PartlyRolledBack => "was rolled back as far as it could be",
        Fate::RollbackUnfinished => "is still being rolled back",
        _ if can_undo(&run) => return Ok(run.id),
        _ => "has no undo data: that was pruned, or undo was off",
    };
    let way_on = match latest(&can_undo)? {
        Some(before) if before.id == run.id => {
            format!("To undo its changes that had become final: nzbox undo {}", run.id)
        }
        Some(before) => format!("To undo {}'s run before it: nzbox undo {}", before.extension, before.id),
        None => "No other run can be undone".into(),
    };
    Err(Error::NotFound(format!(
        "nothing was undone: the latest run with changes, {}'s {}, {why}. {way_on}",
        run.extension, run.id
    )))
}

fn choose(home: &Home, id: Option<&str>, direction: Direction) -> Result<String> {
    let holdings = journal::holdings(home.path());
    let is_possible = |it: &&Holding| if direction == Direction::Undo { it.can_undo } else { it.can_redo };
    let problem = match (id, direction) {
        (None, Direction::Undo) => return latest_to_undo(home, &holdings),
        (None, Direction::Redo) => {
            match holdings.iter().filter(is_possible).filter(|it| !it.was_rolled_back).max_by_key(|it| it.touched) {
                Some(holding) => return Ok(holding.run.clone()),
                None => "there is no undo to take back".into(),
            }
        }
        (Some(id), _) => {
            let mut matching =
                holdings.iter().filter(is_possible).filter(|it| it.run.starts_with(id) || it.run.ends_with(id));
            match (matching.next(), matching.next(), direction) {
                (Some(holding), None, _) => return Ok(holding.run.clone()),
                (Some(_), Some(_), _) => format!("several runs have {} in their id", quoted(id)),
                (None, ..) if history::read(home, 1, |it| it.id.starts_with(id) || it.id.ends_with(id))?.is_empty() => {
                    format!("no run has the id {}; see `nzbox history`", quoted(id))
                }
                (None, _, Direction::Undo) => {
                    format!(
                        "run {} has no undo data: it changed nothing, was taken back already, or is too old",
                        quoted(id)
                    )
                }
                (None, _, Direction::Redo) => {
                    format!("run {} has nothing to redo: it was not undone, or is too old", quoted(id))
                }
            }
        }
    };
    Err(Error::NotFound(format!("{problem}; see `nzbox history`")))
}

/// Undoes or redoes a run. The report's log holds what that has to say. False if it has stopped on the way.
pub(crate) fn take_back(home: &Home, id: Option<&str>, direction: Direction) -> Result<(Report, bool)> {
    let mut remarks = recovery::recover(home);
    recovery::wait_for_others(home);
    let run = &choose(home, id, direction)?;
    let mut report = report_of(home, run)?;

    // If this process is killed, that is what stays in the history.
    let on_start = || drop(history::update(home, run, Fate::PartlyUndone));
    let mut ending = journal::take_back(home.path(), run, direction, on_start)?;
    let holdings = journal::holdings(home.path());
    let (command, has_more, when_whole) = match direction {
        Direction::Undo => ("undo", holding_of(&holdings, run).is_some_and(|it| it.can_undo), Fate::Undone),
        Direction::Redo => ("redo", holding_of(&holdings, run).is_some_and(|it| it.can_redo), Fate::Kept),
    };
    report.fate = if ending.extent == Extent::Whole && !has_more { when_whole } else { Fate::PartlyUndone };
    remarks.append(&mut ending.warnings);
    if ending.extent == Extent::Unfinished {
        remarks.push(format!(
            "the {command} has stopped on the way. Once that is mended, go on with: nzbox {command} {run}"
        ));
    } else if has_more {
        remarks.push(format!("this run made its changes in several parts. For the next: nzbox {command} {run}"));
    }
    remarks.extend(history::update(home, run, report.fate).err().map(|error| error.to_string()));

    add_holding(&mut report, &holdings);
    Ok((with_steps(home, report, ending.steps, &remarks), ending.extent != Extent::Unfinished))
}
