//! Temporary folders in the home, which go even if the process that made them is killed.

use std::fs::{self, DirEntry, File};
use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;

use crate::base::error::{IoContext, Result};
use crate::store::home::{self, Home};

/// The home's `tmp` may be shared with other programs.
const PREFIX: &str = ".nzbox-scratch-";
const PROCESSES_FILE: &str = "processes";
/// A new folder is not locked for a moment.
const GRACE: Duration = Duration::from_secs(3600);

/// A folder that is removed when this is dropped.
pub(crate) struct Scratch {
    folder: TempDir,
    _in_use: File,
}

impl Scratch {
    pub(crate) fn new(home: &Home) -> Result<Self> {
        Self::named(home, tempfile::Builder::new().prefix(PREFIX))
    }

    /// For a confined run. Also gives a locked file, which has to stay open as long as any of its processes lives.
    pub(crate) fn for_processes(home: &Home, run: &str) -> Result<(Self, File)> {
        let scratch = Self::named(home, tempfile::Builder::new().prefix(&format!("{PREFIX}{run}")).rand_bytes(0))?;
        let path = scratch.path().join(PROCESSES_FILE);
        let file = File::create_new(&path).and_then(|file| home::lock(&file).map(|()| file)).cannot("lock", &path)?;
        Ok((scratch, file))
    }

    fn named(home: &Home, builder: &tempfile::Builder) -> Result<Self> {
        let parent = home.temporary()?;
        for abandoned in parent.read_dir().into_iter().flatten().flatten().filter(is_abandoned) {
            let _ = fs::remove_dir_all(abandoned.path());
        }
        let folder = builder.tempdir_in(&parent).cannot("write to", &parent)?;
        let in_use = File::open(folder.path()).cannot("open", folder.path())?;
        // On a disk without locks, nothing counts as abandoned either.
        let _ = in_use.try_lock();
        Ok(Self { folder, _in_use: in_use })
    }

    pub(crate) fn path(&self) -> &Path {
        self.folder.path()
    }
}

/// For a run whose host has died: waits until its confined processes, if it had any, have ended too.
pub(crate) fn outlast_processes(home: &Path, run: &str) {
    let folder = home.join(home::TEMPORARY).join(format!("{PREFIX}{run}"));
    if File::options().write(true).open(folder.join(PROCESSES_FILE)).and_then(|file| file.lock()).is_ok() {
        let _ = fs::remove_dir_all(folder);
    }
}

fn is_abandoned(entry: &DirEntry) -> bool {
    let age = || entry.metadata().ok().filter(fs::Metadata::is_dir)?.modified().ok()?.elapsed().ok();
    entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes())
        && age() > Some(GRACE)
        && File::open(entry.path()).is_ok_and(|folder| folder.try_lock().is_ok())
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn only_old_folders_that_nzbox_made_and_nobody_uses_are_swept() {
        let root = tempfile::tempdir().unwrap();
        let home = Home::at(root.path()).unwrap();
        let in_use = Scratch::new(&home).unwrap();
        let [abandoned, foreign, new] =
            [".nzbox-scratch-old", "nzbox-fylr-x", ".nzbox-scratch-new"].map(|name| home.join("tmp").join(name));
        [&abandoned, &foreign, &new].iter().for_each(|folder| fs::create_dir_all(folder.join("sub")).unwrap());
        for folder in [&abandoned, &foreign, in_use.path()] {
            File::open(folder).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        }

        Scratch::new(&home).unwrap();
        assert_eq!([&abandoned, &foreign, &new, in_use.path()].map(Path::exists), [false, true, true, true]);
    }
}
