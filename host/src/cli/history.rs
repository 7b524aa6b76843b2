//! `nzbox history`, `nzbox undo` and `nzbox redo`.

use std::process::ExitCode;

use anstyle::Style;
use jiff::Zoned;

use super::common::Json;
use super::process::{FAILED, fail, status};
use super::render::{self, DIM, say};
use crate::base::text::{count, printable, quoted, shown, size};
use crate::run::{past_runs, take_back, unrecorded_runs};
use crate::runtime::fs::journal::{Direction, holdings};
use crate::{Error, Fate, Host, Level, LogEntry, Report, Result};

const MAX_SUBJECT_WIDTH: usize = 50;

pub(super) fn history(host: &Host, id: Option<String>, limit: usize, output: Json) -> Result<ExitCode> {
    let home = &host.0.home;
    let Some(id) = id else {
        let runs = past_runs(home, limit, |_| true)?;
        match output.json {
            true => render::json(&runs),
            false if runs.is_empty() => say!("No runs yet in {}", shown(host.home())),
            false => table(&runs),
        }
        if !output.json {
            undo_data(host)?;
        }
        return Ok(ExitCode::SUCCESS);
    };
    let report = past_runs(home, 1, |run| run.id.starts_with(&id) || run.id.ends_with(&id))?.pop();
    let report = report.ok_or_else(|| Error::NotFound(format!("no run has the id {}", quoted(&id))))?;
    if output.json {
        render::json(&report);
    } else {
        table(std::slice::from_ref(&report));
        report.log.iter().for_each(render::log_line);
        report.denied.iter().for_each(|denial| render::log_line(&LogEntry::new(Level::Warning, &denial.to_string())));
        render::results(host, &report);
    }
    Ok(ExitCode::SUCCESS)
}

fn undo_data(host: &Host) -> Result<()> {
    let holdings = holdings(host.home());
    if holdings.is_empty() {
        return Ok(());
    }
    let (bytes, runs) = (holdings.iter().map(|it| it.bytes).sum(), holdings.iter().filter(|it| it.can_undo).count());
    say!("{} can be undone. The undo data takes {}.", count(runs, "run"), size(bytes));
    for Report { id, extension, .. } in unrecorded_runs(&host.0.home, &holdings)?.iter().filter(|run| run.can_undo) {
        say!("  {extension}'s run {id} is one of them. It is still running, or is not in the history");
    }
    Ok(())
}

fn table(runs: &[Report]) {
    let row = |report: &Report| {
        let started = Zoned::try_from(report.started).map(|time| time.strftime("%F %R").to_string());
        let mut notes = Vec::new();
        if !report.changes.is_empty() {
            let fate = render::fate(report.fate).map(|fate| format!(" ({fate})"));
            notes.push(count(report.changes.len(), "change") + &fate.unwrap_or_default());
        }
        if !report.denied.is_empty() {
            notes.push(count(report.denied.len(), "denial"));
        }
        if report.can_undo {
            notes.push("can be undone".into());
        }
        if report.undo_bytes > 0 {
            notes.push(format!("holds {}", size(report.undo_bytes)));
        }
        // One long name would widen every row.
        let is_cut = runs.len() > 1 && report.subject.chars().count() > MAX_SUBJECT_WIDTH;
        let subject =
            if is_cut { format!("{:.1$}…", report.subject, MAX_SUBJECT_WIDTH - 1) } else { report.subject.clone() };
        [
            (DIM, report.id.clone()),
            (Style::new(), started.unwrap_or_default()),
            (Style::new(), report.extension.clone()),
            (Style::new(), format!("{} {subject}", report.kind)),
            (render::outcome_style(report.outcome), report.outcome.to_string()),
            (DIM, notes.join(", ")),
        ]
    };
    render::table(["Run", "Started", "Extension", "Event", "Result", "Notes"], runs.iter().map(row));
}

pub(super) fn undo_or_redo(host: &Host, id: Option<String>, direction: Direction) -> Result<ExitCode> {
    let fail = |message: String| Ok(fail(&format!("nzbox: {message}"), FAILED));
    let (report, is_finished) = match take_back(&host.0.home, id.as_deref(), direction) {
        // Having nothing to take back is no mistake in the call.
        Err(Error::NotFound(message)) => return fail(message),
        Err(Error::Conflict(conflicts)) if direction == Direction::Redo => {
            return fail(format!(
                "nothing was redone, because of what has changed since the undo:\n  {}",
                conflicts.join("\n  ")
            ));
        }
        taken_back => taken_back?,
    };
    let (verb, way_back) = if direction == Direction::Undo { ("Undid", "redo") } else { ("Redid", "undo") };
    let what = if report.fate == Fate::PartlyUndone { "a part".into() } else { count(report.changes.len(), "change") };
    say!("{verb} {what} of {}'s run {}:", report.extension, report.id);
    report.reverted.iter().for_each(|step| say!("  {}", printable(&step.to_string())));
    report.log.iter().for_each(|entry| render::warn(&entry.text));
    if !report.reverted.is_empty() {
        say!("{DIM}To take this back: nzbox {way_back} {}{}{DIM:#}", report.id, host.0.locating_flags());
    }
    Ok(status(is_finished))
}
