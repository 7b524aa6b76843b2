//! The real disk, with each change written down before it is made.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::Access;

use super::super::attributes::Attributes;
use super::super::disk::Disk;
use super::super::rules::{Rules, is_within};
use super::super::system::is_full;
use super::super::tree::{Edit, Handle, Listing, OpenFor, Source, Stat, Tree};
use super::loans::Loans;
use super::log::Log;
use super::part::Part;
use super::record::{FORMAT, Header};
use super::writes::Writing;
use super::{Ending, Extent, Keeps, Plan, prune, store, way_back};
use crate::base::text::shown;
use crate::runtime::Guard;

/// An extension that is never idle for long settles too: after this many times the usual pause, a short one will do.
const BUSY_PAUSES: u32 = 12;
const SHORT_PAUSE_DIVISOR: u32 = 60;

pub(crate) struct Journaled {
    pub(super) disk: Disk,
    /// Begun at the first change.
    pub(super) part: Option<Part>,
    pub(super) loans: Loans,
    /// `None` on the way back.
    run: Option<Run>,
    caches: Vec<PathBuf>,
    /// The files that are open for writing. One that has been removed meanwhile has its place in the undo data.
    writers: HashMap<Handle, Option<PathBuf>>,
    /// Where `create` has made each of them.
    created: HashMap<Handle, PathBuf>,
    /// Where the last change has put what it removed.
    pub(super) last_kept: Option<PathBuf>,
    /// The last change was a rename of a file onto another of its names.
    pub(in super::super) last_did_nothing: bool,
    ending: Ending,
}

struct Run {
    plan: Plan,
    header: Header,
    guard: Guard,
    parts_begun: u32,
    part_begun: Instant,
    last_change: Instant,
}

impl Run {
    fn begin_part(&mut self, disk: &mut Disk, warnings: &mut Vec<String>) -> io::Result<Part> {
        if let Some(first_change) = self.plan.on_first_change.take() {
            warnings.extend(first_change().err());
        }
        self.header.mount_points = self.header.writable.iter().filter_map(|it| mount_point(disk, it)).collect();
        let name = format!("{}.{}", self.plan.run, self.parts_begun + 1);
        let mut log = Log::create(&self.plan.home, &name, self.header.clone())?;
        (log.guard, log.secrets) = (Some(self.guard.clone()), self.plan.secrets.clone());
        (self.parts_begun, self.part_begun) = (self.parts_begun + 1, Instant::now());
        Ok(Part::new(log, false))
    }
}

fn mount_point(disk: &mut Disk, path: &Path) -> Option<PathBuf> {
    let is_top = |folder: &&Path| folder.parent().is_some_and(|above| disk.are_apart(folder, above));
    path.ancestors().find(is_top).map(PathBuf::from)
}

impl Journaled {
    pub(in super::super) fn new(disk: Disk, mut plan: Plan, rules: &Rules, guard: Guard) -> Self {
        let header = Header {
            version: FORMAT,
            label: plan.label.take(),
            writable: rules.writable().map(PathBuf::from).collect(),
            downloads: rules.downloads().map(PathBuf::from).collect(),
            ..Header::default()
        };
        let now = Instant::now();
        let run = Run { plan, header, guard, parts_begun: 0, part_begun: now, last_change: now };
        Self { run: Some(run), caches: rules.caches().map(PathBuf::from).collect(), ..Self::with(disk, None) }
    }

    pub(super) fn for_way_back(part: Part) -> Self {
        Self::with(Disk::new(), Some(part))
    }

    fn with(disk: Disk, part: Option<Part>) -> Self {
        let (loans, caches, writers, created, last_kept, last_did_nothing, ending) = Default::default();
        Self { disk, part, loans, run: None, caches, writers, created, last_kept, last_did_nothing, ending }
    }

    /// Ends the way back, and gives the journal that it wrote.
    pub(super) fn into_log(mut self, ending: &mut Ending) -> Option<Log> {
        let mut part = self.part.take()?;
        ending.warnings.extend(part.clear_downloads(&mut self.disk));
        let unsaved = part.writes.unsaved.iter();
        ending.warnings.extend(unsaved.map(|it| format!("what the run wrote to {} could not be kept", shown(it))));
        ending.places.extend(part.stashes.places());
        Some(part.log)
    }

    pub(super) fn is_cache(&self, path: &Path) -> bool {
        self.caches.iter().any(|cache| is_within(path, cache))
    }

    /// Makes a change through the journal. If the disk is full, older undo data gives way.
    pub(super) fn change<T>(
        &mut self,
        path: &Path,
        mut make: impl FnMut(&mut Part, &mut Disk) -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            let made = self.part().and_then(|(part, disk)| make(part, disk));
            let Some(run) = &mut self.run else { return made };
            run.last_change = Instant::now();
            let Plan { home, retention, run: id, .. } = &run.plan;
            match made {
                Err(error) if is_full(&error) && prune::give_way(home, *retention, id, &[path, home]) => {}
                Err(error) if self.part.is_none() => {
                    let warning = format!("no file can be changed: cannot start a journal in {}: {error}", shown(home));
                    self.warn(warning);
                    return Err(error);
                }
                Err(error) if is_full(&error) => {
                    // A guest's C library may call this an I/O error.
                    self.warn(format!("cannot change {}: {error}", shown(path)));
                    return Err(error);
                }
                made => return made,
            }
        }
    }

    pub(super) fn home(&self) -> Option<&Path> {
        self.run.as_ref().map(|run| &*run.plan.home)
    }

    /// Work that is no change to the journal is no pause either.
    pub(super) fn note_work(&mut self) {
        self.run.iter_mut().for_each(|run| run.last_change = Instant::now());
    }

    pub(super) fn warn(&mut self, warning: String) {
        if self.ending.warnings.len() < 5 && !self.ending.warnings.contains(&warning) {
            self.ending.warnings.push(warning);
        }
    }

    fn part(&mut self) -> io::Result<(&mut Part, &mut Disk)> {
        let part = match (&mut self.part, &mut self.run) {
            (Some(part), _) => part,
            (none, Some(run)) => none.insert(run.begin_part(&mut self.disk, &mut self.ending.warnings)?),
            (None, None) => return Err(io::ErrorKind::InvalidInput.into()),
        };
        Ok((part, &mut self.disk))
    }

    /// Where a write to an open file has to be journaled, if anywhere.
    pub(super) fn journaled_name(&mut self, file: Handle, name: Option<&Path>) -> Option<PathBuf> {
        let kept = self.writers.get(&file)?;
        let path = name.or(kept.as_deref()).filter(|path| !self.is_cache(path)).map(PathBuf::from)?;
        (!self.is_lent(&path)).then_some(path)
    }

    fn keep(&mut self, mut part: Part) {
        let Some(Run { plan, .. }) = &self.run else { return };
        part.log.guard = None;
        let ended = part.writes.end_all(&mut part.log, &mut self.disk).and_then(|()| part.log.trim());
        let folder = part.log.folder.clone();
        // From here on a kill takes nothing back, so what follows may delete for good.
        let closed = if plan.keeps == Keeps::UndoData {
            part.log.mark_over().map(|()| {
                self.ending.warnings.extend(part.clear_downloads(&mut self.disk));
                store::remove_empty_places(&folder);
                store::note_size(&folder, part.bytes());
                self.ending.undo_bytes += part.bytes();
                self.ending.can_undo |= part.log.last().is_ok_and(|last| last.is_some());
                self.ending.places.extend(part.stashes.places());
            })
        } else {
            part.log.discard()
        };
        let warnings = &mut self.ending.warnings;
        warnings.extend(ended.err().map(|error| format!("cannot write the journal in {}: {error}", shown(&folder))));
        warnings.extend(
            closed.err().map(|error| format!("these changes will be taken back: cannot close the journal: {error}")),
        );
    }
}

impl Tree for Journaled {
    fn enter(&mut self, folder: &Path) -> io::Result<()> {
        self.disk.enter(folder)
    }

    fn stat(&mut self, path: &Path) -> io::Result<Stat> {
        self.disk.stat(path)
    }

    fn trust_caches(&mut self, trusts: bool) {
        self.disk.trust_caches(trusts);
    }

    fn read_link(&mut self, path: &Path) -> io::Result<PathBuf> {
        self.disk.read_link(path)
    }

    fn attributes(&mut self, path: &Path) -> io::Result<Attributes> {
        self.disk.attributes(path)
    }

    fn list(&mut self, folder: &Path) -> io::Result<Listing> {
        self.disk.list(folder)
    }

    fn check_access(&mut self, path: &Path, rights: Access) -> io::Result<()> {
        self.disk.check_access(path, rights)
    }

    fn source(&mut self, path: &Path) -> Source {
        self.disk.source(path)
    }

    fn are_apart(&mut self, a: &Path, b: &Path) -> bool {
        self.disk.are_apart(a, b)
    }

    fn apply(&mut self, edit: Edit) -> io::Result<()> {
        self.last_did_nothing = false;
        if self.is_cache(edit.path()) {
            return self.disk.apply(edit);
        }
        let removed = match edit {
            Edit::Remove { was, .. } | Edit::FinishMove { was, .. } | Edit::Rename { replaced: Some(was), .. } => {
                Some(was)
            }
            _ => None,
        };
        let is_removed =
            |file: &Handle| removed.is_some_and(|was| self.disk.file_stat(*file).is_ok_and(|it| it.id == was.id));
        let orphans: Vec<_> = self.writers.keys().copied().filter(is_removed).collect();
        let kept = self.with_loans_paused(edit, |this| {
            let kept;
            (kept, this.last_did_nothing) = this.change(edit.path(), |part, disk| {
                part.apply(disk, edit).map(|()| (part.last_kept.take(), part.last_did_nothing))
            })?;
            Ok(kept)
        })?;
        self.writers.extend(orphans.into_iter().map(|file| (file, kept.clone())));
        self.last_kept = kept;
        Ok(())
    }

    fn open(&mut self, path: &Path, purpose: OpenFor) -> io::Result<(Handle, Stat)> {
        let (file, stat) = self.disk.open(path, purpose)?;
        if purpose != OpenFor::Reading {
            self.writers.insert(file, None);
        }
        Ok((file, stat))
    }

    fn create(&mut self, path: &Path, mode: u32) -> io::Result<(Handle, Stat)> {
        if self.is_cache(path) {
            return self.disk.create(path, mode);
        }
        let (file, stat) = self.change(path, |part, disk| part.create(disk, path, mode))?;
        self.writers.insert(file, None);
        self.created.insert(file, path.into());
        Ok((file, stat))
    }

    fn close(&mut self, file: Handle) {
        if let Some(part) = &mut self.part {
            part.writes.closing(&mut self.disk, file);
        }
        self.disk.close(file);
        self.created.remove(&file);
        if let (Some(_), Some(part)) = (self.writers.remove(&file), &mut self.part) {
            // If this fails, the record keeps its bounds, which hold too.
            let _ = part.writes.closed(&mut part.log, &mut self.disk, file);
        }
    }

    fn file_stat(&mut self, file: Handle) -> io::Result<Stat> {
        self.disk.file_stat(file)
    }

    fn read(&mut self, file: Handle, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.disk.read(file, buffer, offset)
    }

    fn write(&mut self, file: Handle, name: Option<&Path>, bytes: &[u8], offset: Option<u64>) -> io::Result<usize> {
        let Some(path) = self.journaled_name(file, name) else { return self.disk.write(file, name, bytes, offset) };
        let writing = |length| offset.map_or(Writing::Appending(length as u64), |at| Writing::At(at, length as u64));
        self.change(&path, |part, disk| {
            part.before_write(disk, file, &path, writing(bytes.len()))?;
            let length = disk.write(file, name, bytes, offset)?;
            part.writes.after(disk, &path, writing(length));
            Ok(length)
        })
    }

    fn set_size(&mut self, file: Handle, name: Option<&Path>, size: u64) -> io::Result<()> {
        let Some(path) = self.journaled_name(file, name) else { return self.disk.set_size(file, name, size) };
        self.change(&path, |part, disk| {
            part.before_write(disk, file, &path, Writing::Resizing(size))?;
            disk.set_size(file, name, size).map(|()| part.writes.after(disk, &path, Writing::Resizing(size)))
        })
    }

    fn copy_range(&mut self, source: Handle, new: Handle, offset: u64, length: u64) -> io::Result<u64> {
        let Some(path) = self.created.get(&new).cloned() else {
            return self.disk.copy_range(source, new, offset, length);
        };
        self.change(&path, |part, disk| {
            part.before_write(disk, new, &path, Writing::At(offset, length))?;
            let copied = disk.copy_range(source, new, offset, length);
            match copied {
                Ok(length) => part.writes.after(disk, &path, Writing::At(offset, length)),
                Err(_) => part.writes.measure(disk, &path),
            }
            copied
        })
    }

    fn sync(&mut self, file: Handle) -> io::Result<()> {
        let synced = self.disk.sync(file);
        self.note_work();
        synced
    }

    fn sync_folder(&mut self, folder: &Path) -> io::Result<()> {
        self.disk.sync_folder(folder)
    }

    fn real(&mut self) -> Option<&mut Journaled> {
        Some(self)
    }

    fn take_loss(&mut self) -> bool {
        self.part.as_mut().is_some_and(|part| std::mem::take(&mut part.has_lost))
    }

    fn settle(&mut self) -> Option<Duration> {
        let run = self.run.as_ref()?;
        let usual = run.plan.settle_after?;
        let pause = if run.part_begun.elapsed() < usual * BUSY_PAUSES { usual } else { usual / SHORT_PAUSE_DIVISOR };
        let left = pause.saturating_sub(run.last_change.elapsed());
        if !left.is_zero() {
            return Some(left);
        }
        self.give_loans_up();
        if let Some(part) = self.part.take() {
            self.keep(part);
            let Plan { home, retention, run, .. } = &self.run.as_ref()?.plan;
            prune(home, *retention, super::Occasion::Run { id: run, places: &std::mem::take(&mut self.ending.places) });
        }
        Some(usual)
    }

    fn finish(&mut self, keep: bool) -> Ending {
        self.settle();
        let (parts, keeps) = self.run.as_ref().map_or((0, Keeps::Nothing), |run| (run.parts_begun, run.plan.keeps));
        let has_settled = parts > u32::from(self.part.is_some());
        match self.part.take() {
            Some(part) if keep => self.keep(part),
            Some(mut part) => {
                part.log.guard = None;
                let _ = part.writes.end_all(&mut part.log, &mut self.disk);
                way_back::roll_back(part.log, false, keeps, &mut self.ending);
            }
            None if has_settled => self.ending.extent = Extent::Nothing,
            None => {}
        }
        if !keep && has_settled && self.ending.extent == Extent::Whole {
            self.ending.extent = Extent::Partial;
            self.ending.warnings.push(way_back::SETTLED.into());
        }
        std::mem::take(&mut self.ending)
    }
}
