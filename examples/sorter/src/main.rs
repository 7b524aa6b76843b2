//! A post-processing extension that moves episodes and films into a library.

mod plan;
mod release;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use nzbox_sdk::{Context, Options, Outcome, PostProcess, Result, ensure, files, info, warning};

#[derive(Options)]
struct Settings {
    /// Where episodes go, as `Show/Season 01/Show - S01E02.mkv`. Leave it empty to sort none.
    #[option(default = "${DestDir}/series", allow(write, reason = "to move episodes there"))]
    series_dir: Option<PathBuf>,

    /// Where films go, as `Title (2020)/Title (2020).mkv`. Leave it empty to sort none.
    #[option(default = "${DestDir}/movies", allow(write, reason = "to move films there"))]
    movies_dir: Option<PathBuf>,

    /// Sort only downloads in these categories, with commas between. Leave it empty to sort all.
    categories: Vec<String>,

    /// Smaller videos stay where they are (megabytes).
    #[option(name = "MinSizeMB", default = 50, range = 0..=10000)]
    min_size_mb: u64,
}

/// A regular file in the download.
struct File {
    path: PathBuf,
    size: u64,
}

/// Moves episodes and films into a library, with their subtitles.
///
/// The title comes from the file's name or, if that tells nothing, from its folder's or the download's. Nothing in the
/// library is ever overwritten, and whatever is not recognised stays in the download.
#[nzbox_sdk::extension]
fn sort(download: &PostProcess, settings: &Settings) -> Result<Outcome> {
    for (option, library) in [("SeriesDir", &settings.series_dir), ("MoviesDir", &settings.movies_dir)] {
        let Some(library) = library else { continue };
        ensure!(library.has_root(), "Option {option} is \"{}\": use an absolute path", library.display());
    }
    if let Some(reason) = reason_to_skip(download, settings) {
        info!("Skipped: {reason}");
        return Ok(Outcome::Skipped);
    }

    let mut final_dirs = BTreeSet::new();
    let moved = plan::moves(&list_files(&download.directory)?, download, settings).iter().try_for_each(|video| {
        if move_if_free(&video.source, &video.destination)? {
            final_dirs.extend(video.destination.parent().map(Path::to_owned));
            for (source, destination) in &video.subtitles {
                move_if_free(source, destination)?;
            }
        }
        Result::<()>::Ok(())
    });
    // Even after a failure, the daemon should learn where the earlier files went.
    if !final_dirs.is_empty() {
        download.set_final_dirs(&final_dirs)?;
    }
    moved?;
    if final_dirs.is_empty() {
        info!("Skipped: nothing to sort");
        return Ok(Outcome::Skipped);
    }
    Ok(Outcome::Success)
}

fn reason_to_skip(download: &PostProcess, settings: &Settings) -> Option<String> {
    let is_listed = settings.categories.iter().any(|category| category.eq_ignore_ascii_case(&download.category));
    if !download.succeeded() {
        Some(format!("the download did not succeed ({})", download.status))
    } else if !is_listed && !settings.categories.is_empty() {
        Some(format!("the category \"{}\" is not in the option Categories", download.category))
    } else {
        (!download.directory.exists()).then(|| format!("{} is gone", download.directory.display()))
    }
}

/// Passes over symbolic links.
fn list_files(root: &Path) -> Result<Vec<File>> {
    let (mut files, mut folders) = (Vec::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(&folder).with_context(|| format!("Cannot read {}", folder.display()))? {
            let entry = entry?;
            let metadata = entry.metadata()?;
            if metadata.is_dir() {
                folders.push(entry.path());
            } else if metadata.is_file() {
                files.push(File { path: entry.path(), size: metadata.len() });
            }
        }
    }
    Ok(files)
}

fn move_if_free(source: &Path, destination: &Path) -> Result<bool> {
    if let Some(folder) = destination.parent() {
        fs::create_dir_all(folder).with_context(|| format!("Cannot create {}", folder.display()))?;
    }
    match files::move_path(source, destination) {
        Ok(()) => {
            info!("Moved {} to {}", source.display(), destination.display());
            Ok(true)
        }
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            warning!("Left {} in place: {} exists", source.display(), destination.display());
            Ok(false)
        }
        Err(error) => {
            Err(error).with_context(|| format!("Cannot move {} to {}", source.display(), destination.display()))
        }
    }
}
