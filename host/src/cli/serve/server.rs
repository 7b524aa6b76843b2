//! The server's state, its start, its reload and its end.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use super::calls::Calls;
use super::metrics::Metrics;
use super::results::{Results, Source};
use super::token::Token;
use super::{Options, api, background, connections};
use crate::base::error::IoContext;
use crate::base::threads::{blocking, locked};
use crate::cli::args::Common;
use crate::cli::render::say;
use crate::fylr::Plugins;
use crate::{Error, Host, Level, LogEntry, Queue, Result};

/// What all requests share.
pub(super) struct Server {
    pub(super) host: Host,
    pub(super) queue: Queue,
    pub(super) token: Token,
    pub(super) calls: Calls,
    pub(super) body_room: Arc<tokio::sync::Semaphore>,
    pub(super) results: Arc<Results>,
    pub(super) metrics: Arc<Metrics>,
    pub(super) options: Options,
    pub(super) stopping: CancellationToken,
    common: Common,
    plugins: Mutex<Plugins>,
    /// Keeps an older reload from finishing after a newer one.
    reloading: tokio::sync::Mutex<()>,
}

pub(super) async fn run(common: Common, options: Options) -> Result<()> {
    let logger = tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false);
    let _ = logger.with_ansi(std::io::stderr().is_terminal()).log_internal_errors(false).try_init();
    let cannot_start = |error| Error::Invalid(format!("cannot start the server: {error}"));
    let mut interrupt = signal(SignalKind::interrupt()).map_err(cannot_start)?;
    let mut terminate = signal(SignalKind::terminate()).map_err(cannot_start)?;
    let hangup = signal(SignalKind::hangup()).map_err(cannot_start)?;
    raise_open_file_limit();

    let server = Arc::new(Server::new(common, options)?);
    let wanted = PathBuf::from(server.options.listen.to_string());
    let listener = TcpListener::bind(server.options.listen).await.cannot("listen on", &wanted)?;
    let address = listener.local_addr().cannot("listen on", &wanted)?;
    if !address.ip().is_loopback() {
        tracing::warn!("{address} is open to other machines, and the token travels unencrypted; put TLS in front");
    }
    let mut background = background::start(&server, hangup)?;
    let serving = tokio::spawn(connections::serve(listener, api::router(&server), server.stopping.clone()));
    say!("Listening on http://{address}");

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

/// Writes an extension's line to the server's own log.
pub(super) fn log(extension: &str, entry: &LogEntry) {
    match entry.level {
        Level::Error => tracing::error!(parent: None, "{extension}: {}", entry.text),
        Level::Warning => tracing::warn!(parent: None, "{extension}: {}", entry.text),
        Level::Info => tracing::info!(parent: None, "{extension}: {}", entry.text),
        _ => {}
    }
}

/// Keeps extensions away from the plugins' code and tokens, as plugins are kept away from theirs.
fn shield(host: &Host, plugins: Plugins) -> Plugins {
    *locked(&host.0.also_protected) = plugins.protected();
    plugins
}

fn load_plugins(host: &Host, options: &Options) -> Result<Plugins> {
    let mut grants = crate::Grants::default();
    options.sandbox_plugins.then(|| grants.set_sandbox(true));
    let plugins = options.fylr.builder(host)?.grants(&grants).on_log(log).build()?;
    plugins.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(plugins)
}

impl Server {
    fn new(common: Common, options: Options) -> Result<Self> {
        let host = common.builder(common.load_config()?)?.on_log(log).build()?;
        let (results, metrics) = (Arc::new(Results::new()), Arc::new(Metrics::default()));
        let (finished, counters) = (results.clone(), metrics.clone());
        let queue = host.queue(move |event, chain| {
            counters.count_runs(&chain.reports);
            finished.add(Source::Queue(event), &chain);
        });
        let stopping = CancellationToken::new();
        Ok(Self {
            plugins: Mutex::new(shield(&host, load_plugins(&host, &options)?)),
            token: Token::establish(&host.0.home)?,
            calls: Calls::new(options.max_runs, stopping.clone()),
            body_room: super::bodies::room(options.max_body),
            reloading: Default::default(),
            host,
            queue,
            results,
            metrics,
            options,
            stopping,
            common,
        })
    }

    /// Without this, NZBGet's default would have files renamed in a folder that nobody named.
    pub(super) fn has_incoming_folder(&self) -> bool {
        ["NzbDir", "MainDir"].iter().any(|key| self.host.0.setup().config.is_set(key))
    }

    pub(super) fn plugins(&self) -> Plugins {
        locked(&self.plugins).clone()
    }

    /// Reads the config, the extensions and the plugins again. After an error all stays as it was.
    pub(super) async fn reload(self: &Arc<Self>) -> Result<()> {
        let (_turn, server) = (self.reloading.lock().await, self.clone());
        let reloaded = async {
            let (config, plugins) = blocking(move || {
                let config = server.common.load_config()?;
                // Plugins are kept away from the files that the new config names.
                let preview = server.common.builder(config.clone())?.home(server.host.home());
                Ok::<_, Error>((config, load_plugins(&preview.build_without_discovery()?, &server.options)?))
            })
            .await?;
            let catalog = self.host.reload(Some(config)).await?;
            crate::cli::take_umask(&self.host.0.setup().config);
            tracing::info!(
                "reloaded: {} extensions, {} fylr plugins",
                catalog.extensions().len(),
                plugins.list().len()
            );
            *locked(&self.plugins) = shield(&self.host, plugins);
            Ok(())
        };
        let reloaded: Result<()> = reloaded.await;
        self.metrics.count_reload(reloaded.is_ok());
        reloaded.inspect_err(|error| tracing::error!("not reloaded: {error}"))
    }
}
