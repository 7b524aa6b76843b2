//! From the path that a guest spells to the real one. Links are followed here and nowhere else.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::super::rules::{MAX_LINKS, Sight};
use super::super::tree::{FileId, FileKind, Stat, parent};
use super::{At, ROOT, ROOT_OR_START, Vfs};
use crate::base::os_text;

/// Linux's own limit. Anything deeper could not be deleted by the daemon.
pub(super) const MAX_PATH_BYTES: usize = 4095;

/// What to do about a link in the last place.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Follow {
    No,
    /// Only for `link/`.
    IfSlashed,
    Yes,
    /// Follow it, and let folders on the way be missing.
    EvenMissing,
}

impl Follow {
    pub(super) fn when(follow: bool) -> Self {
        if follow { Self::Yes } else { Self::IfSlashed }
    }
}

pub(super) struct Place {
    pub(super) path: PathBuf,
    pub(super) sight: Sight,
    /// What the guest finds there.
    pub(super) stat: Option<Stat>,
    /// The path ended in `/`, so it must be a folder.
    pub(super) is_slashed: bool,
    /// The path ended in `.` or `..`, which cannot be removed or renamed.
    pub(super) is_dotted: bool,
}

impl Place {
    pub(super) fn folder_id(&self) -> Option<FileId> {
        self.stat.filter(Stat::is_folder).map(|stat| stat.id)
    }
}

/// The names in a path, last first.
fn names_reversed(path: &Path) -> impl Iterator<Item = OsString> {
    let names = path.as_os_str().as_bytes().rsplit(|byte| *byte == b'/').filter(|name| !name.is_empty());
    names.map(|name| std::ffi::OsStr::from_bytes(name).into())
}

/// `Path::join` allocates twice.
fn joined(base: &Path, relative: &Path) -> PathBuf {
    let mut path = PathBuf::with_capacity(base.as_os_str().len() + 1 + relative.as_os_str().len());
    path.extend([base, relative]);
    path
}

impl Vfs {
    pub(super) fn locate(&mut self, At(base, spelled): At, follow: Follow) -> io::Result<Place> {
        if base == ROOT_OR_START
            && let Some(start) = self.start_for(spelled)
        {
            return self.locate(At(ROOT, &format!(".{}/{spelled}", os_text::encode(&start))), follow);
        }
        let base = self.opened(base)?;
        let base = match (base.file, &base.path) {
            (Some(_), _) => return Err(Errno::NOTDIR.into()),
            (None, path) => path.clone().ok_or(Errno::NOENT)?,
        };
        let relative = os_text::to_bytes(spelled);
        let relative = Path::new(std::ffi::OsStr::from_bytes(&relative));
        match spelled {
            "" => return Err(Errno::NOENT.into()),
            _ if spelled.contains('\0') => return Err(Errno::INVAL.into()),
            _ if spelled.starts_with('/') => return Err(Errno::PERM.into()),
            _ if relative.as_os_str().len() > MAX_PATH_BYTES => return Err(Errno::NAMETOOLONG.into()),
            _ => {}
        }
        let names = || spelled.as_bytes().split(|byte| *byte == b'/');
        let is_slashed = spelled.ends_with('/');
        let is_dotted = matches!(names().rfind(|name| !name.is_empty()), Some(b"." | b".."));
        let follows_last = match follow {
            Follow::No => false,
            Follow::IfSlashed => is_slashed,
            Follow::Yes | Follow::EvenMissing => true,
        };

        let is_plain = names().all(|name| !matches!(name, b"" | b"." | b".."));
        let direct = if is_plain { self.reach_directly(joined(&base, relative), follows_last)? } else { None };
        let (path, sight, stat) = match direct {
            Some(found) => found,
            None => self.walk(base, relative, follows_last, follow == Follow::EvenMissing)?,
        };
        if path.as_os_str().len() > MAX_PATH_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        if is_slashed && stat.is_some_and(|stat| !stat.is_folder()) {
            return Err(Errno::NOTDIR.into());
        }
        Ok(Place { path, sight, stat, is_slashed, is_dotted })
    }

    /// The working folder, if a path is more likely to start there than at the root.
    fn start_for(&mut self, spelled: &str) -> Option<PathBuf> {
        let (start, first) = (self.rules.start()?.to_owned(), os_text::to_path(spelled.split('/').next()?));
        if first.file_name().is_none() {
            return (!first.as_os_str().is_empty()).then_some(start);
        }
        let (absolute, relative) = (Path::new("/").join(&first), start.join(&first));
        if self.rules.sight(&absolute) != Sight::Outside {
            return None;
        }
        let is_new_file = !spelled.contains('/') && spelled.contains('.');
        let sight = self.rules.sight(&relative);
        (is_new_file || self.appearance(&relative, sight).is_ok_and(|it| it.is_some())).then_some(start)
    }

    /// The usual case, in one step: a granted path with no link in it.
    fn reach_directly(
        &mut self,
        path: PathBuf,
        follows_last: bool,
    ) -> io::Result<Option<(PathBuf, Sight, Option<Stat>)>> {
        let sight = self.rules.sight(&path);
        if !matches!(sight, Sight::Read | Sight::Write) || self.tree.enter(parent(&path)).is_err() {
            return Ok(None);
        }
        let stat = self.appearance(&path, sight)?;
        let is_link = stat.is_some_and(|stat| stat.kind == FileKind::Link);
        Ok((!is_link || !follows_last).then_some((path, sight, stat)))
    }

    /// Name by name, so that nothing outside the mounts is ever looked at.
    fn walk(
        &mut self,
        base: PathBuf,
        relative: &Path,
        follows_last: bool,
        may_be_missing: bool,
    ) -> io::Result<(PathBuf, Sight, Option<Stat>)> {
        let mut rest: Vec<_> = names_reversed(relative).collect();
        let (mut path, mut links) = (base.clone(), 0);
        while let Some(name) = rest.pop() {
            match name.as_bytes() {
                b"." => continue,
                // WASI promises that a path stays below the folder that it starts from.
                b".." if path == base && links == 0 && base.parent().is_some() => return Err(Errno::PERM.into()),
                b".." => {
                    path.pop();
                    continue;
                }
                _ => path.push(name),
            }
            let sight = self.rules.sight(&path);
            match self.appearance(&path, sight)? {
                Some(stat) if stat.kind == FileKind::Link && (follows_last || !rest.is_empty()) => {
                    links += 1;
                    if links > MAX_LINKS {
                        return Err(Errno::LOOP.into());
                    }
                    let target = self.link_target(&path, sight)?;
                    path = if target.is_absolute() { "/".into() } else { parent(&path).into() };
                    rest.extend(names_reversed(&target));
                }
                stat if rest.is_empty() => return Ok((path, sight, stat)),
                Some(stat) if stat.is_folder() => {}
                Some(_) => return Err(Errno::NOTDIR.into()),
                None if matches!(sight, Sight::Outside | Sight::Hidden) => {
                    // The whole path makes the better denial.
                    path.extend(rest.iter().rev().take_while(|name| *name != "..").filter(|name| *name != "."));
                    let sight = if self.rules.sight(&path) == Sight::Hidden { Sight::Hidden } else { sight };
                    return Ok((path, sight, None));
                }
                None if may_be_missing => {}
                None => return Err(Errno::NOENT.into()),
            }
        }
        let sight = self.rules.sight(&path);
        // An open folder may have been swapped for a link since.
        let stat = self.appearance(&path, sight)?.filter(Stat::is_folder);
        Ok((path, sight, stat))
    }
}
