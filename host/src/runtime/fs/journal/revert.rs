//! Takes records back, the last one first. Each step can be repeated, and none overwrites a file.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::super::rules::RESERVED_PREFIX;
use super::super::tree::{self, Edit, FileCopy, FileKind, Handle, Stat, Time, Traits, Tree, look, parent};
use super::log::Log;
use super::record::{Fingerprint, Record};
use super::stash::Stashes;
use crate::text::shown;

pub(super) const BLOCKS_FILE: &str = "blocks";
const MAX_WARNINGS: usize = 20;
const MAX_COPIED_ASIDE: u64 = 256 << 20;

pub(super) struct Reverter<'a> {
    pub(super) tree: &'a mut dyn Tree,
    folder: PathBuf,
    /// Whether the next record's change may never have been made, or may have been taken back already.
    is_in_doubt: bool,
    /// `Some` once time has passed since the run. Nothing is then deleted or overwritten without a copy.
    pub(super) late: Option<Late>,
    /// Where the run's own files would be at this point, had it not removed them. What is there now is someone else's.
    discarded: BTreeSet<PathBuf>,
    /// A file that the run made before it destroyed another may be the last copy of that.
    has_met_loss: bool,
    pub(super) warnings: Vec<String>,
}

pub(super) struct Late {
    pub(super) set_aside: Stashes,
    /// When the journal was last written, in seconds since 1970.
    pub(super) last_record: i64,
    /// The files written in place that have been looked at, and whether each may be restored.
    pub(super) examined: HashMap<PathBuf, bool>,
}

impl<'a> Reverter<'a> {
    pub(super) fn new(tree: &'a mut dyn Tree, folder: &Path) -> Self {
        Self {
            tree,
            folder: folder.into(),
            is_in_doubt: false,
            late: None,
            discarded: BTreeSet::new(),
            has_met_loss: false,
            warnings: Vec::new(),
        }
    }

    pub(super) fn in_doubt(self) -> Self {
        Self { is_in_doubt: true, ..self }
    }

    /// Stops at the first failure: an earlier record may count on this one, as deleting a copy counts on its original.
    pub(super) fn revert_log(&mut self, log: &mut Log, start: u64) -> io::Result<()> {
        for line in log.records_back_to(start)? {
            let (offset, record) = line?;
            let has_acted = self.revert(&record).map_err(|error| match record.path() {
                Some(path) => io::Error::new(error.kind(), format!("cannot restore {}: {error}", shown(path))),
                None => error,
            })?;
            self.is_in_doubt &= !has_acted;
            log.cut(offset)?;
        }
        Ok(())
    }

    /// Whether a record is about a file that the run made and later removed.
    pub(super) fn is_about_discarded(&self, record: &Record) -> bool {
        matches!(record, Record::Created { path, .. } | Record::Renamed { to: path, .. } if self.discarded.contains(path))
    }

    /// Returns whether there was anything to do.
    pub(super) fn revert(&mut self, record: &Record) -> io::Result<bool> {
        let Some(path) = record.path() else { return Ok(false) };
        let is_about_discarded = self.is_about_discarded(record);
        match record {
            Record::Renamed { from, to } => {
                let below = self.discarded.range(to.clone()..).take_while(|path| path.starts_with(to)).cloned();
                for path in below.collect::<Vec<_>>() {
                    self.discarded.remove(&path);
                    self.discarded.insert(from.iter().chain(path.iter().skip(to.iter().count())).collect());
                }
                let never_happened = self.is_in_doubt && look(self.tree, from)?.is_some();
                return if is_about_discarded || never_happened {
                    Ok(is_about_discarded)
                } else {
                    self.put_back(to, from, None)
                };
            }
            Record::Created { .. } if is_about_discarded => return Ok(self.discarded.remove(path)),
            Record::Stashed { stash, .. } => return self.put_back(stash, path, None),
            _ => {}
        }
        match (record, look(self.tree, path)?) {
            (Record::Discarded { .. }, now) if now.is_none() || !self.is_in_doubt => {
                _ = self.discarded.insert(path.into())
            }
            (Record::Edited { .. } | Record::Overwritten { .. }, Some(was)) if !self.may_write_over(path, &was)? => {}
            (Record::Transferred { to, traits, .. }, _) => return self.put_back(to, path, Some(*traits)),
            (Record::Created { .. } | Record::Linked { .. }, Some(was)) if !was.is_folder() => {
                self.remove_new(path, &was)?
            }
            (Record::MadeFolder { .. }, Some(was)) if was.is_folder() => match tree::remove(self.tree, path) {
                Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {
                    self.warnings.push(format!("{} stays, because something else has put files in it", shown(path)));
                }
                removed => removed?,
            },
            (Record::RemovedFolder { traits, .. }, now) if !now.is_some_and(|now| now.is_folder()) => {
                self.make_room(path)?;
                self.tree.apply(Edit::MakeFolder { path, like: Some(*traits) })?;
            }
            (Record::Lost { .. }, _) => {
                self.has_met_loss = true;
                self.warnings
                    .push(format!("{} cannot be brought back, so the files made before it went are kept", shown(path)));
            }
            (Record::Edited { size, modified, .. }, Some(was)) if was.kind == FileKind::File => {
                self.write_to(path, &was, |tree, file| tree.set_size(file, None, *size))?;
                self.set_time(path, &was, *modified);
            }
            (Record::Overwritten { offset, length, saved_at, .. }, Some(was)) if was.kind == FileKind::File => {
                let mut bytes = vec![0; *length as usize];
                File::open(self.folder.join(BLOCKS_FILE))?.read_exact_at(&mut bytes, *saved_at)?;
                self.write_to(path, &was, |tree, file| tree.write(file, None, &bytes, *offset))?;
            }
            (Record::Attributes { mode, modified, .. }, Some(was)) => {
                mode.map_or(Ok(()), |mode| self.tree.apply(Edit::SetMode { path, was: &was, mode }))?;
                modified.inspect(|time| self.set_time(path, &was, *time));
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Only a file's owner may set its time, and a wrong time is no reason to stop.
    fn set_time(&mut self, path: &Path, was: &Stat, time: Time) {
        let _ = self.tree.apply(Edit::SetTimes { path, was, accessed: None, modified: Some(time) });
    }

    /// The run may have made the file read-only while it had it open.
    fn write_to(
        &mut self,
        path: &Path,
        was: &Stat,
        write: impl FnOnce(&mut dyn Tree, Handle) -> io::Result<()>,
    ) -> io::Result<()> {
        let (file, _) = self.tree.open(path, true).or_else(|_| {
            self.tree.apply(Edit::SetMode { path, was, mode: was.traits.mode | 0o600 })?;
            let opened = self.tree.open(path, true);
            self.tree.apply(Edit::SetMode { path, was, mode: was.traits.mode }).and(opened)
        })?;
        let written = write(self.tree, file);
        self.tree.close(file);
        written
    }

    /// Late, a file may have been replaced or written since, so a copy of it is kept first.
    fn may_write_over(&mut self, path: &Path, was: &Stat) -> io::Result<bool> {
        let Some(late) = self.late.as_mut().filter(|_| was.kind == FileKind::File) else { return Ok(true) };
        if let Some(may) = late.examined.get(path) {
            return Ok(*may);
        }
        let copy = late.set_aside.name_in_home(&format!("found-{:08x}-", rand::random::<u32>()));
        let is_copied = was.size <= MAX_COPIED_ASIDE && FileCopy::exact(was).make(self.tree, path, &copy, None).is_ok();
        // A write follows its record closely.
        let may = is_copied || was.traits.modified.0 <= late.last_record + 60;
        if is_copied {
            late.set_aside.bytes += was.size;
            self.warnings.push(format!("{} is restored; what it held just now is in {}", shown(path), shown(&copy)));
        } else if !may {
            self.warnings.push(format!("{} stays as it is, because it has been written since the run", shown(path)));
        }
        late.examined.insert(path.into(), may);
        Ok(may)
    }

    fn remove_new(&mut self, path: &Path, was: &Stat) -> io::Result<()> {
        if self.has_met_loss {
            return Ok(());
        }
        let Some(Late { set_aside: stashes, .. }) = &mut self.late else { return tree::remove(self.tree, path) };
        let label = format!("new-{:08x}-", rand::random::<u32>());
        let mut place = PathBuf::new();
        let is_kept = stashes.keep(path, was, &label, |to| {
            place = to.into();
            self.tree.apply(Edit::Rename { from: path, to, was, replaced: None })
        })?;
        if self.warnings.len() < MAX_WARNINGS {
            let fate = if is_kept {
                format!("is set aside as {}", shown(&place))
            } else {
                "stays: it cannot be set aside".into()
            };
            self.warnings.push(format!("{}, which the run made, {fate}", shown(path)));
        }
        Ok(())
    }

    /// Brings `kept` back to `path`. With `copy_like`, by a copy that leaves `kept` where it is.
    fn put_back(&mut self, kept: &Path, path: &Path, copy_like: Option<Traits>) -> io::Result<bool> {
        let Some(was) = look(self.tree, kept)? else { return Ok(false) };
        // It never left, or has been brought back already.
        if self.is_in_doubt
            && look(self.tree, path)?.is_some_and(|now| Fingerprint::from(&now) == Fingerprint::from(&was))
        {
            return Ok(false);
        }
        self.make_room(path)?;
        if copy_like.is_none() {
            match self.tree.apply(Edit::Rename { from: kept, to: path, was: &was, replaced: None }) {
                Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {}
                renamed => return renamed.map(|()| true),
            }
        }
        if was.kind == FileKind::Link {
            let target = self.tree.read_link(kept)?;
            self.tree.apply(Edit::Symlink { path, target: &target })?;
            self.set_time(path, &was, was.traits.modified);
            return Ok(true);
        }
        // The same name each time, so that a second attempt clears up after the first.
        let part = self.folder.file_name().unwrap_or_default().to_string_lossy();
        let temporary = path.with_file_name(format!("{RESERVED_PREFIX}restoring-{part}"));
        tree::remove(self.tree, &temporary)?;
        let copy = FileCopy { like: copy_like.or(Some(was.traits)), ..FileCopy::exact(&was) };
        let new = copy.make(self.tree, kept, &temporary, None)?;
        self.tree.apply(Edit::Rename { from: &temporary, to: path, was: &new, replaced: None })?;
        self.tree.sync_folder(parent(path)).map(|()| true)
    }

    /// Frees a name, and makes the folders above it.
    fn make_room(&mut self, path: &Path) -> io::Result<()> {
        let Some(was) = look(self.tree, path)? else { return self.make_folders(parent(path)) };
        let aside = path.with_file_name(format!("nzbox-displaced-{:08x}", rand::random::<u32>()));
        self.tree.apply(Edit::Rename { from: path, to: &aside, was: &was, replaced: None })?;
        self.warnings.push(format!("something else had taken the name {}; that is now {}", shown(path), shown(&aside)));
        Ok(())
    }

    fn make_folders(&mut self, folder: &Path) -> io::Result<()> {
        if self.tree.enter(folder).is_ok() || look(self.tree, folder)?.is_some() {
            return Ok(());
        }
        self.make_folders(parent(folder))?;
        self.tree.apply(Edit::MakeFolder { path: folder, like: None })
    }
}

impl Record {
    /// The name that taking this record back restores or removes.
    pub(super) fn path(&self) -> Option<&Path> {
        match self {
            Self::Created { path, .. }
            | Self::Discarded { path }
            | Self::Linked { path, .. }
            | Self::MadeFolder { path }
            | Self::RemovedFolder { path, .. }
            | Self::Stashed { path, .. }
            | Self::Lost { path }
            | Self::Renamed { from: path, .. }
            | Self::Transferred { from: path, .. }
            | Self::Edited { path, .. }
            | Self::Overwritten { path, .. }
            | Self::Attributes { path, .. } => Some(path),
            Self::Sealed(_) => None,
        }
    }
}
