//! Starting programs and threads, and acting on them. Only those of the run are within reach.

use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open};

use super::call::{Answer, Call, Reply, done, fail};
use super::detour::Intent;
use super::family::Process;
use super::paths::{Named, Target, on};
use super::supervisor::Supervisor;
use super::sys;
use crate::base::os_text;
use crate::base::text::shown;
use crate::runtime::Limit;
use crate::runtime::fs::{FileKind, FileSystem, OpenMode, View};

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
const MAX_INTERPRETERS: usize = 5;

/// A thread that has been let through into `execve`, and its process.
pub(super) struct Starting {
    thread: Pid,
    process: Pid,
}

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

    /// Only the kernel can make this call. Whatever it starts is confined too, and [`Self::check_started`] looks again.
    pub(super) fn execute(&mut self, call: &Call, named: Named) -> Answer {
        if let Some(spelled) = self.spelled(call, named)? {
            let path = match self.special(call, spelled, named.follows())? {
                Target::File(path) => Some(path),
                Target::Held(_) => None,
                _ => return fail(Errno::ACCESS),
            };
            if let Some(path) = path {
                let meant = self.detours.lead(&self.files, path.clone(), Intent::Look)?;
                check_program(&self.files, &meant)?;
                if meant != path || self.misleads_kernel(call, named)? {
                    let why = format!("it really lies at {}, and has to be started by that path", shown(&meant));
                    self.refuse(format!("starting {}", shown(&path)), &why);
                    return fail(Errno::ACCESS);
                }
            }
        }
        // Those that ended before they made any other call.
        if self.starting.len() > 100 {
            self.starting.retain(|it| Process::look_up(it.process.as_raw_pid()).is_some());
        }
        self.starting.push(Starting { thread: call.thread, process: call.process()? });
        Ok(Reply::LetThrough)
    }

    /// Another thread can change the path after nzbox has read it. So at its first call, before it can load a library
    /// or print, a program that the process may not read is killed.
    pub(super) fn check_started(&mut self, call: &Call) -> io::Result<()> {
        let is_caller = |it: &Starting| [it.thread, it.process].contains(&call.thread);
        if !self.starting.iter().any(is_caller) {
            return Ok(());
        }
        // A thread whose exec succeeds takes its process's id.
        let is_gone = |thread: Pid| Process::look_up(thread.as_raw_pid()).is_none();
        let is_over = |it: &Starting| it.thread == call.thread || (it.process == call.thread && is_gone(it.thread));
        let over: Vec<_> = self.starting.iter().map(is_over).collect();
        let maps = std::fs::read(format!("/proc/{}/maps", call.thread)).unwrap_or_default();
        // The caller's death could be another thread's exec, and then this has not been a look at the new program.
        call.listener.check_waiting(call.id)?;
        // Its loader is among them, which the kernel has opened too.
        let maps = os_text::from_bytes(&maps);
        let code = maps.lines().filter(|line| line.split(' ').nth(1).is_some_and(|rights| rights.contains('x')));
        let mut files = code.filter_map(|line| Some(os_text::to_path(&line[line.find('/')?..])));
        let may_read =
            |file: PathBuf| matches!(self.files.ask(|vfs| vfs.view(&file)), Some(View::Readable | View::Writable));
        if !maps.is_empty() && files.all(may_read) {
            let mut over = over.into_iter();
            self.starting.retain(|_| over.next() != Some(true));
            return Ok(());
        }
        self.refuse("starting a program".into(), "it, or its loader, is one that the extension may not read");
        kill_process(call.thread, Signal::KILL)?;
        fail(Errno::ACCESS)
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

/// Fails unless the process may read and start a program, and the interpreter that its first line names.
pub(super) fn check_program(files: &FileSystem, program: &Path) -> io::Result<()> {
    let mut next = Some(program.to_owned());
    for _ in 0..MAX_INTERPRETERS {
        let Some(path) = next.filter(|path| path.is_absolute()) else { break };
        next = on(files, &path, |vfs, at| {
            vfs.check_access(at, true, Access::EXEC_OK)?;
            if vfs.stat_at(at, true)?.kind != FileKind::File {
                return fail(Errno::ACCESS);
            }
            let key = vfs.open(at, OpenMode::READ)?;
            Ok(interpreter(&(vfs.read(key, 0, 256), vfs.close(key)).0?))
        })?;
    }
    Ok(())
}

fn interpreter(start: &[u8]) -> Option<PathBuf> {
    let line = start.strip_prefix(b"#!")?.split(|byte| b"\n\0".contains(byte)).next()?;
    let word = line.split(|byte| b" \t".contains(byte)).find(|word| !word.is_empty())?;
    Some(os_text::to_path(&os_text::from_bytes(word)))
}
