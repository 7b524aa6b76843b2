//! The daemon's options, as nzbget.conf holds them.

mod defaults;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

pub(crate) use defaults::{NZBGET_VERSION, is_harmless};

use crate::error::{Error, IoContext, Result};
use crate::os_text;
use crate::text::{self, quoted};

const MAX_FILE_MIB: u64 = 8;
/// Bounds on expanding `${…}` in one value, which could otherwise double at each step.
const MAX_EXPANSIONS: usize = 256;
const MAX_VALUE_BYTES: usize = 1 << 20;

/// A daemon's options: `nzbget.conf`, or the same keys from a daemon's own store.
///
/// Keys match in any letter case. An option that is not set has NZBGet's default.
///
/// ```
/// let mut config = nzbox::Config::parse("MainDir=/srv/usenet\nDestDir=${MainDir}/done")?;
/// config.set("Extensions", "Cleanup").set("Cleanup:Samples", "no");
/// assert_eq!(config.get("destdir").as_deref(), Some("/srv/usenet/done"));
/// # Ok::<(), nzbox::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Config {
    entries: Vec<Entry>,
    /// Positions in `entries`, by key in lower case.
    index: HashMap<String, usize>,
}

#[derive(Clone)]
struct Entry {
    key: String,
    value: String,
    /// Where a file set it. Only values from a file are expanded.
    line: Option<usize>,
}

/// Whether a daemon could expand a value into something that is not harmless.
/// NZBGet looks at a value again after each step, so `$${Empty}{Secret}` names a secret too.
pub(crate) fn may_expand_to_secret(value: &str) -> bool {
    let mut pieces = value.split("${");
    let is_plain = |text: &str| !text.contains(['$', '{']);
    let is_sound = |piece: &str| piece.split_once('}').is_some_and(|(key, rest)| is_harmless(key) && is_plain(rest));
    value.contains("${") && !(pieces.next().is_some_and(is_plain) && pieces.all(is_sound))
}

impl std::fmt::Debug for Config {
    /// Keys alone: the values hold passwords.
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.keys()).finish()
    }
}

impl Config {
    /// Reads an `nzbget.conf` of at most 8 MiB, in UTF-8, UTF-16 or Latin-1.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = std::path::absolute(&path).cannot("read", path.as_ref())?;
        let mut config = Self::parse_file(&text::read(&path, MAX_FILE_MIB)?, &path)?;
        config.set("ConfigFile", os_text::encode(&path));
        // NZBGet's own installer puts the program beside its config.
        if let Some(folder) = path.parent().filter(|_| !config.is_set("AppDir")) {
            config.set("AppDir", os_text::encode(folder));
        }
        Ok(config)
    }

    /// Reads the text of an `nzbget.conf`.
    pub fn parse(text: &str) -> Result<Self> {
        Self::parse_file(&text::decode(text.as_bytes()), Path::new("nzbget.conf"))
    }

    fn parse_file(text: &str, path: &Path) -> Result<Self> {
        let mut config = Self::default();
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            // The line may be a stray password, so the message does not repeat it.
            let pair = line.split_once('=').filter(|(key, _)| !key.is_empty() && !line.contains('\0'));
            let (key, value) =
                pair.ok_or_else(|| Error::malformed(path, Some(number), "expected Key=Value; start a comment with #"))?;
            config.insert(defaults::current_name(key.trim()), value.trim().into(), Some(number));
        }
        let mut folders =
            config.entries.iter().filter(|it| defaults::is_folder(&it.key) || it.key.eq_ignore_ascii_case("ScriptDir"));
        if let Some(entry) = folders.find(|entry| entry.value.starts_with(['"', '\''])) {
            let message = format!("{}: NZBGet takes quotes as part of the name; remove them", entry.key);
            return Err(Error::malformed(path, entry.line, message));
        }
        let mut total = 0;
        for entry in &config.entries {
            total += config.try_value(entry, &mut { MAX_EXPANSIONS }).map_or(usize::MAX / 2, |value| value.len());
            if total as u64 > 2 * (MAX_FILE_MIB << 20) {
                let message = format!("{} refers to itself or grows too large; check its ${{…}}", quoted(&entry.key));
                return Err(Error::malformed(path, entry.line, message));
            }
        }
        Ok(config)
    }

    /// Sets an option. The value is taken as it is, with no `${…}` expanded.
    pub fn set(&mut self, key: impl Into<String>, value: impl Into<String>) -> &mut Self {
        self.insert(key.into(), value.into(), None);
        self
    }

    fn insert(&mut self, key: String, value: String, line: Option<usize>) {
        let position = *self.index.entry(key.to_lowercase()).or_insert(self.entries.len());
        match self.entries.get_mut(position) {
            Some(entry) => (entry.value, entry.line) = (value, line),
            None => self.entries.push(Entry { key, value, line }),
        }
    }

    /// An option's value with `${Key}` and a leading `~/` expanded, or NZBGet's default for it.
    pub fn get(&self, key: &str) -> Option<String> {
        self.try_get(key, &mut { MAX_EXPANSIONS })
    }

    fn try_get(&self, key: &str, steps: &mut usize) -> Option<String> {
        let value = match self.index.get(&key.to_lowercase()) {
            Some(&position) => self.try_value(&self.entries[position], steps)?,
            None => self.try_expand(defaults::default_of(key)?, &|_| true, steps)?,
        };
        if !defaults::is_folder(key) || value.is_empty() {
            return Some(value);
        }
        let base = match key.eq_ignore_ascii_case("MainDir") {
            _ if value.starts_with('/') => String::new(),
            true => {
                let current = || Some(os_text::encode(&std::env::current_dir().ok()?).into_owned());
                self.try_get("AppDir", steps).filter(|folder| !folder.is_empty()).or_else(current)? + "/"
            }
            false => self.try_get("MainDir", steps)? + "/",
        };
        Some(os_text::encode(&os_text::to_path(&(base + &value)).components().collect::<PathBuf>()).into_owned())
    }

    fn try_value(&self, entry: &Entry, steps: &mut usize) -> Option<String> {
        if entry.line.is_some() { self.try_expand(&entry.value, &|_| true, steps) } else { Some(entry.value.clone()) }
    }

    /// Expands a default that an extension declares. A secret must not reach it this way.
    pub(crate) fn expand_harmless(&self, text: &str) -> String {
        self.try_expand(text, &is_harmless, &mut { MAX_EXPANSIONS }).unwrap_or_else(|| text.into())
    }

    /// A reference to an unknown or excluded key stays as it is written.
    fn try_expand(&self, text: &str, included: &dyn Fn(&str) -> bool, steps: &mut usize) -> Option<String> {
        let (mut out, mut rest) =
            match (text.strip_prefix('~'), text.starts_with("~/").then(std::env::home_dir).flatten()) {
                (Some(rest), Some(home)) => (os_text::encode(&home).into_owned(), rest),
                _ => (String::new(), text),
            };
        while let Some((before, (key, after))) =
            rest.split_once("${").and_then(|(before, tail)| Some((before, tail.split_once('}')?)))
        {
            *steps = steps.checked_sub(1).filter(|_| out.len() <= MAX_VALUE_BYTES)?;
            out += before;
            if included(key) && (self.is_set(key) || defaults::default_of(key).is_some()) {
                out += &self.try_get(key, steps)?;
            } else {
                out.extend(["${", key, "}"]);
            }
            rest = after;
        }
        Some(out + rest)
    }

    pub(crate) fn is_set(&self, key: &str) -> bool {
        self.index.contains_key(&key.to_lowercase())
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &str> {
        self.entries.iter().map(|entry| entry.key.as_str())
    }

    pub(crate) fn text(&self, key: &str) -> String {
        self.get(key).unwrap_or_default()
    }

    pub(crate) fn list(&self, key: &str) -> Vec<String> {
        text::list(&self.text(key)).map(String::from).collect()
    }

    pub(crate) fn path(&self, key: &str) -> Option<PathBuf> {
        self.get(key).filter(|value| !value.is_empty()).map(|value| os_text::to_path(&value))
    }

    /// A whole number. An empty value counts as the default.
    pub(crate) fn number(&self, key: &str) -> Result<i64> {
        let value = self.get(key).filter(|value| !value.is_empty());
        let value = value.as_deref().or(defaults::default_of(key)).unwrap_or("0");
        value.parse().map_err(|_| self.complain(key, &format!("{} is not a whole number", quoted(value))))
    }

    /// An error that points at the line which sets `key`.
    pub(crate) fn complain(&self, key: &str, problem: &str) -> Error {
        let line = self.index.get(&key.to_lowercase()).and_then(|&position| self.entries[position].line);
        let file = self.path("ConfigFile").unwrap_or_else(|| "nzbget.conf".into());
        Error::malformed(&file, line, format!("{key}: {problem}"))
    }

    /// `Task1`, `Task2` and so on for "Task", up to the first that has none of `fields`.
    pub(crate) fn numbered<'a>(&'a self, prefix: &'a str, fields: &'a [&str]) -> impl Iterator<Item = String> + 'a {
        (1..)
            .map(move |number| format!("{prefix}{number}"))
            .take_while(|group| fields.iter().any(|field| self.is_set(&format!("{group}.{field}"))))
    }

    pub(crate) fn script_dirs(&self) -> Vec<PathBuf> {
        if !self.is_set("ScriptDir") && !self.is_set("MainDir") {
            return Vec::new();
        }
        let main_dir = self.path("MainDir").unwrap_or_default();
        let folder = |item: &String| main_dir.join(os_text::to_path(&self.expand_harmless(item)));
        self.list("ScriptDir").iter().map(folder).collect()
    }

    /// The extensions that are on for a category: its own list when it has one, else the general one.
    pub(crate) fn extensions_for(&self, category: &str) -> Vec<String> {
        let own = self.category(category).map(|group| self.list(&format!("{group}.Extensions")));
        own.filter(|names| !names.is_empty()).unwrap_or_else(|| {
            ["Extensions", "ScanScript", "QueueScript"].iter().flat_map(|key| self.list(key)).collect()
        })
    }

    /// `CategoryN` for a category's name.
    pub(crate) fn category(&self, name: &str) -> Option<String> {
        self.numbered("Category", &["Name", "DestDir", "Unpack", "Extensions", "Aliases"])
            .find(|group| !name.is_empty() && self.text(&format!("{group}.Name")).eq_ignore_ascii_case(name))
    }

    /// Every option as an extension gets it: NZBGet's own in its spelling, then the rest as they were set.
    pub(crate) fn options(&self) -> impl Iterator<Item = (String, String)> {
        let known = defaults::names().map(String::from);
        let others = self.entries.iter().filter(|entry| defaults::default_of(&entry.key).is_none());
        known.chain(others.map(|entry| entry.key.clone())).map(|key| (key.clone(), self.text(&key)))
    }
}

#[cfg(test)]
mod tests;
