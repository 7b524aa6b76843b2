//! Removes files and folders so that they can come back.

use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::io::Errno;

use super::super::super::copy::{FileCopy, Likeness};
use super::super::super::disk::Disk;
use super::super::super::rules::RESERVED_PREFIX;
use super::super::super::tree::{self, Edit, FileKind, Stat, Tree, parent};
use super::super::log::Slot;
use super::super::mark::{Left, Mark};
use super::super::record::Record;
use super::super::stash::{Kept, Wish};
use super::Part;
use crate::base::text::shown;

/// With no lasting place on its disk, a file up to this size is copied to the home.
const MAX_COPIED: u64 = 64 << 20;
/// For the name in the home, which a record about a file in a download may get.
const NAME_BYTES: usize = 40;

/// A file that is kept inside a download until the run ends.
pub(super) struct InDownload {
    pub(super) slot: Slot,
    path: PathBuf,
    kept: PathBuf,
}

fn can_be_copied(file: &Stat) -> bool {
    file.kind == FileKind::Link || (file.kind == FileKind::File && file.size <= MAX_COPIED)
}

/// Another program has changed or replaced the file since it was looked at.
pub(super) fn changed_meanwhile() -> io::Error {
    Errno::BUSY.into()
}

pub(super) fn is_still(disk: &mut Disk, path: &Path, was: &Stat) -> bool {
    disk.stat(path).is_ok_and(|now| Mark::of(&now) == Mark::of(was))
}

impl Part {
    /// Finds a place for a file, writes that down, and has `put` take it there.
    pub(super) fn stash_by(
        &mut self,
        disk: &mut Disk,
        wish: Wish,
        mut put: impl FnMut(&mut super::Log, &mut Disk, &Path) -> io::Result<()>,
    ) -> io::Result<(Slot, Kept)> {
        let (log, name, mut slot) = (&mut self.log, self.names.next_long("kept"), None);
        let kept = self.stashes.keep(disk, wish, &name, |disk, kept| {
            let record =
                Record::Stashed { path: wish.path.into(), stash: kept.path.clone(), file: Some(Mark::of(wish.was)) };
            // JSON takes at most six bytes for one.
            let room = if kept.is_in_download { 6 * log.folder.as_os_str().len() + NAME_BYTES } else { 0 };
            let written = slot.insert(log.append(&record, room)?);
            put(log, disk, &kept.path).or_else(|error| log.cut(written.offset).and(Err(error)))
        })?;
        Ok((slot.ok_or(Errno::INVAL)?, kept))
    }

    /// With `must_be_same`, whatever has taken the file's place, or has been written to it, stays where it is.
    fn stash(&mut self, disk: &mut Disk, wish: Wish, must_be_same: bool) -> io::Result<(Slot, Kept)> {
        let Wish { path, was, .. } = wish;
        let rename =
            |_: &mut _, disk: &mut Disk, to: &Path| disk.apply(Edit::Rename { from: path, to, was, replaced: None });
        let (slot, kept) = self.stash_by(disk, wish, rename)?;
        let refusal = match was.is_folder() {
            true => {
                disk.list(&kept.path).map_or(true, |mut names| names.next().is_some()).then(|| Errno::NOTEMPTY.into())
            }
            false => (must_be_same && !is_still(disk, &kept.path, was)).then(changed_meanwhile),
        };
        match refusal {
            // If even this fails, the record stays, and says where the file is.
            Some(error) => disk
                .apply(Edit::Restore { kept: &kept.path, path, was })
                .and_then(|()| self.log.cut(slot.offset))
                .and(Err(error)),
            None => Ok((slot, kept)),
        }
    }

    /// Call once a file is in its place to stay. `own` is the record that made it, if it is this journal's alone.
    /// Such a file is deleted for good, so that an extension can make room as it would natively.
    pub(super) fn stashed(
        &mut self,
        disk: &mut Disk,
        Wish { path, was, .. }: Wish,
        (slot, kept): (Slot, Kept),
        own: Option<Slot>,
    ) -> io::Result<()> {
        if let Some(created) = own.filter(|_| is_still(disk, &kept.path, was)) {
            self.log.void(slot)?;
            self.log.void(created)?;
            return tree::remove(disk, &kept.path);
        }
        if kept.is_in_download {
            self.has_lost |= !can_be_copied(was);
            self.in_downloads.push(InDownload { slot, path: path.into(), kept: kept.path.clone() });
        }
        self.stashes.count(was);
        self.last_kept = Some(kept.path);
        Ok(())
    }

    pub(super) fn wish<'a>(&self, path: &'a Path, was: &'a Stat) -> Wish<'a> {
        Wish { path, was, may_be_in_download: !self.is_way_back || can_be_copied(was) }
    }

    pub(super) fn remove_file(&mut self, disk: &mut Disk, path: &Path, was: &Stat) -> io::Result<()> {
        let (own, wish) = (self.writes.release(&mut self.log, disk, path, was)?, self.wish(path, was));
        match (self.stash(disk, wish, self.is_way_back), own) {
            (Ok(stashed), own) => self.stashed(disk, wish, stashed, own),
            // The disk may be too full for a record, and this makes room.
            (Err(_), Some(created)) if is_still(disk, path, was) => {
                disk.apply(Edit::Remove { path, was }).and_then(|()| self.log.void(created))
            }
            (Err(error), _) => Err(error),
        }
    }

    pub(super) fn remove_folder(&mut self, disk: &mut Disk, path: &Path, was: &Stat) -> io::Result<()> {
        let Some(record) = self.stash_folder(disk, path, was)? else { return Ok(()) };
        self.log.record(&record, 0, || disk.apply(Edit::Remove { path, was })).map(drop)
    }

    /// Keeps an empty folder whole if a new one could not be the same: another user's, or one on some branch of a
    /// pool. Otherwise it is still there, and this gives the record for removing it.
    pub(super) fn stash_folder(&mut self, disk: &mut Disk, path: &Path, was: &Stat) -> io::Result<Option<Record>> {
        // A pool would remove or replace it on the branches where it is empty.
        if disk.list(path).is_ok_and(|mut names| names.next().is_some()) {
            disk.check_access(parent(path), Access::WRITE_OK)?;
            return Err(Errno::NOTEMPTY.into());
        }
        let like = Likeness::of(disk, path, was);
        let is_place_free = self.removes_only_new_folders || self.made.contains(path) || !disk.is_pooled(path);
        let can_be_made_again = is_place_free && self.stashes.user.can_recreate(was) && like.attributes.is_some();
        if !can_be_made_again && disk.check_access(path, Access::READ_OK | Access::WRITE_OK).is_ok() {
            match self.stash(disk, Wish { path, was, may_be_in_download: false }, true) {
                Ok(_) => return Ok(None),
                Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => return Err(error),
                Err(_) => {}
            }
        }
        self.made.remove(path);
        Ok(Some(Record::RemovedFolder { path: path.into(), like }))
    }

    /// The original is not kept, since the copy can be copied back. But that could not restore its other names,
    /// or another user's ownership.
    pub(super) fn finish_move(&mut self, disk: &mut Disk, path: &Path, was: &Stat, to: &Path) -> io::Result<()> {
        self.writes.release(&mut self.log, disk, path, was)?;
        let like = Likeness::of(disk, path, was);
        let has_twins = was.links > 1 || disk.branches(path).is_some_and(|all| all.len() > 1);
        if was.kind != FileKind::File || has_twins || !self.stashes.user.can_recreate(was) {
            let wish = Wish { path, was, may_be_in_download: was.kind != FileKind::File };
            match self.stash(disk, wish, true) {
                Err(error) if was.kind == FileKind::File && error.kind() == io::ErrorKind::CrossesDevices => {}
                stashed => return self.stashed(disk, wish, stashed?, None),
            }
        }
        let copy = disk.stat(to)?;
        let Some(created) = self.writes.release(&mut self.log, disk, to, &copy)? else {
            // Another program has touched the copy already, so the original must not go for good.
            let wish = self.wish(path, was);
            return self.stash(disk, wish, true).and_then(|stashed| self.stashed(disk, wish, stashed, None));
        };

        // Under a name that nobody else uses, it can be looked at and deleted with nothing in between.
        let last_name = format!("{RESERVED_PREFIX}{}", self.names.next("moved"));
        let hidden = path.with_file_name(&last_name);
        let record = Record::Transferred {
            from: path.into(),
            to: to.into(),
            original: Mark::of(was),
            like,
            copy: Left::As(Mark::of(&copy)),
            last_name: Some(last_name),
        };
        let moved =
            self.log.record(&record, 0, || disk.apply(Edit::Rename { from: path, to: &hidden, was, replaced: None }));
        let error = match moved {
            Ok(_) if is_still(disk, &hidden, was) && is_still(disk, to, &copy) => {
                return disk.apply(Edit::Remove { path: &hidden, was }).and_then(|()| self.log.void(created));
            }
            Ok((slot, ())) => {
                disk.apply(Edit::Restore { kept: &hidden, path, was })?;
                self.log.cut(slot.offset)?;
                changed_meanwhile()
            }
            Err(error) => error,
        };
        self.writes.adopt(&mut self.log, created, to, &copy).and(Err(error))
    }

    /// Takes what is kept inside a download out of it: to the home, or else for good. Gives warnings.
    pub(in super::super) fn clear_downloads(&mut self, disk: &mut Disk) -> Vec<String> {
        let mut warnings = Vec::new();
        for InDownload { slot, path, kept } in std::mem::take(&mut self.in_downloads) {
            let Ok(was) = disk.stat(&kept) else { continue };
            let stash = self.log.folder.join(self.names.next("kept"));
            let copied = can_be_copied(&was).then(|| copy_to_home(disk, &kept, &stash, &was));
            let record = match copied {
                Some(Ok(())) => Record::Stashed { path, stash, file: Some(Mark::of(&was)) },
                Some(Err(error)) => {
                    warnings.push(format!(
                        "{} is kept as {}: cannot copy it to the home: {error}",
                        shown(&path),
                        shown(&kept)
                    ));
                    continue;
                }
                None => {
                    self.stashes.bytes = self.stashes.bytes.saturating_sub(was.size);
                    Record::Lost { path }
                }
            };
            if let Err(error) = self.log.amend(slot, &record).and_then(|()| tree::remove(disk, &kept)) {
                warnings.push(format!("cannot remove {}: {error}", shown(&kept)));
            }
        }
        warnings
    }
}

fn copy_to_home(disk: &mut Disk, from: &Path, to: &Path, was: &Stat) -> io::Result<()> {
    let like = Likeness::of(disk, from, was);
    if was.kind == FileKind::Link {
        let target = disk.read_link(from)?;
        return disk.apply(Edit::Symlink { path: to, target: &target }).and_then(|()| like.impose(disk, to).map(drop));
    }
    FileCopy { length: was.size, is_durable: true, guard: None }
        .make(disk, from, to, |tree| like.impose(tree, to).map(drop))
}
