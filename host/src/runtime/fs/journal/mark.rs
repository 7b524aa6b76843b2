//! Tells whether a file is still the one that a record means.

use std::collections::HashMap;
use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::super::tree::{FileKind, Stat, Time, parent};

const ALIASES_FILE: &str = "aliases";

/// A file's kind, size, time of change and time of birth. Inode numbers are left out: disks give them to the next
/// file, and pools and shares make them up anew at each mount.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Mark(pub(super) FileKind, pub(super) u64, pub(super) Time, pub(super) Option<Time>);

impl Mark {
    pub(super) fn of(stat: &Stat) -> Self {
        match stat.kind {
            // A folder is known by what is in it.
            FileKind::Folder => Self(stat.kind, 0, Time::default(), None),
            _ => Self(stat.kind, stat.size, stat.traits.modified, stat.born),
        }
    }

    pub(super) fn size(self) -> u64 {
        self.1
    }

    pub(super) fn modified(self) -> Time {
        self.2
    }

    pub(super) fn fits(self, other: Self) -> bool {
        (self.0, self.1, self.2) == (other.0, other.1, other.2) && self.3.zip(other.3).is_none_or(|(a, b)| a == b)
    }
}

/// How a change has left a file.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Left {
    As(Mark),
    /// The change was under way, and could not go beyond these bounds. `until` is in seconds since 1970.
    Within {
        inode: Option<u64>,
        born: Option<Time>,
        size: u64,
        until: i64,
    },
    /// Another program had a hand in it too.
    Mixed,
}

impl Left {
    pub(super) const ANYHOW: Self = Self::Within { inode: None, born: None, size: u64::MAX, until: i64::MAX };

    pub(super) fn born(self) -> Option<Time> {
        match self {
            Self::As(Mark(.., born)) | Self::Within { born, .. } => born,
            Self::Mixed => None,
        }
    }

    fn accepts(self, mark: Mark, its_inode: u64) -> bool {
        match self {
            Self::As(left) => left.fits(mark),
            Self::Within { inode, born, size, until } => {
                let is_it = born.zip(mark.3).map_or(inode.is_none_or(|inode| inode == its_inode), |(a, b)| a == b);
                is_it && mark.size() <= size && mark.modified().0 <= until
            }
            Self::Mixed => false,
        }
    }
}

/// Files that the way back has restored but could not make look as they did: a copy has a new birth, and only a file's
/// owner may set its time. Earlier records, of this run and of others, must still know them.
pub(super) struct Aliases {
    /// The part whose way back this is.
    folder: PathBuf,
    /// What each mark stands for. Read at the first file that looks strange.
    known: Option<HashMap<Mark, Vec<Mark>>>,
}

impl Aliases {
    pub(super) fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), known: None }
    }

    fn known(&mut self) -> &mut HashMap<Mark, Vec<Mark>> {
        self.known.get_or_insert_with(|| {
            let mut known = HashMap::<_, Vec<_>>::new();
            for part in parent(&self.folder).read_dir().into_iter().flatten().flatten() {
                let lines = fs::read_to_string(part.path().join(ALIASES_FILE)).unwrap_or_default();
                for (new, old) in lines.lines().filter_map(|line| serde_json::from_str(line).ok()) {
                    known.entry(new).or_default().push(old);
                }
            }
            known
        })
    }

    /// Without `lasts`, only this way back knows.
    pub(super) fn add(&mut self, new: Mark, old: Mark, lasts: bool) {
        if new.fits(old) {
            return;
        }
        self.known().entry(new).or_default().push(old);
        if lasts && let Ok(line) = serde_json::to_string(&(new, old)) {
            // If this fails, an earlier run's undo takes the file for another's and leaves it alone.
            let file = OpenOptions::new().append(true).create(true).open(self.folder.join(ALIASES_FILE));
            let _ = file.and_then(|mut file| file.write_all(format!("\n{line}").as_bytes()));
        }
    }

    pub(super) fn is_as(&mut self, file: &Stat, left: Left) -> bool {
        let (mut marks, mut next) = (vec![Mark::of(file)], 0);
        while let Some(&mark) = marks.get(next) {
            if left.accepts(mark, file.id.inode) {
                return true;
            }
            for old in self.known().get(&mark).into_iter().flatten() {
                if !marks.contains(old) {
                    marks.push(*old);
                }
            }
            next += 1;
        }
        false
    }
}
