//! Asks Linux who else has a file open, by taking a lease for an instant. Only a file's owner can, on a local disk.

#![allow(unsafe_code, reason = "rustix has no leases")]

use std::fs::File;

/// Whether it is certain that no process has the file open or mapped for writing. `file` is open for reading alone.
pub(super) fn has_no_writer(file: &File) -> bool {
    #[cfg(target_os = "linux")]
    return try_lease(file, libc::F_RDLCK).is_ok();
    #[cfg(not(target_os = "linux"))]
    return (file, false).1;
}

/// Whether it seems to be open other than through `file`. On a share it always does.
pub(super) fn is_open_elsewhere(file: &File) -> bool {
    #[cfg(target_os = "linux")]
    return try_lease(file, libc::F_WRLCK).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock);
    #[cfg(not(target_os = "linux"))]
    return (file, false).1;
}

#[cfg(target_os = "linux")]
fn try_lease(file: &File, kind: i32) -> std::io::Result<()> {
    const F_SETSIG: i32 = 10;
    // Whoever opens the file meanwhile causes a signal, and SIGURG does no harm.
    for (command, value) in [(F_SETSIG, libc::SIGURG), (libc::F_SETLEASE, kind), (libc::F_SETLEASE, libc::F_UNLCK)] {
        // SAFETY: these commands take a number, and no pointer.
        if unsafe { libc::fcntl(std::os::fd::AsRawFd::as_raw_fd(file), command, value) } == -1 {
            return Err(std::io::Error::last_os_error());
        }
    }
    Ok(())
}
