//! The operations that every store of files offers.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rustix::fs::Access;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::attributes::Attributes;
use super::journal::{Ending, Journaled};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum FileKind {
    File,
    Folder,
    Link,
    /// A FIFO, a socket or a device.
    Special,
}

/// Seconds since 1970, and nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Time(pub(crate) i64, pub(crate) u32);

impl Time {
    /// Leaves the time to the disk. Whoever may write a file may set this, while any other time takes its owner.
    pub(crate) const PRESENT: Self = Self(0, u32::MAX);

    pub(crate) fn now() -> Self {
        let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self(since.as_secs() as i64, since.subsec_nanos())
    }
}

/// A hint and no proof: disks reuse these numbers, and pools make them up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct FileId {
    pub(crate) device: u64,
    pub(crate) inode: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Stat {
    pub(crate) kind: FileKind,
    pub(crate) id: FileId,
    pub(crate) links: u64,
    pub(crate) size: u64,
    pub(crate) traits: Traits,
    pub(crate) accessed: Time,
    pub(crate) changed: Time,
    /// When it was made, on disks that tell.
    pub(crate) born: Option<Time>,
    pub(crate) layout: Layout,
}

/// The rest of what the system's `stat` tells.
#[derive(Clone, Copy, Debug, Default)]
#[cfg_attr(not(confines), expect(dead_code, reason = "only a process is told"))]
pub(crate) struct Layout {
    /// For a special file: the bits of the mode that say what it is, and a device's number.
    pub(crate) special: (u32, u64),
    pub(crate) blocks: u64,
    pub(crate) block_size: u32,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Traits {
    pub(crate) mode: u32,
    pub(crate) user: u32,
    pub(crate) group: u32,
    pub(crate) modified: Time,
}

impl Stat {
    pub(crate) fn made_up(kind: FileKind, id: FileId, traits: Traits) -> Self {
        let (time, layout) = (traits.modified, Layout::default());
        Self { kind, id, links: 1, size: 0, traits, accessed: time, changed: time, born: None, layout }
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.kind == FileKind::Folder
    }

    /// Whether two names, looked at just now, agree in all that two names of one file would.
    pub(super) fn is_twin_of(&self, other: &Self) -> bool {
        let facts = |it: &Self| (it.kind, it.id.device, it.links, it.size, it.traits.modified, it.changed, it.born);
        facts(self) == facts(other)
    }
}

pub(crate) type Listing = Box<dyn Iterator<Item = io::Result<Entry>> + Send>;
/// A name, its kind and its inode number.
pub(crate) type Entry = (OsString, FileKind, u64);

/// FUSE lists a stand-in for a number that it does not know.
pub(super) fn is_listed_number(inode: u64) -> bool {
    ![0, 0xffff_ffff].contains(&inode)
}

/// What hands out a file's number.
#[derive(PartialEq, Eq, Hash)]
pub(super) enum Source {
    Disk,
    /// Of a mergerfs pool.
    Branch(Vec<u8>),
    /// A pool that does not tell.
    Unknown,
}

/// An open file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Handle(pub(super) usize);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum OpenFor {
    Reading,
    Writing,
    Both,
}

/// A change to a name or its attributes. `was` is what lay at the path when it was last looked at.
#[derive(Clone, Copy)]
pub(super) enum Edit<'a> {
    MakeFolder {
        path: &'a Path,
        mode: u32,
    },
    Symlink {
        path: &'a Path,
        target: &'a Path,
    },
    HardLink {
        path: &'a Path,
        source: &'a Path,
        was: &'a Stat,
    },
    Remove {
        path: &'a Path,
        was: &'a Stat,
    },
    /// Removes a file, now that `copy` on another disk is complete.
    FinishMove {
        path: &'a Path,
        was: &'a Stat,
        copy: &'a Path,
    },
    /// Removes a name of a file that is also at `other`.
    Unlink {
        path: &'a Path,
        was: &'a Stat,
        other: &'a Path,
    },
    /// Without `replaced`, the new name must be free.
    Rename {
        from: &'a Path,
        to: &'a Path,
        was: &'a Stat,
        replaced: Option<&'a Stat>,
    },
    /// Renames something out of the undo data, to a free name.
    Restore {
        kept: &'a Path,
        path: &'a Path,
        was: &'a Stat,
    },
    Set {
        path: &'a Path,
        was: &'a Stat,
        setting: Setting<'a>,
    },
}

#[derive(Clone, Copy)]
pub(super) enum Setting<'a> {
    Mode(u32),
    Times {
        accessed: Option<Time>,
        modified: Option<Time>,
    },
    /// User and group.
    Owner(Option<u32>, u32),
    /// The same for something that has just been made, so that there is nothing to take back.
    FirstOwner(Option<u32>, u32),
    /// In place of all that it has.
    Attributes(&'a Attributes),
}

impl<'a> Edit<'a> {
    /// The name that is made, removed or changed.
    pub(super) fn path(self) -> &'a Path {
        match self {
            Self::MakeFolder { path, .. }
            | Self::Symlink { path, .. }
            | Self::HardLink { path, .. }
            | Self::Remove { path, .. }
            | Self::FinishMove { path, .. }
            | Self::Unlink { path, .. }
            | Self::Rename { to: path, .. }
            | Self::Restore { path, .. }
            | Self::Set { path, .. } => path,
        }
    }
}

/// Paths are absolute and hold no link but in their last part, which is never followed.
/// Where an open file is changed, `name` is its path at that moment, if it still has one.
pub(super) trait Tree: Send {
    /// Succeeds if every part of the path is a real folder.
    fn enter(&mut self, folder: &Path) -> io::Result<()>;
    fn stat(&mut self, path: &Path) -> io::Result<Stat>;
    /// Lets a pool or a share answer `stat` from its cache. That is never good enough for a change.
    fn trust_caches(&mut self, _trusts: bool) {}
    fn read_link(&mut self, path: &Path) -> io::Result<PathBuf>;
    fn attributes(&mut self, path: &Path) -> io::Result<Attributes>;
    fn list(&mut self, folder: &Path) -> io::Result<Listing>;
    /// Fails as the system would, if this user lacks these rights.
    fn check_access(&mut self, path: &Path, rights: Access) -> io::Result<()>;
    /// Whether no rename leads from one folder to the other. A pool may refuse one even if this is false.
    fn are_apart(&mut self, a: &Path, b: &Path) -> bool;
    fn source(&mut self, path: &Path) -> Source;
    fn apply(&mut self, edit: Edit) -> io::Result<()>;

    /// Opens a regular file.
    fn open(&mut self, path: &Path, purpose: OpenFor) -> io::Result<(Handle, Stat)>;
    /// Makes a file under a free name. The umask, or the folder's default ACL, narrows the mode.
    fn create(&mut self, path: &Path, mode: u32) -> io::Result<(Handle, Stat)>;
    fn close(&mut self, file: Handle);
    fn file_stat(&mut self, file: Handle) -> io::Result<Stat>;
    fn read(&mut self, file: Handle, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Without an offset, appends in one step, so that other writers lose nothing. Returns how much was written.
    fn write(&mut self, file: Handle, name: Option<&Path>, bytes: &[u8], offset: Option<u64>) -> io::Result<usize>;
    fn set_size(&mut self, file: Handle, name: Option<&Path>, size: u64) -> io::Result<()>;
    /// Appends to a file that `create` has just made, from the same offset of `source`. Returns how much.
    fn copy_range(&mut self, source: Handle, new: Handle, offset: u64, length: u64) -> io::Result<u64>;
    fn sync(&mut self, file: Handle) -> io::Result<()>;
    fn sync_folder(&mut self, folder: &Path) -> io::Result<()>;

    /// The real files, which alone have descriptors for a process.
    fn real(&mut self) -> Option<&mut Journaled> {
        None
    }

    /// Whether something has been destroyed since the last call that no undo can bring back.
    fn take_loss(&mut self) -> bool {
        false
    }

    /// Makes the changes so far final, if that is due. Gives the time after which to ask again.
    fn settle(&mut self) -> Option<Duration> {
        None
    }

    /// Keeps the changes or takes them back.
    fn finish(&mut self, _keep: bool) -> Ending {
        Ending::default()
    }
}

/// What lies at a path, if anything does.
pub(super) fn look(tree: &mut dyn Tree, path: &Path) -> io::Result<Option<Stat>> {
    match tree.stat(path) {
        Err(error) if matches!(Errno::from_io_error(&error), Some(Errno::NOENT | Errno::NOTDIR)) => Ok(None),
        found => found.map(Some),
    }
}

pub(super) fn remove(tree: &mut dyn Tree, path: &Path) -> io::Result<()> {
    look(tree, path)?.map_or(Ok(()), |was| tree.apply(Edit::Remove { path, was: &was }))
}

pub(super) fn write_all(
    tree: &mut dyn Tree,
    file: Handle,
    name: Option<&Path>,
    mut bytes: &[u8],
    mut offset: Option<u64>,
) -> io::Result<()> {
    while !bytes.is_empty() {
        match tree.write(file, name, bytes, offset) {
            Ok(0) => return Err(Errno::IO.into()),
            Ok(length) => (bytes, offset) = (&bytes[length..], offset.map(|offset| offset + length as u64)),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

pub(super) fn parent(path: &Path) -> &Path {
    split(path).0
}

/// A path's folder and its last name. Nearly every operation needs them, and `Path` would parse it all.
pub(super) fn split(path: &Path) -> (&Path, &OsStr) {
    let bytes = path.as_os_str().as_bytes();
    match bytes.iter().rposition(|byte| *byte == b'/').map(|at| (&bytes[..at], &bytes[at + 1..])) {
        Some((folder @ [.., last], name)) if !b"/.".contains(last) && !matches!(name, b"" | b"." | b"..") => {
            (OsStr::from_bytes(folder).as_ref(), OsStr::from_bytes(name))
        }
        _ => (path.parent().unwrap_or(path), path.file_name().unwrap_or(".".as_ref())),
    }
}

/// Where `path` is once `from`, which is it or a folder above it, has moved to `to`.
pub(super) fn moved_along(path: &Path, from: &Path, to: &Path) -> PathBuf {
    to.iter().chain(path.iter().skip(from.iter().count())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_short_path_is_split_as_the_standard_library_does() {
        for (length, number) in (0..=8).flat_map(|length| (0..3usize.pow(length)).map(move |it| (length, it))) {
            let path: String = (0..length).map(|at| ['/', '.', 'a'][number / 3usize.pow(at) % 3]).collect();
            let path = Path::new(&path);
            let wanted = (path.parent().unwrap_or(path).as_os_str(), path.file_name().unwrap_or(".".as_ref()));
            assert_eq!((split(path).0.as_os_str(), split(path).1), wanted, "{path:?}");
        }
    }
}
