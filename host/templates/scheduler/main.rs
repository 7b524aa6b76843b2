use std::fs;
use std::path::PathBuf;

use nzbox_sdk::{Context, Options, Result, Scheduler, info};

#[derive(Options)]
struct Settings {
    /// The folder to look at.
    #[option(default = "${DestDir}", allow(read, reason = "to count the downloads in it"))]
    folder: PathBuf,
}

/// Counts the finished downloads every morning.
#[nzbox_sdk::extension(task_time = "08:00")]
fn run(_: &Scheduler, settings: &Settings) -> Result {
    let folder = &settings.folder;
    let entries = fs::read_dir(folder).with_context(|| format!("Cannot read {}", folder.display()))?;
    info!("Finished downloads: {}", entries.count());
    Ok(())
}
