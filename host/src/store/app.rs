//! The folder that `nzbox setup app` installs nzbox in.

use std::path::PathBuf;

use crate::base::paths::this_program;

/// Lists every file that an install has put in the folder and not yet removed. No other is ever replaced or removed.
pub(crate) const APP_RECORD: &str = ".nzbox-files";

/// The one that this program runs from.
pub(crate) fn folder() -> Option<PathBuf> {
    let program = this_program().ok()?;
    let folder = program.parent().filter(|folder| folder.ends_with("bin"))?.parent()?;
    folder.join(APP_RECORD).exists().then(|| folder.into())
}
