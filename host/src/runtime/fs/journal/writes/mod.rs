//! Follows the files that are being written, so that one record covers many writes.
//!
//! While a file is open, its record holds bounds that are widened before each write that would pass them. When it is
//! closed, the record gets the file's mark. If the file is written again, and nothing else has happened to it
//! meanwhile, the same record goes on.

mod lending;

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::super::disk::Disk;
use super::super::rules::has_reserved_name;
use super::super::tree::{Handle, Stat, Time, Tree};
use super::blocks::Blocks;
use super::log::{Log, ROOM_TO_GROW, Slot};
use super::mark::{Left, Mark};
use super::record::Record;
use super::store::Names;
pub(super) use lending::has_room_for_copy;

/// How far ahead the bound on a file's time is set, in seconds.
const LEEWAY: i64 = 2;
/// Above this size the bound runs ahead too, which spares most writes a call.
const EXACT_UP_TO: u64 = 1 << 20;
/// Between writes this close, the file is not looked at again.
const IN_A_ROW: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Writes {
    open: HashMap<PathBuf, (Handle, Session)>,
    closed: HashMap<PathBuf, Session>,
    /// Those that a process can write by itself.
    lent: HashMap<PathBuf, Session>,
    last_write: Option<Instant>,
    pub(super) saved_bytes: u64,
    /// For the way back: the failures to keep what the run wrote at which the user's own contents matter more.
    pub(super) may_go_unsaved: Option<fn(&io::Error) -> bool>,
    pub(super) unsaved: Vec<PathBuf>,
}

struct Session {
    slot: Slot,
    /// `None` for a file that this journal has made. Nothing of that needs saving.
    before: Option<Mark>,
    blocks: Option<Box<Blocks>>,
    /// The file as it was last seen.
    inode: u64,
    mark: Mark,
    /// Its size now, if nobody else has written it.
    size: u64,
    /// Its time after the last write, for a file that was there before. A new one is set aside whole.
    written_at: Option<Time>,
    links: u64,
    /// How many seconds its disk's clock is ahead.
    skew: i64,
    left: Left,
    /// False as long as every write has failed.
    has_changed: bool,
    was_lent: bool,
    /// It was lent with no copy of its contents.
    is_unsaved: bool,
}

/// What is about to be done to an open file.
#[derive(Clone, Copy)]
pub(super) enum Writing {
    At(u64, u64),
    Appending(u64),
    Resizing(u64),
}

impl Session {
    fn new(slot: Slot, before: Option<Mark>, file: &Stat, left: Left) -> Self {
        let skew = (file.changed.0 - Time::now().0).max(0);
        Self {
            slot,
            before,
            blocks: None,
            inode: file.id.inode,
            mark: Mark::of(file),
            size: file.size,
            written_at: None,
            links: file.links,
            skew,
            left,
            has_changed: false,
            was_lent: false,
            is_unsaved: false,
        }
    }

    fn record(&self, path: &Path) -> Record {
        let (path, left) = (path.into(), self.left);
        match self.before {
            _ if self.is_unsaved => Record::Lost { path },
            None => Record::Created { path, left },
            Some(before) => {
                let saved = self.blocks.as_ref().map(|it| it.saved.clone()).filter(|saved| saved.length > 0);
                Record::Wrote { path, before, left, saved, links: Some(self.links), was_lent: self.was_lent }
            }
        }
    }

    fn is_same_file(&self, file: &Stat) -> bool {
        (self.inode, self.mark.3, self.size) == (file.id.inode, file.born, file.size)
    }

    /// Whether nobody else has written the open file since the last write.
    fn is_alone(&self, disk: &mut Disk, file: Handle) -> io::Result<bool> {
        let now = disk.file_stat(file)?;
        Ok(now.size == self.size && self.written_at.is_none_or(|time| time == now.traits.modified))
    }

    fn notice_others(&mut self, disk: &mut Disk, file: Handle) {
        if self.written_at.is_some() && self.is_alone(disk, file).is_ok_and(|is_alone| !is_alone) {
            self.left = Left::Mixed;
        }
    }

    fn is_untouched(&self, file: &Stat) -> bool {
        self.is_same_file(file) && self.mark == Mark::of(file) && file.links == 1
    }

    fn bounds(&self, size: u64, time: i64) -> Left {
        Left::Within { inode: Some(self.inode), born: self.mark.3, size, until: time.saturating_add(LEEWAY) }
    }
}

/// The bounds on a file or link that is about to be made.
pub(super) fn unborn(size: u64) -> Left {
    Left::Within { inode: None, born: None, size, until: i64::MAX }
}

impl Writes {
    /// Takes on a file that has just been made, or has got a new name after that. `slot` is for its record.
    pub(super) fn adopt(&mut self, log: &mut Log, slot: Slot, path: &Path, file: &Stat) -> io::Result<()> {
        let session = Session::new(slot, None, file, Left::As(Mark::of(file)));
        log.amend(slot, &session.record(path))?;
        self.closed.insert(path.into(), session);
        Ok(())
    }

    /// Widens the file's record, and saves what is about to be replaced.
    pub(super) fn before(
        &mut self,
        (log, names, disk): (&mut Log, &mut Names, &mut Disk),
        (file, path): (Handle, &Path),
        writing: Writing,
    ) -> io::Result<()> {
        // Another program may have appended what is about to be overwritten or cut off.
        let is_in_a_row = self.last_write.replace(Instant::now()).is_some_and(|last| last.elapsed() < IN_A_ROW);
        let is_in_a_row = is_in_a_row && !matches!(writing, Writing::Resizing(_));
        let is_known = self.open.get(path).is_some_and(|(handle, session)| {
            *handle == file && (is_in_a_row || session.is_alone(disk, file).unwrap_or(false))
        });
        if !is_known {
            self.begin(log, disk, file, path)?;
        }
        let Some((_, session)) = self.open.get_mut(path) else { return Ok(()) };
        let (replaced, end): (Range<u64>, _) = match writing {
            Writing::At(offset, length) => (offset..offset + length, offset + length),
            Writing::Appending(length) => (session.size..session.size + length, session.size + length),
            Writing::Resizing(size) => (size..u64::MAX, size),
        };

        let mut has_changed = false;
        if let Some(before) = session.before.filter(|before| replaced.start < before.size().min(session.size)) {
            let blocks = session.blocks.get_or_insert_with(|| Box::new(Blocks::new(names.next("blocks"))));
            match blocks.save(&log.folder, (disk, file), (replaced, before.size()), log.guard.as_ref()) {
                Ok(bytes) => (self.saved_bytes, has_changed) = (self.saved_bytes + bytes, bytes > 0),
                Err(error) if self.may_go_unsaved.is_some_and(|may| may(&error)) => {
                    (session.left, has_changed) = (Left::Mixed, true);
                    self.unsaved.extend((!self.unsaved.iter().any(|known| known == path)).then(|| path.into()));
                }
                Err(error) => return Err(error),
            }
        }
        let (needed, now) = (end.max(session.size), Time::now().0 + session.skew);
        match session.left {
            Left::Within { size, until, .. } if needed <= size && now < until => {}
            Left::Mixed => {}
            _ => {
                // Files that are appended to are the ones that other programs write too.
                let is_exact = needed <= EXACT_UP_TO || matches!(writing, Writing::Appending(_));
                session.left = session.bounds(if is_exact { needed } else { needed.saturating_add(needed / 8) }, now);
                has_changed = true;
            }
        }
        if has_changed { log.amend(session.slot, &session.record(path)) } else { Ok(()) }
    }

    /// Call with what was really done.
    pub(super) fn after(&mut self, disk: &mut Disk, path: &Path, writing: Writing) {
        if let Some((file, session)) = self.open.get_mut(path) {
            session.written_at = session.before.and_then(|_| Some(disk.file_stat(*file).ok()?.traits.modified));
            session.has_changed = true;
            session.size = match writing {
                Writing::At(offset, length) => session.size.max(offset + length),
                Writing::Appending(length) => session.size + length,
                Writing::Resizing(size) => size,
            };
        }
    }

    /// After a failed copy, which does not tell how far it got.
    pub(super) fn measure(&mut self, disk: &mut Disk, path: &Path) {
        if let Some((file, session)) = self.open.get_mut(path) {
            session.size = disk.file_stat(*file).map_or(session.size, |stat| stat.size);
        }
    }

    fn begin(&mut self, log: &mut Log, disk: &mut Disk, file: Handle, path: &Path) -> io::Result<()> {
        self.end(log, disk, path)?;
        let mut stat = disk.file_stat(file)?;
        // It has been removed, and a pool may give its name in the undo data another number.
        if has_reserved_name(path) {
            stat.id = disk.stat(path).map_or(stat.id, |kept| kept.id);
        }
        let session = self.resume_or_begin(log, disk, (path, &stat), 0)?;
        self.open.insert(path.into(), (file, session));
        Ok(())
    }

    /// With `room`, the record can grow by so much more than usual, and so is a new one unless this journal made the file.
    fn resume_or_begin(
        &mut self,
        log: &mut Log,
        disk: &mut Disk,
        (path, file): (&Path, &Stat),
        room: usize,
    ) -> io::Result<Session> {
        if file.links > 1 {
            // Writes through its other names must come before or after these, and not among them.
            self.end_all(log, disk)?;
        }
        let can_go_on = |session: &Session| session.is_untouched(file) && (room == 0 || session.before.is_none());
        if let Some(session) = self.closed.remove(path).filter(can_go_on) {
            return Ok(session);
        }
        let (before, left) = (Mark::of(file), Left::As(Mark::of(file)));
        let record =
            Record::Wrote { path: path.into(), before, left, saved: None, links: Some(file.links), was_lent: false };
        Ok(Session::new(log.append(&record, ROOM_TO_GROW + room)?, Some(before), file, left))
    }

    /// Gives the record its mark. Some drives set a file's time as it is closed, so it is looked at by name.
    fn end(&mut self, log: &mut Log, disk: &mut Disk, path: &Path) -> io::Result<()> {
        let Some((path, (handle, mut session))) = self.open.remove_entry(path) else { return Ok(()) };
        session.notice_others(disk, handle);
        let file =
            disk.stat(&path).ok().filter(|file| session.is_same_file(file) && !matches!(session.left, Left::Mixed));
        if !session.has_changed && session.before.is_some_and(|before| file.is_some_and(|it| Mark::of(&it) == before)) {
            return log.void(session.slot);
        }
        session.left = file.map_or(Left::Mixed, |file| Left::As(Mark::of(&file)));
        log.amend(session.slot, &session.record(&path))?;
        if let Some(file) = file.filter(|file| file.links == 1) {
            self.closed.insert(path, Session { mark: Mark::of(&file), written_at: None, ..session });
        }
        Ok(())
    }

    pub(super) fn end_all(&mut self, log: &mut Log, disk: &mut Disk) -> io::Result<()> {
        let paths: Vec<_> = self.open.keys().cloned().collect();
        paths.iter().map(|path| self.end(log, disk, path)).fold(Ok(()), Result::and)
    }

    /// Call before the file is closed.
    pub(super) fn closing(&mut self, disk: &mut Disk, file: Handle) {
        let own = self.open.values_mut().filter(|(handle, _)| *handle == file);
        own.for_each(|(_, session)| session.notice_others(disk, file));
    }

    /// Call once the file is closed.
    pub(super) fn closed(&mut self, log: &mut Log, disk: &mut Disk, file: Handle) -> io::Result<()> {
        let path = self.open.iter().find(|(_, (handle, _))| *handle == file).map(|(path, _)| path.clone());
        path.map_or(Ok(()), |path| self.end(log, disk, &path))
    }

    /// Call before any other record about a file. If this journal has made the file, and nobody else has touched
    /// it, this gives the place of its one record.
    pub(super) fn release(
        &mut self,
        log: &mut Log,
        disk: &mut Disk,
        path: &Path,
        was: &Stat,
    ) -> io::Result<Option<Slot>> {
        if was.links > 1 && !was.is_folder() {
            self.end_all(log, disk)?;
        }
        self.end(log, disk, path)?;
        let session = self.closed.remove(path).filter(|session| session.before.is_none() && session.is_untouched(was));
        Ok(session.map(|session| session.slot))
    }

    /// Call before a folder is renamed.
    pub(super) fn release_all(&mut self, log: &mut Log, disk: &mut Disk) -> io::Result<()> {
        self.end_all(log, disk).map(|()| self.closed.clear())
    }
}
