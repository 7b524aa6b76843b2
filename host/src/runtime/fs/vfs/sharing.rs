//! Finds a file's other hard links. It may be changed in place only if the guest could write every one of them.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use super::super::identity::{Seen, are_twins};
use super::super::journal::KeptPlace;
use super::super::rules::Sight;
use super::super::tree::{FileKind, Stat, is_listed_number, parent};
use super::Vfs;

/// Bounds on the search in one run. Past them a file counts as shared, which is safe.
const MAX_VISITED: usize = 4_000_000;
const MAX_INDEXED: usize = 500_000;

/// Goes through the writable folders and the undo data only as far as is needed.
#[derive(Default)]
pub(super) struct NameSearch {
    /// The names seen so far, by the number in their folder's listing.
    index: HashMap<u64, Vec<PathBuf>>,
    indexed: usize,
    visited: usize,
    /// Those among them that other runs keep.
    kept_by_others: HashSet<PathBuf>,
    /// Folders still to list, the next one last.
    waiting: Vec<(PathBuf, Option<KeptPlace>)>,
    /// False at first, and once this run has moved or made a link.
    pub(super) is_current: bool,
}

impl Vfs {
    /// Whether a file may have a name that is neither writable for the guest nor in the undo data.
    pub(super) fn is_shared(&mut self, path: &Path, file: &Stat) -> bool {
        self.has_other_name(path, file, false)
    }

    /// The same, but a name that another run keeps is judged by where its undo would put it.
    pub(super) fn shares_contents(&mut self, path: &Path, file: &Stat) -> bool {
        self.has_other_name(path, file, true)
    }

    fn has_other_name(&mut self, path: &Path, file: &Stat, is_strict: bool) -> bool {
        if file.links <= 1 || file.is_folder() {
            return false;
        }
        let Some(number) = self.listed_number(path, file) else { return true };
        let mut checked = 0;
        loop {
            let known = self.search.index.get(&number).map_or(0, Vec::len);
            if known != checked
                && known as u64 >= file.links
                && self.count_names(number, (path, file), is_strict) >= file.links
            {
                return false;
            }
            checked = known;
            if !self.search.is_current {
                self.restart_search(path);
                checked = 0;
            } else if !self.search_next_folder() {
                return true;
            }
        }
    }

    /// Some pools make up a number for each name in a stat, and give the true one only in a listing.
    fn listed_number(&mut self, path: &Path, file: &Stat) -> Option<u64> {
        if self.search.index.get(&file.id.inode).is_some_and(|names| names.iter().any(|name| name == path)) {
            return Some(file.id.inode);
        }
        let mut names = self.tree.list(parent(path)).ok().filter(|_| self.search.visited < MAX_VISITED)?;
        let (.., number) = names.by_ref().map_while(Result::ok).find(|(name, ..)| {
            self.search.visited += 1;
            path.ends_with(name)
        })?;
        Some(number).filter(|number| is_listed_number(*number))
    }

    /// A bind mount can show one name under two paths, so a name is known by its folder's identity.
    fn count_names(&mut self, number: u64, file: Seen, is_strict: bool) -> u64 {
        let mut names = HashSet::new();
        for path in self.search.index.get(&number).into_iter().flatten() {
            if is_strict
                && self.search.kept_by_others.contains(path)
                && self.kept.origin(path).is_none_or(|origin| self.rules.sight(origin) != Sight::Write)
            {
                continue;
            }
            if let (Ok(other), Ok(folder)) = (self.tree.stat(path), self.tree.stat(parent(path)))
                && other.links == file.1.links
                && are_twins(&mut *self.tree, file, (path, &other))
            {
                names.insert((folder.id, path.file_name()));
            }
        }
        names.len() as u64
    }

    fn restart_search(&mut self, near: &Path) {
        let mut roots: Vec<_> = self.rules.writable().map(PathBuf::from).collect();
        // A download is small, and most likely to have the other name.
        roots.sort_by_key(|root| self.rules.downloads().any(|download| download == root));
        let kept = self.kept.places().into_iter().map(|(folder, place)| (folder, Some(place)));
        let nearest = Some(parent(near)).filter(|folder| self.rules.sight(folder) == Sight::Write).map(PathBuf::from);
        let waiting =
            roots.into_iter().map(|root| (root, None)).chain(kept).chain(nearest.map(|it| (it, None))).collect();
        self.search = NameSearch { waiting, visited: self.search.visited, is_current: true, ..NameSearch::default() };
    }

    /// False when there is nothing more to try.
    fn search_next_folder(&mut self) -> bool {
        let search = &mut self.search;
        let is_spent = search.visited >= MAX_VISITED || search.indexed >= MAX_INDEXED || self.guard.check().is_err();
        let Some((folder, kept)) = search.waiting.pop().filter(|_| !is_spent) else { return false };
        for (name, kind, number) in self.tree.list(&folder).into_iter().flatten().map_while(Result::ok) {
            let path = folder.join(name);
            search.visited += 1;
            let counts = match &kept {
                Some(KeptPlace { start, .. }) => {
                    path.as_os_str().as_encoded_bytes().starts_with(start.as_os_str().as_encoded_bytes())
                }
                None => self.rules.sight(&path) == Sight::Write,
            };
            match kind {
                FileKind::Folder if counts && kept.is_none() => search.waiting.push((path, None)),
                FileKind::File | FileKind::Link if counts => {
                    search.indexed += 1;
                    search.kept_by_others.extend(kept.as_ref().filter(|it| !it.is_own).map(|_| path.clone()));
                    search.index.entry(number).or_default().push(path);
                }
                _ => {}
            }
        }
        true
    }
}
