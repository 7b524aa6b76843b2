//! What the server does unasked: the schedule, the incoming folder, reloads and pruning.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use notify::{RecommendedWatcher, RecursiveMode, Watcher};
use tokio::signal::unix::Signal;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::results::Source;
use super::state::Server;
use crate::base::text::shown;
use crate::{Error, Host, Result};

/// Lets a copy of several files finish, so that it causes one reload.
const SETTLE: Duration = Duration::from_millis(300);
/// How often a script folder that could not be watched is tried again.
const RETRY: Duration = Duration::from_secs(2);
const PRUNE_INTERVAL: Duration = Duration::from_secs(60);

pub(super) fn start(server: &Arc<Server>, mut hangup: Signal) -> Result<JoinSet<()>> {
    let mut tasks = JoinSet::new();
    if server.options.watch {
        let config = &server.host.0.setup().config;
        if !server.has_incoming_folder() {
            return Err(Error::Invalid("--watch needs --config, with NzbDir or MainDir set".into()));
        }
        config.number("NzbDirInterval").and(config.number("NzbDirFileAge"))?;
        tasks.spawn(scan_incoming(server.clone()));
    }
    if !server.options.no_schedule {
        let (results, metrics) = (server.results.clone(), server.metrics.clone());
        tasks.spawn(server.host.run_schedule(move |report| {
            metrics.count_runs([&report]);
            results.add(Source::Schedule, &report);
        }));
    }
    tasks.spawn(prune(server.host.clone()));
    let changed = Arc::new(Notify::new());
    tasks.spawn(reload_on_change(server.clone(), Watch::new(server.host.script_dirs(), &changed), changed));
    let server = server.clone();
    tasks.spawn(async move {
        while hangup.recv().await.is_some() {
            let _ = server.reload().await;
        }
    });
    Ok(tasks)
}

/// A disk can fill up while no extension runs.
async fn prune(host: Host) {
    loop {
        sleep(PRUNE_INTERVAL).await;
        let host = host.clone();
        crate::base::threads::blocking(move || {
            if let Ok(settings) = host.settings() {
                crate::run::prune_after(&host.0.home, &settings, &host.0.setup().config, "", Default::default());
            }
        })
        .await;
    }
}

async fn scan_incoming(server: Arc<Server>) {
    let mut last_complaint = None;
    loop {
        match server.host.scan_incoming().await.map_err(|error| error.to_string()) {
            Ok(chains) => {
                last_complaint = None;
                for chain in chains {
                    server.metrics.count_runs(&chain.reports);
                    server.results.add(Source::Scanner, &chain);
                }
            }
            Err(complaint) if last_complaint.as_ref() == Some(&complaint) => {}
            Err(complaint) => tracing::error!("{}", last_complaint.insert(complaint)),
        }
        let seconds = server.host.0.setup().config.number("NzbDirInterval").unwrap_or_default();
        sleep(Duration::from_secs(seconds.clamp(1, 24 * 3600).unsigned_abs())).await;
    }
}

/// The script folders, and whether each was there when the watch began.
struct Watch {
    folders: Vec<(PathBuf, bool)>,
    _watcher: Option<RecommendedWatcher>,
}

impl Watch {
    fn new(folders: Vec<PathBuf>, changed: &Arc<Notify>) -> Self {
        let (folders, changed) = (with_presence(folders), changed.clone());
        let is_bytecode = |path: &PathBuf| path.iter().any(|part| part == "__pycache__");
        let watcher = notify::recommended_watcher(move |event: notify::Result<notify::Event>| {
            // Running an extension reads its files, and Python writes beside them.
            let is_noise = |event: notify::Event| event.kind.is_access() || event.paths.iter().any(is_bytecode);
            if !event.is_ok_and(is_noise) {
                changed.notify_one();
            }
        });
        let complain = |what: &str, error| tracing::warn!("cannot watch {what}: {error}; after a change, send SIGHUP");
        let mut watcher = watcher.map_err(|error| complain("the script folders", error)).ok();
        for (folder, _) in folders.iter().filter(|(_, is_there)| *is_there) {
            if let Some(Err(error)) = watcher.as_mut().map(|watcher| watcher.watch(folder, RecursiveMode::Recursive)) {
                complain(&shown(folder), error);
            }
        }
        Self { folders, _watcher: watcher }
    }
}

fn with_presence(folders: Vec<PathBuf>) -> Vec<(PathBuf, bool)> {
    folders.into_iter().map(|folder| (folder.clone(), folder.is_dir())).collect()
}

async fn reload_on_change(server: Arc<Server>, mut watch: Watch, changed: Arc<Notify>) {
    loop {
        let has_changed = timeout(RETRY, changed.notified()).await.is_ok();
        if has_changed || watch.folders != with_presence(server.host.script_dirs()) {
            sleep(SETTLE).await;
            let _ = timeout(Duration::ZERO, changed.notified()).await;
            // The folder itself may be a new one by now.
            let (folders, changed) = (server.host.script_dirs(), changed.clone());
            watch = crate::base::threads::blocking(move || Watch::new(folders, &changed)).await;
            let _ = server.reload().await;
        }
    }
}
