//! What nzbox does with each system call that comes to it. One that is not named here fails.

#![allow(non_upper_case_globals, reason = "the kernel's names")]

use linux_raw_sys::general::*;
use rustix::io::Errno;

use super::call::{Answer, Call, Reply, fail};
use super::paths::Named;
use super::sockets;
use super::supervisor::Supervisor;
use super::traits::Precision;

const NO_FOLLOW: i32 = libc::AT_SYMLINK_NOFOLLOW;
const IOPRIO_WHO_PROCESS: i32 = 1;

impl Call<'_> {
    /// A folder's descriptor at this position, and a path after it.
    fn at(&self, at: usize, flags: i32) -> Named {
        Named { folder: self.int(at), path: self.args[at + 1], flags }
    }

    fn path(&self, at: usize, flags: i32) -> Named {
        Named { folder: libc::AT_FDCWD, path: self.args[at], flags }
    }

    /// The descriptor that is the first argument. The number that stands for the working folder is none.
    fn held(&self) -> Named {
        Named { folder: self.int(0).max(-1), path: 0, flags: libc::AT_EMPTY_PATH }
    }
}

impl Supervisor {
    pub(super) fn answer(&mut self, call: &Call) -> Answer {
        let [a, b, c, d, e, _] = call.args;
        match call.number {
            __NR_openat => self.open(call, call.at(0, 0), call.int(2), d as u32),
            __NR_mkdirat => self.make_folder(call, call.at(0, 0), c as u32),
            __NR_mknodat => self.make_node(call, call.at(0, 0), c as u32),
            __NR_unlinkat => self.remove(call, call.at(0, call.int(2))),
            __NR_renameat => self.rename(call, [call.at(0, 0), call.at(2, 0)], 0),
            __NR_renameat2 => self.rename(call, [call.at(0, 0), call.at(2, 0)], e as u32),
            __NR_linkat => self.link(call, [call.at(0, 0), call.at(2, 0)], call.int(4)),
            __NR_symlinkat => self.symlink(call, a, call.at(1, 0)),
            __NR_truncate => self.truncate(call, call.path(0, 0), b),
            __NR_getdents64 => self.list(call, false),

            __NR_newfstatat => self.stat(call, call.at(0, call.int(3)), c),
            __NR_statx => self.statx(call, call.at(0, call.int(2)), e),
            __NR_statfs => self.statfs(call, call.path(0, 0), b),
            __NR_faccessat => self.check_access(call, call.at(0, 0), call.int(2)),
            __NR_faccessat2 => self.check_access(call, call.at(0, call.int(3)), call.int(2)),
            __NR_readlinkat => self.read_link(call, call.at(0, 0), c, call.int(3)),
            __NR_chdir => self.change_folder(call, call.path(0, 0)),
            __NR_fchdir => self.change_to_open_folder(call),
            __NR_getcwd => self.tell_working_folder(call),

            __NR_fchmod => self.set_mode(call, call.held(), b as u32),
            __NR_fchmodat => self.set_mode(call, call.at(0, 0), c as u32),
            __NR_fchmodat2 => self.set_mode(call, call.at(0, call.int(3)), c as u32),
            __NR_fchown => self.set_owner(call, call.held(), [b, c]),
            __NR_fchownat => self.set_owner(call, call.at(0, call.int(4)), [c, d]),
            __NR_utimensat => self.set_times(call, call.at(0, call.int(3)), c, Precision::Nanoseconds),
            __NR_getxattr => self.get_attribute(call, call.path(0, 0)),
            __NR_lgetxattr => self.get_attribute(call, call.path(0, NO_FOLLOW)),
            __NR_fgetxattr => self.get_attribute(call, call.held()),
            __NR_listxattr => self.list_attributes(call, call.path(0, 0)),
            __NR_llistxattr => self.list_attributes(call, call.path(0, NO_FOLLOW)),
            __NR_flistxattr => self.list_attributes(call, call.held()),
            __NR_setxattr => self.set_attribute(call, call.path(0, 0)),
            __NR_lsetxattr => self.set_attribute(call, call.path(0, NO_FOLLOW)),
            __NR_fsetxattr => self.set_attribute(call, call.held()),
            __NR_removexattr => self.remove_attribute(call, call.path(0, 0)),
            __NR_lremovexattr => self.remove_attribute(call, call.path(0, NO_FOLLOW)),
            __NR_fremovexattr => self.remove_attribute(call, call.held()),

            __NR_write | __NR_writev | __NR_pwrite64 | __NR_pwritev | __NR_pwritev2 | __NR_ftruncate => {
                self.write(call)
            }
            __NR_read | __NR_readv | __NR_lseek => self.follow_position(call),
            __NR_dup => self.duplicate(call, 0, false),
            __NR_flock => self.lock_open_file(call),
            __NR_fallocate => self.let_through_lent(call, call.int(0)),
            __NR_dup3 => self.duplicate_to(call),
            __NR_mmap if call.int(2) & libc::PROT_WRITE != 0 => self.let_through_lent(call, call.int(4)),
            __NR_mmap => Ok(Reply::LetThrough),
            // These can sleep while they hold a pipe, and nzbox with them. Programs then read and write by themselves.
            __NR_sendfile | __NR_splice | __NR_tee => fail(Errno::INVAL),
            __NR_copy_file_range => self.refuse_if_guarded(call, call.int(2), Errno::XDEV),
            __NR_fcntl => self.control_descriptor(call),
            __NR_ioctl if b as u32 == libc::FICLONE as u32 => self.refuse_if_guarded(call, call.int(0), Errno::NOTSUP),
            __NR_ioctl => fail(Errno::NOTTY),

            __NR_socket => self.make_socket(call),
            // A pair for datagrams could send to any other socket.
            __NR_socketpair => match (call.int(0), call.int(1) & 0xf) {
                (libc::AF_UNIX, libc::SOCK_STREAM | libc::SOCK_SEQPACKET) => Ok(Reply::LetThrough),
                _ => fail(Errno::AFNOSUPPORT),
            },
            __NR_connect => self.connect(call),
            __NR_bind => self.bind(call),
            __NR_listen => self.listen(),
            __NR_setsockopt => sockets::set_option(call.int(1), call.int(2)),
            __NR_recvfrom => self.receive(call, || Ok(e)),
            __NR_recvmsg => self.receive(call, || call.read_numbers(b).map(|[sender]| sender)),
            __NR_sendto | __NR_sendmsg | __NR_sendmmsg => fail(Errno::NOTSUP),

            __NR_clone => self.fork(a),
            __NR_execve => self.execute(call, call.path(0, 0)),
            __NR_execveat => self.execute(call, call.at(0, call.int(4))),
            __NR_kill => self.kill(call),
            __NR_tkill => self.signal_thread(call),
            __NR_rt_sigaction => self.handle_deaths(call),
            __NR_tgkill | __NR_rt_sigqueueinfo | __NR_rt_tgsigqueueinfo | __NR_prlimit64 => {
                self.let_through_on_self(call, call.int(0))
            }
            __NR_sched_setaffinity | __NR_sched_setscheduler | __NR_sched_setparam => {
                self.let_through_on_self(call, call.int(0))
            }
            __NR_setpriority if call.int(0) == libc::PRIO_PROCESS as i32 => self.let_through_on_self(call, call.int(1)),
            __NR_ioprio_set if call.int(0) == IOPRIO_WHO_PROCESS => self.let_through_on_self(call, call.int(1)),
            __NR_setpriority | __NR_ioprio_set | __NR_setgroups | __NR_capset => fail(Errno::PERM),
            __NR_prctl => control_process(call.int(0)),

            #[cfg(target_arch = "x86_64")]
            _ => self.answer_old_call(call),
            #[cfg(not(target_arch = "x86_64"))]
            _ => fail(Errno::NOSYS),
        }
    }

    /// Later processors have only the forms above.
    #[cfg(target_arch = "x86_64")]
    fn answer_old_call(&mut self, call: &Call) -> Answer {
        let [a, b, c, ..] = call.args;
        match call.number {
            __NR_open => self.open(call, call.path(0, 0), call.int(1), c as u32),
            __NR_creat => self.open(call, call.path(0, 0), libc::O_CREAT | libc::O_WRONLY | libc::O_TRUNC, b as u32),
            __NR_mkdir => self.make_folder(call, call.path(0, 0), b as u32),
            __NR_mknod => self.make_node(call, call.path(0, 0), b as u32),
            __NR_unlink => self.remove(call, call.path(0, 0)),
            __NR_rmdir => self.remove(call, call.path(0, libc::AT_REMOVEDIR)),
            __NR_rename => self.rename(call, [call.path(0, 0), call.path(1, 0)], 0),
            __NR_link => self.link(call, [call.path(0, 0), call.path(1, 0)], 0),
            __NR_symlink => self.symlink(call, a, call.path(1, 0)),
            __NR_getdents => self.list(call, true),
            __NR_stat => self.stat(call, call.path(0, 0), b),
            __NR_lstat => self.stat(call, call.path(0, NO_FOLLOW), b),
            __NR_access => self.check_access(call, call.path(0, 0), call.int(1)),
            __NR_readlink => self.read_link(call, call.path(0, 0), b, call.int(2)),
            __NR_chmod => self.set_mode(call, call.path(0, 0), b as u32),
            __NR_chown => self.set_owner(call, call.path(0, 0), [b, c]),
            __NR_lchown => self.set_owner(call, call.path(0, NO_FOLLOW), [b, c]),
            __NR_utime => self.set_times(call, call.path(0, 0), b, Precision::Seconds),
            __NR_utimes => self.set_times(call, call.path(0, 0), b, Precision::Microseconds),
            __NR_futimesat => self.set_times(call, call.at(0, 0), c, Precision::Microseconds),
            __NR_dup2 => self.duplicate_to(call),
            __NR_fork | __NR_vfork => self.fork(0),
            _ => fail(Errno::NOSYS),
        }
    }

    /// Those that are missing would signal or hold up other processes.
    fn control_descriptor(&mut self, call: &Call) -> Answer {
        match call.args[1] as u32 {
            F_GETFL => self.tell_flags(call),
            command @ (F_DUPFD | F_DUPFD_CLOEXEC) => self.duplicate(call, call.int(2), command == F_DUPFD_CLOEXEC),
            command @ (F_SETLK | F_SETLKW) => self.lock_range(call, command == F_SETLKW),
            F_OFD_SETLK | F_OFD_SETLKW => self.lock_open_file(call),
            F_GETLK | F_OFD_GETLK | F_GETPIPE_SZ | F_SETPIPE_SZ => Ok(Reply::LetThrough),
            _ => fail(Errno::INVAL),
        }
    }
}

/// Above all, a process gets no filter of its own, whose listener could let calls through once nzbox is gone.
fn control_process(option: i32) -> Answer {
    use libc::*;
    match option {
        PR_SET_NAME | PR_GET_NAME | PR_SET_PDEATHSIG | PR_GET_PDEATHSIG | PR_GET_DUMPABLE | PR_CAPBSET_READ => {
            Ok(Reply::LetThrough)
        }
        PR_SET_NO_NEW_PRIVS | PR_GET_NO_NEW_PRIVS | PR_SET_TIMERSLACK | PR_GET_TIMERSLACK => Ok(Reply::LetThrough),
        // nzbox could no longer read its paths. It dumps no core anyway.
        PR_SET_DUMPABLE => Ok(Reply::Value(0)),
        _ => fail(Errno::INVAL),
    }
}
