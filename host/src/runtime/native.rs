//! Runs a program as a child process, in a process group of its own.

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Resource, Signal, getrlimit, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::unix::pipe::Receiver;
use tokio::process::{Child, Command};
use tokio::time::timeout;

use super::{Abort, Exit, Invocation, Output, Stream};
use crate::base::os_text;
use crate::base::text::quoted;

/// Between SIGINT and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);
/// How long output is still read after the child has gone. Something that it started may hold the pipe for ever.
const LINGER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Default)]
pub(crate) struct Options {
    /// Gives stderr a pipe of its own. In one pipe, the two streams keep their order.
    pub(crate) separate_stderr: bool,
    /// Ends the child even when this process is killed outright, as a daemon kills its launcher.
    pub(crate) dies_with_host: bool,
}

pub(crate) fn run(invocation: Invocation, options: Options) -> Exit {
    check_size(&invocation).map_err(Abort::not_started)?;
    invocation.guard.reason().map_or(Ok(()), Err)?;
    let watchdog = options.dies_with_host.then(Watchdog::start).and_then(Result::ok);
    tokio::runtime::Handle::current().block_on(async {
        let (child, stdout, stderr) = spawn(&invocation, options, watchdog.as_ref()).map_err(|error| {
            Abort::not_started(format!(
                "cannot run {}: {error}",
                quoted(invocation.args.first().map_or("", String::as_str))
            ))
        })?;
        supervise(child, stdout, stderr, invocation).await
    })
}

pub(super) fn command(invocation: &Invocation) -> io::Result<std::process::Command> {
    let (program, args) = invocation.args.split_first().ok_or(io::ErrorKind::InvalidInput)?;
    let mut command = std::process::Command::new(os_text::to_os(program));
    command
        .args(args.iter().map(|arg| os_text::to_os(arg)))
        .env_clear()
        .envs(invocation.variables.iter().map(|(name, value)| (os_text::to_os(name), os_text::to_os(value))))
        .current_dir(&invocation.working_dir)
        .stdin(if invocation.stdin.is_some() { Stdio::piped() } else { Stdio::null() });
    Ok(command)
}

fn spawn(
    invocation: &Invocation,
    options: Options,
    watchdog: Option<&Watchdog>,
) -> io::Result<(Child, Receiver, Option<Receiver>)> {
    let (stdout, stdout_end) = io::pipe()?;
    let (stderr, stderr_end) = match options.separate_stderr {
        true => io::pipe().map(|(reader, writer)| (Some(reader), writer))?,
        false => (None, stdout_end.try_clone()?),
    };
    let stdout = Receiver::from_owned_fd(stdout.into())?;
    let stderr = stderr.map(|reader| Receiver::from_owned_fd(reader.into())).transpose()?;
    let mut command = command(invocation)?;
    command.stdout(stdout_end).stderr(stderr_end).process_group(0);
    watchdog.map_or(Ok(()), |watchdog| watchdog.watch(&mut command))?;
    let child = Command::from(command).kill_on_drop(true).spawn()?;
    Ok((child, stdout, stderr))
}

async fn supervise(mut child: Child, stdout: Receiver, stderr: Option<Receiver>, invocation: Invocation) -> Exit {
    let Invocation { stdin, output, guard, .. } = invocation;
    let group = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
    let signal_group = |signal| group.map(|group| kill_process_group(group, signal));

    let input = stdin.zip(child.stdin.take());
    let ended = async {
        tokio::select! {
            biased;
            () = guard.stopped() => {}
            status = child.wait() => return Some(status),
            () = feed(input) => {}
        }
        signal_group(Signal::INT);
        let _ = timeout(GRACE, child.wait()).await;
        signal_group(Signal::KILL);
        let _ = child.wait().await;
        None
    };
    let drained = async {
        tokio::join!(forward(Some(stdout), Stream::Stdout, &output), forward(stderr, Stream::Stderr, &output));
    };
    match with_output(drained, ended).await {
        None => Err(guard.reason().unwrap_or(Abort::Cancelled)),
        Some(Err(error)) => Err(Abort::not_started(format!("cannot wait for it: {error}"))),
        Some(Ok(status)) => status.code().ok_or(Abort::Signal { signal: status.signal().unwrap_or_default() }),
    }
}

/// Waits for a child's end, and for the rest of its output.
pub(super) async fn with_output<T>(drained: impl Future<Output = ()>, ended: impl Future<Output = T>) -> T {
    tokio::pin!(ended, drained);
    tokio::select! {
        status = &mut ended => (status, timeout(LINGER, drained).await).0,
        () = &mut drained => ended.await,
    }
}

/// It never returns.
pub(super) async fn feed(input: Option<(impl AsyncRead + Unpin, impl AsyncWrite + Unpin)>) {
    if let Some((mut source, mut pipe)) = input {
        // A child need not read its input.
        let _ = tokio::io::copy(&mut source, &mut pipe).await;
    }
    std::future::pending().await
}

pub(super) async fn forward(pipe: Option<Receiver>, stream: Stream, output: &Output) {
    let Some(mut pipe) = pipe else { return };
    let mut buffer = vec![0; 64 << 10];
    while let Ok(length @ 1..) = pipe.read(&mut buffer).await {
        output.write(stream, &buffer[..length]);
    }
}

/// A shell that kills a process group if this process dies before dismissing it.
struct Watchdog(std::process::Child);

impl Watchdog {
    fn start() -> io::Result<Self> {
        let script = "read -r group && [ -n \"$group\" ] && { read -r _ || kill -s KILL -- \"-$group\"; }";
        let mut shell = std::process::Command::new("/bin/sh");
        shell.args(["-c", script]).env_clear().stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        shell.process_group(0).spawn().map(Self)
    }

    /// The child gives its id itself, before its exec. So there is no moment in which it could outlive this process.
    #[allow(unsafe_code, reason = "code between fork and exec")]
    fn watch(&self, command: &mut std::process::Command) -> io::Result<()> {
        let pipe = self.0.stdin.as_ref().ok_or(io::ErrorKind::BrokenPipe)?.as_fd().try_clone_to_owned()?;
        let give_id = move || {
            let mut line = io::Cursor::new([0; 16]);
            writeln!(line, "{}", std::process::id())?;
            Ok(rustix::io::write(&pipe, &line.get_ref()[..line.position() as usize]).map(drop)?)
        };
        // SAFETY: it formats a number on the stack and makes two system calls. It neither allocates nor locks.
        unsafe { command.pre_exec(give_id) };
        Ok(())
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        let _ = self.0.stdin.take().map(|mut pipe| pipe.write_all(b"\n"));
        let _ = self.0.wait();
    }
}

/// What a process can be given in one argument or variable, and in all.
pub(crate) fn most_bytes() -> (usize, usize) {
    if cfg!(target_os = "linux") {
        let quarter_stack = getrlimit(Resource::Stack).current.map_or(u64::MAX, |stack| stack / 4);
        (32 * rustix::param::page_size(), quarter_stack.clamp(128 << 10, 6 << 20) as usize)
    } else {
        (256 << 10, 256 << 10)
    }
}

/// The system's own refusal, "Argument list too long", would name nothing.
pub(super) fn check_size(invocation: &Invocation) -> Result<(), String> {
    let (most_in_one, most_in_all) = most_bytes();
    if let Some((name, _)) =
        invocation.variables.iter().find(|(name, value)| name.contains('\0') || value.contains('\0'))
    {
        return Err(format!("the variable {} holds a zero byte, which no process can be given", quoted(name)));
    }
    let variables = invocation.variables.iter().map(|(name, value)| (name.len() + value.len() + 2, &**name));
    let mut sizes: Vec<_> = variables.chain(invocation.args.iter().map(|arg| (arg.len() + 1, "an argument"))).collect();
    let total: usize = sizes.iter().map(|(size, _)| size + size_of::<usize>()).sum();
    if total <= most_in_all && sizes.iter().all(|(size, _)| *size <= most_in_one) {
        return Ok(());
    }
    sizes.sort_by(|a, b| b.cmp(a));
    let largest: Vec<_> = sizes.iter().take(4).map(|(size, name)| format!("{} ({size} bytes)", quoted(name))).collect();
    Err(format!(
        "its environment takes {total} bytes, and this system allows {most_in_all} in all and {most_in_one} in one \
         variable. Shorten the largest: {}",
        largest.join(", ")
    ))
}

pub(crate) fn is_executable(file: &Path) -> bool {
    file.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0)
}

/// The first of these programs that exists.
pub(crate) fn find_program(programs: &[&str]) -> Option<String> {
    let search_path = std::env::var_os("PATH").unwrap_or_else(|| "/usr/local/bin:/usr/bin:/bin".into());
    let candidates = programs.iter().flat_map(|program| {
        let folders: Vec<_> =
            if program.contains('/') { vec![".".into()] } else { std::env::split_paths(&search_path).collect() };
        folders.into_iter().map(|folder: PathBuf| folder.join(os_text::to_path(program)))
    });
    candidates
        .filter_map(|file| std::path::absolute(file).ok())
        .find(|file| is_executable(file))
        .map(|file| os_text::encode(&file).into())
}
