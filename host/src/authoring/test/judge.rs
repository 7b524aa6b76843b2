//! Compares what a case expects with what happened.

use std::fmt::Write;
use std::time::Duration;

use similar::TextDiff;

use super::case::{Case, Files};
use super::files::{self, literal};
use super::stage::Run;
use crate::Result;
use crate::base::text::quoted;

pub(super) const FILES_KEY: &str = "files";
const EMPTY_DOWNLOAD: &str = "\"./\" = {}\n";
const MAX_SHOWN_LINES: usize = 200;
/// After this the diff is still right, but may be longer than it need be.
const DIFF_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Findings {
    pub(super) differences: Vec<Difference>,
    /// What `--accept` cannot mend.
    pub(super) problems: Vec<String>,
    is_new: bool,
}

/// One key under `[expect]`, with both values as TOML.
pub(super) struct Difference {
    pub(super) key: &'static str,
    expected: Option<String>,
    pub(super) found: String,
}

pub(super) fn compare(case: &Case, run: &Run) -> Result<Findings> {
    let (expect, Run { report, traffic, tree }) = (&case.expect, run);
    // A case without an outcome is new, and is offered everything.
    let is_new = expect.outcome.is_none();
    let mut findings = Findings { problems: traffic.problems.clone(), is_new, ..Findings::default() };
    let mut check = |key, expected: Option<String>, found: String| {
        if expected.as_ref().map_or(is_new, |expected| *expected != found) {
            findings.differences.push(Difference { key, expected, found });
        }
    };
    let list = |lines: &Vec<String>| match lines.iter().map(|line| literal(&tree.neutral(line))).collect::<Vec<_>>() {
        lines if lines.is_empty() => "[]".into(),
        lines => format!("[\n    {},\n]", lines.join(",\n    ")),
    };

    check("outcome", expect.outcome.map(|it| literal(it.as_str())), literal(report.outcome.as_str()));
    if let (Some(expected), Some(found)) = (expect.exit_code, report.exit_code) {
        check("exit_code", Some(expected.to_string()), found.to_string());
    }
    let directives = report.directives.iter().map(ToString::to_string).collect();
    check("directives", expect.directives.as_ref().map(list), list(&directives));
    let log = log_lines(run);
    check("log", expect.log.as_ref().map(list), list(&log));
    if expect.requests.is_some() || !traffic.requests.is_empty() {
        check("requests", expect.requests.as_ref().map(list), list(&traffic.requests));
    }
    check("denied", Some(list(&expect.denied)), list(&report.denied.iter().map(|it| it.what.clone()).collect()));
    if expect.files.is_some() || is_new {
        let (expected, found) = files::compare(case, expect.files.as_ref().unwrap_or(&Files::new()), tree)?;
        let is_about_files = !case.files.is_empty() || !["", EMPTY_DOWNLOAD].contains(&found.as_str());
        if expect.files.is_some() || is_about_files {
            check(FILES_KEY, expect.files.is_some().then_some(expected), found);
        }
    }

    if expect.exit_code.is_some() && report.exit_code.is_none() {
        findings.problems.push("it was stopped, and so has no exit_code".into());
    }
    if report.omitted > 0 && (is_new || expect.log.is_some() || expect.directives.is_some()) {
        findings.problems.push("its output is too long to compare; raise max-log under [limits]".into());
    }
    let absent = expect.log_contains.iter().filter(|part| !log.iter().any(|line| line.contains(&tree.neutral(part))));
    findings.problems.extend(absent.map(|part| format!("no log line contains {}", quoted(part))));
    Ok(findings)
}

fn log_lines(run: &Run) -> Vec<String> {
    let line = |entry: &crate::LogEntry| format!("[{}] {}", entry.level.as_str().to_uppercase(), entry.text);
    run.report.log.iter().map(|entry| run.tree.neutral(&line(entry))).collect()
}

impl Findings {
    pub(super) fn is_clean(&self) -> bool {
        self.differences.is_empty() && self.problems.is_empty()
    }

    pub(super) fn diff(&self) -> String {
        self.differences.iter().map(|difference| shortened(&difference.diff())).collect()
    }

    pub(super) fn explain(&self, run: &Run) -> String {
        let mut text: String = self.problems.iter().map(|problem| format!("{problem}\n")).collect();
        if self.is_new {
            text += "the case expects no outcome yet; if this is right, run it with --accept\n";
        }
        if !self.differences.is_empty() {
            text += "--- expected\n+++ actual\n";
        }
        text += &self.diff();
        // What went wrong is most often told there.
        if !self.differences.iter().any(|difference| difference.key == "log") {
            text += &shortened(&log_lines(run).iter().map(|line| format!("log: {line}\n")).collect::<String>());
        }
        text
    }
}

impl Difference {
    pub(super) fn entry(&self, value: &str) -> String {
        if self.key == FILES_KEY { format!("[expect.files]\n{value}") } else { format!("{} = {value}\n", self.key) }
    }

    fn diff(&self) -> String {
        let expected = self.expected.as_ref().map(|value| self.entry(value)).unwrap_or_default();
        let found = self.entry(&self.found);
        let diff = TextDiff::configure().timeout(DIFF_TIME).diff_lines(&expected, &found);
        let mut text = String::new();
        for group in diff.grouped_ops(3) {
            if group.first().is_some_and(|first| first.old_range().start > 0) {
                let _ = writeln!(text, "@@ {} @@", self.key);
            }
            for change in group.iter().flat_map(|operation| diff.iter_changes(operation)) {
                let _ = write!(text, "{}{}", change.tag(), change.value());
            }
        }
        text
    }
}

fn shortened(text: &str) -> String {
    let mut lines = text.split_inclusive('\n');
    let start: String = lines.by_ref().take(MAX_SHOWN_LINES).collect();
    match lines.count() {
        0 => start,
        more => format!("{start}… and {more} more lines\n"),
    }
}
