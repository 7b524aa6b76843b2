//! The record of a file that a process writes by itself. Its contents are kept first, and it has no bounds.

use std::fs;
use std::io;
use std::path::Path;

use rustix::io::Errno;

use super::super::super::disk::Disk;
use super::super::super::system::{self, space};
use super::super::super::tree::{self, Handle, OpenFor, Stat, Tree};
use super::super::blocks::{self, Blocks};
use super::super::log::Log;
use super::super::mark::{Left, Mark};
use super::super::part::Part;
use super::super::stash::Wish;
use super::{Session, Writes};
use crate::base::os_text;

/// Up to this size a file is copied, and never cloned.
const SMALL: u64 = 1 << 20;
/// A copy may take this share of what is free on the home's disk.
const SHARE_OF_FREE_SPACE: u64 = 4;
/// For a clone's path, beside that of its folder.
const CLONE_NAME_BYTES: usize = 200;

pub(in super::super) fn has_room_for_copy(home: &Path, size: u64) -> bool {
    space(home).is_none_or(|space| size <= space.free / SHARE_OF_FREE_SPACE)
}

impl Part {
    /// Keeps an open file's contents. False if there is no room for that, which the journal then says.
    pub(in super::super) fn lend(
        &mut self,
        disk: &mut Disk,
        file: Handle,
        path: &Path,
        stat: &Stat,
    ) -> io::Result<bool> {
        self.writes.end(&mut self.log, disk, path)?;
        let may_clone = stat.size > SMALL && system::may_clone(disk.file(file)?);
        // JSON takes at most six bytes for one.
        let room = if may_clone { 6 * path.as_os_str().len() + CLONE_NAME_BYTES } else { 0 };
        let mut session = self.writes.resume_or_begin(&mut self.log, disk, (path, stat), room)?;
        if let Some(before) = session.before.filter(|before| before.size().min(stat.size) > 0) {
            session.blocks = session.blocks.or_else(|| may_clone.then(|| self.clone_of(disk, file, path, stat))?);
            let blocks = session.blocks.get_or_insert_with(|| Box::new(Blocks::new(self.names.next("blocks"))));
            let Log { folder, guard, .. } = &self.log;
            let fits = blocks.saved.is_clone || has_room_for_copy(folder, stat.size);
            match fits.then(|| blocks.save(folder, (disk, file), (0..stat.size, before.size()), guard.as_ref())) {
                Some(Ok(bytes)) => self.writes.saved_bytes += bytes,
                // The disk is full, or this user may write the file and not read it.
                Some(Err(error)) if error.kind() != io::ErrorKind::PermissionDenied => {
                    return self.writes.close_lent(&mut self.log, path, session, Some(stat)).and(Err(error));
                }
                _ => {
                    self.writes.close_lent(&mut self.log, path, session, Some(stat))?;
                    self.writes.closed.remove(path);
                    return self.resume_loan(disk, path, stat, false).map(|()| false);
                }
            }
        }
        self.writes.open_wide(&mut self.log, path, session).map(|()| true)
    }

    fn clone_of(&mut self, disk: &mut Disk, file: Handle, path: &Path, was: &Stat) -> Option<Box<Blocks>> {
        let (name, mut length) = (self.names.next("clone"), 0);
        let kept = self.stashes.keep(disk, Wish { path, was, may_be_in_download: false }, &name, |disk, kept| {
            let (new, _) = disk.create(&kept.path, 0o600)?;
            let cloned = system::clone(disk.file(file)?, disk.file(new)?).and_then(|()| disk.file_stat(new));
            disk.close(new);
            match cloned {
                Ok(clone) => length = clone.size,
                Err(error) => return tree::remove(disk, &kept.path).and(Err(error)),
            }
            Ok(())
        });
        let kept = kept.ok()?.path;
        self.writes.saved_bytes += length;
        let name = if tree::parent(&kept) == self.log.folder { name } else { os_text::encode(&kept).into() };
        Some(Box::new(Blocks::of_clone(name, length)))
    }

    /// Goes on after [`Self::pause_loan`]. If they are safe, an earlier record has the contents.
    pub(in super::super) fn resume_loan(
        &mut self,
        disk: &mut Disk,
        path: &Path,
        file: &Stat,
        is_safe: bool,
    ) -> io::Result<()> {
        let mut session = self.writes.resume_or_begin(&mut self.log, disk, (path, file), 0)?;
        session.is_unsaved = !is_safe;
        self.writes.open_wide(&mut self.log, path, session)
    }

    /// Gives the record its mark, though the file may still be written. `None` if another program has replaced it.
    pub(in super::super) fn pause_loan(&mut self, path: &Path, file: Option<&Stat>) -> io::Result<()> {
        let Some(mut session) = self.writes.lent.remove(path) else { return Ok(()) };
        session.has_changed |= session.blocks.is_some();
        self.writes.close_lent(&mut self.log, path, session, file)
    }

    /// The same once nothing can write the file, so that only the blocks that have changed need to stay.
    /// True if a comparison has found any.
    pub(in super::super) fn end_loan(&mut self, disk: &mut Disk, path: &Path, file: &Stat) -> io::Result<bool> {
        let Some(mut session) = self.writes.lent.remove(path) else { return Ok(false) };
        let is_untouched = session.before == Some(Mark::of(file)) && session.mark == Mark::of(file);
        let mut has_differed = false;
        let changed = match &session.blocks {
            // To compare a clone would mean to read it all, for no gain in room.
            Some(all) if all.saved.is_clone => is_untouched.then(|| Blocks::new(self.names.next("blocks"))),
            Some(all) if all.saved.length > 0 => {
                let now = disk.open(path, OpenFor::Reading).and_then(|(now, _)| disk.take_file(now));
                let changed = now.and_then(|now| all.changed(&self.log.folder, self.names.next("blocks"), &now)).ok();
                has_differed = changed.as_ref().is_some_and(|few| few.as_ref().is_none_or(|it| it.saved.length > 0));
                changed.flatten()
            }
            _ => None,
        };
        let all = changed.and_then(|changed| session.blocks.replace(Box::new(changed)));
        let kept = session.blocks.as_ref().map_or(0, |blocks| blocks.saved.length);
        session.has_changed = kept > 0;
        self.writes.close_lent(&mut self.log, path, session, Some(file))?;
        if let Some(all) = all {
            self.writes.saved_bytes = (self.writes.saved_bytes + kept).saturating_sub(all.saved.length);
            fs::remove_file(blocks::path_of(&self.log.folder, &all.saved))?;
        }
        Ok(has_differed)
    }
}

impl Writes {
    pub(in super::super) fn is_overwriting(&self, path: &Path) -> bool {
        self.open.get(path).is_some_and(|(_, session)| session.before.is_some())
    }

    fn open_wide(&mut self, log: &mut Log, path: &Path, mut session: Session) -> io::Result<()> {
        (session.left, session.was_lent) = (session.bounds(u64::MAX, i64::MAX), true);
        log.amend(session.slot, &session.record(path))?;
        self.lent.insert(path.into(), session).map_or(Ok(()), |_| Err(Errno::BUSY.into()))
    }

    fn close_lent(&mut self, log: &mut Log, path: &Path, mut session: Session, file: Option<&Stat>) -> io::Result<()> {
        if !session.has_changed && session.before.is_some() && session.before == file.map(Mark::of) {
            return log.void(session.slot);
        }
        session.left = file.map_or(Left::Mixed, |file| Left::As(Mark::of(file)));
        log.amend(session.slot, &session.record(path))?;
        if let Some(file) = file.filter(|file| file.links == 1 && !session.is_unsaved) {
            let (mark, size) = (Mark::of(file), file.size);
            self.closed.insert(path.into(), Session { mark, size, written_at: None, has_changed: true, ..session });
        }
        Ok(())
    }
}
