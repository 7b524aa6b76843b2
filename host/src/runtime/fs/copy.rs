//! Copies a file, and makes something new look like an original.

use std::io;
use std::path::Path;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::attributes::Attributes;
use super::disk::SETUID_SETGID;
use super::tree::{self, Edit, FileKind, Handle, OpenFor, Setting, Stat, Time, Traits, Tree, parent};
use crate::base::progress::Progress;
use crate::runtime::Guard;

/// Small enough that a stop is noticed soon, even on a slow disk.
const COPY_CHUNK: u64 = 16 << 20;

/// All that there is to a file or folder beside its contents.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Likeness {
    pub(super) traits: Traits,
    pub(super) accessed: Time,
    /// `None` if they could not be read.
    pub(super) attributes: Option<Attributes>,
}

impl Likeness {
    pub(super) fn of(tree: &mut dyn Tree, path: &Path, stat: &Stat) -> Self {
        Self { traits: stat.traits, accessed: stat.accessed, attributes: tree.attributes(path).ok() }
    }

    /// What the system takes from a file when its contents change.
    pub(super) fn drop_privileges(&mut self) {
        self.traits.mode &= !SETUID_SETGID;
        self.attributes.iter_mut().for_each(Attributes::drop_privileges);
    }

    /// Makes something new stand in for the original, as far as this user and this disk allow.
    /// True if it now has the same owner, group, mode and attributes.
    pub(super) fn impose(&self, tree: &mut dyn Tree, path: &Path) -> io::Result<bool> {
        let (Traits { mode, user, group, modified }, was) = (self.traits, tree.stat(path)?);
        let mut set = |setting| tree.apply(Edit::Set { path, was: &was, setting }).is_ok();
        let has_owner =
            (was.traits.user, was.traits.group) == (user, group) || set(Setting::FirstOwner(Some(user), group));
        if !has_owner {
            set(Setting::FirstOwner(None, group));
        }
        let mut has_attributes = true;
        if was.kind != FileKind::Link {
            has_attributes = self.attributes.as_ref().is_some_and(|attributes| set(Setting::Attributes(attributes)));
            set(Setting::Mode(if has_owner || was.is_folder() { mode } else { mode & !SETUID_SETGID }));
        }
        set(Setting::Times { accessed: Some(self.accessed), modified: Some(modified) });
        let now = tree.stat(path)?.traits;
        Ok(has_attributes && (now.mode, now.user, now.group) == (mode, user, group))
    }

    /// Passes on what Python's `shutil.move` does. The owner and the group stay those of a new file in that place.
    pub(super) fn pass_on(&self, tree: &mut dyn Tree, path: &Path) -> io::Result<()> {
        let was = tree.stat(path)?;
        // Some drives take none of these, and the data matters more.
        if was.kind != FileKind::Link {
            let _ = self.attributes.as_ref().map(|attributes| add_attributes(tree, path, &was, attributes));
            let mode = if was.is_folder() { self.traits.mode } else { self.traits.mode & !SETUID_SETGID };
            let _ = tree.apply(Edit::Set { path, was: &was, setting: Setting::Mode(mode) });
            let setting = Setting::Times { accessed: Some(self.accessed), modified: Some(self.traits.modified) };
            let _ = tree.apply(Edit::Set { path, was: &was, setting });
        }
        Ok(())
    }
}

/// Returns whether there was anything to add.
pub(super) fn add_attributes(tree: &mut dyn Tree, path: &Path, was: &Stat, added: &Attributes) -> io::Result<bool> {
    let own = tree.attributes(path)?;
    let mut all = own.clone();
    all.add_harmless(added);
    if all != own {
        tree.apply(Edit::Set { path, was, setting: Setting::Attributes(&all) })?;
    }
    Ok(all != own)
}

/// How to copy one file's contents.
#[derive(Clone, Copy)]
pub(super) struct FileCopy<'a> {
    pub(super) length: u64,
    /// Whether the copy must be on disk, because the original is about to go.
    pub(super) is_durable: bool,
    pub(super) guard: Option<&'a Guard>,
}

impl FileCopy<'_> {
    /// Copies `from` to the free name `to`, which is private until `finish` gives it a mode.
    /// On failure the name is free again.
    pub(super) fn make<T>(
        self,
        tree: &mut dyn Tree,
        from: &Path,
        to: &Path,
        finish: impl FnOnce(&mut dyn Tree) -> io::Result<T>,
    ) -> io::Result<T> {
        let source = if self.length > 0 { Some(tree.open(from, OpenFor::Reading)?.0) } else { None };
        let made = tree.create(to, 0o600).and_then(|(new, _)| {
            let filled =
                source.map_or(Ok(()), |source| self.fill(tree, source, new, &Progress::begin("Copying", from)));
            // Some drives set the time anew when a file is closed, so the rest comes after that.
            tree.close(new);
            let finished = filled.and_then(|()| finish(tree)).and_then(|value| {
                if self.is_durable {
                    tree.sync_folder(parent(to))?;
                }
                Ok(value)
            });
            if finished.is_err() {
                let _ = tree::remove(tree, to);
            }
            finished
        });
        if let Some(source) = source {
            tree.close(source);
        }
        made
    }

    fn fill(self, tree: &mut dyn Tree, source: Handle, new: Handle, progress: &Progress) -> io::Result<()> {
        let mut offset = 0;
        while offset < self.length {
            progress.reach(offset, self.length);
            self.guard.map_or(Ok(()), Guard::check)?;
            match tree.copy_range(source, new, offset, COPY_CHUNK.min(self.length - offset))? {
                // Another program has cut the file short.
                0 => return Err(Errno::BUSY.into()),
                length => offset += length,
            }
        }
        if self.is_durable { tree.sync(new) } else { Ok(()) }
    }
}
