//! Text for people. Colour is dropped when the output is not a terminal.

use std::io::Write;

use anstyle::{AnsiColor, Style};
use serde::Serialize;

use crate::{Capability, Checked, Fate, Host, Level, LogEntry, Outcome, Report, Verdict, printable};

pub(super) const BOLD: Style = Style::new().bold();
pub(super) const DIM: Style = Style::new().dimmed();
pub(super) const GOOD: Style = AnsiColor::Green.on_default();
pub(super) const ODD: Style = AnsiColor::Yellow.on_default();
pub(super) const BAD: Style = AnsiColor::Red.on_default();

/// `println!`, but a reader that has gone away, as `head` does, is no reason to panic.
macro_rules! say {
    ($($arg:tt)*) => {{
        use std::io::Write as _;
        let _status_line = $crate::cli::status_line::erase();
        let _ = writeln!(anstream::stdout(), $($arg)*);
    }};
}
pub(super) use say;

pub(super) fn complain(message: &str) {
    let _status_line = super::status_line::erase();
    let _ = writeln!(anstream::stderr(), "{message}");
}

pub(super) fn warn(message: &str) {
    complain(&format!("{ODD}warning:{ODD:#} {message}"));
}

pub(super) fn json(value: &impl Serialize) {
    let _status_line = super::status_line::erase();
    let mut out = std::io::BufWriter::new(std::io::stdout().lock());
    let _ = serde_json::to_writer_pretty(&mut out, value).map(|()| writeln!(out));
}

pub(super) fn log_line(entry: &LogEntry) {
    let style = match entry.level {
        Level::Error => BAD,
        Level::Warning => ODD,
        Level::Info => Style::new(),
        Level::Detail | Level::Debug => DIM,
    };
    say!("  {style}{:<8}{style:#} {}", entry.level, entry.text);
}

pub(super) fn outcome_style(outcome: Outcome) -> Style {
    match outcome {
        Outcome::Success => GOOD,
        Outcome::Failure => BAD,
        Outcome::None | Outcome::ParCheck => ODD,
    }
}

fn section(title: &str, lines: impl IntoIterator<Item = impl ToString>) {
    for (index, line) in lines.into_iter().enumerate() {
        if index == 0 {
            say!("{BOLD}{title}{BOLD:#}");
        }
        say!("  {}", printable(&line.to_string()));
    }
}

/// Columns under their headings. Each cell has a style.
pub(super) fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [(Style, String); N]>) {
    let rows: Vec<_> = [headings.map(|heading| (BOLD, heading.into()))].into_iter().chain(rows).collect();
    let widths: [_; N] = std::array::from_fn(|at| rows.iter().map(|row| row[at].1.chars().count()).max().unwrap_or(0));
    for row in &rows {
        let used = row.iter().rposition(|(_, text)| !text.is_empty()).unwrap_or(0);
        let cells = row[..=used].iter().enumerate().map(|(at, (style, text))| {
            format!("{style}{text:width$}{style:#}", width = if at == used { 0 } else { widths[at] })
        });
        say!("{}", cells.collect::<Vec<_>>().join("  "));
    }
}

/// What has become of a run's changes, if they do not simply stand.
pub(super) fn fate(fate: Fate) -> Option<String> {
    match fate {
        Fate::Kept => None,
        Fate::Simulated => Some("dry run".into()),
        fate => Some(fate.as_str().replace('-', " ")),
    }
}

/// All of a report that comes after its log.
pub(super) fn results(host: &Host, report: &Report) {
    let is_dry_run = report.fate == Fate::Simulated;
    let title = match fate(report.fate) {
        _ if is_dry_run => "Files that it would change (a dry run, so nothing was touched)".into(),
        Some(fate) => format!("Files that it changed ({fate})"),
        None => "Files that it changed".into(),
    };
    section(&title, &report.changes);
    section(if is_dry_run { "What it would contact" } else { "What it contacted" }, &report.contacted);
    section("What it asks of the daemon", &report.directives);
    section("Left out", (report.omitted > 0).then(|| format!("{} more log lines or changes", report.omitted)));
    let (style, code) = (outcome_style(report.outcome), report.exit_code.map(|code| format!("exit code {code}, ")));
    let details = format!("{}{}, {:.0?}, run {}", code.unwrap_or_default(), report.runtime, report.duration, report.id);
    say!("{BOLD}{}{BOLD:#}: {style}{}{style:#} {DIM}({details}){DIM:#}", report.extension, report.outcome);
    if report.can_undo {
        say!("{DIM}To take its changes back: nzbox undo {}{}{DIM:#}", report.id, host.0.locating_flags());
    }
}

/// What an extension asks for, and what is wrong with it.
pub(super) fn findings(name: &str, checked: &Checked) {
    for request in &checked.requests {
        let unset = || format!("what its option {} names (not set yet)", request.option.as_deref().unwrap_or_default());
        let value = request.value.clone().unwrap_or_else(unset);
        let wish = match request.allow {
            Capability::Read => "read",
            Capability::Write => "change files in",
            Capability::Net => "connect to",
            Capability::Rpc | Capability::RpcAdmin => "call the daemon's method",
            Capability::Env => "see the variable",
        };
        let state = if request.is_granted { format!(" {GOOD}(granted){GOOD:#}") } else { String::new() };
        say!("{name} asks to {wish} {}{state}", printable(&value));
        say!("  {DIM}Why:{DIM:#} {}", printable(&request.reason));
        if let Some(command) = request.grant.as_ref().filter(|_| !request.is_granted) {
            say!("  {DIM}To allow it:{DIM:#} {BOLD}{command}{BOLD:#}");
            if let Some(warning) = request.allow.warning(&value) {
                say!("  {ODD}{warning}{ODD:#}");
            }
        }
    }
    let is_reason = |text: &str| checked.reasons.iter().any(|reason| text.starts_with(reason));
    checked.warnings.iter().filter(|it| !is_reason(it)).for_each(|warning| say!("{ODD}Warning:{ODD:#} {warning}"));
    if !checked.problems.is_empty() && checked.verdict != Verdict::NeedsProcess {
        return checked.problems.iter().for_each(|problem| say!("{BAD}Problem:{BAD:#} {problem}"));
    }
    match checked.verdict {
        _ if !checked.runtime.is_sandboxed() => {
            checked.problems.iter().for_each(|problem| say!("{BAD}Problem:{BAD:#} {problem}"));
            say!("It runs as a native process, with all of the daemon's rights.")
        }
        Verdict::Works => say!("{GOOD}It works in the sandbox.{GOOD:#}"),
        Verdict::NeedsGrants => say!("{GOOD}It works in the sandbox, with these grants.{GOOD:#}"),
        Verdict::NeedsProcess => say!("{BAD}It needs a process, and will not work in the sandbox:{BAD:#}"),
        Verdict::CannotTell => say!("{ODD}nzbox cannot tell whether it works in the sandbox:{ODD:#}"),
    }
    for reason in checked.reasons.iter().filter(|_| checked.runtime.is_sandboxed()) {
        // One of them ends with the way out.
        say!(
            "  {}",
            checked.problems.iter().chain(&checked.warnings).find(|it| it.starts_with(reason)).unwrap_or(reason)
        );
    }
}
