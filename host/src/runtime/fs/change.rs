//! One line in the list of what a run did to files.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::base::os_text;
use crate::base::text::shown;
use crate::base::words::word_enum;

word_enum! {
    /// What happened to a file or folder.
    Action, "a file change" {
        /// It is new.
        Created = "created",
        /// Its contents, mode, owner or times changed.
        Modified = "modified",
        /// It was renamed or moved.
        Moved = "moved",
        /// It is gone.
        Deleted = "deleted",
        /// An undo or a redo has brought it back, or its contents, mode, owner or times.
        Restored = "restored",
        /// An undo or a redo has moved it into the undo data.
        SetAside = "set-aside",
    }
}

/// A change that a sandboxed run made to a file or folder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change {
    /// What happened.
    pub action: Action,
    /// To what. For a move, this is where it ended up.
    #[serde(with = "os_text::path")]
    pub path: PathBuf,
    /// For a move, where it was. Otherwise empty.
    #[serde(with = "os_text::path", default, skip_serializing_if = "is_empty")]
    pub from: PathBuf,
    /// False if there was no place to keep what it destroyed, so that no rollback or undo can bring that back.
    pub reversible: bool,
}

fn is_empty(path: &std::path::Path) -> bool {
    path.as_os_str().is_empty()
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.action {
            Action::Moved => write!(f, "moved {} to {}", shown(&self.from), shown(&self.path))?,
            Action::SetAside => write!(f, "set aside {}", shown(&self.path))?,
            action => write!(f, "{action} {}", shown(&self.path))?,
        }
        f.write_str(if self.reversible { "" } else { " (cannot be undone)" })
    }
}
