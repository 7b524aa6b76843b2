//! Takes back writes in place, and changes of modes, times and attributes.

use std::io;
use std::path::{Path, PathBuf};

use super::super::super::Action;
use super::super::super::rules::{has_reserved_name, is_within};
use super::super::super::tree::{Edit, FileKind, Handle, OpenFor, Setting, Stat, Time, look, write_all};
use super::super::blocks;
use super::super::mark::{Left, Mark};
use super::super::record::{Record, Saved};
use super::{Mode, Reverter};

impl Reverter<'_> {
    pub(super) fn write_back(
        &mut self,
        path: &Path,
        before: Mark,
        left: Left,
        saved: Option<&Saved>,
        links: Option<u64>,
    ) -> io::Result<()> {
        // Within one tick of the clock, a write can leave a file's mark as it was. So this is asked second.
        if let Some(now) = look(self.tree, path)?
            && !self.is_as(&now, left)
            && before.fits(Mark::of(&now))
            && saved.is_none()
        {
            return Ok(());
        }
        let is_restored =
            self.is_in_doubt && look(self.tree, path)?.is_some_and(|now| self.is_as(&now, Left::As(before)));
        let left = if is_restored { Left::As(before) } else { left };
        let Some(was) = &self.find_to_change(path, left, links)?.filter(|was| was.kind == FileKind::File) else {
            return Ok(());
        };
        let pieces = saved.map(|saved| blocks::open(&self.folder, saved)).transpose()?;
        if before.size() > was.size {
            self.check_room(path, before.size() - was.size)?;
        }
        let file = self.open_for_writing(path, was)?;
        let (tree, is_real) = (&mut *self.tree, self.mode != Mode::Rehearsal);
        let written = tree.set_size(file, Some(path), before.size()).and_then(|()| {
            pieces.into_iter().flatten().take_while(|_| is_real).try_for_each(|piece| {
                let (offset, bytes) = piece?;
                // A whole file may have been kept, of which little has changed.
                let mut now = vec![0; bytes.len()];
                match tree.read(file, &mut now, offset).is_ok_and(|length| now[..length] == bytes) {
                    true => Ok(()),
                    false => write_all(tree, file, Some(path), &bytes, Some(offset)),
                }
            })
        });
        self.tree.close(file);
        written?;
        // In case nzbox is killed before the time is set.
        let restored = self.tree.stat(path)?;
        if restored.size == before.size() {
            self.stands_for(&restored, before);
        }
        self.set_times_back(path, None, before)?;
        self.spent.extend(saved.map(|saved| blocks::path_of(&self.folder, saved)));
        self.step(Action::Restored, path, None);
        Ok(())
    }

    /// The run wrote to a file that it had removed, and a redo keeps that under another name. That matters only if the
    /// file has further names, under which it can be seen.
    pub(super) fn follow_into_undo_data(&mut self, path: PathBuf, left: Left) -> io::Result<PathBuf> {
        if self.is_gone_from_undo_data(&path)? {
            for kept in self.linked_aside.clone().into_iter().rev() {
                if look(self.tree, &kept)?.is_some_and(|file| self.is_as(&file, left)) {
                    return Ok(kept);
                }
            }
        }
        Ok(path)
    }

    fn is_gone_from_undo_data(&mut self, path: &Path) -> io::Result<bool> {
        Ok((has_reserved_name(path) || is_within(path, &self.folder)) && look(self.tree, path)?.is_none())
    }

    /// A change in place would reach a name that the file has got since, such as an importer's.
    fn find_to_change(&mut self, path: &Path, left: Left, links: Option<u64>) -> io::Result<Option<Stat>> {
        if self.is_gone_from_undo_data(path)? {
            return Ok(None);
        }
        let found = self.find(path, left)?;
        if found.zip(links).is_some_and(|(now, links)| now.links > links) {
            self.obstacle(path, "has a new hard link, which would change with it");
            return Ok(None);
        }
        Ok(found)
    }

    /// The run may have made the file read-only while it had it open.
    fn open_for_writing(&mut self, path: &Path, was: &Stat) -> io::Result<Handle> {
        let (file, opened) = match self.tree.open(path, OpenFor::Writing) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                let mode = |mode| Edit::Set { path, was, setting: Setting::Mode(mode) };
                self.tree.apply(mode(was.traits.mode | 0o600)).map_err(|_| error)?;
                let opened = self.tree.open(path, OpenFor::Writing);
                self.tree.apply(mode(was.traits.mode)).and(opened)?
            }
            opened => opened?,
        };
        if Mark::of(&opened) != Mark::of(was) {
            self.tree.close(file);
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, "another program is changing it"));
        }
        Ok(file)
    }

    /// Only a file's owner may set its time, and a wrong time is no reason to stop.
    fn set_times_back(&mut self, path: &Path, accessed: Option<Time>, before: Mark) -> io::Result<()> {
        let was = &self.tree.stat(path)?;
        let setting = Setting::Times { accessed, modified: Some(before.modified()) };
        if self.tree.apply(Edit::Set { path, was, setting }).is_err() {
            self.remark(path, "is restored but for its time, which only its owner may set");
        }
        let now = self.tree.stat(path)?;
        if !now.is_folder() && now.size == before.size() {
            self.stands_for(&now, before);
        }
        Ok(())
    }

    pub(super) fn set_back(&mut self, record: &Record) -> io::Result<()> {
        let Record::Set { path, left, left_mode, mode, times, attributes, links, owners } = record else {
            return Ok(());
        };
        let path = &self.follow_into_undo_data(path.clone(), *left)?;
        let is_as_before = |now: Stat| {
            attributes.is_none()
                && owners.is_none_or(|[before, _]| before == (now.traits.user, now.traits.group))
                && mode.is_none_or(|mode| mode == now.traits.mode)
                && times.is_none_or(|(_, modified)| modified == now.traits.modified)
        };
        if self.is_in_doubt && look(self.tree, path)?.is_some_and(is_as_before) {
            return Ok(());
        }
        let Some(was) = &self.find_to_change(path, *left, *links)? else { return Ok(()) };
        let owner = (was.traits.user, was.traits.group);
        if (left_mode.is_some_and(|left| left != was.traits.mode) && *mode != Some(was.traits.mode))
            || owners.is_some_and(|[a, b]| ![a.0, b.0].contains(&owner.0) || ![a.1, b.1].contains(&owner.1))
        {
            self.obstacle(path, "has changed");
            return Ok(());
        }
        if let Some([(user, group), _]) = owners.filter(|[before, _]| *before != owner) {
            match self.tree.apply(Edit::Set { path, was, setting: Setting::Owner(Some(user), group) }) {
                // A user may take a file out of a group that is not theirs, but not put it back.
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    self.remark(path, &format!("could not be given back to {user}:{group}"))
                }
                applied => applied?,
            }
        }
        if let Some(attributes) = attributes {
            self.tree.apply(Edit::Set { path, was, setting: Setting::Attributes(attributes) })?;
        }
        if let Some(mode) = *mode
            && mode != self.tree.stat(path)?.traits.mode
        {
            self.tree.apply(Edit::Set { path, was, setting: Setting::Mode(mode) })?;
            if mode != self.tree.stat(path)?.traits.mode {
                self.remark(path, &format!("could not be given all of its mode {mode:o}"));
            }
        }
        if let Some((accessed, modified)) = *times {
            self.set_times_back(path, Some(accessed), Mark(was.kind, was.size, modified, left.born().or(was.born)))?;
        }
        self.step(Action::Restored, path, None);
        Ok(())
    }
}
