//! Lays out an extension's folder, before that is moved into place.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::{describe, shipped};
use crate::base::error::{Error, IoContext, Result};
use crate::base::os_text;
use crate::catalog::{Extension, INSTALLED_FOLDER, MANIFEST_FILE, STUB_ENDING};

/// Linux reads no more of a `#!` line; before 5.1 it read half of that.
const MAX_SHEBANG_BYTES: usize = 127;
const LOCALES_FOLDER: &str = "_locales";
const MESSAGES_FILE: &str = "messages.json";
const MAX_FILES: usize = 20_000;
const MAX_BYTES: u64 = 1 << 30;

pub(super) fn stage(source: &Extension, staged: &Path, launcher: &Path, home: Option<&Path>) -> Result<()> {
    let inner = staged.join(INSTALLED_FOLDER);
    make_folder(staged)?;
    make_folder(&inner)?;
    let root = match source.folder() {
        Some(folder) if source.is_installed() => Some(folder.join(INSTALLED_FOLDER)),
        folder => folder.map(PathBuf::from),
    };
    if let Some(root) = &root {
        copy_folder(root, &inner, source.is_installed(), &mut (0, 0))?;
    }
    let main = match root.as_deref().and_then(|root| source.main().strip_prefix(root).ok()) {
        Some(relative) => relative.to_owned(),
        None if source.is_wasm() => Path::new(source.main().file_name().unwrap_or_default()).with_extension("wasm"),
        None => source.main().file_name().unwrap_or_default().into(),
    };
    // The walk leaves out links and build folders, and the program may be in one.
    if !inner.join(&main).exists() {
        main.ancestors().skip(1).try_for_each(|folder| make_folder(&inner.join(folder)))?;
        copy_file(source.main(), &inner.join(&main))?;
    }

    copy_translations(&inner, staged)?;
    let (manifest, stub) = (source.manifest(), format!("{}.{STUB_ENDING}", source.name()));
    write(&inner.join(MANIFEST_FILE), describe::faithful_json(manifest, &os_text::encode(&main)).as_bytes(), 0o644)?;
    write(&staged.join(MANIFEST_FILE), describe::daemon_json(manifest, &stub).as_bytes(), 0o644)?;
    let text = start_lines(launcher, home)? + &describe::header(manifest);
    write(&staged.join(os_text::to_os(&stub)), &os_text::to_bytes(&text), 0o755)?;
    shipped::note(staged, source.folder().filter(|_| source.is_installed()))
}

/// NZBGet looks for them beside the manifest that it reads. One that cannot be read is left out.
fn copy_translations(inner: &Path, staged: &Path) -> Result<()> {
    for language in inner.join(LOCALES_FOLDER).read_dir().into_iter().flatten().flatten() {
        let text = crate::base::text::read(&language.path().join(MESSAGES_FILE), crate::manifest::MAX_MIB).ok();
        if let Some(messages) = text.and_then(|text| describe::translations(&text)) {
            let folder = staged.join(LOCALES_FOLDER).join(language.file_name());
            make_folder(&staged.join(LOCALES_FOLDER)).and_then(|()| make_folder(&folder))?;
            write(&folder.join(MESSAGES_FILE), messages.as_bytes(), 0o644)?;
        }
    }
    Ok(())
}

/// With no shell in between, every variable arrives: some shells drop those with `.` or `:` in their names.
pub(super) fn start_lines(launcher: &Path, home: Option<&Path>) -> Result<String> {
    let words =
        [Some(os_text::encode(launcher).into_owned()), home.map(|home| format!("--home={}", os_text::encode(home)))];
    let words: Vec<_> = words.into_iter().flatten().collect();
    let direct = format!("#!{}\n", words.join(" "));
    if direct.len() <= MAX_SHEBANG_BYTES && !words.iter().any(|word| word.contains(char::is_whitespace)) {
        return Ok(direct);
    }
    if !Path::new("/bin/sh").exists() {
        return Err(Error::Invalid(format!(
            "with no /bin/sh here, `{}` must fit in {MAX_SHEBANG_BYTES} bytes and hold no space in a path. Move nzbox or its home",
            crate::base::text::printable(direct.trim())
        )));
    }
    let command =
        shlex::try_join(words.iter().map(String::as_str)).map_err(|error| Error::Invalid(error.to_string()))?;
    Ok(format!("#!/bin/sh\nexec {command} \"$0\"\n"))
}

/// The daemon may run as another user, so modes do not depend on the umask.
fn set_mode(path: &Path, mode: u32) -> Result<()> {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).cannot("set the mode of", path)
}

pub(super) fn make_folder(path: &Path) -> Result<()> {
    fs::create_dir_all(path).cannot("create", path).and_then(|()| set_mode(path, 0o755))
}

pub(super) fn write(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    crate::store::home::write_atomically(path, bytes).and_then(|()| set_mode(path, mode))
}

fn copy_file(from: &Path, to: &Path) -> Result<()> {
    let mode = if crate::runtime::native::is_executable(from) { 0o755 } else { 0o644 };
    fs::copy(from, to)
        .and_then(|_| fs::File::open(to)?.sync_all())
        .cannot("copy", from)
        .and_then(|()| set_mode(to, mode))
}

/// A link is left out: it is a stranger's, and could lead to any file. What is installed already is the operator's,
/// so its hidden files, modes and owners stay.
fn copy_folder(from: &Path, to: &Path, is_installed: bool, so_far: &mut (usize, u64)) -> Result<()> {
    for entry in from.read_dir().cannot("list", from)? {
        let (name, file) = entry.and_then(|entry| Ok((entry.file_name(), entry.metadata()?))).cannot("list", from)?;
        let (from, to) = (from.join(&name), to.join(&name));
        if (!is_installed && name.as_encoded_bytes().starts_with(b"."))
            || name == "__pycache__"
            || from.join("CACHEDIR.TAG").exists()
        {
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
            make_folder(&to).and_then(|()| copy_folder(&from, &to, is_installed, so_far))?;
        } else if file.is_file() {
            copy_file(&from, &to)?;
        }
        if is_installed && to.exists() {
            let _ = std::os::unix::fs::chown(&to, Some(file.uid()), Some(file.gid()));
            set_mode(&to, file.mode() & 0o777)?;
        }
    }
    Ok(())
}
