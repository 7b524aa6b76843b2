//! The real files, reached only through folder handles and without following any link.
//!
//! So a folder that is swapped for a link between a check and its use leads nowhere.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use cap_fs_ext::{DirExt, FollowSymlinks, OpenOptionsFollowExt, OpenOptionsSyncExt};
use cap_std::fs::{Dir, FileType, Metadata, MetadataExt, OpenOptions, OpenOptionsExt, Permissions, PermissionsExt};
use rustix::fs::DirEntryExt;
use rustix::fs::{AtFlags, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT};
use rustix::io::Errno;

use super::tree::{Edit, FileId, FileKind, Handle, Listing, Stat, Time, Traits, Tree};

/// A handle follows its folder when another process moves that away, so none is trusted for long.
const HANDLE_LIFE: Duration = Duration::from_millis(2);
const KEPT_HANDLES: usize = 16;
pub(super) const SETUID_SETGID: u32 = 0o6000;

pub(super) struct Disk {
    folders: Vec<(PathBuf, Arc<Dir>)>,
    folders_since: Instant,
    files: HashMap<Handle, File>,
    next_handle: usize,
    /// The rules know these by one path. A bind mount, a hard link or other letter case could give them a second.
    protected: Vec<(FileId, PathBuf)>,
}

impl Disk {
    pub(super) fn new() -> Self {
        Self::guarding([].into_iter())
    }

    pub(super) fn guarding<'a>(protected: impl Iterator<Item = &'a Path>) -> Self {
        let protected = protected.filter_map(|path| Some((identify(path)?, path.into()))).collect();
        Self { folders: Vec::new(), folders_since: Instant::now(), files: HashMap::new(), next_handle: 0, protected }
    }

    fn checked(&self, metadata: &Metadata, path: &Path) -> io::Result<Stat> {
        let stat = to_stat(metadata);
        let mut known_paths = self.protected.iter().filter(|(id, _)| *id == stat.id).peekable();
        if known_paths.peek().is_some() && known_paths.all(|(_, known)| known != path) {
            return Err(Errno::ACCESS.into());
        }
        Ok(stat)
    }

    fn folder(&mut self, path: &Path) -> io::Result<Arc<Dir>> {
        if self.folders_since.elapsed() > HANDLE_LIFE {
            self.folders.clear();
            self.folders_since = Instant::now();
        }
        let kept = |wanted: &Path| self.folders.iter().rev().find(|(known, _)| known.as_os_str() == wanted.as_os_str());
        let (mut reached, mut folder) = match path.ancestors().find_map(kept) {
            Some((known, folder)) if known.as_os_str() == path.as_os_str() => return Ok(folder.clone()),
            Some(nearest) => nearest.clone(),
            None => ("/".into(), Arc::new(Dir::open_ambient_dir("/", cap_std::ambient_authority())?)),
        };
        for name in path.strip_prefix(&reached).map_err(|_| Errno::INVAL)? {
            folder = Arc::new(folder.open_dir_nofollow(name)?);
            reached.push(name);
            if !self.protected.is_empty() {
                self.checked(&folder.dir_metadata()?, &reached)?;
            }
            self.folders.drain(..(self.folders.len() + 1).saturating_sub(KEPT_HANDLES));
            self.folders.push((reached.clone(), folder.clone()));
        }
        Ok(folder)
    }

    fn split<'a>(&mut self, path: &'a Path) -> io::Result<(Arc<Dir>, &'a OsStr)> {
        Ok((self.folder(path.parent().unwrap_or(path))?, path.file_name().unwrap_or(".".as_ref())))
    }

    fn forget_below(&mut self, path: &Path) {
        self.folders.retain(|(known, _)| !known.starts_with(path));
    }

    fn file(&self, handle: Handle) -> io::Result<&File> {
        self.files.get(&handle).ok_or_else(|| Errno::BADF.into())
    }

    fn open_with(&mut self, path: &Path, options: &mut OpenOptions) -> io::Result<(Handle, Stat)> {
        let (folder, name) = self.split(path)?;
        // Without `nonblock`, a FIFO that has just taken the file's place would hold this thread for ever.
        let file = folder.open_with(name, options.follow(FollowSymlinks::No).nonblock(true))?;
        let stat = self.checked(&file.metadata()?, path)?;
        if stat.kind != FileKind::File {
            return Err(Errno::ACCESS.into());
        }
        self.next_handle += 1;
        self.files.insert(Handle(self.next_handle), file.into_std());
        Ok((Handle(self.next_handle), stat))
    }

    fn rename(&mut self, from: &Path, to: &Path, may_replace: bool) -> io::Result<()> {
        let ((old_folder, old), (new_folder, new)) = (self.split(from)?, self.split(to)?);
        if !may_replace {
            #[cfg(any(target_os = "linux", target_os = "macos"))]
            match rustix::fs::renameat_with(&old_folder, old, &new_folder, new, rustix::fs::RenameFlags::NOREPLACE) {
                // NFS and many FUSE drives lack the flag.
                Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
                renamed => return Ok(renamed?),
            }
            if new_folder.symlink_metadata(new).is_ok() {
                return Err(Errno::EXIST.into());
            }
        }
        old_folder.rename(old, &new_folder, new)
    }

    fn open_any(&mut self, path: &Path) -> io::Result<File> {
        let (folder, name) = self.split(path)?;
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(&folder, name, flags, Mode::empty())?.into())
    }

    fn set_mode(&mut self, path: &Path, mode: u32) -> io::Result<()> {
        match self.open_any(path) {
            // An unreadable file has to be changed by name.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                self.split(path).and_then(|(folder, name)| folder.set_permissions(name, Permissions::from_mode(mode)))
            }
            file => set_file_mode(&file?, mode),
        }
    }
}

/// Renames a file unless the new name is taken. Links on the way to either are followed.
pub(crate) fn rename_to_free_name(from: &Path, to: &Path) -> io::Result<()> {
    let real = |path: &Path| {
        Ok::<_, io::Error>(super::tree::parent(path).canonicalize()?.join(path.file_name().unwrap_or_default()))
    };
    Disk::new().rename(&real(from)?, &real(to)?, false)
}

pub(super) fn identify(path: &Path) -> Option<FileId> {
    Some(to_stat(&Metadata::from_just_metadata(path.symlink_metadata().ok()?)).id)
}

fn set_file_mode(file: &File, mode: u32) -> io::Result<()> {
    file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode))
}

/// As far as this user and this drive allow.
fn imitate(file: &File, like: Traits) {
    let has_owner = std::os::unix::fs::fchown(file, Some(like.user), Some(like.group)).is_ok();
    let _ = set_file_mode(file, if has_owner { like.mode } else { like.mode & !SETUID_SETGID });
}

fn to_kind(file_type: FileType) -> FileKind {
    match (file_type.is_file(), file_type.is_dir(), file_type.is_symlink()) {
        (true, ..) => FileKind::File,
        (_, true, _) => FileKind::Folder,
        (.., true) => FileKind::Link,
        _ => FileKind::Special,
    }
}

fn to_stat(metadata: &Metadata) -> Stat {
    let modified = Time(metadata.mtime(), metadata.mtime_nsec() as u32);
    Stat {
        kind: to_kind(metadata.file_type()),
        id: FileId { device: metadata.dev(), inode: metadata.ino() },
        links: metadata.nlink(),
        size: metadata.size(),
        traits: Traits { mode: metadata.mode() & 0o7777, user: metadata.uid(), group: metadata.gid(), modified },
        accessed: Time(metadata.atime(), metadata.atime_nsec() as u32),
        changed: Time(metadata.ctime(), metadata.ctime_nsec() as u32),
    }
}

fn to_timespec(time: Option<Time>) -> Timespec {
    time.map_or(Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT }, |time| Timespec { tv_sec: time.0, tv_nsec: time.1 as _ })
}

impl Tree for Disk {
    fn enter(&mut self, folder: &Path) -> io::Result<()> {
        self.folder(folder).map(drop)
    }

    fn stat(&mut self, path: &Path) -> io::Result<Stat> {
        let (folder, name) = self.split(path)?;
        self.checked(&folder.symlink_metadata(name)?, path)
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
            Edit::MakeFolder { path, like } => {
                self.split(path).and_then(|(folder, name)| folder.create_dir(name))?;
                like.and_then(|like| self.open_any(path).ok().map(|folder| imitate(&folder, like)));
                Ok(())
            }
            Edit::Symlink { path, target } => {
                self.split(path).and_then(|(folder, name)| folder.symlink_contents(target, name))
            }
            Edit::HardLink { path, source, .. } => {
                let ((old_folder, old), (new_folder, new)) = (self.split(source)?, self.split(path)?);
                old_folder.hard_link(old, &new_folder, new)
            }
            Edit::Remove { path, was, .. } if was.is_folder() => {
                self.forget_below(path);
                self.split(path).and_then(|(folder, name)| folder.remove_dir(name))
            }
            Edit::Remove { path, .. } => self.split(path).and_then(|(folder, name)| folder.remove_file(name)),
            Edit::Rename { from, to, was, replaced } => {
                let renamed = self.rename(from, to, replaced.is_some());
                if was.is_folder() {
                    self.forget_below(from);
                    self.forget_below(to);
                }
                renamed
            }
            Edit::SetMode { path, mode, .. } => self.set_mode(path, mode),
            Edit::SetTimes { path, accessed, modified, .. } => {
                let (folder, name) = self.split(path)?;
                let times = Timestamps { last_access: to_timespec(accessed), last_modification: to_timespec(modified) };
                Ok(rustix::fs::utimensat(&folder, name, &times, AtFlags::SYMLINK_NOFOLLOW)?)
            }
        }
    }

    fn open(&mut self, path: &Path, for_writing: bool) -> io::Result<(Handle, Stat)> {
        // The journal reads what a write is about to replace.
        self.open_with(path, OpenOptions::new().read(true).write(for_writing))
    }

    fn create(&mut self, path: &Path, like: Option<Traits>) -> io::Result<(Handle, Stat)> {
        let mode = if like.is_some() { 0o600 } else { 0o666 };
        let (handle, stat) =
            self.open_with(path, OpenOptions::new().read(true).write(true).create_new(true).mode(mode))?;
        if let Some(like) = like {
            imitate(self.file(handle)?, like);
        }
        Ok((handle, stat))
    }

    fn close(&mut self, file: Handle) {
        self.files.remove(&file);
    }

    fn file_stat(&mut self, file: Handle) -> io::Result<Stat> {
        Ok(to_stat(&Metadata::from_file(self.file(file)?)?))
    }

    fn read(&mut self, file: Handle, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.file(file)?.read_at(buffer, offset)
    }

    fn write(&mut self, file: Handle, _: Option<&Path>, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file(file)?.write_all_at(bytes, offset)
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
        match self.open_any(folder).and_then(|folder| folder.sync_all()) {
            Err(error)
                if matches!(Errno::from_io_error(&error), Some(Errno::INVAL | Errno::NOTSUP | Errno::ACCESS)) =>
            {
                Ok(())
            }
            synced => synced,
        }
    }
}
