//! Locks on [guarded](super::guarded) files. A view can take locks for reading, so a database that is only read is
//! never copied. Any other lock needs the file to be lent.

use std::fs;
use std::io;

use rustix::io::Errno;

use super::call::{Answer, Call, Reply, fail};
use super::guarded::Guarded;
use super::supervisor::Supervisor;
use super::sys;

impl Guarded {
    /// Has the view hold the caller's locks for reading, whichever of its descriptors they were taken through.
    pub(super) fn take_over_locks(&mut self, call: &Call) -> io::Result<()> {
        let names = fs::read_dir(format!("/proc/{}/fd", call.thread))?.flatten().map(|entry| entry.file_name());
        let numbers = names.filter_map(|name| name.to_str()?.parse().ok());
        for descriptor in numbers.filter(|number| self.is_file_of(call.thread, *number)).collect::<Vec<_>>() {
            let facts = fs::read_to_string(format!("/proc/{}/fdinfo/{descriptor}", call.thread)).unwrap_or_default();
            for words in facts.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()) {
                if let ["lock:", _, "POSIX", _, "READ", .., start, end] = words[..] {
                    let start = start.parse().map_err(|_| Errno::IO)?;
                    sys::set_lock(&self.view, libc::F_RDLCK, start, end.parse().map_or(0, |end: i64| end - start + 1))?;
                    self.locks_for = Some(call.process()?);
                }
            }
        }
        Ok(())
    }
}

impl Supervisor {
    /// nzbox does not see a `close`, so it may still hold a lock that a process has let go of.
    fn release_locks(&mut self, call: &Call) {
        let may_hold = |file: &Guarded| file.locks_for.is_some() || file.lent.is_some();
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
            self.let_through_lent(call, descriptor)?;
        }
        // The process deals with this range itself from now on. If it counts from elsewhere than the start, with all.
        let is_from_start = (head >> 16) as i16 == 0;
        let (start, length) = if is_from_start { (start as i64, length as i64) } else { (0, 0) };
        for file in self.guarded.iter_mut().filter(|file| file.locks_for.is_some()) {
            let process = call.process()?;
            if file.locks_for != Some(process) || !file.is_file_of(call.thread, descriptor) {
                continue;
            }
            // A lock that cannot be had must leave the weaker one in place.
            let is_anothers = |holder| holder != process.as_raw_pid();
            if is_for_writing
                && is_from_start
                && !waits
                && sys::holder(&file.view, start, length)?.is_some_and(is_anothers)
            {
                return fail(Errno::AGAIN);
            }
            sys::set_lock(&file.view, libc::F_UNLCK, start, length)?;
            file.locks_for.take_if(|_| (start, length) == (0, 0));
        }
        Ok(Reply::LetThrough)
    }
}
