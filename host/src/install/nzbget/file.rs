//! Writes nzbget.conf in place, as NZBGet does. So it keeps its owner, mode and ACL, and may be a link or a mount.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::base::error::{Error, IoContext, Result};
use crate::base::text::{self, shown};
use crate::config::edit::ConfigText;
use crate::config::{MAX_FILE_MIB, backups_of};
use crate::store::home::{Home, create_private_dir, write_atomically};

/// NZBGet writes the whole file in far less.
const SETTLE: Duration = Duration::from_millis(50);
const TRIES: usize = 20;

pub(crate) struct ConfigFile {
    path: PathBuf,
    /// Opened before root became the daemon's user.
    roots: Option<File>,
}

/// Whether only root has a say in where a path leads, and in what is there.
pub(crate) fn is_roots_alone(path: &Path) -> bool {
    const STICKY: u32 = 0o1000;
    let is_roots =
        |it: std::fs::Metadata| it.uid() == 0 && (it.mode() & 0o022 == 0 || (it.is_dir() && it.mode() & STICKY != 0));
    path.is_absolute() && path.ancestors().all(|it| it.symlink_metadata().is_ok_and(is_roots))
}

impl ConfigFile {
    /// Root keeps its right to write the file only if it is root's alone.
    pub(crate) fn at(path: &Path) -> Self {
        let is_safe = rustix::process::geteuid().is_root() && is_roots_alone(path);
        Self { path: path.into(), roots: is_safe.then(|| File::options().write(true).open(path).ok()).flatten() }
    }

    pub(crate) fn is_held_as_root(&self) -> bool {
        self.roots.is_some()
    }

    fn open(&self) -> Result<File> {
        let identity = |file: io::Result<std::fs::Metadata>| file.ok().map(|it| (it.dev(), it.ino()));
        let opened =
            match self.roots.as_ref().filter(|file| identity(file.metadata()) == identity(self.path.metadata())) {
                Some(file) => file.try_clone(),
                None => File::options().write(true).open(&self.path),
            };
        let (user, fix) =
            (rustix::process::geteuid().as_raw(), "Let NZBGet's user write it, as its settings page needs too");
        opened
            .map_err(|error| Error::malformed(&self.path, None, format!("user {user} cannot write it: {error}. {fix}")))
    }

    pub(crate) fn check_writable(&self) -> Result<()> {
        self.open().map(drop)
    }

    fn bytes(&self) -> Result<Vec<u8>> {
        let bytes = text::read_start(&self.path, (MAX_FILE_MIB << 20) + 1)?;
        match bytes.len() as u64 > MAX_FILE_MIB << 20 {
            true => Err(Error::malformed(&self.path, None, format!("larger than {MAX_FILE_MIB} MiB"))),
            false => Ok(bytes),
        }
    }

    pub(crate) fn read(&self) -> Result<ConfigText> {
        let damaged = || Error::malformed(&self.path, None, "its UTF-16 is damaged; save it as UTF-8");
        ConfigText::parse(&self.bytes()?).ok_or_else(damaged)
    }

    /// Gives the backup's place, if there was a change. If NZBGet writes the file meanwhile, `edit` is called again.
    pub(super) fn change(
        &mut self,
        home: &Home,
        mut edit: impl FnMut(&ConfigText) -> Result<ConfigText>,
    ) -> Result<Option<PathBuf>> {
        let mut backup = None;
        for _ in 0..TRIES {
            let text = self.read()?;
            let (old, new) = (text.to_bytes(), edit(&text)?.to_bytes());
            std::thread::sleep(SETTLE);
            if new != old && self.bytes()? == old {
                let backup = backup.insert(self.back_up(home, &old)?);
                if self.bytes()? == old {
                    overwrite(&self.open()?, old.len(), &new).cannot("write", &self.path).map_err(|error| {
                        Error::Invalid(format!("{error}. If it is damaged, copy {} over it", shown(backup)))
                    })?;
                }
            }
            if self.bytes()? == new {
                return Ok(backup);
            }
        }
        Err(Error::malformed(&self.path, None, "another program keeps writing it; try again"))
    }

    /// No backup replaces another. They hold the passwords, so no extension sees either place.
    fn back_up(&self, home: &Home, bytes: &[u8]) -> Result<PathBuf> {
        let name = jiff::Zoned::now().strftime("%F-%H%M%S%.3f.conf").to_string();
        let write = |folder: PathBuf| {
            create_private_dir(&folder).cannot("create", &folder)?;
            write_atomically(&folder.join(&name), bytes).map(|()| folder.join(&name))
        };
        write(backups_of(&self.path)).or_else(|_| write(backups_of(&home.join("nzbget.conf"))))
    }
}

/// It grows first, so that a full disk refuses before any old byte is gone.
fn overwrite(file: &File, old_length: usize, new: &[u8]) -> io::Result<()> {
    let mut padded = new.to_vec();
    padded.resize(new.len().max(old_length), b'\n');
    let grown =
        file.write_all_at(&vec![b'\n'; padded.len() - old_length], old_length as u64).and_then(|()| file.sync_data());
    if grown.is_err() {
        return file.set_len(old_length as u64).and(grown);
    }
    file.write_all_at(&padded, 0)?;
    file.set_len(new.len() as u64).and_then(|()| file.sync_all())
}
