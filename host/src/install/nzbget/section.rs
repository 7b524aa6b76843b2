//! nzbox's own section in NZBGet's settings. To NZBGet it is an extension that has only buttons.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::super::{describe, stage};
use crate::base::error::{IoContext, Result};
use crate::base::os_text;
use crate::base::text::shown;
use crate::catalog::MANIFEST_FILE;
use crate::manifest;

/// Together these make [`BUTTONS_FILE`](crate::catalog::BUTTONS_FILE).
const NAME: &str = "nzbox";
pub(super) const ENDING: &str = "nzbox-buttons";
pub(crate) const DOCTOR: &str = "Doctor";
pub(crate) const DENIALS: &str = "Denials";
pub(crate) const PAGE: &str = "Page";

fn stub(folder: &Path) -> PathBuf {
    folder.join(NAME).with_extension(ENDING)
}

/// Or why there will be no section.
pub(super) fn place(script_dirs: &[PathBuf]) -> Result<PathBuf, String> {
    let mut places = script_dirs.iter().map(|folder| folder.join(NAME));
    let place = places.clone().find(|place| stub(place).is_file()).or_else(|| places.next());
    let place = place.ok_or("NZBGet's settings get no section for nzbox, because it has no ScriptDir")?;
    let nearest = place.ancestors().find(|it| it.exists()).unwrap_or(&place);
    let is_free =
        !place.exists() || stub(&place).is_file() || place.read_dir().is_ok_and(|mut names| names.next().is_none());
    match rustix::fs::access(nearest, rustix::fs::Access::WRITE_OK) {
        Ok(()) if is_free => Ok(place),
        Ok(()) => Err(format!("NZBGet's settings get no section for nzbox, because {} is in the way", shown(&place))),
        Err(_) => Err(format!("NZBGet's settings get no section for nzbox, because {} is read-only", shown(nearest))),
    }
}

pub(super) fn is_on_noexec_disk(folder: &Path) -> bool {
    let disk = folder.ancestors().find_map(|folder| rustix::fs::statvfs(folder).ok());
    // This is `ST_NOEXEC`, which has a name only on Linux.
    disk.is_some_and(|disk| cfg!(target_os = "linux") && disk.f_flag.bits() & 8 != 0)
}

pub(super) fn write(folder: &Path, program: &Path) -> Result<()> {
    let button =
        |name, action, about| json!({"name": name, "displayName": name, "action": action, "description": [about]});
    let described = json!({
        "name": NAME,
        "displayName": NAME,
        "kind": "SCHEDULER",
        "version": env!("CARGO_PKG_VERSION"),
        "about": "Runs your extensions in a sandbox.",
        "description": ["This section has only buttons. It need not be among the Extensions that are turned on."],
        "commands": [
            button(PAGE, "Get a link to the page", "The link works once, for five minutes. Copy it into your browser."),
            button(DENIALS, "Show the latest denials", "What the sandbox has refused, and how to allow it."),
            button(DOCTOR, "Check the set-up", "Says whether each extension is really sandboxed."),
        ],
    });
    let (manifest, _) = manifest::json::parse(&described.to_string(), NAME, folder)?;
    stage::make_folder(folder)?;
    let text = stage::start_lines(program, None)? + &describe::header(&manifest);
    stage::write(&stub(folder), &os_text::to_bytes(&text), 0o755)?;
    let main = format!("{NAME}.{ENDING}");
    stage::write(&folder.join(MANIFEST_FILE), describe::daemon_json(&manifest, &main).as_bytes(), 0o644)
}

/// Leaves what else has come to lie there.
pub(super) fn remove(folder: &Path) -> Result<()> {
    if stub(folder).is_file() {
        let _ = fs::remove_file(folder.join(MANIFEST_FILE));
        fs::remove_file(stub(folder)).cannot("remove", &stub(folder))?;
        let _ = fs::remove_dir(folder);
    }
    Ok(())
}
