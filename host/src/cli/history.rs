//! `nzbox history` and `nzbox undo`.

use std::process::ExitCode;

use jiff::Zoned;

use super::args::Json;
use super::render::{self, DIM, count, say};
use crate::text::{quoted, shown};
use crate::{Error, Fate, Host, Report, Result, history};

pub(super) fn history(host: &Host, id: Option<String>, limit: usize, output: Json) -> Result<ExitCode> {
    let Some(id) = id else {
        let runs = history::read(&host.0.home, limit, |_| true)?;
        match output.json {
            true => render::json(&runs),
            false if runs.is_empty() => say!("No runs yet in {}", shown(host.home())),
            false => runs.iter().for_each(one_line),
        }
        return Ok(ExitCode::SUCCESS);
    };
    let report = history::read(&host.0.home, 1, |run| run.id.starts_with(&id) || run.id.ends_with(&id))?.pop();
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

fn one_line(report: &Report) {
    let started = Zoned::try_from(report.started).map(|time| time.strftime("%F %T").to_string()).unwrap_or_default();
    let fate = if report.fate == Fate::Kept { String::new() } else { format!(" ({})", report.fate) };
    let changes = (!report.changes.is_empty() || report.abort.is_some() && !fate.is_empty())
        .then(|| count(report.changes.len(), "change") + &fate);
    let denials = (!report.denied.is_empty()).then(|| count(report.denied.len(), "denial"));
    let notes: Vec<_> = changes.into_iter().chain(denials).collect();
    let (Report { id, outcome, extension, kind, subject, .. }, style) = (report, render::outcome_style(report.outcome));
    say!(
        "{DIM}{id}{DIM:#}  {started}  {style}{outcome:<9}{style:#} {extension} {kind} {subject}  {DIM}{}{DIM:#}",
        notes.join(", ")
    );
}

pub(super) async fn undo(host: &Host, id: Option<String>) -> Result<ExitCode> {
    let report = match host.undo(id.as_deref()).await {
        // Having nothing to undo is no mistake in the call.
        Err(Error::NotFound(message)) => return Ok(super::fail(&format!("nzbox: {message}"), super::FAILED)),
        report => report?,
    };
    report.log.iter().for_each(|entry| render::warn(&entry.text));
    if report.fate == Fate::Undone {
        say!("Undid {} of {}'s run {}:", count(report.changes.len(), "change"), report.extension, report.id);
        report.changes.iter().for_each(|change| say!("  {change}"));
    }
    Ok(super::status(report.fate != Fate::RollbackUnfinished))
}
