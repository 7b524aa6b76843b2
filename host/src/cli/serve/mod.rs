//! `nzbox serve`.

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
mod server;
mod token;

use std::net::{SocketAddr, ToSocketAddrs};
use std::process::ExitCode;

use clap::{Args, value_parser};

use super::args::Common;
use crate::{Error, Result};

#[derive(Args)]
pub(super) struct Options {
    /// Where to listen. Port 0 takes any free port
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:6790", value_parser = address)]
    listen: SocketAddr,
    /// Offer the files that arrive in NzbDir to the scan extensions
    #[arg(long)]
    watch: bool,
    /// Leave scheduler extensions to the daemon
    #[arg(long)]
    no_schedule: bool,
    /// Calls under way at once. More get 429
    #[arg(long, value_name = "COUNT", default_value_t = 32, value_parser = value_parser!(u32).range(1..=256))]
    max_runs: u32,
    /// The size of a request's body. More gets 413
    #[arg(long, value_name = "MIB", default_value_t = 16, value_parser = value_parser!(u32).range(1..=2048))]
    max_body: u32,
    /// Run every fylr plugin in the sandbox, or not at all
    #[arg(long)]
    sandbox_plugins: bool,
    #[command(flatten)]
    fylr: super::fylr::Sources,
}

/// A port alone means loopback.
fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.trim_start_matches(':').parse::<u16>().ok();
    let on_loopback = port.map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    on_loopback.or_else(|| text.to_socket_addrs().ok()?.next()).ok_or("write it as 127.0.0.1:6790, [::1]:6790 or 6790")
}

pub(super) async fn execute(common: Common, options: Options) -> Result<ExitCode> {
    // The command line's runtime has one thread, which a large body would hold up for every client.
    let served = crate::base::threads::blocking(move || {
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Error::Invalid(format!("cannot start the server: {error}")))?;
        let served = runtime.block_on(server::run(common, options));
        runtime.shutdown_background();
        served
    });
    served.await.map(|()| ExitCode::SUCCESS)
}
