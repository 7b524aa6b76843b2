//! What a config leaves unsaid: where the daemon's program lies, where it was started, and whose `~` is meant.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Config;
use super::running::{Process, started_with};
use crate::base::account::Account;
use crate::base::os_text;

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
            if let Some(Process { program: Some(program), working_folder, .. }) =
                is_needed.then(|| started_with(file)).flatten()
            {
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
