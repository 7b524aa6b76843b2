//! Spares the disk a second look. WASI 0.2 has no inode number in a stat or a listing, so a libc asks twice in a row.

use std::time::{Duration, Instant};

use crate::runtime::fs::{At, FileId, FileSystem, Key, Stat};

/// Other processes change files too, so this must be far shorter than any wait that a guest can mean.
const LIFE: Duration = Duration::from_micros(100);

/// What the file system's last operation has found. It is never a link, so following makes no difference.
pub(super) struct JustSeen {
    folder: Key,
    path: String,
    operation: u64,
    time: Instant,
    pub(super) id: FileId,
    /// Only after a call for the inode number.
    pub(super) stat: Option<Stat>,
}

impl JustSeen {
    pub(super) fn new(files: &FileSystem, folder: Key, path: String, id: FileId, stat: Option<Stat>) -> Self {
        Self { folder, path, operation: files.operations(), time: Instant::now(), id, stat }
    }

    pub(super) fn answers(&self, files: &FileSystem, At(folder, path): At, now: Instant) -> bool {
        (self.folder, &*self.path, self.operation) == (folder, path, files.operations()) && now - self.time < LIFE
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::fs::tests::silent;
    use crate::runtime::fs::{Mounts, ROOT, Storage};
    use crate::runtime::{Guard, Limits};

    #[test]
    fn it_holds_only_for_the_same_path_at_once_and_with_no_operation_between() {
        let (guard, output) = (Guard::new(Limits::default()), silent());
        let storage = Storage::Simulated { home: std::env::temp_dir(), spill: std::env::temp_dir() };
        let files = FileSystem::new(Mounts::default, storage, guard, output);
        let seen = JustSeen::new(&files, ROOT, "a".into(), FileId { device: 1, inode: 2 }, None);
        assert!(seen.answers(&files, At(ROOT, "a"), seen.time));
        assert!(!seen.answers(&files, At(ROOT, "b"), seen.time));
        assert!(!seen.answers(&files, At(ROOT, "a"), seen.time + LIFE));
        // As a file's stream does.
        files.clone().with(|_| Ok(())).unwrap();
        assert!(!seen.answers(&files, At(ROOT, "a"), seen.time));
    }
}
