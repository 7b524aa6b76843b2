//! Older files that a process writes. To keep one whole beforehand could fill the disk, and would not tell the process's
//! writes from other programs'.
//!
//! So the process gets a descriptor that only reads, under a number on which nzbox sees every write, and nzbox writes
//! for it. When the process needs more, such as a mapping, the file is lent to it after all.

#![allow(non_upper_case_globals, reason = "the kernel's names")]

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;

use linux_raw_sys::general::*;
use rustix::fs::{OFlags, fcntl_getfl, fcntl_setfl};
use rustix::io::Errno;
use rustix::process::Pid;

use super::call::{Answer, Call, Description, Reply, describe, done, fail};
use super::open::reopen;
use super::supervisor::Supervisor;
use super::sys;
use crate::runtime::fs::{FileId, Key, Vfs};

const MAX_GUARDED: usize = 64;
const CHUNK: u64 = 1 << 20;
const MAX_PIECES: u64 = 1024;
const KEPT_FLAGS: OFlags = OFlags::APPEND.union(OFlags::NONBLOCK);

pub(super) struct Guarded {
    key: Key,
    /// It shares its position and flags with the process's descriptor.
    pub(super) view: File,
    /// What the process has asked for.
    access: OFlags,
    /// The `Vfs` has put a copy in the file's place, and the view shows the old one.
    is_stale: bool,
    /// A process loses its locks when its descriptor is swapped. These files hold them in its place.
    pub(super) locks: Vec<(Pid, File)>,
    /// What some holders of the view have got in its place, and the view's position then.
    pub(super) lent: Option<(File, u64)>,
}

impl Guarded {
    /// Containers refuse `kcmp`. But a flag that is flipped here shows there.
    fn is_behind(&self, thread: Pid, descriptor: i32, seen: Description) -> bool {
        let Ok(flags) = fcntl_getfl(&self.view) else { return false };
        if flags != seen.flags - OFlags::CLOEXEC || fcntl_setfl(&self.view, flags ^ OFlags::NONBLOCK).is_err() {
            return false;
        }
        let has_flipped = describe(thread, descriptor).is_ok_and(|now| now.flags == seen.flags ^ OFlags::NONBLOCK);
        fcntl_setfl(&self.view, flags).is_ok() && has_flipped
    }

    fn is_out_of_date(&self) -> bool {
        self.is_stale || self.lent.is_some()
    }

    pub(super) fn is_file_of(&self, thread: Pid, descriptor: i32) -> bool {
        let identity = |file: io::Result<std::fs::Metadata>| file.ok().map(|it| (it.dev(), it.ino()));
        identity(std::fs::metadata(format!("/proc/{thread}/fd/{descriptor}"))) == identity(self.view.metadata())
    }
}

impl Supervisor {
    /// Programs may count on getting one of the first three, if that is free.
    fn free_number(&self, call: &Call, least: i32) -> Option<i32> {
        let limit = sys::limit_of(call.thread, RLIMIT_NOFILE)?;
        self.watched.all().find(|number| *number >= least && (*number as u64) < limit && call.name_of(*number).is_err())
    }

    pub(super) fn can_guard_more(&mut self, call: &Call) -> bool {
        let most = MAX_GUARDED.min(self.watched.0.start as usize / 2);
        if self.guarded.len() >= most {
            self.forget_closed_files();
        }
        self.guarded.len() < most && self.free_number(call, 0).is_some()
    }

    pub(super) fn guard_file(&mut self, call: &Call, key: Key, view: File, flags: OFlags) -> Answer {
        let given = self.free_number(call, 0).ok_or(Errno::MFILE).and_then(|number| {
            fcntl_setfl(&view, flags & KEPT_FLAGS)?;
            call.listener.give(call.id, view.as_fd(), Some(number), flags.contains(OFlags::CLOEXEC)).map(|()| number)
        });
        let access = flags & (OFlags::RWMODE | OFlags::SYNC);
        self.guarded.push(Guarded { key, view, access, is_stale: false, locks: Vec::new(), lent: None });
        Ok(Reply::Value(given?.into()))
    }

    fn find_guarded(&self, thread: Pid, descriptor: i32) -> Option<(usize, Description)> {
        let seen = (!self.guarded.is_empty()).then(|| describe(thread, descriptor))?.ok()?;
        Some((self.guarded.iter().rposition(|file| file.is_behind(thread, descriptor, seen))?, seen))
    }

    pub(super) fn forget_closed_files(&mut self) {
        let (mut is_held, mut locking) = (vec![false; self.guarded.len()], Vec::new());
        // A fork or a dup that is under way can slip past one look. The next one has to wait for nzbox.
        for _ in 0..2 {
            for member in if is_held.contains(&false) || self.guarded.iter().any(|it| !it.locks.is_empty()) {
                self.family.members()
            } else {
                Vec::new()
            } {
                for descriptor in self.watched.all() {
                    self.find_guarded(member.thread, descriptor).into_iter().for_each(|(at, _)| is_held[at] = true);
                    for (at, file) in self.guarded.iter().enumerate() {
                        if file.locks_of(member.id).is_some() && file.is_file_of(member.thread, descriptor) {
                            locking.push((at, member.id));
                        }
                    }
                }
            }
        }
        let mut uses = is_held.into_iter().enumerate();
        let is_over = |file: &mut Guarded| {
            let (at, is_held) = uses.next().unwrap_or_default();
            file.lent.take_if(|_| !is_held);
            file.locks.retain(|(process, _)| locking.contains(&(at, *process)));
            !is_held && file.locks.is_empty()
        };
        for Guarded { key, .. } in self.guarded.extract_if(.., is_over) {
            self.files.ask(|vfs| vfs.close(key));
        }
    }

    /// nzbox does not see a `close`, and the kernel starts no file that is open for writing.
    pub(super) fn let_go_of(&mut self, programs: &[FileId]) {
        let is_wanted =
            |file: &Guarded| self.files.with(|vfs| vfs.stat(file.key)).is_ok_and(|it| programs.contains(&it.id));
        if self.guarded.iter().any(is_wanted) {
            self.forget_closed_files();
        }
    }

    /// What takes a view's place. It is the same for each holder of the view, so that they go on sharing a position.
    fn successor(&mut self, at: usize, seen: Description) -> io::Result<File> {
        let guarded = &mut self.guarded[at];
        let (mut file, position) = match guarded.lent.take() {
            Some((file, position)) => (file, Some(position)),
            None => {
                let own = self.files.with(|vfs| vfs.lend(guarded.key))?;
                // One of its own, so that its locks end when the processes close it.
                let file = reopen(&own, OFlags::RDWR | guarded.access & OFlags::SYNC).map_or(own, File::from);
                fcntl_setfl(&file, seen.flags & KEPT_FLAGS)?;
                (file, None)
            }
        };
        if position != Some(seen.position) {
            file.seek(SeekFrom::Start(seen.position))?;
        }
        guarded.lent.insert((file, seen.position)).0.try_clone()
    }

    /// Swaps the caller's views of a file for descriptors that write. Other processes' are swapped at their next use.
    fn lend(&mut self, call: &Call, at: usize) -> io::Result<()> {
        // All at once, since each swap ends the process's locks on that file.
        let same = self.watched.all().filter(|number| self.guarded[at].is_file_of(call.thread, *number));
        let views: Vec<_> = same.filter_map(|number| Some((number, self.find_guarded(call.thread, number)?))).collect();
        let successors = views.iter().map(|(_, (at, seen))| self.successor(*at, *seen));
        let successors = successors.collect::<io::Result<Vec<_>>>()?;
        self.guarded[at].take_over_locks(call)?;
        for ((descriptor, (_, seen)), file) in views.into_iter().zip(successors) {
            call.replace(descriptor, seen, file)?;
        }
        self.forget_closed_files();
        Ok(())
    }

    /// The caller's stale views are swapped at once, and other processes' at their next write.
    pub(super) fn follow_replaced_files(&mut self, call: &Call) -> io::Result<()> {
        if self.guarded.is_empty() || self.files.ask(Vfs::take_has_replaced) != Some(true) {
            return Ok(());
        }
        for file in &mut self.guarded {
            let (written, shown) = (self.files.with(|vfs| vfs.stat(file.key)), file.view.metadata()?);
            file.is_stale = written.is_ok_and(|it| (it.id.device, it.id.inode) != (shown.dev(), shown.ino()));
        }
        for descriptor in self.watched.all() {
            if let Some((at, _)) =
                self.find_guarded(call.thread, descriptor).filter(|(at, _)| self.guarded[*at].is_stale)
            {
                self.lend(call, at)?;
            }
        }
        Ok(())
    }

    /// For a call that the kernel can only make on a descriptor that writes.
    pub(super) fn let_through_lent(&mut self, call: &Call, descriptor: i32) -> Answer {
        if let Some((at, _)) = self.find_guarded(call.thread, descriptor) {
            self.lend(call, at)?;
        }
        Ok(Reply::LetThrough)
    }

    /// Under whichever numbers the caller has that file.
    pub(super) fn lend_all_of(&mut self, call: &Call, descriptor: i32) -> io::Result<()> {
        if !self.guarded.iter().any(|file| file.is_file_of(call.thread, descriptor)) {
            return Ok(());
        }
        let mut views = self.watched.all().filter_map(|number| Some(self.find_guarded(call.thread, number)?.0));
        let view = views.find(|at| self.guarded[*at].is_file_of(call.thread, descriptor));
        view.map_or(Ok(()), |at| self.lend(call, at))
    }

    /// A view is out of date once another process has had the file lent, or replaced.
    pub(super) fn follow_position(&mut self, call: &Call) -> Answer {
        if self.guarded.iter().any(Guarded::is_out_of_date)
            && let Some((at, _)) = self.find_guarded(call.thread, call.int(0))
            && self.guarded[at].is_out_of_date()
        {
            self.lend(call, at)?;
        }
        Ok(Reply::LetThrough)
    }

    /// Under any number from `least` on.
    pub(super) fn duplicate(&mut self, call: &Call, least: i32, closes_on_exec: bool) -> Answer {
        let Some((at, _)) = self.find_guarded(call.thread, call.int(0)) else { return Ok(Reply::LetThrough) };
        let Some(number) = self.free_number(call, least) else { return self.let_through_lent(call, call.int(0)) };
        call.listener.give(call.id, self.guarded[at].view.as_fd(), Some(number), closes_on_exec)?;
        Ok(Reply::Value(number.into()))
    }

    pub(super) fn duplicate_to(&mut self, call: &Call) -> Answer {
        // nzbox does not see reads of the standard input, and so could not keep its position up to date.
        let is_read = |(at, _): (usize, _)| self.guarded[at].access.contains(OFlags::RDWR);
        let becomes_input = call.int(1) == 0 && self.find_guarded(call.thread, call.int(0)).is_some_and(is_read);
        match !becomes_input && self.watched.all().any(|number| number == call.int(1)) {
            true => Ok(Reply::LetThrough),
            false => self.let_through_lent(call, call.int(0)),
        }
    }

    /// For a copy within the kernel. After this error, programs read and write by themselves.
    pub(super) fn refuse_if_guarded(&mut self, call: &Call, descriptor: i32, error: Errno) -> Answer {
        self.find_guarded(call.thread, descriptor).map_or(Ok(Reply::LetThrough), |_| fail(error))
    }

    pub(super) fn tell_flags(&mut self, call: &Call) -> Answer {
        Ok(match self.find_guarded(call.thread, call.int(0)) {
            Some((at, seen)) => Reply::Value(((seen.flags - OFlags::CLOEXEC) | self.guarded[at].access).bits().into()),
            None => Reply::LetThrough,
        })
    }

    /// Each kind of `write`, and `ftruncate`.
    pub(super) fn write(&mut self, call: &Call) -> Answer {
        let Some((at, seen)) = self.find_guarded(call.thread, call.int(0)) else { return Ok(Reply::LetThrough) };
        let key = self.guarded[at].key;
        match call.number {
            _ if self.guarded[at].is_out_of_date() => self.lend(call, at).map(|()| Reply::LetThrough),
            __NR_ftruncate if (call.args[1] as i64) < 0 => fail(Errno::INVAL),
            __NR_ftruncate => self.files.with(|vfs| vfs.set_size(key, call.args[1])).map(done),
            _ => self.write_pieces(call, at, key, seen),
        }
    }

    fn write_pieces(&mut self, call: &Call, at: usize, key: Key, seen: Description) -> Answer {
        let [_, address, count, offset, _, flags] = call.args;
        let pieces = match call.number {
            __NR_write | __NR_pwrite64 => vec![[address, count]],
            _ if count > MAX_PIECES => return fail(Errno::INVAL),
            _ => (0..count)
                .map(|piece| call.read_numbers(address.wrapping_add(piece * 16)))
                .collect::<io::Result<_>>()?,
        };
        let offset = match (call.number, offset as i64) {
            (__NR_write | __NR_writev, _) | (__NR_pwritev2, -1) => None,
            (_, ..0) => return fail(Errno::INVAL),
            _ => Some(offset),
        };
        let extra = if call.number == __NR_pwritev2 { flags as u32 } else { 0 };
        let appends = seen.flags.contains(OFlags::APPEND) || extra & RWF_APPEND != 0;
        let (start, mut written) = (offset.unwrap_or(seen.position), 0);
        // One write for a call of ordinary size, so that others' lines do not come between its pieces.
        let mut flush = |bytes: &mut Vec<u8>| {
            self.files.with(|vfs| vfs.write(key, (!appends).then_some(start + written), bytes))?;
            written += std::mem::take(bytes).len() as u64;
            Ok::<_, io::Error>(())
        };
        let mut bytes = Vec::new();
        let copied = pieces.into_iter().try_for_each(|[address, length]| {
            (0..length).step_by(CHUNK as usize).try_for_each(|done| {
                bytes.extend(call.read(address.wrapping_add(done), (length - done).min(CHUNK) as usize)?);
                if bytes.len() as u64 >= CHUNK { flush(&mut bytes) } else { Ok(()) }
            })
        });
        if let Err(error) = copied.and_then(|()| flush(&mut bytes))
            && written == 0
        {
            return Err(error);
        }
        if self.guarded[at].access.intersects(OFlags::SYNC) || extra & (RWF_SYNC | RWF_DSYNC) != 0 {
            self.guarded[at].view.sync_all()?;
        }
        if offset.is_none() {
            // This very write may have put a copy in the place of the view's file.
            let end = if appends { self.files.with(|vfs| vfs.stat(key))?.size } else { start + written };
            self.guarded[at].view.seek(SeekFrom::Start(end))?;
        }
        Ok(Reply::Value(written as i64))
    }
}
