//! `nzbox serve` and `nzbox fylr`.

mod api;
mod background;
mod calls;
mod connections;
mod event;
mod fylr_call;
pub(in crate::cli) mod fylr_cases;
mod fylr_command;
mod fylr_routes;
mod metrics;
mod problem;
mod results;
mod server;
mod token;

use std::net::{SocketAddr, ToSocketAddrs};
use std::process::ExitCode;

use clap::{Args, Subcommand, value_parser};

use super::args::Common;
use crate::{Error, Result};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run extensions and fylr plugins behind an HTTP API
    Serve(Box<Options>),
    /// Run a fylr plugin's endpoints and callbacks without a fylr server
    #[command(subcommand)]
    Fylr(Box<fylr_command::Command>),
}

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
    fylr: fylr_command::Sources,
}

/// A port alone means loopback.
fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text.trim_start_matches(':').parse::<u16>().ok();
    let on_loopback = port.map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    on_loopback.or_else(|| text.to_socket_addrs().ok()?.next()).ok_or("write it as 127.0.0.1:6790, [::1]:6790 or 6790")
}

pub(super) async fn execute(common: &Common, command: Command) -> Result<ExitCode> {
    let options = match command {
        Command::Fylr(command) => return fylr_command::execute(common, *command).await,
        Command::Serve(options) => *options,
    };
    let Common { config, dialect, home, script_dirs } = common;
    let common =
        Common { config: config.clone(), dialect: *dialect, home: home.clone(), script_dirs: script_dirs.clone() };
    // The command line's runtime has one thread, which a large body would hold up for every client.
    let served = tokio::task::spawn_blocking(move || {
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Error::Invalid(format!("cannot start the server: {error}")))?;
        let served = runtime.block_on(server::run(common, options));
        runtime.shutdown_background();
        served
    });
    served.await.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())).map(|()| ExitCode::SUCCESS)
}
