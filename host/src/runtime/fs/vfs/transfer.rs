//! Copying and moving in the host, so that the data need not pass through the guest.

use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::io::Errno;

use super::super::copy::{FileCopy, Likeness};
use super::super::identity::{Identity, compare};
use super::super::rules::Sight;
use super::super::tree::{self, Edit, FileKind, Setting, Stat, look, parent};
use super::resolve::{Follow, MAX_PATH_BYTES};
use super::{Action, At, OpenMode, Vfs};
use crate::base::progress::Progress;
use crate::runtime::Limit;

/// One thing that has been copied to another disk.
struct Copied {
    from: PathBuf,
    to: PathBuf,
    was: Stat,
    like: Likeness,
}

impl Vfs {
    pub(crate) fn copy(&mut self, from_at: At, to_at: At) -> io::Result<u64> {
        let (from, to) = (self.locate(from_at, Follow::Yes)?, self.locate(to_at, Follow::Yes)?);
        let source = self.existing(&from, Errno::ACCESS)?;
        self.note_read(&from.path, &source);
        self.check_writable(&to)?;
        self.check_incoming(&to.path, FileKind::File)?;
        for stat in [Some(source), to.stat].into_iter().flatten() {
            match stat.kind {
                FileKind::File => {}
                FileKind::Folder => return Err(Errno::ISDIR.into()),
                FileKind::Link | FileKind::Special => return Err(Errno::ACCESS.into()),
            }
        }
        self.guard.spend(Limit::FilesWritten, 1)?;
        let mode = source.traits.mode & 0o777;
        self.tree.check_access(&from.path, Access::READ_OK)?;
        let Some(old) = to.stat else {
            self.prepare_free(&to, FileKind::File)?;
            self.guard.spend(Limit::BytesWritten, source.size)?;
            let copy = FileCopy { length: source.size, is_durable: false, guard: Some(&self.guard) };
            copy.make(&mut *self.tree, &from.path, &to.path, |tree| {
                // Some drives have no modes.
                let _ = tree.apply(Edit::Set { path: &to.path, was: &source, setting: Setting::Mode(mode) });
                Ok(())
            })?;
            self.note_created(&to.path);
            return Ok(source.size);
        };
        if compare(&mut *self.tree, (&to.path, &old), (&from.path, &source)) != Identity::TwoFiles {
            return Err(Errno::INVAL.into());
        }
        self.tree.check_access(&to.path, Access::WRITE_OK)?;
        if !self.user.owns(&old) {
            // This fails before anything has changed, where the mode could not be set afterwards.
            self.set_mode(to_at, old.traits.mode & 0o777)?;
        }
        if self.can_replace(&to.path, &old) {
            match self.replace_with_copy(&to.path, &old, (&from.path, source.size), Some(mode), true) {
                Err(error) if Errno::from_io_error(&error) == Some(Errno::NOTSUP) => {}
                replaced => return replaced.map(|_| source.size),
            }
        }
        self.copy_in_place(from_at, to_at, mode).map(|()| source.size)
    }

    fn copy_in_place(&mut self, from: At, to: At, mode: u32) -> io::Result<()> {
        let source = self.open(from, OpenMode::READ)?;
        let copied =
            self.open(to, OpenMode { read: false, write: true, truncate: true, ..OpenMode::READ }).and_then(|target| {
                let mut offset = 0;
                let copied = loop {
                    match self
                        .read(source, offset, u64::MAX)
                        .and_then(|it| self.write(target, Some(offset), &it).map(|()| it.len()))
                    {
                        Ok(length @ 1..) => offset += length as u64,
                        end => break end,
                    }
                };
                self.close(target);
                copied
            });
        self.close(source);
        copied.and_then(|_| self.set_mode(to, mode))
    }

    /// Moves to a free name. Across disks, nothing is removed until everything has been copied.
    pub(crate) fn move_to(&mut self, from: At, to: At) -> io::Result<()> {
        let (from, to) = (self.locate(from, Follow::No)?, self.locate(to, Follow::No)?);
        let was = self.removable(&from)?;
        if to.stat.is_some() {
            return Err(Errno::EXIST.into());
        }
        match self.rename_place(&from, &to) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices && to.sight == Sight::Write => {}
            renamed => return renamed,
        }
        if self.rules.is_cache(&from.path) || self.rules.is_cache(&to.path) {
            return Err(Errno::XDEV.into());
        }

        self.tree.check_access(parent(&from.path), Access::WRITE_OK)?;
        let (mut copies, _progress) = (Vec::new(), Progress::begin("Moving", &from.path));
        let copied =
            self.copy_tree(&from.path, &to.path, was, &mut copies).and_then(|()| self.check_unchanged(&copies));
        if let Err(error) = copied {
            for Copied { from, to, .. } in copies.iter().rev() {
                // If another program has deleted the original, the copy is all there is.
                if look(&mut *self.tree, from).is_ok_and(|original| original.is_some()) {
                    let _ = tree::remove(&mut *self.tree, to);
                }
            }
            if look(&mut *self.tree, &to.path).is_ok_and(|left| left.is_some()) && !copies.is_empty() {
                self.note_created(&to.path);
            }
            return Err(error);
        }
        let mut removed = Ok(());
        for Copied { from, to, was, like } in copies.iter().rev() {
            removed = removed.and_then(|()| self.remove_original(from, was, to));
            // Only now, since it may be read-only.
            if was.is_folder() {
                let _ = like.pass_on(&mut *self.tree, to);
            }
        }
        match removed {
            Ok(()) => self.note(Action::Moved, &to.path, Some(&from.path)),
            Err(_) => self.note_created(&to.path),
        }
        removed
    }

    /// A copy of a file that was written meanwhile is neither the old file nor the new.
    fn check_unchanged(&mut self, copies: &[Copied]) -> io::Result<()> {
        for Copied { from, was, .. } in copies.iter().filter(|copied| !copied.was.is_folder()) {
            let facts = |file: &Stat| (file.kind, file.size, file.traits.modified, file.born);
            if look(&mut *self.tree, from)?.is_some_and(|now| facts(&now) != facts(was)) {
                return Err(Errno::BUSY.into());
            }
        }
        Ok(())
    }

    fn remove_original(&mut self, path: &Path, was: &Stat, copy: &Path) -> io::Result<()> {
        let Some(now) = look(&mut *self.tree, path)? else { return Ok(()) };
        let was = &Stat { links: now.links, ..*was };
        self.tree.apply(if was.is_folder() {
            Edit::Remove { path, was }
        } else {
            Edit::FinishMove { path, was, copy }
        })?;
        self.name_gone(path, was);
        Ok(())
    }

    /// Adds each copy to `copies`, a folder before what is in it.
    fn copy_tree(&mut self, from: &Path, to: &Path, was: Stat, copies: &mut Vec<Copied>) -> io::Result<()> {
        let mut waiting = vec![(from.to_owned(), to.to_owned(), was)];
        while let Some((from, to, was)) = waiting.pop() {
            let like = self.copy_one(&from, &to, &was)?;
            copies.push(Copied { from, to, was, like });
            let Some(Copied { from, to, .. }) = copies.last().filter(|copied| copied.was.is_folder()) else { continue };
            for entry in self.tree.list(from)? {
                let (name, ..) = entry?;
                waiting.push((from.join(&name), to.join(&name), self.tree.stat(&from.join(&name))?));
            }
        }
        Ok(())
    }

    fn copy_one(&mut self, from: &Path, to: &Path, was: &Stat) -> io::Result<Likeness> {
        if to.as_os_str().len() > MAX_PATH_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        if [from, to].iter().any(|path| self.rules.sight(path) != Sight::Write) {
            return Err(Errno::ACCESS.into());
        }
        if was.kind == FileKind::Special {
            return Err(self.forbid("moving", from, "it is a pipe, a socket or a device"));
        }
        let like = Likeness::of(&mut *self.tree, from, was);
        match was.kind {
            // It must be writable while it is being filled.
            FileKind::Folder => self.edit(Edit::MakeFolder { path: to, mode: was.traits.mode & 0o777 | 0o700 })?,
            FileKind::File => {
                self.guard.spend(Limit::FilesWritten, 1)?;
                self.guard.spend(Limit::BytesWritten, was.size)?;
                let copy = FileCopy { length: was.size, is_durable: true, guard: Some(&self.guard) };
                copy.make(&mut *self.tree, from, to, |tree| like.pass_on(tree, to))?;
            }
            _ => self.tree.read_link(from).and_then(|target| self.edit(Edit::Symlink { path: to, target: &target }))?,
        }
        Ok(like)
    }
}
