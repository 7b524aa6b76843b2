//! Rolls a run back at once if its host is killed, as NZBGet kills a script's whole process group to cancel it.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use crate::base::text::shown;
use crate::base::threads::locked;
use crate::store::home::Home;

/// The hidden subcommand by which the nzbox binary watches over another process.
pub(crate) const WATCH_COMMAND: &str = "__watch";

/// A second nzbox that waits for the end of a pipe, which only this process holds. Dropping this dismisses it.
#[derive(Default)]
pub(super) struct Watchdog(Arc<Mutex<Option<Child>>>);

impl Watchdog {
    /// What starts it. That is left until a run's first change, so that other runs do not pay for it.
    pub(super) fn starter(
        &self,
        nzbox: &Path,
        home: &Home,
        run: &str,
    ) -> Box<dyn FnOnce() -> Result<(), String> + Send> {
        let (child, nzbox, home, run) = (self.0.clone(), nzbox.to_owned(), home.clone(), run.to_owned());
        Box::new(move || {
            let started = start(&nzbox, &home, &run).map_err(|error| {
                format!(
                    "if this run is killed, only the next will roll it back: cannot start {}: {error}",
                    shown(&nzbox)
                )
            });
            started.map(|started| *locked(&child) = Some(started))
        })
    }
}

fn start(nzbox: &Path, home: &Home, run: &str) -> io::Result<Child> {
    let mut command = Command::new(nzbox);
    command.arg(WATCH_COMMAND).arg(home.path()).arg(run).env_clear().process_group(0);
    // A daemon reads a script's output until the last process that holds it has ended.
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        // After a panic it is needed. Otherwise it is waited for, since a container may have nobody to reap it.
        if let Some(mut child) = locked(&self.0).take().filter(|_| !std::thread::panicking()) {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

/// The watchdog's own side.
#[cfg(feature = "cli")]
pub(crate) fn watch(home: &Home, run: &str) {
    let _ = io::copy(&mut io::stdin(), &mut io::sink());
    super::recovery::after_death(home, run);
}
