//! Paths as users spell them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::base::error::{IoContext, Result};

/// An absolute path with no `..`, in which links stay links unless a `..` follows them.
pub(crate) fn absolute(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path).cannot("read", path)?;
    match path.ancestors().find(|part| part.ends_with("..")) {
        Some(climb) => {
            let rest = path.strip_prefix(climb).unwrap_or(&path);
            Ok(climb.canonicalize().cannot("read", &path)?.join(rest).components().collect())
        }
        None => Ok(path.components().collect()),
    }
}

/// This program's file. Once an upgrade has replaced it, Linux adds " (deleted)" to its name.
pub(crate) fn this_program() -> std::io::Result<PathBuf> {
    let program = std::env::current_exe()?;
    let replaced = program.as_os_str().as_bytes().strip_suffix(b" (deleted)").filter(|_| !program.exists());
    Ok(replaced.map_or_else(|| program.clone(), |path| OsStr::from_bytes(path).into()))
}

/// With every link resolved, as far as it exists.
pub(crate) fn real(path: &Path) -> PathBuf {
    let resolved =
        |start: &Path| Some(start.canonicalize().ok()?.iter().chain(path.strip_prefix(start).ok()?).collect());
    path.ancestors().find_map(resolved).unwrap_or_else(|| path.into())
}

/// Whether two paths lead to one file or folder, also by way of a bind mount or in other letter case.
pub(crate) fn is_same_place(a: &Path, b: &Path) -> bool {
    a == b || identity(a).is_some_and(|a| Some(a) == identity(b))
}

/// Whether `path` is `folder` or lies below it, however the two are spelled. Neither has to exist.
pub(crate) fn lies_in(path: &Path, folder: &Path) -> bool {
    Whereabouts::of(path).lies_in(folder)
}

/// A path and the folders above it, to ask [`lies_in`] about many folders.
pub(crate) struct Whereabouts {
    real: PathBuf,
    exists: bool,
    ancestors: Vec<(u64, u64)>,
}

impl Whereabouts {
    pub(crate) fn of(path: &Path) -> Self {
        let real = real(path);
        let own = identity(&real);
        Self {
            exists: own.is_some(),
            ancestors: own.into_iter().chain(real.ancestors().skip(1).filter_map(identity)).collect(),
            real,
        }
    }

    pub(crate) fn lies_in(&self, folder: &Path) -> bool {
        self.real.starts_with(folder)
            || match folder.metadata() {
                Ok(found) => self.ancestors.contains(&(found.dev(), found.ino())),
                Err(error) if error.kind() == std::io::ErrorKind::NotFound && self.exists => false,
                Err(_) => self.real.starts_with(real(folder)),
            }
    }
}

pub(crate) fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|it| (it.dev(), it.ino()))
}

pub(crate) fn has_ending(path: &Path, ending: &str) -> bool {
    path.extension().is_some_and(|actual| actual.eq_ignore_ascii_case(ending))
}
