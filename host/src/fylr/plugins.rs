//! The set of loaded plugins, and what their runs share.

use std::path::PathBuf;
use std::sync::Arc;

use serde_json::Value;

use super::discover::Found;
use super::error::Error;
use super::plugin::{Plugin, listing};
use super::{info, yaml};
use crate::base::paths::absolute;
use crate::base::text::quoted;
use crate::run::{self, LogHandler};
use crate::runtime::fs::Mounts;
use crate::store::home::Home;
use crate::{Config, Grants, LogEntry};

/// fylr's own.
const DEFAULT_SECONDS: u64 = 30;

/// Sets [`Plugins`] up.
#[derive(Default)]
#[must_use]
pub struct PluginsBuilder {
    paths: Vec<PathBuf>,
    fylr_ymls: Vec<PathBuf>,
    info_files: Vec<PathBuf>,
    info: Value,
    home: Option<PathBuf>,
    compiler: Option<PathBuf>,
    grants: Grants,
    on_log: Option<LogHandler>,
    daemon: Config,
    script_dirs: Vec<PathBuf>,
    is_trial: bool,
}

impl PluginsBuilder {
    /// Loads a plugin's folder, its manifest, its `.zip`, or a folder of plugins.
    pub fn plugin(mut self, path: impl Into<PathBuf>) -> Self {
        self.paths.push(path.into());
        self
    }

    /// Loads the plugins under `fylr.plugin.paths` in a `fylr.yml`.
    pub fn fylr_yml(mut self, file: impl Into<PathBuf>) -> Self {
        self.fylr_ymls.push(file.into());
        self
    }

    /// Adds to the `info` of every call: `api_url`, `api_user`, its token, `config` and so on.
    ///
    /// Values under `config.plugin.NAME.config` replace that plugin's `base_config` defaults. `user_tokens` maps
    /// a user's id, login or reference to a token, for `plugin_user`, and reaches no plugin itself.
    pub fn info(mut self, info: Value) -> Self {
        info::merge(&mut self.info, info);
        self
    }

    /// The same from a YAML or JSON file, which the sandbox hides. [`Self::info`] wins over it.
    pub fn info_file(mut self, file: impl Into<PathBuf>) -> Self {
        self.info_files.push(file.into());
        self
    }

    /// Where grants, compiled code, history and undo data are kept. The default is `NZBOX_HOME`, else the user's data folder.
    pub fn home(self, folder: impl Into<PathBuf>) -> Self {
        Self { home: Some(folder.into()), ..self }
    }

    /// See [`HostBuilder::compile_with`](crate::HostBuilder::compile_with).
    pub fn compile_with(self, nzbox: impl Into<PathBuf>) -> Self {
        Self { compiler: Some(nzbox.into()), ..self }
    }

    /// Grants these to every plugin, beside those stored under `fylr:NAME`.
    pub fn grants(mut self, grants: &Grants) -> Self {
        self.grants.add(grants);
        self
    }

    /// In the sandbox, and confined if they were to be.
    #[cfg(feature = "cli")]
    pub(crate) fn sandboxed(self) -> Self {
        Self { grants: super::program::combine(self.grants, Grants::default().set_sandbox(true)), ..self }
    }

    /// Calls `handler` with a plugin's name and each line of its stderr, or denial, as it happens.
    pub fn on_log(self, handler: impl Fn(&str, &LogEntry) + Send + Sync + 'static) -> Self {
        let by_own_name = move |name: &str, entry: &_| handler(name.strip_prefix("fylr:").unwrap_or(name), entry);
        Self { on_log: Some(Arc::new(by_own_name)), ..self }
    }

    /// A daemon that shares the machine. No grant opens its port, its passwords or its scripts.
    #[cfg(feature = "cli")]
    pub(crate) fn beside(self, daemon: Config, script_dirs: Vec<PathBuf>) -> Self {
        Self { daemon, script_dirs, ..self }
    }

    /// Keeps the runs out of the history.
    #[cfg(feature = "cli")]
    pub(crate) fn on_trial(self) -> Self {
        Self { is_trial: true, ..self }
    }

    /// Reads the manifests and unpacks the zips. Nothing is compiled or run.
    pub fn build(self) -> crate::Result<Plugins> {
        let mut found = Found::default();
        self.paths.iter().try_for_each(|path| found.add_path(path))?;
        self.fylr_ymls.iter().try_for_each(|file| found.add_fylr_yml(file))?;
        for plugin in &found.plugins {
            found.warnings.extend(plugin.manifest.problems().map(|problem| plugin.in_manifest(&problem)));
        }

        let mut info = Value::Null;
        for file in &self.info_files {
            let values = yaml::read(file)?;
            info::check(&values).map_err(|problem| crate::Error::malformed(file, None, problem))?;
            info::merge(&mut info, values);
        }
        info::check(&self.info).map_err(crate::Error::Invalid)?;
        info::merge(&mut info, self.info);

        // Whoever can change a plugin can run a native program, and the other files hold tokens and passwords.
        let folders = found.plugins.iter().flat_map(|plugin| [plugin.folder.clone(), plugin.path().into()]);
        let protected = Mounts {
            hidden: self
                .info_files
                .iter()
                .chain(&self.fylr_ymls)
                .map(|it| absolute(it))
                .collect::<crate::Result<_>>()?,
            read_only: found.searched.into_iter().chain(folders).collect(),
            ..Mounts::default()
        };
        let home = Home::locate(self.home.as_deref(), &self.daemon)?;
        let host = run::Shared::new(home, self.daemon, self.script_dirs, self.compiler);
        Ok(Plugins(Arc::new(Shared {
            host: Arc::new(run::Shared { also_protected: protected.into(), on_log: self.on_log, ..host }),
            default_seconds: found.seconds.unwrap_or(DEFAULT_SECONDS),
            plugins: found.plugins,
            warnings: found.warnings,
            grants: self.grants,
            is_trial: self.is_trial,
            info,
        })))
    }
}

/// Runs fylr plugins. Clones are cheap and share everything.
///
/// Each callback takes an `info` map, or `null`, whose keys add to those of [`PluginsBuilder::info`].
#[derive(Clone)]
pub struct Plugins(pub(super) Arc<Shared>);

pub(super) struct Shared {
    pub(super) plugins: Vec<Plugin>,
    warnings: Vec<String>,
    pub(super) info: Value,
    pub(super) default_seconds: u64,
    pub(super) grants: Grants,
    pub(super) is_trial: bool,
    pub(super) host: Arc<run::Shared>,
}

impl Plugins {
    /// Starts setting them up.
    pub fn builder() -> PluginsBuilder {
        PluginsBuilder::default()
    }

    /// The plugins, in the order in which their steps run.
    pub fn list(&self) -> &[Plugin] {
        &self.0.plugins
    }

    /// The plugin with this name.
    pub fn get(&self, name: &str) -> Result<&Plugin, Error> {
        self.position(name).map(|position| &self.list()[position])
    }

    /// What was passed over while loading, and the entries that cannot run.
    pub fn warnings(&self) -> &[String] {
        &self.0.warnings
    }

    /// Stops every program, now and later, and waits until they have ended.
    pub async fn shutdown(&self) {
        self.0.host.shut_down().await;
    }

    /// What no sandboxed program may read or change.
    #[cfg(feature = "cli")]
    pub(crate) fn protected(&self) -> Mounts {
        crate::base::threads::locked(&self.0.host.also_protected).clone()
    }

    pub(super) fn position(&self, name: &str) -> Result<usize, Error> {
        self.list().iter().position(|plugin| plugin.name() == name).ok_or_else(|| {
            Error::NotFound(format!(
                "no plugin is named {}; {}",
                quoted(name),
                listing(self.list().iter().map(Plugin::name))
            ))
        })
    }

    /// Reads `PLUGIN:NAME`. With one plugin, `NAME` is enough.
    pub(crate) fn resolve<'a>(&self, reference: &'a str) -> Result<(&Plugin, &'a str), Error> {
        match (reference.split_once(':'), self.list()) {
            (Some((plugin, name)), _) => Ok((self.get(plugin)?, name)),
            (None, [only]) => Ok((only, reference)),
            (None, _) => Err(Error::Invalid(format!("write {} as PLUGIN:NAME", quoted(reference)))),
        }
    }
}

impl std::fmt::Debug for Plugins {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Plugins").field(&self.list().iter().map(Plugin::name).collect::<Vec<_>>()).finish()
    }
}

impl std::fmt::Debug for PluginsBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("PluginsBuilder").field("paths", &self.paths).finish_non_exhaustive()
    }
}
