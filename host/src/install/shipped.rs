//! Tells the files that an install brought from those that the operator has added or edited since.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use crate::base::error::Result;
use crate::base::os_text;
use crate::catalog::{INSTALLED_FOLDER, MANIFEST_FILE};

/// A hash for each path. Where it is missing, every file may be the operator's.
const LIST_FILE: &str = ".shipped.json";

type Hashes = BTreeMap<String, String>;

fn listed(folder: &Path) -> Hashes {
    fs::read(folder.join(LIST_FILE)).ok().and_then(|text| serde_json::from_slice(&text).ok()).unwrap_or_default()
}

/// With `None` for a link, and for what cannot be read.
fn contents(folder: &Path) -> BTreeMap<String, Option<String>> {
    let (mut found, mut pending) = (BTreeMap::new(), vec![PathBuf::new()]);
    while let Some(below) = pending.pop() {
        let (path, kind) = (folder.join(&below), folder.join(&below).symlink_metadata());
        if let Some(entries) = kind.as_ref().is_ok_and(|it| it.is_dir()).then(|| path.read_dir().ok()).flatten() {
            let names = entries.flatten().map(|entry| entry.file_name());
            pending
                .extend(names.filter(|name| name != "__pycache__" && name != LIST_FILE).map(|name| below.join(name)));
            continue;
        }
        let hash = || Some(blake3::Hasher::new().update_reader(File::open(&path).ok()?).ok()?.finalize().to_string());
        found.insert(os_text::encode(&below).into_owned(), kind.is_ok_and(|it| it.is_file()).then(hash).flatten());
    }
    found
}

/// `earlier` is the install that this one is a copy of, with the operator's edits in it.
pub(super) fn note(staged: &Path, earlier: Option<&Path>) -> Result<()> {
    let earlier = earlier.map(listed);
    let is_copied = |path: &str| Path::new(path).strip_prefix(INSTALLED_FOLDER).is_ok_and(|it| it != MANIFEST_FILE);
    let as_shipped = |(path, hash): (String, Option<String>)| match &earlier {
        Some(earlier) if is_copied(&path) => earlier.get(&path).map(|hash| (path, hash.clone())),
        _ => Some((path, hash?)),
    };
    let hashes: Hashes = contents(staged).into_iter().filter_map(as_shipped).collect();
    super::stage::write(&staged.join(LIST_FILE), serde_json::json!(hashes).to_string().as_bytes(), 0o644)
}

/// Whether something of the operator's would go with the old install.
pub(super) fn holds_more(old: &Path, new: &Path) -> bool {
    let (shipped, new) = (listed(old), contents(new));
    let is_spare = |(path, hash): (&String, &Option<String>)| {
        hash.is_some() && (shipped.get(path) == hash.as_ref() || new.get(path) == Some(hash))
    };
    !contents(old).iter().all(is_spare)
}
