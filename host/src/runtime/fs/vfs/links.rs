//! Making and moving links. The daemon or a native extension may follow one later, with all their rights.

use std::io;
use std::path::{Component, Path};

use rustix::io::Errno;

use super::super::rules::Sight;
use super::super::tree::{Edit, FileKind, moved_along, parent};
use super::resolve::{Follow, MAX_PATH_BYTES};
use super::{At, ROOT, Vfs};
use crate::base::os_text;
use crate::protocol::deputy;

impl Vfs {
    fn check_link(&mut self, path: &Path, target: &Path) -> io::Result<()> {
        let leads_down = target.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
        let spelled: std::path::PathBuf = parent(path).join(target).components().collect();
        // The way there may pass a link that came with the download. One that leads nowhere does no harm.
        let end = self.locate(At(ROOT, &format!(".{}", os_text::encode(&spelled))), Follow::EvenMissing);
        let (end, sight) =
            end.map_or_else(|_| (spelled.clone(), self.rules.sight(&spelled)), |end| (end.path, end.sight));
        let stays_inside =
            leads_down && spelled != parent(path) && sight == Sight::Write && !self.rules.is_pinned(&end, None);
        match (self.rules.below_incoming(path).is_none() && !self.rules.is_above_incoming(path), stays_inside) {
            (true, true) => Ok(()),
            (true, false) => {
                Err(self.forbid("the link", path, "a link's target must be relative, without .., and writable"))
            }
            (false, _) => Err(self.forbid("the link", path, "the incoming folder takes no links")),
        }
    }

    pub(super) fn check_incoming(&self, path: &Path, kind: FileKind) -> io::Result<()> {
        let Some(relative) = self.rules.below_incoming(path) else { return Ok(()) };
        let verdict = deputy::check_incoming(&os_text::encode(&relative), kind == FileKind::Folder);
        verdict.map_err(|why| self.forbid("making", path, why))
    }

    /// In another folder, a link that climbs out of what is moved would lead to a place of the guest's choice.
    pub(super) fn check_links_may_move(&mut self, from: &Path, to: &Path, kind: FileKind) -> io::Result<()> {
        if kind == FileKind::Link {
            return self.tree.read_link(from).and_then(|target| self.check_link(to, &target));
        }
        let mut folders = Vec::from_iter((kind == FileKind::Folder).then(|| (from.to_owned(), 0)));
        while let Some((folder, depth)) = folders.pop() {
            self.guard.check()?;
            for entry in self.tree.list(&folder)? {
                let entry = entry?;
                let new_path = moved_along(&folder.join(&entry.0), from, to);
                self.check_incoming(&new_path, entry.1)?;
                match entry {
                    (name, FileKind::Folder, _) => folders.push((folder.join(name), depth + 1)),
                    (name, FileKind::Link, _) => {
                        let target = self.tree.read_link(&folder.join(&name))?;
                        let climbs = target.components().filter(|part| *part == Component::ParentDir).count();
                        if (climbs > depth && parent(from) != parent(to))
                            || self.rules.below_incoming(&new_path).is_some()
                            || self.rules.is_above_incoming(&new_path)
                        {
                            return Err(self.forbid(
                                "moving the link",
                                &folder.join(name),
                                "there it would lead somewhere else",
                            ));
                        }
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    pub(crate) fn symlink(&mut self, target: &str, at: At) -> io::Result<()> {
        let place = self.locate(at, Follow::No)?;
        let target = os_text::to_path(target);
        match target.as_os_str().len() {
            0 => return Err(Errno::NOENT.into()),
            1..=MAX_PATH_BYTES => self.prepare_free(&place, FileKind::Link)?,
            _ => return Err(Errno::NAMETOOLONG.into()),
        }
        self.check_link(&place.path, &target)?;
        self.edit(Edit::Symlink { path: &place.path, target: &target })?;
        self.note_created(&place.path);
        Ok(())
    }

    pub(crate) fn hard_link(&mut self, source: At, at: At) -> io::Result<()> {
        let source = self.locate(source, Follow::IfSlashed)?;
        // A second name could be written, so the first must be writable too.
        self.check_writable(&source)?;
        let (was, place) = (source.stat.ok_or(Errno::NOENT)?, self.locate(at, Follow::No)?);
        self.prepare_free(&place, if was.is_folder() { FileKind::File } else { was.kind })?;
        match was.kind {
            FileKind::Folder | FileKind::Special => return Err(self.disks_first(&source, &place, Errno::PERM.into())),
            FileKind::Link => {
                self.tree.read_link(&source.path).and_then(|target| self.check_link(&place.path, &target))?
            }
            FileKind::File => {}
        }
        if self.rules.is_cache(&source.path) != self.rules.is_cache(&place.path) {
            return Err(Errno::XDEV.into());
        }
        if self.tree.are_apart(parent(&source.path), parent(&place.path)) {
            return Err(Errno::XDEV.into());
        }
        self.edit(Edit::HardLink { path: &place.path, source: &source.path, was: &was })?;
        self.search.is_current = false;
        self.note_read(&source.path, &was);
        self.note_created(&place.path);
        Ok(())
    }
}
