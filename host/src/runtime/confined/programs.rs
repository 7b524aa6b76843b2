//! Starting programs. A process may start only what it may read.

use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process};

use super::call::{Answer, Call, Reply, fail};
use super::detour::Intent;
use super::family::Process;
use super::paths::{Named, Target, on};
use super::supervisor::Supervisor;
use crate::base::os_text;
use crate::base::text::shown;
use crate::runtime::fs::{FileId, FileKind, FileSystem, OpenMode, View, stat_unguarded};

/// A program, the four interpreters that Linux follows, and a loader.
const MAX_FILES: usize = 7;
/// In an ELF file for a 64-bit processor.
const SEGMENT_BYTES: usize = 56;
const LOADER_SEGMENT: u64 = 3;

/// A thread that has been let through into `execve`, and its process.
pub(super) struct Starting {
    thread: Pid,
    process: Pid,
    /// The files that it was found to start. They may be deleted, and so be in the undo data, before its first call.
    checked: Vec<FileId>,
}

impl Supervisor {
    /// Only the kernel can make this call. Whatever it starts is confined too, and [`Self::check_started`] looks again.
    pub(super) fn execute(&mut self, call: &Call, named: Named) -> Answer {
        let mut checked = Vec::new();
        if let Some(spelled) = self.spelled(call, named)? {
            let path = match self.special(call, spelled, named.follows())? {
                Target::File(path) => Some(path),
                Target::Held(_) => None,
                _ => return fail(Errno::ACCESS),
            };
            if let Some(path) = path {
                let meant = self.detours.lead(&self.files, path.clone(), Intent::Look)?;
                checked = check_program(&self.files, &meant)?;
                self.let_go_of(&checked);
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
        self.starting.push(Starting { thread: call.thread, process: call.process()?, checked });
        Ok(Reply::LetThrough)
    }

    /// Another thread can change the path after nzbox has read it. So at its first call that comes to nzbox,
    /// before it can open a file or print, a program that the process may not read is killed.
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
        let mut files = code.filter_map(|line| Some((mapped_id(line), os_text::to_path(&line[line.find('/')?..]))));
        let was_checked = |id| self.starting.iter().any(|it| is_caller(it) && it.checked.contains(&id));
        let may_read = |(id, file): (Option<FileId>, PathBuf)| {
            matches!(self.files.ask(|vfs| vfs.view(&file)), Some(View::Readable | View::Writable))
                || id.is_some_and(was_checked)
                // On some disks a mapping shows other numbers than `stat` does.
                || stat_unguarded(&file, false).is_ok_and(|it| was_checked(it.id))
        };
        if !maps.is_empty() && files.all(may_read) {
            let mut over = over.into_iter();
            self.starting.retain(|_| over.next() != Some(true));
            return Ok(());
        }
        self.refuse("starting a program".into(), "it, or its loader, is one that the extension may not read");
        kill_process(call.thread, Signal::KILL)?;
        fail(Errno::ACCESS)
    }
}

/// From a line of `/proc/PID/maps`.
fn mapped_id(line: &str) -> Option<FileId> {
    let mut words = line.split(' ').skip(3);
    let (major, minor) = words.next()?.split_once(':')?;
    let device = rustix::fs::makedev(u32::from_str_radix(major, 16).ok()?, u32::from_str_radix(minor, 16).ok()?);
    Some(FileId { device, inode: words.next()?.parse().ok()? })
}

/// Fails unless the process may read and start a program, and each other that the kernel would open for it.
pub(super) fn check_program(files: &FileSystem, program: &Path) -> io::Result<Vec<FileId>> {
    let (mut next, mut checked) = (Some(program.to_owned()), Vec::new());
    while let Some(path) = next {
        // The kernel would look for it in a working folder that may not be the one that the process believes in.
        if path.is_relative() || checked.len() == MAX_FILES {
            return fail(Errno::NOENT);
        }
        next = on(files, &path, |vfs, at| {
            vfs.check_access(at, true, Access::EXEC_OK)?;
            let file = vfs.stat_at(at, true)?;
            if file.kind != FileKind::File {
                return fail(Errno::ACCESS);
            }
            checked.push(file.id);
            let key = vfs.open(at, OpenMode::READ)?;
            (interpreter(|start, length| vfs.read(key, start, length as _)), vfs.close(key)).0
        })?;
    }
    Ok(checked)
}

/// What a script's first line names, or a program's loader.
fn interpreter(mut read: impl FnMut(u64, usize) -> io::Result<Vec<u8>>) -> io::Result<Option<PathBuf>> {
    let path = |bytes: &[u8]| os_text::to_path(&os_text::from_bytes(bytes));
    let number = |bytes: &[u8]| bytes.iter().rfold(0, |number, byte| number << 8 | u64::from(*byte));
    let head = read(0, 256)?;
    match &head[..] {
        [b'#', b'!', rest @ ..] => {
            let line = rest.split(|byte| b"\n\0".contains(byte)).next().unwrap_or_default();
            Ok(line.split(|byte| b" \t".contains(byte)).find(|word| !word.is_empty()).map(path))
        }
        [0x7f, b'E', b'L', b'F', ..] => {
            if head.len() < 64 || number(&head[54..56]) != SEGMENT_BYTES as u64 {
                return fail(Errno::NOEXEC);
            }
            let table = read(number(&head[32..40]), number(&head[56..58]) as usize * SEGMENT_BYTES)?;
            let Some(loader) = table.chunks_exact(SEGMENT_BYTES).find(|it| number(&it[..4]) == LOADER_SEGMENT) else {
                return Ok(None);
            };
            Ok(read(number(&loader[8..16]), libc::PATH_MAX as usize)?.split(|byte| *byte == 0).next().map(path))
        }
        _ => Ok(None),
    }
}
