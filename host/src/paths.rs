//! Paths as users spell them.

use std::path::{Path, PathBuf};

use crate::error::{IoContext, Result};

/// An absolute path with no `..`, in which links stay links unless a `..` follows them.
pub(crate) fn absolute(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path).cannot("read", path)?;
    match path.ancestors().find(|part| part.ends_with("..")) {
        Some(climb) => {
            let rest = path.strip_prefix(climb).unwrap_or(&path);
            Ok(climb.canonicalize().cannot("read", &path)?.join(rest).components().collect())
        }
        None => Ok(path.components().collect()),
    }
}

pub(crate) fn has_ending(path: &Path, ending: &str) -> bool {
    path.extension().is_some_and(|actual| actual.eq_ignore_ascii_case(ending))
}
