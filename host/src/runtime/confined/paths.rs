//! From the path that a process spells to what it means. The `Vfs` then decides, so nothing here needs to be exact.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, prlimit};

use super::call::{Answer, Call, Reply, done, fail};
use super::detour::Intent;
use super::supervisor::Supervisor;
use super::sys;
use crate::base::os_text;
use crate::runtime::fs::{At, FileSystem, ROOT, Vfs, View, stat_unguarded};

/// nzbox cannot change a process's working folder for it. Where the kernel would not find the folder, its place in a
/// list is kept in a limit that Linux no longer uses, and that children inherit.
const FOLDER_LIMIT: Resource = Resource::Locks;
const FIRST_FOLDER: u64 = 1 << 40;
const MAX_FOLDERS: usize = 10_000;

pub(super) enum Target {
    /// Absolute, and still to be resolved.
    File(PathBuf),
    /// What one of the caller's descriptors is open on.
    Held(i32),
    /// Something in `/proc` that any process may read.
    Kernel(PathBuf),
    Link(PathBuf),
    /// A file with these contents.
    Text(&'static str),
}

/// The arguments by which a call names a file.
#[derive(Clone, Copy)]
pub(super) struct Named {
    pub(super) folder: i32,
    pub(super) path: u64,
    /// Such as `AT_SYMLINK_NOFOLLOW`.
    pub(super) flags: i32,
}

impl Named {
    pub(super) fn follows(self) -> bool {
        self.flags & libc::AT_SYMLINK_NOFOLLOW == 0
    }
}

pub(super) fn on<T>(
    files: &FileSystem,
    path: &Path,
    operation: impl FnOnce(&mut Vfs, At) -> io::Result<T>,
) -> io::Result<T> {
    let spelled = os_text::encode(path);
    let relative = spelled.trim_start_matches('/');
    files.with(|vfs| operation(vfs, At(ROOT, if relative.is_empty() { "." } else { relative })))
}

pub(super) fn on_two<T>(
    files: &FileSystem,
    [first, second]: [&Path; 2],
    operation: impl FnOnce(&mut Vfs, At, At) -> io::Result<T>,
) -> io::Result<T> {
    let second = format!(".{}", os_text::encode(second));
    on(files, first, |vfs, first| operation(vfs, first, At(ROOT, &second)))
}

/// A folder that has been deleted still has a way up.
fn up_from_deleted(mut folder: PathBuf, mut rest: &[u8]) -> PathBuf {
    while let [b'.', b'.', after @ ..] = rest
        && matches!(after, [] | [b'/', ..])
    {
        folder.pop();
        rest = &after[after.iter().take_while(|byte| **byte == b'/').count()..];
    }
    folder.join(OsStr::from_bytes(if rest.is_empty() { b"." } else { rest }))
}

impl Supervisor {
    /// As the kernel would understand it. `None` if the call is about `named.folder` itself.
    pub(super) fn spelled(&self, call: &Call, named: Named) -> io::Result<Option<PathBuf>> {
        let may_be_empty = named.flags & libc::AT_EMPTY_PATH != 0;
        let text = if named.path == 0 && may_be_empty { Vec::new() } else { call.read_text(named.path)? };
        let base = match (text.first(), named.folder) {
            (Some(b'/'), _) => return Ok(Some(OsString::from_vec(text).into())),
            (None, _) if !may_be_empty => return fail(Errno::NOENT),
            (_, libc::AT_FDCWD) => self.working_folder(call)?,
            (None, _) => return Ok(None),
            (_, descriptor) => Some(call.name_of(descriptor)?).filter(|it| it.is_absolute()).ok_or(Errno::NOTDIR)?,
        };
        // Without `./`, the path takes the quick way.
        let rest = text.strip_prefix(b"./").filter(|rest| !rest.starts_with(b"/")).unwrap_or(&text);
        let is_gone = || base.as_os_str().as_bytes().ends_with(b" (deleted)") && !base.exists();
        Ok(Some(if rest.starts_with(b"..") && is_gone() {
            up_from_deleted(base, rest)
        } else {
            base.join(OsStr::from_bytes(rest))
        }))
    }

    /// `from` and `to` are the real paths.
    pub(super) fn follow_renamed_folder(&mut self, from: &Path, to: &Path) {
        for folder in &mut self.pretended_folders {
            let [from, to] = [from, to].map(|real| self.detours.seen_as(real.into(), folder));
            if let Ok(below) = folder.strip_prefix(from) {
                *folder = to.iter().chain(below).collect();
            }
        }
    }

    pub(super) fn target(&mut self, call: &Call, named: Named, intent: Intent) -> io::Result<Target> {
        match self.spelled(call, named)? {
            Some(path) => self.target_of(call, path, named.follows(), intent),
            None => Ok(Target::Held(named.folder)),
        }
    }

    pub(super) fn target_of(&mut self, call: &Call, path: PathBuf, follow: bool, intent: Intent) -> io::Result<Target> {
        match self.special(call, path, follow)? {
            Target::File(path) => self.detours.lead(&self.files, path, intent).map(Target::File),
            other => Ok(other),
        }
    }

    /// For a call that makes or removes a name.
    pub(super) fn name(&mut self, call: &Call, named: Named, intent: Intent) -> io::Result<PathBuf> {
        match self.target(call, Named { flags: libc::AT_SYMLINK_NOFOLLOW, ..named }, intent)? {
            Target::File(path) => Ok(path),
            _ if intent == Intent::Make => fail(Errno::EXIST),
            _ => fail(Errno::ACCESS),
        }
    }

    /// The path of what a descriptor is open on. `None` for a pipe, a socket or a file that has been deleted.
    pub(super) fn path_of(&self, call: &Call, descriptor: i32) -> io::Result<Option<PathBuf>> {
        let name = call.name_of(descriptor)?;
        let is_there = || on(&self.files, &name, |vfs, at| vfs.peek(at, false)).is_ok_and(|(_, found)| found.is_some());
        let is_deleted = name.as_os_str().as_bytes().ends_with(b" (deleted)") && !is_there();
        let is_in_undo_data = !name.starts_with("/proc")
            && self.files.ask(|vfs| vfs.view(&name)) == Some(View::Hidden)
            && stat_unguarded(&call.way_to(descriptor), true).is_ok_and(|file| file.links == 1 || file.is_folder());
        Ok((name.is_absolute() && !is_deleted && !is_in_undo_data).then_some(name))
    }

    fn pretended_folder(&self, call: &Call) -> Option<&PathBuf> {
        let limit = (!self.pretended_folders.is_empty()).then(|| sys::limit_of(call.thread, FOLDER_LIMIT as u32))?;
        self.pretended_folders.get(usize::try_from(limit?.checked_sub(FIRST_FOLDER)?).ok()?)
    }

    pub(super) fn working_folder(&self, call: &Call) -> io::Result<PathBuf> {
        match self.pretended_folder(call) {
            Some(folder) => Ok(folder.clone()),
            None => std::fs::read_link(format!("/proc/{}/cwd", call.thread)),
        }
    }

    /// Whether the kernel would start from another folder than the process believes it is in.
    pub(super) fn misleads_kernel(&self, call: &Call, named: Named) -> io::Result<bool> {
        let is_pretended = named.folder == libc::AT_FDCWD && self.pretended_folder(call).is_some();
        Ok(is_pretended && call.read(named.path, 1)? != b"/")
    }

    fn pretend_folder(&mut self, call: &Call, folder: Option<PathBuf>) -> io::Result<()> {
        if folder.is_none() && self.pretended_folder(call).is_none() {
            return Ok(());
        }
        let known = &mut self.pretended_folders;
        let place = folder.map(|folder| {
            known.iter().position(|it| *it == folder).unwrap_or_else(|| (known.len(), known.push(folder)).0)
        });
        if known.len() > MAX_FOLDERS {
            known.pop();
            return fail(Errno::NOMEM);
        }
        call.listener.check_waiting(call.id)?;
        let limit = Rlimit { current: place.map(|place| FIRST_FOLDER + place as u64), maximum: None };
        Ok(prlimit(Some(call.thread), FOLDER_LIMIT, limit).map(drop)?)
    }

    /// The working folder gives no right: each path that starts there is resolved from `/`.
    pub(super) fn change_folder(&mut self, call: &Call, named: Named) -> Answer {
        let spelled = self.spelled(call, named)?.ok_or(Errno::NOENT)?;
        let Target::File(path) = self.target_of(call, spelled.clone(), true, Intent::Look)? else {
            return fail(Errno::ACCESS);
        };
        let real = on(&self.files, &path, |vfs, at| match vfs.stat_at(at, true)?.is_folder() {
            true => vfs.check_access(at, true, Access::EXEC_OK).and_then(|()| Ok(vfs.peek(at, true)?.0)),
            false => fail(Errno::NOTDIR),
        })?;
        if path == spelled && real.is_dir() && !self.misleads_kernel(call, named)? {
            return self.pretend_folder(call, None).map(|()| Reply::LetThrough);
        }
        let seen = self.detours.seen_as(real, &self.detours.straighten(&self.files, spelled));
        self.pretend_folder(call, Some(seen)).map(done)
    }

    pub(super) fn change_to_open_folder(&mut self, call: &Call) -> Answer {
        self.pretend_folder(call, None).map(|()| Reply::LetThrough)
    }

    pub(super) fn tell_working_folder(&mut self, call: &Call) -> Answer {
        let folder = self.working_folder(call)?;
        let real = self.detours.lead(&self.files, folder.clone(), Intent::Look)?;
        on(&self.files, &real, |vfs, at| vfs.peek(at, false))?.1.ok_or(Errno::NOENT)?;
        let text = [folder.as_os_str().as_bytes(), b"\0"].concat();
        if text.len() as u64 > call.args[1] {
            return fail(Errno::RANGE);
        }
        call.write(call.args[0], &text).map(|()| Reply::Value(text.len() as i64))
    }
}
