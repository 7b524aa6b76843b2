//! Opening, reading and writing files.

use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::io::Errno;

use super::super::copy::{FileCopy, Likeness};
use super::super::disk::SETUID_SETGID;
use super::super::rules::RESERVED_PREFIX;
use super::super::tree::{self, Edit, FileKind, Handle, OpenFor, Setting, Stat, Time, parent};
use super::resolve::{Follow, Place};
use super::{Action, At, Key, MAX_SPLITS_NAMED, Open, Vfs};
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
    /// For a new file, if not the usual ones.
    pub(crate) permissions: Option<u32>,
}

impl OpenMode {
    pub(crate) const READ: Self = Self {
        read: true,
        write: false,
        follow: true,
        create: false,
        exclusive: false,
        truncate: false,
        folder: false,
        permissions: None,
    };

    fn purpose(self) -> OpenFor {
        match (self.read, self.write || self.truncate) {
            (_, false) => OpenFor::Reading,
            (false, true) => OpenFor::Writing,
            (true, true) => OpenFor::Both,
        }
    }
}

impl Vfs {
    pub(crate) fn open(&mut self, at: At, mode: OpenMode) -> io::Result<Key> {
        match self.open_as_found(at, mode) {
            // Another program has made the file between the look and the making.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists && !mode.exclusive => {
                self.open_as_found(at, mode)
            }
            opened => opened,
        }
    }

    fn open_as_found(&mut self, at: At, mode: OpenMode) -> io::Result<Key> {
        if mode.folder && (mode.create || mode.truncate) {
            return Err(Errno::INVAL.into());
        }
        let must_be_new = mode.create && mode.exclusive;
        let place = self.locate(at, Follow::when(mode.follow && !must_be_new))?;
        let key = self.new_key()?;
        let file = match place.stat {
            Some(_) if must_be_new => return Err(Errno::EXIST.into()),
            None if mode.create => Some(self.create_file(&place, mode.permissions.unwrap_or(0o666))?),
            _ => self.open_existing(&place, mode)?,
        };
        let is_new = place.stat.is_none();
        place.stat.filter(|_| file.is_some()).inspect(|stat| self.note_read(&place.path, stat));
        self.open.insert(key, Open { written_size: is_new.then_some(0), ..Open::new(place.path, file, mode) });
        if mode.truncate && !is_new {
            self.resize(key, 0).inspect_err(|_| self.close(key))?;
        }
        Ok(key)
    }

    fn create_file(&mut self, place: &Place, permissions: u32) -> io::Result<Handle> {
        if place.is_slashed {
            return Err(Errno::ISDIR.into());
        }
        self.prepare_free(place, FileKind::File)?;
        self.guard.spend(Limit::FilesWritten, 1)?;
        let (file, _) = self.tree.create(&place.path, permissions & 0o777)?;
        self.note_created(&place.path);
        Ok(file)
    }

    fn open_existing(&mut self, place: &Place, mode: OpenMode) -> io::Result<Option<Handle>> {
        let for_writing = mode.write || mode.truncate;
        if for_writing && place.folder_id().is_none() {
            self.check_writable(place)?;
            self.check_incoming(&place.path, FileKind::File)?;
        }
        match self.existing(place, Errno::ACCESS)?.kind {
            FileKind::Folder if for_writing || mode.create => Err(Errno::ISDIR.into()),
            FileKind::Folder => Ok(None),
            _ if mode.folder => Err(Errno::NOTDIR.into()),
            FileKind::Link => Err(Errno::LOOP.into()),
            FileKind::Special => Err(self.forbid("opening", &place.path, "it is a pipe, a socket or a device")),
            FileKind::File => self.tree.open(&place.path, mode.purpose()).map(|(file, _)| Some(file)),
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
        self.write_paid_for((key, file), offset, bytes, 0)
    }

    /// The limit has counted `paid` bytes already. Those are written even if the run has been stopped.
    pub(super) fn write_paid_for(
        &mut self,
        (key, file): (Key, Handle),
        offset: Option<u64>,
        bytes: &[u8],
        paid: u64,
    ) -> io::Result<()> {
        self.check_nothing_is_lost(key)?;
        if bytes.is_empty() {
            return Ok(());
        }
        let (file, mut size) = match self.open[&key].written_size {
            Some(size) => (file, size),
            None => self.prepare_for_writing(key, u64::MAX)?,
        };
        if offset.is_some_and(|offset| offset > size) {
            size = self.tree.file_stat(file)?.size;
        }
        let start = offset.unwrap_or(size);
        let end = start.checked_add(bytes.len() as u64).filter(|end| i64::try_from(*end).is_ok()).ok_or(Errno::FBIG)?;
        // A hole counts: it becomes real data when the daemon moves the file.
        let owed = end - start.min(size) - paid;
        if owed > 0 {
            self.guard.spend(Limit::BytesWritten, owed)?;
        }
        let open = self.open.get_mut(&key).ok_or(Errno::BADF)?;
        let written = tree::write_all(&mut *self.tree, file, open.path.as_deref(), bytes, offset);
        open.written_size = Some(if written.is_ok() { size.max(end) } else { size });
        self.note_written(key, file, written)
    }

    /// Lists a file as modified, unless the write has failed before it changed anything.
    fn note_written(&mut self, key: Key, file: Handle, result: io::Result<()>) -> io::Result<()> {
        if let Some(open) = self.open.get_mut(&key)
            && let Some(was) = open.unlisted
            && (result.is_ok() || self.tree.file_stat(file).is_ok_and(|now| !now.is_twin_of(&was)))
        {
            open.unlisted = None;
            if let Some(path) = open.path.clone() {
                self.note_modified(&path);
            }
        }
        result
    }

    pub(crate) fn set_size(&mut self, key: Key, size: u64) -> io::Result<()> {
        self.file(key, true)?;
        self.resize(key, size)?;
        self.open.get_mut(&key).and_then(|open| open.lost_from.take_if(|(start, _)| size <= *start));
        Ok(())
    }

    fn resize(&mut self, key: Key, size: u64) -> io::Result<()> {
        i64::try_from(size).map_err(|_| Errno::FBIG)?;
        let (file, before) = self.prepare_for_writing(key, size)?;
        self.guard.spend(Limit::BytesWritten, size.saturating_sub(before))?;
        let resized = self.tree.set_size(file, self.open[&key].path.as_deref(), size);
        self.note_written(key, file, resized)?;
        self.open
            .values_mut()
            .filter_map(|open| open.written_size.as_mut())
            .for_each(|known| *known = size.min(*known));
        Ok(())
    }

    pub(crate) fn sync(&mut self, key: Key) -> io::Result<()> {
        self.check_nothing_is_lost(key)?;
        match self.opened(key)?.file {
            Some(file) => self.tree.sync(file),
            None => Ok(()),
        }
    }

    /// Makes an open file safe to change in place, of which `kept` bytes matter. Gives its handle and size.
    pub(super) fn prepare_for_writing(&mut self, key: Key, kept: u64) -> io::Result<(Handle, u64)> {
        let handle = |vfs: &Self| vfs.opened(key)?.file.ok_or_else(|| io::Error::from(Errno::BADF));
        let file = handle(self)?;
        let mut stat = self.tree.file_stat(file)?;
        match self.open[&key].path.clone() {
            None if self.open[&key].is_out_of_reach => return Err(Errno::ACCESS.into()),
            None => {}
            Some(path) => {
                if !self.listed.contains_key(&path) {
                    self.guard.spend(Limit::FilesWritten, 1)?;
                }
                let is_large_cut = stat.size.saturating_sub(kept) > LARGE_CUT.max(kept);
                if self.shares_contents(&path, &stat) {
                    stat = self.split_off(&path, &stat, kept)?;
                } else if is_large_cut
                    && self.listed.get(&path) != Some(&Action::Created)
                    && self.can_replace(&path, &stat)
                    && !self.tree.real().is_some_and(|real| real.is_better_cut_in_place(file, &path, stat.size))
                {
                    stat =
                        self.replace_with_copy(&path, &stat, (&path, kept.min(stat.size)), None, true).unwrap_or(stat);
                }
                // The system does this itself, but not for root, and not so that it can be undone.
                if stat.traits.mode & SETUID_SETGID != 0 && self.user.owns(&stat) {
                    let setting = Setting::Mode(stat.traits.mode & !SETUID_SETGID);
                    self.tree.apply(Edit::Set { path: &path, was: &stat, setting })?;
                }
            }
        }
        self.open.entry(key).and_modify(|open| (open.written_size, open.unlisted) = (Some(stat.size), Some(stat)));
        Ok((handle(self)?, stat.size))
    }

    /// Whether a new file could take this one's place, and nobody could tell.
    pub(super) fn can_replace(&mut self, path: &Path, file: &Stat) -> bool {
        file.links == 1
            && self.user.can_recreate(file)
            && self.tree.check_access(parent(path), Access::WRITE_OK).is_ok()
    }

    /// Gives a name a file of its own, if it shares one with a name that is out of the guest's reach.
    pub(super) fn unshared(&mut self, path: &Path, stat: Stat) -> io::Result<Stat> {
        match (self.is_shared(path, &stat), stat.kind) {
            (false, _) => Ok(stat),
            (true, FileKind::File) => self.split_off(path, &stat, u64::MAX),
            (true, _) => Err(Errno::PERM.into()),
        }
    }

    fn split_off(&mut self, path: &Path, was: &Stat, kept: u64) -> io::Result<Stat> {
        let new = self.replace_with_copy(path, was, (path, was.size.min(kept)), None, false)?;
        if self.split.len() < MAX_SPLITS_NAMED {
            self.split.push(path.into());
        }
        Ok(new)
    }

    /// Puts a look-alike in the place of the file `path`, in one step, with so many bytes of `source`. With `mode` it
    /// gets that and the present time. What is open there follows.
    pub(super) fn replace_with_copy(
        &mut self,
        path: &Path,
        was: &Stat,
        (source, length): (&Path, u64),
        mode: Option<u32>,
        must_be_alike: bool,
    ) -> io::Result<Stat> {
        // An open file's name may have gone to another by now. And a process would go on writing the old file.
        if !self.tree.stat(path)?.is_twin_of(was) || self.tree.real().is_some_and(|real| real.is_lent(path)) {
            return Err(Errno::BUSY.into());
        }
        self.guard.spend(Limit::BytesWritten, length)?;
        let (temporary, mut like) = (&self.temporary_beside(path), Likeness::of(&mut *self.tree, path, was));
        if source != path || length != was.size {
            like.drop_privileges();
        }
        if mode.is_some() {
            like.traits.modified = Time::now();
        }
        let copy = FileCopy { length, is_durable: length > 0 && source == path, guard: Some(&self.guard) };
        let new = copy.make(&mut *self.tree, source, temporary, |tree| {
            if !like.impose(tree, temporary)? && must_be_alike {
                return Err(Errno::NOTSUP.into());
            }
            if let Some(mode) = mode {
                tree.apply(Edit::Set { path: temporary, was, setting: Setting::Mode(mode) })?;
            }
            let new = tree.stat(temporary)?;
            tree.apply(Edit::Rename { from: temporary, to: path, was: &new, replaced: Some(was) }).map(|()| new)
        })?;

        for open in self.open.values_mut().filter(|open| open.path.as_deref() == Some(path)) {
            let reopened = self.tree.open(path, open.mode.purpose());
            // The old file must not be written, so a failure here leaves nothing open.
            open.file.take().into_iter().for_each(|old| self.tree.close(old));
            (open.path, open.written_size) = (open.path.take().filter(|_| reopened.is_ok()), None);
            open.file = reopened.ok().map(|(file, _)| file);
        }
        self.has_replaced = true;
        self.listed.remove(path);
        self.note_modified(path);
        Ok(new)
    }

    pub(super) fn temporary_beside(&self, path: &Path) -> PathBuf {
        path.with_file_name(format!("{RESERVED_PREFIX}new-{:016x}", rand::random::<u64>()))
    }
}
