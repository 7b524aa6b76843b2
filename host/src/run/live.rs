//! The logs of runs that are under way, for a page in another process. With no page, none is written.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::PathBuf;

use super::Report;
use crate::protocol::LogEntry;
use crate::store::home::Home;
use crate::store::pages::LIVE;

/// Beyond this a log starts afresh. The report has its own.
const MAX_BYTES: u64 = 256 << 10;

/// The report as it begins, and then one line for each entry. The file is locked while its run lasts.
pub(super) struct LiveLog {
    path: PathBuf,
    file: File,
    head_bytes: u64,
    bytes: u64,
}

impl LiveLog {
    pub(super) fn begin(home: &Home, report: &Report) -> Option<Self> {
        let path = home.join(LIVE).join(&report.id);
        let mut log = Self { file: File::create_new(&path).ok()?, path, head_bytes: 0, bytes: 0 };
        log.file.lock().ok()?;
        log.write(&report.clone().masked());
        log.head_bytes = log.bytes;
        Some(log)
    }

    /// A full disk must not disturb the run.
    fn write(&mut self, value: &impl serde::Serialize) {
        let mut line = serde_json::to_vec(value).unwrap_or_default();
        line.push(b'\n');
        let _ = self.file.write_all(&line);
        self.bytes += line.len() as u64;
    }

    pub(super) fn add(&mut self, entry: &LogEntry) {
        if self.bytes > self.head_bytes + MAX_BYTES {
            self.bytes = self.head_bytes;
            let _ = self.file.set_len(self.bytes).and_then(|()| self.file.seek(std::io::SeekFrom::End(0)));
        }
        self.write(entry);
    }
}

impl Drop for LiveLog {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Newest first, each with its latest lines.
#[cfg(feature = "cli")]
pub(crate) fn running(home: &Home) -> Vec<Report> {
    let read = |path: PathBuf| {
        let text = fs::read(&path).ok()?;
        let mut lines = text.split(|byte| *byte == b'\n');
        let mut report: Report = serde_json::from_slice(lines.next()?).ok()?;
        if !crate::store::pages::is_held(&path) {
            // Its process was killed.
            return fs::remove_file(path).ok().and(None);
        }
        report.log = lines.filter_map(|line| serde_json::from_slice(line).ok()).collect();
        Some(report)
    };
    let files = home.join(LIVE).read_dir().into_iter().flatten().flatten();
    let mut runs: Vec<_> = files.filter_map(|entry| read(entry.path())).collect();
    runs.sort_by(|a, b| b.id.cmp(&a.id));
    runs
}
