//! Takes back the making, removing and moving of files.

use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::Access;

use super::super::super::Action;
use super::super::super::copy::{FileCopy, Likeness};
use super::super::super::rules::{RESERVED_PREFIX, has_reserved_name, is_within};
use super::super::super::system::is_full;
use super::super::super::tree::{self, Edit, FileKind, Stat, Time, look, parent};
use super::super::mark::{Left, Mark};
use super::super::record::{Record, Stopover};
use super::{Mode, Reverter};
use crate::base::text::shown;

/// For a file that comes back to find its name taken.
const BESIDE_ENDING: &str = ".nzbox-restored";

impl Reverter<'_> {
    /// Clears up after a way back that was killed. `last` is the last record that it wrote, and `next` the one that
    /// it was taking back. True if that leaves nothing of `last`.
    pub(in super::super) fn resume(&mut self, last: &Record, next: &Record) -> io::Result<bool> {
        match (last, next) {
            (Record::Transferred { from, last_name: Some(name), .. }, _) => {
                let (kept, tree) = (&from.with_file_name(name), &mut *self.tree);
                let Some(was) = look(tree, kept)? else { return Ok(look(tree, from)?.is_some()) };
                tree.apply(Edit::Restore { kept, path: from, was: &was }).map(|()| true)
            }
            (Record::Wrote { path, before, left, .. }, Record::Wrote { path: same, .. }) if path == same => {
                if let Some(now) = look(self.tree, path)?.filter(|now| self.is_as(now, *left)) {
                    self.stands_for(&now, *before);
                }
                Ok(false)
            }
            (Record::Created { path, .. } | Record::Renamed { from: path, .. }, _)
                if path.ends_with(self.copy_name()) =>
            {
                tree::remove(self.tree, path).map(|()| false)
            }
            (Record::Renamed { from, to, stop, .. }, _) => {
                if let Some(Stopover { path: kept, .. }) = stop
                    && let Some(was) = &look(self.tree, kept)?
                {
                    match look(self.tree, to)? {
                        Some(arrived) if was.links > 1 && arrived.is_twin_of(was) => tree::remove(self.tree, kept)?,
                        _ => self.tree.apply(Edit::Restore { kept, path: from, was })?,
                    }
                }
                Ok(look(self.tree, from)?.is_some() && look(self.tree, to)?.is_none())
            }
            (Record::Stashed { path, stash, .. }, _) => {
                Ok(look(self.tree, path)?.is_some() && look(self.tree, stash)?.is_none())
            }
            _ => Ok(false),
        }
    }

    fn copy_name(&self) -> String {
        format!("{RESERVED_PREFIX}restoring-{}", self.folder.file_name().unwrap_or_default().to_string_lossy())
    }

    fn is_there(&mut self, path: &Path, file: Option<Mark>) -> io::Result<bool> {
        Ok(look(self.tree, path)?.is_some_and(|now| self.is_as(&now, file.map_or(Left::ANYHOW, Left::As))))
    }

    /// What the run has made is not there. It may well be somewhere else.
    pub(super) fn miss(&mut self, path: &Path) -> io::Result<()> {
        if self.is_in_doubt || self.is_private || has_reserved_name(path) || self.named.contains(path) {
            return Ok(());
        }
        let download = self.header.downloads.iter().find(|folder| is_within(parent(path), folder)).cloned();
        match download {
            Some(folder) if self.mode != Mode::Automatic && look(self.tree, &folder)?.is_none() => {
                self.obstacle(&folder, "is gone")
            }
            _ => self.remark(path, "was gone already. If it has been moved, it stays there"),
        }
        Ok(())
    }

    /// `source` is a name that the file had before.
    pub(super) fn remove_new(&mut self, path: &Path, left: Left, source: Option<&Path>) -> io::Result<()> {
        let Some(was) = &look(self.tree, path)? else { return self.miss(path) };
        if was.is_folder() || !self.is_as(was, left) {
            self.obstacle(path, "has changed");
            return Ok(());
        }
        let original = source.map(|source| look(self.tree, source)).transpose()?.flatten();
        if let Some(other) = source.filter(|_| was.links > 1 && original.is_some_and(|it| it.is_twin_of(was))) {
            self.tree.apply(Edit::Unlink { path, was, other })?;
            self.step(Action::Deleted, path, None);
        } else if self.has_met_loss && !has_reserved_name(path) {
            self.shortfall(path, "stays, because it may be the last copy of something that cannot be brought back");
        } else if self.mode == Mode::Rehearsal && was.links > 1 && self.pretend_to_keep(path, was) {
            self.step(Action::SetAside, path, None);
        } else {
            match self.tree.apply(Edit::Remove { path, was }) {
                Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                    self.shortfall(path, "stays, because its disk has no place to keep it");
                }
                removed => removed.map(|()| self.step(Action::SetAside, path, None))?,
            }
            self.linked_aside.extend(self.tree.real().and_then(|real| real.last_kept.take()).filter(|_| was.links > 1));
        }
        Ok(())
    }

    /// An overlay has no undo data, and an earlier write to the file has to reach its other names.
    fn pretend_to_keep(&mut self, path: &Path, was: &Stat) -> bool {
        let name = format!("{RESERVED_PREFIX}aside-{}", self.linked_aside.len());
        // The outermost first, since the others may have to be removed.
        let mut places = path.ancestors().skip(1).map(|folder| folder.join(&name)).collect::<Vec<_>>().into_iter();
        let kept = places.rfind(|to| self.tree.apply(Edit::Rename { from: path, to, was, replaced: None }).is_ok());
        kept.map(|kept| self.linked_aside.push(kept)).is_some()
    }

    pub(super) fn link_again(&mut self, path: &Path, source: &Path, file: Mark) -> io::Result<()> {
        if self.is_in_doubt && self.is_there(path, Some(file))? {
            return Ok(());
        }
        if let Some(was) = &self.find(source, Left::As(file))?
            && self.is_free(path)?
        {
            self.tree.apply(Edit::HardLink { path, source, was })?;
            self.step(Action::Restored, path, None);
        }
        Ok(())
    }

    /// The file at a path, if it is as it was left.
    pub(super) fn find(&mut self, path: &Path, left: Left) -> io::Result<Option<Stat>> {
        match look(self.tree, path)? {
            Some(now) if self.is_as(&now, left) => return Ok(Some(now)),
            Some(_) => self.obstacle(path, "has changed"),
            None => self.obstacle(path, "is gone"),
        }
        Ok(None)
    }

    pub(super) fn has_folder(&mut self, path: &Path) -> io::Result<bool> {
        let mut missing = None;
        for folder in path.ancestors().skip(1) {
            if look(self.tree, folder)?.is_some_and(|folder| folder.is_folder()) {
                break;
            }
            missing = Some(folder);
        }
        if let Some(folder) = missing {
            self.obstacle(folder, "is gone");
        }
        Ok(missing.is_none())
    }

    fn is_free(&mut self, path: &Path) -> io::Result<bool> {
        if look(self.tree, path)?.is_some() {
            self.obstacle(path, "exists again");
            return Ok(false);
        }
        self.has_folder(path)
    }

    pub(super) fn unstash(&mut self, path: &Path, stash: &Path, file: Option<Mark>) -> io::Result<()> {
        let (kept, now) = (look(self.tree, stash)?, look(self.tree, path)?);
        let is_second_name = kept.zip(now).is_some_and(|(kept, now)| kept.links > 1 && kept.is_twin_of(&now));
        let may_be_back =
            if file.is_some() { self.is_in_doubt || kept.is_none() } else { self.is_in_doubt && kept.is_none() };
        // It never left, or has come back already.
        if is_second_name || (may_be_back && self.is_there(path, file)?) {
            self.spent.extend(is_second_name.then(|| stash.into()));
            if is_second_name && self.mode == Mode::Rehearsal {
                tree::remove(self.tree, stash)?;
            }
            return Ok(());
        }
        let Some(was) = kept else {
            self.has_met_loss |= !self.is_private;
            self.obstacle(stash, &format!("is gone, and held {}", shown(path)));
            return Ok(());
        };
        if was.is_folder() && now.is_some_and(|now| now.is_folder()) {
            return Ok(());
        }
        if self.is_free(path)? {
            // A copy in the home has another birth.
            let is_changed = file.is_some_and(|file| !self.is_as(&was, Left::As(Mark(file.0, file.1, file.2, None))));
            self.bring_out(stash, path, &was, file)?;
            self.step(Action::Restored, path, None);
            if is_changed {
                self.remark(path, "is back, but has been written meanwhile, through another name or while it was open");
            }
        } else if (self.mode == Mode::Automatic || self.outcome.obstacles.is_empty())
            && !self.is_private
            && !was.is_folder()
        {
            // The run was not meant to have deleted it, and the undo data does not last.
            let beside = if now.is_some() { self.free_name_beside(path)? } else { None };
            let beside = beside.filter(|beside| self.bring_out(stash, beside, &was, file).is_ok());
            match &beside {
                Some(beside) => self.step(Action::Restored, beside, None),
                None => self.has_met_loss = true,
            }
            let place = shown(beside.as_deref().unwrap_or(stash));
            self.remark(path, &format!("cannot come back under its name, and is now {place}"));
        }
        Ok(())
    }

    fn free_name_beside(&mut self, path: &Path) -> io::Result<Option<PathBuf>> {
        for number in 1..100 {
            let mut name = path.as_os_str().to_owned();
            name.push(if number == 1 { BESIDE_ENDING.into() } else { format!("{BESIDE_ENDING}-{number}") });
            match look(self.tree, name.as_ref()) {
                Ok(None) => return Ok(Some(name.into())),
                Err(error) if error.kind() != io::ErrorKind::InvalidFilename => return Err(error),
                _ => {}
            }
        }
        Ok(None)
    }

    /// Takes something out of the undo data.
    fn bring_out(&mut self, kept: &Path, path: &Path, was: &Stat, file: Option<Mark>) -> io::Result<()> {
        match self.tree.apply(Edit::Restore { kept, path, was }) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {}
            restored => return restored,
        }
        let like = Likeness::of(self.tree, kept, was);
        self.copy_back(kept, path, was, (file.unwrap_or(Mark::of(was)), &like))?;
        self.spent.push(kept.into());
        Ok(())
    }

    pub(super) fn rename_back(
        &mut self,
        from: &Path,
        to: &Path,
        file: Option<Mark>,
        inventory: Option<&str>,
        stop: Option<&Stopover>,
    ) -> io::Result<()> {
        if let Some(Stopover { path, inode }) = stop.filter(|_| self.is_in_doubt)
            && look(self.tree, path)?.is_some_and(|it| it.id.inode == *inode && file == Some(Mark::of(&it)))
        {
            return self.unstash(from, path, None);
        }
        let kind = file.map(|file| file.0).or(look(self.tree, to)?.map(|now| now.kind));
        if kind == Some(FileKind::Folder) {
            return self.rename_folder_back(from, to, inventory);
        }
        if self.is_in_doubt && self.is_there(from, file)? {
            return Ok(());
        }
        match self.find(to, file.map_or(Left::ANYHOW, Left::As))? {
            Some(was) if self.is_newer_than_journal(&was, file) => self.obstacle(to, "has changed"),
            Some(was) => self.move_back(to, from, &was, None)?,
            None => {}
        }
        Ok(())
    }

    /// With no mark, that is all there is to go by. A disk that tells no births may have a clock of its own.
    fn is_newer_than_journal(&self, now: &Stat, file: Option<Mark>) -> bool {
        let (leeway, Time(seconds, nanoseconds)) = (if now.born.is_some() { 0 } else { 60 }, now.traits.modified);
        let is_after = |Time(end, rest)| (seconds, nanoseconds) > (end + leeway, rest) && seconds <= Time::now().0;
        file.is_none() && self.header.ended.is_some_and(is_after)
    }

    pub(super) fn transfer_back(
        &mut self,
        from: &Path,
        to: &Path,
        original: (Mark, &Likeness),
        copy: Left,
        last_name: Option<&str>,
    ) -> io::Result<()> {
        // The original has not gone yet, or a copy has come back already. Either way the one at `to` is spare.
        if let Some(hidden) = last_name.map(|name| from.with_file_name(name))
            && look(self.tree, &hidden)?.is_some()
        {
            return self.unstash(from, &hidden, None);
        }
        if self.is_in_doubt && self.is_there(from, Some(original.0))? {
            return self.remove_new(to, copy, None);
        }
        let steps = self.outcome.steps.len();
        if let Some(was) = self.find(to, copy)? {
            self.move_back(to, from, &was, Some(original))?;
        }
        // The record that made the copy is still there if nzbox was killed just then.
        self.has_met_loss |= self.outcome.steps.len() == steps && (self.is_in_doubt || last_name.is_none());
        Ok(())
    }

    /// With `original`, by a copy that is made to look like that.
    pub(super) fn move_back(
        &mut self,
        now: &Path,
        path: &Path,
        was: &Stat,
        original: Option<(Mark, &Likeness)>,
    ) -> io::Result<()> {
        if !self.is_free(path)? {
            self.staying.extend(now.ancestors().map(PathBuf::from));
            let text = format!("stays there, and is not moved back to {}", shown(path));
            self.remark(now, &text);
            return Ok(());
        }
        let renamed = match original {
            None => self.tree.apply(Edit::Rename { from: now, to: path, was, replaced: None }),
            Some(_) => Err(io::ErrorKind::CrossesDevices.into()),
        };
        match renamed {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => {
                self.tree.check_access(parent(now), Access::WRITE_OK)?;
                let like = Likeness::of(self.tree, now, was);
                match self.copy_back(now, path, was, original.unwrap_or((Mark::of(was), &like))) {
                    // Waiting would not help: what fills the disk may be what this rollback has set aside.
                    Err(error) if self.mode == Mode::Automatic && is_full(&error) => {
                        self.shortfall(now, &format!("stays there, because {} has no room", shown(parent(path))));
                        return Ok(());
                    }
                    copied => copied?,
                }
                // If another program has taken it away during the copy, there is nothing left to remove.
                if look(self.tree, now)?.is_some_and(|now| Mark::of(&now) == Mark::of(was)) {
                    self.tree.apply(Edit::FinishMove { path: now, was, copy: path })?;
                }
            }
            renamed => renamed?,
        }
        self.step(Action::Moved, path, Some(now));
        Ok(())
    }

    /// The copy gets its name only once it is whole.
    fn copy_back(
        &mut self,
        source: &Path,
        path: &Path,
        was: &Stat,
        (original, like): (Mark, &Likeness),
    ) -> io::Result<()> {
        // The same name each time, so that a second attempt clears up after the first.
        let temporary = &path.with_file_name(self.copy_name());
        tree::remove(self.tree, temporary)?;
        self.check_room(path, was.size)?;
        let is_alike = match was.kind {
            FileKind::File => FileCopy { length: was.size, is_durable: true, guard: None }.make(
                self.tree,
                source,
                temporary,
                |tree| {
                    let is_written =
                        |now: Stat| now.id == was.id && now.born == was.born && Mark::of(&now) != Mark::of(was);
                    if look(tree, source)?.is_some_and(is_written) {
                        return Err(io::Error::new(
                            io::ErrorKind::ResourceBusy,
                            format!("{} is being written", shown(source)),
                        ));
                    }
                    like.impose(tree, temporary)
                },
            )?,
            FileKind::Link => {
                let target = self.tree.read_link(source)?;
                self.tree.apply(Edit::Symlink { path: temporary, target: &target })?;
                like.impose(self.tree, temporary)?
            }
            FileKind::Folder => return self.make_folder_again(path, like),
            FileKind::Special => return Err(io::ErrorKind::CrossesDevices.into()),
        };
        let copy = self.tree.stat(temporary)?;
        self.stands_for(&copy, original);
        if let Err(error) = self.tree.apply(Edit::Rename { from: temporary, to: path, was: &copy, replaced: None }) {
            return tree::remove(self.tree, temporary).and(Err(error));
        }
        if !is_alike {
            self.remark(path, "is back, but could not be given all of its owner, group, mode and attributes");
        }
        Ok(())
    }
}
