//! Sees a run through from nzbox's side: passes its streams on, measures it now and then, and has it killed if it is stopped.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus};
use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::net::unix::pipe::{Receiver, Sender};
use tokio::time::{sleep, timeout};

use super::supervisor::Supervisor;
use super::sys;
use crate::runtime::{Abort, Exit, Invocation, Limit, Stream, native};

const PAUSE: Duration = Duration::from_millis(250);
/// Measuring takes no more than one part in so many of the time.
const SHARE_OF_TIME: u32 = 50;
const LINGERING_AFTER: Duration = Duration::from_secs(2);

/// Returns when the keeper has ended, and so every process of the run.
pub(super) fn watch(
    mut keeper: Child,
    line: std::os::unix::net::UnixStream,
    invocation: Invocation,
    supervisor: &OnceLock<Mutex<Supervisor>>,
    on_lingering: &dyn Fn(),
) -> io::Result<Exit> {
    let guard = invocation.guard.clone();
    let status =
        tokio::runtime::Handle::current().block_on(follow(&mut keeper, line, invocation, supervisor, on_lingering));
    // The line has closed by now, whatever went wrong. A daemon may reap its children by itself.
    let killer = keeper.wait().ok().and_then(|own| own.signal());
    Ok(match (status?, killer) {
        (Some(status), None) => status.code().ok_or(Abort::Signal { signal: status.signal().unwrap_or_default() }),
        (_, killer) => Err(guard.reason().unwrap_or(Abort::Signal { signal: killer.unwrap_or(libc::SIGKILL) })),
    })
}

/// The program's own status, unless the run was stopped.
async fn follow(
    keeper: &mut Child,
    line: std::os::unix::net::UnixStream,
    invocation: Invocation,
    supervisor: &OnceLock<Mutex<Supervisor>>,
    on_lingering: &dyn Fn(),
) -> io::Result<Option<ExitStatus>> {
    let Invocation { stdin, output, guard, .. } = invocation;
    line.set_nonblocking(true)?;
    let (mut reports, mut orders) = UnixStream::from_std(line)?.into_split();
    let reader = |pipe: Option<OwnedFd>| pipe.map(Receiver::from_owned_fd).transpose();
    let (stdout, stderr) =
        (reader(keeper.stdout.take().map(Into::into))?, reader(keeper.stderr.take().map(Into::into))?);
    let input = stdin.zip(keeper.stdin.take().map(|pipe| Sender::from_owned_fd(pipe.into())).transpose()?);

    let ended = async {
        let status = reports.read_i32_le().await.ok().map(ExitStatus::from_raw);
        if timeout(LINGERING_AFTER, reports.read_u8()).await.is_err() {
            guard.reason().is_none().then(on_lingering);
            let _ = reports.read_u8().await;
        }
        status
    };
    let is_killed = std::cell::Cell::new(false);
    let kill = async {
        guard.stopped().await;
        is_killed.set(true);
        let _ = orders.shutdown().await;
    };
    let meanwhile = async {
        tokio::join!(kill, native::feed(input), measure_regularly(supervisor));
    };
    let drained = async {
        tokio::join!(
            native::forward(stdout, Stream::Stdout, &output),
            native::forward(stderr, Stream::Stderr, &output)
        );
    };
    let status = native::with_output(drained, async {
        tokio::select! {
            status = ended => status,
            () = meanwhile => None,
        }
    });
    Ok(status.await.filter(|_| !is_killed.get()))
}

async fn measure_regularly(supervisor: &OnceLock<Mutex<Supervisor>>) {
    let mut pause = PAUSE;
    loop {
        sleep(pause).await;
        let started = Instant::now();
        if let Some(supervisor) = supervisor.get() {
            crate::base::threads::locked(supervisor).measure();
        }
        pause = (started.elapsed() * SHARE_OF_TIME).clamp(PAUSE, PAUSE * 20);
    }
}

impl Supervisor {
    fn measure(&mut self) {
        let members = self.family.members();
        if members.iter().map(|member| member.memory_bytes()).sum::<u64>() > self.guard.limits().amount(Limit::Memory) {
            self.guard.pass(Limit::Memory);
        }
        let ids: Vec<_> = members.iter().map(|member| member.id).collect();
        self.forget_closed_files(&ids);
        self.forget_closed_sockets(&ids);
        self.files.ask(|vfs| vfs.review_loans(Some(&sys::has_no_writer)));
    }
}
