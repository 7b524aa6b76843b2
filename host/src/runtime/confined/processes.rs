//! Making processes and threads, and acting on them. Only those of the run are within reach.

use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::call::{Answer, Call, Reply, done, fail};
use super::family::Process;
use super::supervisor::Supervisor;
use super::sys;
use crate::runtime::Limit;

/// Those that make a thread, or a child, and no namespace.
const ORDINARY_CLONE_FLAGS: i32 = 0xff
    | libc::CLONE_VM
    | libc::CLONE_FS
    | libc::CLONE_FILES
    | libc::CLONE_SIGHAND
    | libc::CLONE_VFORK
    | libc::CLONE_THREAD
    | libc::CLONE_SYSVSEM
    | libc::CLONE_SETTLS
    | libc::CLONE_PARENT_SETTID
    | libc::CLONE_CHILD_CLEARTID
    | libc::CLONE_CHILD_SETTID
    | libc::CLONE_DETACHED;

impl Supervisor {
    pub(super) fn fork(&mut self, flags: u64) -> Answer {
        // nzbox looks at the descriptors of one thread of each process.
        let has_own_descriptors = flags as i32 & (libc::CLONE_THREAD | libc::CLONE_FILES) == libc::CLONE_THREAD;
        if flags & !(ORDINARY_CLONE_FLAGS as u64) != 0 || has_own_descriptors {
            return fail(Errno::PERM);
        }
        // Nothing tells of a thread's end, so they are counted anew when there may be too many.
        let most = self.guard.limits().amount(Limit::Processes);
        if self.threads_at_most >= most {
            self.threads_at_most = self.family.members().iter().map(|member| member.threads).sum();
        }
        self.threads_at_most += 1;
        if self.threads_at_most > most { Err(self.guard.pass(Limit::Processes)) } else { Ok(Reply::LetThrough) }
    }

    pub(super) fn kill(&mut self, call: &Call) -> Answer {
        let (target, signal) = (call.int(0), call.int(1));
        // Its own group holds only processes of the run, since its session does.
        if target == 0 || target == call.process()?.as_raw_pid() {
            return Ok(Reply::LetThrough);
        }
        let in_group = || self.family.members().into_iter().filter(|it| Some(it.group) == target.checked_neg());
        let ids = if target > 0 { vec![target] } else { in_group().map(|it| it.id.as_raw_pid()).collect() };
        let send = |id: i32| {
            // Pinned first, so that its id cannot go to another after the check.
            let process =
                pidfd_open(Pid::from_raw(id).ok_or(Errno::SRCH)?, PidfdFlags::empty()).map_err(|_| Errno::SRCH)?;
            match self.family.includes(id) {
                true => sys::signal_process(&process, signal),
                false => Process::look_up(id).map_or(Err(Errno::SRCH), |_| Err(Errno::PERM)),
            }
        };
        let sent = ids.into_iter().map(send).reduce(Result::or).unwrap_or(Err(Errno::SRCH));
        if signal != 0 && (sent == Err(Errno::PERM) || target == -1) {
            self.refuse("a signal to another process".into(), "an extension reaches only those that it has started");
        }
        Ok(sent.map(done)?)
    }

    /// `tkill`, which names no process.
    pub(super) fn signal_thread(&mut self, call: &Call) -> Answer {
        match call.int(0) == call.thread.as_raw_pid() {
            true => Ok(Reply::LetThrough),
            false => Ok(sys::signal_thread(call.process()?, call.int(0), call.int(1)).map(done)?),
        }
    }

    /// For a call that acts on the process or thread with this id. 0 is the caller.
    pub(super) fn let_through_on_self(&mut self, call: &Call, id: i32) -> Answer {
        let is_own = id == 0 || id == call.thread.as_raw_pid() || id == call.process()?.as_raw_pid();
        if is_own { Ok(Reply::LetThrough) } else { fail(Errno::PERM) }
    }

    /// A signal can interrupt a call that waits for nzbox, also one that programs never expect to fail so. Shells get
    /// SIGCHLD all the time, so its handler is made to restart calls.
    pub(super) fn handle_deaths(&mut self, call: &Call) -> Answer {
        let flags_address = call.args[1].wrapping_add(8);
        if call.args[1] != 0
            && let Ok([handler, flags]) = call.read_numbers(call.args[1])
            && handler as usize > libc::SIG_IGN
        {
            let _ = call.write(flags_address, &(flags | libc::SA_RESTART as u64).to_ne_bytes());
        }
        Ok(Reply::LetThrough)
    }
}
