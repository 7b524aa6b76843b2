//! `nzbox history`, `nzbox undo` and `nzbox redo`.

use std::process::ExitCode;

use jiff::Zoned;

use super::common::Json;
use super::process::{FAILED, fail, status};
use super::render::{self, DIM, count, say};
use crate::base::text::{printable, quoted, shown, size};
use crate::run::{past_runs, take_back, unrecorded_runs};
use crate::runtime::fs::journal::{Direction, holdings};
use crate::{Error, Fate, Host, Report, Result};

pub(super) fn history(host: &Host, id: Option<String>, limit: usize, output: Json) -> Result<ExitCode> {
    let home = &host.0.home;
    let Some(id) = id else {
        let runs = past_runs(home, limit, |_| true)?;
        match output.json {
            true => render::json(&runs),
            false if runs.is_empty() => say!("No runs yet in {}", shown(host.home())),
            false => runs.iter().for_each(one_line),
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
        one_line(&report);
        report.log.iter().for_each(render::log_line);
        report.denied.iter().for_each(|denial| say!("  {denial}"));
        render::results(&report);
    }
    Ok(ExitCode::SUCCESS)
}

fn undo_data(host: &Host) -> Result<()> {
    let holdings = holdings(host.home());
    if holdings.is_empty() {
        return Ok(());
    }
    let (bytes, runs) = (holdings.iter().map(|it| it.bytes).sum(), holdings.iter().filter(|it| it.can_undo).count());
    say!("Undo data takes {}. {} can be undone.", size(bytes), count(runs, "run"));
    for Report { id, extension, .. } in unrecorded_runs(&host.0.home, &holdings)?.iter().filter(|run| run.can_undo) {
        say!("  {extension}'s run {id} is one of them. It is still running, or is not in the history");
    }
    Ok(())
}

fn one_line(report: &Report) {
    let started = Zoned::try_from(report.started).map(|time| time.strftime("%F %T").to_string()).unwrap_or_default();
    let mut notes = Vec::new();
    if !report.changes.is_empty() {
        let fate = if report.fate == Fate::Kept { String::new() } else { format!(" ({})", report.fate) };
        notes.push(count(report.changes.len(), "change") + &fate);
    }
    if !report.denied.is_empty() {
        notes.push(count(report.denied.len(), "denial"));
    }
    if report.can_undo {
        notes.push(format!("can be undone, holds {}", size(report.undo_bytes)));
    } else if report.undo_bytes > 0 {
        notes.push(format!("holds {}", size(report.undo_bytes)));
    }
    let (Report { id, outcome, extension, kind, subject, .. }, style) = (report, render::outcome_style(report.outcome));
    say!(
        "{DIM}{id}{DIM:#}  {started}  {style}{outcome:<9}{style:#} {extension} {kind} {subject}  {DIM}{}{DIM:#}",
        notes.join(", ")
    );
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
        say!("{DIM}To take this back: nzbox {way_back} {}{DIM:#}", report.id);
    }
    Ok(status(is_finished))
}
