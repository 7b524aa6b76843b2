//! Making, removing and renaming names.

use std::io;
use std::path::Path;

use rustix::io::Errno;

use super::super::identity::{Identity, compare};
use super::super::rules::{Sight, is_within};
use super::super::tree::{Edit, FileKind, Stat, look, moved_along, parent};
use super::resolve::{Follow, Place};
use super::{Action, At, Vfs};
use crate::base::os_text;

impl Vfs {
    pub(crate) fn create_folder(&mut self, at: At, mode: u32) -> io::Result<()> {
        let place = self.locate(at, Follow::No).map_err(|error| self.exists_despite_slash(at, error))?;
        self.prepare_free(&place, FileKind::Folder)?;
        // The host must be able to empty these.
        let mode = mode | if self.rules.is_cache(&place.path) { 0o700 } else { 0 };
        self.edit(Edit::MakeFolder { path: &place.path, mode })?;
        self.note_created(&place.path);
        Ok(())
    }

    /// For `file/`, what matters to a maker is that the name is taken.
    fn exists_despite_slash(&mut self, At(base, spelled): At, error: io::Error) -> io::Error {
        let bare = self.locate(At(base, spelled.trim_end_matches('/')), Follow::No);
        if bare.is_ok_and(|place| place.stat.is_some()) { Errno::EXIST.into() } else { error }
    }

    /// Checks that something new may take a place, and makes the passages above it real.
    pub(super) fn prepare_free(&mut self, place: &Place, kind: FileKind) -> io::Result<()> {
        if place.stat.is_some() {
            return Err(Errno::EXIST.into());
        }
        self.check_writable(place)?;
        if place.is_slashed && kind != FileKind::Folder {
            return Err(Errno::NOENT.into());
        }
        self.check_may_hold(&place.path, kind)?;
        self.make_passages(parent(&place.path))
    }

    fn check_may_hold(&self, path: &Path, kind: FileKind) -> io::Result<()> {
        self.check_incoming(path, kind)?;
        if self.rules.may_hold(path, kind) && (kind == FileKind::Folder || !self.rules.is_pinned(path, None)) {
            return Ok(());
        }
        Err(self.forbid("replacing", path, "a granted or protected place keeps its kind"))
    }

    fn make_passages(&mut self, folder: &Path) -> io::Result<()> {
        if self.rules.sight(folder) != Sight::Passage || look(&mut *self.tree, folder)?.is_some() {
            return Ok(());
        }
        self.make_passages(parent(folder))?;
        self.edit(Edit::MakeFolder { path: folder, mode: 0o777 })?;
        self.note_created(folder);
        Ok(())
    }

    /// What is at a place that the guest wants to remove or move.
    pub(super) fn removable(&self, place: &Place) -> io::Result<Stat> {
        self.check_writable(place)?;
        let stat = place.stat.ok_or(Errno::NOENT)?;
        if place.is_dotted {
            return Err(Errno::INVAL.into());
        }
        if self.rules.is_pinned(&place.path, place.folder_id()) {
            return Err(self.forbid("moving or removing", &place.path, "it holds files that no extension may change"));
        }
        Ok(stat)
    }

    pub(crate) fn remove(&mut self, at: At, folder: bool) -> io::Result<()> {
        let place = self.locate(at, Follow::No)?;
        let was = self.removable(&place)?;
        match (folder, was.is_folder()) {
            (true, false) => return Err(Errno::NOTDIR.into()),
            (false, true) => return Err(Errno::ISDIR.into()),
            _ => self.edit(Edit::Remove { path: &place.path, was: &was })?,
        }
        self.name_gone(&place.path, &was);
        self.note(Action::Deleted, &place.path, None);
        Ok(())
    }

    pub(crate) fn rename(&mut self, from: At, to: At) -> io::Result<()> {
        let (from, to) = (self.locate(from, Follow::No)?, self.locate(to, Follow::No)?);
        self.rename_place(&from, &to).map_err(|error| self.disks_first(&from, &to, error))
    }

    #[cfg(confines)]
    pub(crate) fn rename_to_free_name(&mut self, from: At, to: At) -> io::Result<()> {
        let (from, to) = (self.locate(from, Follow::No)?, self.locate(to, Follow::No)?);
        let renamed = match to.stat {
            Some(_) => self.removable(&from).and(Err(Errno::EXIST.into())),
            None => self.rename_place(&from, &to),
        };
        renamed.map_err(|error| self.disks_first(&from, &to, error))
    }

    /// The system tells of two disks before anything else that is wrong, and callers then fall back to a copy.
    pub(super) fn disks_first(&mut self, from: &Place, to: &Place, error: io::Error) -> io::Error {
        let are_granted = from.sight == Sight::Write && to.sight == Sight::Write;
        if are_granted && self.tree.are_apart(parent(&from.path), parent(&to.path)) {
            Errno::XDEV.into()
        } else {
            error
        }
    }

    pub(super) fn rename_place(&mut self, from: &Place, to: &Place) -> io::Result<()> {
        let was = self.removable(from)?;
        let is_download_renamed = self.check_destination(from, to, &was)?;
        let replaced =
            to.stat.filter(|old| compare(&mut *self.tree, (&to.path, old), (&from.path, &was)) != Identity::OneFile);
        let is_onto_itself = to.stat.is_some() && replaced.is_none();
        if is_onto_itself && !self.is_case_change(from, to) {
            return Ok(());
        }
        // Found out now, this spares the journal a list of a folder, or a stash.
        let is_costly = (was.is_folder() || replaced.is_some()) && parent(&from.path) != parent(&to.path);
        if self.rules.is_cache(&from.path) != self.rules.is_cache(&to.path)
            || (is_costly && self.tree.are_apart(parent(&from.path), parent(&to.path)))
        {
            return Err(Errno::XDEV.into());
        }
        if is_onto_itself {
            // The drive would say that the new name is taken, so go by way of a third.
            let between = self.temporary_beside(&from.path);
            self.edit(Edit::Rename { from: &from.path, to: &between, was: &was, replaced: None })?;
            self.tree.apply(Edit::Rename { from: &between, to: &to.path, was: &was, replaced: None })?;
        } else {
            self.edit(Edit::Rename { from: &from.path, to: &to.path, was: &was, replaced: replaced.as_ref() })?;
        }
        if self.tree.real().is_some_and(|real| real.last_did_nothing) {
            return Ok(());
        }
        if is_download_renamed {
            self.rules.download_renamed(&to.path);
        }
        if let Some(replaced) = replaced {
            self.name_gone(&to.path, &replaced);
            self.note(Action::Deleted, &to.path, None);
        }
        for path in self.open.values_mut().filter_map(|open| open.path.as_mut()) {
            if is_within(path, &from.path) {
                *path = moved_along(path, &from.path, &to.path);
            }
        }
        self.search.is_current &= was.links <= 1 && !was.is_folder();
        match self.listed.remove(&from.path) {
            _ if was.is_folder() => self.listed.clear(),
            listed => self.listed.extend(listed.map(|action| (to.path.clone(), action))),
        }
        self.note(Action::Moved, &to.path, Some(&from.path));
        Ok(())
    }

    /// On a drive that ignores letter case, both spellings find the file though only one is listed.
    fn is_case_change(&mut self, from: &Place, to: &Place) -> bool {
        let lower = |place: &Place| os_text::encode(&place.path).to_lowercase();
        let is_listed = |vfs: &mut Self| {
            vfs.tree
                .list(parent(&to.path))
                .map_or(true, |names| names.flatten().any(|(name, ..)| to.path.ends_with(name)))
        };
        from.path != to.path && lower(from) == lower(to) && !is_listed(self)
    }

    /// Checks where `was` is to go. True if it is the download, going to a name that no grant covers.
    pub(super) fn check_destination(&mut self, from: &Place, to: &Place, was: &Stat) -> io::Result<bool> {
        let is_download_renamed = to.sight == Sight::Outside
            && self.rules.movable() == Some(&from.path)
            && self.is_beside_download(&to.path)
            && !self.rules.is_read_only(&to.path);
        if !is_download_renamed {
            self.check_writable(to)?;
        }
        if to.is_dotted || (to.path != from.path && is_within(&to.path, &from.path)) {
            return Err(Errno::INVAL.into());
        }
        match (to.stat.map(|replaced| replaced.is_folder()), was.is_folder()) {
            _ if to.path != from.path && is_within(&from.path, &to.path) => return Err(Errno::NOTEMPTY.into()),
            (Some(false), true) => return Err(Errno::NOTDIR.into()),
            (Some(true), false) => return Err(Errno::ISDIR.into()),
            (None, false) if to.is_slashed => return Err(Errno::NOTDIR.into()),
            _ => {}
        }
        if self.rules.is_pinned(&to.path, to.folder_id()) {
            return Err(self.forbid("replacing", &to.path, "it holds files that no extension may change"));
        }
        self.check_may_hold(&to.path, was.kind)?;
        let is_incoming = self.rules.below_incoming(&to.path).is_some() || self.rules.is_above_incoming(&to.path);
        if was.kind == FileKind::Link || is_incoming || parent(&from.path) != parent(&to.path) {
            self.check_links_may_move(&from.path, &to.path, was.kind)?;
        }
        self.make_passages(parent(&to.path))?;
        Ok(is_download_renamed)
    }
}
