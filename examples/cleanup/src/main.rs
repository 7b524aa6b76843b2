//! A post-processing extension that deletes junk and samples.

mod rules;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::{Path, PathBuf};

use nzbox_sdk::{Context, Options, Outcome, PostProcess, Result, error, info, warning};

#[derive(Options)]
struct Settings {
    /// Endings of the files to delete, with commas between.
    #[option(default = ".url, .sfv, .nfo, .lnk, .srr, .website")]
    junk_endings: Vec<String>,

    /// Delete sample videos.
    ///
    /// A sample has the word "sample" in its name or lies in a folder named Sample, and the download holds a video
    /// at least twice its size.
    #[option(default = true)]
    remove_samples: bool,

    /// A video larger than this is never a sample (megabytes).
    #[option(name = "SampleMaxMB", default = 200, range = 1..=10000)]
    sample_max_mb: u64,

    /// Files that are never deleted, with commas between.
    ///
    /// `*` stands for any text and `?` for one character, as in `movie.nfo, Extras/*`.
    keep: Vec<String>,

    /// Delete the folders that this leaves empty.
    #[option(default = true)]
    remove_empty_folders: bool,
}

/// A regular file in the download.
struct File {
    /// Relative to the download's folder.
    path: PathBuf,
    size: u64,
}

/// Deletes junk files and sample videos.
///
/// Only successful downloads are cleaned, and never down to nothing. Symbolic links are left alone.
#[nzbox_sdk::extension]
fn cleanup(download: &PostProcess, settings: &Settings) -> Result<Outcome> {
    let root = &download.directory;
    if !download.succeeded() {
        info!("Skipped: the download did not succeed ({})", download.status);
        return Ok(Outcome::Skipped);
    }
    if !fs::exists(root).with_context(|| format!("Cannot read {}", root.display()))? {
        info!("Skipped: {} is gone", root.display());
        return Ok(Outcome::Skipped);
    }

    let files = list_files(root)?;
    let unwanted = rules::unwanted(&files, settings);
    if !files.is_empty() && unwanted.len() == files.len() {
        warning!("Skipped: every file counts as junk, and nothing would be left");
        return Ok(Outcome::Skipped);
    }

    let mut removed = 0;
    for (file, reason) in &unwanted {
        if let Err(problem) = fs::remove_file(root.join(&file.path)) {
            error!("Cannot remove {}: {problem}", file.path.display());
            continue;
        }
        info!("Removed {} ({reason})", file.path.display());
        removed += 1;
        if settings.remove_empty_folders {
            remove_emptied_folders(root, &file.path);
        }
    }
    info!("Removed {removed} of {} files", files.len());
    download.set_parameter("CleanupRemoved", removed)?;
    Ok(if removed == unwanted.len() { Outcome::Success } else { Outcome::Failure })
}

fn list_files(root: &Path) -> Result<Vec<File>> {
    let (mut files, mut folders) = (Vec::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        let cannot_read = || format!("Cannot read {}", folder.display());
        for entry in fs::read_dir(&folder).with_context(cannot_read)? {
            let entry = entry.with_context(cannot_read)?;
            // An entry's type is that of a link, not of its target.
            let kind = entry.file_type().with_context(cannot_read)?;
            if kind.is_dir() {
                folders.push(entry.path());
            } else if kind.is_file() {
                let size = entry.metadata().with_context(cannot_read)?.len();
                files.push(File { path: entry.path().strip_prefix(root)?.to_owned(), size });
            }
        }
    }
    files.sort_unstable_by(|a, b| a.path.cmp(&b.path));
    Ok(files)
}

fn remove_emptied_folders(root: &Path, removed_file: &Path) {
    for folder in removed_file.ancestors().skip(1).take_while(|folder| !folder.as_os_str().is_empty()) {
        // This fails on a folder that still holds something.
        if fs::remove_dir(root.join(folder)).is_err() {
            return;
        }
        info!("Removed {} (empty folder)", folder.display());
    }
}
