//! The library's front door.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::error::{Error, Result};
use crate::base::paths;
use crate::base::text::quoted;
use crate::base::threads::locked;
use crate::catalog::{Catalog, Extension};
use crate::config::Config;
use crate::dispatch::{self, Chain, Checked, Delivery, Queue};
use crate::policy::{GrantStore, Grants, Settings};
use crate::protocol::{Dialect, Download, Event, FeedItem, LogEntry, QueueEvent, ScanFile};
use crate::run::{Call, LogHandler, Report, Setup, Shared};
use crate::runtime::fs::journal::{self, Direction, Occasion};
use crate::runtime::net;
use crate::store::home::Home;

/// Sets a [`Host`] up.
#[derive(Default)]
#[must_use]
pub struct HostBuilder {
    config: Config,
    home: Option<PathBuf>,
    script_dirs: Vec<PathBuf>,
    dialect: Dialect,
    compiler: Option<PathBuf>,
    caches: Option<Vec<PathBuf>>,
    on_log: Option<LogHandler>,
}

impl HostBuilder {
    /// The daemon's options. Without them NZBGet's defaults apply, and there is no script folder.
    pub fn config(self, config: Config) -> Self {
        Self { config, ..self }
    }

    /// Where grants, compiled code, history and undo data are kept.
    ///
    /// The default is `NZBOX_HOME`, else a folder `nzbox` that lies beside the config file, else `nzbox` under its
    /// `MainDir`, else the user's data folder. A home in a folder that downloads go to is refused.
    pub fn home(self, folder: impl Into<PathBuf>) -> Self {
        Self { home: Some(folder.into()), ..self }
    }

    /// A folder to look for extensions in, before those in the config's `ScriptDir`.
    pub fn script_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.script_dirs.push(folder.into());
        self
    }

    /// Whose reading of the contract applies. The default is NZBGet's.
    pub fn dialect(self, dialect: Dialect) -> Self {
        Self { dialect, ..self }
    }

    /// Compiles WebAssembly by starting this `nzbox` binary, of the same version as the library.
    ///
    /// The compiler is then bounded in memory, and killed at its time limit. Otherwise it runs on a thread of
    /// this process, which at the time limit can only be abandoned.
    ///
    /// The binary also watches over each run that changes files, and rolls it back at once if this process is
    /// killed. Otherwise that is left to the next run.
    pub fn compile_with(self, nzbox: impl Into<PathBuf>) -> Self {
        Self { compiler: Some(nzbox.into()), ..self }
    }

    /// Calls `handler` with an extension's name and each of its log lines, in every run. See [`Call::on_log`].
    pub fn on_log(self, handler: impl Fn(&str, &LogEntry) + Send + Sync + 'static) -> Self {
        Self { on_log: Some(Arc::new(handler)), ..self }
    }

    /// Finds the extensions. Nothing is compiled or run, and the home is made only once there is something to keep.
    pub fn build(self) -> Result<Host> {
        self.config.number("EventInterval")?;
        let host = self.build_without_discovery()?;
        host.catalog();
        Ok(host)
    }

    pub(crate) fn build_without_discovery(self) -> Result<Host> {
        let home = Home::locate(self.home.as_deref(), &self.config)?;
        let script_dirs = self.script_dirs.iter().map(|folder| paths::absolute(folder)).collect::<Result<Vec<_>>>()?;
        let is_home_explicit =
            self.home.is_some() || (self.config.is_set("MainDir") && !self.config.is_set("ConfigFile"));
        let mut shared = Shared::new(home, self.config, script_dirs, self.compiler);
        if let Some(caches) = self.caches {
            shared.wasm.cache_folders = caches;
        }
        Ok(Host(Arc::new(Shared { is_home_explicit, dialect: self.dialect, on_log: self.on_log, ..shared })))
    }
}

/// Runs a daemon's extensions. Clones are cheap and share everything.
///
/// No lock is held while an extension runs, so one that calls its daemon's RPC may cause further calls here.
/// Methods that are not async read or write a few small files.
#[derive(Clone)]
pub struct Host(pub(crate) Arc<Shared>);

impl Host {
    /// Starts setting one up.
    pub fn builder() -> HostBuilder {
        HostBuilder::default()
    }

    /// Starts setting up another that shares this one's compiled code.
    #[cfg(feature = "cli")]
    pub(crate) fn sibling(&self) -> HostBuilder {
        HostBuilder {
            script_dirs: self.0.extra_script_dirs.clone(),
            compiler: self.0.wasm.nzbox_program().map(PathBuf::from),
            caches: Some(self.0.home.caches()),
            ..HostBuilder::default()
        }
    }

    /// The folder with grants, compiled code, history and undo data.
    pub fn home(&self) -> &Path {
        self.0.home.path()
    }

    /// The folders that extensions are looked for in.
    pub fn script_dirs(&self) -> Vec<PathBuf> {
        self.0.setup().script_dirs.clone()
    }

    /// The extensions, as they were last found.
    pub fn catalog(&self) -> Arc<Catalog> {
        self.0.setup().catalog().clone()
    }

    /// The extension with this name, or an error that lists the names there are.
    pub fn extension(&self, name: &str) -> Result<Extension> {
        let catalog = self.catalog();
        catalog.get(name).cloned().ok_or_else(|| {
            let names: Vec<_> = catalog.extensions().iter().take(20).map(Extension::name).collect();
            let known =
                if names.is_empty() { "none was found".into() } else { format!("there are {}", names.join(", ")) };
            Error::NotFound(format!("no extension is named {}; {known}", quoted(name)))
        })
    }

    /// Looks for extensions again, with a new config if one is given. Runs that are under way go on as they were.
    pub fn reload(&self, config: Option<Config>) -> Call<Arc<Catalog>> {
        Call::new(&self.0, |session| {
            let setup =
                Setup::new(config.unwrap_or_else(|| session.setup.config.clone()), &session.shared.extra_script_dirs);
            setup.config.number("EventInterval")?;
            Home::locate(Some(session.shared.home.path()), &setup.config)?;
            let catalog = setup.catalog().clone();
            *locked(&session.shared.setup) = Arc::new(setup);
            Ok(catalog)
        })
    }

    /// Runs one extension on one event, whether or not the config turns it on.
    ///
    /// ```no_run
    /// use nzbox::Event;
    ///
    /// # async fn example(host: nzbox::Host) -> nzbox::Result<()> {
    /// let test = host.run(&host.extension("Notify")?, Event::Command("Test".into()));
    /// let report = test.option("Url", "https://example.org/hook").await?;
    /// println!("{}", report.outcome);
    /// # Ok(())
    /// # }
    /// ```
    pub fn run(&self, extension: &Extension, event: Event) -> Call<Report> {
        let extension = extension.clone();
        Call::new(&self.0, move |session| Delivery::of_event(session, &extension, &event).run(session))
    }

    /// Runs the post-processing extensions that the download's parameters, or else its category, turn on.
    ///
    /// The outcome is a failure if any failed, else a success if any succeeded. On a par-check the chain has
    /// ended early: check the download, set its `par_status`, and call this again.
    pub fn post_process(&self, download: Download) -> Call<Chain<Download>> {
        Call::new(&self.0, |session| dispatch::post_process(session, download))
    }

    /// Runs the scan extensions on one file, and gives it its category's parameters. The file is not renamed.
    ///
    /// Queue it unless the outcome is a failure, which means that it is gone or was rejected.
    pub fn scan(&self, file: ScanFile) -> Call<Chain<ScanFile>> {
        Call::new(&self.0, |session| dispatch::scan(session, file))
    }

    /// Goes through `NzbDir` once, and scans each file that has stopped changing. Call it every few seconds.
    ///
    /// Queue those whose outcome is a success: they are NZBs, and now end in `.queued`. Other files that are
    /// still there now end in `.processed` or `.error`. While one such call runs, another finds nothing.
    pub fn scan_incoming(&self) -> Call<Vec<Chain<ScanFile>>> {
        Call::new(&self.0, dispatch::scan_incoming)
    }

    /// Runs a feed's extensions on its fetched file, which they may rewrite. On a failure, drop this fetch.
    pub fn feed(&self, feed: u32, file: impl Into<PathBuf>) -> Call<Chain<PathBuf>> {
        let file = file.into();
        Call::new(&self.0, move |session| dispatch::feed(session, feed, file))
    }

    /// Asks a feed's extensions about one item, until one accepts it (a success) or rejects it (a failure).
    /// With neither, the feed's filter decides.
    pub fn feed_item(&self, item: FeedItem) -> Call<Chain<FeedItem>> {
        Call::new(&self.0, |session| dispatch::feed_item(session, item))
    }

    /// Starts the queue for queue events. `on_result` gets the result of each that nobody waits for.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    pub fn queue(&self, on_result: impl Fn(QueueEvent, Chain<Download>) + Send + 'static) -> Queue {
        Queue::start(self.0.clone(), on_result)
    }

    /// Runs scheduler extensions at their own times and those of `TaskN`, until [`Host::shutdown`].
    ///
    /// Times are local. An extension that is still running when it is next due is passed over.
    pub fn run_schedule<F: FnMut(Report) + Send>(&self, on_report: F) -> impl Future<Output = ()> + Send + use<F> {
        dispatch::run_schedule(self.0.clone(), on_report)
    }

    /// Cancels every run, now and later, and waits until they have ended and been rolled back.
    pub async fn shutdown(&self) {
        self.0.shut_down().await;
    }

    /// Says whether an extension would run here and what it asks for. This compiles it, so that no run has to.
    pub fn check(&self, extension: &Extension) -> Call<Checked> {
        let extension = extension.clone();
        Call::new(&self.0, move |session| dispatch::check(session, &extension, &Grants::default()))
    }

    /// The grants that are stored under a name.
    pub fn grants(&self, name: &str) -> Result<Grants> {
        Ok(GrantStore::load(&self.0.home)?.by_name(self.catalog().get(name).map_or(name, Extension::name)))
    }

    /// Changes and stores the grants under a name, and returns them. They hold from the next run on.
    ///
    /// If an extension of that name has been found, they are tied to its place, and do not pass to another
    /// file that claims the name.
    pub fn edit_grants(&self, name: &str, edit: impl FnOnce(&mut Grants)) -> Result<Grants> {
        let catalog = self.catalog();
        let found = catalog.get(name);
        let name = found.map_or(name, Extension::name);
        // A fylr plugin's grants go by `fylr:NAME`, which no extension can claim.
        crate::manifest::check_name(name.strip_prefix("fylr:").unwrap_or(name)).map_err(Error::Invalid)?;
        GrantStore::update(&self.0.home, name, found, edit)
    }

    /// The settings of this home.
    pub fn settings(&self) -> Result<Settings> {
        Settings::load(&self.0.home)
    }

    /// Stores new settings, and prunes undo data to fit them.
    pub fn set_settings(&self, settings: &Settings) -> Result<()> {
        settings.ca_files.iter().try_for_each(|file| net::read_authorities(file).map(drop))?;
        // On a full disk, this is what makes room for them.
        journal::prune(self.home(), crate::run::retention(settings, &self.0.setup().config), Occasion::Asked);
        settings.store(&self.0.home)
    }

    /// The latest runs, newest first, with passwords masked.
    pub fn history(&self, limit: usize) -> Call<Vec<Report>> {
        Call::new(&self.0, move |session| crate::run::past_runs(&session.shared.home, limit, |_| true))
    }

    /// Takes back a run's file changes: those of the run with this id, or else of the latest that has any.
    ///
    /// If anything has changed since, nothing is touched, and [`Error::Conflict`] names it. What it removes or
    /// overwrites is kept, for [`Host::redo`]. The daemon is not told, and directives are not taken back.
    /// The report's `reverted` says what the undo did, and its log holds the undo's own warnings.
    pub fn undo(&self, id: Option<&str>) -> Call<Report> {
        self.take_back(id, Direction::Undo)
    }

    /// Takes back an undo in the same way: that of the run with this id, or else the latest. Given the id of a run
    /// that was rolled back, this brings back the changes that it had made.
    pub fn redo(&self, id: Option<&str>) -> Call<Report> {
        self.take_back(id, Direction::Redo)
    }

    fn take_back(&self, id: Option<&str>, direction: Direction) -> Call<Report> {
        let id = id.map(String::from);
        Call::new(&self.0, move |session| Ok(crate::run::take_back(&session.shared.home, id.as_deref(), direction)?.0))
    }
}

impl std::fmt::Debug for Host {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Host").field("home", &self.home()).finish_non_exhaustive()
    }
}

impl std::fmt::Debug for HostBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("HostBuilder").field("home", &self.home).field("dialect", &self.dialect).finish_non_exhaustive()
    }
}
