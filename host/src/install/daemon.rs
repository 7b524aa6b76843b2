//! Asks a running NZBGet what it is running with, and has it reload. Each call blocks.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::base::paths::is_same_place;
use crate::base::text::shown;
use crate::config::{Config, running};
use crate::policy;
use crate::run::{Setup, Shared};
use crate::runtime::net::{self, Daemon};
use crate::store::home::Home;

const PATIENCE: Duration = Duration::from_secs(2);
const PAUSE: Duration = Duration::from_millis(200);
/// It gives each of its scripts ten seconds to end.
const RELOAD_PATIENCE: Duration = Duration::from_secs(60);

pub(crate) enum Nzbget {
    Stopped,
    /// It is running, and does not answer, for this reason.
    Silent(String),
    Running(Box<Running>),
}

pub(crate) struct Running {
    daemon: Daemon,
    has_own_override: bool,
    /// What it has read from its file and its command line.
    pub(crate) options: Config,
}

fn ask(daemon: &Daemon, method: &str) -> Result<Value, String> {
    let asked = async { tokio::time::timeout(PATIENCE, net::ask(daemon, method)).await };
    tokio::runtime::Handle::current().block_on(asked).map_err(|_| "it does not answer")?
}

fn options(daemon: &Daemon) -> Result<Config, String> {
    let (listed, mut options) = (ask(daemon, "config")?, Config::default());
    for option in listed.as_array().into_iter().flatten() {
        options.set(option["Name"].as_str().unwrap_or_default(), option["Value"].as_str().unwrap_or_default());
    }
    Ok(options)
}

impl Nzbget {
    pub(crate) fn of(config: &Config) -> Self {
        let Some(file) = config.path("ConfigFile") else { return Self::Stopped };
        let (process, mut config) = (running::started_with(&file), config.clone());
        if process.is_none() && !config.is_set("ControlPort") {
            return Self::Stopped;
        }
        let mut has_own_override = false;
        for (key, value) in process.iter().flat_map(|it| &it.options).filter_map(|option| option.split_once('=')) {
            config.set(key, value);
            has_own_override |= key.eq_ignore_ascii_case("ShellOverride");
        }
        let daemon = policy::daemon(&config);
        let is_own = |options: &Config| {
            options.path("ConfigFile").is_some_and(|its| its.is_relative() || is_same_place(&its, &file))
        };
        match options(&daemon) {
            Ok(options) if is_own(&options) => Self::Running(Box::new(Running { daemon, has_own_override, options })),
            Ok(_) if process.is_none() => Self::Stopped,
            Ok(_) => Self::Silent("another NZBGet has its port".into()),
            Err(why) if process.is_none() && why.starts_with(net::UNREACHABLE) => Self::Stopped,
            Err(why) => Self::Silent(why),
        }
    }

    /// The host's, with the `ShellOverride` and the version that the daemon is really running with.
    pub(crate) fn setup(&self, shared: &Shared) -> Setup {
        let mut config = shared.setup().config.clone();
        if let Self::Running(running) = self {
            for key in ["ShellOverride", "Version"] {
                config.set(key, running.options.text(key));
            }
        }
        Setup::new(config, &shared.extra_script_dirs)
    }
}

/// Before version 25, NZBGet crashes if `ShellOverride` is set and it starts a file with no dot in its whole path.
pub(crate) fn file_that_crashes_old_versions(setup: &Setup) -> Option<String> {
    let config = &setup.config;
    let tasks = config.numbered("Task", &["Time", "Command"]);
    let tasks = tasks.filter(|task| config.text(&format!("{task}.Command")).eq_ignore_ascii_case("process"));
    let programs = tasks.map(|task| config.text(&format!("{task}.Param"))).filter(|command| !command.contains(' '));
    let scripts = setup.catalog().extensions().iter().map(|extension| shown(extension.started_file()));
    scripts.chain(programs).find(|path| !path.contains('.'))
}

impl Running {
    pub(crate) fn is_before_25(&self) -> bool {
        self.options.is_before(25)
    }

    /// How it differs from what nzbox takes from the saved config, such as by its command line, and the fix.
    pub(crate) fn doubt_about(&self, home: &Home, saved: &Config) -> Option<(String, &'static str)> {
        if let Some(its) = Home::of_config(&self.options).ok().filter(|its| !is_same_place(its.path(), home.path())) {
            let [its, own] = [its.path(), home.path()].map(shown);
            let text = format!("the running NZBGet's MainDir leads to the home {its}, and not to {own}");
            return Some((text, "Give the config the same MainDir"));
        }
        if self.has_own_override {
            return Some(("NZBGet's command line sets ShellOverride".into(), "Move that into the config"));
        }
        let is_known = |folder: &PathBuf| saved.script_dirs().iter().any(|known| is_same_place(known, folder));
        let other = self.options.script_dirs().into_iter().find(|folder| folder.is_dir() && !is_known(folder))?;
        let text = format!("the running NZBGet takes scripts from {}, which its config does not name", shown(&other));
        Some((text, "Give the config the same ScriptDir"))
    }

    /// Returns once it runs with this `ShellOverride`, or says why not.
    pub(crate) fn reload(&self, shell_override: &[String]) -> Result<(), String> {
        let deadline = Instant::now() + RELOAD_PATIENCE;
        let status = |field: &str| ask(&self.daemon, "status").map(|status| status[field].as_u64().unwrap_or(u64::MAX));
        // Only an uptime that has gone down shows that the reload is over.
        while status("UpTimeSec")? < 3 && Instant::now() < deadline {
            std::thread::sleep(PAUSE);
        }
        if status("PostJobCount")? != 0 {
            return Err("it is post-processing a download".into());
        }
        let uptime = status("UpTimeSec")?;
        ask(&self.daemon, "reload")?;
        while Instant::now() < deadline {
            std::thread::sleep(PAUSE);
            if status("UpTimeSec").is_ok_and(|now| now < uptime) {
                let is_new = options(&self.daemon)?.list("ShellOverride") == shell_override;
                return if is_new { Ok(()) } else { Err("it has come back with another ShellOverride".into()) };
            }
        }
        Err("it has not come back. Look at its log".into())
    }
}
