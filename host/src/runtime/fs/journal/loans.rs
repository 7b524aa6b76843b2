//! Files that a process has a writable descriptor of. nzbox does not see those writes, nor when they end.

#![cfg_attr(not(confines), expect(dead_code, reason = "only a process has descriptors"))]

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::ops::Bound;
use std::path::{Path, PathBuf};

use super::super::disk::Disk;
use super::super::identity::are_twins;
use super::super::lease;
use super::super::system::is_pooled;
use super::super::tree::{Edit, FileId, Handle, OpenFor, Stat, Tree, moved_along};
use super::Journaled;
use super::writes::has_room_for_copy;
use crate::base::text::shown;

/// A disk may take this many beside the data, each of 512 bytes.
const SPARE_BLOCKS: u64 = 2048;
const MAX_CUT_IN_PLACE: u64 = 1 << 30;

#[derive(Default)]
pub(super) struct Loans {
    /// Each as it was last seen.
    files: BTreeMap<PathBuf, Stat>,
    /// Those that the run's list of changes already has.
    listed: HashSet<FileId>,
    /// Those whose contents could not be kept.
    unsaved: HashSet<FileId>,
    /// What has been found since this was last taken.
    written: Vec<Written>,
}

pub(in super::super) struct Written {
    /// `None` if it is listed already.
    pub(in super::super) path: Option<PathBuf>,
    pub(in super::super) grown_by: u64,
    pub(in super::super) is_for_good: bool,
}

impl Journaled {
    pub(in super::super) fn disk(&mut self) -> &mut Disk {
        &mut self.disk
    }

    pub(in super::super) fn is_lent(&mut self, path: &Path) -> bool {
        !self.loans.files.is_empty() && self.disk.stat(path).is_ok_and(|file| self.loan_of(path, &file).is_some())
    }

    /// The name under which a file is lent, which may be another of its names.
    fn loan_of(&mut self, path: &Path, file: &Stat) -> Option<PathBuf> {
        if self.loans.files.get(path).is_some_and(|seen| is_same(seen, file)) {
            return Some(path.into());
        }
        let mut linked = self.loans.files.iter().take_while(|_| file.links > 1 && !file.is_folder());
        // A pool may give each name another number.
        let is_it = |(name, seen): &(&PathBuf, &Stat)| {
            is_same(seen, file)
                || (seen.links > 1
                    && self.disk.stat(name).is_ok_and(|now| are_twins(&mut self.disk, (path, file), (name, &now))))
        };
        linked.find(is_it).map(|(name, _)| name.clone())
    }

    /// Call before a process gets a descriptor through which it can write this open file.
    pub(in super::super) fn lend(&mut self, file: Handle, name: Option<&Path>, is_listed: bool) -> io::Result<()> {
        let Some(path) = self.journaled_name(file, name) else { return Ok(()) };
        // Another program has put a new file in the place of one that is lent.
        self.pause(&path, None)?;
        let stat = self.disk.stat(&path)?;
        if !self.disk.file_stat(file).is_ok_and(|open| open.born == stat.born && (open.id == stat.id || name.is_none()))
        {
            return Err(rustix::io::Errno::BUSY.into());
        }
        let is_safe = self.change(&path, |part, disk| part.lend(disk, file, &path, &stat))?;
        for (set, is_in) in [(&mut self.loans.listed, is_listed && is_safe), (&mut self.loans.unsaved, !is_safe)] {
            _ = if is_in { set.insert(stat.id) } else { set.remove(&stat.id) };
        }
        self.loans.files.insert(path, stat);
        Ok(())
    }

    /// Whether writes in place to an older file are under way.
    pub(in super::super) fn is_being_overwritten(&self, path: &Path) -> bool {
        self.part.as_ref().is_some_and(|part| part.writes.is_overwriting(path))
    }

    /// Whoever else has a file open would keep the old one, if a copy took its place.
    pub(in super::super) fn is_better_cut_in_place(&mut self, file: Handle, path: &Path, size: u64) -> bool {
        let has_room = || size <= MAX_CUT_IN_PLACE && self.home().is_some_and(|home| has_room_for_copy(home, size));
        (has_room() && self.disk.file(file).is_ok_and(lease::is_open_elsewhere)) || self.is_lent(path)
    }

    /// Looks at a lent file, and notes whether it has been written. `None` if its name has gone to another.
    fn look_at_loan(&mut self, path: &Path) -> Option<Stat> {
        let seen = self.loans.files.get_mut(path)?;
        let now = self.disk.stat(path).ok().filter(|now| is_same(seen, now))?;
        let was = std::mem::replace(seen, now);
        // Blocks can be reserved beyond a file's end.
        let [before, after] =
            [was, now].map(|file| file.size.max(file.layout.blocks.saturating_sub(SPARE_BLOCKS) * 512));
        if (was.size, was.traits.modified) != (now.size, now.traits.modified) || after > before {
            let path = self.loans.listed.insert(now.id).then(|| path.into());
            self.loans.written.push(Written {
                path,
                grown_by: after.saturating_sub(before),
                is_for_good: self.loans.unsaved.contains(&now.id),
            });
            self.note_work();
        }
        Some(now)
    }

    fn pause(&mut self, path: &Path, file: Option<&Stat>) -> io::Result<()> {
        self.loans.files.remove(path).and(self.part.as_mut()).map_or(Ok(()), |part| part.pause_loan(path, file))
    }

    /// Makes a change to names or attributes, between two records of each lent file that it concerns. `apply` gives
    /// the place where it has kept what it removed.
    pub(super) fn with_loans_paused(
        &mut self,
        edit: Edit,
        apply: impl FnOnce(&mut Self) -> io::Result<Option<PathBuf>>,
    ) -> io::Result<Option<PathBuf>> {
        if self.loans.files.is_empty() {
            return apply(self);
        }
        let (paused, mut failure) = (self.freeze_for(edit), Ok(()));
        for (path, file) in &paused {
            failure = failure.and(self.pause(path, file.as_ref()));
        }
        let applied = failure.and_then(|()| apply(self));
        for (path, was) in paused.into_iter().filter_map(|(path, file)| Some((path, file?))) {
            let path = match (&applied, edit) {
                _ if self.last_did_nothing => Some(path),
                (Ok(_), Edit::Rename { from, to, .. }) if path.starts_with(from) => Some(moved_along(&path, from, to)),
                (Ok(kept), Edit::Rename { .. } | Edit::Remove { .. }) if path == edit.path() => kept.clone(),
                _ => Some(path),
            };
            let Some((Ok(file), path)) = path.map(|path| (self.disk.stat(&path), path)) else { continue };
            let is_safe = !self.loans.unsaved.contains(&was.id);
            // A pool may give it another number under its new name.
            self.loans.unsaved.extend((!is_safe).then_some(file.id));
            match self.change(&path, |part, disk| part.resume_loan(disk, &path, &file, is_safe)) {
                Ok(()) => _ = self.loans.files.insert(path, file),
                Err(error) => self.warn(format!("later writes to {} cannot be taken back: {error}", shown(&path))),
            }
        }
        self.disk.frozen.clear();
        self.disk.frozen_twins.clear();
        applied
    }

    /// The lent files that a change concerns. All records of that change must agree on their marks.
    fn freeze_for(&mut self, edit: Edit) -> BTreeMap<PathBuf, Option<Stat>> {
        let subjects = match edit {
            Edit::Rename { from, to, was, replaced } => [Some((from, was)), replaced.map(|old| (to, old))],
            Edit::HardLink { source: path, was, .. } | Edit::Remove { path, was } | Edit::Set { path, was, .. } => {
                [Some((path, was)), None]
            }
            _ => [None, None],
        };
        let mut concerned = BTreeMap::new();
        for (path, was) in subjects.into_iter().flatten() {
            let names: Vec<_> = if was.is_folder() && matches!(edit, Edit::Rename { .. }) {
                let from_here = self.loans.files.range::<Path, _>((Bound::Included(path), Bound::Unbounded));
                from_here.map(|(name, _)| name.clone()).take_while(|name| name.starts_with(path)).collect()
            } else {
                self.loan_of(path, was).into_iter().collect()
            };
            for name in names {
                let mut file = self.look_at_loan(&name);
                if let Some(file) = &mut file {
                    if !was.is_folder() {
                        self.disk.frozen_twins.insert(was.id, file.id);
                        if !matches!(edit, Edit::Set { .. }) {
                            (file.size, file.traits.modified) = (was.size, was.traits.modified);
                        }
                    }
                    self.disk.frozen.insert(file.id, (file.size, file.traits.modified));
                }
                concerned.insert(name, file);
            }
        }
        concerned
    }

    /// Looks at each lent file, and ends the loan of those that nothing can write any more.
    pub(in super::super) fn review_loans(&mut self, have_processes_ended: bool) {
        for path in self.loans.files.keys().cloned().collect::<Vec<_>>() {
            let is_over = have_processes_ended
                || self.disk.open(&path, OpenFor::Reading).is_ok_and(|(file, stat)| {
                    // Through a pool, each name of a file has its own count of writers.
                    self.disk
                        .take_file(file)
                        .is_ok_and(|it| (stat.links == 1 || !is_pooled(&it)) && lease::has_no_writer(&it))
                });
            let ended = match (self.look_at_loan(&path), &mut self.part) {
                (Some(file), Some(part)) if is_over => {
                    self.loans.files.remove(&path);
                    let is_listed = self.loans.listed.remove(&file.id);
                    // On tmpfs, a write through a mapping need not show in the file's times.
                    part.end_loan(&mut self.disk, &path, &file).map(|has_changed| {
                        let unnoticed = || Written { path: Some(path.clone()), grown_by: 0, is_for_good: false };
                        self.loans.written.extend((has_changed && !is_listed).then(unnoticed));
                    })
                }
                (None, _) if is_over => self.pause(&path, None),
                _ => Ok(()),
            };
            if let Err(error) = ended {
                self.warn(format!("cannot write the journal of {}: {error}", shown(&path)));
            }
        }
    }

    /// For a journal that ends while the process goes on.
    pub(super) fn give_loans_up(&mut self) {
        for path in self.loans.files.keys().cloned().collect::<Vec<_>>() {
            let file = self.look_at_loan(&path);
            let _ = self.pause(&path, file.as_ref());
            self.warn(format!("what is written to {} from now on cannot be taken back: it is kept open", shown(&path)));
        }
    }

    pub(in super::super) fn take_written(&mut self) -> Vec<Written> {
        std::mem::take(&mut self.loans.written)
    }
}

fn is_same(a: &Stat, b: &Stat) -> bool {
    (a.id, a.born) == (b.id, b.born)
}
