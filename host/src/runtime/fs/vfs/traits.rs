//! A file's mode, owner, times and attributes, and what may be done with it.

use std::io;

use rustix::fs::{Access, StatVfs};
use rustix::io::Errno;

use super::super::copy::add_attributes;
use super::super::disk::SETUID_SETGID;
use super::super::rules::Sight;
use super::super::tree::{Edit, FileKind, Setting, Stat, Time};
use super::resolve::Follow;
use super::{At, Key, Vfs};
use crate::base::os_text;
use crate::protocol::Capability;
use crate::runtime::Limit;

const SETUID: u32 = 0o4000;
const STICKY: u32 = 0o1000;

impl Vfs {
    /// Also gives the disk that it is really on, which a passage's own stat does not tell.
    pub(crate) fn stat_with_disk(&mut self, at: At, follow: bool) -> io::Result<(Stat, u64)> {
        let stat = self.stat_at(at, follow)?;
        if stat.id.device != 0 {
            return Ok((stat, stat.id.device));
        }
        let passage = self.locate(at, Follow::when(follow))?.path;
        Ok((stat, self.tree.stat(&passage).map_or(0, |real| real.id.device)))
    }

    /// Fails unless both the grants and the system allow it.
    pub(crate) fn check_access(&mut self, at: At, follow: bool, rights: Access) -> io::Result<()> {
        let place = self.locate(at, Follow::when(follow))?;
        let found = self.existing(&place, Errno::NOENT)?;
        match place.sight {
            Sight::Write => {}
            _ if !rights.contains(Access::WRITE_OK) => {}
            // Natively too, a script's own folder may be read-only. It has only asked.
            _ if self.rules.is_read_only(&place.path) || self.rules.is_hidden(&place.path) => Err(Errno::ACCESS)?,
            _ => return Err(self.deny(&place, Capability::Write)),
        }
        let is_real = matches!(place.sight, Sight::Read | Sight::Write) && found.kind != FileKind::Link;
        if is_real && !rights.is_empty() { self.tree.check_access(&place.path, rights) } else { Ok(()) }
    }

    pub(crate) fn measure_disk(&mut self, at: At) -> io::Result<StatVfs> {
        let place = self.locate(at, Follow::Yes)?;
        self.existing(&place, Errno::NOENT)?;
        // In a dry run it may not really be there.
        let real = place.path.ancestors().find(|path| path.symlink_metadata().is_ok_and(|it| !it.is_symlink()));
        Ok(rustix::fs::statvfs(real.unwrap_or(&place.path))?)
    }

    pub(crate) fn is_ungranted(&mut self, at: At) -> bool {
        self.locate(at, Follow::EvenMissing).is_ok_and(|place| matches!(place.sight, Sight::Outside | Sight::Hidden))
    }

    pub(crate) fn set_owner(&mut self, at: At, follow: bool, user: Option<u32>, group: Option<u32>) -> io::Result<()> {
        let place = self.locate(at, Follow::when(follow))?;
        self.check_writable(&place)?;
        let was = place.stat.ok_or(Errno::NOENT)?;
        // To the system, the highest number means "as it is".
        let [user, group] = [user, group].map(|id| id.filter(|id| *id != u32::MAX));
        let new = (user.unwrap_or(was.traits.user), group.unwrap_or(was.traits.group));
        if new == (was.traits.user, was.traits.group) && (self.user.owns(&was) || user.or(group).is_none()) {
            return Ok(());
        }
        if was.kind == FileKind::Special || self.rules.is_pinned(&place.path, place.folder_id()) {
            let why = "it is a device, or holds files that no extension may change";
            return Err(self.forbid("the owner of", &place.path, why));
        }
        // The system would take those away. An undo would give them back, to whatever the new owner had written.
        if was.kind == FileKind::File
            && (was.traits.mode & SETUID_SETGID != 0
                || self.tree.attributes(&place.path).is_ok_and(|it| it.has_privileges()))
        {
            return Err(self.forbid("the owner of", &place.path, "it is a program with rights of its own"));
        }
        // The disk decides, unless a copy would be made first.
        let is_allowed =
            self.user.is_root() || (self.user.owns(&was) && new.0 == self.user.id && self.user.is_in(new.1));
        if !is_allowed && self.is_shared(&place.path, &was) {
            return Err(Errno::PERM.into());
        }
        let was = self.unshared(&place.path, was)?;
        self.edit(Edit::Set { path: &place.path, was: &was, setting: Setting::Owner(user, new.1) })?;
        self.note_modified(&place.path);
        Ok(())
    }

    pub(crate) fn set_mode(&mut self, at: At, mode: u32) -> io::Result<()> {
        let place = self.locate(at, Follow::Yes)?;
        self.check_writable(&place)?;
        let was = place.stat.ok_or(Errno::NOENT)?;
        // The host must be able to empty these.
        let mode = mode & 0o7777 | if was.is_folder() && self.rules.is_cache(&place.path) { 0o700 } else { 0 };
        if mode & if was.is_folder() { SETUID } else { SETUID_SETGID | STICKY } != 0 {
            return Err(self.forbid(
                "the mode of",
                &place.path,
                "setuid is never set, and setgid and sticky only on folders",
            ));
        }
        // Some drives have no owners of their own, and let anyone set a mode. So the disk decides, unless a copy would.
        if !self.user.owns(&was) && self.is_shared(&place.path, &was) {
            return Err(Errno::PERM.into());
        }
        if mode == was.traits.mode && self.user.owns(&was) {
            return Ok(());
        }
        if was.kind == FileKind::Special || self.rules.is_pinned(&place.path, place.folder_id()) {
            return Err(self.forbid(
                "the mode of",
                &place.path,
                "it is a device, or holds files that no extension may change",
            ));
        }
        let was = self.unshared(&place.path, was)?;
        self.edit(Edit::Set { path: &place.path, was: &was, setting: Setting::Mode(mode) })?;
        self.note_modified(&place.path);
        Ok(())
    }

    /// Adds one file's extended attributes and ACLs to another's, as Python's `shutil.copystat` does.
    pub(crate) fn copy_attributes(&mut self, from: At, to: At) -> io::Result<()> {
        let (from, to) = (self.locate(from, Follow::Yes)?, self.locate(to, Follow::Yes)?);
        let source = self.existing(&from, Errno::ACCESS)?;
        self.check_writable(&to)?;
        let was = to.stat.ok_or(Errno::NOENT)?;
        if from.sight == Sight::Passage || [source.kind, was.kind].contains(&FileKind::Special) {
            return Ok(());
        }
        let added = self.tree.attributes(&from.path)?;
        if added == Default::default() {
            return Ok(());
        }
        if self.rules.is_pinned(&to.path, to.folder_id()) || (!self.user.owns(&was) && self.is_shared(&to.path, &was)) {
            return Err(Errno::PERM.into());
        }
        self.guard.spend(Limit::FilesWritten, 1)?;
        let was = self.unshared(&to.path, was)?;
        if add_attributes(&mut *self.tree, &to.path, &was, &added)? {
            self.note_modified(&to.path);
        }
        Ok(())
    }

    /// The widest mode that a folder's default ACL gives to what is made in it, if it has one.
    pub(crate) fn default_mode(&mut self, folder: At) -> io::Result<Option<u32>> {
        let place = self.locate(folder, Follow::Yes)?;
        let is_writable_folder = place.sight == Sight::Write && place.folder_id().is_some();
        Ok(if is_writable_folder { self.tree.attributes(&place.path)?.default_mode() } else { None })
    }

    pub(crate) fn set_times_at(
        &mut self,
        at: At,
        follow: bool,
        accessed: Option<Time>,
        modified: Option<Time>,
    ) -> io::Result<()> {
        let place = self.locate(at, Follow::when(follow))?;
        self.check_writable(&place)?;
        let was = place.stat.ok_or(Errno::NOENT)?;
        // A copy would be this user's own, and would allow what the file does not.
        if !self.user.owns(&was) && self.is_shared(&place.path, &was) {
            match (accessed, modified) {
                (Some(Time::PRESENT), Some(Time::PRESENT)) => self.tree.check_access(&place.path, Access::WRITE_OK)?,
                _ => return Err(Errno::PERM.into()),
            }
        }
        let was = self.unshared(&place.path, was)?;
        self.edit(Edit::Set { path: &place.path, was: &was, setting: Setting::Times { accessed, modified } })?;
        self.note_modified(&place.path);
        Ok(())
    }

    pub(crate) fn set_times(&mut self, key: Key, accessed: Option<Time>, modified: Option<Time>) -> io::Result<()> {
        // Nobody can see the times of a file that has no name.
        let Some(path) = self.opened(key)?.path.clone() else { return Ok(()) };
        self.set_times_at(At(super::ROOT, &format!(".{}", os_text::encode(&path))), false, accessed, modified)
    }
}
