//! What a config leaves unsaid: where the daemon's program lies, where it was started, and whose `~` is meant.

use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Config;
use crate::base::account::Account;
use crate::base::os_text;
use crate::base::paths::is_same_place;

#[derive(Clone, Default)]
pub(super) struct Surroundings {
    pub(super) working_folder: Option<PathBuf>,
    user_folder: Option<PathBuf>,
    /// No daemon was found, and the config's folder stands in for the program's.
    is_guessed: bool,
}

impl Surroundings {
    pub(super) fn without_working_folder(&self) -> Self {
        Self { working_folder: None, ..self.clone() }
    }

    pub(super) fn user_folder(&self) -> Option<PathBuf> {
        self.user_folder.clone().or_else(std::env::home_dir)
    }
}

impl Config {
    pub(super) fn look_around(&mut self, file: &Path) {
        let folder = file.parent().unwrap_or(file);
        if !self.is_set("AppDir") {
            self.set("AppDir", os_text::encode(folder));
            // NZBGet's own installer puts the program beside its config.
            self.surroundings.is_guessed = !folder.join("nzbget").is_file();
            let is_needed = ["MainDir", "ScriptDir", "DestDir", "WebDir"].iter().any(|key| self.rests_on_guess(key));
            if let Some((program, working_folder)) = is_needed.then(|| running_daemon(file)).flatten() {
                self.set("AppDir", os_text::encode(program.parent().unwrap_or(&program)));
                (self.surroundings.working_folder, self.surroundings.is_guessed) = (working_folder, false);
            }
        }
        // Under sudo, `~` is root's, while the daemon's folders lie in its own user's.
        let has_main_dir = |config: &Self| config.path("MainDir").is_some_and(|folder| folder.is_dir());
        if rustix::process::geteuid().is_root() && !has_main_dir(self) {
            let owner = file.metadata().ok().filter(|it| it.uid() != 0).and_then(|it| Account::of(it.uid()));
            self.surroundings.user_folder = owner.map(|owner| owner.folder);
        }
    }

    /// Whether a folder depends on where the daemon's program is, which nzbox could not find out.
    pub(crate) fn rests_on_guess(&self, key: &str) -> bool {
        let folders = |config: &Self| match key {
            "ScriptDir" => config.script_dirs(),
            key => Vec::from_iter(config.path(key)),
        };
        self.surroundings.is_guessed && folders(self) != folders(self.clone().set("AppDir", "/elsewhere"))
    }
}

/// The program and the working folder of an NZBGet that was started with this config.
fn running_daemon(config: &Path) -> Option<(PathBuf, Option<PathBuf>)> {
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let process = process.path();
        fs::read(process.join("comm")).ok().filter(|name| name == b"nzbget\n")?;
        let line = fs::read(process.join("cmdline")).ok()?;
        let words: Vec<_> =
            line.split(|byte| *byte == 0).map(|it| Path::new(std::ffi::OsStr::from_bytes(it))).collect();
        let working_folder = process.join("cwd").read_link().ok();
        let is_flag = |word: &Path| ["-c", "--configfile"].iter().any(|flag| word == Path::new(flag));
        let given = working_folder.clone().unwrap_or_default().join(words.windows(2).find(|it| is_flag(it[0]))?[1]);
        // In a container, even root may not read another user's links here.
        let program =
            process.join("exe").read_link().ok().or_else(|| words[0].is_absolute().then(|| words[0].into()))?;
        is_same_place(&given, config).then_some((program, working_folder))
    })
}
