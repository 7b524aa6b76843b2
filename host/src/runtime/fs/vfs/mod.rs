//! The operations that a guest can ask for, with POSIX's meaning and error codes.

mod contents;
#[cfg(confines)]
mod descriptors;
mod links;
mod names;
mod relay;
mod resolve;
mod sharing;
mod strays;
mod traits;
mod transfer;

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub(crate) use contents::OpenMode;
#[cfg(confines)]
pub(crate) use descriptors::{Opened, View};
use resolve::{Follow, Place};
use rustix::io::Errno;
use sharing::NameSearch;

use super::journal::{Journaled, KeptFiles};
use super::rules::{Rules, Sight};
use super::system::User;
use super::tree::{Edit, FileId, FileKind, Handle, Listing, Stat, Traits, Tree, look};
use super::{Action, Change, Finished};
use crate::base::os_text;
use crate::base::text::shown;
use crate::protocol::Capability;
use crate::runtime::{Guard, Limit, Output, Refusal};

/// Room for some 300,000 changes. Those that follow are only counted.
const MAX_LISTED_BYTES: usize = 64 << 20;

const MAX_SPLITS_NAMED: usize = 20;

/// An open file or folder, or a listing in progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key(u64);

/// The folder `/`, which is always open.
pub(crate) const ROOT: Key = Key(0);

/// The same for a program whose C library starts in `/`, and so spells `data.txt` and `/data.txt` alike.
pub(crate) const ROOT_OR_START: Key = Key(1);

/// A relative path, and the open folder that it starts from.
#[derive(Clone, Copy)]
pub(crate) struct At<'a>(pub(crate) Key, pub(crate) &'a str);

pub(crate) struct Vfs {
    rules: Rules,
    tree: Box<dyn Tree>,
    kept: KeptFiles,
    user: User,
    guard: Guard,
    output: Output,
    open: HashMap<Key, Open>,
    /// Each with its folder and that folder's device.
    listings: HashMap<Key, (PathBuf, u64, Listing)>,
    next_key: u64,
    relay: relay::Relay,
    changes: Vec<Change>,
    listed_bytes: usize,
    unlisted: u64,
    /// What is already listed as created or modified.
    listed: HashMap<PathBuf, Action>,
    search: NameSearch,
    /// Names that have been given a file of their own.
    split: Vec<PathBuf>,
    /// Whether a copy has taken a file's place, since this was last asked.
    has_replaced: bool,
    /// What processes held in temporary files, when that was last measured.
    #[cfg(confines)]
    temporary_bytes: u64,
    read_sizes: strays::Sizes,
}

struct Open {
    /// `None` once it has been removed.
    path: Option<PathBuf>,
    /// `None` for a folder.
    file: Option<Handle>,
    mode: OpenMode,
    /// `Some` once the file is ready to be written in place: a size that it is known to have at least.
    written_size: Option<u64>,
    /// How it was, until a write has changed it and it has been listed.
    unlisted: Option<Stat>,
    /// It has been removed, and has other names that the guest may not be allowed to write.
    is_out_of_reach: bool,
    /// From here on, writes that the [relay] had accepted have failed.
    lost_from: Option<(u64, Errno)>,
}

impl Open {
    fn new(path: PathBuf, file: Option<Handle>, mode: OpenMode) -> Self {
        Self {
            path: Some(path),
            file,
            mode,
            written_size: None,
            unlisted: None,
            is_out_of_reach: false,
            lost_from: None,
        }
    }
}

impl Vfs {
    pub(super) fn new(rules: Rules, tree: Box<dyn Tree>, kept: KeptFiles, guard: Guard, output: Output) -> Self {
        Self {
            rules,
            tree,
            kept,
            user: User::current(),
            guard,
            output,
            open: [(ROOT, Open::new("/".into(), None, OpenMode::READ))].into(),
            listings: HashMap::new(),
            next_key: 1,
            relay: Default::default(),
            changes: Vec::new(),
            listed_bytes: 0,
            unlisted: 0,
            listed: HashMap::new(),
            search: NameSearch::default(),
            split: Vec::new(),
            has_replaced: false,
            #[cfg(confines)]
            temporary_bytes: 0,
            read_sizes: Default::default(),
        }
    }

    pub(super) fn finish(mut self, keep: bool) -> Finished {
        self.listings.clear();
        self.open.values().filter_map(|open| open.file).for_each(|file| self.tree.close(file));
        let strays = if keep { self.strays() } else { Vec::new() };
        let mut ending = self.tree.finish(keep);
        let why = "it had a hard link that the extension may not write, and that one is unchanged";
        let split = self.split.iter().filter(|_| keep);
        ending.warnings.extend(split.map(|path| format!("{} is now a separate copy: {why}", shown(path))));
        Finished { ending, strays, changes: self.changes, unlisted: self.unlisted }
    }

    pub(super) fn settle(&mut self) -> Option<Duration> {
        self.settle_relay();
        self.tree.settle()
    }

    pub(super) fn may_hand_over(&mut self, folder: &Path) -> io::Result<bool> {
        let spelled = os_text::encode(folder.strip_prefix("/").map_err(|_| Errno::INVAL)?);
        let place = self.locate(At(ROOT, &spelled), Follow::EvenMissing)?;
        // The daemon would move a download's archives into the incoming folder, and then unpack them.
        let is_own = self.rules.is_own(&place.path)
            || self.rules.is_single_file(&place.path)
            || self.rules.below_incoming(&place.path).is_some()
            || self.rules.is_above_incoming(&place.path);
        Ok(place.sight == Sight::Write && !is_own && !self.rules.is_pinned(&place.path, place.folder_id()))
    }

    pub(crate) fn stat_at(&mut self, at: At, follow: bool) -> io::Result<Stat> {
        self.tree.trust_caches(true);
        let place = self.locate(at, Follow::when(follow));
        self.tree.trust_caches(false);
        self.existing(&place?, Errno::NOENT)
    }

    pub(crate) fn read_link(&mut self, at: At) -> io::Result<String> {
        let place = self.locate(at, Follow::IfSlashed)?;
        if self.existing(&place, Errno::NOENT)?.kind != FileKind::Link {
            return Err(Errno::INVAL.into());
        }
        self.link_target(&place.path, place.sight).map(|target| os_text::encode(&target).into_owned())
    }

    pub(crate) fn stat(&mut self, key: Key) -> io::Result<Stat> {
        match self.opened(key)?.file {
            Some(file) => self.tree.file_stat(file),
            None => self.stat_at(At(key, "."), false),
        }
    }

    pub(crate) fn start_listing(&mut self, key: Key) -> io::Result<Key> {
        let place = self.locate(At(key, "."), Follow::No)?;
        let device = self.existing(&place, Errno::ACCESS)?.id.device;
        let key = self.new_key()?;
        let listing = if place.sight == Sight::Passage {
            if !self.rules.is_hidden(&place.path) {
                self.deny(&place, Capability::Read);
            }
            let mut names = Vec::new();
            for name in self.rules.ways_on(&place.path) {
                let path = place.path.join(&name);
                names.extend(
                    self.appearance(&path, self.rules.sight(&path))?.map(|stat| Ok((name, stat.kind, stat.id.inode))),
                );
            }
            Box::new(names.into_iter())
        } else {
            self.tree.list(&place.path)?
        };
        self.listings.insert(key, (place.path, device, listing));
        Ok(key)
    }

    pub(crate) fn next_entry(&mut self, key: Key) -> io::Result<Option<(String, FileKind, FileId)>> {
        self.guard.check()?;
        let (folder, device, listing) = self.listings.get_mut(&key).ok_or(Errno::BADF)?;
        for entry in listing {
            let (name, kind, inode) = entry?;
            folder.push(&name);
            let is_hidden = self.rules.sight(folder) == Sight::Hidden;
            folder.pop();
            if !is_hidden {
                return Ok(Some((os_text::encode(&name).into_owned(), kind, FileId { device: *device, inode })));
            }
        }
        Ok(None)
    }

    /// Visits each name in an open folder, with what is there. One that has gone meanwhile is left out.
    pub(crate) fn look_through(
        &mut self,
        folder: Key,
        mut visit: impl FnMut(String, Stat) -> io::Result<()>,
    ) -> io::Result<()> {
        let listing = self.start_listing(folder)?;
        let mut all = || {
            while let Some((name, ..)) = self.next_entry(listing)? {
                match self.stat_at(At(folder, &name), false) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    stat => visit(name, stat?)?,
                }
            }
            Ok(())
        };
        (all(), self.close(listing)).0
    }

    pub(crate) fn close(&mut self, key: Key) {
        self.listings.remove(&key);
        if let Some(file) = self.open.remove(&key).and_then(|open| open.file) {
            self.tree.close(file);
        }
    }

    fn opened(&self, key: Key) -> io::Result<&Open> {
        self.guard.check()?;
        self.open.get(if key == ROOT_OR_START { &ROOT } else { &key }).ok_or_else(|| Errno::BADF.into())
    }

    fn new_key(&mut self) -> io::Result<Key> {
        if (self.open.len() + self.listings.len()) as u64 > self.guard.limits().amount(Limit::OpenFiles) {
            return Err(self.guard.pass(Limit::OpenFiles));
        }
        self.next_key += 1;
        Ok(Key(self.next_key))
    }

    /// What the guest finds at a path. Of a passage it learns nothing but that it is a folder.
    fn appearance(&mut self, path: &Path, sight: Sight) -> io::Result<Option<Stat>> {
        let made_up = |kind| {
            let inode =
                u64::from_le_bytes(*blake3::hash(path.as_os_str().as_encoded_bytes()).as_bytes().first_chunk()?);
            Some(Stat::made_up(kind, FileId { device: 0, inode }, Traits { mode: 0o555, ..Traits::default() }))
        };
        match sight {
            Sight::Read | Sight::Write => look(&mut *self.tree, path),
            Sight::Passage => Ok(made_up(FileKind::Folder)),
            Sight::Signpost => Ok(made_up(FileKind::Link)),
            Sight::Outside | Sight::Hidden => Ok(None),
        }
    }

    fn link_target(&mut self, path: &Path, sight: Sight) -> io::Result<PathBuf> {
        match self.rules.signpost(path).filter(|_| sight == Sight::Signpost) {
            Some(target) => Ok(target.into()),
            None => self.tree.read_link(path),
        }
    }

    /// What is at a place that the guest wants to read. `refusal` is the error if it may not.
    fn existing(&self, place: &Place, refusal: Errno) -> io::Result<Stat> {
        if matches!(place.sight, Sight::Outside | Sight::Hidden) {
            self.deny(place, Capability::Read);
            return Err(refusal.into());
        }
        place.stat.ok_or_else(|| Errno::NOENT.into())
    }

    fn is_beside_download(&self, path: &Path) -> bool {
        self.rules.movable().is_some_and(|download| download.parent() == path.parent())
    }

    fn check_writable(&self, place: &Place) -> io::Result<()> {
        if place.sight == Sight::Write { Ok(()) } else { Err(self.deny(place, Capability::Write)) }
    }

    fn deny(&self, place: &Place, needed: Capability) -> io::Error {
        let verb = if needed == Capability::Write { "writing" } else { "reading" };
        let what = format!("{verb} {}", shown(&place.path));
        self.output.refuse(match place.sight {
            sight if sight == Sight::Hidden || self.rules.is_hidden(&place.path) => {
                Refusal::outright(what, "nzbox's own files and the daemon's config are hidden from every extension")
            }
            _ if needed == Capability::Write && self.rules.is_read_only(&place.path) => {
                Refusal::outright(what, "extensions and the daemon's own files are never writable")
            }
            _ => Refusal::ungranted(what, needed, &os_text::encode(&place.path)),
        });
        Errno::ACCESS.into()
    }

    /// Refuses what no grant would allow.
    fn forbid(&self, doing: &str, path: &Path, why: &str) -> io::Error {
        self.output.refuse(Refusal::outright(format!("{doing} {}", shown(path)), why));
        Errno::PERM.into()
    }

    fn edit(&mut self, edit: Edit) -> io::Result<()> {
        self.guard.spend(Limit::FilesWritten, 1)?;
        let applied = self.tree.apply(edit);
        self.note_lent_writes();
        applied
    }

    /// Lists and counts what a process has written by itself. The writes have happened, so a limit only ends the run.
    fn note_lent_writes(&mut self) {
        for written in self.tree.real().map(Journaled::take_written).unwrap_or_default() {
            let _ = self.guard.spend(Limit::BytesWritten, written.grown_by);
            match written.path.filter(|path| self.rules.sight(path) == Sight::Write) {
                Some(path) if written.is_for_good => {
                    self.listed.insert(path.clone(), Action::Modified);
                    self.list(Action::Modified, &path, None, false);
                }
                Some(path) => self.note_modified(&path),
                None => {}
            }
        }
    }

    fn note(&mut self, action: Action, path: &Path, from: Option<&Path>) {
        let reversible = !self.tree.take_loss();
        self.list(action, path, from, reversible);
    }

    fn list(&mut self, action: Action, path: &Path, from: Option<&Path>, reversible: bool) {
        let bytes = path.as_os_str().len() + from.map_or(0, |from| from.as_os_str().len());
        if self.listed_bytes > MAX_LISTED_BYTES && reversible {
            self.unlisted += 1;
        } else if !self.rules.is_cache(path) {
            self.listed_bytes += bytes + size_of::<Change>();
            self.changes.push(Change {
                action,
                path: path.into(),
                from: from.unwrap_or("".as_ref()).into(),
                reversible,
            });
        }
    }

    fn note_created(&mut self, path: &Path) {
        self.listed.insert(path.into(), Action::Created);
        self.note(Action::Created, path, None);
    }

    fn note_modified(&mut self, path: &Path) {
        if !self.listed.contains_key(path) {
            self.listed.insert(path.into(), Action::Modified);
            self.note(Action::Modified, path, None);
        }
    }

    /// Updates what is known once a name no longer leads to `was`.
    fn name_gone(&mut self, path: &Path, was: &Stat) {
        self.listed.remove(path);
        self.search.is_current &= was.links <= 1 || was.is_folder();
        for open in
            self.open.values_mut().filter(|open| open.path.as_deref().is_some_and(|own| own.as_os_str() == path))
        {
            (open.path, open.is_out_of_reach) = (None, was.links > 1 && open.written_size.is_none());
        }
    }
}
