//! The folder where nzbox keeps its state, and how files are stored there.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::{Error, IoContext, Result};
use crate::text;

/// The version that stored files carry. Journals count theirs apart.
pub(crate) const FORMAT: u32 = 1;
/// Holds a private folder for each extension.
pub(crate) const PRIVATE_FOLDERS: &str = "data";

#[derive(Clone, Debug)]
pub(crate) struct Home(PathBuf);

impl Home {
    /// `NZBOX_HOME`, else `nzbox` under the daemon's `MainDir`, else the user's data folder.
    pub(crate) fn locate(main_dir: Option<&Path>) -> Result<Self> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let user_data = || variable("XDG_DATA_HOME").or_else(|| Some(std::env::home_dir()?.join(".local/share")));
        let path =
            variable("NZBOX_HOME").or_else(|| Some(main_dir.map(PathBuf::from).or_else(user_data)?.join("nzbox")));
        Self::at(&path.ok_or_else(|| Error::Invalid("this user has no home folder; set NZBOX_HOME".into()))?)
    }

    pub(crate) fn at(path: &Path) -> Result<Self> {
        std::path::absolute(path).cannot("use", path).map(Self)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    pub(crate) fn join(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// A folder in the home, made if need be.
    pub(crate) fn folder(&self, name: &str) -> Result<PathBuf> {
        let path = self.join(name);
        if !path.is_dir() {
            // The folders above the home are the daemon's, and get ordinary modes.
            self.0.parent().map_or(Ok(()), fs::create_dir_all).cannot("create", &self.0)?;
            create_private_dir(&path).cannot("create", &path)?;
        }
        Ok(path)
    }

    /// Where compiled code is kept.
    pub(crate) fn cache(&self) -> PathBuf {
        self.join("cache")
    }

    /// Where temporary files go.
    pub(crate) fn temporary(&self) -> Result<PathBuf> {
        self.folder("tmp")
    }

    /// A file to lock. It is open for reading too, which a shared lock needs on NFS.
    pub(crate) fn lock_file(&self, name: &str) -> Result<File> {
        let path = self.folder("locks")?.join(name);
        File::options().read(true).write(true).create(true).truncate(false).open(&path).cannot("create", &path)
    }

    /// Holds off other processes until the result is dropped.
    pub(crate) fn lock(&self, name: &str) -> Result<File> {
        let file = self.lock_file(name)?;
        file.lock().cannot("lock", &self.join("locks").join(name))?;
        Ok(file)
    }
}

pub(crate) fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Replaces a file in one step, with one that only its owner can read.
pub(crate) fn write_atomically(path: &Path, bytes: &[u8]) -> Result<()> {
    let write = || {
        let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(path).map(drop).map_err(io::Error::from)
    };
    write().cannot("write", path)
}

/// A stored value with its format's version.
#[derive(Serialize, Deserialize)]
pub(crate) struct Versioned<T> {
    pub(crate) version: u32,
    #[serde(flatten)]
    pub(crate) value: T,
}

impl<T> Versioned<T> {
    pub(crate) fn current(value: T) -> Self {
        Self { version: FORMAT, value }
    }
}

/// Reads a stored JSON file. One that is missing is empty; one that is damaged or too new is an error.
pub(crate) fn load<T: DeserializeOwned + Default>(path: &Path) -> Result<T> {
    #[derive(Deserialize)]
    struct Anything {}

    let text = match text::read(path, 64) {
        Err(Error::Io { cause, .. }) if cause.kind() == io::ErrorKind::NotFound => return Ok(T::default()),
        text => text?,
    };
    let damaged = |error: serde_json::Error| {
        Error::malformed(path, Some(error.line()), format!("{error}; mend the file, or move it away to start afresh"))
    };
    let version = serde_json::from_str::<Versioned<Anything>>(&text).map_err(damaged)?.version;
    if version > FORMAT {
        return Err(Error::malformed(path, None, format!("a newer nzbox wrote this (format {version}); update nzbox")));
    }
    Ok(serde_json::from_str::<Versioned<T>>(&text).map_err(damaged)?.value)
}

pub(crate) fn store<T: Serialize>(path: &Path, value: &T) -> Result<()> {
    let json =
        serde_json::to_string_pretty(&Versioned::current(value)).map_err(io::Error::from).cannot("write", path)?;
    write_atomically(path, (json + "\n").as_bytes())
}
