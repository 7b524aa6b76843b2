//! The daemon's options, as nzbget.conf holds them.

mod defaults;
#[cfg(feature = "cli")]
pub(crate) mod edit;
mod folders;
mod home;
pub(crate) mod running;
mod spelling;
mod surroundings;
mod variables;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

#[cfg(feature = "cli")]
pub(crate) use defaults::field_of;
pub(crate) use defaults::{NZBGET_VERSION, is_harmless};
use surroundings::Surroundings;

use crate::base::error::{Error, IoContext, Result};
use crate::base::os_text;
use crate::base::text::{self, quoted};

const CATEGORY_FIELDS: &[&str] = &["Name", "DestDir", "Unpack", "Extensions", "Aliases"];
pub(crate) const MAX_FILE_MIB: u64 = 8;
/// Bounds on expanding `${…}` in one value, which could otherwise double at each step.
const MAX_EXPANSIONS: usize = 256;
const MAX_VALUE_BYTES: usize = 1 << 20;

/// A daemon's options: `nzbget.conf`, or the same keys from a daemon's own store.
///
/// Keys match in any letter case. An option that is not set has NZBGet's default. A file means what it means to
/// NZBGet: `${Key}` is that option as it stands at that line, and a folder that is not set stays under `~/downloads`.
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
    surroundings: Surroundings,
    /// Folders whose value has spaces around it. nzbox drops those, and NZBGet does not.
    spaced_folders: Vec<String>,
}

#[derive(Clone)]
struct Entry {
    key: String,
    value: String,
    /// Where a file set it. Only values from a file are expanded.
    line: Option<usize>,
    /// The lines that set it before, with their values.
    earlier: Vec<(usize, String)>,
}

/// Whether a daemon could expand a value into something that is not harmless.
/// NZBGet looks at a value again after each step, so `$${Empty}{Secret}` names a secret too.
pub(crate) fn may_expand_to_secret(value: &str) -> bool {
    let mut pieces = value.split("${");
    let is_plain = |text: &str| !text.contains(['$', '{']);
    let is_sound = |piece: &str| piece.split_once('}').is_some_and(|(key, rest)| is_harmless(key) && is_plain(rest));
    value.contains("${") && !(pieces.next().is_some_and(is_plain) && pieces.all(is_sound))
}

/// The folder in which `nzbox setup nzbget` keeps copies of a config.
pub(crate) fn backups_of(config: &Path) -> PathBuf {
    crate::base::paths::real(config).with_added_extension("backups")
}

/// What comes before the first `${Key}`, its key, and what comes after.
fn reference(text: &str) -> Option<(&str, &str, &str)> {
    let (start, tail) = text.split_once("${")?;
    tail.split_once('}').map(|(key, after)| (start, key, after))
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
        config.look_around(&path);
        Ok(config)
    }

    /// Reads the text of an `nzbget.conf`.
    pub fn parse(text: &str) -> Result<Self> {
        Self::parse_file(&text::decode(text.as_bytes()), Path::new("nzbget.conf"))
    }

    fn parse_file(text: &str, path: &Path) -> Result<Self> {
        let mut config = Self::default();
        for (number, whole) in (1..).zip(text.lines()) {
            let line = whole.trim();
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            // The line may be a stray password, so the message does not repeat it.
            let pair = line.split_once('=').filter(|(key, _)| !key.is_empty() && !line.contains('\0'));
            let (key, value) =
                pair.ok_or_else(|| Error::malformed(path, Some(number), "expected Key=Value; start a comment with #"))?;
            let is_folder = defaults::is_folder(key.trim()) || key.trim().eq_ignore_ascii_case("ScriptDir");
            if is_folder && !value.is_empty() && (value.starts_with([' ', '\t']) || whole.ends_with([' ', '\t'])) {
                config.spaced_folders.push(key.trim().into());
            }
            let (key, value) = spelling::modern(key.trim(), value.trim());
            config.insert(key, value, Some(number));
        }
        let mut folders =
            config.entries.iter().filter(|it| defaults::is_folder(&it.key) || it.key.eq_ignore_ascii_case("ScriptDir"));
        if let Some(entry) = folders.find(|entry| entry.value.starts_with(['"', '\''])) {
            let message = format!("{}: NZBGet takes quotes as part of the name; remove them", entry.key);
            return Err(Error::malformed(path, entry.line, message));
        }
        let mut total = 0;
        for entry in &config.entries {
            total += config
                .try_value(&entry.key, usize::MAX, &mut { MAX_EXPANSIONS })
                .map_or(usize::MAX / 2, |value| value.len());
            if total as u64 > 2 * (MAX_FILE_MIB << 20) {
                let message = format!("{} grows too large; check its ${{…}}", quoted(&entry.key));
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
            Some(entry) => {
                let before = std::mem::replace(&mut entry.value, value);
                entry.earlier.extend(std::mem::replace(&mut entry.line, line).map(|line| (line, before)));
            }
            None => self.entries.push(Entry { key, value, line, earlier: Vec::new() }),
        }
    }

    /// An option's value with `${Key}` and a leading `~/` expanded, or NZBGet's default for it.
    pub fn get(&self, key: &str) -> Option<String> {
        let value = self.try_value(key, usize::MAX, &mut { MAX_EXPANSIONS })?;
        Some(match self.entry(key).and_then(|entry| entry.line) {
            _ if defaults::is_folder(key) && !value.is_empty() => self.full_folder(key, &value),
            Some(_) => spelling::normalised(key, &value).map_or(value, String::from),
            None => value,
        })
    }

    fn entry(&self, key: &str) -> Option<&Entry> {
        self.index.get(&key.to_lowercase()).map(|&position| &self.entries[position])
    }

    /// An option as it stands before a line of the file, and where it was set. What [`Self::set`] has set holds throughout.
    fn written(&self, key: &str, before: usize) -> Option<(Option<usize>, &str)> {
        let in_file = self.entry(key).and_then(|entry| match entry.line {
            line if line.is_none_or(|line| line < before) => Some((line, &entry.value)),
            _ => {
                entry.earlier[..entry.earlier.partition_point(|it| it.0 < before)].last().map(|it| (Some(it.0), &it.1))
            }
        });
        in_file.map(|(line, value)| (line, value.as_str())).or_else(|| Some((Some(0), defaults::default_of(key)?)))
    }

    fn try_value(&self, key: &str, before: usize, steps: &mut usize) -> Option<String> {
        let (line, text) = self.written(key, before)?;
        let Some(line) = line else { return Some(text.into()) };
        let (mut out, mut rest) = self.with_user_folder(text);
        // NZBGet gives up at the first name that it does not know.
        while let Some((start, key, after)) = reference(rest).filter(|(_, key, _)| self.written(key, line).is_some()) {
            *steps = steps.checked_sub(1).filter(|_| out.len() <= MAX_VALUE_BYTES)?;
            out.extend([start, &self.try_value(key, line, steps)?]);
            rest = after;
        }
        Some(out + rest)
    }

    /// Expands a default that an extension declares. A secret must not reach it this way.
    pub(crate) fn expand_harmless(&self, text: &str) -> String {
        let ((mut out, mut rest), mut steps) = (self.with_user_folder(text), 0);
        while let Some((start, key, after)) = reference(rest) {
            if steps == MAX_EXPANSIONS || out.len() > MAX_VALUE_BYTES {
                return text.into();
            }
            let value = is_harmless(key).then(|| self.get(key)).flatten();
            out.extend([start, &value.unwrap_or_else(|| format!("${{{key}}}"))]);
            (rest, steps) = (after, steps + 1);
        }
        out + rest
    }

    /// What a leading `~` stands for, and the rest.
    fn with_user_folder<'a>(&self, text: &'a str) -> (String, &'a str) {
        match text.starts_with("~/").then(|| self.surroundings.user_folder()).flatten() {
            Some(folder) => (os_text::encode(&folder).into_owned(), &text[1..]),
            None => (String::new(), text),
        }
    }

    /// Only a daemon's own variables and answers have its version.
    pub(crate) fn is_before(&self, major: u32) -> bool {
        self.text("Version").split('.').next().and_then(|own| own.parse().ok()).is_some_and(|own: u32| own < major)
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
        let line = self.entry(key).and_then(|entry| entry.line);
        let file = self.path("ConfigFile").unwrap_or_else(|| "nzbget.conf".into());
        Error::malformed(&file, line, format!("{key}: {problem}"))
    }

    /// `Task1`, `Task2` and so on for "Task", up to the first that has none of `fields`.
    pub(crate) fn numbered<'a>(&'a self, prefix: &'a str, fields: &'a [&str]) -> impl Iterator<Item = String> + 'a {
        (1..)
            .map(move |number| format!("{prefix}{number}"))
            .take_while(|group| fields.iter().any(|field| self.is_set(&format!("{group}.{field}"))))
    }

    /// The extensions that are on for a category: its own list when it has one, else the general one.
    pub(crate) fn extensions_for(&self, category: &str) -> Vec<String> {
        let own = self.category(category).map(|group| self.list(&format!("{group}.Extensions")));
        let general = || [self.list("Extensions"), self.list("FeedScript")].concat();
        let mut names = own.filter(|names| !names.is_empty()).unwrap_or_else(general);
        names.extend(["ScanScript", "QueueScript"].iter().flat_map(|key| self.list(key)));
        names
    }

    /// Where the daemon would read the file in another way than it was likely meant.
    #[cfg(feature = "cli")]
    pub(crate) fn doubts(&self) -> impl Iterator<Item = Error> {
        let problem = "NZBGet takes the spaces around it as part of the folder's name, and nzbox does not; remove them";
        self.spaced_folders.iter().take(10).map(move |key| self.complain(key, problem))
    }

    /// Gives this process the mask that the daemon gives itself and its scripts, if any.
    #[cfg(feature = "cli")]
    pub(crate) fn take_umask(&self) {
        if let Ok(mask @ ..0o1000) = u32::from_str_radix(&self.text("UMask"), 8) {
            rustix::process::umask(rustix::fs::Mode::from_raw_mode(mask as _));
        }
    }

    /// `CategoryN` for a category's name.
    pub(crate) fn category(&self, name: &str) -> Option<String> {
        self.numbered("Category", CATEGORY_FIELDS)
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
