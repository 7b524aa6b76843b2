//! One loaded plugin.

use std::fs::File;
use std::path::{Path, PathBuf};

use cap_std::fs::Dir;
use serde_json::Value;
use tempfile::TempDir;

use super::error::{Error, Result};
use super::manifest::{Entry, Hook, Manifest};
use super::yaml;
use crate::base::error::IoContext;
use crate::base::text::{quoted, shown};

/// One loaded plugin.
#[derive(Debug)]
pub struct Plugin {
    pub(super) manifest: Manifest,
    /// Where its files are, with no link on the way.
    pub(super) folder: PathBuf,
    path: PathBuf,
    _unpacked: Option<TempDir>,
}

impl Plugin {
    pub(super) fn load(file: &Path, zip: Option<(&Path, TempDir)>) -> crate::Result<Self> {
        let manifest = Manifest::parse(yaml::read_manifest(file)?)
            .map_err(|problem| crate::Error::malformed(file, None, problem))?;
        let folder = file.parent().unwrap_or(file).canonicalize().cannot("read", file)?;
        let (path, unpacked) = zip.unzip();
        Ok(Self { manifest, path: path.unwrap_or(&folder).into(), folder, _unpacked: unpacked })
    }

    /// Its `plugin.name`.
    pub fn name(&self) -> &str {
        &self.manifest.name
    }

    /// Its folder or its `.zip`.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Its whole manifest, with the keys that nzbox does not know.
    pub fn manifest(&self) -> &Value {
        &self.manifest.whole
    }

    /// Opens a file under its `base_url_prefix`. Neither `..` nor a link leads out of that folder.
    pub fn open_static(&self, path: &str) -> Result<File, Error> {
        let open = || {
            let prefix = self.manifest.static_folder.as_deref()?.trim_matches('/');
            let own = Dir::open_ambient_dir(&self.folder, cap_std::ambient_authority()).ok()?;
            let folder = own.open_dir(if prefix.is_empty() { "." } else { prefix }).ok()?;
            // Opening a FIFO would block.
            folder.metadata(path).ok().filter(|file| file.is_file())?;
            Some(folder.open(path).ok()?.into_std())
        };
        open().ok_or_else(|| {
            Error::NotFound(format!("{} has no file {} under its base_url_prefix", self.name(), quoted(path)))
        })
    }

    /// The names in one section of its manifest.
    pub(super) fn names(&self, hook: Hook) -> impl Iterator<Item = &str> {
        self.manifest.entries.keys().filter(move |(own, _)| *own == hook).map(|(_, name)| name.as_str())
    }

    pub(super) fn has(&self, hook: Hook, name: &str) -> bool {
        self.names(hook).any(|own| own == name)
    }

    pub(super) fn entry(&self, hook: Hook, name: &str) -> Result<&Entry> {
        let entry = self.manifest.entries.get(&(hook, name.into())).ok_or_else(|| {
            let (section, known) = (hook.section(), listing(self.names(hook)));
            Error::NotFound(format!("{} has no {} under {section}; {known}", self.name(), quoted(name)))
        })?;
        entry.as_ref().map_err(|problem| Error::Failed(self.in_manifest(problem)))
    }

    pub(super) fn in_manifest(&self, problem: &str) -> String {
        format!("{}: in its manifest, {problem}", shown(&self.path))
    }

    /// What it offers, for `nzbox fylr list` and the server.
    #[cfg(feature = "cli")]
    pub(crate) fn describe(&self) -> Value {
        let names = |hook| self.names(hook).collect::<Vec<_>>();
        serde_json::json!({
            "name": self.name(),
            "path": crate::base::os_text::encode(&self.path),
            "extensions": names(Hook::Extension),
            "db_pre_save": self.manifest.steps.iter().map(|step| &step.callback).collect::<Vec<_>>(),
            "transition_db_pre_save": names(Hook::Transition),
            "webhook_db_pre_save": names(Hook::Webhook),
            "export": names(Hook::Export),
            "export_transport": names(Hook::Transport),
            "base_config": self.manifest.defaults,
            "manifest": self.manifest.whole,
        })
    }
}

pub(super) fn listing<'a>(names: impl Iterator<Item = &'a str>) -> String {
    let names: Vec<_> = names.take(20).map(crate::printable).collect();
    if names.is_empty() { "there is none".into() } else { format!("there are {}", names.join(", ")) }
}
