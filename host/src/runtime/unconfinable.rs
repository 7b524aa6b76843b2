//! In the place of `confined/`, on a system that cannot confine a process.

use super::{Abort, Confinement, Exit, Invocation};

const LACK: &str = "this system cannot confine a process: that takes Linux on x86-64 or 64-bit ARM";

pub(crate) fn check_system() -> Result<(), String> {
    Err(LACK.into())
}

#[cfg(feature = "cli")]
pub(crate) fn has_landlock() -> bool {
    false
}

pub(crate) fn run(_: Invocation, _: &Confinement) -> Exit {
    Err(Abort::not_started(LACK))
}
