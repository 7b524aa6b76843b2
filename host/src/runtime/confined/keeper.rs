//! The process between nzbox and a confined program. Orphans fall to it, so it knows when the last has ended, and it
//! kills them all when its line to nzbox closes. It is a fork that never execs: nothing here may allocate or lock.

use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{Mode, OFlags};
use rustix::io::{Errno, Result, read};
use rustix::net::SendFlags;
use rustix::process::{self, Pid, Resource, Rlimit, Signal, WaitId, WaitIdOptions, WaitOptions};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

/// Linux gives no higher id to a process.
const MAX_PROCESS_ID: i32 = 1 << 22;

/// What the keeper and the program need before the exec. No descriptor is below 3.
pub(super) struct Start {
    /// The keeper writes the program's wait status here.
    pub(super) line_to_host: OwnedFd,
    /// The program sends its listener through this, with the keeper's id.
    pub(super) hatch: OwnedFd,
    /// Held until no process is left. A rollback after nzbox's death waits for it.
    pub(super) lock: OwnedFd,
    pub(super) wall: Option<OwnedFd>,
    pub(super) filter: seccompiler::BpfProgram,
    pub(super) open_files: u64,
}

pub(super) fn become_keeper() -> Result<()> {
    // NZBGet cancels a script by killing its process group, and an operator by `killall nzbox`.
    process::setsid()?;
    thread::set_name(c"nzbox-keeper")?;
    process::set_child_subreaper(Some(process::getpid()))
}

/// For the program. Gives the keeper's id.
pub(super) fn give_up_rights() -> Result<i32> {
    // In a session of its own it has no terminal, and cannot join the keeper's process group.
    process::setsid()?;
    process::set_parent_process_death_signal(Some(Signal::KILL))?;
    // The kernel would write a core dump by itself.
    set_limit(Resource::Core, 0)?;
    // With these, root can still enter another user's folder and start a program there.
    let kept = thread::capabilities(None)?.effective & (CapabilitySet::DAC_OVERRIDE | CapabilitySet::DAC_READ_SEARCH);
    thread::set_capabilities(
        None,
        CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() },
    )?;
    thread::set_no_new_privs(true)?;
    Ok(Pid::as_raw(process::getppid()))
}

pub(super) fn set_limit(resource: Resource, value: u64) -> Result<()> {
    process::setrlimit(resource, Rlimit { current: Some(value), maximum: Some(value) })
}

/// Returns when no descendant is left. `deaths` is a signalfd for SIGCHLD.
pub(super) fn keep(program: Pid, host: BorrowedFd, deaths: BorrowedFd) {
    loop {
        match process::wait(WaitOptions::NOHANG) {
            Ok(Some((child, status))) if child == program => {
                let _ = rustix::net::send(host, &status.as_raw().to_ne_bytes(), SendFlags::NOSIGNAL);
            }
            Ok(Some(_)) => {}
            Ok(None) => {
                let mut events = [PollFd::new(&host, PollFlags::IN), PollFd::new(&deaths, PollFlags::IN)];
                let _ = poll(&mut events, None);
                if !events[0].revents().is_empty() {
                    kill_children();
                } else if !events[1].revents().is_empty() {
                    let _ = read(deaths, &mut [0; 128]);
                }
            }
            Err(_) => return,
        }
    }
}

/// Their own children then fall to the keeper, for the next round. None can fork now, since nzbox no longer answers.
fn kill_children() {
    let mut listed = [0; 4096];
    let list = rustix::fs::open(c"/proc/thread-self/children", OFlags::RDONLY, Mode::empty());
    match list.and_then(|list| read(list, &mut listed)) {
        Ok(length @ 1..) => {
            let ids =
                listed[..length].split(|byte| *byte == b' ').filter_map(|id| str::from_utf8(id).ok()?.parse().ok());
            ids.clone().for_each(|id| _ = kill_child(id));
            ids.for_each(wait_for_end);
        }
        // Not every kernel has that list.
        _ => (1..=MAX_PROCESS_ID).filter(|id| kill_child(*id).is_ok()).for_each(wait_for_end),
    }
}

/// A child's id cannot go to another process before the keeper has reaped it.
fn kill_child(id: i32) -> Result<()> {
    let child = Pid::from_raw(id).ok_or(Errno::CHILD)?;
    process::waitid(WaitId::Pid(child), WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT)?;
    process::kill_process(child, Signal::KILL)
}

fn wait_for_end(id: i32) {
    if let Some(child) = Pid::from_raw(id) {
        let _ = process::waitid(WaitId::Pid(child), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT);
    }
}
