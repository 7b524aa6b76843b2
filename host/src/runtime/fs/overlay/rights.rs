//! What the system would allow this user, so that a change fails here where it would fail for real.

use std::io;
use std::path::Path;

use rustix::fs::Access;
use rustix::io::Errno;

use super::super::tree::{FileKind, Setting, Time, Traits, Tree, parent};
use super::Overlay;

const SETGID: u32 = 0o2000;
const STICKY: u32 = 0o1000;

impl Overlay {
    pub(super) fn check_rights(&mut self, node: usize, rights: Access) -> io::Result<()> {
        let node = &self.nodes[node];
        if let Some(path) = node.origin.as_ref().filter(|_| !node.has_own_mode) {
            return self.disk.check_access(path, rights);
        }
        // It was made or given its mode here, so this user owns it.
        let needed = [(Access::READ_OK, 0o400), (Access::WRITE_OK, 0o200), (Access::EXEC_OK, 0o100)];
        let lacks = needed.iter().any(|(right, bit)| rights.contains(*right) && node.stat.traits.mode & bit == 0);
        if lacks && !self.user.is_root() { Err(Errno::ACCESS.into()) } else { Ok(()) }
    }

    pub(super) fn check_may_add(&mut self, path: &Path) -> io::Result<()> {
        let folder = self.find(parent(path))?;
        self.check_rights(folder, Access::WRITE_OK | Access::EXEC_OK)
    }

    pub(super) fn check_may_remove(&mut self, path: &Path) -> io::Result<()> {
        self.check_may_add(path)?;
        let (folder, file) = (self.stat(parent(path))?, self.stat(path)?);
        let is_protected = folder.traits.mode & STICKY != 0 && !self.user.owns(&folder) && !self.user.owns(&file);
        if is_protected { Err(Errno::PERM.into()) } else { Ok(()) }
    }

    /// Most Linux systems let a user link another's file only if they could also read and write it.
    pub(super) fn check_may_link(&mut self, node: usize) -> io::Result<()> {
        let stat = self.nodes[node].stat;
        let is_restricted = || std::fs::read("/proc/sys/fs/protected_hardlinks").is_ok_and(|it| it.starts_with(b"1"));
        let is_allowed = self.user.owns(&stat)
            || (stat.kind == FileKind::File && self.check_rights(node, Access::READ_OK | Access::WRITE_OK).is_ok())
            || !is_restricted();
        if is_allowed { Ok(()) } else { Err(Errno::PERM.into()) }
    }

    pub(super) fn set(&mut self, path: &Path, setting: Setting) -> io::Result<()> {
        let index = self.find(path)?;
        let is_owner = self.user.owns(&self.nodes[index].stat);
        match setting {
            Setting::Times { accessed: Some(Time::PRESENT), modified: Some(Time::PRESENT) }
            | Setting::Attributes(_)
                if !is_owner =>
            {
                self.check_rights(index, Access::WRITE_OK)?
            }
            Setting::Owner(user, group) | Setting::FirstOwner(user, group)
                if !self.user.is_root() && (user.is_some_and(|it| it != self.user.id) || !self.user.is_in(group)) =>
            {
                return Err(Errno::PERM.into());
            }
            _ if !is_owner => return Err(Errno::PERM.into()),
            _ => match self.check_rights(index, Access::WRITE_OK) {
                Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => return Err(error),
                _ => {}
            },
        }
        let node = &mut self.nodes[index];
        let traits = &mut node.stat.traits;
        match setting {
            Setting::Mode(mode) => {
                traits.mode = if self.user.is_in(traits.group) { mode } else { mode & !SETGID };
                node.has_own_mode = true;
            }
            Setting::Times { accessed, modified } => {
                let resolved = |time| if time == Time::PRESENT { Time::now() } else { time };
                traits.modified = modified.map_or(traits.modified, resolved);
                node.stat.accessed = accessed.map_or(node.stat.accessed, resolved);
            }
            Setting::Owner(user, group) | Setting::FirstOwner(user, group) => {
                (traits.user, traits.group) = (user.unwrap_or(traits.user), group)
            }
            Setting::Attributes(attributes) => node.attributes = Some(attributes.clone()),
        }
        Ok(())
    }

    /// What the system would give something new at a path.
    pub(super) fn first_traits(&mut self, path: &Path, kind: FileKind, mode: u32) -> io::Result<Traits> {
        let folder = self.stat(parent(path))?.traits;
        let allowed = self.attributes(parent(path)).unwrap_or_default().default_mode().unwrap_or(!self.umask);
        let mode = match kind {
            FileKind::Link => mode,
            FileKind::Folder => mode & allowed | folder.mode & SETGID,
            FileKind::File | FileKind::Special => mode & allowed,
        };
        let group = if folder.mode & SETGID == 0 { self.user.group } else { folder.group };
        Ok(Traits { mode, user: self.user.id, group, modified: Time::now() })
    }
}
