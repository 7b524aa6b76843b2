//! Sees a run through from nzbox's side: passes its streams on, measures it now and then, and has it killed if it is stopped.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus};
use std::sync::OnceLock;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::net::unix::pipe::{Receiver, Sender};
use tokio::time::{sleep, timeout};

use super::family::{Process, exact_memory_bytes};
use super::supervisor::{Shared, Supervisor};
use crate::runtime::{Abort, Exit, Invocation, Limit, Stream, native};

const PAUSE: Duration = Duration::from_millis(250);
/// Measuring takes no more than one part in so many of the time.
const SHARE_OF_TIME: u32 = 50;
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const LINGERING_AFTER: Duration = Duration::from_secs(2);

/// Returns when the keeper has ended, and so every process of the run.
pub(super) fn watch(
    mut keeper: Child,
    line: std::os::unix::net::UnixStream,
    invocation: Invocation,
    supervisor: &OnceLock<Shared>,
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
    supervisor: &OnceLock<Shared>,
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

async fn measure_regularly(supervisor: &OnceLock<Shared>) {
    loop {
        sleep(PAUSE).await;
        // A call may wait for a disk, and the run must still be stopped in time. The next call then measures.
        match supervisor.get().map(|it| (it.0.try_lock(), &it.1)) {
            Some((Ok(mut supervisor), _)) => supervisor.measure(),
            Some((Err(_), is_due)) => is_due.store(true, Ordering::Relaxed),
            None => {}
        }
    }
}

impl Supervisor {
    pub(super) fn measure(&mut self) {
        let started = Instant::now();
        if started < self.next_measure {
            return;
        }
        let members = self.family.members();
        let limit = self.guard.limits().amount(Limit::Memory);
        if members.iter().map(Process::memory_bytes).sum::<u64>() > limit && exact_memory_bytes(&members) > limit {
            self.guard.pass(Limit::Memory);
        }
        let nameless = members.iter().flat_map(Process::open_files).filter(|file| file.is_file() && file.nlink() == 0);
        let nameless: HashMap<_, _> = nameless.map(|file| ((file.dev(), file.ino()), file.blocks() * 512)).collect();
        self.forget_closed_files();
        self.forget_closed_sockets();
        self.files.ask(|vfs| vfs.review_writes(Some(nameless.values().sum())));
        self.next_measure = Instant::now() + (started.elapsed() * SHARE_OF_TIME).min(LONGEST_PAUSE);
    }
}
