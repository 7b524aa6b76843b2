//! Decides what to write down, and what to keep, for each change.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::super::disk::Disk;
use super::super::tree::{self, Edit, FileCopy, FileId, FileKind, Handle, Stat, Traits, Tree};
use super::Ending;
use super::log::Log;
use super::record::{Fingerprint, Record, Subject};
use super::revert::{BLOCKS_FILE, Reverter};
use super::stash::{self, Stashes};
use crate::runtime::{Guard, Limit};
use crate::text::shown;

const BLOCK: u64 = 64 << 10;
/// With no stash on its disk, a file up to this size is copied to the home.
const MAX_COPIED: u64 = 64 << 20;

/// One journal, and what is known about the files in it.
pub(super) struct Part {
    pub(super) log: Log,
    pub(super) stashes: Stashes,
    blocks: Option<File>,
    blocks_length: u64,
    /// A record is missing that only an undo, long after, would need.
    is_incomplete: bool,
    subjects: HashMap<FileId, Subject>,
    fingerprints: Vec<Option<Fingerprint>>,
    /// Files made since this journal began. Nothing of them needs saving.
    new: HashSet<FileId>,
    /// For each file written in place: its first size, and the blocks that have been saved.
    edited: HashMap<FileId, (u64, HashSet<u64>)>,
    pub(super) last_change: Instant,
}

impl Part {
    pub(super) fn new(log: Log, downloads: Vec<PathBuf>) -> Self {
        Self {
            stashes: Stashes::new(&log.folder, downloads),
            log,
            blocks: None,
            blocks_length: 0,
            is_incomplete: false,
            subjects: HashMap::new(),
            fingerprints: Vec::new(),
            new: HashSet::new(),
            edited: HashMap::new(),
            last_change: Instant::now(),
        }
    }

    pub(super) fn create(&mut self, disk: &mut Disk, path: &Path, like: Option<Traits>) -> io::Result<(Handle, Stat)> {
        let record = Record::Created { path: path.into(), subject: self.fingerprints.len() };
        let (file, stat) = Self::record(&mut self.log, &record, || disk.create(path, like))?;
        self.adopt(&stat);
        self.new.insert(stat.id);
        Ok((file, stat))
    }

    /// Writes a record, then makes its change. If that fails, the record goes again.
    fn record<T>(log: &mut Log, record: &Record, change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        let before = log.length();
        log.append(record)?;
        change().or_else(|error| log.cut(before).and(Err(error)))
    }

    fn subject(&mut self, stat: &Stat) -> Subject {
        *self.subjects.entry(stat.id).or_insert_with(|| {
            self.fingerprints.push(Some(stat.into()));
            self.fingerprints.len() - 1
        })
    }

    /// Takes a new file or link as the subject that its record has named in advance.
    fn adopt(&mut self, stat: &Stat) {
        self.subjects.remove(&stat.id);
        self.edited.remove(&stat.id);
        self.subject(stat);
    }

    pub(super) fn refresh(&mut self, stat: io::Result<Stat>) {
        if let Some((stat, subject)) = stat.ok().and_then(|stat| Some((stat, *self.subjects.get(&stat.id)?))) {
            self.fingerprints[subject] = Some((&stat).into());
        }
    }

    /// Call once a name has gone for good. The system may give the id to another file.
    fn forget(&mut self, was: &Stat) {
        if was.links <= 1 || was.is_folder() {
            self.edited.remove(&was.id);
            self.new.remove(&was.id);
            if let Some(subject) = self.subjects.remove(&was.id) {
                self.fingerprints[subject] = None;
            }
        }
    }

    /// Keeps a file that is about to lose its name, and removes the name unless `leave` is set.
    /// False if there is no place to keep it.
    fn stash(&mut self, disk: &mut Disk, path: &Path, was: &Stat, leave: bool) -> io::Result<bool> {
        let log = &mut self.log;
        let is_kept = self.stashes.keep(path, was, "", |stash| {
            Self::record(log, &Record::Stashed { path: path.into(), stash: stash.into() }, || {
                // With a link, the name is never missing while it is being replaced.
                match leave.then(|| disk.apply(Edit::HardLink { path: stash, source: path, was })) {
                    Some(Ok(())) => Ok(()),
                    _ => disk.apply(Edit::Rename { from: path, to: stash, was, replaced: None }),
                }
            })
        })?;
        if is_kept {
            return Ok(true);
        }
        let stash = self.stashes.name_in_home("");
        let is_copied = match was.kind {
            FileKind::File if was.size <= MAX_COPIED => {
                FileCopy::exact(was).make(disk, path, &stash, None).map(|_| true)?
            }
            FileKind::Link => disk
                .read_link(path)
                .and_then(|it| disk.apply(Edit::Symlink { path: &stash, target: &it }))
                .map(|()| true)?,
            _ => false,
        };
        self.stashes.bytes += if is_copied { was.size } else { 0 };
        let record =
            if is_copied { Record::Stashed { path: path.into(), stash } } else { Record::Lost { path: path.into() } };
        Self::record(&mut self.log, &record, || if leave { Ok(()) } else { tree::remove(disk, path) })?;
        self.forget(was);
        Ok(is_copied)
    }

    /// Returns false if something was destroyed for good.
    pub(super) fn apply(&mut self, disk: &mut Disk, edit: Edit) -> io::Result<bool> {
        let record = match edit {
            Edit::MakeFolder { path, .. } => Record::MadeFolder { path: path.into() },
            Edit::Symlink { path, .. } => Record::Created { path: path.into(), subject: self.fingerprints.len() },
            Edit::HardLink { path, was, .. } if self.new.contains(&was.id) => {
                Record::Created { path: path.into(), subject: self.subject(was) }
            }
            Edit::HardLink { path, source, .. } => Record::Linked { path: path.into(), source: source.into() },
            Edit::Remove { path, was, .. } if was.is_folder() => {
                Record::RemovedFolder { path: path.into(), traits: was.traits }
            }
            Edit::Remove { was, .. } if self.new.contains(&was.id) => {
                let start = self.note_discarded(edit.path());
                disk.apply(edit).or_else(|error| self.log.cut(start).and(Err(error)))?;
                self.forget(was);
                return Ok(true);
            }
            Edit::Remove { path, was, copy: Some(to) } if was.kind == FileKind::File && was.links == 1 => {
                // The copy is now the only one, and is to be looked after like any old file.
                self.new.remove(&disk.stat(to)?.id);
                Record::Transferred { from: path.into(), to: to.into(), traits: was.traits }
            }
            Edit::Remove { path, was, .. } => return self.stash(disk, path, was, false),
            Edit::Rename { from, to, was, replaced: Some(old) } => return self.rename_over(disk, from, to, was, old),
            Edit::Rename { from, to, .. } => Record::Renamed { from: from.into(), to: to.into() },
            Edit::SetMode { path, was, .. } | Edit::SetTimes { path, was, .. } if self.new.contains(&was.id) => {
                disk.apply(edit)?;
                self.refresh(disk.stat(path));
                return Ok(true);
            }
            Edit::SetMode { path, was, .. } => Record::Attributes {
                path: path.into(),
                mode: Some(was.traits.mode),
                modified: None,
                subject: self.subject(was),
            },
            Edit::SetTimes { path, was, .. } => Record::Attributes {
                path: path.into(),
                mode: None,
                modified: Some(was.traits.modified),
                subject: self.subject(was),
            },
        };
        Self::record(&mut self.log, &record, || disk.apply(edit))?;
        match edit {
            Edit::Symlink { path, .. } => self.adopt(&disk.stat(path)?),
            Edit::Remove { was, .. } => self.forget(was),
            Edit::SetMode { path, .. } | Edit::SetTimes { path, .. } => self.refresh(disk.stat(path)),
            Edit::MakeFolder { .. } | Edit::HardLink { .. } | Edit::Rename { .. } => {}
        }
        Ok(true)
    }

    /// Returns where the record starts. On a full disk it is left out, so that the file can still go and make room.
    fn note_discarded(&mut self, path: &Path) -> u64 {
        let start = self.log.length();
        self.is_incomplete |= self.log.append(&Record::Discarded { path: path.into() }).is_err();
        start
    }

    fn rename_over(&mut self, disk: &mut Disk, from: &Path, to: &Path, was: &Stat, old: &Stat) -> io::Result<bool> {
        let (start, is_new) = (self.log.length(), self.new.contains(&old.id));
        let is_kept = match old.kind {
            _ if is_new => {
                self.note_discarded(to);
                true
            }
            FileKind::Folder => {
                self.log.append(&Record::RemovedFolder { path: to.into(), traits: old.traits }).map(|()| true)?
            }
            _ => self.stash(disk, to, old, true)?,
        };
        // A new file that takes a lost one's place is all that is left of it, and stays there.
        let record = match !is_kept && self.new.contains(&was.id) {
            true => Record::Discarded { path: from.into() },
            false => Record::Renamed { from: from.into(), to: to.into() },
        };
        match Self::record(&mut self.log, &record, || disk.apply(Edit::Rename { from, to, was, replaced: Some(old) })) {
            Ok(()) if is_new || old.is_folder() => self.forget(old),
            Ok(()) => {}
            Err(error) => {
                let last = self.log.records_back_to(start)?.next().transpose()?;
                // A link that stayed in the stash would make the file look shared.
                if let Some((_, Record::Stashed { stash, .. })) = &last
                    && tree::look(disk, to)?.is_some()
                {
                    self.log.cut(start)?;
                    return tree::remove(disk, stash).and(Err(error));
                }
                Reverter::new(disk, &self.log.folder).in_doubt().revert_log(&mut self.log, start)?;
                return Err(error);
            }
        }
        Ok(is_kept)
    }

    /// Saves what lies between `start` and `end` of a file, as far as it was there at first and is not yet saved.
    pub(super) fn save(
        &mut self,
        disk: &mut Disk,
        guard: &Guard,
        file: Handle,
        path: &Path,
        id: FileId,
        Range { start, end }: Range<u64>,
    ) -> io::Result<()> {
        if self.new.contains(&id) {
            return Ok(());
        }
        if !self.edited.contains_key(&id) {
            let stat = disk.file_stat(file)?;
            let subject = self.subject(&stat);
            self.log.append(&Record::Edited {
                path: path.into(),
                size: stat.size,
                modified: stat.traits.modified,
                subject,
            })?;
            self.edited.insert(id, (stat.size, HashSet::new()));
        }
        let Some((size, saved)) = self.edited.get_mut(&id).filter(|(size, _)| start < *size) else { return Ok(()) };
        for block in start / BLOCK..end.min(*size).div_ceil(BLOCK) {
            if saved.contains(&block) {
                continue;
            }
            let mut bytes = vec![0; BLOCK.min(*size - block * BLOCK) as usize];
            guard.spend(Limit::BytesWritten, bytes.len() as u64)?;
            let mut length = 0;
            while let read @ 1.. = disk.read(file, &mut bytes[length..], block * BLOCK + length as u64)? {
                length += read;
            }
            let blocks = self.blocks.take().map_or_else(|| File::create(self.log.folder.join(BLOCKS_FILE)), Ok)?;
            self.blocks.insert(blocks).write_all_at(&bytes[..length], self.blocks_length)?;
            let (offset, length) = (block * BLOCK, length as u64);
            self.log.append(&Record::Overwritten {
                path: path.into(),
                offset,
                length,
                saved_at: self.blocks_length,
            })?;
            self.blocks_length += length;
            saved.insert(block);
        }
        Ok(())
    }

    pub(super) fn keep(mut self, keeps_undo_data: bool, ending: &mut Ending) {
        let folder = self.log.folder.clone();
        self.log.guard = None;
        let bytes = self.stashes.bytes + self.blocks_length + self.log.length();
        let sealed = keeps_undo_data.then(|| {
            if self.is_incomplete {
                return Err(io::ErrorKind::StorageFull.into());
            }
            self.log.append(&Record::Sealed(self.fingerprints))?;
            stash::write_size(&folder, bytes)?;
            self.log.mark_kept()
        });
        if let Some(Ok(())) = sealed {
            ending.undo_bytes += bytes;
            return;
        }
        ending.warnings.extend(
            sealed
                .and_then(Result::err)
                .map(|error| format!("these changes cannot be undone: cannot write to {}: {error}", shown(&folder))),
        );
        match self.log.remove() {
            Ok(()) => stash::discard(&folder),
            Err(error) => ending
                .warnings
                .push(format!("the next run will take these changes back: cannot close the journal: {error}")),
        }
    }
}
