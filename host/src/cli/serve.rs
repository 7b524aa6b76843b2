//! `nzbox serve`.

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, value_parser};

use super::common::Common;
use super::page::{PageFlags, address};
use super::render::say;
use crate::base::threads::blocking;
use crate::server::{self, PageOptions};
use crate::{Error, Grants, Result};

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
    /// Serve the page alone: no API, no plugins and no schedule
    #[arg(long, conflicts_with_all = ["listen", "watch", "no_page"])]
    page_only: bool,
    #[command(flatten)]
    fylr: super::fylr::Sources,
    #[command(flatten)]
    page: PageFlags,
}

pub(super) async fn execute(common: Common, options: Options) -> Result<ExitCode> {
    // The command line's runtime has one thread, which a large body would hold up for every client.
    let served = blocking(move || {
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Error::Invalid(format!("cannot start the server: {error}")))?;
        let served = runtime.block_on(serve(common, options));
        runtime.shutdown_background();
        served
    });
    served.await.map(|()| ExitCode::SUCCESS)
}

async fn serve(common: Common, options: Options) -> Result<()> {
    let Options { listen, watch, no_schedule, max_runs, max_body, sandbox_plugins, page_only, fylr, page } = options;
    // Where servers have ports of their own, the page's usual one may be meant for the next of them.
    let (has_page, port) = (!page.no_page, if listen.port() == 6790 { server::USUAL_PORT } else { 0 });
    let page = PageOptions { listen: page.page_listen, port, url: page.page_url };
    if page_only {
        let new_host = move || common.host();
        let announce = |address| say!("The page is on http://{address}. `nzbox page` prints a link to it.");
        return server::serve_page(&page, new_host, daemon_gone(), announce).await;
    }
    let logger = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    let _ = logger.with_ansi(std::io::stderr().is_terminal()).log_internal_errors(false).try_init();
    let mut grants = Grants::default();
    if sandbox_plugins {
        grants.set_sandbox(true);
    }
    let host = Box::new(move || common.builder(common.load_config()?));
    let plugins = Box::new(move |host: &_| Ok(fylr.builder(host)?.grants(&grants)));
    let page = has_page.then_some(page);
    let options = server::Options { listen, page, watch, no_schedule, max_runs, max_body, host, plugins };
    server::serve(options, |address| say!("Listening on http://{address}")).await
}

/// Ready once the NZBGet that has started this process was killed, and so could not stop it.
async fn daemon_gone() {
    let (parent, is_daemons) = (rustix::process::getppid(), std::env::var_os("NZBOP_VERSION").is_some());
    while !is_daemons || rustix::process::getppid() == parent {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
