//! Opens files for a process, and makes and removes names.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use rustix::fs::{MemfdFlags, Mode, OFlags, SealFlags};
use rustix::io::Errno;

use super::call::{Answer, Call, Reply, done, fail, missing_is_bad};
use super::detour::Intent;
use super::paths::{Named, Target, on, on_two};
use super::supervisor::Supervisor;
use crate::base::os_text;
use crate::base::text::shown;
use crate::runtime::DEVICES;
use crate::runtime::fs::{At, OpenMode, Opened, Vfs, View};

fn writes(flags: OFlags) -> bool {
    flags.intersects(OFlags::WRONLY | OFlags::RDWR | OFlags::TRUNC)
}

fn open_unguarded(path: impl rustix::path::Arg, flags: OFlags) -> io::Result<OwnedFd> {
    Ok(rustix::fs::open(path, flags | OFlags::CLOEXEC | OFlags::NOCTTY, Mode::empty())?)
}

/// The same file under a description of its own.
pub(super) fn reopen(file: &File, flags: OFlags) -> io::Result<OwnedFd> {
    open_unguarded(format!("/proc/self/fd/{}", file.as_raw_fd()), flags)
}

impl Supervisor {
    pub(super) fn open(&mut self, call: &Call, mut named: Named, flags: i32, permissions: u32) -> Answer {
        let mut flags = OFlags::from_bits_retain(flags as _);
        if flags.contains(OFlags::TMPFILE) {
            return fail(Errno::NOTSUP);
        }
        // The kernel hands no such descriptor over, so the process gets one that reads.
        let is_for_path = flags.contains(OFlags::PATH);
        if is_for_path {
            flags &= OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        }
        if flags.contains(OFlags::NOFOLLOW) || flags.contains(OFlags::CREATE | OFlags::EXCL) {
            named.flags |= libc::AT_SYMLINK_NOFOLLOW;
        }
        let intent = match (writes(flags) && !flags.contains(OFlags::EXCL), flags.contains(OFlags::CREATE)) {
            (true, _) => Intent::Write,
            (false, true) => Intent::Make,
            (false, false) => Intent::Look,
        };
        let opened = match self.target(call, named, intent)? {
            Target::File(path) => self.open_file(call, &path, flags, permissions),
            Target::Held(descriptor) => self.open_again(call, descriptor, flags),
            Target::Link(_) => fail(Errno::LOOP),
            _ if intent != Intent::Look => fail(Errno::ACCESS),
            Target::Kernel(path) => {
                open_unguarded(&path, flags & OFlags::DIRECTORY).and_then(|it| hand_over(it, flags))
            }
            Target::Text(text) => hand_over(file_with(text)?.into(), flags),
        };
        // This is what the C library makes of a link, when it sets a mode without following one.
        opened.map_err(|error| match Errno::from_io_error(&error) {
            Some(Errno::LOOP) if is_for_path && !named.follows() => Errno::NOTSUP.into(),
            _ => error,
        })
    }

    fn open_file(&mut self, call: &Call, path: &Path, flags: OFlags, permissions: u32) -> Answer {
        if let Some(device) = DEVICES.iter().find(|device| path.as_os_str() == **device) {
            let file = File::from(open_unguarded(*device, flags & (OFlags::RWMODE | OFlags::DIRECTORY))?);
            let is_device = file.metadata()?.file_type().is_char_device();
            return if is_device { hand_over(file.into(), flags) } else { fail(Errno::NODEV) };
        }
        let mode = OpenMode {
            read: !flags.contains(OFlags::WRONLY),
            write: flags.intersects(OFlags::WRONLY | OFlags::RDWR),
            follow: !flags.contains(OFlags::NOFOLLOW),
            create: flags.contains(OFlags::CREATE),
            exclusive: flags.contains(OFlags::EXCL),
            truncate: flags.contains(OFlags::TRUNC),
            folder: flags.contains(OFlags::DIRECTORY),
            permissions: None,
        };
        let may_guard = mode.write && self.can_guard_more(call);
        let open =
            |vfs: &mut Vfs, at: At, permissions| vfs.open_for_process(at, OpenMode { permissions, ..mode }, may_guard);
        let opened = match mode.create {
            true => self.make(call, path, permissions & 0o777, |vfs, at, permissions| open(vfs, at, Some(permissions))),
            false => on(&self.files, path, |vfs, at| match open(vfs, at, None) {
                // Programs try many files that need not exist, and give up at one that they may not read.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied && !writes(flags) => {
                    let (real, _) = vfs.peek(at, mode.follow)?;
                    Err(if vfs.view(&real) == View::Ungranted { Errno::NOENT.into() } else { error })
                }
                opened => opened,
            }),
        };
        match opened? {
            Opened::Direct(file) if mode.write && flags.intersects(OFlags::SYNC) => {
                // A file that was made read-only cannot be opened again.
                hand_over(reopen(&file, flags & (OFlags::RWMODE | OFlags::SYNC)).unwrap_or(file.into()), flags)
            }
            Opened::Direct(file) => hand_over(file.into(), flags),
            Opened::Guarded(key, view) => self.guard_file(call, key, view, flags),
        }
    }

    /// By way of `/proc/self/fd`. The descriptor is pinned first, since another thread can swap it.
    fn open_again(&mut self, call: &Call, descriptor: i32, flags: OFlags) -> Answer {
        let pinned = File::from(open_unguarded(call.way_to(descriptor), OFlags::PATH).map_err(missing_is_bad)?);
        let (way, kind) = (format!("/proc/self/fd/{}", pinned.as_raw_fd()), pinned.metadata()?.file_type());
        let name = std::fs::read_link(&way)?;
        // Each pipe that a process has is the run's own.
        let is_pipe = kind.is_fifo() && !name.is_absolute();
        if is_pipe || (kind.is_file() && !name.starts_with("/proc") && !writes(flags)) {
            let how = flags & (OFlags::RWMODE | OFlags::TRUNC | OFlags::DIRECTORY) | OFlags::NONBLOCK;
            return hand_over(open_unguarded(&way, how)?, flags);
        }
        if name.is_absolute() { self.open_file(call, &name, flags - OFlags::CREATE, 0) } else { fail(Errno::NXIO) }
    }

    /// Has `make` make something, with the mode that the caller's own umask leaves.
    fn make<T>(
        &self,
        call: &Call,
        path: &Path,
        mode: u32,
        make: impl FnOnce(&mut Vfs, At, u32) -> io::Result<T>,
    ) -> io::Result<T> {
        let umask = call.umask()?;
        let is_free = |(path, found): (_, Option<_>)| found.is_none().then_some(path);
        let new = (mode & umask != mode & self.umask).then(|| on(&self.files, path, |vfs, at| vfs.peek(at, true)));
        let new: Option<std::path::PathBuf> = new.and_then(|found| is_free(found.ok()?));
        // Under a default ACL, no umask has a say.
        let has_acl = |folder| on(&self.files, folder, Vfs::default_mode).is_ok_and(|mode| mode.is_some());
        if new.as_deref().and_then(Path::parent).is_none_or(has_acl) {
            return on(&self.files, path, |vfs, at| make(vfs, at, mode));
        }
        on(&self.files, path, |vfs, at| {
            let made = make(vfs, at, mode & !umask)?;
            if mode & !umask & self.umask != 0 {
                // Some drives have no modes.
                let _ = vfs.stat_at(at, true).and_then(|new| vfs.set_mode(at, new.traits.mode | mode & !umask));
            }
            Ok(made)
        })
    }

    pub(super) fn make_folder(&mut self, call: &Call, named: Named, mode: u32) -> Answer {
        let path = self.name(call, named, Intent::Make)?;
        self.make(call, &path, mode & 0o1777, Vfs::create_folder).map(done)
    }

    pub(super) fn make_node(&mut self, call: &Call, named: Named, mode: u32) -> Answer {
        let path = self.name(call, named, Intent::Make)?;
        if ![0, libc::S_IFREG].contains(&(mode & libc::S_IFMT)) {
            self.refuse(format!("making {}", shown(&path)), "it is a pipe, a socket or a device");
            return fail(Errno::PERM);
        }
        self.open_file(call, &path, OFlags::CREATE | OFlags::EXCL, mode).map(|_| Reply::Value(0))
    }

    pub(super) fn remove(&mut self, call: &Call, named: Named) -> Answer {
        let path = self.name(call, named, Intent::Remove)?;
        on(&self.files, &path, |vfs, at| vfs.remove(at, named.flags & libc::AT_REMOVEDIR != 0)).map(done)
    }

    pub(super) fn rename(&mut self, call: &Call, [from, to]: [Named; 2], flags: u32) -> Answer {
        let rename = match flags {
            0 => Vfs::rename,
            libc::RENAME_NOREPLACE => Vfs::rename_to_free_name,
            _ => return fail(Errno::INVAL),
        };
        let (from, to) = (self.name(call, from, Intent::Remove)?, self.name(call, to, Intent::Write)?);
        on_two(&self.files, [&from, &to], rename).map(|()| self.follow_renamed_folder(&from, &to)).map(done)
    }

    pub(super) fn link(&mut self, call: &Call, [source, new]: [Named; 2], flags: i32) -> Answer {
        let follow = flags & libc::AT_SYMLINK_FOLLOW != 0;
        let flags = flags & libc::AT_EMPTY_PATH | if follow { 0 } else { libc::AT_SYMLINK_NOFOLLOW };
        let source = match self.target(call, Named { flags, ..source }, Intent::Look)? {
            Target::File(path) if follow => on(&self.files, &path, |vfs, at| vfs.peek(at, true))?.0,
            Target::File(path) => path,
            Target::Held(descriptor) => self.path_of(call, descriptor)?.ok_or(Errno::NOENT)?,
            _ => return fail(Errno::XDEV),
        };
        let new = self.name(call, new, Intent::Make)?;
        on_two(&self.files, [&source, &new], Vfs::hard_link).map(done)
    }

    pub(super) fn symlink(&mut self, call: &Call, target: u64, named: Named) -> Answer {
        let (target, path) = (call.read_text(target)?, self.name(call, named, Intent::Make)?);
        on(&self.files, &path, |vfs, at| vfs.symlink(&os_text::from_bytes(&target), at)).map(done)
    }

    pub(super) fn truncate(&mut self, call: &Call, named: Named, size: u64) -> Answer {
        let path = self.path_to_change(call, named)?.ok_or(Errno::INVAL)?;
        i64::try_from(size).map_err(|_| Errno::INVAL)?;
        let resize = |vfs: &mut Vfs, at: At| {
            let key = vfs.open(at, OpenMode { read: false, write: true, ..OpenMode::READ })?;
            (vfs.set_size(key, size), vfs.close(key)).0
        };
        on(&self.files, &path, resize).map(done)
    }
}

/// Sealed, or the process could fill it.
fn file_with(text: &str) -> io::Result<File> {
    let mut file = File::from(rustix::fs::memfd_create("nzbox", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING)?);
    file.write_all(text.as_bytes()).and_then(|()| file.rewind())?;
    rustix::fs::fcntl_add_seals(&file, SealFlags::WRITE | SealFlags::GROW | SealFlags::SHRINK)?;
    Ok(file)
}

fn hand_over(file: OwnedFd, flags: OFlags) -> Answer {
    rustix::fs::fcntl_setfl(&file, flags & (OFlags::APPEND | OFlags::NONBLOCK))?;
    Ok(Reply::Descriptor { file, closes_on_exec: flags.contains(OFlags::CLOEXEC) })
}
