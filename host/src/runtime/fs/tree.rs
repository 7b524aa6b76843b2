//! The operations that every store of files offers.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::journal::Ending;
use crate::runtime::Guard;

/// Small enough that a stop is noticed soon, even on a slow disk.
const COPY_CHUNK: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum FileKind {
    File,
    Folder,
    Link,
    /// A FIFO, a socket or a device.
    Special,
}

/// Seconds since 1970, and nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Time(pub(crate) i64, pub(crate) u32);

impl Time {
    pub(crate) fn now() -> Self {
        let since = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self(since.as_secs() as i64, since.subsec_nanos())
    }
}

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
}

/// What a copy keeps of its original.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Traits {
    pub(crate) mode: u32,
    pub(crate) user: u32,
    pub(crate) group: u32,
    pub(crate) modified: Time,
}

impl Stat {
    pub(super) fn made_up(kind: FileKind, id: FileId, traits: Traits) -> Self {
        Self { kind, id, links: 1, size: 0, traits, accessed: traits.modified, changed: traits.modified }
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.kind == FileKind::Folder
    }
}

pub(crate) type Listing = Box<dyn Iterator<Item = io::Result<Entry>> + Send>;
/// A name, its kind and its inode number.
pub(crate) type Entry = (OsString, FileKind, u64);

/// An open file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Handle(pub(super) usize);

/// A change to a name or its attributes. `was` is what lies at the path now.
#[derive(Clone, Copy)]
pub(super) enum Edit<'a> {
    MakeFolder {
        path: &'a Path,
        like: Option<Traits>,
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
    /// `copy` is a complete copy on another disk, which makes this the end of a move.
    Remove {
        path: &'a Path,
        was: &'a Stat,
        copy: Option<&'a Path>,
    },
    /// Without `replaced`, the new name must be free.
    Rename {
        from: &'a Path,
        to: &'a Path,
        was: &'a Stat,
        replaced: Option<&'a Stat>,
    },
    SetMode {
        path: &'a Path,
        was: &'a Stat,
        mode: u32,
    },
    SetTimes {
        path: &'a Path,
        was: &'a Stat,
        accessed: Option<Time>,
        modified: Option<Time>,
    },
}

impl<'a> Edit<'a> {
    /// The name that is made, removed or changed.
    pub(super) fn path(self) -> &'a Path {
        match self {
            Self::MakeFolder { path, .. }
            | Self::Symlink { path, .. }
            | Self::HardLink { path, .. }
            | Self::Remove { path, .. }
            | Self::Rename { to: path, .. }
            | Self::SetMode { path, .. }
            | Self::SetTimes { path, .. } => path,
        }
    }
}

/// Paths are absolute and hold no link but in their last part, which is never followed.
/// Where an open file is changed, `name` is its path at that moment, if it still has one.
pub(super) trait Tree: Send {
    /// Succeeds if every part of the path is a real folder.
    fn enter(&mut self, folder: &Path) -> io::Result<()>;
    fn stat(&mut self, path: &Path) -> io::Result<Stat>;
    fn read_link(&mut self, path: &Path) -> io::Result<PathBuf>;
    fn list(&mut self, folder: &Path) -> io::Result<Listing>;
    fn apply(&mut self, edit: Edit) -> io::Result<()>;

    /// Opens a regular file.
    fn open(&mut self, path: &Path, for_writing: bool) -> io::Result<(Handle, Stat)>;
    /// Makes a file under a free name, with the owner and mode of `like`.
    fn create(&mut self, path: &Path, like: Option<Traits>) -> io::Result<(Handle, Stat)>;
    fn close(&mut self, file: Handle);
    fn file_stat(&mut self, file: Handle) -> io::Result<Stat>;
    fn read(&mut self, file: Handle, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write(&mut self, file: Handle, name: Option<&Path>, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn set_size(&mut self, file: Handle, name: Option<&Path>, size: u64) -> io::Result<()>;
    /// Appends to a file that `create` has just made, from the same offset of `source`. Returns how much.
    fn copy_range(&mut self, source: Handle, new: Handle, offset: u64, length: u64) -> io::Result<u64>;
    fn sync(&mut self, file: Handle) -> io::Result<()>;
    fn sync_folder(&mut self, folder: &Path) -> io::Result<()>;

    /// Whether something was destroyed for good since the last call.
    fn take_loss(&mut self) -> bool {
        false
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
    look(tree, path)?.map_or(Ok(()), |was| tree.apply(Edit::Remove { path, was: &was, copy: None }))
}

pub(super) fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// How to copy one file.
#[derive(Clone, Copy)]
pub(super) struct FileCopy {
    pub(super) length: u64,
    /// The owner, mode and time to give the copy.
    pub(super) like: Option<Traits>,
    /// Whether the copy must be on disk, because the original is about to go.
    pub(super) is_durable: bool,
}

impl FileCopy {
    pub(super) fn exact(original: &Stat) -> Self {
        Self { length: original.size, like: Some(original.traits), is_durable: true }
    }

    /// Copies `from` to the free name `to`. On failure the name is free again.
    pub(super) fn make(self, tree: &mut dyn Tree, from: &Path, to: &Path, guard: Option<&Guard>) -> io::Result<Stat> {
        let (source, _) = tree.open(from, false)?;
        let made = tree.create(to, self.like).and_then(|(new, _)| {
            let filled = self.fill(tree, source, new, to, guard);
            tree.close(new);
            filled.inspect_err(|_| drop(remove(tree, to)))
        });
        tree.close(source);
        made
    }

    fn fill(
        self,
        tree: &mut dyn Tree,
        source: Handle,
        new: Handle,
        path: &Path,
        guard: Option<&Guard>,
    ) -> io::Result<Stat> {
        let mut offset = 0;
        while offset < self.length {
            guard.map_or(Ok(()), Guard::check)?;
            match tree.copy_range(source, new, offset, COPY_CHUNK.min(self.length - offset))? {
                0 => return Err(io::Error::other("the file shrank while it was copied")),
                length => offset += length,
            }
        }
        if let Some(like) = self.like {
            let was = tree.file_stat(new)?;
            // Some network drives take no times, and the data matters more.
            let _ = tree.apply(Edit::SetTimes { path, was: &was, accessed: None, modified: Some(like.modified) });
        }
        if self.is_durable {
            tree.sync(new)?;
            tree.sync_folder(parent(path))?;
        }
        tree.file_stat(new)
    }
}
