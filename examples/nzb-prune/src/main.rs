//! A scheduler extension that deletes old leftovers from the incoming folder.

#[cfg(test)]
mod tests;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use nzbox_sdk::{Command, Context, Options, Result, Scheduler, ensure, error, info};

/// What the daemon adds to the name of a file that it has seen. Nothing else is touched, wherever `Folder` points.
const LEFTOVER_ENDINGS: [&str; 3] = ["queued", "processed", "error"];

#[derive(Options)]
struct NzbPrune {
    /// The incoming folder. Its subfolders are pruned too.
    #[option(default = "${NzbDir}", allow(write, reason = "to delete old NZB files"))]
    folder: PathBuf,

    /// Keep files for this long (days).
    ///
    /// "Download again" needs a download's NZB, so keep them for as long as the history.
    #[option(default = 90, range = 1..=3650)]
    keep_days: u64,
}

/// Deletes old .queued, .processed and .error files from the incoming folder, every night.
#[nzbox_sdk::extension(display_name = "NZB Prune", task_time = "04:00")]
impl NzbPrune {
    fn prune(&self, _: &Scheduler) -> Result {
        let mut failures = 0;
        for path in self.expired()? {
            match fs::remove_file(&path) {
                Ok(()) => info!("Removed {}", path.display()),
                Err(problem) => {
                    error!("Cannot remove {}: {problem}", path.display());
                    failures += 1;
                }
            }
        }
        ensure!(failures == 0, "Old files left behind: {failures}");
        Ok(())
    }

    /// Lists what would be deleted with these settings.
    fn preview(&self, _: &Command) -> Result {
        let expired = self.expired()?;
        for path in &expired {
            info!("Would remove {}", path.display());
        }
        info!("Files to remove: {}", expired.len());
        Ok(())
    }
}

impl NzbPrune {
    fn expired(&self) -> Result<Vec<PathBuf>> {
        ensure!(self.folder.has_root(), "Option Folder is \"{}\": use an absolute path", self.folder.display());
        let max_age = Duration::from_hours(24 * self.keep_days);
        let (mut expired, mut folders) = (Vec::new(), vec![self.folder.clone()]);
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(&folder).with_context(|| format!("Cannot read {}", folder.display()))? {
                let entry = entry?;
                let (path, kind) = (entry.path(), entry.file_type()?);
                let is_leftover =
                    path.extension().is_some_and(|found| LEFTOVER_ENDINGS.iter().any(|ending| found == *ending));
                if kind.is_dir() {
                    folders.push(path);
                } else if kind.is_file()
                    && is_leftover
                    && entry.metadata()?.modified()?.elapsed().is_ok_and(|age| age > max_age)
                {
                    expired.push(path);
                }
            }
        }
        expired.sort();
        Ok(expired)
    }
}
