//! Older files that are large, or are appended to. To keep one whole before a process may write it could fill the disk.
//!
//! So the process gets a descriptor that only reads, under a number on which nzbox sees every write, and nzbox writes
//! for it. When the process needs more, such as a lock or a mapping, the file is lent to it after all.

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
use super::supervisor::Supervisor;
use crate::runtime::fs::{Key, Vfs};

const MAX_GUARDED: usize = 64;
const CHUNK: u64 = 1 << 20;
const MAX_PIECES: u64 = 1024;

pub(super) struct Guarded {
    /// It shares its position and flags with the process's descriptor.
    view: File,
    /// What the process has asked for.
    access: OFlags,
    state: State,
}

enum State {
    Open(Key),
    /// This takes the place of each copy of the view, once that is used.
    Lent(File),
}

impl Guarded {
    /// Containers refuse `kcmp`. But a flag that is flipped here shows there.
    fn is_behind(&self, process: Pid, descriptor: i32, seen: Description) -> bool {
        let Ok(flags) = fcntl_getfl(&self.view) else { return false };
        if flags != seen.flags - OFlags::CLOEXEC || fcntl_setfl(&self.view, flags ^ OFlags::NONBLOCK).is_err() {
            return false;
        }
        let has_flipped = describe(process, descriptor).is_ok_and(|now| now.flags == seen.flags ^ OFlags::NONBLOCK);
        fcntl_setfl(&self.view, flags).is_ok() && has_flipped
    }
}

impl Supervisor {
    fn free_number(&self, call: &Call) -> Option<i32> {
        let limit = super::sys::limit_of(call.thread, RLIMIT_NOFILE)?;
        self.watched.0.clone().find(|number| (*number as u64) < limit && call.name_of(*number).is_err())
    }

    pub(super) fn can_guard_more(&mut self, call: &Call) -> bool {
        let most = MAX_GUARDED.min(self.watched.0.start as usize / 2);
        if self.guarded.len() >= most {
            self.forget_closed_files(&self.family.ids());
        }
        self.guarded.len() < most && self.free_number(call).is_some()
    }

    pub(super) fn guard_file(&mut self, call: &Call, key: Key, view: File, flags: OFlags) -> Answer {
        let given = self.free_number(call).ok_or(Errno::MFILE).and_then(|number| {
            fcntl_setfl(&view, flags & (OFlags::APPEND | OFlags::NONBLOCK))?;
            call.listener.give(call.id, view.as_fd(), Some(number), flags.contains(OFlags::CLOEXEC)).map(|()| number)
        });
        self.guarded.push(Guarded { view, access: flags & OFlags::RWMODE, state: State::Open(key) });
        Ok(Reply::Value(given?.into()))
    }

    fn find_guarded(&self, process: Pid, descriptor: i32) -> Option<(usize, Description)> {
        let seen = (!self.guarded.is_empty()).then(|| describe(process, descriptor))?.ok()?;
        Some((self.guarded.iter().rposition(|file| file.is_behind(process, descriptor, seen))?, seen))
    }

    pub(super) fn forget_closed_files(&mut self, processes: &[Pid]) {
        let held = processes.iter().flat_map(|process| self.watched.all().map(|descriptor| (*process, descriptor)));
        let used: Vec<_> =
            held.filter_map(|(process, descriptor)| Some(self.find_guarded(process, descriptor)?.0)).collect();
        for at in (0..self.guarded.len()).rev().filter(|at| !used.contains(at)) {
            if let State::Open(key) = self.guarded.remove(at).state {
                self.files.ask(|vfs| vfs.close(key));
            }
        }
    }

    fn lend(&mut self, at: usize) -> io::Result<&File> {
        let Guarded { view, state, .. } = &mut self.guarded[at];
        if let State::Open(key) = *state {
            let (position, flags) = (view.stream_position()?, fcntl_getfl(&view)?);
            let mut file = self.files.with(|vfs| vfs.lend(key))?;
            file.seek(SeekFrom::Start(position))?;
            fcntl_setfl(&file, flags & (OFlags::APPEND | OFlags::NONBLOCK))?;
            self.files.ask(|vfs| vfs.close(key));
            *state = State::Lent(file);
        }
        match state {
            State::Lent(file) => Ok(file),
            State::Open(_) => fail(Errno::BADF),
        }
    }

    /// Where the `Vfs` has put a copy in a file's place, the views show the old one. The caller's are swapped at once,
    /// and other processes' at their next write.
    pub(super) fn follow_replaced_files(&mut self, call: &Call) -> io::Result<()> {
        if self.guarded.is_empty() || self.files.ask(Vfs::take_has_replaced) != Some(true) {
            return Ok(());
        }
        for at in 0..self.guarded.len() {
            let Guarded { view, state: State::Open(key), .. } = &self.guarded[at] else { continue };
            let (written, shown) = (self.files.with(|vfs| vfs.stat(*key)), view.metadata()?);
            if written.is_ok_and(|it| (it.id.device, it.id.inode) != (shown.dev(), shown.ino())) {
                self.lend(at)?;
            }
        }
        for descriptor in self.watched.all() {
            if let Some((at, seen)) = self.find_guarded(call.thread, descriptor)
                && let State::Lent(file) = &self.guarded[at].state
            {
                call.replace(descriptor, seen, file)?;
            }
        }
        Ok(())
    }

    /// For a call that the kernel can only make on a descriptor that writes.
    pub(super) fn let_through_lent(&mut self, call: &Call, descriptor: i32) -> Answer {
        if let Some((at, seen)) = self.find_guarded(call.thread, descriptor) {
            call.replace(descriptor, seen, self.lend(at)?)?;
        }
        Ok(Reply::LetThrough)
    }

    pub(super) fn duplicate_to(&mut self, call: &Call) -> Answer {
        match self.watched.all().any(|number| number == call.int(1)) {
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
        let State::Open(key) = self.guarded[at].state else {
            return self.let_through_lent(call, call.int(0));
        };
        match call.number {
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
        let appends =
            seen.flags.contains(OFlags::APPEND) || (call.number == __NR_pwritev2 && flags as u32 & RWF_APPEND != 0);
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
        if offset.is_none() {
            self.guarded[at].view.seek(if appends { SeekFrom::End(0) } else { SeekFrom::Start(start + written) })?;
        }
        Ok(Reply::Value(written as i64))
    }
}
