//! The system calls that no safe crate offers. All of this runtime's `unsafe` is here.

#![allow(unsafe_code, reason = "seccomp, other processes' memory, and the time between fork and exec")]

use std::fs::File;
use std::io::{self, IoSlice};
use std::mem::{MaybeUninit, zeroed};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use libc::{c_long, syscall};
use rustix::io::Errno;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use rustix::process::Pid;

use super::keeper::{self, Start};

/// Once nzbox has taken a call, only a fatal signal ends the wait. Otherwise a call could be carried out twice.
const FILTER_FLAGS: u64 = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
/// The caller and nzbox then take turns on one processor, which is several times faster. Linux 6.6 has it.
const SYNC_WAKE_UP: u64 = 1;

fn checked(result: impl Into<c_long>) -> Result<c_long, Errno> {
    match result.into() {
        -1 => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
        value => Ok(value),
    }
}

/// Where the calls arrive that the filter does not allow by itself.
pub(super) struct Listener(pub(super) OwnedFd);

impl Listener {
    pub(super) fn new(descriptor: OwnedFd) -> Self {
        // SAFETY: this request takes a number, and no pointer.
        unsafe { libc::ioctl(descriptor.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SET_FLAGS, SYNC_WAKE_UP) };
        Self(descriptor)
    }

    pub(super) fn receive(&self) -> Result<libc::seccomp_notif, Errno> {
        // SAFETY: the struct is plain numbers, and is the one that this request fills.
        unsafe {
            let mut call: libc::seccomp_notif = zeroed();
            checked(libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &raw mut call)).map(|_| call)
        }
    }

    /// Succeeds while the caller waits, and so proves that its id has not gone to another process.
    pub(super) fn check_waiting(&self, id: u64) -> Result<(), Errno> {
        // SAFETY: this request reads one `u64`.
        checked(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &raw const id) }).map(drop)
    }

    /// With `None`, the kernel makes the call itself. A caller that has died needs no answer.
    pub(super) fn answer(&self, id: u64, result: Option<Result<i64, Errno>>) {
        let mut answer = libc::seccomp_notif_resp { id, val: 0, error: 0, flags: 0 };
        match result {
            Some(Ok(value)) => answer.val = value,
            Some(Err(error)) => answer.error = -error.raw_os_error(),
            None => answer.flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32,
        }
        // SAFETY: this request reads that struct.
        let send = || unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &raw const answer) };
        while checked(send()) == Err(Errno::INTR) {}
    }

    /// Gives the caller a descriptor: under `number`, or else under its lowest free one, as the call's answer.
    pub(super) fn give(
        &self,
        id: u64,
        file: BorrowedFd,
        number: Option<i32>,
        closes_on_exec: bool,
    ) -> Result<(), Errno> {
        let gift = libc::seccomp_notif_addfd {
            id,
            flags: number.map_or(libc::SECCOMP_ADDFD_FLAG_SEND, |_| libc::SECCOMP_ADDFD_FLAG_SETFD) as u32,
            srcfd: file.as_raw_fd() as u32,
            newfd: number.unwrap_or_default() as u32,
            newfd_flags: if closes_on_exec { libc::O_CLOEXEC as u32 } else { 0 },
        };
        // SAFETY: this request reads that struct.
        checked(unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_ADDFD, &raw const gift) }).map(drop)
    }
}

/// A signal that interrupts [`Listener::give`] would answer the call with 0. So that thread takes none.
pub(super) fn block_signals() {
    // SAFETY: the set is filled before it is used.
    unsafe {
        let mut all: libc::sigset_t = zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, std::ptr::null_mut());
    }
}

/// Fails unless this kernel can confine a process. With no filter to read, nothing is installed.
pub(super) fn probe_filters() -> Result<(), Errno> {
    // SAFETY: the kernel checks the flags, and then finds the pointer null.
    match checked(unsafe { syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, FILTER_FLAGS, 0usize) }) {
        Err(Errno::FAULT) => Ok(()),
        other => other.and(Err(Errno::NOSYS)),
    }
}

/// Returns how much was read.
pub(super) fn read_memory(thread: Pid, address: u64, buffer: &mut [u8]) -> Result<usize, Errno> {
    let own = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let theirs = libc::iovec { iov_base: address as _, iov_len: buffer.len() };
    // SAFETY: only `buffer` is written in this process.
    checked(unsafe { libc::process_vm_readv(thread.as_raw_pid(), &own, 1, &theirs, 1, 0) } as c_long)
        .map(|it| it as usize)
}

/// Returns how much was written.
pub(super) fn write_memory(thread: Pid, address: u64, bytes: &[u8]) -> Result<usize, Errno> {
    let own = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    let theirs = libc::iovec { iov_base: address as _, iov_len: bytes.len() };
    // SAFETY: `bytes` is only read, and `thread` is of another process.
    checked(unsafe { libc::process_vm_writev(thread.as_raw_pid(), &own, 1, &theirs, 1, 0) } as c_long)
        .map(|it| it as usize)
}

/// Any signal, also 0 and the real-time ones.
pub(super) fn signal_process(process: &OwnedFd, signal: i32) -> Result<(), Errno> {
    // SAFETY: the one pointer may be null.
    checked(unsafe { syscall(libc::SYS_pidfd_send_signal, process.as_raw_fd(), signal, 0usize, 0) }).map(drop)
}

pub(super) fn signal_thread(process: Pid, thread: i32, signal: i32) -> Result<(), Errno> {
    // SAFETY: it takes no pointer.
    checked(unsafe { syscall(libc::SYS_tgkill, process.as_raw_pid(), thread, signal) }).map(drop)
}

/// Locks or unlocks a range, for this open file and not for the whole process. A length of 0 is all the rest.
pub(super) fn set_lock(file: &File, kind: i32, start: i64, length: i64) -> Result<(), Errno> {
    let lock = libc::flock { l_type: kind as _, l_whence: 0, l_start: start, l_len: length, l_pid: 0 };
    // SAFETY: this command reads that struct.
    checked(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLK, &raw const lock) }).map(drop)
}

/// A process whose lock stands in the way of one for writing this range.
pub(super) fn holder(file: &File, start: i64, length: i64) -> Result<Option<i32>, Errno> {
    let mut lock = libc::flock { l_type: libc::F_WRLCK as _, l_whence: 0, l_start: start, l_len: length, l_pid: 0 };
    // SAFETY: this command reads and writes that struct.
    checked(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut lock) })?;
    Ok((i32::from(lock.l_type) != libc::F_UNLCK).then_some(lock.l_pid))
}

/// Makes the process that `command` forks the keeper, and the keeper's child the confined program.
pub(super) fn confine_at_start(command: &mut Command, start: Start) {
    // SAFETY: after the fork, this and what it calls make system calls only. They neither allocate nor lock.
    unsafe {
        command.pre_exec(move || {
            keeper::become_keeper()?;
            let [mut all, mut none, mut deaths]: [libc::sigset_t; 3] = zeroed();
            libc::sigfillset(&mut all);
            libc::sigemptyset(&mut none);
            libc::sigemptyset(&mut deaths);
            libc::sigaddset(&mut deaths, libc::SIGCHLD);
            libc::sigprocmask(libc::SIG_SETMASK, &all, std::ptr::null_mut());
            libc::signal(libc::SIGCHLD, libc::SIG_DFL);
            let deaths: i32 = checked(libc::signalfd(-1, &deaths, libc::SFD_CLOEXEC))? as i32;
            // The keeper needs this call too, when it can no longer tell of a failure.
            checked(syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC))?;

            if let Some(child) = Pid::from_raw(checked(syscall(libc::SYS_clone, libc::SIGCHLD, 0, 0, 0, 0))? as i32) {
                for (kept, number) in
                    [start.line_to_host.as_raw_fd(), deaths, start.lock.as_raw_fd()].into_iter().zip(0..)
                {
                    libc::dup2(kept, number);
                }
                syscall(libc::SYS_close_range, 3, u32::MAX, 0);
                keeper::keep(child, BorrowedFd::borrow_raw(0), BorrowedFd::borrow_raw(1));
                libc::_exit(0);
            }

            let keeper = keeper::give_up_rights()?;
            if let Some(wall) = &start.wall {
                checked(syscall(libc::SYS_landlock_restrict_self, wall.as_raw_fd(), 0))?;
            }
            libc::sigprocmask(libc::SIG_SETMASK, &none, std::ptr::null_mut());
            let filter = libc::sock_fprog { len: start.filter.len() as u16, filter: start.filter.as_ptr() as _ };
            let listener = syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER, FILTER_FLAGS, &raw const filter);
            let listener = OwnedFd::from_raw_fd(checked(listener)? as i32);
            let (mut space, descriptors) =
                ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [listener.as_fd()]);
            let (mut rights, id) = (SendAncillaryBuffer::new(&mut space), keeper.to_ne_bytes());
            rights.push(SendAncillaryMessage::ScmRights(&descriptors));
            rustix::net::sendmsg(&start.hatch, &[IoSlice::new(&id)], &mut rights, SendFlags::NOSIGNAL)?;
            // Only now, since the daemon's own descriptors are open until the exec.
            Ok(keeper::set_limit(rustix::process::Resource::Nofile, start.open_files)?)
        });
    }
}

/// The soft value of one of another process's limits.
pub(super) fn limit_of(process: Pid, resource: u32) -> Option<u64> {
    let mut limit = [0u64; 2];
    // SAFETY: the kernel writes two `u64`s, and changes nothing since the new limit is null.
    let result = unsafe { syscall(libc::SYS_prlimit64, process.as_raw_pid(), resource, 0usize, limit.as_mut_ptr()) };
    checked(result).ok().map(|_| limit[0])
}
