//! Renames files and folders, and keeps what a rename replaces.

use std::fs;
use std::io;
use std::path::Path;

use rustix::io::Errno;

use super::super::super::disk::Disk;
use super::super::super::identity::may_be_one_file;
use super::super::super::rules::{RESERVED_PREFIX, has_reserved_name};
use super::super::super::system::is_full;
use super::super::super::tree::{self, Edit, Stat, Tree, parent};
use super::super::inventory;
use super::super::log::{Log, ROOM_TO_GROW, Slot};
use super::super::mark::Mark;
use super::super::record::{Record, Stopover};
use super::super::revert::{Mode, Reverter};
use super::Part;
use super::removing::changed_meanwhile;

fn renamed(from: &Path, to: &Path, was: &Stat, inventory: Option<String>, stop: Option<Stopover>) -> Record {
    Record::Renamed { from: from.into(), to: to.into(), file: Some(Mark::of(was)), inventory, stop }
}

impl Part {
    pub(super) fn rename(
        &mut self,
        disk: &mut Disk,
        from: &Path,
        to: &Path,
        was: &Stat,
        replaced: Option<&Stat>,
    ) -> io::Result<()> {
        if was.is_folder() {
            return self.rename_folder(disk, from, to, was, replaced);
        }
        if would_drop_a_copy(disk, from, to) {
            return Err(Errno::XDEV.into());
        }
        let own = self.writes.release(&mut self.log, disk, from, was)?;
        let room = if own.is_some() { ROOM_TO_GROW } else { 0 };
        let moved = match replaced {
            Some(old) => self.replace(disk, (from, was), (to, old), room),
            None => self.rename_to_free_name(disk, from, to, was, room).map(Some),
        };
        match (moved, own) {
            // As if it had been made under its new name, so that the way back need not care where it was before.
            (Ok(Some(slot)), Some(created)) => match disk.stat(to) {
                Ok(now) if Mark::of(&now) == Mark::of(was) => {
                    self.writes.adopt(&mut self.log, slot, to, &now).and_then(|()| self.log.void(created))
                }
                _ => Ok(()),
            },
            (Err(error), Some(created)) => self.writes.adopt(&mut self.log, created, from, was).and(Err(error)),
            (moved, _) => moved.map(drop),
        }
    }

    fn rename_to_free_name(
        &mut self,
        disk: &mut Disk,
        from: &Path,
        to: &Path,
        was: &Stat,
        room: usize,
    ) -> io::Result<Slot> {
        let rename = Edit::Rename { from, to, was, replaced: None };
        let (slot, ()) = if self.is_way_back && !has_reserved_name(from) && !disk.can_exchange(parent(to)) {
            // Such a disk may only be able to look and then rename. From a name of nzbox's own, a link can do it.
            let stop = &from.with_file_name(format!("{RESERVED_PREFIX}{}", self.names.next("moving")));
            let record = renamed(from, to, was, None, Some(Stopover { path: stop.clone(), inode: was.id.inode }));
            self.log.record(&record, room, || {
                disk.apply(Edit::Rename { from, to: stop, was, replaced: None })?;
                disk.apply(Edit::Rename { from: stop, to, was, replaced: None })
                    .or_else(|error| put_back(disk, stop, from, was).and(Err(error)))
            })?
        } else {
            self.log.record(&renamed(from, to, was, None, None), room, || disk.apply(rename))?
        };
        if self.is_way_back && disk.stat(to).is_ok_and(|now| Mark::of(&now) != Mark::of(was)) {
            disk.apply(Edit::Rename { from: to, to: from, was, replaced: None })?;
            return self.log.cut(slot.offset).and(Err(changed_meanwhile()));
        }
        Ok(slot)
    }

    /// The name `to` is never missing, as natively. `None` if the two were one file, so that nothing happened.
    fn replace(
        &mut self,
        disk: &mut Disk,
        (from, was): (&Path, &Stat),
        (to, old): (&Path, &Stat),
        room: usize,
    ) -> io::Result<Option<Slot>> {
        let (own, wish) = (self.writes.release(&mut self.log, disk, to, old)?, self.wish(to, old));
        let (start, mut slot) = (self.log.length(), None);
        let can_exchange = disk.can_exchange(parent(to));
        // Some pools give each name of a file another number, so that only the rename itself tells.
        let may_be_one = !can_exchange && was.links.min(old.links) > 1 && may_be_one_file(disk, from, to);
        let stashed = self.stash_by(disk, wish, |log, disk, kept| {
            slot = if can_exchange { exchange_by_way_of(kept, log, disk, (from, was), to, room)? } else { None };
            if slot.is_some() || disk.link_exactly(to, kept) {
                return Ok(());
            }
            disk.apply(Edit::Rename { from: to, to: kept, was: old, replaced: None })
        });
        let stashed = match stashed {
            Ok(stashed) => stashed,
            Err(error) => return self.unwind(disk, start).and(Err(error)),
        };
        if slot.is_none() {
            let replaced = tree::look(disk, to).unwrap_or(Some(*old));
            let rename = Edit::Rename { from, to, was, replaced: replaced.as_ref() };
            match self.log.record(&renamed(from, to, was, None, None), room, || disk.apply(rename)) {
                Ok(_) if may_be_one && replaced.is_some() && disk.stat(from).is_ok_and(|now| now.links > 1) => {
                    self.last_did_nothing = true;
                    // What was kept is only one more name of that file.
                    return self.log.cut(start).and_then(|()| tree::remove(disk, &stashed.1.path)).map(|()| None);
                }
                Ok((written, ())) => slot = Some(written),
                Err(error) => return self.unwind(disk, start).and(Err(error)),
            }
        }
        self.stashed(disk, wish, stashed, own).map(|()| slot)
    }

    /// Takes back the first half of a change whose second half has failed.
    fn unwind(&mut self, disk: &mut Disk, start: u64) -> io::Result<()> {
        let folder = self.log.folder.clone();
        Reverter::new(disk, &folder, Mode::Automatic, true).revert_log(&mut self.log, start)
    }

    fn rename_folder(
        &mut self,
        disk: &mut Disk,
        from: &Path,
        to: &Path,
        was: &Stat,
        replaced: Option<&Stat>,
    ) -> io::Result<()> {
        self.writes.release_all(&mut self.log, disk)?;
        let (start, name) = (self.log.length(), self.names.next("inventory"));
        let list = self.log.folder.join(&name);
        let bytes = match inventory::write(disk, from, &list, self.log.guard.as_ref()) {
            // A redo then finds the list missing, and says so.
            Err(error) if self.is_way_back && is_full(&error) => 0,
            bytes => bytes?,
        };
        let record = renamed(from, to, was, Some(name), None);
        let moved = replaced.map_or(Ok(None), |old| self.stash_folder(disk, to, old)).and_then(|removal| {
            let replaced = removal.map(|removal| self.log.append(&removal, 0)).transpose()?.and(replaced);
            self.log.record(&record, 0, || disk.apply(Edit::Rename { from, to, was, replaced }))
        });
        if let Err(error) = moved {
            let _ = fs::remove_file(list);
            return self.unwind(disk, start).and(Err(error));
        }
        self.stashes.bytes += bytes;
        self.stashes.folder_renamed(from, to);
        self.made.clear();
        Ok(())
    }
}

/// Moves the new file into the stash and swaps it with the old, so that whatever has the name at that very moment is
/// kept. `None` if the disk cannot do that.
fn exchange_by_way_of(
    kept: &Path,
    log: &mut Log,
    disk: &mut Disk,
    (from, was): (&Path, &Stat),
    to: &Path,
    room: usize,
) -> io::Result<Option<Slot>> {
    let record = renamed(from, to, was, None, Some(Stopover { path: kept.into(), inode: was.id.inode }));
    let (slot, ()) = log.record(&record, room, || disk.apply(Edit::Rename { from, to: kept, was, replaced: None }))?;
    if disk.exchange(kept, to).is_ok() {
        return Ok(Some(slot));
    }
    put_back(disk, kept, from, was).and_then(|()| log.cut(slot.offset)).map(|()| None)
}

/// If its old name has been taken meanwhile, this fails, and the file gets another. It must not stay hidden.
fn put_back(disk: &mut Disk, kept: &Path, path: &Path, was: &Stat) -> io::Result<()> {
    disk.apply(Edit::Restore { kept, path, was }).or_else(|error| {
        let path = &path.with_file_name(format!("nzbox-restored-{:08x}", rand::random::<u32>()));
        disk.apply(Edit::Restore { kept, path, was }).and(Err(error))
    })
}

/// A pool that has a file on several branches deletes it on those that lack the new folder.
fn would_drop_a_copy(disk: &mut Disk, from: &Path, to: &Path) -> bool {
    let copies = (parent(from) != parent(to)).then(|| disk.branches(from)).flatten().filter(|all| all.len() > 1);
    copies.is_some_and(|all| disk.branches(parent(to)).is_some_and(|there| !all.iter().all(|it| there.contains(it))))
}
