//! The system calls that a process may make by itself. Each other one comes to nzbox, and one that it does not know fails.

#![allow(non_upper_case_globals, reason = "the kernel's names")]

use std::collections::BTreeMap;
use std::ops::Range;

use linux_raw_sys::general::*;
use seccompiler::SeccompCmpOp::{Eq, Ge, Lt, MaskedEq};
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCondition, SeccompFilter, SeccompRule,
};

/// None of these takes a path or an address, acts on another process, or does more with a descriptor than it was opened for.
#[rustfmt::skip]
const HARMLESS: &[u32] = &[
    __NR_pread64, __NR_preadv, __NR_preadv2, __NR_fstat, __NR_fstatfs, __NR_close,
    __NR_close_range, __NR_fsync, __NR_fdatasync, __NR_sync_file_range, __NR_syncfs, __NR_sync, __NR_fadvise64,
    __NR_readahead, __NR_pipe2, __NR_umask,
    __NR_shutdown, __NR_getsockname, __NR_getpeername, __NR_getsockopt, __NR_recvmmsg,
    __NR_ppoll, __NR_pselect6, __NR_epoll_create1, __NR_epoll_ctl, __NR_epoll_pwait, __NR_epoll_pwait2, __NR_eventfd2,
    __NR_brk, __NR_munmap, __NR_mremap, __NR_mprotect, __NR_madvise, __NR_msync, __NR_mlock, __NR_munlock, __NR_membarrier,
    __NR_futex, __NR_set_robust_list, __NR_set_tid_address, __NR_rseq, __NR_sched_yield, __NR_restart_syscall,
    __NR_rt_sigprocmask, __NR_rt_sigreturn, __NR_rt_sigpending, __NR_rt_sigsuspend, __NR_rt_sigtimedwait,
    __NR_sigaltstack, __NR_signalfd4,
    __NR_nanosleep, __NR_clock_nanosleep, __NR_clock_gettime, __NR_clock_getres, __NR_gettimeofday, __NR_times,
    __NR_getitimer, __NR_setitimer, __NR_timer_create, __NR_timer_settime, __NR_timer_gettime, __NR_timer_getoverrun,
    __NR_timer_delete, __NR_timerfd_create, __NR_timerfd_settime, __NR_timerfd_gettime,
    __NR_exit, __NR_exit_group, __NR_wait4, __NR_waitid, __NR_setsid, __NR_setpgid,
    __NR_getpid, __NR_gettid, __NR_getppid, __NR_getpgid, __NR_getsid, __NR_getuid, __NR_geteuid, __NR_getgid,
    __NR_getegid, __NR_getgroups, __NR_getresuid, __NR_getresgid, __NR_capget,
    // Without capabilities, these can only choose the ids that the process has.
    __NR_setuid, __NR_setgid, __NR_setreuid, __NR_setregid, __NR_setresuid, __NR_setresgid,
    __NR_getrlimit, __NR_setrlimit, __NR_getrusage, __NR_getpriority, __NR_ioprio_get, __NR_sched_getaffinity,
    __NR_sched_getparam, __NR_sched_getscheduler, __NR_sched_get_priority_max, __NR_sched_get_priority_min, __NR_getcpu,
    __NR_uname, __NR_sysinfo, __NR_getrandom,
];

#[cfg(target_arch = "x86_64")]
#[rustfmt::skip]
const HARMLESS_AND_OLD: &[u32] = &[
    __NR_pipe, __NR_poll, __NR_select, __NR_epoll_create, __NR_epoll_wait, __NR_eventfd, __NR_signalfd, __NR_pause,
    __NR_alarm, __NR_time, __NR_getpgrp, __NR_arch_prctl,
];
#[cfg(not(target_arch = "x86_64"))]
const HARMLESS_AND_OLD: &[u32] = &[];

/// They change or copy a descriptor's file, or move in it, and are harmless too. But a [guarded](super::guarded) file needs nzbox for
/// them. Each has the position of that descriptor among its arguments.
#[rustfmt::skip]
const WRITING: &[(u32, u8)] = &[
    (__NR_write, 0), (__NR_writev, 0), (__NR_pwrite64, 0), (__NR_pwritev, 0), (__NR_pwritev2, 0), (__NR_ftruncate, 0),
    (__NR_fallocate, 0), (__NR_lseek, 0), (__NR_copy_file_range, 2),
    (__NR_dup, 0), (__NR_dup3, 0),
    #[cfg(target_arch = "x86_64")]
    (__NR_dup2, 0),
];

/// The descriptors on which nzbox sees every write: the first three, and these.
#[derive(Clone)]
pub(super) struct Watched(pub(super) Range<i32>);

impl Watched {
    /// The highest that `select` can take, so that few others come to lie there.
    pub(super) fn below(open_files: u64) -> Self {
        let end = open_files.clamp(3, 1024) as i32;
        Self((end - 32).max(3)..end)
    }

    pub(super) fn all(&self) -> impl Iterator<Item = i32> + use<> {
        (0..3).chain(self.0.clone())
    }
}

pub(super) fn build(Watched(watched): &Watched) -> Result<BpfProgram, BackendError> {
    let mut rules: BTreeMap<_, _> =
        HARMLESS.iter().chain(HARMLESS_AND_OLD).map(|call| ((*call).into(), Vec::new())).collect();
    let mut allow = |call: u32, conditions: &[(u8, seccompiler::SeccompCmpOp, i32)]| {
        let condition = |(at, test, value): &(u8, seccompiler::SeccompCmpOp, i32)| {
            SeccompCondition::new(*at, SeccompCmpArgLen::Dword, test.clone(), *value as u32 as u64)
        };
        let rule = SeccompRule::new(conditions.iter().map(condition).collect::<Result<_, _>>()?)?;
        rules.entry(i64::from(call)).or_default().push(rule);
        Ok::<_, BackendError>(())
    };
    for (call, at) in WRITING {
        allow(*call, &[(*at, Ge, 3), (*at, Lt, watched.start)])?;
        allow(*call, &[(*at, Ge, watched.end)])?;
    }
    // A shell reads its input byte by byte, so that is left to the kernel.
    for call in [__NR_read, __NR_readv] {
        allow(call, &[(0, Lt, watched.start)])?;
        allow(call, &[(0, Ge, watched.end)])?;
    }
    // TCP would connect to the address in such a message. Each other socket of a process passes over that address.
    for (call, at) in [(__NR_sendto, 3), (__NR_sendmsg, 2), (__NR_sendmmsg, 3)] {
        allow(call, &[(at, MaskedEq(libc::MSG_FASTOPEN as u64), 0)])?;
    }
    for command in [libc::F_GETFD, libc::F_SETFD, libc::F_SETFL] {
        allow(__NR_fcntl, &[(1, Eq, command)])?;
    }
    for request in [libc::TCGETS, libc::TIOCGWINSZ, libc::FIONREAD, libc::FIONBIO, libc::FIOCLEX, libc::FIONCLEX] {
        allow(__NR_ioctl, &[(1, Eq, request as i32)])?;
    }
    allow(__NR_mmap, &[(3, MaskedEq(libc::MAP_SHARED as u64), 0)])?;
    allow(__NR_recvfrom, &[(4, Eq, 0)])?;
    allow(__NR_prlimit64, &[(0, Eq, 0)])?;
    allow(__NR_rt_sigaction, &[(0, Lt, libc::SIGCHLD)])?;
    allow(__NR_rt_sigaction, &[(0, Ge, libc::SIGCHLD + 1)])?;

    // seccompiler has no word for handing a call to a listener, so tracing stands in for that. It kills a process
    // that uses another processor's calls.
    let filter =
        SeccompFilter::new(rules, SeccompAction::Trace(0), SeccompAction::Allow, std::env::consts::ARCH.try_into()?)?;
    let mut program = BpfProgram::try_from(filter)?;
    let returns = program.iter_mut().filter(|step| u32::from(step.code) == libc::BPF_RET | libc::BPF_K);
    returns.filter(|step| step.k == libc::SECCOMP_RET_TRACE).for_each(|step| step.k = libc::SECCOMP_RET_USER_NOTIF);
    Ok(program)
}
