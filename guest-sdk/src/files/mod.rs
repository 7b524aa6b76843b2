//! File operations that `std::fs` lacks on WASI. In the sandbox the host does them, under the same grants as any other.
//!
//! Paths must be absolute.
//!
//! ```no_run
//! use nzbox_sdk::files;
//!
//! files::move_path("/downloads/Film/film.mkv", "/library/Film.mkv")?;
//! files::set_mode("/library/Film.mkv", 0o644)?;
//! # Ok::<(), std::io::Error>(())
//! ```

#[cfg_attr(target_family = "wasm", path = "wasm.rs")]
#[cfg_attr(not(target_family = "wasm"), path = "native.rs")]
mod platform;

use std::io::{Error, ErrorKind, Result};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// One name in a folder, from [`list`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The folder and the name.
    pub path: PathBuf,
    /// What is there.
    pub kind: Kind,
    /// In bytes.
    pub size: u64,
    /// When it was last written.
    pub modified: SystemTime,
}

/// What a name stands for. A symbolic link is not followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A regular file.
    File,
    /// A folder.
    Folder,
    /// A symbolic link.
    Link,
    /// A pipe, a socket or a device.
    Other,
}

/// What is in a folder, sorted by name. In the sandbox this is about twice as fast as `read_dir` and `metadata`.
pub fn list(folder: impl AsRef<Path>) -> Result<Vec<Entry>> {
    platform::list(absolute(folder.as_ref())?)
}

/// The permission bits of a file or folder, such as `0o644`. Follows a symbolic link.
pub fn mode(path: impl AsRef<Path>) -> Result<u32> {
    platform::mode(absolute(path.as_ref())?)
}

/// Sets the permission bits. The sandbox always denies setuid, and allows setgid and sticky on folders only.
pub fn set_mode(path: impl AsRef<Path>, mode: u32) -> Result<()> {
    platform::set_mode(absolute(path.as_ref())?, mode)
}

/// The ids of the user and the group that own a file or folder. Follows a symbolic link.
pub fn owner(path: impl AsRef<Path>) -> Result<(u32, u32)> {
    platform::owner(absolute(path.as_ref())?)
}

/// Changes the user, the group or both, as far as the daemon's user may. Follows a symbolic link.
///
/// [`accounts`](crate::accounts) finds an id by its name.
pub fn set_owner(path: impl AsRef<Path>, user: Option<u32>, group: Option<u32>) -> Result<()> {
    platform::set_owner(absolute(path.as_ref())?, user, group)
}

/// Moves a file or a whole folder, to another disk too, with its modes, times, ACLs and extended attributes.
///
/// `destination` is the new name. If it is taken, the error is [`ErrorKind::AlreadyExists`].
pub fn move_path(source: impl AsRef<Path>, destination: impl AsRef<Path>) -> Result<()> {
    platform::move_path(absolute(source.as_ref())?, absolute(destination.as_ref())?)
}

/// Copies a file's contents and mode, and returns its size. An existing `destination` file is overwritten.
pub fn copy(source: impl AsRef<Path>, destination: impl AsRef<Path>) -> Result<u64> {
    platform::copy(absolute(source.as_ref())?, absolute(destination.as_ref())?)
}

/// Checked natively too, so that a test fails where the sandbox would.
fn absolute(path: &Path) -> Result<&Path> {
    if !path.has_root() {
        return Err(Error::new(ErrorKind::InvalidInput, format!("{} is not an absolute path", path.display())));
    }
    Ok(path)
}
