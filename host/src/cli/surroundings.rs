//! What comes before a command: finding the config and the home, and becoming the daemon's user.

use rustix::process::geteuid;

use super::args::Command;
use super::common::{Common, UNKNOWN_PROGRAM};
use super::{owner, project, render, setup};
use crate::base::text::shown;
use crate::config::running;
use crate::install::nzbget::{ConfigFile, is_roots_alone};
use crate::store::home::Home;
use crate::store::pages;
use crate::{Error, Result};

#[derive(Default)]
pub(super) struct Surroundings {
    /// The user that root has become.
    pub(super) user: Option<u32>,
    /// For the one command that writes it.
    pub(super) config_file: Option<ConfigFile>,
}

/// Whether a command looks for NZBGet's config when it is given none.
fn wants_config(common: &Common, command: &Command) -> bool {
    match command {
        Command::Doctor(_) => common.script_dirs.is_empty(),
        // A server that was started with no config has its page in the user's own home.
        Command::Page { .. } => !common.host().is_ok_and(|host| pages::served(&host.0.home).is_some()),
        _ => false,
    }
}

/// Takes on the daemon's user, and for a run its umask.
pub(super) fn enter(common: &mut Common, command: &Command) -> Result<Surroundings> {
    use project::Command::{Build, New};
    if matches!(
        command,
        Command::Project(New { .. } | Build { .. })
            | Command::Setup(setup::Command::Setup(setup::Target::App { .. }))
            | Command::Completions { .. }
            | Command::ManPages { .. }
    ) {
        return Ok(Surroundings::default());
    }
    let is_set_up = matches!(command, Command::Setup(setup::Command::Setup(setup::Target::Nzbget(_))));
    let is_given_a_home = common.home.is_some() || std::env::var_os("NZBOX_HOME").is_some();
    let is_found = common.config.is_none() && (is_set_up || (!is_given_a_home && wants_config(common, command)));
    if is_found {
        common.config = Some(running::find_config()?);
    }
    let config = common.load_config()?;
    let better = Home::better_place(&config).filter(|_| is_set_up && !is_given_a_home);
    let home = Home::locate(common.home.as_deref().or(better.as_deref()), &config)?;
    config.doubts().for_each(|doubt| render::warn(&doubt.to_string()));
    let is_guessed = !home.path().exists() && config.rests_on_guess("MainDir");
    if is_guessed && !is_given_a_home {
        render::warn(&format!(
            "{UNKNOWN_PROGRAM}, so the home {} is a guess. Start NZBGet, or give --home",
            shown(home.path())
        ));
    }
    let is_about_daemon = matches!(command, Command::Grant(_) | Command::Revoke(_) | Command::Settings(_))
        || matches!(command, Command::History { .. } | Command::Undo { .. } | Command::Redo { .. });
    let is_located = common.config.is_some() || is_given_a_home;
    if is_about_daemon && !is_located && !home.path().join(crate::run::history::FOLDER).exists() {
        let fix = "For NZBGet's extensions, give --config with your nzbget.conf, or set NZBOX_CONFIG";
        render::warn(&format!("with no config, the home is {}, which NZBGet does not use. {fix}", shown(home.path())));
    }
    // A run says it in its own log.
    if let Some(warning) = home.warning.as_ref().filter(|_| !matches!(command, Command::Run(_))) {
        render::warn(warning);
    }
    if matches!(command, Command::Run(_) | Command::Serve(_)) {
        config.take_umask();
    }
    let file = config.path("ConfigFile");
    let config_file = file.as_deref().filter(|_| is_set_up).map(ConfigFile::at);
    let user = owner::become_owner(&home, &config, is_given_a_home)?;
    if user.is_some() && !config_file.as_ref().is_some_and(ConfigFile::is_held_as_root) {
        owner::open_up();
    }
    // Any user can start a program that is named nzbget, with a config that would lead root anywhere.
    if let Some(file) = file.filter(|file| is_found && geteuid().is_root() && !is_roots_alone(file)) {
        let (file, fix) = (shown(&file), "If it is your NZBGet's, give it with --config");
        return Err(Error::Invalid(format!(
            "another user can change {file}, and it would have nzbox act as root. {fix}"
        )));
    }
    // Where the daemon's user cannot make it, the usual place will do.
    let _ = better.map(|_| home.folder("locks"));
    Ok(Surroundings { user, config_file })
}
