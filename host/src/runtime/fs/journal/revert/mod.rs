//! Takes records back, the last one first. It touches a file only if that is as the record left it, never replaces
//! one, and makes no folder that someone else has removed. Each step can be repeated.

mod contents;
mod folders;
mod names;

use std::collections::HashSet;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::super::rules::{has_reserved_name, is_within};
use super::super::system::space;
use super::super::tree::{Stat, Tree, parent};
use super::super::{Action, Change};
use super::log::Log;
use super::mark::{Aliases, Left, Mark};
use super::record::{Header, Record};
use super::store::PARTIAL_FILE;
use crate::base::progress::Progress;
use crate::base::text::shown;

/// Those that follow are only counted.
const MAX_NAMED: usize = 1000;
const LENT: &str = "is back as it was before a process opened it. If another program wrote to it during the run, \
    that is taken back too, and `nzbox redo` brings both back";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    /// On an overlay, to find what stands in the way.
    Rehearsal,
    /// For the operator, who can clear an obstacle away. It stops at the first.
    Asked,
    /// A rollback. It goes around obstacles.
    Automatic,
}

pub(super) struct Reverter<'a> {
    tree: &'a mut dyn Tree,
    folder: PathBuf,
    /// Where extensions keep their own state.
    private_folders: PathBuf,
    mode: Mode,
    header: Header,
    aliases: Aliases,
    /// Whether the next record's change may never have been made, or may have been taken back already.
    is_in_doubt: bool,
    /// Once something cannot come back, a file that was made before it went may be its last copy.
    has_met_loss: bool,
    /// The record in hand is about an extension's own state, which never stands in the way.
    is_private: bool,
    /// Files in the undo data that can go once the record in hand has.
    spent: Vec<PathBuf>,
    /// Where this way back has put names of files that have others.
    linked_aside: Vec<PathBuf>,
    named: HashSet<PathBuf>,
    /// What is known to stay, and the folders above it.
    staying: HashSet<PathBuf>,
    pub(super) outcome: Outcome,
}

#[derive(Default)]
pub(super) struct Outcome {
    pub(super) steps: Vec<Change>,
    /// What others have changed since.
    pub(super) obstacles: Vec<String>,
    /// What stays as it is, with nothing that the operator could do about it.
    pub(super) shortfalls: Vec<String>,
    /// How many of both are not listed.
    pub(super) unnamed: usize,
    pub(super) remarks: Vec<String>,
    /// In a rehearsal: the bytes that would be written, and where.
    pub(super) needs: Vec<(PathBuf, u64)>,
}

/// Whether an error is about one file, so that trying again later would not help.
fn is_obstacle(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    let kinds = [
        NotFound,
        PermissionDenied,
        AlreadyExists,
        NotADirectory,
        IsADirectory,
        DirectoryNotEmpty,
        ResourceBusy,
        ExecutableFileBusy,
        CrossesDevices,
        InvalidFilename,
        InvalidData,
        InvalidInput,
        UnexpectedEof,
        Unsupported,
        TooManyLinks,
    ];
    kinds.contains(&error.kind()) || Errno::from_io_error(error) == Some(Errno::LOOP)
}

impl<'a> Reverter<'a> {
    pub(super) fn new(tree: &'a mut dyn Tree, folder: &Path, mode: Mode, is_in_doubt: bool) -> Self {
        Self {
            tree,
            folder: folder.into(),
            private_folders: parent(parent(folder)).join(crate::store::home::PRIVATE_FOLDERS),
            mode,
            header: Header::default(),
            aliases: Aliases::new(folder),
            is_in_doubt,
            has_met_loss: folder.join(PARTIAL_FILE).exists() && mode == Mode::Automatic,
            is_private: false,
            spent: Vec::new(),
            linked_aside: Vec::new(),
            named: HashSet::new(),
            staying: HashSet::new(),
            outcome: Outcome::default(),
        }
    }

    /// Cuts each record off once it is taken back. An error leaves the rest for another try.
    pub(super) fn revert_log(&mut self, log: &mut Log, start: u64) -> io::Result<()> {
        self.header.clone_from(&log.header);
        let verb = if self.mode == Mode::Rehearsal { "Checking the changes of run" } else { "Taking back run" };
        let (progress, mut end) = (Progress::begin(verb, &self.folder), None);
        for line in log.records_back_to(start)? {
            let (offset, record) = line?;
            let end = *end.get_or_insert(offset);
            progress.reach(end - offset, end - start);
            self.is_private =
                record.paths().iter().all(|path| is_within(path, &self.private_folders)) && !record.paths().is_empty();
            let (steps, path) =
                (self.outcome.steps.len(), record.paths().first().map_or(self.folder.clone(), |it| it.into()));
            match self.revert(&record) {
                Err(error) if is_obstacle(&error) || self.mode == Mode::Rehearsal => {
                    self.has_met_loss |= matches!(record, Record::Stashed { .. }) && !self.is_private;
                    self.obstacle(&path, &format!("cannot be restored: {error}"));
                }
                Err(error) => {
                    return Err(io::Error::new(error.kind(), format!("cannot restore {}: {error}", shown(&path))));
                }
                Ok(()) => {}
            }
            self.is_in_doubt &= self.outcome.steps.len() == steps;
            let spent = std::mem::take(&mut self.spent);
            match self.mode {
                Mode::Rehearsal => continue,
                Mode::Asked if !self.outcome.obstacles.is_empty() => return Ok(()),
                Mode::Asked | Mode::Automatic => log.cut(offset)?,
            }
            spent.iter().for_each(|file| drop(fs::remove_file(file)));
        }
        Ok(())
    }

    fn revert(&mut self, record: &Record) -> io::Result<()> {
        match record {
            Record::Void => {}
            Record::Damaged => {
                self.has_met_loss = true;
                let folder = self.folder.clone();
                self.shortfall(&folder, "has a damaged record, and that change stays");
            }
            Record::Lost { path } => {
                self.has_met_loss = true;
                self.shortfall(path, "cannot be brought back: there was no place to keep it");
            }
            Record::Created { path, left } => self.remove_new(path, *left, None)?,
            Record::Linked { path, source, file } => {
                self.remove_new(path, file.map_or(Left::ANYHOW, Left::As), Some(source))?
            }
            Record::Unlinked { path, source, file } => self.link_again(path, source, *file)?,
            Record::Stashed { path, stash, file } => self.unstash(path, &self.in_this_home(stash), *file)?,
            Record::MadeFolder { path } => self.remove_new_folder(path)?,
            Record::RemovedFolder { path, like } => self.make_folder_again(path, like)?,
            Record::Renamed { from, to, file, inventory, stop } => {
                self.rename_back(from, to, *file, inventory.as_deref(), stop.as_ref())?
            }
            Record::Transferred { from, to, original, like, copy, last_name } => {
                self.transfer_back(from, to, (*original, like), *copy, last_name.as_deref())?
            }
            Record::Wrote { path, before, left, saved, links, was_lent } => {
                let path = self.follow_into_undo_data(self.in_this_home(path), *left)?;
                let steps = self.outcome.steps.len();
                self.write_back(&path, *before, *left, saved.as_ref(), *links)?;
                if *was_lent && self.outcome.steps.len() > steps && !self.is_private {
                    self.remark(&path, LENT);
                }
            }
            Record::Set { .. } => self.set_back(record)?,
        }
        Ok(())
    }

    /// The operator may have moved the home, with the files that are kept in it.
    fn in_this_home(&self, kept: &Path) -> PathBuf {
        let part = Path::new(super::UNDO).join(self.folder.file_name().unwrap_or_default());
        kept.file_name().filter(|_| parent(kept).ends_with(part)).map_or(kept.into(), |name| self.folder.join(name))
    }

    fn is_as(&mut self, file: &Stat, left: Left) -> bool {
        self.aliases.is_as(file, left)
    }

    /// From now on, `file` is known to be what `old` was.
    fn stands_for(&mut self, file: &Stat, old: Mark) {
        self.aliases.add(Mark::of(file), old, self.mode != Mode::Rehearsal);
    }

    fn check_room(&mut self, path: &Path, bytes: u64) -> io::Result<()> {
        if self.mode == Mode::Rehearsal {
            self.outcome.needs.push((parent(path).into(), bytes));
        } else if space(parent(path)).is_some_and(|space| space.free < bytes) {
            return Err(Errno::NOSPC.into());
        }
        Ok(())
    }

    fn step(&mut self, action: Action, path: &Path, from: Option<&Path>) {
        self.is_in_doubt = false;
        let steps = &mut self.outcome.steps;
        let mut from = from.map(PathBuf::from).unwrap_or_default();
        match steps.last() {
            // Two steps by way of a name of nzbox's own are one to the operator.
            Some(last) if has_reserved_name(&last.path) && last.path == from => {
                from = steps.pop().map_or(from, |it| it.from)
            }
            Some(last) if action == Action::Restored && last.path == path && last.action != Action::Moved => {
                drop(steps.pop())
            }
            _ => {}
        }
        if action == Action::Moved || !has_reserved_name(path) {
            steps.push(Change { action, path: path.into(), from, reversible: true });
        }
    }

    fn obstacle(&mut self, path: &Path, problem: &str) {
        self.leave(path, problem, |outcome| &mut outcome.obstacles);
    }

    fn shortfall(&mut self, path: &Path, problem: &str) {
        self.leave(path, problem, |outcome| &mut outcome.shortfalls);
    }

    /// Names a file once. What follows from the same cause would only confuse.
    fn leave(&mut self, path: &Path, problem: &str, list: fn(&mut Outcome) -> &mut Vec<String>) {
        if !self.named.insert(path.into()) {
            return;
        }
        self.staying.extend(path.ancestors().map(PathBuf::from));
        if self.is_private {
            return self.remark(path, &format!("{problem}. It is the extension's own, and is left as it is"));
        }
        let outcome = &mut self.outcome;
        if self.mode == Mode::Automatic && outcome.obstacles.is_empty() && outcome.shortfalls.is_empty() {
            let _ = fs::File::create(self.folder.join(PARTIAL_FILE));
        }
        match list(outcome).len() {
            ..MAX_NAMED => list(outcome).push(format!("{} {problem}", shown(path))),
            _ => outcome.unnamed += 1,
        }
    }

    fn remark(&mut self, path: &Path, text: &str) {
        if self.outcome.remarks.len() < MAX_NAMED {
            self.outcome.remarks.push(format!("{} {text}", shown(path)));
        }
    }
}
