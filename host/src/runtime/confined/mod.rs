//! Runs a program as a child process that can do no more than a WebAssembly guest.
//!
//! A seccomp filter hands nzbox each call that names a path or an address. nzbox carries it out through the `Vfs` and the
//! network policy, and gives back the result or a descriptor. Reads and writes then run at native speed.

mod call;
mod calls;
mod detour;
mod family;
mod filter;
mod guarded;
mod keeper;
mod listing;
mod locks;
mod open;
mod paths;
mod processes;
mod programs;
mod sockets;
mod special;
mod status;
mod supervisor;
mod sys;
mod traits;
mod wall;
mod watch;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::OnceLock;

use filter::Watched;
use keeper::Start;
use rustix::io::Errno;
use rustix::process::{Resource, getpid, getrlimit};
use supervisor::{Shared, Supervisor};

use super::{Abort, Confinement, Exit, Invocation, Limit, native};
use crate::base::os_text;
use crate::base::text::{quoted, shown};

/// Says what this system lacks, if it cannot confine a process.
pub(crate) fn check_system() -> Result<(), String> {
    let lacks = |what: &str| Err(format!("this system cannot confine a process: {what}"));
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    match sys::probe_filters() {
        Ok(()) => {}
        Err(Errno::INVAL) => {
            return lacks(&format!("that takes Linux 5.19 or later with seccomp filters, and this is {release}"));
        }
        Err(Errno::NOSYS) => return lacks(&format!("its kernel, Linux {release}, has no seccomp")),
        Err(error) => return lacks(&format!("seccomp is refused: {error}. A container's profile has to allow it")),
    }
    if std::fs::read_link("/proc/self").ok() != Some(getpid().to_string().into()) {
        return lacks("/proc is not mounted");
    }
    let scope = call::read_start("/proc/sys/kernel/yama/ptrace_scope").unwrap_or_default();
    let may_trace_any = || {
        rustix::thread::capabilities(None)
            .is_ok_and(|it| it.effective.contains(rustix::thread::CapabilitySet::SYS_PTRACE))
    };
    if scope.trim() == "3" || (scope.trim() == "2" && !may_trace_any()) {
        return lacks("nzbox may not read its own children's memory. Set kernel.yama.ptrace_scope to 1");
    }
    let known = [1];
    match sys::read_memory(getpid(), known.as_ptr() as u64, &mut [0]) {
        Ok(_) => Ok(()),
        Err(error) => lacks(&format!("process_vm_readv is refused: {error}. A container's profile has to allow it")),
    }
}

#[cfg(feature = "cli")]
pub(crate) fn has_landlock() -> bool {
    wall::build(&[]).is_ok_and(|wall| wall.is_some())
}

pub(crate) fn run(invocation: Invocation, confinement: &Confinement) -> Exit {
    check_system().and_then(|()| native::check_size(&invocation)).map_err(Abort::not_started)?;
    invocation.guard.reason().map_or(Ok(()), Err)?;
    let program = os_text::to_path(invocation.args.first().map_or("", String::as_str));
    programs::check_program(&confinement.files, &program)
        .map_err(|error| Abort::not_started(format!("cannot run {}: {error}", shown(&program))))?;
    let guard = invocation.guard.clone();
    let exit = supervise(invocation, confinement)
        .unwrap_or_else(|error| Err(Abort::not_started(format!("cannot confine it: {error}"))));
    confinement.files.ask(|vfs| vfs.review_writes(None));
    confinement.network.tell_unused_lookups();
    // Its last writes may have passed a limit.
    guard.reason().filter(|reason| matches!(reason, Abort::Limit { limit: Limit::BytesWritten, .. })).map_or(exit, Err)
}

/// The standard three are about to be replaced, and a daemon may have closed them.
fn above_streams(descriptor: impl AsFd) -> io::Result<OwnedFd> {
    Ok(rustix::io::fcntl_dupfd_cloexec(descriptor, 3)?)
}

fn supervise(invocation: Invocation, confinement: &Confinement) -> io::Result<Exit> {
    let own_limit = getrlimit(Resource::Nofile).maximum.unwrap_or(1 << 20);
    let open_files = invocation.guard.limits().amount(Limit::OpenFiles).min(own_limit);
    let ((line, line_to_host), (hatch, their_hatch), watched) =
        (UnixStream::pair()?, UnixStream::pair()?, Watched::below(open_files));
    let readable: Vec<PathBuf> = confinement.files.with(|vfs| Ok(vfs.readable()))?;
    let start = Start {
        line_to_host: above_streams(line_to_host)?,
        hatch: above_streams(their_hatch)?,
        lock: above_streams(confinement.lock)?,
        wall: wall::build(&readable).map_err(io::Error::other)?.map(above_streams).transpose()?,
        filter: filter::build(&watched).map_err(io::Error::other)?,
        open_files,
    };
    let mut command = native::command(&invocation)?;
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    sys::confine_at_start(&mut command, start);

    let (supervisor, (ended, running)) = (OnceLock::new(), io::pipe()?);
    let (guard, output, runtime) =
        (invocation.guard.clone(), invocation.output.clone(), tokio::runtime::Handle::current());
    let Confinement { files, network, detours, .. } = confinement;
    let (shared, parts) = (&supervisor, (files.clone(), network.clone(), detours.clone()));
    std::thread::scope(|scope| {
        let _running = running;
        let answering = std::thread::Builder::new().name("nzbox-supervisor".into()).spawn_scoped(scope, move || {
            let (_entered, _stopper) = (runtime.enter(), StopOnPanic(guard.clone()));
            sys::block_signals();
            let Some(new) = Supervisor::receive_from(hatch.into(), parts, watched, guard.clone(), output) else {
                return;
            };
            if let Err(error) = supervisor::serve(shared.get_or_init(|| Shared(new.into(), false.into())), ended) {
                guard.stop(Abort::Trap { message: format!("nzbox cannot answer its calls: {error}") });
            }
        })?;
        let exit = match spawn(command) {
            Ok(keeper) => watch::watch(keeper, line, invocation, shared, confinement.on_lingering),
            Err(error) => Ok(Err(explain(&invocation, &error, shared.get().is_some()))),
        };
        drop(_running);
        answering.join().map_err(|_| io::Error::other("nzbox has failed while it answered a call"))?;
        exit
    })
}

/// The command holds the child's ends of the sockets, which must close here.
fn spawn(mut command: Command) -> io::Result<std::process::Child> {
    command.spawn()
}

fn explain(invocation: &Invocation, error: &io::Error, was_confined: bool) -> Abort {
    Abort::not_started(match Errno::from_io_error(error) {
        _ if was_confined => format!("cannot run {}: {error}", quoted(&invocation.args[0])),
        Some(Errno::BUSY) => {
            "this system cannot confine a process: another program already answers nzbox's own system calls".into()
        }
        _ => format!("this system cannot confine a process: {error}"),
    })
}

/// With nobody to answer, the processes would wait for ever.
struct StopOnPanic(super::Guard);

impl Drop for StopOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.0.stop(Abort::Trap { message: "nzbox has failed while it answered a call".into() });
        }
    }
}
