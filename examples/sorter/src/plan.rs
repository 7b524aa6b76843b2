//! Which file goes where.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use nzbox_sdk::PostProcess;

use crate::release::Release;
use crate::{File, Settings};

const VIDEO_ENDINGS: [&str; 9] = ["avi", "divx", "m4v", "mkv", "mov", "mp4", "mpg", "ts", "wmv"];
const SUBTITLE_ENDINGS: [&str; 6] = ["ass", "idx", "srt", "ssa", "sub", "vtt"];
const NOT_THE_FEATURE: [&str; 5] = ["extras", "featurettes", "sample", "samples", "trailers"];

pub(crate) struct Move {
    pub(crate) source: PathBuf,
    pub(crate) destination: PathBuf,
    pub(crate) subtitles: Vec<(PathBuf, PathBuf)>,
}

/// Largest first, so that of two videos with one title the feature gets the name.
pub(crate) fn moves(files: &[File], download: &PostProcess, settings: &Settings) -> Vec<Move> {
    let is_feature = |file: &&File| {
        let inside = file.path.strip_prefix(&download.directory).unwrap_or(&file.path);
        file.size >= settings.min_size_mb << 20 && has_ending(inside, &VIDEO_ENDINGS) && !is_extra(inside)
    };
    let mut videos: Vec<_> = files.iter().filter(is_feature).collect();
    videos.sort_by_key(|video| (Reverse(video.size), &video.path));
    // Of several nameless videos of like size, none can claim the download's name.
    let main_video = match videos[..] {
        [first, second, ..] if second.size > first.size / 2 => None,
        _ => videos.first().map(|video| &video.path),
    };

    let plan = |video: &&File| {
        let stem = video.path.file_stem()?.to_str()?;
        let folder = video.path.parent().filter(|folder| *folder != download.directory);
        let download_name = (Some(&video.path) == main_video).then_some(download.name.as_str());
        let names = [Some(stem), folder.and_then(|folder| folder.file_name()?.to_str()), download_name];
        let release = names.into_iter().flatten().find_map(Release::parse)?;
        let library = if matches!(release, Release::Film { .. }) { &settings.movies_dir } else { &settings.series_dir };
        let base = library.as_ref()?.join(release.library_path());
        let renamed = |path: &Path| {
            let suffix = path.file_name()?.to_str()?.strip_prefix(stem).filter(|suffix| suffix.starts_with('.'))?;
            Some(PathBuf::from(format!("{}{suffix}", base.display())))
        };
        let subtitles = files.iter().map(|file| &file.path).filter(|path| has_ending(path, &SUBTITLE_ENDINGS));
        let subtitles = subtitles.filter_map(|path| Some((path.clone(), renamed(path)?))).collect();
        Some(Move { source: video.path.clone(), destination: renamed(&video.path)?, subtitles })
    };
    videos.iter().filter_map(plan).collect()
}

fn has_ending(path: &Path, endings: &[&str]) -> bool {
    path.extension().is_some_and(|found| endings.iter().any(|ending| found.eq_ignore_ascii_case(ending)))
}

fn is_extra(path: &Path) -> bool {
    let path = path.with_extension("").to_string_lossy().to_lowercase();
    path.split('/').any(|part| NOT_THE_FEATURE.contains(&part))
        || path.rsplit(['.', '-', '_', ' ']).next() == Some("sample")
}
