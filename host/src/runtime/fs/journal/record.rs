//! The lines of a journal. This is a stored format.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::super::attributes::Attributes;
use super::super::copy::Likeness;
use super::super::tree::Time;
use super::mark::{Left, Mark};
use crate::base::os_text::{path, paths};

/// [`format1`](super::format1) reads the one before.
pub(super) const FORMAT: u32 = 2;

/// The first line.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Header {
    pub(super) version: u32,
    pub(super) label: serde_json::Value,
    /// The folders that the run could write.
    #[serde(with = "paths", default)]
    pub(super) writable: Vec<PathBuf>,
    /// Those among them that the daemon moves and deletes, with all that is in them.
    #[serde(with = "paths", default)]
    pub(super) downloads: Vec<PathBuf>,
    /// Where their disks were mounted.
    #[serde(with = "paths", default)]
    pub(super) mount_points: Vec<PathBuf>,
    /// For a journal whose renames have no marks: when it was last written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) ended: Option<Time>,
}

/// A change that was about to be made. Only the last ones in a journal may not have been.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Record {
    /// In the place of a record that a later change has cancelled out.
    Void,
    /// A line that cannot be read.
    Damaged,
    /// A file or link was made.
    Created {
        #[serde(with = "path")]
        path: PathBuf,
        left: Left,
    },
    /// A file got a second name.
    Linked {
        #[serde(with = "path")]
        path: PathBuf,
        #[serde(with = "path")]
        source: PathBuf,
        file: Option<Mark>,
    },
    /// A second name was removed.
    Unlinked {
        #[serde(with = "path")]
        path: PathBuf,
        #[serde(with = "path")]
        source: PathBuf,
        file: Mark,
    },
    MadeFolder {
        #[serde(with = "path")]
        path: PathBuf,
    },
    RemovedFolder {
        #[serde(with = "path")]
        path: PathBuf,
        like: Likeness,
    },
    /// A file, or an empty folder, was removed and is kept at `stash`.
    Stashed {
        #[serde(with = "path")]
        path: PathBuf,
        #[serde(with = "path")]
        stash: PathBuf,
        file: Option<Mark>,
    },
    /// A file was removed, or handed to a process to write, with no place to keep it.
    Lost {
        #[serde(with = "path")]
        path: PathBuf,
    },
    Renamed {
        #[serde(with = "path")]
        from: PathBuf,
        #[serde(with = "path")]
        to: PathBuf,
        file: Option<Mark>,
        /// For a folder: the name of the file that lists what it held.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        inventory: Option<String>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        stop: Option<Stopover>,
    },
    /// A file was removed, having been copied to another disk.
    Transferred {
        #[serde(with = "path")]
        from: PathBuf,
        #[serde(with = "path")]
        to: PathBuf,
        original: Mark,
        like: Likeness,
        copy: Left,
        /// The hidden name beside `from` under which it was last looked at.
        last_name: Option<String>,
    },
    /// A file was written in place.
    Wrote {
        #[serde(with = "path")]
        path: PathBuf,
        before: Mark,
        left: Left,
        saved: Option<Saved>,
        /// How many names it had.
        links: Option<u64>,
        /// A process wrote it by itself, so other programs' writes could not be told from its own.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        was_lent: bool,
    },
    /// Something other than its contents was set. This has what it was before.
    Set {
        #[serde(with = "path")]
        path: PathBuf,
        left: Left,
        left_mode: Option<u32>,
        mode: Option<u32>,
        /// Of access and of change.
        times: Option<(Time, Time)>,
        attributes: Option<Attributes>,
        links: Option<u64>,
        /// User and group, before and after.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        owners: Option<[(u32, u32); 2]>,
    },
}

/// Where a file lay for a moment, on its way to replacing another.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Stopover {
    #[serde(with = "path")]
    pub(super) path: PathBuf,
    pub(super) inode: u64,
}

/// A file of [blocks](super::blocks), and how much of it counts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Saved {
    pub(super) name: String,
    pub(super) length: u64,
    /// It is a plain copy of the whole file. On another disk than the home, `name` is its whole path.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_clone: bool,
}

impl Record {
    /// The names that the change was about. Taking it back restores or removes the first.
    pub(super) fn paths(&self) -> Vec<&Path> {
        match self {
            Self::Void | Self::Damaged => Vec::new(),
            Self::Renamed { from, to, .. } | Self::Transferred { from, to, .. } => vec![from, to],
            Self::Created { path, .. }
            | Self::Linked { path, .. }
            | Self::Unlinked { path, .. }
            | Self::MadeFolder { path }
            | Self::RemovedFolder { path, .. }
            | Self::Stashed { path, .. }
            | Self::Lost { path }
            | Self::Wrote { path, .. }
            | Self::Set { path, .. } => vec![path],
        }
    }
}
