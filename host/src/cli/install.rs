//! `nzbox install` and `nzbox remove`.

use std::path::Path;
use std::process::ExitCode;

use super::args::Common;
use super::render::{self, BOLD, say};
use crate::install::{self, Installed};
use crate::text::shown;
use crate::{Error, Host, Result, printable};

pub(super) async fn install(common: &Common, spelled: &Path) -> Result<ExitCode> {
    if !spelled.exists() {
        return Err(Error::NotFound(format!("there is no file or folder {}", shown(spelled))));
    }
    let (host, source) = (common.host()?, super::project::load(spelled)?);
    let launcher = super::this_program()?;
    // NZBGet passes no variable of the form NZB??_* on, and so not NZBOX_HOME.
    let default_home = host.0.setup().config.path("MainDir").map(|folder| folder.join("nzbox"));
    let home = Some(host.home()).filter(|home| Some(*home) != default_home.as_deref());
    let Installed { extension, is_update, checked } = install::install(&host, &source, &launcher, home).await?;

    let title = format!("{} {}", extension.name(), printable(&extension.manifest().version));
    say!(
        "{} {BOLD}{}{BOLD:#} in {}",
        if is_update { "Updated" } else { "Installed" },
        title.trim(),
        shown(extension.path())
    );
    render::findings(&checked);
    if is_update {
        say!("Its options and grants are as they were. Reload NZBGet to see new options.");
        return Ok(ExitCode::SUCCESS);
    }
    let old_name = extension.names().last().unwrap_or_default();
    say!("To turn it on, reload NZBGet and choose it under Settings, Extension Scripts, Extensions.");
    say!("Or add it to that option in nzbget.conf, and then reload:");
    say!("  Extensions={:<width$}  (NZBGet 23 and later)", extension.name(), width = old_name.len());
    say!("  Extensions={old_name}  (older versions)");
    Ok(ExitCode::SUCCESS)
}

pub(super) fn remove(host: &Host, name: &str) -> Result<ExitCode> {
    if host.script_dirs().is_empty() {
        return Err(Error::Invalid("give --config with your nzbget.conf".into()));
    }
    let (folder, data) = install::remove(host, name)?;
    say!("Removed {} and its grants.", shown(&folder));
    say!("Take it out of Extensions in nzbget.conf, and reload NZBGet.");
    data.inspect(|data| say!("Its own data is kept in {}", shown(data)));
    Ok(ExitCode::SUCCESS)
}
