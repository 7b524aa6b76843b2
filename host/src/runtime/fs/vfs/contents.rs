//! Opening, reading and writing files.

use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::super::disk::SETUID_SETGID;
use super::super::rules::RESERVED_PREFIX;
use super::super::tree::{self, Edit, FileCopy, FileKind, Handle, Stat};
use super::resolve::{Follow, Place};
use super::{Action, At, Key, Open, Vfs};
use crate::runtime::Limit;

/// The most that one call reads, whatever the guest asks for.
const MAX_READ: u64 = 1 << 20;
/// Cutting more than this off a file sets the old file aside whole, which is cheaper than saving its blocks.
const LARGE_CUT: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct OpenMode {
    pub(crate) read: bool,
    pub(crate) write: bool,
    pub(crate) follow: bool,
    pub(crate) create: bool,
    pub(crate) exclusive: bool,
    pub(crate) truncate: bool,
    pub(crate) folder: bool,
}

impl OpenMode {
    pub(super) const READ: Self = Self {
        read: true,
        write: false,
        follow: true,
        create: false,
        exclusive: false,
        truncate: false,
        folder: false,
    };
}

impl Vfs {
    pub(crate) fn open(&mut self, at: At, mode: OpenMode) -> io::Result<Key> {
        if mode.folder && (mode.create || mode.truncate) {
            return Err(Errno::INVAL.into());
        }
        let must_be_new = mode.create && mode.exclusive;
        let place = self.locate(at, Follow::when(mode.follow && !must_be_new))?;
        let key = self.new_key()?;
        let file = match place.stat {
            Some(_) if must_be_new => return Err(Errno::EXIST.into()),
            None if mode.create => Some(self.create_file(&place)?),
            _ => self.open_existing(&place, mode)?,
        };
        let is_new = place.stat.is_none();
        self.open.insert(key, Open { path: Some(place.path), file, mode, written_size: is_new.then_some(0) });
        if mode.truncate && !is_new {
            self.resize(key, 0).inspect_err(|_| self.close(key))?;
        }
        Ok(key)
    }

    fn create_file(&mut self, place: &Place) -> io::Result<Handle> {
        if place.is_slashed {
            return Err(Errno::ISDIR.into());
        }
        self.prepare_free(place, FileKind::File)?;
        self.guard.spend(Limit::FilesWritten, 1)?;
        let (file, stat) = self.tree.create(&place.path, None)?;
        self.note_created(&place.path, Some(stat.id));
        Ok(file)
    }

    fn open_existing(&mut self, place: &Place, mode: OpenMode) -> io::Result<Option<Handle>> {
        let for_writing = mode.write || mode.truncate;
        if for_writing && place.folder_id().is_none() {
            self.check_writable(place)?;
        }
        match self.existing(place, Errno::ACCESS)?.kind {
            FileKind::Folder if for_writing || mode.create => Err(Errno::ISDIR.into()),
            FileKind::Folder => Ok(None),
            _ if mode.folder => Err(Errno::NOTDIR.into()),
            FileKind::Link => Err(Errno::LOOP.into()),
            FileKind::Special => Err(self.forbid("opening", &place.path, "it is a pipe, a socket or a device")),
            FileKind::File => self.tree.open(&place.path, for_writing).map(|(file, _)| Some(file)),
        }
    }

    pub(crate) fn is_folder(&self, key: Key) -> bool {
        self.open.get(&key).is_some_and(|open| open.file.is_none())
    }

    /// An open file, if it was opened for this.
    fn file(&self, key: Key, for_writing: bool) -> io::Result<Handle> {
        let Open { file, mode, .. } = self.opened(key)?;
        let is_allowed = if for_writing { mode.write } else { mode.read };
        file.filter(|_| is_allowed)
            .ok_or_else(|| if file.is_none() && !for_writing { Errno::ISDIR } else { Errno::BADF }.into())
    }

    pub(crate) fn check_usable(&self, key: Key, for_writing: bool) -> io::Result<()> {
        self.file(key, for_writing).map(drop)
    }

    /// Empty at the end of the file.
    pub(crate) fn read(&mut self, key: Key, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length.min(MAX_READ) as usize];
        let length = self.tree.read(self.file(key, false)?, &mut bytes, offset)?;
        bytes.truncate(length);
        Ok(bytes)
    }

    /// Without an offset, appends.
    pub(crate) fn write(&mut self, key: Key, offset: Option<u64>, bytes: &[u8]) -> io::Result<()> {
        let file = self.file(key, true)?;
        if bytes.is_empty() {
            return Ok(());
        }
        let (file, mut size) = match self.open[&key].written_size {
            Some(size) => (file, size),
            None => self.prepare_for_writing(key, u64::MAX)?,
        };
        if offset.is_none_or(|offset| offset > size) {
            size = self.tree.file_stat(file)?.size;
        }
        let offset = offset.unwrap_or(size);
        let end =
            offset.checked_add(bytes.len() as u64).filter(|end| i64::try_from(*end).is_ok()).ok_or(Errno::FBIG)?;
        // A hole counts: it becomes real data when the daemon moves the file.
        self.guard.spend(Limit::BytesWritten, end - offset.min(size))?;
        let open = self.open.get_mut(&key).ok_or(Errno::BADF)?;
        self.tree.write(file, open.path.as_deref(), bytes, offset)?;
        open.written_size = Some(size.max(end));
        Ok(())
    }

    pub(crate) fn set_size(&mut self, key: Key, size: u64) -> io::Result<()> {
        self.file(key, true)?;
        self.resize(key, size)
    }

    fn resize(&mut self, key: Key, size: u64) -> io::Result<()> {
        i64::try_from(size).map_err(|_| Errno::FBIG)?;
        let (file, before) = self.prepare_for_writing(key, size)?;
        self.guard.spend(Limit::BytesWritten, size.saturating_sub(before))?;
        self.tree.set_size(file, self.open[&key].path.as_deref(), size)?;
        self.open
            .values_mut()
            .filter_map(|open| open.written_size.as_mut())
            .for_each(|known| *known = size.min(*known));
        Ok(())
    }

    pub(crate) fn sync(&mut self, key: Key) -> io::Result<()> {
        match self.opened(key)?.file {
            Some(file) => self.tree.sync(file),
            None => Ok(()),
        }
    }

    /// Makes an open file safe to change in place, of which `kept` bytes matter. Gives its handle and size.
    fn prepare_for_writing(&mut self, key: Key, kept: u64) -> io::Result<(Handle, u64)> {
        let handle = |vfs: &Self| vfs.opened(key)?.file.ok_or_else(|| io::Error::from(Errno::BADF));
        let mut stat = self.tree.file_stat(handle(self)?)?;
        let is_created = self.created.contains(&stat.id);
        match self.open[&key].path.clone() {
            // The only other name of this file is in the undo data, or outside the sandbox.
            None if !is_created || self.is_shared(&stat) => return Err(Errno::ACCESS.into()),
            None => {}
            Some(path) => {
                if !self.listed.contains(&stat.id) {
                    self.guard.spend(Limit::FilesWritten, 1)?;
                }
                let is_large_cut = stat.size.saturating_sub(kept) > LARGE_CUT.max(kept);
                if self.is_shared(&stat) {
                    stat = self.replace_with_copy(&path, &stat, kept)?;
                } else if is_large_cut && !is_created && stat.links == 1 {
                    stat = self.replace_with_copy(&path, &stat, kept).unwrap_or(stat);
                }
                // The system does this itself, but not for root.
                if stat.traits.mode & SETUID_SETGID != 0 {
                    self.tree.apply(Edit::SetMode {
                        path: &path,
                        was: &stat,
                        mode: stat.traits.mode & !SETUID_SETGID,
                    })?;
                }
                self.note_modified(&path, stat.id);
            }
        }
        self.open.entry(key).and_modify(|open| open.written_size = Some(stat.size));
        Ok((handle(self)?, stat.size))
    }

    /// Whether a file has another name, which may lie outside the sandbox.
    fn is_shared(&self, stat: &Stat) -> bool {
        stat.links > 1 && !stat.is_folder() && !self.own_links.contains(&stat.id)
    }

    /// Gives a name a file of its own, if it shares one.
    pub(super) fn unshared(&mut self, path: &Path, stat: Stat) -> io::Result<Stat> {
        match (self.is_shared(&stat), stat.kind) {
            (false, _) => Ok(stat),
            (true, FileKind::File) => self.replace_with_copy(path, &stat, u64::MAX),
            (true, _) => Err(Errno::PERM.into()),
        }
    }

    fn replace_with_copy(&mut self, path: &Path, was: &Stat, kept: u64) -> io::Result<Stat> {
        let length = was.size.min(kept);
        self.copy_over(path, path, was, FileCopy { length, is_durable: length > 0, ..FileCopy::exact(was) })
    }

    /// Puts a copy of `source` in the place of the file `path`, in one step. What is open there follows.
    pub(super) fn copy_over(&mut self, source: &Path, path: &Path, was: &Stat, copy: FileCopy) -> io::Result<Stat> {
        self.guard.spend(Limit::BytesWritten, copy.length)?;
        let temporary = self.temporary_beside(path);
        let new = copy.make(&mut *self.tree, source, &temporary, Some(&self.guard))?;
        let renamed = self.tree.apply(Edit::Rename { from: &temporary, to: path, was: &new, replaced: Some(was) });
        renamed.inspect_err(|_| drop(tree::remove(&mut *self.tree, &temporary)))?;

        for open in self.open.values_mut().filter(|open| open.path.as_deref() == Some(path)) {
            let reopened = self.tree.open(path, open.mode.write || open.mode.truncate);
            // The old file must not be written, so a failure here leaves nothing open.
            open.file.take().into_iter().for_each(|old| self.tree.close(old));
            (open.path, open.written_size) = (open.path.take().filter(|_| reopened.is_ok()), None);
            open.file = reopened.ok().map(|(file, _)| file);
        }
        self.created.insert(new.id);
        self.listed.insert(new.id);
        self.note(Action::Modified, path, None);
        Ok(new)
    }

    pub(super) fn temporary_beside(&self, path: &Path) -> PathBuf {
        path.with_file_name(format!("{RESERVED_PREFIX}new-{:016x}", rand::random::<u64>()))
    }
}
