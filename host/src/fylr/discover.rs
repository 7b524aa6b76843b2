//! Finds plugins: in folders, in zips, and through a `fylr.yml`.

use std::path::{Path, PathBuf};

use serde_json::Value;

use super::plugin::Plugin;
use super::{archive, yaml};
use crate::base::error::{Error, IoContext, Result};
use crate::base::paths::{absolute, has_ending};
use crate::base::text::{quoted, shown};

/// The second is what a plugin's source has, before its build copies it.
const MANIFESTS: [&str; 2] = ["manifest.yml", "manifest.master.yml"];
/// Also ends a loop of links.
const MAX_DEPTH: usize = 4;

#[derive(Default)]
pub(super) struct Found {
    pub(super) plugins: Vec<Plugin>,
    pub(super) warnings: Vec<String>,
    /// Every path that was given, whether or not a plugin is there today.
    pub(super) searched: Vec<PathBuf>,
    /// `pluginJobTimeoutSec`.
    pub(super) seconds: Option<u64>,
}

impl Found {
    /// A plugin that is asked for by its own path must load. In a folder of plugins, a broken one is passed over.
    pub(super) fn add_path(&mut self, path: &Path) -> Result<()> {
        let path = absolute(path)?;
        self.searched.push(path.clone());
        path.metadata().cannot("read", &path)?;
        if !path.is_dir() || manifest_in(&path).is_some() {
            return self.add(load(&path)?);
        }
        let mut places = Vec::new();
        search(&path, 0, &mut places).cannot("list", &path)?;
        if places.is_empty() {
            return Err(Error::malformed(&path, None, "there is no manifest.yml here, and no plugin further down"));
        }
        for place in places {
            match load(&place) {
                Ok(plugin) => self.add(plugin)?,
                Err(error) => self.warnings.push(format!("a plugin is passed over: {error}")),
            }
        }
        Ok(())
    }

    pub(super) fn add_fylr_yml(&mut self, file: &Path) -> Result<()> {
        let (file, whole) = (absolute(file)?, yaml::read(file)?);
        let paths = settings(&whole, &["fylr", "plugin", "paths"]);
        let paths: Option<Vec<_>> = paths.into_iter().flat_map(as_list).map(Value::as_str).collect();
        let paths = paths.filter(|paths| !paths.is_empty()).ok_or_else(|| {
            Error::malformed(&file, None, "fylr.plugin.paths must list the plugins' folders or .zip files")
        })?;

        let mut listed = Self::default();
        for path in paths.iter().map(|path| file.with_file_name("").join(path)) {
            match listed.add_path(&path) {
                Err(clash @ Error::Invalid(_)) => return Err(clash),
                Err(error) => listed.warnings.push(format!("a path in {} is passed over: {error}", shown(&file))),
                Ok(()) => {}
            }
        }
        self.warnings.append(&mut listed.warnings);
        self.searched.append(&mut listed.searched);
        if settings(&whole, &["fylr", "plugin", "urls"]).into_iter().flat_map(as_list).next().is_some() {
            self.warnings
                .push(format!("{}: nzbox fetches no fylr.plugin.urls; list the .zip under paths", shown(&file)));
        }
        let seconds = settings(&whole, &["fylr", "execserver", "pluginJobTimeoutSec"]).pop().and_then(Value::as_u64);
        self.seconds = seconds.filter(|seconds| *seconds > 0).or(self.seconds);
        let is_on = |plugin: &Plugin| {
            let switch = settings(&whole, &["fylr", "plugin", "defaults", plugin.name(), "enabled"]).pop();
            switch.is_none_or(|switch| {
                switch.as_bool().unwrap_or_else(|| switch.as_str().is_none_or(crate::base::text::is_yes))
            })
        };
        listed.plugins.into_iter().filter(is_on).try_for_each(|plugin| self.add(plugin))
    }

    /// Grants go by name in any letter case, so two plugins must never share one.
    fn add(&mut self, plugin: Plugin) -> Result<()> {
        match self.plugins.iter().find(|known| known.name().to_lowercase() == plugin.name().to_lowercase()) {
            None => self.plugins.push(plugin),
            Some(known) if known.path() == plugin.path() => {}
            Some(known) => {
                let (name, first, second) = (quoted(plugin.name()), shown(known.path()), shown(plugin.path()));
                return Err(Error::Invalid(format!("{first} and {second} are both named {name}; leave one out")));
            }
        }
        Ok(())
    }
}

/// In a `fylr.yml`, `key+` adds to what an earlier file has set.
fn settings<'a>(whole: &'a Value, keys: &[&str]) -> Vec<&'a Value> {
    keys.iter().fold(vec![whole], |values, key| {
        values.iter().flat_map(|value| [value.get(key), value.get(format!("{key}+"))]).flatten().collect()
    })
}

fn as_list(value: &Value) -> &[Value] {
    match value {
        Value::Null => &[],
        Value::Array(items) => items,
        one => std::slice::from_ref(one),
    }
}

pub(crate) fn manifest_in(folder: &Path) -> Option<PathBuf> {
    MANIFESTS.iter().map(|name| folder.join(name)).find(|file| file.exists())
}

fn visible_entries(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let is_visible = |name: &[u8]| !name.starts_with(b".") && name != b"__MACOSX" && name != b"node_modules";
    let entries = folder.read_dir()?.flatten().filter(|entry| is_visible(entry.file_name().as_encoded_bytes()));
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    Ok(paths)
}

fn search(folder: &Path, depth: usize, places: &mut Vec<PathBuf>) -> std::io::Result<()> {
    for path in visible_entries(folder)? {
        if manifest_in(&path).is_some() || (has_ending(&path, "zip") && path.is_file()) {
            places.push(path);
        } else if path.is_dir() && depth < MAX_DEPTH {
            // A folder that cannot be listed holds no plugin that could be read.
            let _ = search(&path, depth + 1, places);
        }
    }
    Ok(())
}

/// `path` is a plugin's folder, its manifest or its zip.
fn load(path: &Path) -> Result<Plugin> {
    if !has_ending(path, "zip") || path.is_dir() {
        return Plugin::load(&manifest_in(path).unwrap_or_else(|| path.into()), None);
    }
    let unpacked = archive::unpack(path)?;
    let root = unpacked.path().to_owned();
    let in_a_folder = || visible_entries(&root).ok()?.iter().find_map(|folder| manifest_in(folder));
    let manifest = manifest_in(&root).or_else(in_a_folder);
    let manifest = manifest
        .ok_or_else(|| Error::malformed(path, None, "it has no manifest.yml, at its top or one folder down"))?;
    Plugin::load(&manifest, Some((path, unpacked))).map_err(|error| match error {
        Error::Malformed { path: inner, line, message } => {
            Error::malformed(&path.join(inner.strip_prefix(&root).unwrap_or(&inner)), line, message)
        }
        error => error,
    })
}
