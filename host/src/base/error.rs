//! The library's error type.

use std::io;
use std::path::{Path, PathBuf};

use crate::base::text::shown;

/// The result of a call into nzbox.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call could not be carried out.
///
/// An extension that fails is not an error: its [`Report`](crate::Report) says what happened.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused a file operation.
    #[error("cannot {action} {}: {cause}", shown(path))]
    #[non_exhaustive]
    Io {
        /// What was tried, such as "read".
        action: &'static str,
        /// The file or folder.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// A file holds something that nzbox cannot use.
    #[error("{}{}: {message}", shown(path), line.map(|line| format!(":{line}")).unwrap_or_default())]
    #[non_exhaustive]
    Malformed {
        /// The file.
        path: PathBuf,
        /// The line, counted from 1, where there is one.
        line: Option<usize>,
        /// The cause and the fix.
        message: String,
    },
    /// No extension or run has the given name.
    #[error("{0}")]
    NotFound(String),
    /// The call asks for something that cannot be, such as a dry run of a native extension.
    #[error("{0}")]
    Invalid(String),
    /// An undo was refused, because it would overwrite later changes. Nothing was touched.
    #[error("nothing was undone, because of what has changed since the run:\n  {}", .0.join("\n  "))]
    Conflict(Vec<String>),
}

impl Error {
    pub(crate) fn malformed(path: &Path, line: Option<usize>, message: impl Into<String>) -> Self {
        Self::Malformed { path: path.into(), line, message: message.into() }
    }
}

/// Names the file in an I/O error.
pub(crate) trait IoContext<T> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T>;
}

impl<T> IoContext<T> for io::Result<T> {
    fn cannot(self, action: &'static str, path: &Path) -> Result<T> {
        self.map_err(|cause| Error::Io { action, path: path.into(), cause })
    }
}
