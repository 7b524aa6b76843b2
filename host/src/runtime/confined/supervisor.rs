//! Answers the calls of one run's processes, one at a time.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::process::Pid;

use super::call::{Call, Reply};
use super::detour::Detours;
use super::family::Family;
use super::filter::Watched;
use super::guarded::Guarded;
use super::listing::Listings;
use super::programs::Starting;
use super::sockets::Sockets;
use super::sys::{self, Listener};
use crate::base::threads::locked;
use crate::runtime::fs::{FileSystem, umask};
use crate::runtime::net::Network;
use crate::runtime::{Detour, Guard, Limit, Output, Refusal};

/// With whether it is to measure the run at the next call.
pub(super) struct Shared(pub(super) Mutex<Supervisor>, pub(super) AtomicBool);

pub(super) struct Supervisor {
    pub(super) listener: Arc<Listener>,
    pub(super) family: Family,
    pub(super) files: FileSystem,
    pub(super) network: Network,
    pub(super) guard: Guard,
    output: Output,
    pub(super) detours: Detours,
    pub(super) watched: Watched,
    /// This process's own, which narrows the mode of all that it makes.
    pub(super) umask: u32,
    pub(super) pretended_folders: Vec<PathBuf>,
    pub(super) listings: Listings,
    pub(super) guarded: Vec<Guarded>,
    pub(super) sockets: Sockets,
    pub(super) starting: Vec<Starting>,
    pub(super) threads_at_most: u64,
    pub(super) next_measure: Instant,
}

impl Supervisor {
    /// Waits for the listener that the program sends before its exec. `None` if it has not got that far.
    pub(super) fn receive_from(
        hatch: OwnedFd,
        (files, network, detours): (FileSystem, Network, Vec<Detour>),
        watched: Watched,
        guard: Guard,
        output: Output,
    ) -> Option<Self> {
        let (mut space, mut keeper) = ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [0; 4]);
        let mut rights = RecvAncillaryBuffer::new(&mut space);
        rustix::net::recvmsg(hatch, &mut [IoSliceMut::new(&mut keeper)], &mut rights, RecvFlags::CMSG_CLOEXEC).ok()?;
        let RecvAncillaryMessage::ScmRights(mut descriptors) = rights.drain().next()? else { return None };
        Some(Self {
            listener: Arc::new(Listener::new(descriptors.next()?)),
            family: Family { keeper: Pid::from_raw(i32::from_ne_bytes(keeper))? },
            files,
            network,
            detours: Detours(detours),
            umask: umask(),
            pretended_folders: Vec::new(),
            listings: Listings::default(),
            guarded: Vec::new(),
            sockets: Sockets::default(),
            starting: Vec::new(),
            threads_at_most: 1,
            next_measure: Instant::now(),
            watched,
            guard,
            output,
        })
    }

    /// Tells of what no grant would allow.
    pub(super) fn refuse(&self, what: String, why: &str) {
        self.output.refuse(Refusal::outright(what, why));
    }

    fn take(&mut self, call: &Call) {
        let answer = self.guard.check().and_then(|()| self.check_started(call)).and_then(|()| self.answer(call));
        let answer = self.follow_replaced_files(call).and(answer);
        let result = match answer {
            // Its processes are about to be killed, and should not go on to complain.
            _ if self.guard.reason().is_some() => return,
            Ok(Reply::Later) => return,
            Ok(Reply::LetThrough) => None,
            Ok(Reply::Value(value)) => Some(Ok(value)),
            Ok(Reply::Descriptor { file, closes_on_exec }) => {
                match call.listener.give(call.id, file.as_fd(), None, closes_on_exec) {
                    Ok(()) => return,
                    Err(Errno::MFILE) if self.is_at_own_limit(call) => return drop(self.guard.pass(Limit::OpenFiles)),
                    Err(error) => Some(Err(error)),
                }
            }
            Err(error) => Some(Err(Errno::from_io_error(&error).unwrap_or(Errno::IO))),
        };
        call.listener.answer(call.id, result);
    }

    /// And not at a lower one, of the daemon's or its own.
    fn is_at_own_limit(&self, call: &Call) -> bool {
        sys::limit_of(call.thread, linux_raw_sys::general::RLIMIT_NOFILE)
            == Some(self.guard.limits().amount(Limit::OpenFiles))
    }
}

/// Returns when no process is left, or when `ended` closes.
pub(super) fn serve(Shared(supervisor, is_due): &Shared, ended: impl AsFd) -> io::Result<()> {
    let (listener, mut is_first) = (locked(supervisor).listener.clone(), true);
    loop {
        let mut events = [PollFd::new(&listener.0, PollFlags::IN), PollFd::new(&ended, PollFlags::IN)];
        match poll(&mut events, None) {
            Err(Errno::INTR) => continue,
            polled => polled?,
        };
        if !events[0].revents().contains(PollFlags::IN) || !events[1].revents().is_empty() {
            return Ok(());
        }
        let libc::seccomp_notif { id, pid, data, .. } = match listener.receive() {
            // A signal has taken the call back.
            Err(Errno::NOENT | Errno::INTR) => continue,
            received => received?,
        };
        match Pid::from_raw(pid as i32) {
            // This is nzbox's own exec of the program, which has been checked.
            Some(_) if is_first && data.nr == libc::SYS_execve as i32 => listener.answer(id, None),
            Some(thread) => locked(supervisor).take(&Call {
                listener: &listener,
                id,
                thread,
                number: data.nr as u32,
                args: data.args,
            }),
            None => listener.answer(id, Some(Err(Errno::SRCH))),
        }
        if is_due.swap(false, Ordering::Relaxed) {
            locked(supervisor).measure();
        }
        is_first &= data.nr != libc::SYS_execve as i32;
    }
}
