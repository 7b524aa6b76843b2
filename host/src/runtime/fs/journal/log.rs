//! A journal as a file: appended to as changes are made, and cut shorter as they are taken back.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, Seek};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::record::{Header, Record};
use super::{RUNNING, UNDO};
use crate::home::{FORMAT, create_private_dir};
use crate::runtime::{Guard, Limit};

const BYTES_PER_CHANGE: u64 = 1024;
pub(super) const JOURNAL_FILE: &str = "journal";

/// An open journal. Holding one holds its lock.
pub(super) struct Log {
    file: File,
    length: u64,
    /// `undo/RUN.N`, with every link resolved.
    pub(super) folder: PathBuf,
    running: PathBuf,
    /// The run that writes it. Long names must not make it grow without bound.
    pub(super) guard: Option<Guard>,
}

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
        Ok(Self { length: file.metadata()?.len(), file, folder, running: home.join(RUNNING).join(part), guard: None })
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

    /// When the last record was written.
    pub(super) fn last_written(&self) -> io::Result<i64> {
        self.file.metadata().map(|file| file.mtime())
    }

    pub(super) fn length(&self) -> u64 {
        self.length
    }

    pub(super) fn append(&mut self, line: &impl Serialize) -> io::Result<()> {
        let is_over = |guard: &&Guard| {
            self.length / BYTES_PER_CHANGE > guard.limits().amount(Limit::FilesWritten).saturating_add(1000)
        };
        if let Some(guard) = self.guard.as_ref().filter(is_over) {
            return Err(guard.pass(Limit::FilesWritten));
        }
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
        let (mut reader, mut line) = (BufReader::new(&self.file), Vec::new());
        reader.rewind().and_then(|()| reader.read_until(b'\n', &mut line))?;
        let header: Header = serde_json::from_slice(&line)?;
        if header.version > FORMAT {
            return Err(io::Error::other("a newer nzbox wrote it; update nzbox"));
        }
        Ok(header)
    }

    /// The records from the last back to the one at `start`, each with its offset. Memory stays bounded.
    pub(super) fn records_back_to(
        &self,
        start: u64,
    ) -> io::Result<impl Iterator<Item = io::Result<(u64, Record)>> + use<>> {
        let mut lines = Backwards { file: self.file.try_clone()?, buffer: Vec::new(), buffer_start: self.length };
        // What follows the last line break was never acted on.
        lines.pop()?;
        let lines = std::iter::from_fn(move || lines.pop().transpose());
        let records = lines.take_while(move |line| line.as_ref().map_or(true, |(offset, _)| *offset >= start));
        Ok(records.map(|line| line.and_then(|(offset, bytes)| Ok((offset, serde_json::from_slice(&bytes)?)))))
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

/// Reads a file from its end.
struct Backwards {
    file: File,
    buffer: Vec<u8>,
    buffer_start: u64,
}

impl Backwards {
    /// Takes what follows the last line break, with its offset. `None` when only the first line is left.
    fn pop(&mut self) -> io::Result<Option<(u64, Vec<u8>)>> {
        loop {
            if let Some(at) = self.buffer.iter().rposition(|byte| *byte == b'\n') {
                let line = self.buffer.split_off(at + 1);
                self.buffer.pop();
                return Ok(Some((self.buffer_start + at as u64 + 1, line)));
            }
            let mut earlier = vec![0; self.buffer_start.min(self.buffer.len() as u64 + (64 << 10)) as usize];
            if earlier.is_empty() {
                return Ok(None);
            }
            self.buffer_start -= earlier.len() as u64;
            self.file.read_exact_at(&mut earlier, self.buffer_start)?;
            earlier.append(&mut self.buffer);
            self.buffer = earlier;
        }
    }
}
