//! What a confined process runs in.

#![cfg_attr(not(confines), expect(dead_code, reason = "nothing is confined on this system"))]

use std::fs::File;
use std::path::PathBuf;

use super::fs::FileSystem;
use super::net::Network;

/// Reading and writing these affects nothing.
pub(crate) const DEVICES: [&str; 5] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom"];

pub(crate) struct Confinement<'a> {
    pub(crate) files: FileSystem,
    pub(crate) network: Network,
    pub(crate) detours: Vec<Detour>,
    /// Its lock lasts until no process is left, even if this one is killed.
    pub(crate) lock: &'a File,
    /// Called if the program has exited, and others that it started go on.
    pub(crate) on_lingering: &'a dyn Fn(),
}

/// New names below `seen` lie below `kept`. So do the changed copies of what the process may only read there.
#[derive(Clone)]
pub(crate) struct Detour {
    pub(crate) seen: PathBuf,
    pub(crate) kept: PathBuf,
    /// Whether `seen` has the extension's code, which stays as it is.
    pub(crate) holds_code: bool,
}
