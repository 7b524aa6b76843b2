//! Grants and settings, as the home keeps them.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::Grants;
use crate::catalog::Extension;
use crate::error::Result;
use crate::home::{self, Home};
use crate::os_text;

const GRANTS_FILE: &str = "grants.json";
const SETTINGS_FILE: &str = "settings.json";

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct GrantStore {
    /// By name in lower case.
    extensions: BTreeMap<String, Entry>,
}

#[derive(Default, Serialize, Deserialize)]
struct Entry {
    /// Where the extension lay when it was granted. Any stranger can claim a name.
    origin: Option<String>,
    grants: Grants,
}

impl GrantStore {
    pub(crate) fn load(home: &Home) -> Result<Self> {
        home::load(&home.join(GRANTS_FILE))
    }

    pub(crate) fn by_name(&self, name: &str) -> Grants {
        self.extensions.get(&name.to_lowercase()).map(|entry| entry.grants.clone()).unwrap_or_default()
    }

    /// An extension's grants, and the place of another that the grants under its name are for.
    pub(crate) fn for_extension(&self, extension: &Extension) -> (Grants, Option<PathBuf>) {
        let origin = |entry: &Entry| entry.origin.as_deref().map(os_text::to_path);
        let named = self.extensions.get(&extension.name().to_lowercase());
        let namesake = named.and_then(origin).filter(|origin| !is_same_place(origin, extension.path()));
        let mut grants = if namesake.is_some() { Grants::default() } else { self.by_name(extension.name()) };
        // Neither moving a script nor giving it another name takes it out of the sandbox.
        let is_sandboxed = |entry: &&Entry| entry.grants.sandbox() == Some(true);
        let mut by_place = self.extensions.values().filter(is_sandboxed).filter_map(origin);
        if grants.sandbox().is_none()
            && (named.filter(is_sandboxed).is_some() || by_place.any(|origin| origin == extension.path()))
        {
            grants.set_sandbox(true);
        }
        (grants, namesake)
    }

    /// Edits one extension's grants, with other processes held off, and returns them.
    pub(crate) fn update(
        home: &Home,
        name: &str,
        origin: Option<&Path>,
        edit: impl FnOnce(&mut Grants),
    ) -> Result<Grants> {
        let _lock = home.lock("grants")?;
        let mut store = Self::load(home)?;
        let entry = store.extensions.entry(name.to_lowercase()).or_default();
        if let Some(origin) = origin {
            // What was meant for another file must not pass to this one along with a small new grant.
            if entry.origin.as_deref().is_some_and(|before| !is_same_place(&os_text::to_path(before), origin)) {
                let was_sandboxed = std::mem::take(&mut entry.grants).sandbox() == Some(true);
                was_sandboxed.then(|| entry.grants.set_sandbox(true));
            }
            entry.origin = Some(os_text::encode(origin).into_owned());
        }
        edit(&mut entry.grants);
        let grants = entry.grants.clone();
        store.extensions.retain(|_, entry| !entry.grants.is_empty());
        home::store(&home.join(GRANTS_FILE), &store)?;
        Ok(grants)
    }
}

fn is_same_place(a: &Path, b: &Path) -> bool {
    a == b || a.canonicalize().is_ok_and(|a| b.canonicalize().is_ok_and(|b| a == b))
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
        home::load(&home.join(SETTINGS_FILE))
    }

    pub(crate) fn store(&self, home: &Home) -> Result<()> {
        let _lock = home.lock("settings")?;
        home::store(&home.join(SETTINGS_FILE), self)
    }
}
