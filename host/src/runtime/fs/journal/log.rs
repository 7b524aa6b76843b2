//! A journal as a file: appended to as changes are made, and cut shorter as they are taken back.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, Seek};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::record::{Header, Record};
use super::{RUNNING, UNDO};
use crate::home::{FORMAT, create_private_dir};

pub(super) const JOURNAL_FILE: &str = "journal";

/// An open journal. Holding one holds its lock.
pub(super) struct Log {
    file: File,
    length: u64,
    /// `undo/RUN.N`, with every link resolved.
    pub(super) folder: PathBuf,
    running: PathBuf,
}

/// A journal's records, each with the offset at which it starts.
pub(super) type Records = Vec<(u64, Record)>;

impl Log {
    pub(super) fn create(home: &Path, part: &str, label: &serde_json::Value) -> io::Result<Self> {
        create_private_dir(&home.join(RUNNING))?;
        create_private_dir(&home.join(UNDO).join(part))?;
        let file = File::create_new(home.join(UNDO).join(part).join(JOURNAL_FILE))?;
        let mut log = Self::new(file, home, part)?;
        // Locked before it is listed as running, or another process could take it for abandoned.
        log.file.lock()?;
        log.append(&Header { version: FORMAT, label: label.clone() })?;
        log.mark_running()?;
        Ok(log)
    }

    fn new(file: File, home: &Path, part: &str) -> io::Result<Self> {
        let folder = home.join(UNDO).canonicalize()?.join(part);
        Ok(Self { length: file.metadata()?.len(), file, folder, running: home.join(RUNNING).join(part) })
    }

    /// Takes the journal at `path`. `None` if a living process has it, or has just finished with it.
    pub(super) fn claim(path: &Path, home: &Path, part: &str) -> io::Result<Option<Self>> {
        let file = match OpenOptions::new().read(true).write(true).open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let is_ours = file.try_lock().is_ok()
            && path.metadata().is_ok_and(|now| file.metadata().is_ok_and(|it| it.ino() == now.ino()));
        is_ours.then(|| Self::new(file, home, part)).transpose()
    }

    pub(super) fn length(&self) -> u64 {
        self.length
    }

    pub(super) fn append(&mut self, line: &impl Serialize) -> io::Result<()> {
        let mut bytes = Vec::with_capacity(256);
        serde_json::to_writer(&mut bytes, line)?;
        bytes.push(b'\n');
        self.file.write_all_at(&bytes, self.length).inspect_err(|_| drop(self.file.set_len(self.length)))?;
        self.length += bytes.len() as u64;
        Ok(())
    }

    pub(super) fn cut(&mut self, length: u64) -> io::Result<()> {
        self.file.set_len(length)?;
        self.length = length;
        Ok(())
    }

    pub(super) fn header(&self) -> io::Result<Header> {
        let header: Header = serde_json::from_slice(&self.lines(0)?.next().ok_or(io::ErrorKind::UnexpectedEof)??.1)?;
        if header.version > FORMAT {
            return Err(io::Error::other("a newer nzbox wrote it; update nzbox"));
        }
        Ok(header)
    }

    /// The records from `start` on, where 0 means all.
    pub(super) fn records(&self, start: u64) -> io::Result<Records> {
        let lines = self.lines(start)?.skip(usize::from(start == 0));
        lines.map(|line| line.and_then(|(offset, bytes)| Ok((offset, serde_json::from_slice(&bytes)?)))).collect()
    }

    /// A last line with no line break was never acted on, and is left out.
    fn lines(&self, mut offset: u64) -> io::Result<impl Iterator<Item = io::Result<(u64, Vec<u8>)>>> {
        let mut reader = BufReader::new(&self.file);
        reader.seek(io::SeekFrom::Start(offset))?;
        Ok(std::iter::from_fn(move || {
            let (start, mut line) = (offset, Vec::new());
            let read = reader.read_until(b'\n', &mut line).map(|length| offset += length as u64);
            read.map(|()| line.ends_with(b"\n").then_some((start, line))).transpose()
        }))
    }

    /// From now on, the changes are taken back if this process dies.
    pub(super) fn mark_running(&self) -> io::Result<()> {
        fs::rename(self.folder.join(JOURNAL_FILE), &self.running)
    }

    /// From now on, the changes stay.
    pub(super) fn mark_kept(&self) -> io::Result<()> {
        fs::rename(&self.running, self.folder.join(JOURNAL_FILE))
    }

    pub(super) fn remove(&self) -> io::Result<()> {
        fs::remove_file(&self.running)
    }
}
