//! File operations of a native build.

use std::fs::{self, File, FileTimes, Permissions};
use std::io::{self, Error, ErrorKind, Result};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;

use super::{Entry, Kind};

pub(super) fn list(folder: &Path) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for entry in fs::read_dir(folder)? {
        let (file, path) = match entry.and_then(|entry| Ok((entry.metadata()?, entry.path()))) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            found => found?,
        };
        let kinds = [(file.is_file(), Kind::File), (file.is_dir(), Kind::Folder), (file.is_symlink(), Kind::Link)];
        let kind = kinds.into_iter().find(|(is_it, _)| *is_it).map_or(Kind::Other, |(_, kind)| kind);
        entries.push(Entry { path, kind, size: file.len(), modified: file.modified()? });
    }
    entries.sort_unstable_by(|a, b| a.path.as_os_str().cmp(b.path.as_os_str()));
    Ok(entries)
}

pub(super) fn mode(path: &Path) -> Result<u32> {
    Ok(fs::metadata(path)?.mode() & 0o7777)
}

pub(super) fn set_mode(path: &Path, mode: u32) -> Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

pub(super) fn owner(path: &Path) -> Result<(u32, u32)> {
    fs::metadata(path).map(|file| (file.uid(), file.gid()))
}

pub(super) fn set_owner(path: &Path, user: Option<u32>, group: Option<u32>) -> Result<()> {
    std::os::unix::fs::chown(path, user, group)
}

pub(super) fn copy(source: &Path, destination: &Path) -> Result<u64> {
    let identity = |path| fs::metadata(path).map(|metadata| (metadata.dev(), metadata.ino()));
    // `fs::copy` would empty the file.
    if identity(destination).ok() == Some(identity(source)?) {
        return Err(Error::new(ErrorKind::InvalidInput, "the source and the destination are the same file"));
    }
    // It would also empty another user's file, and only then find that it may not set the mode.
    if let Ok(present) = fs::metadata(destination)
        && present.is_file()
    {
        File::options().write(true).open(destination)?.set_permissions(present.permissions())?;
    }
    fs::copy(source, destination)
}

pub(super) fn move_path(source: &Path, destination: &Path) -> Result<()> {
    if destination.symlink_metadata().is_ok() {
        return Err(Error::new(ErrorKind::AlreadyExists, "the destination is taken"));
    }
    match fs::rename(source, destination) {
        Err(error) if error.kind() == ErrorKind::CrossesDevices => move_across_disks(source, destination),
        result => result,
    }
}

fn move_across_disks(source: &Path, destination: &Path) -> Result<()> {
    if let Err(error) = copy_tree(source, destination) {
        // A destination that has appeared meanwhile is somebody else's.
        if error.kind() != ErrorKind::AlreadyExists {
            let _ = remove_tree(destination);
        }
        return Err(error);
    }
    remove_tree(source)
}

fn copy_tree(source: &Path, destination: &Path) -> Result<()> {
    let metadata = source.symlink_metadata()?;
    let copy = if metadata.is_symlink() {
        return symlink(fs::read_link(source)?, destination);
    } else if metadata.is_dir() {
        fs::create_dir(destination)?;
        for entry in fs::read_dir(source)? {
            let entry = entry?;
            copy_tree(&entry.path(), &destination.join(entry.file_name()))?;
        }
        File::open(destination)?
    } else if metadata.is_file() {
        let mut copy = File::create_new(destination)?;
        io::copy(&mut File::open(source)?, &mut copy)?;
        copy
    } else {
        return Err(Error::new(ErrorKind::InvalidInput, format!("{} is not a file or folder", source.display())));
    };
    #[cfg(target_os = "linux")]
    copy_attributes(&File::open(source)?, &copy);
    copy.set_times(FileTimes::new().set_accessed(metadata.accessed()?).set_modified(metadata.modified()?))?;
    copy.set_permissions(metadata.permissions())?;
    copy.sync_all()
}

/// Extended attributes and ACLs, as far as the disk takes them.
#[cfg(target_os = "linux")]
fn copy_attributes(source: &File, copy: &File) {
    let (mut names, mut value) = (vec![0; 64 << 10], vec![0; 64 << 10]);
    let length = rustix::fs::flistxattr(source, &mut names[..]).unwrap_or_default();
    let names = names[..length].split(|byte| *byte == 0);
    for name in names.filter(|name| name.starts_with(b"user.") || name.starts_with(b"system.")) {
        if let Ok(length) = rustix::fs::fgetxattr(source, name, &mut value[..]) {
            let _ = rustix::fs::fsetxattr(copy, name, &value[..length], rustix::fs::XattrFlags::empty());
        }
    }
}

fn remove_tree(path: &Path) -> Result<()> {
    if path.symlink_metadata()?.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, UNIX_EPOCH};

    use super::*;

    #[test]
    fn a_move_across_disks_keeps_modes_times_and_links() {
        let root = tempfile::tempdir().unwrap();
        let (source, destination) = (root.path().join("from"), root.path().join("to"));
        let long_ago = UNIX_EPOCH + Duration::from_secs(1_000_000);
        fs::create_dir_all(source.join("deep")).unwrap();
        fs::write(source.join("deep/film"), "frames").unwrap();
        File::open(source.join("deep/film")).unwrap().set_modified(long_ago).unwrap();
        set_mode(&source.join("deep/film"), 0o640).unwrap();
        symlink("deep/film", source.join("link")).unwrap();

        move_across_disks(&source, &destination).unwrap();

        assert!(!source.exists());
        assert_eq!(fs::read_link(destination.join("link")).unwrap(), Path::new("deep/film"));
        assert_eq!(fs::read_to_string(destination.join("link")).unwrap(), "frames");
        assert_eq!(mode(&destination.join("deep/film")).unwrap(), 0o640);
        assert_eq!(fs::metadata(destination.join("deep/film")).unwrap().modified().unwrap(), long_ago);
    }

    #[test]
    fn a_failed_move_across_disks_changes_nothing() {
        let root = tempfile::tempdir().unwrap();
        let (source, destination) = (root.path().join("from"), root.path().join("to"));
        fs::create_dir(&source).unwrap();
        fs::write(source.join("film"), "frames").unwrap();
        let _socket = std::os::unix::net::UnixListener::bind(source.join("socket")).unwrap();

        assert_eq!(move_across_disks(&source, &destination).unwrap_err().kind(), ErrorKind::InvalidInput);
        assert!(source.join("film").exists());
        assert!(!destination.exists());
    }
}
