//! The folder where nzbox keeps its state, and how files are stored there.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::error::{Error, IoContext, Result};
use crate::base::text;

/// The version that stored files carry. Journals count theirs apart.
pub(crate) const FORMAT: u32 = 1;
/// Holds a private folder for each extension.
pub(crate) const PRIVATE_FOLDERS: &str = "data";
pub(super) const TEMPORARY: &str = "tmp";
/// What would be missed if a home were passed over.
const STATE: &[&str] = &["grants.json", "settings.json", "history", "undo", "running", "data"];

#[derive(Clone, Debug)]
pub(crate) struct Home {
    pub(crate) path: PathBuf,
    pub(crate) config_folder: Option<PathBuf>,
    /// Where the home is looked for when none is given.
    pub(crate) other_places: Vec<PathBuf>,
    /// Folders that would be the home, if downloads could not write them.
    pub(crate) passed_over: Vec<PathBuf>,
    /// What the operator should know about how it was chosen.
    pub(crate) warning: Option<String>,
}

impl Home {
    pub(crate) fn at(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).cannot("use", path)?;
        Ok(Self { path, config_folder: None, other_places: Vec::new(), passed_over: Vec::new(), warning: None })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// A folder in the home, made if need be.
    pub(crate) fn folder(&self, name: &str) -> Result<PathBuf> {
        let path = self.join(name);
        if !path.is_dir() {
            // The folders above the home are the daemon's, and get ordinary modes.
            self.path.parent().map_or(Ok(()), fs::create_dir_all).cannot("create", &self.path)?;
            create_private_dir(&path).cannot("create", &path)?;
        }
        Ok(path)
    }

    /// Where compiled code may be kept, the best first. On a share, other users may be able to write the home.
    pub(crate) fn caches(&self) -> Vec<PathBuf> {
        // No download's name holds a colon.
        let name = format!("nzbox:cache-{}", rustix::process::geteuid().as_raw());
        let others = self.config_folder.as_deref().into_iter().chain([Path::new("/tmp")]);
        [self.join("cache")].into_iter().chain(others.map(|folder| folder.join(&name))).collect()
    }

    /// What no guest may see or make: the home, and each place that could come to stand in for it.
    pub(crate) fn hidden(&self) -> impl Iterator<Item = PathBuf> {
        let others = self.other_places.iter().filter(|folder| !is_something_else(folder)).cloned();
        [self.path.clone()].into_iter().chain(self.caches()).chain(others).chain(self.passed_over.clone())
    }

    /// Folders that a `grants.json` would turn into a home.
    pub(crate) fn read_only(&self) -> impl Iterator<Item = PathBuf> {
        self.other_places.iter().filter(|folder| is_something_else(folder)).cloned()
    }

    /// Reads what the operator has set. On a shared volume, another user could have made the home first.
    pub(crate) fn load<T: DeserializeOwned + Default>(&self, name: &str) -> Result<T> {
        let (path, owner) = (self.join(name), |path: &Path| path.metadata().ok().map(|it| it.uid()));
        let found = match path.metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(T::default()),
            found => found.ok().map(|it| it.uid()),
        };
        // Some shares show every file as one user's.
        let of_new_file = || owner(tempfile::NamedTempFile::new_in(&self.path).ok()?.path());
        let is_known = |user| Some(user) == self.path.parent().and_then(owner) || Some(user) == of_new_file();
        match found.filter(|user| ![0, rustix::process::geteuid().as_raw()].contains(user) && !is_known(*user)) {
            Some(user) => {
                let fix = "If you trust it, give the home to the user that the daemon runs as";
                Err(Error::malformed(&path, None, format!("it belongs to another user, {user}. {fix}")))
            }
            None => load(&path),
        }
    }

    /// A later extension of this name must inherit nothing. Gives where its data now is, if it had any.
    pub(crate) fn retire_own_folders(&self, name: &str) -> Result<Option<PathBuf>> {
        let name = name.to_lowercase();
        let own = |purpose: &str| self.join(purpose).join(crate::base::os_text::to_os(&name));
        let data = own(PRIVATE_FOLDERS);
        let _ = (fs::remove_dir_all(own("bytecode")), fs::remove_dir(&data));
        let kept = data.with_file_name(format!("{name},removed-{}", jiff::Timestamp::now().as_millisecond()));
        data.exists().then(|| fs::rename(&data, &kept).map(|()| kept)).transpose().cannot("move", &data)
    }

    /// Where temporary files go.
    pub(crate) fn temporary(&self) -> Result<PathBuf> {
        self.folder(TEMPORARY)
    }

    /// A file to lock. It is open for reading too, which a shared lock needs on NFS.
    pub(crate) fn lock_file(&self, name: &str) -> Result<File> {
        let path = self.folder("locks")?.join(name);
        File::options().read(true).write(true).create(true).truncate(false).open(&path).cannot("create", &path)
    }

    /// Holds off other processes until the result is dropped.
    pub(crate) fn lock(&self, name: &str) -> Result<File> {
        let file = self.lock_file(name)?;
        lock(&file).cannot("lock", &self.join("locks").join(name))?;
        Ok(file)
    }
}

pub(crate) fn has_state(folder: &Path) -> bool {
    STATE.iter().any(|name| folder.join(name).exists())
}

/// Beside the config, the name may as well be the program's, or its unpacked archive's.
pub(crate) fn is_offered(folder: &Path) -> bool {
    let is_empty = || folder.read_dir().is_ok_and(|mut names| names.next().is_none());
    has_state(folder) || ["locks", "cache", "tmp"].iter().any(|name| folder.join(name).is_dir()) || is_empty()
}

fn is_something_else(folder: &Path) -> bool {
    folder.symlink_metadata().is_ok() && !is_offered(folder)
}

/// Waits for a file's lock. Some network shares have none.
pub(crate) fn lock(file: &File) -> io::Result<()> {
    file.lock().map_err(|error| {
        let fix = "its disk has no file locks. Move the home to a local disk, as a folder `nzbox` beside nzbget.conf";
        io::Error::new(error.kind(), format!("{error}: {fix}"))
    })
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
