//! The real disk, with each change written down before it is made.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Instant;

use super::super::disk::Disk;
use super::super::rules::{Rules, is_within};
use super::super::tree::{Edit, FileId, Handle, Listing, Stat, Traits, Tree};
use super::log::Log;
use super::part::Part;
use super::{Ending, Plan, undo};
use crate::runtime::Guard;
use crate::text::shown;

pub(crate) struct Journaled {
    disk: Disk,
    plan: Plan,
    guard: Guard,
    caches: Vec<PathBuf>,
    downloads: Vec<PathBuf>,
    /// Begun at the first change.
    part: Option<Part>,
    parts_begun: u32,
    /// The files that are open for writing.
    writers: HashMap<Handle, FileId>,
    has_lost: bool,
    ending: Ending,
}

impl Journaled {
    pub(in super::super) fn new(disk: Disk, plan: Plan, rules: &Rules, guard: Guard) -> Self {
        Self {
            disk,
            plan,
            guard,
            caches: rules.caches().map(PathBuf::from).collect(),
            downloads: rules.downloads().map(PathBuf::from).collect(),
            part: None,
            parts_begun: 0,
            writers: HashMap::new(),
            has_lost: false,
            ending: Ending::default(),
        }
    }

    fn is_cache(&self, path: &Path) -> bool {
        self.caches.iter().any(|cache| is_within(path, cache))
    }

    fn settle_if_idle(&mut self) {
        let is_idle = |part: &mut Part| self.plan.settle_after.is_some_and(|pause| part.last_change.elapsed() >= pause);
        if let Some(mut part) = self.part.take_if(is_idle) {
            self.writers.keys().for_each(|file| part.refresh(self.disk.file_stat(*file)));
            part.keep(self.plan.keeps_undo_data, &mut self.ending);
        }
    }

    /// The journal for a change that is about to be made.
    fn part(&mut self) -> io::Result<(&mut Part, &mut Disk, &Guard)> {
        self.settle_if_idle();
        let part = match &mut self.part {
            Some(part) => part,
            none => {
                self.parts_begun += 1;
                let log =
                    Log::create(&self.plan.home, &format!("{}.{}", self.plan.run, self.parts_begun), &self.plan.label);
                let mut log = log.inspect_err(|error| {
                    let warning = format!(
                        "no file can be changed: cannot start a journal in {}: {error}",
                        shown(&self.plan.home)
                    );
                    self.ending.warnings.extend((!self.ending.warnings.contains(&warning)).then_some(warning));
                })?;
                log.guard = Some(self.guard.clone());
                none.insert(Part::new(log, self.downloads.clone()))
            }
        };
        part.last_change = Instant::now();
        Ok((part, &mut self.disk, &self.guard))
    }

    fn before_write(&mut self, file: Handle, name: Option<&Path>, start: u64, end: u64) -> io::Result<()> {
        let (Some(path), Some(&id)) = (name.filter(|path| !self.is_cache(path)), self.writers.get(&file)) else {
            return Ok(());
        };
        let (part, disk, guard) = self.part()?;
        part.save(disk, guard, file, path, id, start..end)
    }

    /// A long copy is work, not a pause.
    fn still_busy(&mut self) {
        self.part.iter_mut().for_each(|part| part.last_change = Instant::now());
    }
}

impl Tree for Journaled {
    fn enter(&mut self, folder: &Path) -> io::Result<()> {
        self.disk.enter(folder)
    }

    fn stat(&mut self, path: &Path) -> io::Result<Stat> {
        self.disk.stat(path)
    }

    fn read_link(&mut self, path: &Path) -> io::Result<PathBuf> {
        self.disk.read_link(path)
    }

    fn list(&mut self, folder: &Path) -> io::Result<Listing> {
        self.disk.list(folder)
    }

    fn apply(&mut self, edit: Edit) -> io::Result<()> {
        if self.is_cache(edit.path()) {
            return self.disk.apply(edit);
        }
        let (part, disk, _) = self.part()?;
        let is_reversible = part.apply(disk, edit)?;
        if let Edit::Rename { from, to, .. } = edit
            && part.stashes.downloads.iter().any(|download| download == from)
        {
            part.stashes.downloads.push(to.into());
        }
        self.has_lost |= !is_reversible;
        Ok(())
    }

    fn open(&mut self, path: &Path, for_writing: bool) -> io::Result<(Handle, Stat)> {
        let (file, stat) = self.disk.open(path, for_writing)?;
        self.writers.extend(for_writing.then_some((file, stat.id)));
        Ok((file, stat))
    }

    fn create(&mut self, path: &Path, like: Option<Traits>) -> io::Result<(Handle, Stat)> {
        if self.is_cache(path) {
            return self.disk.create(path, like);
        }
        let (part, disk, _) = self.part()?;
        let (file, stat) = part.create(disk, path, like)?;
        self.writers.insert(file, stat.id);
        Ok((file, stat))
    }

    fn close(&mut self, file: Handle) {
        if let (Some(_), Some(part)) = (self.writers.remove(&file), &mut self.part) {
            part.refresh(self.disk.file_stat(file));
        }
        self.disk.close(file);
    }

    fn file_stat(&mut self, file: Handle) -> io::Result<Stat> {
        self.disk.file_stat(file)
    }

    fn read(&mut self, file: Handle, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.disk.read(file, buffer, offset)
    }

    fn write(&mut self, file: Handle, name: Option<&Path>, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.before_write(file, name, offset, offset + bytes.len() as u64)?;
        self.disk.write(file, name, bytes, offset)
    }

    fn set_size(&mut self, file: Handle, name: Option<&Path>, size: u64) -> io::Result<()> {
        self.before_write(file, name, size, u64::MAX)?;
        self.disk.set_size(file, name, size)
    }

    fn copy_range(&mut self, source: Handle, new: Handle, offset: u64, length: u64) -> io::Result<u64> {
        self.disk.copy_range(source, new, offset, length).inspect(|_| self.still_busy())
    }

    fn sync(&mut self, file: Handle) -> io::Result<()> {
        self.disk.sync(file).inspect(|()| self.still_busy())
    }

    fn sync_folder(&mut self, folder: &Path) -> io::Result<()> {
        self.disk.sync_folder(folder)
    }

    fn take_loss(&mut self) -> bool {
        std::mem::take(&mut self.has_lost)
    }

    fn finish(&mut self, keep: bool) -> Ending {
        self.settle_if_idle();
        match self.part.take() {
            Some(part) if keep => part.keep(self.plan.keeps_undo_data, &mut self.ending),
            Some(part) => undo::roll_back(part.log, false, &mut self.ending),
            None => {}
        }
        std::mem::take(&mut self.ending)
    }
}
