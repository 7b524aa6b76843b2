//! Asks a running NZBGet what it is running with, and has it reload. Each call blocks.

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
        for (key, value) in process.iter().flat_map(|it| &it.options).filter_map(|option| option.split_once('=')) {
            config.set(key, value);
        }
        let daemon = policy::daemon(&config);
        let is_own = |options: &Config| {
            options.path("ConfigFile").is_some_and(|its| its.is_relative() || is_same_place(&its, &file))
        };
        match options(&daemon) {
            Ok(options) if is_own(&options) => Self::Running(Box::new(Running { daemon, options })),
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

    /// Why the launcher would not find the grants in this home, if it would not.
    pub(crate) fn doubt_about(&self, home: &Home) -> Option<String> {
        let its = Home::of_config(&self.options).ok().filter(|its| !is_same_place(its.path(), home.path()))?;
        Some(format!(
            "the running NZBGet's MainDir leads to the home {}, and not to {}",
            shown(its.path()),
            shown(home.path())
        ))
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
                return if is_new { Ok(()) } else { Err("its command line sets another ShellOverride".into()) };
            }
        }
        Err("it has not come back. Look at its log".into())
    }
}
