//! Copying and moving in the host, so that the data need not pass through the guest.

use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::super::rules::Sight;
use super::super::tree::{self, Edit, FileCopy, FileKind, Stat, Time, Traits};
use super::resolve::{Follow, MAX_PATH_BYTES};
use super::{Action, At, OpenMode, Vfs};
use crate::runtime::Limit;

/// One thing that has been copied to another disk.
struct Copied {
    from: PathBuf,
    to: PathBuf,
    was: Stat,
}

impl Vfs {
    pub(crate) fn copy(&mut self, from_at: At, to_at: At) -> io::Result<u64> {
        let (from, to) = (self.locate(from_at, Follow::Yes)?, self.locate(to_at, Follow::Yes)?);
        let source = self.existing(&from, Errno::ACCESS)?;
        self.check_writable(&to)?;
        for stat in [Some(source), to.stat].into_iter().flatten() {
            match stat.kind {
                FileKind::File => {}
                FileKind::Folder => return Err(Errno::ISDIR.into()),
                FileKind::Link | FileKind::Special => return Err(Errno::ACCESS.into()),
            }
        }
        self.guard.spend(Limit::FilesWritten, 1)?;
        let mode = source.traits.mode & 0o777;
        match to.stat {
            Some(old) if old.id == source.id => return Err(Errno::INVAL.into()),
            // The file's other names must see the new contents too.
            Some(old) if self.own_links.contains(&old.id) => self.copy_in_place(from_at, to_at, mode)?,
            Some(old) => {
                let like = Some(Traits { mode, modified: Time::now(), ..old.traits });
                self.copy_over(&from.path, &to.path, &old, FileCopy { length: source.size, like, is_durable: false })?;
            }
            None => {
                self.prepare_free(&to, FileKind::File)?;
                self.guard.spend(Limit::BytesWritten, source.size)?;
                let copy = FileCopy { length: source.size, like: None, is_durable: false };
                let new = copy.make(&mut *self.tree, &from.path, &to.path, Some(&self.guard))?;
                self.note_created(&to.path, Some(new.id));
                // Some drives have no modes.
                let _ = self.tree.apply(Edit::SetMode { path: &to.path, was: &new, mode });
            }
        }
        Ok(source.size)
    }

    fn copy_in_place(&mut self, from: At, to: At, mode: u32) -> io::Result<()> {
        let source = self.open(from, OpenMode::READ)?;
        let copied = self.open(to, OpenMode { write: true, truncate: true, ..OpenMode::READ }).and_then(|target| {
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

        let mut copies = Vec::new();
        if let Err(error) = self.copy_tree(Copied { from: from.path.clone(), to: to.path.clone(), was }, &mut copies) {
            copies.iter().rev().for_each(|copied| drop(tree::remove(&mut *self.tree, &copied.to)));
            return Err(error);
        }
        let removed = copies.iter().rev().try_for_each(|Copied { from, to, was }| {
            self.tree.apply(Edit::Remove { path: from, was, copy: Some(to) })?;
            self.name_gone(from, was);
            if was.is_folder() {
                let made = self.tree.stat(to)?;
                let _ = self.tree.apply(Edit::SetMode { path: to, was: &made, mode: was.traits.mode });
                let _ = self.tree.apply(Edit::SetTimes {
                    path: to,
                    was: &made,
                    accessed: None,
                    modified: Some(was.traits.modified),
                });
            }
            Ok(())
        });
        match removed {
            Ok(()) => self.note(Action::Moved, &to.path, Some(&from.path)),
            Err(_) => self.note_created(&to.path, None),
        }
        removed
    }

    /// Adds each copy to `copies`, a folder before what is in it.
    fn copy_tree(&mut self, root: Copied, copies: &mut Vec<Copied>) -> io::Result<()> {
        let mut waiting = vec![root];
        while let Some(next) = waiting.pop() {
            self.copy_one(&next.from, &next.to, &next.was)?;
            copies.push(next);
            let Some(Copied { from, to, .. }) = copies.last().filter(|copied| copied.was.is_folder()) else { continue };
            for entry in self.tree.list(from)? {
                let (name, ..) = entry?;
                waiting.push(Copied {
                    was: self.tree.stat(&from.join(&name))?,
                    from: from.join(&name),
                    to: to.join(&name),
                });
            }
        }
        Ok(())
    }

    fn copy_one(&mut self, from: &Path, to: &Path, was: &Stat) -> io::Result<()> {
        if to.as_os_str().len() > MAX_PATH_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        if [from, to].iter().any(|path| self.rules.sight(path) != Sight::Write) {
            return Err(Errno::ACCESS.into());
        }
        match was.kind {
            // It must be writable while it is being filled.
            FileKind::Folder => self.edit(Edit::MakeFolder {
                path: to,
                like: Some(Traits { mode: was.traits.mode | 0o700, ..was.traits }),
            }),
            FileKind::Link => {
                self.tree.read_link(from).and_then(|target| self.edit(Edit::Symlink { path: to, target: &target }))
            }
            FileKind::Special => Err(self.forbid("moving", from, "it is a pipe, a socket or a device")),
            FileKind::File => {
                self.guard.spend(Limit::FilesWritten, 1)?;
                self.guard.spend(Limit::BytesWritten, was.size)?;
                let new = FileCopy::exact(was).make(&mut *self.tree, from, to, Some(&self.guard))?;
                // Whatever had this id before is gone.
                for known in [&mut self.created, &mut self.listed, &mut self.own_links] {
                    known.remove(&new.id);
                }
                Ok(())
            }
        }
    }
}
