//! One case's temporary folders, and the names that the case has for them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use tempfile::TempDir;

use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::text::quoted;
use crate::{Extension, Result};

pub(super) struct Tree {
    pub(super) home: PathBuf,
    /// The daemon's options that name a folder here. `MainDir` holds some of the others, and is last.
    pub(super) folders: [(&'static str, PathBuf); 4],
    /// Where the case's relative paths start.
    pub(super) base: PathBuf,
    /// The extension's own path, which differs between machines.
    program: String,
    root: TempDir,
}

impl Tree {
    pub(super) fn new(extension: &Extension) -> Result<Self> {
        let parent = std::env::temp_dir();
        let root = parent.canonicalize().and_then(|it| tempfile::Builder::new().prefix("nzbox-test-").tempdir_in(it));
        let root = root.cannot("make a folder in", &parent)?;
        let (main, home) = (root.path().join("main"), root.path().join("home"));
        let private = home.join("data").join(os_text::to_os(&extension.name().to_lowercase()));
        let folders = [
            ("TempDir", private),
            ("DestDir", main.join("dst")),
            ("NzbDir", main.join("nzb")),
            ("MainDir", main.clone()),
        ];
        folders.iter().try_for_each(|(_, folder)| fs::create_dir_all(folder).cannot("create", folder))?;
        Ok(Self { home, folders, base: main, program: os_text::encode(extension.path()).into(), root })
    }

    /// The folders that hold all the others.
    pub(super) fn tops(&self) -> [PathBuf; 2] {
        [self.folders[0].1.clone(), self.folders[3].1.clone()]
    }

    /// Puts this run's paths in place of `${MainDir}` and the like.
    pub(super) fn expand(&self, text: &str) -> String {
        let fill_in =
            |text: String, (name, path): &(_, PathBuf)| text.replace(&format!("${{{name}}}"), &os_text::encode(path));
        self.folders.iter().fold(text.into(), fill_in)
    }

    /// The one spelling of a text that is the same in every run.
    pub(super) fn neutral(&self, text: &str) -> String {
        let mut text = self.expand(text);
        for (name, path) in &self.folders {
            text = replace_path(&text, &os_text::encode(path), name);
        }
        replace_path(&replace_path(&text, &os_text::encode(&self.home), "Home"), &self.program, "Extension")
    }

    /// Where a path in a case is. It never leads out of the tree, and so neither does a link that a case makes.
    pub(super) fn place(&self, spelled: &str) -> Result<PathBuf, String> {
        let path: PathBuf = self.base.join(os_text::to_path(&self.expand(spelled))).components().collect();
        let climbs = path.components().any(|part| part == Component::ParentDir);
        let is_unknown_name = spelled.starts_with("${") && self.expand(spelled).starts_with("${");
        if climbs || is_unknown_name || spelled.contains('\0') || !self.tops().iter().any(|top| path.starts_with(top)) {
            return Err(format!(
                "{} is not in the case's temporary tree; write a relative path with no \"..\", or start it with \
                 ${{MainDir}}, ${{DestDir}}, ${{NzbDir}} or ${{TempDir}}",
                quoted(spelled)
            ));
        }
        Ok(path)
    }

    /// How a case spells a path.
    pub(super) fn spell(&self, path: &Path) -> String {
        match path.strip_prefix(&self.base).map(os_text::encode) {
            Ok(relative) if relative.is_empty() => ".".into(),
            Ok(relative) if relative.starts_with("${") => format!("./{relative}"),
            Ok(relative) => relative.into(),
            Err(_) => self.neutral(&os_text::encode(path)),
        }
    }
}

/// Leaves a longer name alone: `dst2` is not in `dst`.
fn replace_path(text: &str, path: &str, name: &str) -> String {
    let mut pieces = text.split(path);
    let mut out = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let goes_on = piece.starts_with(|c: char| c.is_alphanumeric() || "-_".contains(c));
        out += &if goes_on { format!("{path}{piece}") } else { format!("${{{name}}}{piece}") };
    }
    out
}

impl Drop for Tree {
    /// A folder that the case or the extension has made read-only could not be emptied.
    fn drop(&mut self) {
        let mut folders = vec![self.root.path().to_owned()];
        while let Some(folder) = folders.pop() {
            let _ = fs::set_permissions(&folder, fs::Permissions::from_mode(0o700));
            let entries = folder.read_dir().into_iter().flatten().flatten();
            folders.extend(entries.filter(|it| it.file_type().is_ok_and(|it| it.is_dir())).map(|it| it.path()));
        }
    }
}
