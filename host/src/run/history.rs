//! The record of past runs: one JSON line each, in files that take turns.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::base::error::{Error, IoContext, Result};
use crate::run::{Fate, Report};
use crate::store::home::{FORMAT, Home};

pub(crate) const FOLDER: &str = "history";
const FILES: usize = 4;
const FILE_BYTES: u64 = 16 << 20;
const BLOCK_BYTES: usize = 256 << 10;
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
        download: report.download.clone(),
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

/// Visits each line with its file, the latest first, until `visit` breaks off. No more is read than that takes.
pub(super) fn for_each_line(home: &Home, mut visit: impl FnMut(&Path, &[u8]) -> Result<ControlFlow<()>>) -> Result<()> {
    // All at once, so that none is met twice if they take turns meanwhile.
    let files: Vec<_> = (0..FILES).map(|age| file(home, age)).map(|path| (File::open(&path), path)).collect();
    for (file, path) in
        files.into_iter().filter(|(file, _)| !file.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::NotFound))
    {
        let (mut end, file) = file.and_then(|file| Ok((file.metadata()?.len(), file))).cannot("read", &path)?;
        let mut block = vec![0; BLOCK_BYTES];
        while end > 0 {
            let start = end.saturating_sub(block.len() as u64);
            let bytes = &mut block[..(end - start) as usize];
            file.read_exact_at(bytes, start).cannot("read", &path)?;
            let mut rest = bytes.len();
            for at in memchr::memrchr_iter(b'\n', bytes).chain((start == 0).then_some(0)) {
                let line = bytes[at..rest].trim_ascii_start();
                if !line.is_empty() && visit(&path, line)?.is_break() {
                    return Ok(());
                }
                rest = at;
            }
            if rest == bytes.len() {
                block.resize(2 * block.len(), 0);
            }
            end = start + rest as u64;
        }
    }
    Ok(())
}

/// The id comes first in every entry, so it is found without reading the rest.
pub(super) fn id_in(line: &[u8]) -> Option<&str> {
    const KEY: &[u8] = br#""id":""#;
    let start = line.windows(KEY.len()).position(|window| window == KEY)? + KEY.len();
    str::from_utf8(line[start..].split(|byte| *byte == b'"').next()?).ok()
}

fn is_run(line: &[u8]) -> bool {
    line.windows(6).take(40).any(|it| it == br#""run":"#)
}

/// The ids of all runs.
pub(crate) fn ids(home: &Home) -> Result<HashSet<String>> {
    let mut ids = HashSet::new();
    for_each_line(home, |_, line| {
        // A line that a full disk has cut short does not count.
        ids.extend(id_in(line).filter(|_| is_run(line) && line.ends_with(b"}}}")).map(String::from));
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(ids)
}

pub(crate) fn find(home: &Home, id: &str) -> Result<Option<Report>> {
    Ok(read_some(home, 1, |line| id_in(line) == Some(id), |_| true)?.pop())
}

/// The latest `limit` runs that `is_wanted` accepts, newest first.
pub(crate) fn read(home: &Home, limit: usize, is_wanted: impl Fn(&Report) -> bool) -> Result<Vec<Report>> {
    read_some(home, limit, |_| true, is_wanted)
}

/// `is_worth_reading` gets each run's line before it is parsed.
pub(super) fn read_some(
    home: &Home,
    limit: usize,
    mut is_worth_reading: impl FnMut(&[u8]) -> bool,
    is_wanted: impl Fn(&Report) -> bool,
) -> Result<Vec<Report>> {
    let (mut runs, mut updates) = (Vec::new(), HashMap::new());
    for_each_line(home, |path, line| {
        if runs.len() >= limit {
            return Ok(ControlFlow::Break(()));
        }
        match (!is_run(line) || is_worth_reading(line)).then(|| serde_json::from_slice::<Line>(line)) {
            Some(Ok(Line { version, .. })) if version > FORMAT => {
                return Err(Error::malformed(path, None, "a newer nzbox wrote this; update nzbox"));
            }
            Some(Ok(Line { entry: Entry::Update { id, fate }, .. })) => drop(updates.entry(id).or_insert(fate)),
            Some(Ok(Line { entry: Entry::Run(mut run), .. })) => {
                run.fate = updates.remove(&run.id).unwrap_or(run.fate);
                runs.extend(Some(*run).filter(&is_wanted));
            }
            // Not wanted, or cut short by a full disk.
            _ => {}
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(runs)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::text::tests::seeded(60))]

        #[test]
        fn lines_of_any_length_come_back_whole_and_latest_first(
            lengths in prop::collection::vec(prop_oneof![0..9usize, BLOCK_BYTES - 3..BLOCK_BYTES + 3, 0..3 * BLOCK_BYTES], 0..6)
        ) {
            let folder = tempfile::tempdir().unwrap();
            let (home, mut seen) = (Home::at(folder.path()).unwrap(), Vec::new());
            let text = lengths.iter().map(|length| "x".repeat(*length)).collect::<Vec<_>>().join("\n");
            fs::write(home.folder(FOLDER).unwrap().join("runs-1.jsonl"), text).unwrap();
            for_each_line(&home, |_, line| Ok((seen.push(line.len()), ControlFlow::Continue(())).1)).unwrap();
            prop_assert_eq!(seen, lengths.into_iter().rev().filter(|length| *length > 0).collect::<Vec<_>>());
        }
    }
}
