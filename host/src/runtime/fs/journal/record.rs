//! The lines of a journal. This is a stored format.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::super::tree::{FileKind, Stat, Time, Traits};
use crate::os_text::path;

/// The first line.
#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    pub(super) version: u32,
    pub(super) label: serde_json::Value,
}

/// An index into [`Record::Sealed`].
pub(super) type Subject = usize;

/// A change that was about to be made. Only the last one in a journal may not have been.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Record {
    /// A file that the run had made was removed again. Nothing of it is kept.
    Discarded {
        #[serde(with = "path")]
        path: PathBuf,
    },
    /// A file or link was made.
    Created {
        #[serde(with = "path")]
        path: PathBuf,
        subject: Subject,
    },
    /// A file that was there before got a second name.
    Linked {
        #[serde(with = "path")]
        path: PathBuf,
        #[serde(with = "path")]
        source: PathBuf,
    },
    MadeFolder {
        #[serde(with = "path")]
        path: PathBuf,
    },
    RemovedFolder {
        #[serde(with = "path")]
        path: PathBuf,
        traits: Traits,
    },
    Stashed {
        #[serde(with = "path")]
        path: PathBuf,
        #[serde(with = "path")]
        stash: PathBuf,
    },
    /// A file was removed with no place to keep it.
    Lost {
        #[serde(with = "path")]
        path: PathBuf,
    },
    Renamed {
        #[serde(with = "path")]
        from: PathBuf,
        #[serde(with = "path")]
        to: PathBuf,
    },
    /// A file was removed, having been copied to another disk.
    Transferred {
        #[serde(with = "path")]
        from: PathBuf,
        #[serde(with = "path")]
        to: PathBuf,
        traits: Traits,
    },
    /// A file was first written in place, and had this size and time.
    Edited {
        #[serde(with = "path")]
        path: PathBuf,
        size: u64,
        modified: Time,
        subject: Subject,
    },
    /// These bytes of a file were overwritten, and lie at `saved_at` in the blocks file.
    Overwritten {
        #[serde(with = "path")]
        path: PathBuf,
        offset: u64,
        length: u64,
        saved_at: u64,
    },
    /// What a mode or a time was before.
    Attributes {
        #[serde(with = "path")]
        path: PathBuf,
        mode: Option<u32>,
        modified: Option<Time>,
        subject: Subject,
    },
    /// The run is over, and left each subject like this, or with `None` removed it, so that only the undo itself can put it there.
    Sealed(Vec<Option<Fingerprint>>),
}

/// Enough to tell that a file has changed. Inode numbers are left out: many NAS drives renumber on each mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Fingerprint(FileKind, u32, u64, Time);

impl From<&Stat> for Fingerprint {
    fn from(stat: &Stat) -> Self {
        match stat.kind {
            // A folder's size and time follow what is in it.
            FileKind::Folder => Self(stat.kind, stat.traits.mode, 0, Time::default()),
            _ => Self(stat.kind, stat.traits.mode, stat.size, stat.traits.modified),
        }
    }
}
