//! Notices a download's files that end up in the extension's private folder, where the user would never look.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use super::super::rules::is_within;
use super::super::tree::{FileKind, Stat, moved_along};
use super::{Action, Vfs};

/// Small files have the same size by chance.
const MIN_COPY_BYTES: u64 = 1024;
const MAX_SIZES: usize = 100_000;
const MAX_NAMED: usize = 5;

/// Those of the download's files that were read. A guest may copy one by itself, and then nothing else tells.
#[derive(Default)]
pub(super) struct Sizes(HashSet<u64>);

impl Vfs {
    fn is_in_download(&self, path: &Path) -> bool {
        self.rules.downloads().any(|download| is_within(path, download))
    }

    pub(super) fn note_read(&mut self, path: &Path, file: &Stat) {
        if file.size >= MIN_COPY_BYTES && self.read_sizes.0.len() < MAX_SIZES && self.is_in_download(path) {
            self.read_sizes.0.insert(file.size);
        }
    }

    pub(super) fn strays(&mut self) -> Vec<PathBuf> {
        let (mut moved, mut made) = (BTreeSet::<PathBuf>::new(), Vec::new());
        for change in &self.changes {
            let is_private = self.rules.is_own(&change.path);
            match change.action {
                Action::Moved if is_private && self.is_in_download(&change.from) => {
                    _ = moved.insert(change.path.clone())
                }
                Action::Moved if is_private => {
                    let along = moved.range(change.from.clone()..).take_while(|path| path.starts_with(&change.from));
                    let along: Vec<_> = along.map(|path| moved_along(path, &change.from, &change.path)).collect();
                    moved.extend(along);
                    made.push(&change.path);
                }
                Action::Created | Action::Modified if is_private => made.push(&change.path),
                _ => {}
            }
        }
        let (tree, sizes) = (&mut self.tree, &self.read_sizes.0);
        moved.retain(|path| tree.stat(path).is_ok());
        let is_copy = |it: Stat| it.kind == FileKind::File && sizes.contains(&it.size);
        moved.extend(made.into_iter().filter(|path| !sizes.is_empty() && tree.stat(path).is_ok_and(is_copy)).cloned());
        moved.into_iter().take(MAX_NAMED).collect()
    }
}
