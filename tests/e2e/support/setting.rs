//! The sandbox and the system that tests run on. `confined/suites.rs` starts them again with others.

use std::path::PathBuf;

use super::guest;

/// Holds `plain` or `container`.
pub(crate) const VARIABLE: &str = "NZBOX_TEST_CONFINES";

/// Whether the sandboxed probe is a confined process, and not WebAssembly.
pub(crate) fn confines() -> bool {
    std::env::var_os(VARIABLE).is_some()
}

pub(crate) fn probe() -> PathBuf {
    guest(if confines() { "probe" } else { "probe.wasm" })
}

/// What puts [`probe`] in the sandbox.
pub(crate) fn flag() -> Option<&'static str> {
    confines().then_some("--sandbox")
}

/// What Docker's default profile refuses, of the calls that a program might count on.
#[cfg(target_os = "linux")]
pub(crate) const REFUSED_IN_A_CONTAINER: [i64; 11] = [
    libc::SYS_unshare,
    libc::SYS_setns,
    libc::SYS_mount,
    libc::SYS_pivot_root,
    libc::SYS_pidfd_getfd,
    libc::SYS_kcmp,
    libc::SYS_io_uring_setup,
    libc::SYS_userfaultfd,
    libc::SYS_open_by_handle_at,
    libc::SYS_get_mempolicy,
    libc::SYS_mbind,
];

/// The calls that fail for nzbox, each with its error: a container's, on a kernel without Landlock.
pub(crate) fn refusals() -> Vec<(i64, i32)> {
    #[cfg(target_os = "linux")]
    if std::env::var(VARIABLE).is_ok_and(|it| it == "container") {
        let missing = [libc::SYS_clone3, libc::SYS_landlock_create_ruleset, libc::SYS_landlock_restrict_self];
        let refused = REFUSED_IN_A_CONTAINER.map(|call| (call, libc::EPERM));
        return refused.into_iter().chain(missing.map(|call| (call, libc::ENOSYS))).collect();
    }
    Vec::new()
}
