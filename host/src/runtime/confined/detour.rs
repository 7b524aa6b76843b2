//! Programs write to `/tmp`, and beside their own code. What they make there goes to a folder that they may write.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::io::Errno;

use super::call::fail;
use super::paths::{on, on_two};
use crate::base::paths::has_ending;
use crate::runtime::Detour;
use crate::runtime::fs::{FileKind, FileSystem, Stat, View};

const CODE_ENDINGS: &[&str] =
    &["py", "pyc", "pyo", "pth", "so", "sh", "bash", "js", "mjs", "cjs", "node", "pl", "pm", "rb", "php", "wasm"];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Intent {
    Look,
    /// To remove what is there, or move it away.
    Remove,
    /// To give a free name to something.
    Make,
    /// To change what is there, or else make it.
    Write,
}

/// The first that fits a path counts.
pub(super) struct Detours(pub(super) Vec<Detour>);

impl Detours {
    /// The detour for a path, and the path's part below it. `None` for what is granted, or lies on the way to that.
    fn find(&self, files: &FileSystem, path: &Path) -> Option<(&Detour, PathBuf)> {
        let bytes = path.as_os_str().as_bytes();
        let starts_like = |detour: &&Detour| bytes.starts_with(detour.seen.as_os_str().as_bytes());
        let (detour, below) =
            self.0.iter().filter(starts_like).find_map(|it| Some((it, path.strip_prefix(&it.seen).ok()?)))?;
        let view = |path: &Path| files.ask(|vfs| vfs.view(path));
        let top: PathBuf = detour.seen.iter().chain(below.iter().take(1)).collect();
        if !detour.holds_code && top != detour.seen && view(&top) != Some(View::Ungranted) {
            return None;
        }
        if goes_up(below) {
            return None;
        }
        (view(&detour.seen.iter().chain(below).collect::<PathBuf>())? != View::Writable)
            .then(|| (detour, below.iter().collect()))
    }

    /// Takes each `..` as the process means it: out of a detour by the way that led in. A path that touches no detour,
    /// or leads nowhere, stays as it is.
    pub(super) fn straighten(&self, files: &FileSystem, path: PathBuf) -> PathBuf {
        if !goes_up(&path) {
            return path;
        }
        let (mut straight, mut has_left_detour) = (PathBuf::new(), false);
        for part in path.components() {
            if part != Component::ParentDir {
                straight.push(part);
                continue;
            }
            let led = self.lead(files, straight.clone(), Intent::Look).ok();
            has_left_detour |= led.as_ref() != Some(&straight);
            match led.map(|led| on(files, &led, |vfs, at| vfs.peek(at, true))) {
                Some(Ok((real, Some(found)))) if found.is_folder() => straight = self.seen_as(real, &straight),
                _ => return path,
            }
            straight.pop();
        }
        if has_left_detour || self.find(files, &straight).is_some() { ending_like(&path, straight) } else { path }
    }

    pub(super) fn lead(&self, files: &FileSystem, path: PathBuf, intent: Intent) -> io::Result<PathBuf> {
        let path = self.straighten(files, path);
        // Python tries this beside each module that it compiles, and does well without.
        let is_compiled = || has_ending(&path, "pyc") || path.iter().any(|name| name == "__pycache__");
        if intent != Intent::Look && is_compiled() && !is_writable(files, &path) {
            return fail(Errno::ACCESS);
        }
        let Some((detour, below)) = self.find(files, &path) else { return Ok(path) };
        let [real, kept] = [&detour.seen, &detour.kept].map(|root| root.iter().chain(&below).collect::<PathBuf>());
        if detour.holds_code && is_code(&real) {
            return Ok(path);
        }
        let is_kept = match (peek(files, &real), peek(files, &kept)) {
            // The original would come into view again.
            (Some(_), _) if intent == Intent::Remove => false,
            // The operator, or an update, may have changed the original since.
            (Some(original), Some(copy)) if !original.is_folder() && is_newer(&copy, &original) => true,
            (Some(original), _) if intent == Intent::Write && original.kind == FileKind::File && !is_program(&real) => {
                make_folders(files, detour, parent(&kept))?;
                on_two(files, [&real, &kept], |vfs, from, to| vfs.copy(from, to))?;
                true
            }
            (Some(_), _) => false,
            (None, Some(_)) => true,
            (None, None) if below.as_os_str().is_empty() => make_folders(files, detour, &kept).map(|()| true)?,
            // Another program's file gets a denial.
            (None, None) if is_anothers(files, detour, &below) => false,
            (None, None) => {
                let has_folder =
                    parent(&real) == detour.seen || peek(files, parent(&real)).is_some_and(|it| it.is_folder());
                if matches!(intent, Intent::Make | Intent::Write) && has_folder {
                    make_folders(files, detour, parent(&kept))?;
                }
                true
            }
        };
        Ok(if is_kept { ending_like(&path, kept) } else { path })
    }

    /// Where something seems to be, to a process that has reached it by this path.
    pub(super) fn seen_as(&self, real: PathBuf, by: &Path) -> PathBuf {
        let mut taken = self.0.iter().filter(|detour| by.starts_with(&detour.seen) && !by.starts_with(&detour.kept));
        let seen = taken.find_map(|it| Some(it.seen.iter().chain(real.strip_prefix(&it.kept).ok()?).collect()));
        seen.unwrap_or(real)
    }

    /// Whether a write to what is there, or into it, would be led elsewhere.
    pub(super) fn takes_writes(&self, files: &FileSystem, path: &Path) -> bool {
        self.find(files, &self.straighten(files, path.into()))
            .is_some_and(|(detour, _)| !(detour.holds_code && is_code(path)))
    }

    /// The folder with what else a folder seems to hold, if there is one.
    pub(super) fn annex(&self, files: &FileSystem, folder: &Path) -> Option<PathBuf> {
        let (detour, below) = self.find(files, &self.straighten(files, folder.into()))?;
        Some(detour.kept.iter().chain(&below).collect::<PathBuf>())
            .filter(|it| peek(files, it).is_some_and(|it| it.is_folder()))
    }
}

fn goes_up(path: &Path) -> bool {
    memchr::memmem::find(path.as_os_str().as_bytes(), b"..").is_some() && path.iter().any(|name| name == "..")
}

fn ending_like(spelled: &Path, path: PathBuf) -> PathBuf {
    let spelled = spelled.as_os_str().as_bytes();
    match spelled.rsplit(|byte| *byte == b'/').find(|name| !name.is_empty()) {
        Some(b".") => path.join("."),
        _ if spelled.ends_with(b"/") => path.join(""),
        _ => path,
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn peek(files: &FileSystem, path: &Path) -> Option<Stat> {
    on(files, path, |vfs, at| vfs.peek(at, false)).ok()?.1
}

fn is_writable(files: &FileSystem, path: &Path) -> bool {
    on(files, path, |vfs, at| vfs.peek(at, false).map(|(path, _)| vfs.view(&path))).is_ok_and(|it| it == View::Writable)
}

/// A process can give its copy any time. And containers set each file's owner when they start, which is no change.
fn is_newer(copy: &Stat, original: &Stat) -> bool {
    copy.changed >= original.traits.modified.min(original.changed)
}

/// Whether a path starts with a name that is really there, but hidden from the process.
fn is_anothers(files: &FileSystem, detour: &Detour, below: &Path) -> bool {
    let first: OsString = below.iter().next().unwrap_or_default().into();
    let real = detour.seen.join(&first);
    peek(files, &real).is_none() && peek(files, &detour.kept.join(&first)).is_none() && real.symlink_metadata().is_ok()
}

fn is_code(path: &Path) -> bool {
    CODE_ENDINGS.iter().any(|ending| has_ending(path, ending)) || path.ends_with("manifest.json")
}

/// By its start, since on some disks every file has a run bit.
fn is_program(file: &Path) -> bool {
    let mut start = [0; 4];
    File::open(file).and_then(|mut file| file.read(&mut start)).is_ok()
        && (start.starts_with(b"#!") || start == *b"\x7fELF")
}

fn make_folders(files: &FileSystem, detour: &Detour, folder: &Path) -> io::Result<()> {
    if !folder.starts_with(&detour.kept) || peek(files, folder).is_some() {
        return Ok(());
    }
    make_folders(files, detour, parent(folder))?;
    on(files, folder, |vfs, at| vfs.create_folder(at, 0o777))
}
