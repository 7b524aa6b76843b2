//! A journal as a file: appended to as changes are made, and cut shorter as they are taken back.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::super::system::is_full;
use super::record::{FORMAT, Header, Record};
use super::store::{self, JOURNAL_FILE, REDO_FILE};
use super::{RUNNING, UNDO, format1};
use crate::runtime::{Guard, Limit};
use crate::store::home::create_private_dir;

const BYTES_PER_CHANGE: u64 = 1024;
/// What a record can grow by when it is amended: a mark or its bounds, and the name of a file of blocks.
pub(super) const ROOM_TO_GROW: usize = 240;

/// An open journal. One that was created or claimed holds its part's lock.
pub(super) struct Log {
    /// `None` once a journal that may lapse has done so.
    file: Option<File>,
    length: u64,
    pub(super) header: Header,
    /// `undo/RUN.N`, with every link resolved.
    pub(super) folder: PathBuf,
    running: PathBuf,
    /// The run that writes it. Long names must not make it grow without bound.
    pub(super) guard: Option<Guard>,
    /// Those that no record has held yet.
    pub(super) secrets: Vec<String>,
    /// On a full disk, go on without records. A rollback must not wait for room to write down its own steps.
    may_lapse: bool,
}

/// Where a record lies.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    pub(super) offset: u64,
    length: usize,
}

impl Log {
    pub(super) fn create(home: &Path, part: &str, header: Header) -> io::Result<Self> {
        let folder = home.join(UNDO).join(part);
        create_private_dir(&home.join(RUNNING))?;
        create_private_dir(&folder)?;
        let created = File::create_new(folder.join(JOURNAL_FILE)).and_then(|file| {
            // Locked before it is listed as running, or another process could take it for abandoned.
            crate::store::home::lock(&file)?;
            let mut log = Self::new(Some(file), header, folder.canonicalize()?, home.join(RUNNING).join(part));
            log.write_line(&log.header.clone(), 0)?;
            fs::rename(folder.join(JOURNAL_FILE), &log.running)?;
            Ok(log)
        });
        if created.is_err() {
            store::discard(&folder);
        }
        created
    }

    fn new(file: Option<File>, header: Header, folder: PathBuf, running: PathBuf) -> Self {
        Self { file, length: 0, header, folder, running, guard: None, secrets: Vec::new(), may_lapse: false }
    }

    /// Takes the journal at `path`, in today's format. `None` if another process has it, or has just finished with it.
    pub(super) fn claim(path: &Path, home: &Path, part: &str, waits: bool) -> io::Result<Option<Self>> {
        let Some(mut file) = lock(path, waits)? else { return Ok(None) };
        let folder = home.join(UNDO).canonicalize()?.join(part);
        let mut header = read_header(&file)?;
        if header.version < FORMAT {
            file = format1::upgrade(&file, path, &folder)?;
            header = read_header(&file)?;
        }
        Self::new(Some(file), header, folder, home.join(RUNNING).join(part)).opened().map(Some)
    }

    /// For a look, while others may be writing it.
    pub(super) fn peek(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let (header, length) = (read_header(&file)?, file.metadata()?.len());
        Ok(Self { length, ..Self::new(Some(file), header, PathBuf::new(), PathBuf::new()) })
    }

    /// The journal of this one's way back.
    pub(super) fn opposite(&self, may_lapse: bool) -> io::Result<Self> {
        let mut log = Self::new(None, self.header.clone(), self.folder.clone(), self.running.clone());
        log.may_lapse = may_lapse;
        let mut options = OpenOptions::new();
        match options.read(true).write(true).create(true).open(self.folder.join(REDO_FILE)) {
            Err(error) if may_lapse && is_full(&error) => return Ok(log),
            file => log.file = Some(file?),
        }
        if log.file.as_ref().is_some_and(|file| read_header(file).is_ok()) {
            return log.opened();
        }
        log.cut(0)?;
        log.write_line(&self.header, 0).map(|_| log)
    }

    /// What follows the last line break was never acted on.
    fn opened(mut self) -> io::Result<Self> {
        let Some(file) = &self.file else { return Ok(self) };
        self.length = file.metadata()?.len();
        let end = Backwards::new(file, self.length)?.pop()?.map_or(0, |(offset, _)| offset);
        if end < self.length {
            self.cut(end)?;
        }
        Ok(self)
    }

    pub(super) fn has_lapsed(&self) -> bool {
        self.file.is_none()
    }

    pub(super) fn length(&self) -> u64 {
        self.length
    }

    /// With `room`, it can later be amended to one that is so many bytes longer.
    pub(super) fn append(&mut self, record: &Record, room: usize) -> io::Result<Slot> {
        let is_over = |guard: &&Guard| {
            self.length / BYTES_PER_CHANGE > guard.limits().amount(Limit::FilesWritten).saturating_add(1000)
        };
        if let Some(guard) = self.guard.as_ref().filter(is_over) {
            return Err(guard.pass(Limit::FilesWritten));
        }
        let is_in_record =
            |secret: &mut String| record.paths().iter().any(|it| it.to_string_lossy().contains(&*secret));
        for secret in self.secrets.extract_if(.., is_in_record) {
            store::note_secret(&self.folder, &secret);
        }
        self.write_line(record, room)
    }

    fn write_line(&mut self, line: &impl Serialize, room: usize) -> io::Result<Slot> {
        let mut bytes = Vec::with_capacity(512);
        serde_json::to_writer(&mut bytes, line)?;
        bytes.resize(bytes.len() + room, b' ');
        let slot = Slot { offset: self.length, length: bytes.len() };
        bytes.push(b'\n');
        let Some(file) = &self.file else { return Ok(slot) };
        match file.write_all_at(&bytes, self.length) {
            Ok(()) => self.length += bytes.len() as u64,
            Err(error) if self.may_lapse && is_full(&error) => {
                // A part of the way back, taken back, would leave the files in a state that they never had.
                let _ = file.set_len(0);
                self.file = None;
            }
            Err(error) => return file.set_len(self.length).and(Err(error)),
        }
        Ok(slot)
    }

    /// Replaces a record where it lies, which takes no room on the disk.
    pub(super) fn amend(&mut self, slot: Slot, record: &Record) -> io::Result<()> {
        let mut bytes = Vec::with_capacity(slot.length);
        serde_json::to_writer(&mut bytes, record)?;
        if bytes.len() > slot.length {
            return Err(io::Error::other("a record has outgrown its place in the journal"));
        }
        bytes.resize(slot.length, b' ');
        self.file.as_ref().map_or(Ok(()), |file| file.write_all_at(&bytes, slot.offset))
    }

    /// Takes a record out.
    pub(super) fn void(&mut self, slot: Slot) -> io::Result<()> {
        if slot.offset + slot.length as u64 + 1 == self.length {
            self.cut(slot.offset)
        } else {
            self.amend(slot, &Record::Void)
        }
    }

    /// Cuts void records off its end, so that a run that has left no trace has nothing to undo.
    pub(super) fn trim(&mut self) -> io::Result<()> {
        let voids = self.records_back_to(0)?.map_while(Result::ok).take_while(|(_, it)| matches!(it, Record::Void));
        voids.last().map_or(Ok(()), |(offset, _)| self.cut(offset))
    }

    pub(super) fn cut(&mut self, length: u64) -> io::Result<()> {
        self.file.as_ref().map_or(Ok(()), |file| file.set_len(length))?;
        self.length = length;
        Ok(())
    }

    /// Writes a record, then makes its change. If that fails, the record goes again.
    pub(super) fn record<T>(
        &mut self,
        record: &Record,
        room: usize,
        change: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<(Slot, T)> {
        let slot = self.append(record, room)?;
        change().map(|value| (slot, value)).or_else(|error| self.cut(slot.offset).and(Err(error)))
    }

    /// The records from the last back to the one at `start`, each with its offset. Memory stays bounded.
    pub(super) fn records_back_to(
        &self,
        start: u64,
    ) -> io::Result<impl Iterator<Item = io::Result<(u64, Record)>> + use<>> {
        let mut lines = self.file.as_ref().map(|file| Backwards::new(file, self.length)).transpose()?;
        lines.as_mut().map(Backwards::pop).transpose()?;
        let lines = std::iter::from_fn(move || lines.as_mut()?.pop().transpose());
        let lines = lines.take_while(move |line| line.as_ref().map_or(true, |(offset, _)| *offset >= start));
        let parse =
            |(offset, bytes): (u64, Vec<u8>)| (offset, serde_json::from_slice(&bytes).unwrap_or(Record::Damaged));
        Ok(lines.map(move |line| line.map(parse)))
    }

    pub(super) fn last(&self) -> io::Result<Option<(u64, Record)>> {
        self.records_back_to(0)?.next().transpose()
    }

    /// From now on, nothing is taken back unasked.
    pub(super) fn mark_over(&self) -> io::Result<()> {
        fs::rename(&self.running, self.folder.join(JOURNAL_FILE))
    }

    /// The same, and nothing can be taken back.
    pub(super) fn discard(self) -> io::Result<()> {
        fs::remove_file(&self.running)?;
        store::discard(&self.folder);
        Ok(())
    }
}

/// Opens a journal and takes its lock.
pub(super) fn lock(path: &Path, waits: bool) -> io::Result<Option<File>> {
    let file = match OpenOptions::new().read(true).write(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        file => file?,
    };
    let is_locked = if waits { file.lock().is_ok() } else { file.try_lock().is_ok() };
    let is_ours = is_locked && path.metadata().is_ok_and(|now| file.metadata().is_ok_and(|it| it.ino() == now.ino()));
    Ok(is_ours.then_some(file))
}

fn read_header(file: &File) -> io::Result<Header> {
    let (mut reader, mut line) = (BufReader::new(file), Vec::new());
    reader.rewind().and_then(|()| reader.read_until(b'\n', &mut line))?;
    let header = serde_json::from_slice::<Header>(&line).ok().filter(|_| line.ends_with(b"\n"));
    let header = header.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "its first line is damaged"))?;
    if header.version > FORMAT {
        return Err(io::Error::other("a newer nzbox wrote it; update nzbox"));
    }
    Ok(header)
}

/// Whether there is a journal at `path` with anything after its header.
pub(super) fn has_records(path: &Path) -> bool {
    File::open(path).is_ok_and(|file| {
        let mut reader = BufReader::new(file);
        reader.skip_until(b'\n').is_ok() && reader.read(&mut [0]).is_ok_and(|length| length > 0)
    })
}

/// Reads a file from its end.
struct Backwards {
    file: File,
    buffer: Vec<u8>,
    buffer_start: u64,
}

impl Backwards {
    fn new(file: &File, end: u64) -> io::Result<Self> {
        Ok(Self { file: file.try_clone()?, buffer: Vec::new(), buffer_start: end })
    }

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
