//! Works out how a stock NZBGet would start an extension. It knows nothing of grants, and may pass nzbox by.

use std::path::{Path, PathBuf};

use super::delivery::choose_runtime;
use super::interpreter;
use crate::base::os_text;
use crate::base::paths::{is_same_place, lies_in, this_program};
use crate::base::text::{self, printable, shell_word, shown};
use crate::catalog::{Extension, Runtime, STUB_ENDING};
use crate::config::Config;
use crate::policy::{GrantStore, Grants};
use crate::protocol::Dialect;
use crate::run::{Setup, Shared};
use crate::store::home::Home;

/// The endings for which NZBGet picks an interpreter by itself.
const INTERPRETED: &[&str] = &["py", "sh", "js"];

#[derive(Default)]
pub(crate) struct DaemonStart {
    /// `None` if the daemon does not see the extension, or could not start it.
    pub(crate) runtime: Option<Runtime>,
    /// How that differs from what nzbox does by itself, and the fix.
    pub(crate) warning: Option<String>,
}

impl DaemonStart {
    fn failing(why: String) -> Self {
        Self { runtime: None, warning: Some(format!("NZBGet cannot start it: {why}")) }
    }
}

pub(super) fn daemon_start(shared: &Shared, setup: &Setup, extension: &Extension, grants: &Grants) -> DaemonStart {
    let (config, file) = (&setup.config, extension.started_file());
    // NZBGet follows a link in its folder, wherever that leads.
    let holds_it = |folder: &PathBuf| extension.path().starts_with(folder) || lies_in(extension.path(), folder);
    let is_seen = config.is_set("ConfigFile") && config.script_dirs().iter().any(holds_it);
    if !is_seen || shared.dialect != Dialect::Nzbget {
        return DaemonStart::default();
    }
    let words = start_words(config, file);
    // An nzbox of any name that has gone starts nothing.
    let is_gone =
        |program: &str| extension.is_installed() && program.starts_with('/') && !os_text::to_path(program).exists();
    let Some(launcher) = words.first().filter(|program| is_launcher(config, &words) || is_gone(program)) else {
        return without_nzbox(setup, extension, grants);
    };
    let again = if extension.is_installed() { "run `nzbox install` again" } else { "correct the path" };
    if crate::runtime::native::find_program(&[launcher]).is_none() {
        return DaemonStart::failing(format!("{} is not there; {again}", printable(launcher)));
    }
    if shell_override(config, file).is_none() && rustix::fs::access(file, rustix::fs::Access::EXEC_OK).is_err() {
        return DaemonStart::failing(format!("{} has no run bit, or its disk is mounted noexec", shown(file)));
    }
    // The daemon passes no variable of the form NZB??_* on, and so not NZBOX_HOME.
    let given = words.iter().find_map(|word| word.strip_prefix("--home=")).map(os_text::to_path);
    let home = match given.map_or_else(|| Home::of_config(config), |given| Home::locate(Some(&given), config)) {
        Ok(home) => home,
        Err(error) => return DaemonStart::failing(error.to_string()),
    };
    let is_same_home = is_same_place(home.path(), shared.home.path());
    let grants = match GrantStore::load(&home) {
        _ if is_same_home => grants.clone(),
        Ok(store) => store.for_extension(extension).0,
        Err(error) => return DaemonStart::failing(error.to_string()),
    };
    let other = || format!("under NZBGet it has the grants in {}, and not these", shown(home.path()));
    DaemonStart { runtime: Some(choose_runtime(setup, extension, &grants, true)), warning: (!is_same_home).then(other) }
}

fn without_nzbox(setup: &Setup, extension: &Extension, grants: &Grants) -> DaemonStart {
    let install = match extension.path().is_dir() {
        true => format!("run: nzbox install {}", shell_word(&os_text::encode(extension.path()))),
        false => "move it out of the script folder and give it to `nzbox install`".into(),
    };
    if extension.is_installed() {
        let warning = format!(
            "it only looks installed: its first lines start something else than nzbox. If you trust it, {install}"
        );
        return DaemonStart { runtime: Some(Runtime::Native), warning: Some(warning) };
    }
    if extension.is_wasm() {
        return DaemonStart::failing(format!("it knows nothing of WebAssembly. To add it, {install}"));
    }
    let ending = extension.main().extension().map(os_text::encode).unwrap_or_default();
    let add = format!(
        "run `nzbox setup nzbget`, or add .{ending}={} to ShellOverride",
        shown(&this_program().unwrap_or_default())
    );
    let warning = match choose_runtime(setup, extension, grants, false) {
        Runtime::Python | Runtime::Confined => Some(format!(
            "only `nzbox run` and `nzbox serve` sandbox it. NZBGet starts it by itself, with all of its rights. \
             To change that, {}{install}",
            if ending.is_empty() { String::new() } else { format!("{add}, or ") }
        )),
        _ => grants.interpreter().map(|_| format!("NZBGet starts it by itself, and not with its --interpreter; {add}")),
    };
    DaemonStart { runtime: Some(Runtime::Native), warning }
}

/// Whether these words start nzbox as a launcher. An extension can bring a program of that name along, or a home.
fn is_launcher(config: &Config, words: &[String]) -> bool {
    let [program, flags @ ..] = words else { return false };
    let path = os_text::to_path(program);
    let is_strangers =
        || config.script_dirs().iter().chain(&config.download_folders()).any(|folder| lies_in(&path, folder));
    flags.iter().all(|flag| flag.starts_with("--home=/"))
        && interpreter::is_nzbox(program)
        && (this_program().is_ok_and(|own| is_same_place(&own, &path)) || path.is_relative() || !is_strangers())
}

/// Whether NZBGet would start a file through an nzbox that is there.
#[cfg(feature = "cli")]
pub(crate) fn starts_nzbox(config: &Config, file: &Path) -> bool {
    let words = start_words(config, file);
    is_launcher(config, &words) && crate::runtime::native::find_program(&[&words[0]]).is_some()
}

/// NZBGet takes an ending only with its dot, and in the same letter case.
fn shell_override(config: &Config, file: &Path) -> Option<String> {
    let wanted = format!(".{}=", os_text::encode(file.extension()?));
    config.list("ShellOverride").iter().find_map(|entry| entry.strip_prefix(&wanted).map(String::from))
}

/// What comes before the file in the command that starts it, as far as that could be nzbox.
fn start_words(config: &Config, file: &Path) -> Vec<String> {
    if let Some(program) = shell_override(config, file) {
        return vec![program];
    }
    if file.extension().is_some_and(|ending| INTERPRETED.iter().any(|known| ending == *known)) {
        return Vec::new();
    }
    let start = text::read_start(file, 16 << 10).unwrap_or_default();
    let start = os_text::from_bytes(&start);
    let mut lines = start.lines();
    let words = match lines.next().and_then(|line| line.strip_prefix("#!")).map(str::trim) {
        Some("/bin/sh") if file.extension().is_some_and(|it| it == STUB_ENDING) => {
            // Only as `nzbox install` writes it, since a shell would expand anything else.
            let command = lines.next().and_then(|line| line.strip_prefix("exec ")?.strip_suffix(" \"$0\""));
            let is_plain =
                |words: &Vec<String>| shlex::try_join(words.iter().map(String::as_str)).ok().as_deref() == command;
            command.and_then(shlex::split).filter(is_plain)
        }
        line => line.map(|line| line.splitn(2, ' ').map(String::from).collect()),
    };
    match &words.unwrap_or_default()[..] {
        [env, name] if ["/usr/bin/env", "/bin/env"].contains(&&**env) && !name.contains('/') => vec![name.clone()],
        // The kernel would look for a relative one in the extension's own folder.
        words => words.iter().filter(|_| words[0].starts_with('/')).cloned().collect(),
    }
}
