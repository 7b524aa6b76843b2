//! File operations done by the host.

use std::io::{Error, ErrorKind, Result};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use super::{Entry, Kind};
use crate::bindings::host::{files, folders, owners};

pub(super) fn list(folder: &Path) -> Result<Vec<Entry>> {
    let entry = |folders::Entry { name, kind, size, modified: (seconds, nanoseconds) }| Entry {
        path: folder.join(name),
        kind: match kind {
            folders::Kind::File => Kind::File,
            folders::Kind::Folder => Kind::Folder,
            folders::Kind::Link => Kind::Link,
            folders::Kind::Other => Kind::Other,
        },
        size,
        // WASI has no earlier time.
        modified: UNIX_EPOCH + Duration::new(seconds.max(0).unsigned_abs(), nanoseconds),
    };
    Ok(folders::entries(text(folder)?).map_err(convert)?.into_iter().map(entry).collect())
}

pub(super) fn mode(path: &Path) -> Result<u32> {
    files::mode(text(path)?).map_err(convert)
}

pub(super) fn set_mode(path: &Path, mode: u32) -> Result<()> {
    files::set_mode(text(path)?, mode).map_err(convert)
}

pub(super) fn owner(path: &Path) -> Result<(u32, u32)> {
    owners::owner_of(text(path)?, true).map(|owner| (owner.user, owner.group)).map_err(convert)
}

pub(super) fn set_owner(path: &Path, user: Option<u32>, group: Option<u32>) -> Result<()> {
    owners::set_owner(text(path)?, true, user, group).map_err(convert)
}

pub(super) fn move_path(source: &Path, destination: &Path) -> Result<()> {
    files::move_(text(source)?, text(destination)?).map_err(convert)
}

pub(super) fn copy(source: &Path, destination: &Path) -> Result<u64> {
    files::copy(text(source)?, text(destination)?).map_err(convert)
}

fn text(path: &Path) -> Result<&str> {
    path.to_str().ok_or_else(|| Error::new(ErrorKind::InvalidInput, "the path is not UTF-8"))
}

fn convert(error: files::Error) -> Error {
    match error {
        files::Error::NotFound => Error::new(ErrorKind::NotFound, "no such file or folder"),
        files::Error::Denied => ErrorKind::PermissionDenied.into(),
        files::Error::AlreadyExists => Error::new(ErrorKind::AlreadyExists, "the destination is taken"),
        files::Error::NotADirectory => ErrorKind::NotADirectory.into(),
        files::Error::IsADirectory => ErrorKind::IsADirectory.into(),
        files::Error::NoSpace => ErrorKind::StorageFull.into(),
        files::Error::Invalid => Error::new(ErrorKind::InvalidInput, "the path is too long, or leads into itself"),
        files::Error::Io => Error::other("the disk reported an error"),
    }
}
