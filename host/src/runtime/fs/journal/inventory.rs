//! What a folder held when it was renamed. Whatever else is in it later is another program's.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use super::super::tree::{Stat, Tree, look};
use super::mark::Mark;
use crate::base::os_text;
use crate::runtime::{Guard, Limit};

/// Calls `visit` with each path below a folder, relative to it, and goes into the folders for which that gives true.
pub(super) fn walk(
    tree: &mut dyn Tree,
    root: &Path,
    mut visit: impl FnMut(&Path, &Stat) -> io::Result<bool>,
) -> io::Result<()> {
    let is_closed = |error: &io::Error| error.kind() == io::ErrorKind::PermissionDenied;
    let mut folders = vec![PathBuf::new()];
    while let Some(folder) = folders.pop() {
        // What this user cannot see into can still be renamed.
        let names = match tree.list(&root.iter().chain(&folder).collect::<PathBuf>()) {
            Err(error) if is_closed(&error) || error.kind() == io::ErrorKind::NotFound => continue,
            names => names?,
        };
        for entry in names {
            let relative = folder.join(entry?.0);
            match look(tree, &root.join(&relative)) {
                Ok(Some(stat)) if visit(&relative, &stat)? && stat.is_folder() => folders.push(relative),
                Err(error) if !is_closed(&error) => return Err(error),
                _ => {}
            }
        }
    }
    Ok(())
}

/// Returns the size of the list.
pub(super) fn write(tree: &mut dyn Tree, folder: &Path, list: &Path, guard: Option<&Guard>) -> io::Result<u64> {
    let (mut file, mut size) = (BufWriter::new(File::create(list)?), 0);
    let written = walk(tree, folder, |path, stat| {
        let line = serde_json::to_string(&(os_text::encode(path), Mark::of(stat)))? + "\n";
        guard.map_or(Ok(()), |guard| guard.spend(Limit::BytesWritten, line.len() as u64))?;
        size += line.len() as u64;
        file.write_all(line.as_bytes()).map(|()| true)
    });
    match written.and_then(|()| file.flush()) {
        Ok(()) => Ok(size),
        Err(error) => fs::remove_file(list).and(Err(error)),
    }
}

pub(super) fn read(list: &Path) -> io::Result<HashMap<PathBuf, Mark>> {
    let entry = |line: io::Result<String>| {
        let (path, mark): (String, Mark) = serde_json::from_str(&line?)?;
        Ok((os_text::to_path(&path), mark))
    };
    let entries: io::Result<_> = File::open(list).and_then(|file| BufReader::new(file).lines().map(entry).collect());
    entries.map_err(|_| io::Error::new(io::ErrorKind::InvalidData, "the list of what it held is missing or damaged"))
}
