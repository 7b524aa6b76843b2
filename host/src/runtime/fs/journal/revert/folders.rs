//! Takes back the making, removing and moving of folders. What others have put in one is never moved with it.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};

use super::super::super::Action;
use super::super::super::copy::Likeness;
use super::super::super::rules::has_reserved_name;
use super::super::super::tree::{Edit, look};
use super::super::inventory;
use super::super::mark::{Left, Mark};
use super::Reverter;

impl Reverter<'_> {
    pub(super) fn remove_new_folder(&mut self, path: &Path) -> io::Result<()> {
        let Some(was) = &look(self.tree, path)? else { return self.miss(path) };
        if !was.is_folder() {
            self.obstacle(path, "has changed");
            return Ok(());
        }
        let names = self.tree.list(path)?.collect::<io::Result<Vec<_>>>()?;
        for (name, ..) in &names {
            if !self.staying.contains(&path.join(name)) {
                self.obstacle(&path.join(name), "is new");
            }
        }
        if names.is_empty() {
            self.tree.apply(Edit::Remove { path, was })?;
            self.step(Action::Deleted, path, None);
        }
        Ok(())
    }

    pub(super) fn make_folder_again(&mut self, path: &Path, like: &Likeness) -> io::Result<()> {
        match look(self.tree, path)? {
            // A way back that was killed may have made it and no more.
            Some(now)
                if now.is_folder()
                    && self.is_in_doubt
                    && now.traits.mode & 0o777 == 0o700
                    && now.traits.mode != like.traits.mode => {}
            Some(now) if now.is_folder() => return Ok(()),
            Some(_) => {
                self.obstacle(path, "has been taken by a file");
                return Ok(());
            }
            None if self.has_folder(path)? => self.tree.apply(Edit::MakeFolder { path, mode: 0o700 })?,
            None => return Ok(()),
        }
        // The last release kept no attributes.
        if !like.impose(self.tree, path)?
            && (like.attributes.is_some() || self.tree.stat(path)?.traits.user != like.traits.user)
        {
            self.remark(path, "is back, but could not be given all of its owner, group, mode and attributes");
        }
        self.step(Action::Restored, path, None);
        Ok(())
    }

    pub(super) fn rename_folder_back(&mut self, from: &Path, to: &Path, list: Option<&str>) -> io::Result<()> {
        let is_back = look(self.tree, from)?.is_some_and(|now| now.is_folder());
        let obstacle = match look(self.tree, to)? {
            None if is_back && self.is_in_doubt => return Ok(()),
            None => Some((to, "is gone")),
            Some(now) if !now.is_folder() => Some((to, "has changed")),
            // With no list, the two cannot be told apart.
            Some(_) if is_back && list.is_none() && self.is_in_doubt => return Ok(()),
            Some(_) if is_back && list.is_none() => Some((from, "exists again")),
            Some(_) => None,
        };
        if let Some((path, problem)) = obstacle {
            self.obstacle(path, problem);
            return Ok(());
        }
        let list = list.map(|name| self.folder.join(name));
        let held = list.as_deref().map(inventory::read).transpose()?;
        let (mut strangers, has_own) = self.strangers(to, held.as_ref())?;
        let gone = held.as_ref().map(|held| self.gone(held, [to, from])).unwrap_or_default();
        if self.has_folder(from)? && (has_own || strangers.is_empty()) {
            self.merge(to, from, to, &strangers)?;
            // One may have come in between the look and the move.
            if strangers.is_empty() && !is_back {
                strangers = self.strangers(from, held.as_ref())?.0;
                if !strangers.is_empty() && look(self.tree, to)?.is_none() {
                    self.merge(from, to, from, &[])?;
                    self.merge(to, from, to, &strangers)?;
                }
            }
        }
        for stranger in &strangers {
            let is_new = held.as_ref().is_some_and(|held| !held.contains_key(stranger));
            self.obstacle(&to.join(stranger), if is_new { "is new" } else { "has changed" });
        }
        gone.iter()
            .for_each(|name| self.shortfall(&to.join(name), "is gone, and so is not moved back with its folder"));
        self.spent.extend(list);
        Ok(())
    }

    /// What a folder held, and is now under neither of its names.
    fn gone(&mut self, held: &HashMap<PathBuf, Mark>, roots: [&Path; 2]) -> Vec<PathBuf> {
        let mut names: Vec<_> = held.keys().filter(|name| !has_reserved_name(name)).collect();
        names.sort();
        let mut gone = Vec::<PathBuf>::new();
        for name in names {
            let is_missing = |root: &Path| look(self.tree, &root.join(name)).is_ok_and(|found| found.is_none());
            if gone.last().is_none_or(|folder| !name.starts_with(folder)) && roots.into_iter().all(is_missing) {
                gone.push(name.clone());
            }
        }
        gone
    }

    /// What is in a folder and was not when it was renamed, and whether there is anything else.
    fn strangers(&mut self, folder: &Path, held: Option<&HashMap<PathBuf, Mark>>) -> io::Result<(Vec<PathBuf>, bool)> {
        let (mut strangers, mut has_own, aliases) = (Vec::new(), false, &mut self.aliases);
        let Some(held) = held else { return Ok((strangers, true)) };
        inventory::walk(self.tree, folder, |path, now| {
            let is_own = held.get(path).is_some_and(|mark| aliases.is_as(now, Left::As(*mark)));
            if !is_own {
                strangers.push(path.into());
            }
            has_own |= is_own;
            Ok(is_own)
        })?;
        strangers.sort();
        Ok((strangers, has_own || held.is_empty()))
    }

    /// Moves a folder in one step if it can, and else name by name. `strangers` are sorted, relative to `root`, and stay.
    fn merge(&mut self, now: &Path, path: &Path, root: &Path, strangers: &[PathBuf]) -> io::Result<()> {
        let mut waiting = vec![(now.to_owned(), path.to_owned())];
        let mut emptied = Vec::new();
        while let Some((now, path)) = waiting.pop() {
            let relative = now.strip_prefix(root).unwrap_or(&now);
            let stranger = strangers
                .get(strangers.partition_point(|it| it.as_path() < relative))
                .filter(|it| it.starts_with(relative));
            let Some(was) = &look(self.tree, &now)?.filter(|_| stranger.is_none_or(|it| it != relative)) else {
                continue;
            };
            if !was.is_folder() {
                self.move_back(&now, &path, was, None)?;
                continue;
            }
            if stranger.is_none() && look(self.tree, &path)?.is_none() {
                match self.tree.apply(Edit::Rename { from: &now, to: &path, was, replaced: None }) {
                    Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {}
                    renamed => renamed.map(|()| self.step(Action::Moved, &path, Some(&now)))?,
                }
                // A pool may rename a folder on some of its branches and not on others.
                if look(self.tree, &now)?.is_none() {
                    continue;
                }
            }
            let like = Likeness::of(self.tree, &now, was);
            self.make_folder_again(&path, &like)?;
            if look(self.tree, &path)?.is_some_and(|it| it.is_folder()) {
                for entry in self.tree.list(&now)? {
                    let name = entry?.0;
                    waiting.push((now.join(&name), path.join(&name)));
                }
                emptied.extend(stranger.is_none().then_some(now));
            }
        }
        emptied.iter().rev().try_for_each(|folder| self.remove_new_folder(folder))
    }
}
