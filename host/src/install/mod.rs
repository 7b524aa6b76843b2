//! Makes a sandboxed extension appear in a stock NZBGet.
//!
//! ```text
//! ScriptDir/NAME/manifest.json   for NZBGet 23 and later
//! ScriptDir/NAME/NAME.nzbox      what NZBGet starts: `#!nzbox`, then the header for older versions
//! ScriptDir/NAME/sandboxed/      the extension itself
//! ```
//!
//! Options live in nzbget.conf and grants in the home, so an update keeps both.

mod describe;
mod stage;

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use crate::catalog::{Extension, INSTALLED_FOLDER, STUB_ENDING};
use crate::dispatch::Checked;
use crate::error::{Error, IoContext, Result};
use crate::host::Host;
use crate::os_text;
use crate::text::shown;

pub(crate) struct Installed {
    pub(crate) extension: Extension,
    pub(crate) is_update: bool,
    pub(crate) checked: Checked,
}

/// `launcher` is the nzbox binary that the daemon is to start, and `home` a home that it has to be told.
pub(crate) async fn install(
    host: &Host,
    source: &Extension,
    launcher: &Path,
    home: Option<&Path>,
) -> Result<Installed> {
    if !source.is_wasm() && !source.is_python() {
        return Err(Error::Invalid(format!(
            "{} is neither WebAssembly nor Python; copy it to ScriptDir yourself",
            shown(source.path())
        )));
    }
    describe::check(source.manifest()).map_err(|problem| Error::malformed(source.path(), None, problem))?;
    let _lock = host.0.home.lock("install")?;
    let target = place_for(host, source.name())?;
    let script_dir = target.parent().unwrap_or(&target);
    fs::create_dir_all(script_dir).cannot("create", script_dir)?;

    // The daemon passes over names that start with a dot.
    let staging =
        tempfile::Builder::new().prefix(".nzbox-install-").tempdir_in(script_dir).cannot("write to", script_dir)?;
    let staged = staging.path().join(os_text::to_os(source.name()));
    stage::stage(source, &staged, launcher, home)?;
    if let Some(problem) = host.check(&Extension::load(&staged)?).await?.problems.first() {
        return Err(Error::malformed(source.path(), None, problem.replace(&shown(&staged.join(INSTALLED_FOLDER)), "")));
    }

    let is_update = target.exists();
    if is_update { exchange(&staged, &target) } else { fs::rename(&staged, &target) }.cannot("replace", &target)?;
    let extension = Extension::load(&target)?.placed_in(&host.script_dirs());
    Ok(Installed { checked: host.check(&extension).await?, extension, is_update })
}

/// Where an extension is installed, or else a free place for it.
fn place_for(host: &Host, name: &str) -> Result<PathBuf> {
    let script_dirs = host.script_dirs();
    let first = script_dirs.first().ok_or_else(|| Error::Invalid("give --config with your nzbget.conf".into()))?;
    let place = host.catalog().get(name).map_or_else(|| first.join(os_text::to_os(name)), |found| found.path().into());
    if place.symlink_metadata().is_ok() && !is_install(&place) {
        return Err(Error::Invalid(format!(
            "{} is in the way, and nzbox did not install it; move it first",
            shown(&place)
        )));
    }
    Ok(place)
}

/// True for a damaged install too, so that it can be replaced or removed.
fn is_install(folder: &Path) -> bool {
    folder.file_name().is_some_and(|name| folder.join(name).with_added_extension(STUB_ENDING).is_file())
}

/// Returns the folder that is gone, and where the extension's own data now is, if it had any.
pub(crate) fn remove(host: &Host, name: &str) -> Result<(PathBuf, Option<PathBuf>)> {
    let damaged = || {
        host.script_dirs()
            .iter()
            .map(|folder| folder.join(name))
            .find(|folder| !name.contains('/') && is_install(folder))
    };
    let folder = host.extension(name).map(|found| found.path().to_owned()).or_else(|error| damaged().ok_or(error))?;
    if !is_install(&folder) {
        return Err(Error::Invalid(format!("nzbox did not install {}; delete it yourself", shown(&folder))));
    }
    // A later extension of the same name must inherit nothing.
    let own_name = os_text::encode(folder.file_name().unwrap_or_default()).to_lowercase();
    let own = |purpose: &str| host.home().join(purpose).join(os_text::to_os(&own_name));
    let _ = (fs::remove_dir_all(own("bytecode")), fs::remove_dir(own("data")));
    let kept = own("data").with_file_name(format!("{own_name},removed-{}", jiff::Timestamp::now().as_millisecond()));
    let kept = own("data")
        .exists()
        .then(|| fs::rename(own("data"), &kept).map(|()| kept))
        .transpose()
        .cannot("move", &own("data"))?;
    host.edit_grants(name, |grants| *grants = Default::default())?;
    let bin = tempfile::Builder::new().prefix(".nzbox-remove-").tempdir_in(folder.parent().unwrap_or(&folder));
    bin.and_then(|bin| fs::rename(&folder, bin.path().join("old")).and_then(|()| bin.close()))
        .cannot("remove", &folder)?;
    Ok((folder, kept))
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
