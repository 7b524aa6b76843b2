//! Text for people. Colour is dropped when the output is not a terminal.

use std::io::Write;

use anstyle::{AnsiColor, Style};
use serde::Serialize;

use crate::{Checked, Fate, Level, LogEntry, Outcome, Report, printable};

pub(super) const BOLD: Style = Style::new().bold();
pub(super) const DIM: Style = Style::new().dimmed();
pub(super) const GOOD: Style = AnsiColor::Green.on_default();
pub(super) const ODD: Style = AnsiColor::Yellow.on_default();
pub(super) const BAD: Style = AnsiColor::Red.on_default();

/// `println!`, but a reader that has gone away, as `head` does, is no reason to panic.
macro_rules! say {
    ($($arg:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(anstream::stdout(), $($arg)*);
    }};
}
pub(super) use say;

pub(super) fn complain(message: &str) {
    let _ = writeln!(anstream::stderr(), "{message}");
}

pub(super) fn warn(message: &str) {
    complain(&format!("{ODD}warning:{ODD:#} {message}"));
}

pub(super) fn json(value: &impl Serialize) {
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

pub(super) fn count(number: usize, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

fn section(title: &str, lines: impl IntoIterator<Item = impl ToString>) {
    for (index, line) in lines.into_iter().enumerate() {
        if index == 0 {
            say!("{BOLD}{title}{BOLD:#}");
        }
        say!("  {}", printable(&line.to_string()));
    }
}

/// All of a report that comes after its log.
pub(super) fn results(report: &Report) {
    let is_dry_run = report.fate == Fate::Simulated;
    let title = match report.fate {
        Fate::Kept => "Changes".into(),
        Fate::Simulated => "Changes that it would make (dry run: nothing was touched)".into(),
        fate => format!("Changes ({})", fate.as_str().replace('-', " ")),
    };
    section(&title, &report.changes);
    section(if is_dry_run { "Would contact" } else { "Contacted" }, &report.contacted);
    section("Directives", &report.directives);
    section("Left out", (report.omitted > 0).then(|| format!("{} more log lines or changes", report.omitted)));
    let (style, code) = (outcome_style(report.outcome), report.exit_code.map(|code| format!("exit code {code}, ")));
    let details = format!("{}{}, {:.0?}, run {}", code.unwrap_or_default(), report.runtime, report.duration, report.id);
    say!("{BOLD}{}{BOLD:#}: {style}{}{style:#} {DIM}({details}){DIM:#}", report.extension, report.outcome);
}

/// What an extension asks for, and what is wrong with it.
pub(super) fn findings(checked: &Checked) {
    for request in &checked.requests {
        let unset =
            || format!("what its option {} names, which is not set", request.option.as_deref().unwrap_or_default());
        let value = request.value.clone().unwrap_or_else(unset);
        let state = if request.is_granted { format!(" {GOOD}(granted){GOOD:#}") } else { String::new() };
        say!("It asks for {} {}{state}: {}", request.allow, printable(&value), printable(&request.reason));
        if let Some(command) = request.grant.as_ref().filter(|_| !request.is_granted) {
            say!("  {BOLD}{command}{BOLD:#}");
            request.allow.warning(&value).inspect(|warning| say!("  {ODD}{warning}{ODD:#}"));
        }
    }
    checked.warnings.iter().for_each(|warning| say!("{ODD}Warning:{ODD:#} {warning}"));
    checked.problems.iter().for_each(|problem| say!("{BAD}Problem:{BAD:#} {problem}"));
}
