//! Makes a sandboxed extension appear in a stock NZBGet.
//!
//! ```text
//! ScriptDir/NAME/manifest.json   for NZBGet 23 and later
//! ScriptDir/NAME/NAME.nzbox      what NZBGet starts: `#!nzbox`, then the header for older versions
//! ScriptDir/NAME/sandboxed/      the extension itself
//! ```
//!
//! Options live in nzbget.conf and grants in the home, so an update keeps both.

pub(crate) mod app;
pub(crate) mod daemon;
mod describe;
pub(crate) mod doctor;
pub(crate) mod nzbget;
mod oddities;
pub(crate) mod python;
mod shipped;
mod slim;
mod stage;

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::base::error::{Error, IoContext, Result};
use crate::base::os_text;
use crate::base::paths::{has_ending, is_same_place};
use crate::base::text::shown;
use crate::catalog::{Extension, INSTALLED_FOLDER, STUB_ENDING};
use crate::dispatch::{Checked, check};
use crate::host::Host;
use crate::policy::{GrantStore, Grants, Namesake};
use crate::run::Call;

pub(crate) struct Installed {
    pub(crate) extension: Extension,
    pub(crate) is_update: bool,
    pub(crate) checked: Checked,
    /// The grants of an earlier extension of this name.
    pub(crate) ended: Grants,
    /// Where the folder is whose place it has taken, unless that held nothing of its own.
    pub(crate) original: Option<PathBuf>,
}

/// `launcher` is the nzbox binary that the daemon is to start, and `home` a home that it has to be told.
/// `sandbox` may choose the kind of sandbox.
pub(crate) async fn install(
    host: &Host,
    source: &Extension,
    launcher: &Path,
    home: Option<&Path>,
    sandbox: &Grants,
) -> Result<Installed> {
    describe::check(source.manifest()).map_err(|problem| Error::malformed(source.path(), None, problem))?;
    let _lock = host.0.home.lock("install")?;
    let target = place_for(host, source)?;
    let script_dir = target.parent().unwrap_or(&target);
    fs::create_dir_all(script_dir).cannot("create", script_dir)?;

    // The daemon passes over names that start with a dot.
    let staging =
        tempfile::Builder::new().prefix(".nzbox-install-").tempdir_in(script_dir).cannot("write to", script_dir)?;
    let staged = staging.path().join(os_text::to_os(source.name()));
    stage::stage(source, &staged, launcher, home)?;
    let (copy, choice) = (Extension::load(&staged)?, sandbox.clone());
    if let Some(problem) = Call::new(&host.0, move |session| check(session, &copy, &choice)).await?.problems.first() {
        return Err(Error::malformed(source.path(), None, problem.replace(&shown(&staged.join(INSTALLED_FOLDER)), "")));
    }

    let (is_taken, is_update) = (target.exists(), is_install(&target));
    // First, so that it never runs with another's grants.
    let ended = GrantStore::install(&host.0.home, &Extension::load(&staged)?, &target, is_taken, sandbox)?;
    if is_taken { exchange(&staged, &target) } else { fs::rename(&staged, &target) }.cannot("replace", &target)?;
    // A copy leaves out links and hidden files, and an operator may have put settings beside the script.
    let original = (is_taken && (!is_update || shipped::holds_more(&staged, &target))).then(|| staging.keep());
    let extension = Extension::load(&target)?.placed_in(&host.script_dirs());
    Ok(Installed { checked: host.check(&extension).await?, extension, is_update, ended, original })
}

/// Where an extension is installed, or else a free place for it.
fn place_for(host: &Host, source: &Extension) -> Result<PathBuf> {
    let (script_dirs, name) = (host.script_dirs(), source.name());
    let first = script_dirs.first().ok_or_else(|| Error::Invalid("give --config with your nzbget.conf".into()))?;
    let place = host.catalog().get(name).map_or_else(|| first.join(os_text::to_os(name)), |found| found.path().into());
    let is_itself = place.is_dir() && is_same_place(&place, source.path()) && !host.script_dirs().contains(&place);
    if place.symlink_metadata().is_ok() && !is_install(&place) && !is_itself {
        return Err(Error::Invalid(format!(
            "{} is in the way, and nzbox did not install it; move it first",
            shown(&place)
        )));
    }
    Ok(place)
}

/// True for a damaged install too, so that it can be replaced or removed.
fn is_install(folder: &Path) -> bool {
    let mut files = folder.read_dir().into_iter().flatten().flatten();
    files.any(|file| has_ending(&file.path(), STUB_ENDING) && file.path().is_file())
        && (folder.join(INSTALLED_FOLDER).is_dir()
            || folder.file_name().is_some_and(|name| folder.join(name).with_added_extension(STUB_ENDING).is_file()))
}

pub(crate) struct Removed {
    /// `None` if something else had removed or replaced it, and only its grants were left.
    pub(crate) folder: Option<PathBuf>,
    /// Where its own data now is, if it had any.
    pub(crate) data: Option<PathBuf>,
}

pub(crate) fn remove(host: &Host, name: &str) -> Result<Removed> {
    let (home, found) = (&host.0.home, host.extension(name));
    let name = found.as_ref().map_or(name, Extension::name);
    crate::manifest::check_name(name).map_err(Error::Invalid)?;
    let damaged = || host.script_dirs().iter().map(|folder| folder.join(name)).find(|folder| is_install(folder));
    let folder = found.as_ref().map(|found| found.path().to_owned()).ok().or_else(damaged).filter(|it| is_install(it));
    let store = GrantStore::load(home)?;
    match &found {
        _ if folder.is_some() => {}
        Ok(other) if !matches!(store.for_extension(other).1, Some(Namesake::ReplacedInstall)) => {
            return Err(Error::Invalid(format!("nzbox did not install {}; delete it yourself", shown(other.path()))));
        }
        Err(error) if !store.knows(name) => return Err(Error::NotFound(error.to_string())),
        _ => {}
    }
    let data = home.retire_own_folders(name)?;
    GrantStore::forget(home, name)?;
    if let Some(folder) = &folder {
        let bin = tempfile::Builder::new().prefix(".nzbox-remove-").tempdir_in(folder.parent().unwrap_or(folder));
        bin.and_then(|bin| fs::rename(folder, bin.path().join("old")).and_then(|()| bin.close()))
            .cannot("remove", folder)?;
    }
    Ok(Removed { folder, data })
}

/// Swaps two folders, in one step where the drive can.
fn exchange(new: &Path, old: &Path) -> io::Result<()> {
    #[cfg(any(target_os = "linux", target_os = "macos"))]
    if rustix::fs::renameat_with(rustix::fs::CWD, new, rustix::fs::CWD, old, rustix::fs::RenameFlags::EXCHANGE).is_ok()
    {
        return Ok(());
    }
    let aside = new.with_added_extension("old");
    fs::rename(old, &aside)?;
    fs::rename(new, old).or_else(|error| fs::rename(&aside, old).and(Err(error)))
}
