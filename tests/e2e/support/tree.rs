//! Making and comparing folders.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::{DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

/// Writes a file, and the folders above it.
pub(crate) fn write(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> PathBuf {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(&path, contents).unwrap();
    path.as_ref().into()
}

/// Everything below a folder: kind, mode, contents and, with `times`, each file's modification time.
pub(crate) fn snapshot(root: &Path, times: bool) -> BTreeMap<PathBuf, String> {
    let (mut found, mut folders) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().map(Result::unwrap) {
            let (path, file) = (entry.path(), entry.metadata().unwrap());
            let mut description = format!("{:o}", file.mode());
            if file.is_dir() {
                folders.push(path.clone());
            } else if file.is_symlink() {
                description += &format!(" -> {}", path.read_link().unwrap().display());
            } else if file.is_file() {
                description +=
                    &format!(" {} bytes {:.12}", file.len(), blake3::hash(&fs::read(&path).unwrap()).to_hex().as_str());
                description.extend(times.then(|| format!(" at {}.{}", file.mtime(), file.mtime_nsec())));
            }
            found.insert(path.strip_prefix(root).unwrap().to_owned(), description);
        }
    }
    found
}

/// Makes a file or folder look as if it was last changed this long ago.
pub(crate) fn set_age(path: impl AsRef<Path>, hours: u64) {
    fs::File::open(path).unwrap().set_modified(SystemTime::now() - Duration::from_secs(hours * 3600)).unwrap();
}

/// Each name below a folder, without following links.
pub(crate) fn entries_below(root: &Path) -> Vec<fs::DirEntry> {
    let (mut found, mut folders) = (Vec::new(), vec![root.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            folders.extend(entry.file_type().is_ok_and(|it| it.is_dir()).then(|| entry.path()));
            found.push(entry);
        }
    }
    found
}

/// Whether a path is in a home's undo data, or in that on another disk.
pub(crate) fn is_undo_data(path: &Path) -> bool {
    let text = path.to_string_lossy();
    text.contains("/.nzbox-undo-") || text.contains("/nzbox/undo/")
}

/// Extended attributes, with the ACLs among them.
pub(crate) fn attributes(path: &Path) -> BTreeMap<String, String> {
    let (mut names, mut value) = (vec![0; 4096], vec![0; 4096]);
    let length = rustix::fs::llistxattr(path, &mut names[..]).unwrap_or_default();
    let read = |name: &[u8]| {
        let length = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (name.escape_ascii().to_string(), value[..length].iter().map(|byte| format!("{byte:02x}")).collect())
    };
    names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()).map(read).collect()
}

/// As [`snapshot`], less the undo data, and with each owner, group, ACL, attribute and count of links.
/// Links that are in the undo data below `discounted` do not count.
pub(crate) fn full_snapshot(root: &Path, times: bool, discounted: &[&Path]) -> BTreeMap<PathBuf, String> {
    // Some pools give a file's true number only in a listing.
    let identity = |entry: &fs::DirEntry| Some((entry.metadata().ok()?.dev(), entry.ino()));
    let kept = discounted.iter().flat_map(|folder| entries_below(folder)).filter(|entry| is_undo_data(&entry.path()));
    let kept: Vec<_> = kept.filter_map(|entry| identity(&entry)).collect();
    let mut plain = snapshot(root, times);
    let describe = |entry: fs::DirEntry| {
        let (path, file) = (entry.path(), entry.metadata().unwrap());
        let links = if file.is_dir() {
            0
        } else {
            file.nlink() - kept.iter().filter(|it| Some(**it) == identity(&entry)).count() as u64
        };
        let (relative, description) = plain.remove_entry(path.strip_prefix(root).unwrap()).unwrap();
        (relative, format!("{description} {}:{} links {links} {:?}", file.uid(), file.gid(), attributes(&path)))
    };
    entries_below(root).into_iter().filter(|entry| !is_undo_data(&entry.path())).map(describe).collect()
}

/// The files below some folders that hold a text.
pub(crate) fn files_with(text: &str, folders: &[&Path]) -> Vec<PathBuf> {
    let files = folders.iter().flat_map(|folder| entries_below(folder)).filter(|it| it.file_type().unwrap().is_file());
    let holds = |path: &PathBuf| fs::read(path).is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(text));
    files.map(|entry| entry.path()).filter(holds).collect()
}
