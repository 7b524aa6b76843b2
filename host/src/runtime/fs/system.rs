//! What the system says about files, disks and this user, where Unix systems or their versions differ.

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Mode};
use rustix::io::Errno;
use rustix::process::{getegid, geteuid, getgroups};

use super::tree::{FileId, FileKind, Layout, Stat, Time, Traits};

/// Never follows a link. With an empty name, it is about `at` itself.
///
/// Pools and shares answer from a cache for a second or more. `is_fresh` makes them look again.
pub(super) fn stat(at: impl AsFd, name: &OsStr, is_fresh: bool) -> io::Result<Stat> {
    stat_as(at, name, is_fresh, AtFlags::SYMLINK_NOFOLLOW)
}

/// For what the kernel itself serves, in `/proc`.
#[cfg(confines)]
pub(crate) fn stat_unguarded(path: &Path, follow: bool) -> io::Result<Stat> {
    stat_as(rustix::fs::CWD, path.as_os_str(), false, if follow { AtFlags::empty() } else { AtFlags::SYMLINK_NOFOLLOW })
}

fn stat_as(at: impl AsFd, name: &OsStr, is_fresh: bool, flags: AtFlags) -> io::Result<Stat> {
    match stat_with_birth(&at, name, is_fresh, flags) {
        Err(Errno::NOSYS) => {}
        found => return Ok(found?),
    }
    let found = match name.is_empty() {
        true => rustix::fs::fstat(at)?,
        false => rustix::fs::statat(at, name, flags)?,
    };
    #[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
    Ok(Stat {
        kind: kind_of(found.st_mode as u32),
        id: FileId { device: found.st_dev as u64, inode: found.st_ino as u64 },
        links: found.st_nlink as u64,
        size: found.st_size as u64,
        traits: Traits {
            mode: found.st_mode as u32 & 0o7777,
            user: found.st_uid,
            group: found.st_gid,
            modified: Time(found.st_mtime as i64, found.st_mtime_nsec as u32),
        },
        accessed: Time(found.st_atime as i64, found.st_atime_nsec as u32),
        changed: Time(found.st_ctime as i64, found.st_ctime_nsec as u32),
        born: None,
        layout: Layout {
            special: (found.st_mode as u32 & !0o7777, found.st_rdev as u64),
            blocks: found.st_blocks as u64,
            block_size: found.st_blksize as u32,
        },
    })
}

#[cfg(target_os = "linux")]
fn stat_with_birth(at: impl AsFd, name: &OsStr, is_fresh: bool, flags: AtFlags) -> Result<Stat, Errno> {
    use rustix::fs::{StatxFlags, StatxTimestamp};

    let mut flags = flags | AtFlags::EMPTY_PATH;
    flags.set(AtFlags::STATX_FORCE_SYNC, is_fresh);
    let found = rustix::fs::statx(at, name, flags, StatxFlags::BASIC_STATS | StatxFlags::BTIME)?;
    let time = |time: StatxTimestamp| Time(time.tv_sec, time.tv_nsec);
    let (mode, has_birth) = (u32::from(found.stx_mode), found.stx_mask & StatxFlags::BTIME.bits() != 0);
    Ok(Stat {
        kind: kind_of(mode),
        id: FileId { device: rustix::fs::makedev(found.stx_dev_major, found.stx_dev_minor), inode: found.stx_ino },
        links: found.stx_nlink.into(),
        size: found.stx_size,
        traits: Traits {
            mode: mode & 0o7777,
            user: found.stx_uid,
            group: found.stx_gid,
            modified: time(found.stx_mtime),
        },
        accessed: time(found.stx_atime),
        changed: time(found.stx_ctime),
        born: has_birth.then(|| time(found.stx_btime)),
        layout: Layout {
            special: (mode & !0o7777, rustix::fs::makedev(found.stx_rdev_major, found.stx_rdev_minor)),
            blocks: found.stx_blocks,
            block_size: found.stx_blksize,
        },
    })
}

#[cfg(not(target_os = "linux"))]
fn stat_with_birth(_: impl AsFd, _: &OsStr, _: bool, _: AtFlags) -> Result<Stat, Errno> {
    Err(Errno::NOSYS)
}

fn kind_of(mode: u32) -> FileKind {
    match FileType::from_raw_mode(mode as _) {
        FileType::RegularFile => FileKind::File,
        FileType::Directory => FileKind::Folder,
        FileType::Symlink => FileKind::Link,
        _ => FileKind::Special,
    }
}

/// Linux's number for a folder's kind of file system.
#[cfg(target_os = "linux")]
fn disk_kind(folder: impl AsFd) -> Option<u32> {
    rustix::fs::fstatfs(folder).ok().map(|disk| disk.f_type as u32)
}

#[cfg(not(target_os = "linux"))]
fn disk_kind(_: impl AsFd) -> Option<u32> {
    None
}

/// Whether a folder is served through FUSE, as pooled disks are.
pub(super) fn is_pooled(folder: impl AsFd) -> bool {
    disk_kind(folder) == Some(0x6573_5546)
}

#[cfg(target_os = "linux")]
pub(super) fn branches(path: &Path) -> Option<Vec<Vec<u8>>> {
    let ask = |name| {
        let mut value = Vec::with_capacity(64 << 10);
        rustix::fs::lgetxattr(path, name, rustix::buffer::spare_capacity(&mut value)).ok().map(|_| value)
    };
    let (all, relative) = (ask("user.mergerfs.allpaths")?, ask("user.mergerfs.relpath")?);
    let branch = |path: &[u8]| path.strip_suffix(&*relative).unwrap_or(path).to_vec();
    Some(all.split(|byte| *byte == 0).filter(|path| !path.is_empty()).map(branch).collect())
}

#[cfg(not(target_os = "linux"))]
pub(super) fn branches(_: &Path) -> Option<Vec<Vec<u8>>> {
    None
}

/// Whether a folder is on ext4, XFS, Btrfs or tmpfs, which can swap two files in one step.
pub(super) fn can_exchange(folder: impl AsFd) -> bool {
    matches!(disk_kind(folder), Some(0xef53 | 0x5846_5342 | 0x9123_683e | 0x0102_1994))
}

/// Whether a file is on XFS, Btrfs, ZFS or bcachefs, where two files may be able to share their blocks.
pub(super) fn may_clone(file: impl AsFd) -> bool {
    matches!(disk_kind(file), Some(0x5846_5342 | 0x9123_683e | 0x2fc1_2fc1 | 0xca45_1a4e))
}

/// Gives an empty file the contents of another, without copying them.
pub(super) fn clone(source: impl AsFd, new: impl AsFd) -> io::Result<()> {
    #[cfg(confines)]
    return Ok(rustix::fs::ioctl_ficlone(new, source)?);
    #[cfg(not(confines))]
    return (source, new, Err(Errno::NOTSUP.into())).2;
}

/// A disk's bytes, as NZBGet counts them.
#[derive(Clone, Copy, Debug)]
pub(super) struct Space {
    pub(super) free: u64,
    pub(super) total: u64,
}

/// Of the disk that a path is on, or would be on. `None` if the disk does not tell.
pub(super) fn space(path: &Path) -> Option<Space> {
    let disk = path.ancestors().find_map(|path| rustix::fs::statvfs(path).ok()).filter(|disk| disk.f_blocks > 0)?;
    Some(Space {
        free: disk.f_bavail.saturating_mul(disk.f_frsize),
        total: disk.f_blocks.saturating_mul(disk.f_frsize),
    })
}

pub(super) fn is_full(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::NOSPC | Errno::DQUOT))
}

/// The user that this process acts as.
pub(crate) struct User {
    pub(crate) id: u32,
    pub(crate) group: u32,
    pub(crate) groups: Vec<u32>,
}

impl User {
    pub(crate) fn current() -> Self {
        let groups = getgroups().unwrap_or_default().iter().map(|group| group.as_raw()).collect();
        Self { id: geteuid().as_raw(), group: getegid().as_raw(), groups }
    }

    pub(super) fn is_root(&self) -> bool {
        self.id == 0
    }

    pub(super) fn is_in(&self, group: u32) -> bool {
        self.is_root() || self.group == group || self.groups.contains(&group)
    }

    /// Only its owner may set a file's mode and times.
    pub(super) fn owns(&self, file: &Stat) -> bool {
        self.is_root() || self.id == file.traits.user
    }

    /// Whether a file that this user makes can be given the same owner and group.
    pub(super) fn can_recreate(&self, file: &Stat) -> bool {
        self.owns(file) && self.is_in(file.traits.group)
    }
}

pub(crate) fn umask() -> u32 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let listed = status.lines().find_map(|line| u32::from_str_radix(line.strip_prefix("Umask:")?.trim(), 8).ok());
    // Elsewhere it can only be read by setting it, which other threads would notice. So that is done once.
    static FIRST: std::sync::LazyLock<Mode> = std::sync::LazyLock::new(|| {
        let mask = rustix::process::umask(Mode::from_raw_mode(0o027));
        rustix::process::umask(mask);
        mask
    });
    listed.unwrap_or_else(|| FIRST.as_raw_mode() as _)
}
