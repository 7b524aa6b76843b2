//! `nzbox install` and `nzbox remove`.

use std::path::Path;
use std::process::ExitCode;

use super::common::{Common, UNKNOWN_PROGRAM, this_program};
use super::render::{self, BOLD, say};
use crate::base::text::{shell_word, shown};
use crate::install::{self, Installed, Removed};
use crate::store::home::Home;
use crate::{Error, Grants, Host, Result, printable};

pub(super) async fn install(common: &Common, spelled: &Path, sandbox: &Grants) -> Result<ExitCode> {
    if !spelled.exists() {
        return Err(Error::NotFound(format!("there is no file or folder {}", shown(spelled))));
    }
    let (host, source) = (common.host()?, crate::authoring::load(spelled)?);
    let launcher = this_program()?;
    // NZBGet passes no variable of the form NZB??_* on, and so not NZBOX_HOME.
    let setup = host.0.setup();
    let is_found_anyway = |home: &Path| Home::of_config(&setup.config).is_ok_and(|own| own.path() == home);
    let home = Some(host.home()).filter(|home| !is_found_anyway(home) || setup.config.rests_on_guess("MainDir"));
    if common.script_dirs.is_empty() && setup.config.rests_on_guess("ScriptDir") {
        let fix = "Start NZBGet, or give its script folder with --script-dir";
        return Err(Error::Invalid(format!("{}, and so not its ScriptDir. {fix}", UNKNOWN_PROGRAM)));
    }
    let Installed { extension, is_update, checked, ended, original } =
        install::install(&host, &source, &launcher, home, sandbox).await?;

    let title = format!("{} {}", extension.name(), printable(&extension.manifest().version));
    say!(
        "{} {BOLD}{}{BOLD:#} in {}",
        if is_update { "Updated" } else { "Installed" },
        title.trim(),
        shown(extension.path())
    );
    render::findings(extension.name(), &checked);
    if !checked.runtime.is_sandboxed() {
        render::warn(&format!(
            "it is not sandboxed, because it has the grant --native. To change that: nzbox revoke {} --native{}",
            shell_word(extension.name()),
            host.0.locating_flags()
        ));
    }
    if install::app::is_only_unpacked(&launcher) {
        let fix = "run `nzbox setup app DIR`, and install it again with the nzbox there";
        render::warn(&format!("it starts {}. Before you delete that archive, {fix}", shown(&launcher)));
    }
    let earlier = if is_update {
        "The earlier one may have files or edits of yours, and"
    } else {
        "The folder that it was made from"
    };
    original.iter().for_each(|folder| say!("{earlier} is kept in {}", shown(folder)));
    if !ended.is_empty() {
        let flags = super::grant_flags::flags(&ended).join(" ");
        render::warn(&format!("it does not get the grants of the earlier {}, which were: {flags}", extension.name()));
    }
    if is_update {
        let kept = if ended.is_empty() { "options and grants" } else { "options" };
        say!("Its {kept} are as they were. Reload NZBGet to see new options.");
        return Ok(ExitCode::SUCCESS);
    }
    let old_name = extension.names().last().unwrap_or_default();
    say!("It is not turned on yet. Reload NZBGet, and choose it under Settings > Extension Scripts > Extensions.");
    say!("Or add it to that option in nzbget.conf, and then reload NZBGet:");
    say!("  Extensions={:<width$}  (NZBGet 23 and later)", extension.name(), width = old_name.len());
    say!("  Extensions={old_name}  (older versions)");
    Ok(ExitCode::SUCCESS)
}

pub(super) fn remove(host: &Host, name: &str) -> Result<ExitCode> {
    if host.script_dirs().is_empty() {
        return Err(Error::Invalid("give --config with your nzbget.conf, or set NZBOX_CONFIG".into()));
    }
    let Removed { folder, data } = install::remove(host, name)?;
    match folder {
        Some(folder) => {
            say!("Removed {} and its grants.", shown(&folder));
            say!("Take it out of Extensions in nzbget.conf, and reload NZBGet.");
        }
        None => say!("Removed the grants of {}. What nzbox had installed was gone already.", printable(name)),
    }
    if let Some(data) = data {
        say!("Its own data is kept in {}", shown(&data));
    }
    Ok(ExitCode::SUCCESS)
}
