//! Buttons in the settings.

use super::{Event, Variables};
use crate::{Daemon, Result};

/// The user has pressed a button in the extension's settings. The options are as edited, saved or not.
///
/// Each handler of this event is one button, described by its doc comment. The command's name is the function's in
/// PascalCase. `#[command(name = "…", action = "…")]` changes the name, and the text on the button.
///
/// There are no directives:
///
/// ```compile_fail,E0599
/// fn reject(command: &nzbox_sdk::Command) {
///     command.mark_bad();
/// }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Command {
    /// The command's name.
    pub name: String,
    /// The daemon.
    pub daemon: Daemon,
}

impl Event for Command {
    fn read(daemon: &Daemon) -> Result<Self> {
        Ok(Self { name: Variables { daemon, prefix: "NZBCP_" }.text("COMMAND"), daemon: daemon.clone() })
    }
}
