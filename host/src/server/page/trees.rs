//! Turns a list of changes into the files before them and the files after them. Pure.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use crate::{Action, Change};

/// Only the files that were touched, each with what happened to it.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Trees {
    pub(super) before: BTreeMap<PathBuf, Action>,
    pub(super) after: BTreeMap<PathBuf, Action>,
}

struct Item {
    /// `None` if it is new.
    origin: Option<PathBuf>,
    action: Action,
}

#[derive(Default)]
struct Files {
    now: BTreeMap<PathBuf, Item>,
    gone: BTreeMap<PathBuf, Action>,
}

impl Files {
    /// One that has not been touched yet may lie in a folder that was moved.
    fn take(&mut self, path: &Path, action: Action) -> Item {
        self.now.remove(path).unwrap_or_else(|| {
            let moved = |above: &Path| Some(self.now.get(above)?.origin.as_ref()?.join(path.strip_prefix(above).ok()?));
            Item { origin: Some(path.ancestors().find_map(moved).unwrap_or_else(|| path.into())), action }
        })
    }

    fn put(&mut self, path: &Path, item: Item) {
        let replaced = self.now.insert(path.into(), item);
        self.gone.extend(replaced.and_then(|old| Some((old.origin?, Action::Deleted))));
    }

    fn apply(&mut self, Change { action, path, from, .. }: &Change, exists: &impl Fn(&Path) -> bool) {
        match *action {
            Action::Created => self.put(path, Item { origin: None, action: *action }),
            Action::Restored if !self.now.contains_key(path) && (self.gone.contains_key(path) || !exists(path)) => {
                self.put(path, Item { origin: None, action: *action });
            }
            Action::Modified | Action::Restored => {
                let item = self.take(path, *action);
                self.put(path, item);
            }
            Action::Deleted | Action::SetAside => {
                let origin = self.take(path, *action).origin;
                self.gone.extend(origin.map(|origin| (origin, *action)));
            }
            Action::Moved => {
                let item = self.take(from, *action);
                let later = self.now.range::<Path, _>((Bound::Excluded(&**from), Bound::Unbounded));
                let inside: Vec<_> =
                    later.map(|(path, _)| path.clone()).take_while(|it| it.starts_with(from)).collect();
                for (old, item) in inside.iter().filter_map(|old| self.now.remove_entry(old)).collect::<Vec<_>>() {
                    self.put(&path.join(old.strip_prefix(from).unwrap_or(&old)), item);
                }
                self.put(path, item);
            }
        }
    }
}

/// `exists` tells a file that would be restored to earlier contents from one that would come back.
pub(super) fn trees(changes: &[Change], exists: impl Fn(&Path) -> bool) -> Trees {
    let mut files = Files::default();
    changes.iter().for_each(|change| files.apply(change, &exists));
    let mut trees = Trees { before: files.gone, after: BTreeMap::new() };
    for (path, Item { origin, action }) in files.now {
        let has_moved = origin.as_ref().is_some_and(|origin| *origin != path);
        if has_moved || action != Action::Moved {
            trees.before.extend(origin.map(|origin| (origin, if has_moved { Action::Moved } else { action })));
            trees.after.insert(path, action);
        }
    }
    trees
}

#[cfg(test)]
mod tests {
    use super::Action::*;
    use super::*;

    #[test]
    fn each_file_is_shown_where_it_began_and_where_it_ended() {
        let changes = [
            (Created, "/d/draft", ""),
            (Modified, "/d/disc/a", ""),
            (Moved, "/lib/Film", "/d/disc"),
            (Deleted, "/lib/Film/b", ""),
            (Moved, "/d/note", "/d/draft"),
            (Created, "/d/temporary", ""),
            (Deleted, "/d/temporary", ""),
            (Moved, "/d/away", "/d/same"),
            (Moved, "/d/same", "/d/away"),
        ];
        let changes = changes.map(|(action, path, from)| Change {
            action,
            path: path.into(),
            from: from.into(),
            reversible: true,
        });
        let tree = |items: [(&str, Action); 3]| items.map(|(path, action)| (path.into(), action)).into();
        let before = tree([("/d/disc", Moved), ("/d/disc/a", Moved), ("/d/disc/b", Deleted)]);
        let after = tree([("/d/note", Created), ("/lib/Film", Moved), ("/lib/Film/a", Modified)]);
        assert_eq!(trees(&changes, |_| true), Trees { before, after });
    }
}
