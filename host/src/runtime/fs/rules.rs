//! The table of mounts: what a guest may do at each real path.

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::disk::identify;
use super::tree::{FileId, FileKind};

/// What the host's own files in users' folders start with.
pub(super) const RESERVED_PREFIX: &str = ".nzbox-undo-";
pub(super) const MAX_LINKS: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// A file or folder to read.
    Read,
    /// A file or folder to read and write.
    Write,
    /// A folder to write, which need not exist yet. Undo data is never kept in it.
    Download,
    /// The same, and the guest may rename it to a free name beside it.
    MovableDownload,
    /// Like a download, but it takes no links: the daemon follows them, and a few can make its scan endless.
    Incoming,
    /// A folder to write, made on demand, even inside a hidden one.
    Private,
    /// The same, for what can be made again. Changes there are neither listed nor taken back.
    Cache,
}

#[derive(Clone, Debug)]
pub(crate) struct Mount {
    pub(crate) path: PathBuf,
    pub(crate) role: Role,
}

impl Mount {
    pub(crate) fn new(path: impl Into<PathBuf>, role: Role) -> Self {
        Self { path: path.into(), role }
    }

    fn is_own_folder(&self) -> bool {
        matches!(self.role, Role::Private | Role::Cache)
    }

    fn is_download(&self) -> bool {
        matches!(self.role, Role::Download | Role::MovableDownload | Role::Incoming)
    }
}

/// Mounts add up. `hidden` and `read_only` hold even inside them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Mounts {
    pub(crate) mounts: Vec<Mount>,
    pub(crate) hidden: Vec<PathBuf>,
    pub(crate) read_only: Vec<PathBuf>,
    /// The folder that the daemon takes files from. Whatever mount opens it, it is treated as [`Role::Incoming`].
    pub(crate) incoming: Option<PathBuf>,
    /// The program's working folder.
    pub(crate) start: Option<PathBuf>,
}

/// How a path appears to the guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sight {
    Write,
    Read,
    /// A folder that shows only the way to a mount.
    Passage,
    /// A link on the way to a mount.
    Signpost,
    /// Not granted.
    Outside,
    /// Not to be granted.
    Hidden,
}

pub(super) struct Rules {
    /// With every link resolved.
    real: Mounts,
    signposts: Vec<(PathBuf, PathBuf)>,
    /// Links that lead to something protected.
    protected_links: Vec<PathBuf>,
    /// Mounts that are single files. They must not turn into folders.
    single_files: Vec<PathBuf>,
    pinned_ids: OnceCell<Vec<FileId>>,
}

impl Rules {
    pub(super) fn new(spelled: Mounts) -> Self {
        let mut tracer = Tracer::default();
        for mount in spelled.mounts.iter().filter(|mount| mount.is_own_folder() && !mount.path.is_dir()) {
            // If this fails, so will the guest's use of the folder, with the system's reason.
            let _ = crate::store::home::create_private_dir(&mount.path);
        }
        let traced: Vec<_> =
            spelled.mounts.iter().filter_map(|mount| Some((tracer.trace(&mount.path)?, mount.role))).collect();
        let writable: Vec<_> =
            traced.iter().filter(|(_, role)| *role != Role::Read).map(|((path, _), _)| path.clone()).collect();

        let (mut real, mut signposts, mut protected_links) = (Mounts::default(), Vec::new(), Vec::new());
        for ((path, links), role) in traced {
            // An earlier run could have put that link there, to steer this grant somewhere else.
            let is_suspect = |(link, _): &(PathBuf, PathBuf)| writable.iter().any(|folder| is_within(link, folder));
            if !matches!(role, Role::Read | Role::Write) || !links.iter().any(is_suspect) {
                real.mounts.push(Mount { path, role });
                signposts.extend(links);
            }
        }
        for (spelled, real) in [(&spelled.hidden, &mut real.hidden), (&spelled.read_only, &mut real.read_only)] {
            for path in spelled {
                let (path, links) = tracer.trace(path).unwrap_or_else(|| (path.clone(), Vec::new()));
                real.push(path);
                protected_links.extend(links.into_iter().map(|(link, _)| link));
            }
        }
        real.incoming = spelled.incoming.and_then(|folder| Some(tracer.trace(&folder)?.0));
        real.start = spelled.start.and_then(|folder| Some(tracer.trace(&folder)?.0));
        let writable_roots =
            real.mounts.iter().filter(|mount| mount.role == Role::Write).map(|mount| mount.path.clone());
        let single_files = writable_roots.filter(|path| path.is_file()).collect();
        Self { real, signposts, protected_links, single_files, pinned_ids: OnceCell::new() }
    }

    pub(super) fn sight(&self, path: &Path) -> Sight {
        if has_reserved_name(path) {
            return Sight::Hidden;
        }
        let around = || self.real.mounts.iter().filter(|mount| is_within(path, &mount.path));
        if around().any(Mount::is_own_folder) {
            return Sight::Write;
        }
        if self.is_hidden(path) {
            let leads_to_own =
                self.real.mounts.iter().any(|mount| mount.is_own_folder() && is_within(&mount.path, path));
            return if leads_to_own { Sight::Passage } else { Sight::Hidden };
        }
        match around().map(|mount| mount.role != Role::Read).max() {
            Some(true) if !self.is_read_only(path) => Sight::Write,
            Some(_) => Sight::Read,
            None if self.signpost(path).is_some() => Sight::Signpost,
            None if self.destinations().any(|destination| is_within(destination, path)) => Sight::Passage,
            None => Sight::Outside,
        }
    }

    pub(super) fn start(&self) -> Option<&Path> {
        self.real.start.as_deref()
    }

    pub(super) fn is_hidden(&self, path: &Path) -> bool {
        self.real.hidden.iter().any(|hidden| is_within_any_case(path, hidden))
    }

    pub(super) fn is_read_only(&self, path: &Path) -> bool {
        self.real.read_only.iter().any(|protected| is_within_any_case(path, protected))
    }

    pub(super) fn signpost(&self, path: &Path) -> Option<&Path> {
        self.signposts.iter().find(|(link, _)| link == path).map(|(_, target)| target.as_path())
    }

    pub(super) fn roots(&self) -> impl Iterator<Item = &Path> {
        self.real.mounts.iter().map(|mount| mount.path.as_path())
    }

    fn destinations(&self) -> impl Iterator<Item = &Path> {
        self.roots().chain(self.signposts.iter().map(|(link, _)| link.as_path()))
    }

    /// The names in a passage that lead on.
    pub(super) fn ways_on(&self, passage: &Path) -> BTreeSet<OsString> {
        self.destinations().filter_map(|path| Some(path.strip_prefix(passage).ok()?.iter().next()?.into())).collect()
    }

    pub(super) fn protected(&self) -> impl Iterator<Item = &Path> {
        self.real.hidden.iter().chain(&self.real.read_only).map(PathBuf::as_path)
    }

    /// Whether something protected lies at or below a path, so that moving or replacing it would get around the rule.
    pub(super) fn is_pinned(&self, path: &Path, folder: Option<FileId>) -> bool {
        let pinned = || self.protected().chain(self.protected_links.iter().map(PathBuf::as_path));
        let ids =
            || pinned().flat_map(Path::ancestors).collect::<BTreeSet<_>>().into_iter().filter_map(identify).collect();
        pinned().any(|protected| is_within_any_case(protected, path))
            || self.real.mounts.iter().any(|mount| mount.is_own_folder() && mount.path == path)
            || folder.is_some_and(|id| self.pinned_ids.get_or_init(ids).contains(&id))
    }

    /// Whether a new thing of this kind may take a path. A mount that became a link would lead the next run astray.
    pub(super) fn may_hold(&self, path: &Path, kind: FileKind) -> bool {
        let is_inside_another = || self.sight(super::tree::parent(path)) == Sight::Write;
        self.real.mounts.iter().filter(|mount| mount.path == path).all(|mount| match kind {
            FileKind::Folder => !self.single_files.contains(&mount.path) || is_inside_another(),
            FileKind::File => matches!(mount.role, Role::Read | Role::Write),
            FileKind::Link | FileKind::Special => false,
        })
    }

    pub(super) fn is_single_file(&self, path: &Path) -> bool {
        self.single_files.iter().any(|file| is_within(path, file))
    }

    pub(super) fn is_own(&self, path: &Path) -> bool {
        self.real.mounts.iter().any(|mount| mount.is_own_folder() && is_within(path, &mount.path))
    }

    /// The part of a path that lies below the incoming folder, if it does.
    pub(super) fn below_incoming(&self, path: &Path) -> Option<PathBuf> {
        let mounted = self.real.mounts.iter().filter(|mount| mount.role == Role::Incoming).map(|mount| &mount.path);
        let folder = self.real.incoming.iter().chain(mounted).find(|folder| is_within_any_case(path, folder))?;
        // With downloads in it, the daemon finds their archives whatever a guest does.
        let is_download = |it: &Mount| it.is_download() && it.role != Role::Incoming && is_within(path, &it.path);
        let is_exempt = self.is_own(path) || self.real.mounts.iter().any(is_download);
        (!is_exempt).then(|| path.iter().skip(folder.iter().count()).collect())
    }

    /// Whether a path is the incoming folder or leads to it, so that what is moved there would come to lie in it.
    pub(super) fn is_above_incoming(&self, path: &Path) -> bool {
        self.real.incoming.as_ref().is_some_and(|folder| is_within_any_case(folder, path))
    }

    pub(super) fn caches(&self) -> impl Iterator<Item = &Path> {
        self.real.mounts.iter().filter(|mount| mount.role == Role::Cache).map(|mount| mount.path.as_path())
    }

    pub(super) fn is_cache(&self, path: &Path) -> bool {
        self.caches().any(|cache| is_within(path, cache))
    }

    pub(super) fn writable(&self) -> impl Iterator<Item = &Path> {
        self.real.mounts.iter().filter(|mount| mount.role != Role::Read).map(|mount| mount.path.as_path())
    }

    pub(super) fn downloads(&self) -> impl Iterator<Item = &Path> {
        self.real.mounts.iter().filter(|mount| mount.is_download()).map(|mount| mount.path.as_path())
    }

    /// Where the download that may be renamed is now.
    pub(super) fn movable(&self) -> Option<&Path> {
        self.real.mounts.iter().find(|mount| mount.role == Role::MovableDownload).map(|mount| mount.path.as_path())
    }

    /// The download's first name stays its own. A name that it took on the way is given up.
    pub(super) fn download_renamed(&mut self, to: &Path) {
        let mounts = &mut self.real.mounts;
        let is_first_time = !mounts.iter().any(|mount| mount.role == Role::Download);
        if let Some(mount) = mounts.iter_mut().find(|mount| mount.role == Role::MovableDownload) {
            let first_name = std::mem::replace(&mut mount.path, to.into());
            mounts.extend(is_first_time.then(|| Mount::new(first_name, Role::Download)));
        }
    }
}

/// Resolves links as the system would, also in a path whose end does not exist.
#[derive(Default)]
struct Tracer {
    /// Paths share most of their folders.
    targets: HashMap<PathBuf, Option<PathBuf>>,
}

impl Tracer {
    /// The real path, and each link on the way with its target. `None` for a loop.
    fn trace(&mut self, path: &Path) -> Option<(PathBuf, Vec<(PathBuf, PathBuf)>)> {
        let (mut real, mut links) = (PathBuf::from("/"), Vec::new());
        let mut rest = path.to_path_buf();
        loop {
            let mut parts = rest.components();
            let Some(part) = parts.next() else { return Some((real, links)) };
            let mut after = parts.as_path().to_path_buf();
            match part {
                Component::RootDir => real = "/".into(),
                Component::ParentDir => drop(real.pop()),
                Component::Normal(name) => {
                    let next = real.join(name);
                    match self.targets.entry(next.clone()).or_insert_with(|| next.read_link().ok()).clone() {
                        Some(_) if links.len() >= MAX_LINKS => return None,
                        Some(target) => {
                            after = target.join(after);
                            links.push((next, target));
                        }
                        None => real = next,
                    }
                }
                Component::CurDir | Component::Prefix(_) => {}
            }
            rest = after;
        }
    }
}

/// `Path::starts_with` for clean absolute paths, without parsing them.
pub(super) fn is_within(path: &Path, folder: &Path) -> bool {
    start_as_long_as(path, folder).is_some_and(|start| start == folder.as_os_str().as_bytes())
}

/// On many drives, other letter case names the same file.
fn is_within_any_case(path: &Path, folder: &Path) -> bool {
    start_as_long_as(path, folder).is_some_and(|start| start.eq_ignore_ascii_case(folder.as_os_str().as_bytes()))
}

/// The start of `path` that has the length of `folder`, if that is a whole number of names.
fn start_as_long_as<'a>(path: &'a Path, folder: &Path) -> Option<&'a [u8]> {
    let (start, rest) = path.as_os_str().as_bytes().split_at_checked(folder.as_os_str().len())?;
    (start.len() == 1 || rest.first().is_none_or(|byte| *byte == b'/')).then_some(start)
}

pub(super) fn has_reserved_name(path: &Path) -> bool {
    let (prefix, path) = (RESERVED_PREFIX.as_bytes(), path.as_os_str().as_bytes());
    let starts_name = |at: &usize| *at == 0 || path[at - 1] == b'/';
    let mut starts = memchr::memchr_iter(prefix[0], path).filter(starts_name);
    starts.any(|at| path[at..].get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix)))
}
