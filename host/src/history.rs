//! The record of past runs: one JSON line each, in files that take turns.

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::error::{Error, IoContext, Result};
use crate::home::{FORMAT, Home};
use crate::report::{Fate, Report};

const FOLDER: &str = "history";
const FILES: usize = 4;
const FILE_BYTES: u64 = 16 << 20;
const MAX_LOG_LINES: usize = 1000;
const MAX_LINE_BYTES: usize = 2000;
const MAX_CHANGES: usize = 10_000;

#[derive(Serialize, Deserialize)]
struct Line {
    version: u32,
    entry: Entry,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Entry {
    Run(Box<Report>),
    /// What has since become of a run's changes.
    Update {
        id: String,
        fate: Fate,
    },
}

/// 0 is the one being written.
fn file(home: &Home, age: usize) -> PathBuf {
    home.join(FOLDER).join(format!("runs-{age}.jsonl"))
}

pub(crate) fn record(home: &Home, report: &Report) -> Result<()> {
    append(home, Entry::Run(Box::new(shortened(report).masked())))
}

pub(crate) fn update(home: &Home, id: &str, fate: Fate) -> Result<()> {
    append(home, Entry::Update { id: id.into(), fate })
}

fn append(home: &Home, entry: Entry) -> Result<()> {
    // It starts with a line break, in case a full disk cut the last line short.
    let mut line = vec![b'\n'];
    let path = file(home, 0);
    serde_json::to_writer(&mut line, &Line { version: FORMAT, entry })
        .map_err(io::Error::from)
        .cannot("write", &path)?;

    let open = || OpenOptions::new().append(true).create(true).mode(0o600).open(&path).cannot("write", &path);
    let mut current = open().or_else(|_| home.folder(FOLDER).and_then(|_| open()))?;
    // One write in append mode, so that lines from several processes do not mix.
    current.write_all(&line).cannot("write", &path)?;
    if current.metadata().is_ok_and(|it| it.len() > FILE_BYTES) {
        let _lock = home.lock(FOLDER)?;
        if path.metadata().is_ok_and(|it| it.len() > FILE_BYTES) {
            (1..FILES).rev().for_each(|age| drop(fs::rename(file(home, age - 1), file(home, age))));
        }
    }
    Ok(())
}

/// A long log keeps its start and its end.
fn shortened(report: &Report) -> Report {
    let skipped = report.log.len().saturating_sub(MAX_LOG_LINES);
    let (start, end) = report.log.split_at((MAX_LOG_LINES / 2).min(report.log.len()));
    let mut log: Vec<_> = start.iter().chain(&end[skipped..]).cloned().collect();
    log.iter_mut().for_each(|entry| entry.text.truncate(entry.text.floor_char_boundary(MAX_LINE_BYTES)));
    Report {
        id: report.id.clone(),
        extension: report.extension.clone(),
        subject: report.subject.clone(),
        abort: report.abort.clone(),
        directives: report.directives.iter().take(MAX_LOG_LINES).cloned().collect(),
        denied: report.denied.clone(),
        changes: report.changes.iter().take(MAX_CHANGES).cloned().collect(),
        contacted: report.contacted.clone(),
        omitted: report.omitted + (skipped + report.changes.len().saturating_sub(MAX_CHANGES)) as u64,
        secrets: report.secrets.clone(),
        log,
        ..*report
    }
}

/// The latest `limit` runs that `is_wanted` accepts, newest first.
pub(crate) fn read(home: &Home, limit: usize, is_wanted: impl Fn(&Report) -> bool) -> Result<Vec<Report>> {
    let (mut runs, mut updates) = (Vec::new(), HashMap::new());
    for path in (0..FILES).map(|age| file(home, age)) {
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            bytes => bytes.cannot("read", &path)?,
        };
        for line in bytes.rsplit(|byte| *byte == b'\n') {
            if runs.len() >= limit {
                return Ok(runs);
            }
            match serde_json::from_slice::<Line>(line) {
                Ok(Line { version, .. }) if version > FORMAT => {
                    return Err(Error::malformed(&path, None, "a newer nzbox wrote this; update nzbox"));
                }
                Ok(Line { entry: Entry::Update { id, fate }, .. }) => drop(updates.entry(id).or_insert(fate)),
                Ok(Line { entry: Entry::Run(mut run), .. }) => {
                    run.fate = updates.remove(&run.id).unwrap_or(run.fate);
                    runs.extend(Some(*run).filter(&is_wanted));
                }
                // Blank, or cut short by a full disk.
                _ => {}
            }
        }
    }
    Ok(runs)
}
