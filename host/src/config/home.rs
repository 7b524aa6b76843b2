//! Finds the home. The launcher and the command line must agree on it, so this goes by the config and the disks alone.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Config;
use crate::base::error::{Error, Result};
use crate::base::os_text;
use crate::base::paths::{Whereabouts, identity, is_same_place};
use crate::base::text::{shell_word, shown};
use crate::store::home::{Home, has_state, is_offered};

const NAME: &str = "nzbox";
/// The daemon never puts a colon in the name of a download's folder.
const NAME_AMONG_DOWNLOADS: &str = "nzbox:home";

fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

fn owner(folder: &Path) -> Option<u32> {
    folder.metadata().ok().map(|it| it.uid())
}

fn two_homes(first: &Path, second: &Path) -> Error {
    Error::Invalid(format!("{} and {} are both homes of nzbox; move one away", shown(first), shown(second)))
}

/// The outermost folder for downloads that a home lies in, if a stranger could name a download so as to reach it.
fn exposed_by<'a>(home: &Path, downloads: &'a [PathBuf]) -> Option<&'a PathBuf> {
    let whereabouts = Whereabouts::of(home);
    let around = downloads.iter().filter(|folder| whereabouts.lies_in(folder));
    let is_unreachable = |top: &&PathBuf| is_same_place(home, &top.join(NAME_AMONG_DOWNLOADS));
    around.min_by_key(|folder| crate::base::paths::real(folder).iter().count()).filter(|top| !is_unreachable(top))
}

impl Home {
    /// The one that is given, else `NZBOX_HOME`, else the config's.
    pub(crate) fn locate(given: Option<&Path>, config: &Config) -> Result<Self> {
        Self::find(given.map(PathBuf::from).or_else(|| variable("NZBOX_HOME")), config)
    }

    /// The daemon's, else one in the user's data folder.
    pub(crate) fn of_config(config: &Config) -> Result<Self> {
        Self::find(None, config)
    }

    /// A folder beside the config, for a daemon that has no home yet. Other containers often share its `MainDir`.
    #[cfg(feature = "cli")]
    pub(crate) fn better_place(config: &Config) -> Option<PathBuf> {
        let (usual, main_dir) = (Self::of_config(config).ok()?, config.main_dir_for_home()?);
        let folder = usual
            .config_folder
            .filter(|folder| folder.ends_with("config") && !crate::base::paths::lies_in(&main_dir, folder))?;
        let is_daemons = [Some(0), owner(&main_dir)].contains(&owner(&folder)) || !main_dir.exists();
        Some(folder.join(NAME)).filter(|beside| is_daemons && !beside.exists() && !usual.path.exists())
    }

    fn find(given: Option<PathBuf>, config: &Config) -> Result<Self> {
        let downloads = config.download_folders();
        let config_folder = config.path("ConfigFile").and_then(|file| Some(file.parent()?.to_owned()));
        let config_folder = config_folder.filter(|folder| exposed_by(&folder.join(NAME), &downloads).is_none());
        let main_dir = config.main_dir_for_home();
        let above = main_dir.iter().flat_map(|folder| folder.ancestors());
        let known: Vec<_> = downloads.iter().filter_map(|folder| identity(folder)).collect();
        let is_for_downloads =
            |it: &&Path| downloads.contains(&it.into()) || identity(it).is_some_and(|it| known.contains(&it));
        let among_downloads = above.filter(is_for_downloads);
        let other_places = (main_dir.iter().chain(&config_folder).map(|folder| folder.join(NAME)))
            .chain(among_downloads.map(|folder| folder.join(NAME_AMONG_DOWNLOADS)))
            .collect();
        let home = match (given, main_dir) {
            (Some(given), _) => Self::given(&given, &downloads)?,
            (None, Some(main_dir)) => Self::of_daemon(&main_dir, config_folder.as_deref(), &downloads)?,
            (None, None) => {
                let data = variable("XDG_DATA_HOME").or_else(|| Some(std::env::home_dir()?.join(".local/share")));
                let no_folder = || Error::Invalid("this user has no home folder; set NZBOX_HOME".into());
                Self::given(&data.ok_or_else(no_folder)?.join(NAME), &downloads)?
            }
        };
        Ok(Self { config_folder, other_places, ..home })
    }

    fn given(path: &Path, downloads: &[PathBuf]) -> Result<Self> {
        let home = Self::at(path)?;
        match exposed_by(home.path(), downloads) {
            Some(folder) => Err(Error::Invalid(format!(
                "{} cannot be the home: it lies in {}, where a download could supply its grants. Move it out of there",
                shown(home.path()),
                shown(folder)
            ))),
            None => Ok(home),
        }
    }

    fn of_daemon(main_dir: &Path, config_folder: Option<&Path>, downloads: &[PathBuf]) -> Result<Self> {
        let usual = main_dir.join(NAME);
        let exposing = exposed_by(&usual, downloads);
        // It stays the home when downloads come to go elsewhere.
        let mut earlier = main_dir.ancestors().map(|folder| folder.join(NAME_AMONG_DOWNLOADS));
        let default = match earlier.find(|it| it.is_dir() && has_state(it) && owner(it) == owner(main_dir)) {
            Some(earlier) if exposing.is_none() && has_state(&usual) => return Err(two_homes(&earlier, &usual)),
            Some(earlier) => Self::given(&earlier, downloads)?.path().into(),
            None => exposing.map_or(usual.clone(), |folder| folder.join(NAME_AMONG_DOWNLOADS)),
        };
        let beside = config_folder.map(|folder| folder.join(NAME)).filter(|beside| !is_same_place(beside, &default));
        // That folder is the safer of the two, but /etc is not the daemon's to write.
        let is_better = |beside: &Path| {
            exposing.is_some()
                && !beside.exists()
                && config_folder.and_then(owner) == owner(main_dir)
                && !default.exists()
        };
        let mut home = match beside.filter(|beside| is_offered(beside) || is_better(beside)) {
            Some(beside) if has_state(&default) && has_state(&beside) => return Err(two_homes(&beside, &default)),
            Some(beside) if has_state(&default) => {
                let [new, old] = [&beside, &default].map(|it| shell_word(&os_text::encode(it)).to_string());
                let warning = format!("the home is still {old}. To use {new}, stop NZBGet and run: mv -T {old} {new}");
                Self { warning: Some(warning), ..Self::at(&default)? }
            }
            Some(beside) => Self { passed_over: vec![default], ..Self::at(&beside)? },
            None => Self::at(&default)?,
        };
        if let Some(nested) = config_folder.map(|it| it.join(NAME).join(NAME)).filter(|it| it.exists() && has_state(it))
        {
            let (nested, fix) = (shown(&nested), "Move all that is in it one folder up");
            home.warning = Some(format!("{nested} is not used: it looks like a home that was moved too deep. {fix}"));
        }
        if exposing.is_some() {
            if has_state(&usual) {
                let (old, new) = (shown(&usual), shown(home.path()));
                home.warning = Some(format!(
                    "{old} is not used as the home, because a download can write there. If it is yours, look through \
                     its grants.json, delete its cache, and move the rest into {new}. If not, delete it"
                ));
            }
            home.passed_over.push(usual);
        }
        Ok(home)
    }
}
