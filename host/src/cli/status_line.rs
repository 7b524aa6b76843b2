//! A line at the foot of a terminal that shows how long work is going. Other output goes above it.

use std::io::{IsTerminal, Write, stderr};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use crate::base::progress;
use crate::base::threads::locked;

/// Quicker work is over before it could be read.
const PATIENCE: Duration = Duration::from_millis(500);
const REFRESH: Duration = Duration::from_millis(100);
const ERASE_LINE: &str = "\r\x1b[K";

static IS_SHOWN: Mutex<bool> = Mutex::new(false);

pub(super) fn start() {
    if !stderr().is_terminal() || std::env::var_os("TERM").is_some_and(|terminal| terminal == "dumb") {
        return;
    }
    // The first look is what turns the noting of work on.
    progress::current(PATIENCE);
    let _ = std::thread::Builder::new().spawn(|| {
        loop {
            std::thread::sleep(REFRESH);
            let mut is_shown = erase();
            if let Some(line) = progress::current(PATIENCE) {
                // A line that wraps could not be erased, so wrapping is off while it is written.
                *is_shown = write!(stderr(), "\x1b[?7l{line}\x1b[?7h").is_ok();
            }
        }
    });
}

/// The line stays away until the result is dropped.
pub(super) fn erase() -> MutexGuard<'static, bool> {
    let mut is_shown = locked(&IS_SHOWN);
    if std::mem::take(&mut *is_shown) {
        let _ = write!(stderr(), "{ERASE_LINE}");
    }
    is_shown
}
