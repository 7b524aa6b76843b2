//! The record of past runs: one JSON line each, in files that take turns.

use std::collections::{HashMap, HashSet};
use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, IoContext, Result};
use crate::run::{Fate, Report};
use crate::store::home::{FORMAT, Home};

pub(crate) const FOLDER: &str = "history";
const FILES: usize = 4;
const FILE_BYTES: u64 = 16 << 20;
const LOG_BYTES: usize = 128 << 10;
const CHANGE_BYTES: usize = 512 << 10;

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

/// As many of `items` as fit in `bytes` of JSON.
fn fitting<'a, T: Serialize + Clone + 'a>(items: impl Iterator<Item = &'a T>, mut bytes: usize) -> Vec<T> {
    let mut json = Vec::new();
    let mut fits = |item: &&T| {
        json.clear();
        let is_fitting = serde_json::to_writer(&mut json, item).is_ok() && json.len() <= bytes;
        bytes = bytes.saturating_sub(json.len());
        is_fitting
    };
    items.take_while(&mut fits).cloned().collect()
}

/// So that no run can push the others out. A long log keeps its start and its end.
fn shortened(report: &Report) -> Report {
    let mut log = fitting(report.log.iter(), LOG_BYTES / 2);
    log.extend(fitting(report.log[log.len()..].iter().rev(), LOG_BYTES / 2).into_iter().rev());
    let (changes, directives) =
        (fitting(report.changes.iter(), CHANGE_BYTES), fitting(report.directives.iter(), LOG_BYTES));
    Report {
        id: report.id.clone(),
        extension: report.extension.clone(),
        subject: report.subject.clone(),
        abort: report.abort.clone(),
        denied: fitting(report.denied.iter(), LOG_BYTES),
        reverted: Vec::new(),
        contacted: report.contacted.clone(),
        omitted: report.omitted + (report.log.len() - log.len() + report.changes.len() - changes.len()) as u64,
        secrets: report.secrets.clone(),
        log,
        changes,
        directives,
        ..*report
    }
}

/// Each file and what it holds, the latest first.
fn files(home: &Home) -> impl Iterator<Item = Result<(PathBuf, Vec<u8>)>> {
    (0..FILES).map(|age| file(home, age)).filter_map(|path| match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        bytes => Some(bytes.cannot("read", &path).map(|bytes| (path, bytes))),
    })
}

/// The id comes first in every entry, so it is found without reading the rest.
fn id_in(line: &[u8]) -> Option<&str> {
    const KEY: &[u8] = br#""id":""#;
    let start = line.windows(KEY.len()).position(|window| window == KEY)? + KEY.len();
    str::from_utf8(line[start..].split(|byte| *byte == b'"').next()?).ok()
}

/// The ids of all runs.
pub(crate) fn ids(home: &Home) -> Result<HashSet<String>> {
    let mut ids = HashSet::new();
    for file in files(home) {
        // A line that a full disk has cut short does not count, and nor does an update.
        let is_run = |line: &&[u8]| line.ends_with(b"}}}") && line.windows(6).take(40).any(|it| it == br#""run":"#);
        ids.extend(file?.1.split(|byte| *byte == b'\n').filter(is_run).filter_map(id_in).map(String::from));
    }
    Ok(ids)
}

pub(crate) fn find(home: &Home, id: &str) -> Result<Option<Report>> {
    Ok(read_some(home, 1, |line| id_in(line) == Some(id), |_| true)?.pop())
}

/// The latest `limit` runs that `is_wanted` accepts, newest first.
pub(crate) fn read(home: &Home, limit: usize, is_wanted: impl Fn(&Report) -> bool) -> Result<Vec<Report>> {
    read_some(home, limit, |_| true, is_wanted)
}

fn read_some(
    home: &Home,
    limit: usize,
    is_worth_reading: impl Fn(&[u8]) -> bool,
    is_wanted: impl Fn(&Report) -> bool,
) -> Result<Vec<Report>> {
    let (mut runs, mut updates) = (Vec::new(), HashMap::new());
    for file in files(home) {
        let (path, bytes) = file?;
        for line in bytes.rsplit(|byte| *byte == b'\n').filter(|line| is_worth_reading(line)) {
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
        if runs.len() >= limit {
            break;
        }
    }
    Ok(runs)
}
