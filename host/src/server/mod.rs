//! The HTTP API, for daemons in other languages and for fylr's clients, and the page for operators.

mod api;
mod background;
mod bodies;
mod calls;
mod connections;
mod event;
mod fylr_routes;
mod metrics;
mod page;
mod problem;
mod results;
mod state;
mod token;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use page::{PageOptions, USUAL_PORT};
pub(crate) use state::Options;
use state::Server;
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::base::error::{Error, IoContext, Result};
use crate::base::threads::locked;
use crate::host::Host;

/// Serves until the process is asked to stop.
pub(crate) async fn serve(options: Options, on_listening: impl FnOnce(SocketAddr)) -> Result<()> {
    let (asked_to_stop, hangup) = (asked_to_stop()?, listen_for(SignalKind::hangup())?);
    raise_open_file_limit();

    let server = Arc::new(Server::new(options)?);
    let wanted = PathBuf::from(server.options.listen.to_string());
    let listener = TcpListener::bind(server.options.listen).await.cannot("listen on", &wanted)?;
    let address = listener.local_addr().cannot("listen on", &wanted)?;
    if !address.ip().is_loopback() {
        tracing::warn!("{address} is open to other machines, and the token travels unencrypted; put TLS in front");
    }
    let mut background = background::start(&server, hangup)?;
    let serving = tokio::spawn(connections::serve(listener, api::router(&server), server.stopping.clone()));
    let page = open_page(&server).await?;
    on_listening(address);

    asked_to_stop.await;
    tracing::info!("stopping");
    server.stopping.cancel();
    server.host.shutdown().await;
    server.calls.all_ended().await;
    background.shutdown().await;
    let both = async { (serving.await, async { page?.await.ok() }.await) };
    if tokio::time::timeout(connections::FAREWELL, both).await.is_err() {
        tracing::warn!("some clients had not taken their answers");
    }
    Ok(())
}

async fn open_page(server: &Arc<Server>) -> Result<Option<JoinHandle<()>>> {
    let (Some(options), shared) = (&server.options.page, server.clone()) else { return Ok(None) };
    let new_host = move || {
        let host = (shared.options.host)()?.build_without_discovery()?;
        *locked(&host.0.also_protected) = locked(&shared.host.0.also_protected).clone();
        Ok(host)
    };
    match page::open(options, Box::new(new_host), server.stopping.clone()).await {
        Ok((address, serving)) => {
            tracing::info!("the page is on {address}; `nzbox page` prints a link to it");
            Ok(Some(tokio::spawn(serving)))
        }
        Err(error) if options.listen.is_some() => Err(error),
        // Nobody has asked for it, and the API does without.
        Err(error) => {
            tracing::warn!("there is no page: {error}");
            Ok(None)
        }
    }
}

/// Serves the page alone, until the process is asked to stop or `ended` is ready.
pub(crate) async fn serve_page(
    options: &PageOptions,
    new_host: impl Fn() -> Result<Host> + Send + Sync + 'static,
    ended: impl Future<Output = ()>,
    on_listening: impl FnOnce(SocketAddr),
) -> Result<()> {
    let (asked_to_stop, stopping) = (asked_to_stop()?, CancellationToken::new());
    raise_open_file_limit();
    let (address, serving) = page::open(options, Box::new(new_host), stopping.clone()).await?;
    let serving = tokio::spawn(serving);
    on_listening(address);
    tokio::select! {
        () = asked_to_stop => {}
        () = ended => {}
    }
    stopping.cancel();
    // An undo that is under way should finish. NZBGet waits ten seconds.
    let _ = tokio::time::timeout(4 * connections::FAREWELL, serving).await;
    Ok(())
}

fn listen_for(kind: SignalKind) -> Result<Signal> {
    signal(kind).map_err(|error| Error::Invalid(format!("cannot start the server: {error}")))
}

fn asked_to_stop() -> Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (listen_for(SignalKind::interrupt())?, listen_for(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// The usual 1,024 would not hold the connections and the runs that are allowed at once.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(10_240);
    if current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }
}
