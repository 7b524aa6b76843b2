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

use std::fs;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use crate::catalog::{Extension, INSTALLED_FOLDER, MANIFEST_FILE, STUB_ENDING};
use crate::dispatch::Checked;
use crate::error::{Error, IoContext, Result};
use crate::host::Host;
use crate::os_text;
use crate::text::shown;

/// Linux reads no more of a `#!` line; before 5.1 it read half of that.
const MAX_SHEBANG_BYTES: usize = 127;
const MAX_FILES: usize = 20_000;
const MAX_BYTES: u64 = 1 << 30;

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
    stage(source, &staged, launcher, home)?;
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

fn stage(source: &Extension, staged: &Path, launcher: &Path, home: Option<&Path>) -> Result<()> {
    let inner = staged.join(INSTALLED_FOLDER);
    make_folder(staged)?;
    make_folder(&inner)?;
    let root = match source.folder() {
        Some(folder) if source.is_installed() => Some(folder.join(INSTALLED_FOLDER)),
        folder => folder.map(PathBuf::from),
    };
    if let Some(root) = &root {
        copy_folder(root, &inner, &mut (0, 0))?;
    }
    let main = match root.as_deref().and_then(|root| source.main().strip_prefix(root).ok()) {
        Some(relative) => relative.to_owned(),
        None if source.is_wasm() => Path::new(source.main().file_name().unwrap_or_default()).with_extension("wasm"),
        None => source.main().file_name().unwrap_or_default().into(),
    };
    // The walk leaves out links and build folders, and the program may be in one.
    if !inner.join(&main).exists() {
        inner
            .join(&main)
            .ancestors()
            .skip(1)
            .take(main.iter().count())
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
            .try_for_each(make_folder)?;
        copy_file(source.main(), &inner.join(&main))?;
    }

    let (manifest, stub) = (source.manifest(), format!("{}.{STUB_ENDING}", source.name()));
    write(&inner.join(MANIFEST_FILE), describe::faithful_json(manifest, &os_text::encode(&main)).as_bytes(), 0o644)?;
    write(&staged.join(MANIFEST_FILE), describe::daemon_json(manifest, &stub).as_bytes(), 0o644)?;
    let text = start_lines(launcher, home)? + &describe::header(manifest);
    write(&staged.join(os_text::to_os(&stub)), &os_text::to_bytes(&text), 0o755)
}

/// With no shell in between, every variable arrives: some shells drop those with `.` or `:` in their names.
fn start_lines(launcher: &Path, home: Option<&Path>) -> Result<String> {
    let words =
        [Some(os_text::encode(launcher).into_owned()), home.map(|home| format!("--home={}", os_text::encode(home)))];
    let words: Vec<_> = words.into_iter().flatten().collect();
    let direct = format!("#!{}\n", words.join(" "));
    if direct.len() <= MAX_SHEBANG_BYTES && !words.iter().any(|word| word.contains(char::is_whitespace)) {
        return Ok(direct);
    }
    let command =
        shlex::try_join(words.iter().map(String::as_str)).map_err(|error| Error::Invalid(error.to_string()))?;
    Ok(format!("#!/bin/sh\nexec {command} \"$0\"\n"))
}

/// The daemon may run as another user, so modes do not depend on the umask.
fn set_mode(path: &Path, mode: u32) -> Result<()> {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).cannot("set the mode of", path)
}

fn make_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).cannot("create", path).and_then(|()| set_mode(path, 0o755))
}

fn write(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    crate::home::write_atomically(path, bytes).and_then(|()| set_mode(path, mode))
}

fn copy_file(from: &Path, to: &Path) -> Result<()> {
    fs::copy(from, to)
        .and_then(|_| fs::File::open(to)?.sync_all())
        .cannot("copy", from)
        .and_then(|()| set_mode(to, 0o644))
}

/// A link is left out: it is a stranger's, and could lead to any file.
fn copy_folder(from: &Path, to: &Path, so_far: &mut (usize, u64)) -> Result<()> {
    for entry in from.read_dir().cannot("list", from)? {
        let (name, file) = entry.and_then(|entry| Ok((entry.file_name(), entry.metadata()?))).cannot("list", from)?;
        let (from, to) = (from.join(&name), to.join(&name));
        if name.as_encoded_bytes().starts_with(b".") || name == "__pycache__" || from.join("CACHEDIR.TAG").exists() {
            continue;
        }
        *so_far = (so_far.0 + 1, so_far.1 + file.len());
        if so_far.0 > MAX_FILES || so_far.1 > MAX_BYTES {
            return Err(Error::malformed(
                &from,
                None,
                format!("the extension has over {MAX_FILES} files or 1 GiB; give it a folder of its own"),
            ));
        }
        if file.is_dir() {
            make_folder(&to).and_then(|()| copy_folder(&from, &to, so_far))?;
        } else if file.is_file() {
            copy_file(&from, &to)?;
        }
    }
    Ok(())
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
