//! The undo data as it lies in the home and on other disks: what there is, how large it is, and how it is deleted.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

use super::super::disk::Disk;
use super::super::rules::has_reserved_name;
use super::super::tree::{self, Stat, Tree, parent};
use super::log::has_records;
use super::{RUNNING, UNDO};
use crate::store::home;

pub(super) const JOURNAL_FILE: &str = "journal";
pub(super) const REDO_FILE: &str = "redo";
/// Empty files, which even a full disk takes. The second says that the rollback has had to leave something.
pub(super) const ROLLED_BACK_FILE: &str = "rolled-back";
pub(super) const PARTIAL_FILE: &str = "partial";
/// The passwords that are part of some path in the journal.
const SECRETS_FILE: &str = "secrets";
const SIZE_FILE: &str = "size.json";
const STASH_LINK: &str = "stash-";
const BESIDE_LINK: &str = "beside-";

/// Names that no other journal of the same part has given.
pub(super) struct Names {
    tag: u32,
    given: u64,
}

impl Names {
    pub(super) fn new() -> Self {
        Self { tag: rand::random(), given: 0 }
    }

    pub(super) fn next(&mut self, what: &str) -> String {
        self.given += 1;
        format!("{what}-{:08x}-{}", self.tag, self.given)
    }

    /// For a name that comes in thousands. ext4 searches a folder's block name by name, so fewer to a block is faster.
    pub(super) fn next_long(&mut self, what: &str) -> String {
        format!("{:_<64}", self.next(what))
    }
}

/// Where a part keeps files.
#[derive(Clone, PartialEq)]
pub(super) enum Place {
    /// A folder of its own.
    Stash(PathBuf),
    /// Among the user's files, under names that start like this path.
    Beside(PathBuf),
}

impl Place {
    pub(super) fn folder(&self) -> &Path {
        match self {
            Self::Stash(folder) => folder,
            Self::Beside(start) => parent(start),
        }
    }

    pub(super) fn path_for(&self, name: &str) -> PathBuf {
        match self {
            Self::Stash(folder) => folder.join(name),
            Self::Beside(start) => [start.as_os_str(), name.as_ref()].join(std::ffi::OsStr::new("")).into(),
        }
    }

    /// Notes it in a part's folder, and gives the link that does so.
    pub(super) fn register(&self, folder: &Path) -> io::Result<PathBuf> {
        let (kind, target) = match self {
            Self::Stash(target) => (STASH_LINK, target),
            Self::Beside(target) => (BESIDE_LINK, target),
        };
        let link = folder.join(format!("{kind}{:016x}", rand::random::<u64>()));
        // Many shares have no links, and there a file holds the path.
        let noted =
            std::os::unix::fs::symlink(target, &link).or_else(|_| fs::write(&link, target.as_os_str().as_bytes()));
        noted.inspect_err(|_| drop(fs::remove_file(&link))).map(|()| link)
    }

    fn contents(&self, disk: &mut Disk) -> io::Result<Vec<(PathBuf, Stat)>> {
        let start = self.path_for("");
        let paths = disk.list(self.folder())?.map(|entry| Ok(self.folder().join(entry?.0)));
        let mut paths = paths.collect::<io::Result<Vec<_>>>()?;
        paths.retain(|path| path.as_os_str().as_encoded_bytes().starts_with(start.as_os_str().as_encoded_bytes()));
        Ok(paths
            .into_iter()
            .filter_map(|path| Some((disk.stat(&path).ok()?, path)))
            .map(|(it, path)| (path, it))
            .collect())
    }

    /// Forgets it if it holds nothing.
    pub(super) fn remove_if_empty(&self, disk: &mut Disk, link: &Path) {
        let is_gone = match self {
            Self::Stash(stash) => tree::remove(disk, stash).map(|()| drop(fs::remove_dir(parent(stash)))).is_ok(),
            Self::Beside(_) => self.contents(disk).is_ok_and(|files| files.is_empty()),
        };
        if is_gone {
            let _ = fs::remove_file(link);
        }
    }
}

/// A part's places outside its own folder, each with the link to it.
pub(super) fn other_places(folder: &Path) -> Vec<(Place, PathBuf)> {
    let place = |entry: fs::DirEntry| {
        let name = entry.file_name().into_string().ok()?;
        let kind = match &name {
            name if name.starts_with(STASH_LINK) => Place::Stash,
            name if name.starts_with(BESIDE_LINK) => Place::Beside,
            _ => return None,
        };
        let written = || Some(OsString::from_vec(fs::read(entry.path()).ok()?).into());
        let target = entry.path().read_link().ok().or_else(written).filter(|it: &PathBuf| has_reserved_name(it))?;
        Some((kind(target), entry.path()))
    };
    folder.read_dir().into_iter().flatten().flatten().filter_map(place).collect()
}

pub(super) fn all_places(folder: &Path) -> impl Iterator<Item = Place> {
    [Place::Stash(folder.into())].into_iter().chain(other_places(folder).into_iter().map(|(place, _)| place))
}

/// Call while the part's disks are known to be there.
pub(super) fn remove_empty_places(folder: &Path) {
    other_places(folder).iter().for_each(|(place, link)| place.remove_if_empty(&mut Disk::new(), link));
}

/// For each of a part's places: its folder, and the bytes that deleting the part would free there.
pub(super) fn freeable(folder: &Path, mut is_wanted: impl FnMut(&Path) -> bool) -> Vec<(PathBuf, u64)> {
    let measure = |place: Place| {
        let files = place.contents(&mut Disk::new()).unwrap_or_default();
        let bytes = files.iter().filter(|(_, file)| file.links == 1 && !file.is_folder()).map(|(_, file)| file.size);
        (place.folder().into(), bytes.sum())
    };
    all_places(folder).filter(|place| is_wanted(place.folder())).map(measure).collect()
}

/// A file takes its space once, under however many names.
pub(super) fn measure(folder: &Path) -> u64 {
    let files = all_places(folder).flat_map(|place| place.contents(&mut Disk::new()).unwrap_or_default());
    let mut counted = HashSet::new();
    files.filter(|(_, file)| !file.is_folder() && counted.insert(file.id)).map(|(_, file)| file.size).sum()
}

/// Deletes a part. The link to a place that cannot be reached stays, for when its disk is back.
/// Nothing here needs room on a disk.
pub(super) fn discard(folder: &Path) {
    // These go first: with them gone, what is left cannot be taken for complete undo data.
    for name in [JOURNAL_FILE, REDO_FILE, SIZE_FILE] {
        let _ = fs::remove_file(folder.join(name));
    }
    // Folders are kept empty. If one is not, another program was still at work in it, and it stays.
    let empty = |place: &Place, spared: &[PathBuf]| {
        let mut disk = Disk::new();
        let files = place.contents(&mut disk).unwrap_or_default();
        let files: Vec<_> = files.into_iter().filter(|(path, _)| !spared.contains(path)).collect();
        files.iter().for_each(|(path, was)| drop(disk.apply(tree::Edit::Remove { path, was })));
        !files.is_empty()
    };
    let Ok(folder) = folder.canonicalize() else { return };
    let others = other_places(&folder);
    for (place, link) in &others {
        if empty(place, &[]) || matches!(place, Place::Stash(stash) if stash.is_dir()) {
            place.remove_if_empty(&mut Disk::new(), link);
        }
    }
    empty(&Place::Stash(folder.clone()), &others.into_iter().map(|(_, link)| link).collect::<Vec<_>>());
    let _ = fs::remove_dir(folder);
}

#[derive(Default, Serialize, Deserialize)]
struct Size {
    bytes: Option<u64>,
}

/// On a full disk this fails, and the part is then measured each time.
pub(super) fn note_size(folder: &Path, bytes: u64) {
    let json = serde_json::to_vec(&home::Versioned::current(Size { bytes: Some(bytes) }));
    let _ = json.map(|json| fs::write(folder.join(SIZE_FILE), json));
}

pub(super) fn noted_size(folder: &Path) -> Option<u64> {
    home::load::<Size>(&folder.join(SIZE_FILE)).ok()?.bytes
}

pub(super) fn note_secret(folder: &Path, secret: &str) {
    let file = OpenOptions::new().append(true).create(true).open(folder.join(SECRETS_FILE));
    let _ = file.and_then(|mut file| writeln!(file, "{}", serde_json::Value::from(secret)));
}

pub(crate) fn noted_secrets(home: &Path, run: &str) -> Vec<String> {
    let own = parts(home).into_iter().filter(|part| part.run == run);
    let lines: String = own.filter_map(|part| fs::read_to_string(part.folder.join(SECRETS_FILE)).ok()).collect();
    lines.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

/// A part's age counts from now.
pub(super) fn touch(folder: &Path) {
    let _ = File::open(folder).and_then(|folder| folder.set_modified(SystemTime::now()));
}

/// One folder in `undo`.
pub(super) struct StoredPart {
    pub(super) run: String,
    pub(super) number: u32,
    /// With every link resolved.
    pub(super) folder: PathBuf,
    /// Where its journal is until it is over.
    pub(super) running: PathBuf,
    pub(super) touched: SystemTime,
}

impl StoredPart {
    pub(super) fn name(&self) -> String {
        format!("{}.{}", self.run, self.number)
    }

    pub(super) fn has(&self, file: &str) -> bool {
        self.folder.join(file).exists()
    }

    pub(super) fn size(&self) -> u64 {
        noted_size(&self.folder).unwrap_or_else(|| measure(&self.folder))
    }

    pub(super) fn can_undo(&self) -> bool {
        has_records(&self.folder.join(JOURNAL_FILE))
    }

    pub(super) fn can_redo(&self) -> bool {
        self.has(JOURNAL_FILE) && has_records(&self.folder.join(REDO_FILE))
    }
}

/// In the order of their runs' ids and their numbers.
pub(super) fn parts(home: &Path) -> Vec<StoredPart> {
    let part = |entry: fs::DirEntry| {
        let name = entry.file_name().into_string().ok()?;
        let (run, number) = name.rsplit_once('.')?;
        let (touched, running) = (entry.metadata().ok()?.modified().ok()?, home.join(RUNNING).join(&name));
        Some(StoredPart { run: run.into(), number: number.parse().ok()?, folder: entry.path(), running, touched })
    };
    let entries = home.join(UNDO).canonicalize().and_then(fs::read_dir);
    let mut parts: Vec<_> = entries.into_iter().flatten().flatten().filter_map(part).collect();
    parts.sort_by(|a, b| (&a.run, a.number).cmp(&(&b.run, b.number)));
    parts
}

/// The undo data of one run.
#[derive(Clone, Debug)]
pub(crate) struct Holding {
    pub(crate) run: String,
    pub(crate) bytes: u64,
    pub(crate) can_undo: bool,
    pub(crate) can_redo: bool,
    pub(crate) was_rolled_back: bool,
    /// The rollback had to leave something.
    pub(crate) is_partial: bool,
    /// When it was made, or last undone or redone.
    pub(crate) touched: SystemTime,
}

/// In the order of their ids.
pub(crate) fn holdings(home: &Path) -> Vec<Holding> {
    let mut parts = parts(home);
    parts.retain(|part| part.has(JOURNAL_FILE) || noted_size(&part.folder).is_some());
    let holding = |parts: &[StoredPart]| Holding {
        run: parts[0].run.clone(),
        bytes: parts.iter().map(StoredPart::size).sum(),
        can_undo: parts.iter().any(StoredPart::can_undo),
        can_redo: parts.iter().any(StoredPart::can_redo),
        was_rolled_back: parts.iter().any(|part| part.has(ROLLED_BACK_FILE)),
        is_partial: parts.iter().any(|part| part.has(PARTIAL_FILE)),
        touched: parts.iter().map(|part| part.touched).max().unwrap_or(SystemTime::UNIX_EPOCH),
    };
    parts.chunk_by(|a, b| a.run == b.run).map(holding).collect()
}
