//! Scheduled tasks.

use super::{Event, Variables};
use crate::{Daemon, Result};

/// A scheduled time has come. There is no download, and so no directive:
///
/// ```compile_fail,E0599
/// fn note(task: &nzbox_sdk::Scheduler) {
///     task.set_parameter("Seen", "yes");
/// }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scheduler {
    /// The number of the task in the daemon's config, or 0 for the extension's own `task_time`.
    pub task_id: u32,
    /// The daemon.
    pub daemon: Daemon,
}

impl Event for Scheduler {
    fn read(daemon: &Daemon) -> Result<Self> {
        let variables = Variables { daemon, prefix: "NZBSP_" };
        Ok(Self { task_id: variables.number("TASKID").unwrap_or(0), daemon: daemon.clone() })
    }
}
