//! The daemon's folders, and the names that it gives to new ones.

use std::path::PathBuf;

use super::{CATEGORY_FIELDS, Config, defaults};
use crate::base::os_text;
use crate::protocol::deputy::cleaned_name;

impl Config {
    pub(super) fn full_folder(&self, key: &str, value: &str) -> String {
        let folder = os_text::to_path(&value.replace('\\', "/"));
        let base = match defaults::field_of(key, "Category") {
            _ if folder.is_absolute() => None,
            Some(_) => self.path("DestDir"),
            None if key.eq_ignore_ascii_case("MainDir") => (self.surroundings.working_folder.clone())
                .or_else(|| self.path("AppDir"))
                .or_else(|| std::env::current_dir().ok()),
            None => self.path("MainDir"),
        };
        os_text::encode(&base.unwrap_or_default().join(folder).components().collect::<PathBuf>()).into_owned()
    }

    /// A folder, unless the config says nothing at all about where the daemon works.
    pub(crate) fn known_folder(&self, key: &str) -> Option<PathBuf> {
        [key, "MainDir", "ConfigFile"].iter().any(|key| self.is_set(key)).then(|| self.path(key))?
    }

    /// The daemon does not tell its scripts where it was started, so here a relative one starts at `AppDir`.
    pub(crate) fn main_dir_for_home(&self) -> Option<PathBuf> {
        match self.surroundings.working_folder {
            Some(_) => {
                Self { surroundings: self.surroundings.without_working_folder(), ..self.clone() }.path("MainDir")
            }
            None => self.known_folder("MainDir"),
        }
    }

    /// The programs that the daemon starts with its own rights, as far as the config names them by a path.
    pub(crate) fn programs(&self) -> Vec<PathBuf> {
        let tasks = self.numbered("Task", &["Time", "Command"]).map(|task| format!("{task}.Param"));
        let commands = ["UnrarCmd".into(), "SevenZipCmd".into()].into_iter().chain(tasks).map(|key| self.text(&key));
        let first_word = |line: String| match line.strip_prefix('\'') {
            Some(quoted) => quoted.split('\'').next().map(String::from),
            None if os_text::to_path(&line).is_file() => Some(line),
            None => line.split(' ').next().map(String::from),
        };
        let interpreters =
            self.list("ShellOverride").into_iter().filter_map(|it| Some(it.split_once('=')?.1.trim().into()));
        let all = commands.filter(|line| line.contains('/')).filter_map(first_word).chain(interpreters);
        all.map(|program| os_text::to_path(&program)).filter(|program| program.is_absolute()).collect()
    }

    pub(crate) fn script_dirs(&self) -> Vec<PathBuf> {
        let main_dir = self.path("MainDir").unwrap_or_default();
        let folder = |item: &String| main_dir.join(os_text::to_path(&self.expand_harmless(item)));
        self.known_folder("ScriptDir").map_or(Vec::new(), |_| self.list("ScriptDir").iter().map(folder).collect())
    }

    /// The folders in which the daemon makes folders and files under names that strangers choose.
    pub(crate) fn download_folders(&self) -> Vec<PathBuf> {
        let of_category = |group: String| {
            let name =
                os_text::to_path(cleaned_name(&self.text(&format!("{group}.Name")), true).trim_start_matches('/'));
            [self.path(&format!("{group}.DestDir")), self.known_folder("DestDir").map(|all| all.join(name))]
        };
        let categories = self.numbered("Category", CATEGORY_FIELDS).flat_map(of_category);
        ["DestDir", "InterDir", "NzbDir"]
            .map(|key| self.known_folder(key))
            .into_iter()
            .chain(categories)
            .flatten()
            .collect()
    }
}
