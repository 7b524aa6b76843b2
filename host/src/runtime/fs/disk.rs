//! The real files, reached only through folder handles and without following any link.
//!
//! So a folder that is swapped for a link between a check and its use leads nowhere.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use cap_fs_ext::DirExt;
use cap_std::fs::{Dir, FileType, Permissions, PermissionsExt};
use rustix::fs::{Access, AtFlags, DirEntryExt, Gid, Mode, OFlags, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, Uid};
use rustix::io::Errno;

use super::attributes::Attributes;
use super::rules::has_reserved_name;
use super::system;
use super::tree::{Edit, FileId, FileKind, Handle, Listing, OpenFor, Setting, Source, Stat, Time, Tree};

/// A handle follows its folder when another process moves that away, so none is trusted for long.
const HANDLE_LIFE: Duration = Duration::from_millis(2);
const KEPT_HANDLES: usize = 16;
pub(super) const SETUID_SETGID: u32 = 0o6000;

pub(super) struct Disk {
    folders: Vec<(PathBuf, Arc<Dir>)>,
    folders_since: Instant,
    /// The folder that was last asked about, and whether it is on a pool.
    last_kind: Option<(Weak<Dir>, bool)>,
    files: HashMap<Handle, OpenFile>,
    next_handle: usize,
    /// The rules know these by one path. A bind mount, a hard link or other letter case could give them a second.
    protected: Vec<(FileId, PathBuf)>,
    trusts_caches: bool,
    /// Files that a process may be writing. For the time of one change they seem to keep this size and time.
    pub(super) frozen: HashMap<FileId, (u64, Time)>,
    /// The number that a pool gives another name of one of those, and that file's own.
    pub(super) frozen_twins: HashMap<FileId, FileId>,
}

struct OpenFile {
    file: File,
    appends: bool,
}

impl Disk {
    /// For nzbox's own work.
    pub(super) fn new() -> Self {
        Self::guarding([].into_iter())
    }

    /// For a guest.
    pub(super) fn guarding<'a>(protected: impl Iterator<Item = &'a Path>) -> Self {
        let protected = protected.filter_map(|path| Some((identify(path)?, path.into()))).collect();
        let (folders, files, frozen, frozen_twins) = Default::default();
        Self {
            folders,
            folders_since: Instant::now(),
            last_kind: None,
            files,
            next_handle: 0,
            protected,
            trusts_caches: false,
            frozen,
            frozen_twins,
        }
    }

    fn checked(&self, mut stat: Stat, path: &Path) -> io::Result<Stat> {
        let mut known_paths = self.protected.iter().filter(|(id, _)| *id == stat.id).peekable();
        if known_paths.peek().is_some() && known_paths.all(|(_, known)| known != path) {
            return Err(Errno::ACCESS.into());
        }
        if let Some(frozen) = self.frozen.get(self.frozen_twins.get(&stat.id).unwrap_or(&stat.id)) {
            (stat.size, stat.traits.modified) = *frozen;
        }
        Ok(stat)
    }

    fn folder(&mut self, path: &Path) -> io::Result<Arc<Dir>> {
        if self.folders_since.elapsed() > HANDLE_LIFE {
            self.folders.clear();
            self.folders_since = Instant::now();
        }
        let kept = |wanted: &Path| self.folders.iter().rev().find(|(known, _)| known.as_os_str() == wanted.as_os_str());
        let (mut reached, mut folder) = match kept(path).or_else(|| path.ancestors().skip(1).find_map(kept)) {
            Some((known, folder)) if known.as_os_str() == path.as_os_str() => return Ok(folder.clone()),
            Some(nearest) => nearest.clone(),
            None => ("/".into(), Arc::new(Dir::open_ambient_dir("/", cap_std::ambient_authority())?)),
        };
        for name in path.strip_prefix(&reached).map_err(|_| Errno::INVAL)? {
            folder = Arc::new(folder.open_dir_nofollow(name)?);
            reached.push(name);
            if !self.protected.is_empty() {
                self.checked(system::stat(&folder, "".as_ref(), false)?, &reached)?;
            }
            self.folders.drain(..(self.folders.len() + 1).saturating_sub(KEPT_HANDLES));
            self.folders.push((reached.clone(), folder.clone()));
        }
        Ok(folder)
    }

    fn split<'a>(&mut self, path: &'a Path) -> io::Result<(Arc<Dir>, &'a OsStr)> {
        let (folder, name) = super::tree::split(path);
        Ok((self.folder(folder)?, name))
    }

    fn forget_below(&mut self, path: &Path) {
        self.folders.retain(|(known, _)| !known.starts_with(path));
    }

    pub(super) fn file(&self, handle: Handle) -> io::Result<&File> {
        Ok(&self.files.get(&handle).ok_or(Errno::BADF)?.file)
    }

    /// Without `NONBLOCK`, a FIFO that has just taken the file's place would hold this thread for ever.
    fn open_any(&mut self, path: &Path, flags: OFlags, mode: u32) -> io::Result<File> {
        let (folder, name) = self.split(path)?;
        let flags = flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(&folder, name, flags, Mode::from_raw_mode(mode as _))?.into())
    }

    /// Ends a handle without closing its file.
    pub(super) fn take_file(&mut self, handle: Handle) -> io::Result<File> {
        Ok(self.files.remove(&handle).ok_or(Errno::BADF)?.file)
    }

    #[cfg(confines)]
    pub(super) fn open_folder(&mut self, path: &Path) -> io::Result<File> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(self.folder(path)?, ".", flags, Mode::empty())?.into())
    }

    fn open_regular(&mut self, path: &Path, flags: OFlags, mode: u32) -> io::Result<(Handle, Stat)> {
        let file = self.open_any(path, flags, mode)?;
        let stat = self.checked(system::stat(&file, "".as_ref(), true)?, path)?;
        if stat.kind != FileKind::File {
            return Err(Errno::ACCESS.into());
        }
        self.next_handle += 1;
        self.files.insert(Handle(self.next_handle), OpenFile { file, appends: false });
        Ok((Handle(self.next_handle), stat))
    }

    pub(super) fn is_pooled(&mut self, folder: &Path) -> bool {
        let Ok(folder) = self.folder(folder) else { return false };
        // A handle stays on its disk.
        self.last_kind.take_if(|(known, _)| !std::ptr::eq(known.as_ptr(), Arc::as_ptr(&folder)));
        self.last_kind.get_or_insert_with(|| (Arc::downgrade(&folder), system::is_pooled(&folder))).1
    }

    /// The branches of a mergerfs pool that have a name. `None` if the disk does not tell.
    pub(super) fn branches(&mut self, path: &Path) -> Option<Vec<Vec<u8>>> {
        self.is_pooled(super::tree::parent(path)).then(|| system::branches(path))?
    }

    pub(super) fn can_exchange(&mut self, folder: &Path) -> bool {
        self.folder(folder).is_ok_and(system::can_exchange)
    }

    /// Swaps two files in one step.
    pub(super) fn exchange(&mut self, a: &Path, b: &Path) -> io::Result<()> {
        let ((a_folder, a), (b_folder, b)) = (self.split(a)?, self.split(b)?);
        #[cfg(any(target_os = "linux", target_os = "macos"))]
        return Ok(rustix::fs::renameat_with(&a_folder, a, &b_folder, b, rustix::fs::RenameFlags::EXCHANGE)?);
        #[cfg(not(any(target_os = "linux", target_os = "macos")))]
        return (a_folder, a, b_folder, b, Err(Errno::NOTSUP.into())).4;
    }

    fn rename(&mut self, from: &Path, to: &Path, how: Renaming) -> io::Result<()> {
        let ((old_folder, old), (new_folder, new)) = (self.split(from)?, self.split(to)?);
        if how != Renaming::Replacing {
            #[cfg(any(target_os = "linux", target_os = "macos"))]
            match rustix::fs::renameat_with(&old_folder, old, &new_folder, new, rustix::fs::RenameFlags::NOREPLACE) {
                // NFS and many FUSE drives lack the flag.
                Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
                renamed => return Ok(renamed?),
            }
            // A link never replaces either, but then the old name must be one that nobody else uses.
            if how == Renaming::FromOwnName && self.link_exactly(from, to) {
                return old_folder.remove_file(old);
            }
            if system::stat(&new_folder, new, true).is_ok() {
                return Err(Errno::EXIST.into());
            }
        }
        old_folder.rename(old, &new_folder, new)
    }

    /// Whether a hard link could be made. A pool can be set to make a symbolic one where it cannot.
    pub(super) fn link_exactly(&mut self, source: &Path, path: &Path) -> bool {
        let (Ok((old_folder, old)), Ok((new_folder, new))) = (self.split(source), self.split(path)) else {
            return false;
        };
        if old_folder.hard_link(old, &new_folder, new).is_err() {
            return false;
        }
        let kind = |folder, name| system::stat(folder, name, true).map(|stat| stat.kind).ok();
        let is_symbolic =
            kind(&new_folder, new) == Some(FileKind::Link) && kind(&old_folder, old) != Some(FileKind::Link);
        if is_symbolic {
            let _ = new_folder.remove_file(new);
        }
        !is_symbolic
    }

    fn set(&mut self, path: &Path, was: &Stat, setting: Setting) -> io::Result<()> {
        let (folder, name) = self.split(path)?;
        match setting {
            Setting::Mode(mode) => match self.open_any(path, OFlags::RDONLY, 0) {
                // An unreadable file has to be changed by name.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    folder.set_permissions(name, Permissions::from_mode(mode))
                }
                file => file?.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode)),
            },
            Setting::Times { accessed: None, modified: None } => Ok(()),
            Setting::Times { accessed, modified } => {
                // Older FUSE drives pass over a call that leaves one of the two out.
                let is_partial = (accessed.is_none() || modified.is_none()) && system::is_pooled(&folder);
                let times = Timestamps {
                    last_access: to_timespec(accessed.or(is_partial.then_some(was.accessed))),
                    last_modification: to_timespec(modified.or(is_partial.then_some(was.traits.modified))),
                };
                rustix::fs::utimensat(&folder, name, &times, AtFlags::SYMLINK_NOFOLLOW)?;
                let file = self.frozen_twins.get(&was.id).unwrap_or(&was.id);
                if let Some((_, time)) = self.frozen.get_mut(file).filter(|_| modified.is_some()) {
                    *time = system::stat(&folder, name, true)?.traits.modified;
                }
                Ok(())
            }
            Setting::Owner(user, group) | Setting::FirstOwner(user, group) => {
                let (user, group) = (user.map(Uid::from_raw), Some(Gid::from_raw(group)));
                Ok(rustix::fs::chownat(&folder, name, user, group, AtFlags::SYMLINK_NOFOLLOW)?)
            }
            Setting::Attributes(attributes) => attributes.give_to(&self.open_any(path, OFlags::RDONLY, 0)?),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Renaming {
    Replacing,
    ToFreeName,
    /// To a free name, from one of nzbox's own.
    FromOwnName,
}

/// Renames a file unless the new name is taken. Links on the way to either are followed.
pub(crate) fn rename_to_free_name(from: &Path, to: &Path) -> io::Result<()> {
    let real = |path: &Path| {
        Ok::<_, io::Error>(super::tree::parent(path).canonicalize()?.join(path.file_name().unwrap_or_default()))
    };
    Disk::new().rename(&real(from)?, &real(to)?, Renaming::ToFreeName)
}

pub(super) fn identify(path: &Path) -> Option<FileId> {
    Some(system::stat(rustix::fs::CWD, path.as_os_str(), false).ok()?.id)
}

fn to_kind(file_type: FileType) -> FileKind {
    match (file_type.is_file(), file_type.is_dir(), file_type.is_symlink()) {
        (true, ..) => FileKind::File,
        (_, true, _) => FileKind::Folder,
        (.., true) => FileKind::Link,
        _ => FileKind::Special,
    }
}

fn to_timespec(time: Option<Time>) -> Timespec {
    match time {
        None => Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        Some(Time::PRESENT) => Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
        Some(Time(seconds, nanoseconds)) => Timespec { tv_sec: seconds, tv_nsec: nanoseconds as _ },
    }
}

impl Tree for Disk {
    fn enter(&mut self, folder: &Path) -> io::Result<()> {
        self.folder(folder).map(drop)
    }

    fn stat(&mut self, path: &Path) -> io::Result<Stat> {
        let (folder, name) = self.split(path)?;
        let mut stat = system::stat(&folder, name, !self.trusts_caches)?;
        // A pool caches each name by itself, and misses what is done through another.
        if self.trusts_caches && stat.links > 1 && !stat.is_folder() {
            stat = system::stat(&folder, name, true)?;
        }
        self.checked(stat, path)
    }

    fn trust_caches(&mut self, trusts: bool) {
        self.trusts_caches = trusts;
    }

    fn attributes(&mut self, path: &Path) -> io::Result<Attributes> {
        Attributes::of(&self.open_any(path, OFlags::RDONLY, 0)?)
    }

    fn check_access(&mut self, path: &Path, rights: Access) -> io::Result<()> {
        let (folder, name) = self.split(path)?;
        Ok(rustix::fs::accessat(&folder, name, rights, AtFlags::empty())?)
    }

    fn source(&mut self, path: &Path) -> Source {
        if !self.is_pooled(super::tree::parent(path)) {
            return Source::Disk;
        }
        system::branches(path).and_then(|all| all.into_iter().next()).map_or(Source::Unknown, Source::Branch)
    }

    fn are_apart(&mut self, a: &Path, b: &Path) -> bool {
        let (Ok(a), Ok(b)) = (self.folder(a), self.folder(b)) else { return false };
        // "." cannot be renamed, but two mounts are found out first, even two of one disk.
        let device = |folder| system::stat(folder, "".as_ref(), false).map(|stat| stat.id.device).ok();
        rustix::fs::renameat(&a, ".", &b, ".") == Err(Errno::XDEV) || device(&a) != device(&b)
    }

    fn read_link(&mut self, path: &Path) -> io::Result<PathBuf> {
        self.split(path).and_then(|(folder, name)| folder.read_link_contents(name))
    }

    fn list(&mut self, folder: &Path) -> io::Result<Listing> {
        Ok(Box::new(self.folder(folder)?.entries()?.map(|entry| {
            let entry = entry?;
            let kind = match to_kind(entry.file_type()?) {
                // Some drives do not give the kind along with the name.
                FileKind::Special => entry.metadata().map_or(FileKind::Special, |it| to_kind(it.file_type())),
                kind => kind,
            };
            Ok((entry.file_name(), kind, entry.ino()))
        })))
    }

    fn apply(&mut self, edit: Edit) -> io::Result<()> {
        match edit {
            Edit::MakeFolder { path, mode } => {
                let (folder, name) = self.split(path)?;
                Ok(rustix::fs::mkdirat(&folder, name, Mode::from_raw_mode(mode as _))?)
            }
            Edit::Symlink { path, target } => {
                self.split(path).and_then(|(folder, name)| folder.symlink_contents(target, name))
            }
            Edit::HardLink { path, source, .. } => {
                let ((old_folder, old), (new_folder, new)) = (self.split(source)?, self.split(path)?);
                old_folder.hard_link(old, &new_folder, new)
            }
            Edit::Remove { path, was } if was.is_folder() => {
                self.forget_below(path);
                self.split(path).and_then(|(folder, name)| folder.remove_dir(name))
            }
            Edit::Remove { path, .. } | Edit::FinishMove { path, .. } | Edit::Unlink { path, .. } => {
                self.split(path).and_then(|(folder, name)| folder.remove_file(name))
            }
            Edit::Restore { kept, path, was } if !was.is_folder() => self.rename(kept, path, Renaming::FromOwnName),
            Edit::Rename { from, to, was, replaced: None } if !was.is_folder() && has_reserved_name(from) => {
                self.rename(from, to, Renaming::FromOwnName)
            }
            Edit::Rename { from, to, was, .. } | Edit::Restore { kept: from, path: to, was } => {
                let is_replacing = matches!(edit, Edit::Rename { replaced: Some(_), .. });
                let renamed =
                    self.rename(from, to, if is_replacing { Renaming::Replacing } else { Renaming::ToFreeName });
                if was.is_folder() {
                    self.forget_below(from);
                    self.forget_below(to);
                }
                renamed
            }
            Edit::Set { path, was, setting } => self.set(path, was, setting),
        }
    }

    fn open(&mut self, path: &Path, purpose: OpenFor) -> io::Result<(Handle, Stat)> {
        // The journal reads what a write is about to replace. A file that it cannot read can still be appended to.
        match self.open_regular(path, if purpose == OpenFor::Reading { OFlags::RDONLY } else { OFlags::RDWR }, 0) {
            Err(error) if purpose == OpenFor::Writing && error.kind() == io::ErrorKind::PermissionDenied => {
                self.open_regular(path, OFlags::WRONLY, 0)
            }
            opened => opened,
        }
    }

    fn create(&mut self, path: &Path, mode: u32) -> io::Result<(Handle, Stat)> {
        self.open_regular(path, OFlags::RDWR | OFlags::CREATE | OFlags::EXCL, mode)
    }

    fn close(&mut self, file: Handle) {
        self.files.remove(&file);
    }

    fn file_stat(&mut self, file: Handle) -> io::Result<Stat> {
        system::stat(self.file(file)?, "".as_ref(), true)
    }

    fn read(&mut self, file: Handle, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file(file)?.read_at(buffer, offset)
    }

    fn write(&mut self, file: Handle, _: Option<&Path>, bytes: &[u8], offset: Option<u64>) -> io::Result<usize> {
        let OpenFile { file, appends } = self.files.get_mut(&file).ok_or(Errno::BADF)?;
        // WASI tells with each write whether it appends, and not when the file is opened.
        if *appends != offset.is_none() {
            rustix::fs::fcntl_setfl(&file, if offset.is_none() { OFlags::APPEND } else { OFlags::empty() })?;
            *appends = offset.is_none();
        }
        match offset {
            Some(offset) => file.write_at(bytes, offset),
            None => file.write(bytes),
        }
    }

    fn set_size(&mut self, file: Handle, _: Option<&Path>, size: u64) -> io::Result<()> {
        self.file(file)?.set_len(size)
    }

    fn copy_range(&mut self, source: Handle, new: Handle, offset: u64, length: u64) -> io::Result<u64> {
        let (mut source, mut new) = (self.file(source)?, self.file(new)?);
        source.seek(SeekFrom::Start(offset))?;
        new.seek(SeekFrom::Start(offset))?;
        // Between two files, `io::copy` leaves the work to the kernel.
        io::copy(&mut source.take(length), &mut new)
    }

    fn sync(&mut self, file: Handle) -> io::Result<()> {
        self.file(file)?.sync_all()
    }

    fn sync_folder(&mut self, folder: &Path) -> io::Result<()> {
        match self.open_any(folder, OFlags::RDONLY, 0).and_then(|folder| folder.sync_all()) {
            Err(error)
                if matches!(Errno::from_io_error(&error), Some(Errno::INVAL | Errno::NOTSUP | Errno::ACCESS)) =>
            {
                Ok(())
            }
            synced => synced,
        }
    }
}
