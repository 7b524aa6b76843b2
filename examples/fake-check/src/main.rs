//! A queue extension that stops downloads which promise a video and hold a program.

mod rar;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use nzbox_sdk::{Context, Options, Queue, Result, detail, warning};

const VIDEO_ENDINGS: [&str; 7] = ["avi", "m4v", "mkv", "mov", "mp4", "mpg", "wmv"];
const VIDEO_WORDS: [&str; 14] = [
    "720p", "1080p", "2160p", "bdrip", "bluray", "dvdrip", "h264", "h265", "hdtv", "hevc", "webrip", "x264", "x265",
    "xvid",
];

#[derive(Options)]
struct Settings {
    /// Endings that have no place in a video download, with commas between.
    #[option(default = ".exe, .scr, .pif, .msi, .bat, .cmd, .vbs, .ps1, .lnk")]
    banned_endings: Vec<String>,

    /// Categories that hold only videos, with commas between.
    ///
    /// In any other category, a download counts as a video if its name has a word such as 1080p or x264.
    #[option(default = "Movies, Series, TV")]
    video_categories: Vec<String>,

    /// Names of files that never make a fake, with commas between.
    harmless_files: Vec<String>,
}

/// Marks a download as bad as soon as it turns out to be a fake.
///
/// A fake is a video download with a banned file, in plain sight or in a RAR archive, or any download with a program
/// that poses as a video. Archives with encrypted names cannot be looked into.
#[nzbox_sdk::extension(queue_events(FileDownloaded, NzbDownloaded))]
fn check(download: &Queue, settings: &Settings) -> Result {
    let expects_video = settings
        .video_categories
        .iter()
        .any(|category| category.eq_ignore_ascii_case(&download.category))
        || download.name.to_lowercase().split(|c: char| !c.is_alphanumeric()).any(|word| VIDEO_WORDS.contains(&word));

    let mut folders = vec![download.directory.clone()];
    while let Some(folder) = folders.pop() {
        let entries = match fs::read_dir(&folder) {
            // The daemon makes the folder late, and may move it at any time.
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            entries => entries.with_context(|| format!("Cannot read {}", folder.display()))?,
        };
        for entry in entries {
            let entry = entry?;
            let (path, kind) = (entry.path(), entry.file_type()?);
            if kind.is_dir() {
                folders.push(path);
            } else if kind.is_file() {
                match settings.evidence(&path, expects_video) {
                    Ok(None) => {}
                    Ok(Some(evidence)) => {
                        warning!("{} is a fake: {evidence}", download.name);
                        download.mark_bad();
                        return download.set_parameter("FakeCheck", "fake");
                    }
                    Err(error) => detail!("Cannot check {}: {error}", path.display()),
                }
            }
        }
    }
    Ok(())
}

impl Settings {
    fn evidence(&self, path: &Path, expects_video: bool) -> io::Result<Option<String>> {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if self.is_banned(&name, expects_video) {
            return Ok(Some(format!("it holds {name}")));
        }
        let mut file = File::open(path)?;
        let mut start = Vec::new();
        file.by_ref().take(2).read_to_end(&mut start)?;
        if start == b"MZ" && is_video(&name) && !self.is_harmless(&name) {
            return Ok(Some(format!("{name} is a Windows program")));
        }
        // Archives often have made-up names until they are repaired, so every file is tried.
        let banned = rar::names(file)?.into_iter().find(|member| self.is_banned(member, expects_video));
        Ok(banned.map(|member| format!("{name} holds {member}")))
    }

    fn is_banned(&self, path: &str, expects_video: bool) -> bool {
        let name = path.rsplit(['/', '\\']).next().unwrap_or(path);
        let Some((stem, ending)) = name.rsplit_once('.') else { return false };
        let listed =
            self.banned_endings.iter().any(|banned| banned.trim_start_matches(['*', '.']).eq_ignore_ascii_case(ending));
        listed && (expects_video || is_video(stem)) && !self.is_harmless(name)
    }

    fn is_harmless(&self, name: &str) -> bool {
        self.harmless_files.iter().any(|harmless| harmless.eq_ignore_ascii_case(name))
    }
}

fn is_video(name: &str) -> bool {
    name.rsplit_once('.')
        .is_some_and(|(_, ending)| VIDEO_ENDINGS.iter().any(|video| video.eq_ignore_ascii_case(ending)))
}
