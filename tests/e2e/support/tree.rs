//! Making and comparing folders.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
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
