//! The HTTP API, for daemons in other languages and for fylr's clients.

mod api;
mod background;
mod bodies;
mod calls;
mod connections;
mod event;
mod fylr_routes;
mod metrics;
mod problem;
mod results;
mod state;
mod token;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use state::Options;
use state::Server;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

use crate::base::error::{Error, IoContext, Result};

/// Serves until the process is asked to stop.
pub(crate) async fn serve(options: Options, on_listening: impl FnOnce(SocketAddr)) -> Result<()> {
    let cannot_start = |error| Error::Invalid(format!("cannot start the server: {error}"));
    let mut interrupt = signal(SignalKind::interrupt()).map_err(cannot_start)?;
    let mut terminate = signal(SignalKind::terminate()).map_err(cannot_start)?;
    let hangup = signal(SignalKind::hangup()).map_err(cannot_start)?;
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
    on_listening(address);

    tokio::select! {
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    tracing::info!("stopping");
    server.stopping.cancel();
    server.host.shutdown().await;
    server.calls.all_ended().await;
    background.shutdown().await;
    if tokio::time::timeout(connections::FAREWELL, serving).await.is_err() {
        tracing::warn!("some clients had not taken their answers");
    }
    Ok(())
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
