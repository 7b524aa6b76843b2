//! Decides what to write down, and what to keep, for each change.

mod removing;
mod renaming;

use std::collections::HashSet;
use std::io;
use std::path::{Path, PathBuf};

use super::super::disk::Disk;
use super::super::tree::{Edit, Handle, Setting, Stat, Time, Tree};
use super::log::{Log, ROOM_TO_GROW};
use super::mark::{Left, Mark};
use super::record::Record;
use super::stash::Stashes;
use super::store::Names;
use super::writes::{Writes, Writing, unborn};

/// One journal, and what is known about the files in it.
pub(super) struct Part {
    pub(super) log: Log,
    pub(super) stashes: Stashes,
    pub(super) writes: Writes,
    pub(super) names: Names,
    /// The way back means one particular file, and makes sure that it got that one. A guest means whatever has the name.
    is_way_back: bool,
    /// The way back from a run removes only folders that the run has made, so their branch of a pool is of no account.
    pub(super) removes_only_new_folders: bool,
    /// Folders that this journal has made.
    made: HashSet<PathBuf>,
    in_downloads: Vec<removing::InDownload>,
    /// Where the last change has put what it removed.
    pub(super) last_kept: Option<PathBuf>,
    /// The last change was a rename of a file onto another of its names, which does nothing.
    pub(super) last_did_nothing: bool,
    /// Something has been destroyed that no undo can bring back.
    pub(super) has_lost: bool,
}

impl Part {
    pub(super) fn new(log: Log, is_way_back: bool) -> Self {
        Self {
            stashes: Stashes::new(&log.folder, &log.header),
            log,
            writes: Writes::default(),
            names: Names::new(),
            is_way_back,
            removes_only_new_folders: false,
            made: HashSet::new(),
            in_downloads: Vec::new(),
            last_kept: None,
            last_did_nothing: false,
            has_lost: false,
        }
    }

    pub(super) fn bytes(&self) -> u64 {
        self.stashes.bytes + self.writes.saved_bytes + self.log.length()
    }

    pub(super) fn create(&mut self, disk: &mut Disk, path: &Path, mode: u32) -> io::Result<(Handle, Stat)> {
        let record = Record::Created { path: path.into(), left: unborn(0) };
        let (slot, (file, stat)) = self.log.record(&record, ROOM_TO_GROW, || disk.create(path, mode))?;
        let adopted = self.writes.adopt(&mut self.log, slot, path, &stat);
        if adopted.is_err() {
            disk.close(file);
        }
        adopted.map(|()| (file, stat))
    }

    pub(super) fn before_write(
        &mut self,
        disk: &mut Disk,
        file: Handle,
        path: &Path,
        writing: Writing,
    ) -> io::Result<()> {
        self.writes.before((&mut self.log, &mut self.names, disk), (file, path), writing)
    }

    pub(super) fn apply(&mut self, disk: &mut Disk, edit: Edit) -> io::Result<()> {
        (self.last_kept, self.last_did_nothing) = (None, false);
        let record = match edit {
            Edit::Remove { path, was } if was.is_folder() => return self.remove_folder(disk, path, was),
            Edit::Remove { path, was } => return self.remove_file(disk, path, was),
            Edit::FinishMove { path, was, copy } => return self.finish_move(disk, path, was, copy),
            Edit::Rename { from, to, was, replaced } => return self.rename(disk, from, to, was, replaced),
            Edit::Set { path, setting, .. } => return self.set(disk, path, setting),
            Edit::Symlink { path, target } => {
                let record = Record::Created { path: path.into(), left: unborn(target.as_os_str().len() as u64) };
                let (slot, ()) = self.log.record(&record, ROOM_TO_GROW, || disk.apply(edit))?;
                return disk.stat(path).map_or(Ok(()), |link| self.writes.adopt(&mut self.log, slot, path, &link));
            }
            Edit::MakeFolder { path, .. } => Record::MadeFolder { path: path.into() },
            Edit::Restore { path, was, .. } if was.is_folder() => Record::MadeFolder { path: path.into() },
            Edit::Restore { path, was, .. } => Record::Created { path: path.into(), left: Left::As(Mark::of(was)) },
            Edit::HardLink { path, source, was } => {
                self.writes.release(&mut self.log, disk, source, was)?;
                Record::Linked { path: path.into(), source: source.into(), file: Some(Mark::of(was)) }
            }
            Edit::Unlink { path, was, other } => {
                Record::Unlinked { path: path.into(), source: other.into(), file: Mark::of(was) }
            }
        };
        self.log.record(&record, 0, || disk.apply(edit))?;
        if let Edit::MakeFolder { path, .. } = edit {
            self.made.insert(path.into());
        }
        Ok(())
    }

    fn set(&mut self, disk: &mut Disk, path: &Path, setting: Setting) -> io::Result<()> {
        let was = &disk.stat(path)?;
        let edit = Edit::Set { path, was, setting };
        let (mut left, mut left_mode) = (Left::As(Mark::of(was)), None);
        let (mut mode, mut times, mut attributes, mut owners) = (None, None, None, None);
        match setting {
            Setting::FirstOwner(..) => return disk.apply(edit),
            Setting::Owner(user, group) => {
                let before = (was.traits.user, was.traits.group);
                owners = Some([before, (user.unwrap_or(before.0), group)]);
            }
            Setting::Mode(new) => (mode, left_mode) = (Some(was.traits.mode), Some(new)),
            // An ACL sets the mode too.
            Setting::Attributes(_) => (mode, attributes) = (Some(was.traits.mode), Some(disk.attributes(path)?)),
            Setting::Times { modified, .. } => {
                times = Some((was.accessed, was.traits.modified));
                let until =
                    modified.unwrap_or_default().0.max(was.traits.modified.0).max(Time::now().0).saturating_add(2);
                left = Left::Within {
                    inode: Some(was.id.inode).filter(|_| !was.is_folder()),
                    born: None,
                    size: was.size,
                    until,
                };
            }
        }

        // A file that this journal has made is set aside whole, so what it was in between is of no account.
        if let Some(slot) = self.writes.release(&mut self.log, disk, path, was)? {
            self.log.amend(slot, &Record::Created { path: path.into(), left })?;
            let applied = disk.apply(edit);
            if let Some(now) =
                disk.stat(path).ok().filter(|now| (now.id, now.born, now.size) == (was.id, was.born, was.size))
            {
                self.writes.adopt(&mut self.log, slot, path, &now)?;
            }
            return applied;
        }
        let record = |left, left_mode, owners| Record::Set {
            path: path.into(),
            left,
            left_mode,
            mode,
            times,
            attributes: attributes.clone(),
            links: Some(was.links).filter(|_| !was.is_folder()),
            owners,
        };
        let slot = self.log.append(&record(left, left_mode, owners), ROOM_TO_GROW)?;
        match (disk.apply(edit), disk.stat(path)) {
            // Of several attributes, some may have been set.
            (Err(error), _) if attributes.is_none() => self.log.cut(slot.offset).and(Err(error)),
            // A disk may round a time, or keep no modes or owners.
            (applied, Ok(now)) if now.id == was.id => {
                let left = if times.is_some() && Mark::of(&now).size() == Mark::of(was).size() {
                    Left::As(Mark::of(&now))
                } else {
                    left
                };
                let owners = owners.map(|[before, _]| [before, (now.traits.user, now.traits.group)]);
                self.log.amend(slot, &record(left, mode.map(|_| now.traits.mode), owners)).and(applied)
            }
            (applied, _) => applied,
        }
    }
}
