//! Locks on [guarded](super::guarded) files. A view can take locks for reading, so a database that is only read is
//! never copied. Any other lock needs the file to be lent.

use std::fs::{self, File};
use std::io;

use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::process::Pid;

use super::call::{Answer, Call, Reply, fail};
use super::guarded::Guarded;
use super::open::reopen;
use super::supervisor::Supervisor;
use super::sys;

impl Guarded {
    pub(super) fn locks_of(&self, process: Pid) -> Option<&File> {
        self.locks.iter().find(|(owner, _)| *owner == process).map(|(_, file)| file)
    }

    fn holder_for(&mut self, process: Pid) -> io::Result<&File> {
        if self.locks_of(process).is_none() {
            self.locks.push((process, reopen(&self.view, OFlags::RDONLY)?.into()));
        }
        Ok(self.locks_of(process).ok_or(Errno::NOLCK)?)
    }

    /// Holds the caller's locks for reading, whichever of its descriptors they were taken through.
    pub(super) fn take_over_locks(&mut self, call: &Call) -> io::Result<()> {
        let names = fs::read_dir(format!("/proc/{}/fd", call.thread))?.flatten().map(|entry| entry.file_name());
        let numbers = names.filter_map(|name| name.to_str()?.parse().ok());
        for descriptor in numbers.filter(|number| self.is_file_of(call.thread, *number)).collect::<Vec<_>>() {
            let facts = fs::read_to_string(format!("/proc/{}/fdinfo/{descriptor}", call.thread)).unwrap_or_default();
            for words in facts.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()) {
                if let ["lock:", _, "POSIX", _, "READ", .., start, end] = words[..] {
                    let start = start.parse().map_err(|_| Errno::IO)?;
                    sys::set_lock(
                        self.holder_for(call.process()?)?,
                        libc::F_RDLCK,
                        start,
                        end.parse().map_or(0, |end: i64| end - start + 1),
                    )?;
                }
            }
        }
        Ok(())
    }
}

impl Supervisor {
    /// nzbox does not see a `close`, so it may still hold a lock that a process has let go of.
    fn release_locks(&mut self, call: &Call) {
        let may_hold = |file: &Guarded| !file.locks.is_empty() || file.lent.is_some();
        if self.guarded.iter().any(|file| may_hold(file) && file.is_file_of(call.thread, call.int(0))) {
            self.forget_closed_files();
        }
    }

    /// `flock` and its like. On a view, such a lock would last as long as nzbox keeps that.
    pub(super) fn lock_open_file(&mut self, call: &Call) -> Answer {
        self.release_locks(call);
        self.let_through_lent(call, call.int(0))
    }

    /// A lock that belongs to the process.
    pub(super) fn lock_range(&mut self, call: &Call, waits: bool) -> Answer {
        if self.guarded.is_empty() {
            return Ok(Reply::LetThrough);
        }
        self.release_locks(call);
        let ([head, start, length], descriptor) = (call.read_numbers(call.args[2])?, call.int(0));
        let is_for_writing = i32::from(head as i16) == libc::F_WRLCK;
        if is_for_writing {
            // A later swap would end this lock.
            self.lend_all_of(call, descriptor)?;
        }
        // The process deals with this range itself from now on. If it counts from elsewhere than the start, with all.
        let is_from_start = (head >> 16) as i16 == 0;
        let (start, length) = if is_from_start { (start as i64, length as i64) } else { (0, 0) };
        for file in self.guarded.iter_mut().filter(|file| !file.locks.is_empty()) {
            let process = call.process()?;
            let Some(held) = file.locks_of(process).filter(|_| file.is_file_of(call.thread, descriptor)) else {
                continue;
            };
            // A lock that cannot be had must leave the weaker one in place.
            let is_anothers = |holder| holder != process.as_raw_pid();
            if is_for_writing && is_from_start && !waits && sys::holder(held, start, length)?.is_some_and(is_anothers) {
                return fail(Errno::AGAIN);
            }
            sys::set_lock(held, libc::F_UNLCK, start, length)?;
            file.locks.retain(|(owner, _)| *owner != process || (start, length) != (0, 0));
        }
        Ok(Reply::LetThrough)
    }
}
