//! Keeps what a run removes. A rename copies no data, so there is a stash on each disk.

use std::collections::{HashMap, HashSet};
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::super::rules::RESERVED_PREFIX;
use super::super::tree::{FileId, Stat, parent};
use crate::home;

const LINK_PREFIX: &str = "stash-";
const SIZE_FILE: &str = "size.json";

/// The stashes of one journal.
pub(super) struct Stashes {
    folder: PathBuf,
    /// Folders that must not hold a stash: the daemon moves and deletes them with all that is in them.
    pub(super) downloads: Vec<PathBuf>,
    /// The stash that last worked, by device.
    last_used: HashMap<u64, PathBuf>,
    names_given: u64,
    /// A file takes its space once, under however many names.
    counted: HashSet<FileId>,
    pub(super) bytes: u64,
}

impl Stashes {
    pub(super) fn new(folder: &Path, downloads: Vec<PathBuf>) -> Self {
        Self {
            folder: folder.into(),
            downloads,
            last_used: HashMap::new(),
            names_given: 0,
            counted: HashSet::new(),
            bytes: 0,
        }
    }

    /// A free name in the home.
    pub(super) fn name_in_home(&mut self, label: &str) -> PathBuf {
        self.names_given += 1;
        self.folder.join(format!("{label}{}", self.names_given))
    }

    /// Calls `put` with a free name in one stash after another, until one is on the file's own mount.
    /// False if none is.
    pub(super) fn keep(
        &mut self,
        path: &Path,
        stat: &Stat,
        label: &str,
        mut put: impl FnMut(&Path) -> io::Result<()>,
    ) -> io::Result<bool> {
        let name = self.name_in_home(label).file_name().unwrap_or_default().to_owned();
        let device = stat.id.device;
        let mut try_in = |stash: &Path| match put(&stash.join(&name)) {
            // Two mounts of one disk, as containers have, share a device and still refuse renames.
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => Ok(false),
            done => done.map(|()| true),
        };
        let mut is_kept = try_in(self.last_used.get(&device).unwrap_or(&self.folder))?;
        if !is_kept && self.last_used.remove(&device).is_some() {
            is_kept = try_in(&self.folder)?;
        }
        for place in if is_kept { Vec::new() } else { self.places_above(path) } {
            let Ok((stash, link)) = self.make_stash(&place) else { continue };
            let tried = try_in(&stash);
            if tried.as_ref().is_ok_and(|is_kept| *is_kept) {
                self.last_used.insert(device, stash);
                is_kept = true;
                break;
            }
            if let Some(link) = link {
                remove_stash(&link);
            }
            tried?;
        }
        self.bytes += if is_kept && self.counted.insert(stat.id) { stat.size } else { 0 };
        Ok(is_kept)
    }

    /// The folders above a file that are on its disk, the topmost first.
    fn places_above(&self, path: &Path) -> Vec<PathBuf> {
        let device_of = |folder: &Path| folder.metadata().map(|it| it.dev()).ok();
        let device = device_of(parent(path));
        let above = parent(path).ancestors().take_while(|folder| device_of(folder) == device);
        let outside = above.filter(|folder| !self.downloads.iter().any(|download| folder.starts_with(download)));
        outside.map(PathBuf::from).collect::<Vec<_>>().into_iter().rev().collect()
    }

    /// This journal's stash in a folder, and the link to it if the stash is new.
    fn make_stash(&mut self, place: &Path) -> io::Result<(PathBuf, Option<PathBuf>)> {
        let user = rustix::process::geteuid().as_raw();
        let shared = place.join(format!("{RESERVED_PREFIX}{user}"));
        let stash = shared.join(self.folder.file_name().unwrap_or_default());
        // Another run may remove the shared folder, which it found empty, between these two steps.
        for _ in 0..3 {
            let _ = DirBuilder::new().mode(0o700).create(&shared);
            // In a folder such as /tmp, someone else could have made it first.
            let is_ours = |it: fs::Metadata| {
                it.is_dir() && (it.uid() == user || place.metadata().is_ok_and(|place| place.uid() == it.uid()))
            };
            if !shared.symlink_metadata().is_ok_and(is_ours) {
                continue;
            }
            match DirBuilder::new().mode(0o700).create(&stash) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Ok((stash, None)),
                Err(_) => continue,
                Ok(()) => {
                    let link = self.folder.join(format!("{LINK_PREFIX}{:016x}", rand::random::<u64>()));
                    std::os::unix::fs::symlink(&stash, &link).inspect_err(|_| drop(fs::remove_dir(&stash)))?;
                    return Ok((stash, Some(link)));
                }
            }
        }
        Err(io::ErrorKind::PermissionDenied.into())
    }
}

fn links_in(folder: &Path) -> impl Iterator<Item = PathBuf> {
    let entries = folder.read_dir().into_iter().flatten().flatten();
    entries
        .filter(|entry| entry.file_name().as_encoded_bytes().starts_with(LINK_PREFIX.as_bytes()))
        .map(|entry| entry.path())
}

/// A stash that cannot be reached, most likely because its disk is not mounted.
pub(super) fn missing_stash(folder: &Path) -> Option<PathBuf> {
    links_in(folder).find(|link| !link.exists()).and_then(|link| link.read_link().ok())
}

fn remove_stash(link: &Path) {
    if let Ok(stash) = link.read_link() {
        let _ = fs::remove_dir_all(&stash);
        let _ = fs::remove_dir(parent(&stash));
    }
    let _ = fs::remove_file(link);
}

/// Deletes a journal's folder and its stashes on other disks.
pub(super) fn discard(folder: &Path) {
    // The journal goes first: with it gone, what is left cannot be taken for complete undo data.
    let _ = fs::remove_file(folder.join(super::log::JOURNAL_FILE));
    links_in(folder).for_each(|link| remove_stash(&link));
    let _ = fs::remove_dir_all(folder);
}

#[derive(Default, Serialize, Deserialize)]
struct Size {
    bytes: u64,
}

pub(super) fn write_size(folder: &Path, bytes: u64) -> io::Result<()> {
    fs::write(folder.join(SIZE_FILE), serde_json::to_vec(&home::Versioned::current(Size { bytes }))?)
}

pub(super) fn read_size(folder: &Path) -> u64 {
    home::load::<Size>(&folder.join(SIZE_FILE)).unwrap_or_default().bytes
}
