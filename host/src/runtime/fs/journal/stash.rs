//! Finds a place for what is removed. A rename copies no data, so it must be on the same disk, and in a pool on the
//! same branch.

use std::collections::HashSet;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::io::Errno;

use super::super::disk::Disk;
use super::super::rules::{RESERVED_PREFIX, is_within};
use super::super::system::User;
use super::super::tree::{FileId, Stat, Tree, parent};
use super::record::Header;
use super::store::{self, Place};

const STICKY: u32 = 0o1000;

/// The places of one journal.
pub(super) struct Stashes {
    folder: PathBuf,
    writable: Vec<PathBuf>,
    /// The daemon moves and deletes these with all that is in them, so nothing can stay there.
    downloads: Vec<PathBuf>,
    /// Those that have worked, each with its files' device.
    known: Vec<(u64, Place)>,
    /// A file takes its space once, under however many names.
    counted: HashSet<FileId>,
    pub(super) bytes: u64,
    pub(super) user: User,
}

pub(super) struct Kept {
    pub(super) path: PathBuf,
    /// There was no place but inside a download, so it has to go from there when the run ends.
    pub(super) is_in_download: bool,
}

/// What is to be kept.
#[derive(Clone, Copy)]
pub(super) struct Wish<'a> {
    pub(super) path: &'a Path,
    pub(super) was: &'a Stat,
    pub(super) may_be_in_download: bool,
}

impl Stashes {
    pub(super) fn new(folder: &Path, header: &Header) -> Self {
        Self {
            folder: folder.into(),
            writable: header.writable.clone(),
            downloads: header.downloads.clone(),
            known: Vec::new(),
            counted: HashSet::new(),
            bytes: 0,
            user: User::current(),
        }
    }

    pub(super) fn folder_renamed(&mut self, from: &Path, to: &Path) {
        for folders in [&mut self.downloads, &mut self.writable] {
            if folders.iter().any(|folder| folder == from) && !folders.iter().any(|folder| folder == to) {
                folders.push(to.into());
            }
        }
    }

    pub(super) fn places(&self) -> impl Iterator<Item = PathBuf> {
        self.known.iter().map(|(_, place)| place.folder().into())
    }

    pub(super) fn count(&mut self, file: &Stat) {
        if !file.is_folder() && (file.links == 1 || self.counted.insert(file.id)) {
            self.bytes += file.size;
        }
    }

    fn is_in_download(&self, folder: &Path) -> bool {
        self.downloads.iter().any(|download| is_within(folder, download))
    }

    /// Calls `put` with the path for `name` in one place after another, until that succeeds.
    /// Fails with `CrossesDevices` if there is no place.
    pub(super) fn keep(
        &mut self,
        disk: &mut Disk,
        wish: Wish,
        name: &str,
        mut put: impl FnMut(&mut Disk, &Kept) -> io::Result<()>,
    ) -> io::Result<Kept> {
        let Wish { path, was, .. } = wish;
        // A pool may have a name on several branches, and would delete it on those that lack the stash.
        let needs_every_branch =
            disk.is_pooled(parent(path)) && (was.is_folder() || disk.branches(path).is_none_or(|all| all.len() > 1));
        let mut failure = io::Error::from(Errno::XDEV);
        let mut try_in = |this: &Self, disk: &mut Disk, place: &Place| {
            let is_in_download = matches!(place, Place::Beside(_)) && this.is_in_download(place.folder());
            let suits = match place {
                Place::Stash(_) => !needs_every_branch,
                Place::Beside(_) => is_within(path, place.folder()) && (wish.may_be_in_download || !is_in_download),
            };
            let kept = Kept { path: place.path_for(name), is_in_download };
            match suits.then(|| put(disk, &kept)) {
                Some(Ok(())) => return Ok(Some(kept)),
                Some(Err(error)) if is_about_source(disk, path, &error) => return Err(error),
                Some(Err(error)) if error.kind() != io::ErrorKind::CrossesDevices => failure = error,
                _ => {}
            }
            Ok(None)
        };

        for (_, place) in self.known.iter().filter(|(device, _)| *device == was.id.device) {
            if let Some(kept) = try_in(self, disk, place)? {
                return Ok(kept);
            }
        }
        let in_home = Place::Stash(self.folder.clone());
        let mut candidates = vec![in_home.clone()];
        let mut next = 0;
        while let Some(place) = candidates.get(next).cloned() {
            next += 1;
            let is_known = self.known.iter().any(|known| *known == (was.id.device, place.clone()));
            let prepared = if is_known || place == in_home { Ok(None) } else { self.prepare(&place) };
            if let (false, Ok(link)) = (is_known, prepared) {
                let tried = try_in(self, disk, &place);
                match (tried, link) {
                    (Ok(Some(kept)), _) => {
                        self.known.push((was.id.device, place));
                        return Ok(kept);
                    }
                    (tried, link) => {
                        link.iter().for_each(|link| place.remove_if_empty(disk, link));
                        tried?;
                    }
                }
            }
            if place == in_home {
                candidates.extend(self.places_above(disk, wish));
            }
        }
        Err(failure)
    }

    /// The best first. A hidden name in a folder above needs no room, and is on the file's branch wherever that is,
    /// but a stash is tidier and private.
    fn places_above(&self, disk: &mut Disk, Wish { path, was, .. }: Wish) -> Vec<Place> {
        let is_granted = |folder: &Path| self.writable.iter().any(|writable| is_within(folder, writable));
        let on_disk: Vec<_> =
            parent(path).ancestors().take_while(|folder| !disk.are_apart(folder, parent(path))).collect();
        let mut folders = Vec::new();
        for folder in on_disk.into_iter().rev() {
            if disk.check_access(folder, Access::WRITE_OK | Access::EXEC_OK).is_ok() {
                folders.push(folder);
                // The guest can move or remove any folder below this one.
                if is_granted(folder) {
                    break;
                }
            }
        }
        let (shared, part) =
            (format!("{RESERVED_PREFIX}{}", self.user.id), self.folder.file_name().unwrap_or_default());
        let stashes = folders.iter().filter(|folder| !self.is_in_download(folder));
        let mut places: Vec<_> = stashes.map(|folder| Place::Stash(folder.join(&shared).join(part))).collect();

        // Only its owner could take a file out of a sticky folder again.
        folders.retain(|it| self.user.owns(was) || disk.stat(it).is_ok_and(|it| it.traits.mode & STICKY == 0));
        folders.reverse();
        folders.sort_by_key(|folder| is_granted(folder));
        let start = format!("{shared}-{}-", part.to_string_lossy());
        places.extend(folders.iter().map(|folder| Place::Beside(folder.join(&start))));
        places
    }

    /// Makes a place ready. Gives the link to it if the part has not used it before.
    fn prepare(&self, place: &Place) -> io::Result<Option<PathBuf>> {
        let is_new = !store::other_places(&self.folder).iter().any(|(known, _)| known == place);
        let Place::Stash(stash) = place else { return is_new.then(|| place.register(&self.folder)).transpose() };
        let (shared, make) = (parent(stash), |folder| DirBuilder::new().mode(0o700).create(folder));
        // Another run may remove the shared folder, which it found empty, between these two steps.
        for _ in 0..3 {
            let _ = make(shared);
            // In a folder such as /tmp, someone else could have made it first.
            let is_ours = |it: fs::Metadata| {
                let is_owner_of_place = || parent(shared).metadata().is_ok_and(|place| place.uid() == it.uid());
                it.is_dir() && (it.uid() == self.user.id || is_owner_of_place())
            };
            if shared.symlink_metadata().is_ok_and(is_ours) && (make(stash).is_ok() || stash.is_dir()) {
                let link = is_new.then(|| place.register(&self.folder)).transpose();
                if link.is_err() {
                    let _ = fs::remove_dir(stash).and_then(|()| fs::remove_dir(shared));
                }
                return link;
            }
        }
        Err(io::ErrorKind::PermissionDenied.into())
    }
}

/// Whether no other place would do any better.
fn is_about_source(disk: &mut Disk, path: &Path, error: &io::Error) -> bool {
    match Errno::from_io_error(error) {
        Some(Errno::XDEV) => false,
        None | Some(Errno::PERM | Errno::BUSY) => true,
        Some(_) => disk.stat(path).is_err() || disk.check_access(parent(path), Access::WRITE_OK).is_err(),
    }
}
