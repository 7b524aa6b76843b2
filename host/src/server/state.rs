//! The server's state, and its reload.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio_util::sync::CancellationToken;

use super::calls::Calls;
use super::metrics::Metrics;
use super::page::PageOptions;
use super::results::{Results, Source};
use super::token::Token;
use crate::base::threads::{blocking, locked};
use crate::fylr::{Plugins, PluginsBuilder};
use crate::{Error, Host, HostBuilder, Level, LogEntry, Queue, Result};

type PluginsBeside = dyn Fn(&Host) -> Result<PluginsBuilder> + Send + Sync;

/// `nzbox serve --help` explains the plain ones.
pub(crate) struct Options {
    pub(crate) listen: SocketAddr,
    pub(crate) page: Option<PageOptions>,
    pub(crate) watch: bool,
    pub(crate) no_schedule: bool,
    pub(crate) max_runs: u32,
    pub(crate) max_body: u32,
    /// Reads the config. This and the next are called again for each reload.
    pub(crate) host: Box<dyn Fn() -> Result<HostBuilder> + Send + Sync>,
    pub(crate) plugins: Box<PluginsBeside>,
}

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
    plugins: Mutex<Plugins>,
    /// Keeps an older reload from finishing after a newer one.
    reloading: tokio::sync::Mutex<()>,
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
    let plugins = (options.plugins)(host)?.on_log(log).build()?;
    plugins.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(plugins)
}

impl Server {
    pub(super) fn new(options: Options) -> Result<Self> {
        let host = (options.host)()?.on_log(log).build()?;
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
                // Plugins are kept away from the files that the new config names.
                let preview = (server.options.host)()?.home(server.host.home()).build_without_discovery()?;
                Ok::<_, Error>((preview.0.setup().config.clone(), load_plugins(&preview, &server.options)?))
            })
            .await?;
            let catalog = self.host.reload(Some(config)).await?;
            self.host.0.setup().config.take_umask();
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
