//! Which files go.

use wildmatch::WildMatch;

use crate::{File, Settings};

const VIDEO_ENDINGS: [&str; 13] =
    ["avi", "divx", "flv", "iso", "m2ts", "m4v", "mkv", "mov", "mp4", "mpg", "ts", "webm", "wmv"];

/// The files to delete, each with the reason.
pub(crate) fn unwanted<'a>(files: &'a [File], settings: &Settings) -> Vec<(&'a File, &'static str)> {
    let keep: Vec<_> = settings.keep.iter().map(|pattern| WildMatch::new(&pattern.to_lowercase())).collect();
    let junk: Vec<_> =
        settings.junk_endings.iter().map(|text| text.trim_start_matches(['*', '.']).to_lowercase()).collect();
    let largest_video = files.iter().filter(|file| is_video(&lowercase_path(file))).map(|file| file.size).max();
    // The comparison saves a short film or episode that has the word in its title.
    let sample_limit = (settings.sample_max_mb << 20).min(largest_video.unwrap_or(0) / 2);

    let reason = |file: &File| {
        let path = lowercase_path(file);
        let (folders, name) = path.rsplit_once('/').unwrap_or(("", &path));
        if keep.iter().any(|pattern| pattern.matches(&path) || pattern.matches(name)) {
            None
        } else if junk.iter().any(|ending| has_ending(name, ending)) {
            Some("junk")
        } else {
            let small_video = is_video(name) && file.size <= sample_limit;
            (settings.remove_samples && small_video && is_named_sample(folders, name)).then_some("sample")
        }
    };
    files.iter().filter_map(|file| Some((file, reason(file)?))).collect()
}

fn lowercase_path(file: &File) -> String {
    file.path.to_string_lossy().to_lowercase()
}

fn has_ending(name: &str, ending: &str) -> bool {
    name.strip_suffix(ending).is_some_and(|rest| rest.ends_with('.'))
}

fn is_video(name: &str) -> bool {
    VIDEO_ENDINGS.iter().any(|ending| has_ending(name, ending))
}

fn is_named_sample(folders: &str, name: &str) -> bool {
    folders.split('/').any(|folder| matches!(folder, "sample" | "samples"))
        || name.split(|c: char| !c.is_alphabetic()).any(|word| word == "sample")
}
