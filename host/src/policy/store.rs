//! Grants and settings, as the home keeps them.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Grants;
use crate::base::error::Result;
use crate::base::os_text;
use crate::base::paths::is_same_place;
use crate::catalog::Extension;
use crate::store::home::{self, Home};

const GRANTS_FILE: &str = "grants.json";
const SETTINGS_FILE: &str = "settings.json";

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct GrantStore {
    /// By name in lower case.
    extensions: BTreeMap<String, Entry>,
    /// Set by `nzbox setup nzbget`: an extension for which nothing is chosen runs in the sandbox.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    sandboxes_all: bool,
    #[serde(skip)]
    sandboxed_elsewhere: BTreeMap<String, Entry>,
}

#[derive(Default, Serialize, Deserialize)]
struct Entry {
    /// Where the extension lay when it was granted. Any stranger can claim a name.
    origin: Option<String>,
    /// Who made it. Another's extension may come to lie in the same place.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    holder: Option<Holder>,
    grants: Grants,
}

#[derive(Serialize, Deserialize)]
struct Holder {
    author: String,
    homepage: String,
    is_installed: bool,
}

/// Why the grants under an extension's name are not its own.
pub(crate) enum Namesake {
    /// They are for the one at this place.
    Elsewhere(PathBuf),
    /// They are for one that `nzbox install` had put in this place.
    ReplacedInstall,
    OtherAuthor(String),
}

impl Entry {
    fn namesake(&self, extension: &Extension) -> Option<Namesake> {
        let origin = self.origin.as_deref().map(os_text::to_path)?;
        if !is_same_place(&origin, extension.path()) {
            return Some(Namesake::Elsewhere(origin));
        }
        if self.holder.as_ref()?.is_installed && !extension.is_installed() {
            return Some(Namesake::ReplacedInstall);
        }
        self.other_author(extension)
    }

    fn other_author(&self, extension: &Extension) -> Option<Namesake> {
        let (holder, manifest) = (self.holder.as_ref()?, extension.manifest());
        let has_same_homepage = !holder.homepage.is_empty() && holder.homepage == manifest.homepage;
        (holder.author != manifest.author && !has_same_homepage).then(|| Namesake::OtherAuthor(holder.author.clone()))
    }

    fn is_sandboxed(&self) -> bool {
        self.grants.sandbox() == Some(true)
    }

    /// Leaving a name does not take a script out of the sandbox.
    fn end(&mut self) -> Grants {
        self.grants.take_access()
    }

    fn tie_to(&mut self, extension: &Extension) {
        let (manifest, is_installed) = (extension.manifest(), extension.is_installed());
        self.origin = Some(os_text::encode(extension.path()).into_owned());
        self.holder =
            Some(Holder { author: manifest.author.clone(), homepage: manifest.homepage.clone(), is_installed });
    }
}

impl GrantStore {
    pub(crate) fn load(home: &Home) -> Result<Self> {
        let mut store: Self = home.load(GRANTS_FILE)?;
        // Nothing that a download could have written may allow anything. But what it keeps in the sandbox stays there.
        let others = home.passed_over.iter().filter_map(|other| home::load::<Self>(&other.join(GRANTS_FILE)).ok());
        let entries = others.flat_map(|other| other.extensions).filter(|(_, entry)| entry.is_sandboxed());
        store.sandboxed_elsewhere = entries.collect();
        Ok(store)
    }

    pub(crate) fn by_name(&self, name: &str) -> Grants {
        self.extensions.get(&name.to_lowercase()).map(|entry| entry.grants.clone()).unwrap_or_default()
    }

    pub(crate) fn sandboxes_all(&self) -> bool {
        self.sandboxes_all
    }

    /// An extension's grants, and why those under its name are not its own.
    pub(crate) fn for_extension(&self, extension: &Extension) -> (Grants, Option<Namesake>) {
        let (mut grants, namesake) = self.own_grants(extension);
        if self.sandboxes_all && grants.sandbox().is_none() && extension.is_declared() && extension.is_in_script_dir() {
            grants.set_sandbox(true);
        }
        (grants, namesake)
    }

    /// The same, without what holds for all extensions.
    pub(crate) fn own_grants(&self, extension: &Extension) -> (Grants, Option<Namesake>) {
        let name = extension.name().to_lowercase();
        let named = self.extensions.get(&name);
        let namesake = named.and_then(|entry| entry.namesake(extension));
        let mut grants = if namesake.is_some() { Grants::default() } else { self.by_name(&name) };
        // Neither moving a script nor giving it another name takes it out of the sandbox.
        let is_in_its_place =
            |it: &&Entry| it.origin.as_deref().is_some_and(|it| os_text::to_path(it) == extension.path());
        let entries = named.into_iter().chain(self.extensions.values().filter(is_in_its_place));
        let mut entries = entries.chain(self.sandboxed_elsewhere.get(&name));
        if grants.sandbox().is_none()
            && let Some(entry) = entries.find(|entry| entry.is_sandboxed())
        {
            grants.add(&entry.grants.only_sandbox());
        }
        (grants, namesake)
    }

    /// Edits one extension's grants, with other processes held off, and returns them.
    pub(crate) fn update(
        home: &Home,
        name: &str,
        extension: Option<&Extension>,
        edit: impl FnOnce(&mut Grants),
    ) -> Result<Grants> {
        Self::edit_entry(home, name, |entry| {
            if let Some(extension) = extension {
                // What was meant for another must not pass to this one along with a small new grant.
                let namesake = entry.namesake(extension);
                if namesake.is_some() {
                    entry.end();
                }
                if matches!(namesake, Some(Namesake::OtherAuthor(_) | Namesake::ReplacedInstall)) {
                    home.retire_own_folders(name)?;
                }
                entry.tie_to(extension);
            }
            edit(&mut entry.grants);
            Ok(entry.grants.clone())
        })
    }

    fn edit_entry<T>(home: &Home, name: &str, edit: impl FnOnce(&mut Entry) -> Result<T>) -> Result<T> {
        let _lock = home.lock("grants")?;
        let mut store = Self::load(home)?;
        let result = edit(store.extensions.entry(name.to_lowercase()).or_default())?;
        let is_install = |entry: &Entry| entry.holder.as_ref().is_some_and(|holder| holder.is_installed);
        store.extensions.retain(|_, entry| !entry.grants.is_empty() || is_install(entry));
        home::store(&home.join(GRANTS_FILE), &store).map(|()| result)
    }
}

#[cfg(feature = "cli")]
impl GrantStore {
    pub(crate) fn set_sandboxes_all(home: &Home, sandboxes_all: bool) -> Result<()> {
        let _lock = home.lock("grants")?;
        home::store(&home.join(GRANTS_FILE), &Self { sandboxes_all, ..Self::load(home)? })
    }

    /// Whether anything is stored under a name.
    pub(crate) fn knows(&self, name: &str) -> bool {
        self.extensions.contains_key(&name.to_lowercase())
    }

    /// Notes an install. Unless it updates the one that holds them, the name's grants end, and this returns those.
    /// Grants that were given ahead of it stay.
    pub(crate) fn install(
        home: &Home,
        extension: &Extension,
        place: &std::path::Path,
        is_update: bool,
        added: &Grants,
    ) -> Result<Grants> {
        Self::edit_entry(home, extension.name(), |entry| {
            let is_holder = |origin: &str| {
                is_update && is_same_place(&os_text::to_path(origin), place) && entry.other_author(extension).is_none()
            };
            let has_ended = entry.origin.as_deref().is_some_and(|origin| !is_holder(origin));
            let ended = if has_ended { entry.end() } else { Grants::default() };
            if has_ended {
                home.retire_own_folders(extension.name())?;
            }
            entry.tie_to(extension);
            entry.grants.add(added);
            entry.origin = Some(os_text::encode(place).into_owned());
            Ok(ended)
        })
    }

    pub(crate) fn forget(home: &Home, name: &str) -> Result<()> {
        Self::edit_entry(home, name, |entry| {
            *entry = Entry::default();
            Ok(())
        })
    }
}

/// Settings that hold for every extension in one home.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Settings {
    /// How many days undo data is kept. 0 turns undo off; a run that is stopped is still rolled back.
    pub undo_days: u64,
    /// How many MiB of undo data are kept. The oldest goes first.
    pub undo_mib: u64,
    /// PEM files of certificate authorities to trust, beside the system's.
    #[serde(with = "os_text::paths")]
    pub ca_files: Vec<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { undo_days: 7, undo_mib: 20 << 10, ca_files: Vec::new() }
    }
}

impl Settings {
    pub(crate) fn load(home: &Home) -> Result<Self> {
        home.load(SETTINGS_FILE)
    }

    pub(crate) fn store(&self, home: &Home) -> Result<()> {
        let _lock = home.lock("settings")?;
        home::store(&home.join(SETTINGS_FILE), self)
    }
}
