//! What a confined process needs beside a guest's operations: real descriptors, and the system's other calls.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::StatFs;
use rustix::io::Errno;

use super::super::attributes::{Attributes, is_harmless};
use super::super::disk::SETUID_SETGID;
use super::super::journal::Journaled;
use super::super::rules::Sight;
use super::super::tree::{Edit, FileKind, OpenFor, Setting, Stat, Tree};
use super::resolve::Follow;
use super::{Action, At, Key, OpenMode, Vfs};
use crate::runtime::Limit;

pub(crate) enum Opened {
    /// It can do no more than was asked for.
    Direct(File),
    /// A descriptor that can only read. The writes are to go through [`Vfs::write`], which keeps what they replace.
    Guarded(Key, File),
}

/// What a process may do with a path, by the rules alone.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum View {
    Writable,
    Readable,
    /// It leads to something that the process can reach.
    OnTheWay,
    Ungranted,
    Hidden,
}

impl Vfs {
    fn real(&mut self) -> io::Result<&mut Journaled> {
        self.tree.real().ok_or_else(|| Errno::NOTSUP.into())
    }

    pub(crate) fn view(&self, path: &Path) -> View {
        match self.rules.sight(path) {
            Sight::Write => View::Writable,
            Sight::Read => View::Readable,
            Sight::Passage | Sight::Signpost => View::OnTheWay,
            Sight::Outside => View::Ungranted,
            Sight::Hidden => View::Hidden,
        }
    }

    /// Each mount's real path.
    pub(crate) fn readable(&self) -> Vec<PathBuf> {
        self.rules.roots().map(PathBuf::from).collect()
    }

    /// Where a path leads, and what is there. It is no denial if the process may not know.
    pub(crate) fn peek(&mut self, at: At, follow: bool) -> io::Result<(PathBuf, Option<Stat>)> {
        self.locate(at, Follow::when(follow)).map(|place| (place.path, place.stat))
    }

    /// A folder on the way to a mount has its true identity here, as it has through a descriptor.
    pub(crate) fn stat_for_process(&mut self, at: At, follow: bool) -> io::Result<Stat> {
        let mut stat = self.stat_at(at, follow)?;
        if stat.id.device == 0 {
            let passage = self.locate(at, Follow::when(follow))?.path;
            stat.id = self.tree.stat(&passage).map_or(stat.id, |real| real.id);
        }
        Ok(stat)
    }

    /// With `may_guard`, the caller can carry out the writes.
    pub(crate) fn open_for_process(&mut self, at: At, mode: OpenMode, may_guard: bool) -> io::Result<Opened> {
        let key = self.open(at, mode)?;
        let opened = self.describe(key, may_guard);
        if !matches!(opened, Ok(Opened::Guarded(..))) {
            self.close(key);
        }
        opened
    }

    fn describe(&mut self, key: Key, may_guard: bool) -> io::Result<Opened> {
        let open = self.opened(key)?;
        let (path, mode, is_fresh) = (open.path.clone().ok_or(Errno::NOENT)?, open.mode, open.written_size.is_some());
        let Some(file) = open.file else { return self.real()?.disk().open_folder(&path).map(Opened::Direct) };
        if !mode.write {
            // One that has been made or emptied is open for writing.
            let disk = self.real()?.disk();
            let file = if is_fresh { disk.open(&path, OpenFor::Reading)?.0 } else { file };
            return disk.take_file(file).map(Opened::Direct);
        }
        let is_new = is_fresh && self.open[&key].unlisted.is_none() && !self.real()?.is_being_overwritten(&path);
        if may_guard && !is_new && self.listed.get(&path) != Some(&Action::Created) && !self.rules.is_cache(&path) {
            let was = self.tree.file_stat(file)?;
            let real = self.real()?;
            if !real.is_lent(&path)
                && let Ok((view, stat)) = real.disk().open(&path, OpenFor::Reading)
                && let Some(view) = real.disk().take_file(view).ok().filter(|_| stat.id == was.id)
            {
                return Ok(Opened::Guarded(key, view));
            }
        }
        self.lend(key).map(Opened::Direct)
    }

    /// A descriptor through which an open file can be written, once its contents are safe.
    pub(crate) fn lend(&mut self, key: Key) -> io::Result<File> {
        self.check_usable(key, true)?;
        let file = match self.open[&key].written_size {
            Some(_) => self.open[&key].file.ok_or(Errno::BADF)?,
            None => self.prepare_for_writing(key, u64::MAX)?.0,
        };
        // The system leaves these when a file is written through a mapping, and only its owner can take them away.
        let (path, mode) = (self.open[&key].path.clone(), self.tree.file_stat(file)?.traits.mode);
        if mode & SETUID_SETGID != 0 && mode & 0o111 != 0 {
            return Err(self.forbid("writing", &path.unwrap_or_default(), "it is a program with rights of its own"));
        }
        let is_listed = path.as_ref().is_some_and(|path| self.listed.contains_key(path));
        self.real()?.lend(file, path.as_deref(), is_listed)?;
        self.real()?.disk().file(file)?.try_clone()
    }

    pub(crate) fn take_has_replaced(&mut self) -> bool {
        std::mem::take(&mut self.has_replaced)
    }

    /// Finds out what the processes have written by themselves. They hold so many bytes in files that have no name,
    /// and with `None` no process is left.
    pub(crate) fn review_writes(&mut self, nameless_bytes: Option<u64>) {
        self.tree.real().into_iter().for_each(|real| real.review_loans(nameless_bytes.is_none()));
        self.note_lent_writes();
        let (mut folders, mut bytes) =
            (Vec::from_iter(self.rules.caches().map(PathBuf::from)), nameless_bytes.unwrap_or(0));
        while let Some(folder) = folders.pop() {
            for (name, ..) in self.tree.list(&folder).into_iter().flatten().map_while(Result::ok) {
                match self.tree.stat(&folder.join(&name)) {
                    Ok(found) if found.is_folder() => folders.push(folder.join(name)),
                    found => bytes += found.map_or(0, |file| file.layout.blocks * 512),
                }
            }
        }
        let _ = self.guard.spend(Limit::BytesWritten, bytes.saturating_sub(self.temporary_bytes));
        self.temporary_bytes = bytes;
    }

    pub(crate) fn describe_disk(&mut self, at: At) -> io::Result<StatFs> {
        let place = self.locate(at, Follow::Yes)?;
        self.existing(&place, Errno::NOENT)?;
        let real = place.path.ancestors().find(|path| path.symlink_metadata().is_ok_and(|it| !it.is_symlink()));
        Ok(rustix::fs::statfs(real.unwrap_or(&place.path))?)
    }

    /// Links, devices and the folders on the way to a mount seem to have none.
    pub(crate) fn attributes(&mut self, at: At, follow: bool) -> io::Result<Attributes> {
        let place = self.locate(at, Follow::when(follow))?;
        let kind = self.existing(&place, Errno::NOENT)?.kind;
        if matches!(kind, FileKind::Link | FileKind::Special) || place.sight == Sight::Passage {
            return Ok(Attributes::default());
        }
        match self.tree.attributes(&place.path) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(Attributes::default()),
            found => found,
        }
    }

    /// Without a value, removes it.
    pub(crate) fn set_attribute(&mut self, at: At, follow: bool, name: &str, value: Option<String>) -> io::Result<()> {
        let place = self.locate(at, Follow::when(follow))?;
        self.check_writable(&place)?;
        let was = place.stat.ok_or(Errno::NOENT)?;
        // Programs that copy a file pass over this error.
        let is_cache = was.is_folder() && self.rules.is_cache(&place.path);
        if !is_harmless(name) || is_cache || matches!(was.kind, FileKind::Link | FileKind::Special) {
            return Err(Errno::NOTSUP.into());
        }
        let is_anothers = !self.user.owns(&was) && self.is_shared(&place.path, &was);
        if is_anothers || self.rules.is_pinned(&place.path, place.folder_id()) {
            return Err(Errno::PERM.into());
        }
        let own = self.tree.attributes(&place.path)?;
        let mut all = own.clone();
        match value {
            Some(value) => _ = all.0.insert(name.into(), value),
            None => _ = all.0.remove(name).ok_or(Errno::NODATA)?,
        }
        if all != own {
            // The journal has all that it had before.
            self.guard.spend(Limit::BytesWritten, own.0.values().map(|value| value.len() as u64).sum())?;
            let was = self.unshared(&place.path, was)?;
            self.edit(Edit::Set { path: &place.path, was: &was, setting: Setting::Attributes(&all) })?;
            self.note_modified(&place.path);
        }
        Ok(())
    }
}
