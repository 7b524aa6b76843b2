//! Finds the extensions in the script folders. Nothing is compiled or run.

mod extension;
mod options;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

#[cfg(feature = "cli")]
pub(crate) use extension::INSTALLED_FOLDER;
pub use extension::{Extension, Runtime};
pub(crate) use extension::{MANIFEST_FILE, STUB_ENDING};
use serde::Serialize;

use crate::base::error::{Error, IoContext, Result};
use crate::base::os_text;
use crate::base::paths::has_ending;
use crate::base::text::shown;

/// In a script folder, the file behind nzbox's own section in NZBGet's settings. It is no extension.
pub(crate) const BUTTONS_FILE: &str = "nzbox/nzbox.nzbox-buttons";
const PROGRAM_ENDINGS: &[&str] = &["py", "sh", "js", "wasm"];
/// Files that may quote a header without being an extension.
const OTHER_ENDINGS: &[&str] =
    &["md", "txt", "rst", "html", "pyc", "pyo", "bak", "orig", "old", "conf", "log", "zip", "tar", "patch"];

/// The extensions that were found, in the order in which they run.
#[derive(Clone, Debug, Default)]
pub struct Catalog {
    extensions: Vec<Extension>,
    skipped: Vec<Skipped>,
}

/// Something that looks like an extension and was passed over.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Skipped {
    /// The file or folder.
    #[serde(with = "os_text::path")]
    pub path: PathBuf,
    /// The cause and the fix.
    pub reason: String,
}

impl Catalog {
    pub(crate) fn discover(script_dirs: &[PathBuf], order: &[String]) -> Self {
        let mut search = Search::default();
        script_dirs.iter().for_each(|folder| search.script_dir(folder));
        let mut extensions: Vec<_> = search.found.into_values().map(|found| found.placed_in(script_dirs)).collect();

        let ranks: HashMap<_, _> =
            order.iter().enumerate().rev().map(|(rank, name)| (name.replace('\\', "/").to_lowercase(), rank)).collect();
        extensions.sort_by_cached_key(|extension| {
            let rank = extension.names().filter_map(|name| ranks.get(&name.to_lowercase()).copied()).min();
            (rank.unwrap_or(usize::MAX), extension.name().to_lowercase())
        });
        Self { extensions, skipped: search.skipped }
    }

    /// Those in `ScriptOrder` first, then the rest by name.
    pub fn extensions(&self) -> &[Extension] {
        &self.extensions
    }

    /// What was passed over, and why.
    pub fn skipped(&self) -> &[Skipped] {
        &self.skipped
    }

    /// Looks an extension up by its name, or by its path under the script folder as older configs have it.
    pub fn get(&self, name: &str) -> Option<&Extension> {
        self.extensions.iter().find(|extension| extension.answers_to(name))
    }
}

#[derive(Default)]
struct Search {
    /// By name in lower case.
    found: HashMap<String, Extension>,
    skipped: Vec<Skipped>,
}

/// What one file or folder turned out to be.
type Finding = (PathBuf, Result<Extension>);

impl Search {
    fn script_dir(&mut self, folder: &Path) {
        if let Some(itself) = Extension::from_folder(folder).transpose() {
            return self.take((folder.into(), itself), None);
        }
        let entries = match entries(folder) {
            Ok(entries) => entries,
            Err(error) => return self.take((folder.into(), Err(error)), None),
        };
        for entry in entries {
            if entry.is_dir() {
                self.subfolder(&entry);
            } else if let Some(finding) = examine_file(&entry, true) {
                self.take(finding, hidden_reason(&entry));
            }
        }
    }

    fn subfolder(&mut self, folder: &Path) {
        let findings = examine_folder(folder);
        if findings.is_empty() && hidden_reason(folder).is_none() {
            // An archive often unpacks into one folder too many.
            for inner in entries(folder).unwrap_or_default().iter().filter(|inner| inner.is_dir()) {
                for finding in examine_folder(inner).into_iter().filter(|(_, found)| found.is_ok()) {
                    self.take(
                        finding,
                        Some("it lies too deep; move it up, to at most one folder below the script folder"),
                    );
                }
            }
        }
        for finding in findings {
            let hidden = hidden_reason(folder).or(hidden_reason(&finding.0));
            self.take(finding, hidden);
        }
    }

    fn take(&mut self, (path, found): Finding, passed_over: Option<&str>) {
        let reason = match (found, passed_over) {
            (Err(_), Some(_)) => return,
            (Ok(found), _) if found.main().ends_with(BUTTONS_FILE) => return,
            (Ok(_), Some(reason)) => reason.into(),
            (Err(Error::Malformed { path: at, line, message }), None) if at == path => {
                line.map_or(message.clone(), |line| format!("line {line}: {message}"))
            }
            (Err(error), None) => error.to_string(),
            (Ok(extension), None) => {
                let first = self.found.entry(extension.name().to_lowercase()).or_insert(extension);
                if first.path() == path {
                    return;
                }
                format!("{} already has the name {}; remove or rename one", shown(first.path()), first.name())
            }
        };
        self.skipped.push(Skipped { path, reason });
    }
}

fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let listing = folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<_> = listing.cannot("list", folder)?;
    paths.sort();
    Ok(paths)
}

fn hidden_reason(path: &Path) -> Option<&'static str> {
    let is_hidden = os_text::encode(path.file_name()?).starts_with(['.', '_']);
    is_hidden.then_some("names that start with . or _ are passed over; rename it")
}

fn examine_folder(folder: &Path) -> Vec<Finding> {
    if let Some(found) = Extension::from_folder(folder).transpose() {
        return vec![(folder.into(), found)];
    }
    match entries(folder) {
        // A script's helper modules lie beside it, so a program without a header is no surprise here.
        Ok(entries) => (entries.iter().filter(|entry| !entry.is_dir()))
            .filter_map(|file| examine_file(file, file.ends_with("main.py") || has_ending(file, "wasm")))
            .collect(),
        Err(error) => vec![(folder.into(), Err(error))],
    }
}

/// `None` for a file that nobody would take for an extension.
fn examine_file(file: &Path, expect_extension: bool) -> Option<Finding> {
    let ends_in = |endings: &[&str]| endings.iter().any(|ending| has_ending(file, ending));
    let name = os_text::encode(file.file_name()?).to_lowercase();
    let is_other = ends_in(OTHER_ENDINGS) || name.ends_with('~') || name.starts_with("readme");
    let refused = |message| Err(Error::malformed(file, None, message));
    let found = match Extension::from_file(file) {
        Ok(found) if found.is_declared() && is_other => {
            refused("it quotes a header, but its name says it is no program")
        }
        Ok(found) if found.is_declared() => Ok(found),
        Ok(_) if !expect_extension || !ends_in(PROGRAM_ENDINGS) => return None,
        Ok(found) if found.is_wasm() => refused("it has no embedded manifest; add it with `nzbox install`"),
        Ok(_) => refused("it has no line such as `### NZBGET POST-PROCESSING SCRIPT`, and no manifest.json"),
        Err(_) if is_other => return None,
        Err(error) => Err(error),
    };
    Some((file.into(), found))
}

#[cfg(test)]
mod tests;
