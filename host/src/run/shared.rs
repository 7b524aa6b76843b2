//! What the runs of one host share.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::LogHandler;
use crate::base::os_text;
use crate::base::text::shell_word;
use crate::base::threads::locked;
use crate::catalog::Catalog;
use crate::config::Config;
use crate::protocol::{Dialect, Environment};
use crate::runtime::wasm::{Compiler, Wasm};
use crate::store::home::Home;

/// What every run of one host shares.
pub(crate) struct Shared {
    pub(crate) home: Home,
    /// Whether the command line has to be told this home, in the commands that denials print.
    pub(crate) is_home_explicit: bool,
    pub(crate) dialect: Dialect,
    pub(crate) wasm: Wasm,
    pub(crate) extra_script_dirs: Vec<PathBuf>,
    pub(crate) on_log: Option<LogHandler>,
    pub(crate) setup: Mutex<Arc<Setup>>,
    /// What else this process trusts, beside the daemon's files.
    pub(crate) also_protected: Mutex<crate::runtime::fs::Mounts>,
    /// Held while the incoming folder is gone through.
    pub(crate) scanning: Mutex<()>,
    pub(crate) shutdown: CancellationToken,
    pub(crate) tasks: TaskTracker,
}

impl Shared {
    /// `compiler` is the nzbox binary, if there is one.
    pub(crate) fn new(home: Home, config: Config, script_dirs: Vec<PathBuf>, compiler: Option<PathBuf>) -> Self {
        Self {
            is_home_explicit: true,
            dialect: Dialect::default(),
            wasm: Wasm::new(home.caches(), compiler.map_or(Compiler::InProcess, Compiler::Child)),
            on_log: None,
            setup: Mutex::new(Arc::new(Setup::new(config, &script_dirs))),
            extra_script_dirs: script_dirs,
            also_protected: Mutex::default(),
            scanning: Mutex::default(),
            shutdown: CancellationToken::new(),
            tasks: TaskTracker::new(),
            home,
        }
    }

    /// The flags that lead the command line to this config and this home, each with a space before it.
    pub(crate) fn locating_flags(&self) -> String {
        let flags = [
            ("--config", self.setup().config.path("ConfigFile")),
            ("--home", self.is_home_explicit.then(|| self.home.path().into())),
        ];
        let spell =
            |(flag, path): (_, Option<PathBuf>)| Some(format!(" {flag} {}", shell_word(&os_text::encode(&path?))));
        flags.into_iter().filter_map(spell).collect()
    }

    /// Cancels every run, now and later, and waits until they have ended.
    pub(crate) async fn shut_down(&self) {
        self.shutdown.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    pub(crate) fn setup(&self) -> Arc<Setup> {
        locked(&self.setup).clone()
    }
}

/// The config and what follows from it. A reload makes a new one, and runs under way keep theirs.
pub(crate) struct Setup {
    pub(crate) config: Config,
    pub(crate) script_dirs: Vec<PathBuf>,
    // A launcher needs neither of these.
    catalog: OnceLock<Arc<Catalog>>,
    daemon_variables: OnceLock<Environment>,
}

impl Setup {
    pub(crate) fn new(config: Config, extra_script_dirs: &[PathBuf]) -> Self {
        let script_dirs = extra_script_dirs.iter().cloned().chain(config.script_dirs()).collect();
        Self { config, script_dirs, catalog: OnceLock::new(), daemon_variables: OnceLock::new() }
    }

    pub(crate) fn catalog(&self) -> &Arc<Catalog> {
        self.catalog.get_or_init(|| {
            let catalog = Catalog::discover(&self.script_dirs, &self.config.list("ScriptOrder"));
            for skipped in catalog.skipped() {
                tracing::warn!(path = %crate::base::text::shown(&skipped.path), "passed over: {}", skipped.reason);
            }
            Arc::new(catalog)
        })
    }

    pub(crate) fn daemon_variables(&self) -> &Environment {
        self.daemon_variables.get_or_init(|| Environment::of_daemon(&self.config))
    }
}
