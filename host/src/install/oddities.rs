//! What NZBGet may make of a script folder, where nzbox would make something else of it.

use std::path::{Path, PathBuf};

use crate::base::paths::has_ending;
use crate::base::text::{self, shown};
use crate::catalog::{BUTTONS_FILE, Extension, MANIFEST_FILE};
use crate::dispatch::starts_nzbox;
use crate::manifest::{MAX_MIB, Manifest};
use crate::run::Setup;

pub(crate) struct Oddity {
    pub(crate) text: String,
    pub(crate) fix: &'static str,
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let names = folder.read_dir().into_iter().flatten().flatten();
    names.filter(|it| !it.file_name().as_encoded_bytes().starts_with(b".")).map(|entry| entry.path())
}

/// NZBGet goes by this where there is no manifest that it accepts, and before version 23 always.
fn has_header(file: &Path) -> bool {
    let start = text::read_start(file, MAX_MIB << 20).unwrap_or_default();
    let is_signature = |line: &[u8]| line.starts_with(b"### NZBGET ") && line.windows(7).any(|it| it == b" SCRIPT");
    start.split(|byte| *byte == b'\n').any(is_signature)
}

/// A tag that could run a script. Options are named as `<Option>`, which is harmless.
fn has_markup(manifest: &Manifest) -> bool {
    let texts = serde_json::to_string(manifest).unwrap_or_default().to_lowercase();
    let mut tags = texts.split('<').skip(1).filter_map(|rest| rest.split('>').next());
    tags.any(|tag| {
        tag == "script"
            || tag.starts_with("script ")
            || tag.split([' ', '/']).skip(1).any(|it| it.starts_with("on") && it.contains('='))
    })
}

/// With `sandboxes_all`, whatever NZBGet starts through nzbox is sandboxed.
pub(crate) fn oddities(setup: &Setup, sandboxes_all: bool) -> Vec<Oddity> {
    let (config, catalog, mut found) = (&setup.config, setup.catalog(), Vec::new());
    let mut add = |path: &Path, text: &str, fix| found.push(Oddity { text: format!("{} {text}", shown(path)), fix });
    let mend = "Mend it, or move it out of the script folder";
    let is_known = |file: &Path| catalog.extensions().iter().any(|extension| extension.started_file() == file);
    let tops: Vec<_> = config.script_dirs().iter().flat_map(|folder| entries(folder)).collect();
    for file in tops.iter().flat_map(|top| entries(top).chain([top.clone()])).filter(|file| !is_known(file)) {
        let is_section = file.ends_with(BUTTONS_FILE);
        if !is_section && !has_header(&file) {
            continue;
        }
        if !starts_nzbox(config, &file) || !(sandboxes_all || is_section || has_ending(&file, "py")) {
            add(&file, "is no extension to nzbox. NZBGet may take it for one, and would not sandbox it", mend);
        } else if let Some(error) = Extension::load(&file).err().filter(|_| !is_section) {
            add(&file, &format!("does not run when NZBGet starts it: {error}"), mend);
        }
    }
    for skipped in catalog.skipped().iter().filter(|it| tops.contains(&it.path) && it.path.join(MANIFEST_FILE).exists())
    {
        let text = format!("either does not run or is not sandboxed, if NZBGet starts it: {}", skipped.reason);
        add(&skipped.path, &text, mend);
    }
    for extension in catalog.extensions().iter().filter(|it| !it.is_installed() && has_markup(it.manifest())) {
        let text = "describes itself with markup that NZBGet's settings page would run, past any sandbox";
        add(extension.path(), text, "Delete it, or give it to `nzbox install`, which makes that harmless");
    }
    found
}
