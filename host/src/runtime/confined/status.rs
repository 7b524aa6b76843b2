//! Tells a process about files, in the kernel's own structs.

use std::io;
use std::mem::offset_of;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use linux_raw_sys::general::{STATX_BASIC_STATS, STATX_BTIME, stat, statx};
use rustix::fs::{Access, major, minor};
use rustix::io::Errno;

use super::call::{Answer, Call, Reply, done, fail, missing_is_bad};
use super::detour::Intent;
use super::paths::{Named, Target, on};
use super::supervisor::Supervisor;
use crate::base::os_text;
use crate::runtime::DEVICES;
use crate::runtime::fs::{FileId, FileKind, Stat, Time, Traits, Vfs, stat_unguarded};

/// The bytes of a struct, from the values of some of its fields. Both processors are little-endian.
macro_rules! bytes_of {
    ($layout:ty { $($($field:ident).+ = $value:expr,)+ }) => {{
        fn size<T>(_: fn(&$layout) -> &T) -> usize {
            size_of::<T>()
        }
        let mut bytes = [0; size_of::<$layout>()];
        $(
            let (start, length) = (offset_of!($layout, $($field).+), size(|it| &it.$($field).+));
            bytes[start..start + length].copy_from_slice(&i128::from($value).to_le_bytes()[..length]);
        )+
        bytes
    }};
}

fn mode_of(file: &Stat) -> u32 {
    file.traits.mode
        | match file.kind {
            FileKind::File => libc::S_IFREG,
            FileKind::Folder => libc::S_IFDIR,
            FileKind::Link => libc::S_IFLNK,
            FileKind::Special => file.layout.special.0,
        }
}

fn block_size(file: &Stat) -> u32 {
    file.layout.block_size.max(512)
}

impl Supervisor {
    fn look_up(&mut self, call: &Call, named: Named) -> io::Result<Stat> {
        let made_up = |kind, mode, size: usize| {
            let file = Stat::made_up(kind, FileId { device: 0, inode: 1 }, Traits { mode, ..Traits::default() });
            Ok(Stat { size: size as u64, ..file })
        };
        match self.target(call, named, Intent::Look)? {
            Target::File(path) => on(&self.files, &path, |vfs, at| vfs.stat_for_process(at, named.follows())),
            Target::Held(descriptor) => stat_unguarded(&call.way_to(descriptor), true).map_err(missing_is_bad),
            Target::Kernel(path) => stat_unguarded(&path, false),
            Target::Link(target) => made_up(FileKind::Link, 0o777, target.as_os_str().len()),
            Target::Text(text) => made_up(FileKind::File, 0o444, text.len()),
        }
    }

    pub(super) fn stat(&mut self, call: &Call, named: Named, result: u64) -> Answer {
        let file = &self.look_up(call, named)?;
        let bytes = bytes_of!(stat {
            st_dev = file.id.device,
            st_ino = file.id.inode,
            st_nlink = file.links,
            st_mode = mode_of(file),
            st_uid = file.traits.user,
            st_gid = file.traits.group,
            st_rdev = file.layout.special.1,
            st_size = file.size,
            st_blksize = block_size(file),
            st_blocks = file.layout.blocks,
            st_atime = file.accessed.0,
            st_atime_nsec = file.accessed.1,
            st_mtime = file.traits.modified.0,
            st_mtime_nsec = file.traits.modified.1,
            st_ctime = file.changed.0,
            st_ctime_nsec = file.changed.1,
        });
        call.write(result, &bytes).map(done)
    }

    pub(super) fn statx(&mut self, call: &Call, named: Named, result: u64) -> Answer {
        let file = &self.look_up(call, named)?;
        let Time(born, born_nanoseconds) = file.born.unwrap_or_default();
        let bytes = bytes_of!(statx {
            stx_mask = STATX_BASIC_STATS | file.born.map_or(0, |_| STATX_BTIME),
            stx_blksize = block_size(file),
            stx_nlink = file.links,
            stx_uid = file.traits.user,
            stx_gid = file.traits.group,
            stx_mode = mode_of(file),
            stx_ino = file.id.inode,
            stx_size = file.size,
            stx_blocks = file.layout.blocks,
            stx_atime.tv_sec = file.accessed.0,
            stx_atime.tv_nsec = file.accessed.1,
            stx_btime.tv_sec = born,
            stx_btime.tv_nsec = born_nanoseconds,
            stx_ctime.tv_sec = file.changed.0,
            stx_ctime.tv_nsec = file.changed.1,
            stx_mtime.tv_sec = file.traits.modified.0,
            stx_mtime.tv_nsec = file.traits.modified.1,
            stx_rdev_major = major(file.layout.special.1),
            stx_rdev_minor = minor(file.layout.special.1),
            stx_dev_major = major(file.id.device),
            stx_dev_minor = minor(file.id.device),
        });
        call.write(result, &bytes).map(done)
    }

    pub(super) fn statfs(&mut self, call: &Call, named: Named, result: u64) -> Answer {
        let disk = match self.target(call, named, Intent::Look)? {
            Target::File(path) => on(&self.files, &path, Vfs::describe_disk)?,
            Target::Held(descriptor) => rustix::fs::statfs(call.way_to(descriptor))?,
            _ => rustix::fs::statfs("/proc")?,
        };
        let bytes = bytes_of!(linux_raw_sys::general::statfs {
            f_type = disk.f_type,
            f_bsize = disk.f_bsize,
            f_blocks = disk.f_blocks,
            f_bfree = disk.f_bfree,
            f_bavail = disk.f_bavail,
            f_files = disk.f_files,
            f_ffree = disk.f_ffree,
            f_namelen = disk.f_namelen,
            f_frsize = disk.f_frsize,
            f_flags = disk.f_flags,
        });
        call.write(result, &bytes).map(done)
    }

    pub(super) fn check_access(&mut self, call: &Call, named: Named, rights: i32) -> Answer {
        let mut rights = Access::from_bits_truncate(rights as _);
        match self.target(call, named, Intent::Look)? {
            Target::File(path) => {
                let is_device = DEVICES.iter().any(|device| path == Path::new(device));
                if rights.contains(Access::WRITE_OK) && (is_device || self.detours.takes_writes(&self.files, &path)) {
                    rights.remove(Access::WRITE_OK);
                }
                on(&self.files, &path, |vfs, at| vfs.check_access(at, named.follows(), rights)).map(done)
            }
            Target::Held(descriptor) => match self.path_of(call, descriptor)? {
                Some(path) => on(&self.files, &path, |vfs, at| vfs.check_access(at, false, rights)).map(done),
                None => Ok(Reply::Value(0)),
            },
            _ if rights.contains(Access::WRITE_OK) => fail(Errno::ACCESS),
            _ => Ok(Reply::Value(0)),
        }
    }

    pub(super) fn read_link(&mut self, call: &Call, named: Named, result: u64, room: i32) -> Answer {
        let room = usize::try_from(room).ok().filter(|room| *room > 0).ok_or(Errno::INVAL)?;
        let target = match self.target(call, Named { flags: libc::AT_SYMLINK_NOFOLLOW, ..named }, Intent::Look)? {
            Target::File(path) => os_text::to_path(&on(&self.files, &path, Vfs::read_link)?),
            Target::Link(target) => target,
            _ => return fail(Errno::INVAL),
        };
        let bytes = &target.as_os_str().as_bytes()[..target.as_os_str().len().min(room)];
        call.write(result, bytes).map(|()| Reply::Value(bytes.len() as i64))
    }
}
