//! Changes that only their maker sees, laid over real files that are only ever read.

mod rights;

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::io::Errno;

use super::attributes::Attributes;
use super::disk::Disk;
use super::system::{self, User};
use super::tree::{
    Edit, FileId, FileKind, Handle, Listing, OpenFor, Source, Stat, Time, Tree, is_listed_number, parent,
};
use crate::runtime::{Guard, Limit};

const BLOCK: u64 = 64 << 10;
const MAX_NAME_BYTES: usize = 255;

pub(super) struct Overlay {
    disk: Disk,
    /// Everything that has been looked at or made. The root comes first, and a [`Handle`] is an index.
    nodes: Vec<Node>,
    /// Real files with several names, by their number and their time of last change.
    linked: HashMap<(FileId, Time, Source), usize>,
    /// The numbers in the last folder of a pool that was listed for them.
    listed: (PathBuf, HashMap<PathBuf, u64>),
    spill: Spill,
    guard: Guard,
    user: User,
    umask: u32,
}

struct Node {
    stat: Stat,
    /// Where it really is, unless it was made here.
    origin: Option<PathBuf>,
    has_own_mode: bool,
    /// `None` while they are those of the origin.
    attributes: Option<Attributes>,
    /// The real thing whose contents show through, and for a file how much of it.
    real: Option<(PathBuf, u64)>,
    /// For a folder: the names that are known. `None` is a real one that has been removed.
    children: BTreeMap<OsString, Option<usize>>,
    /// For a file: where in the spill each written block lies.
    blocks: HashMap<u64, u64>,
    /// For a link that was made here.
    target: PathBuf,
}

/// Holds written data, in a file with no name.
struct Spill {
    folder: PathBuf,
    file: Option<File>,
    length: u64,
}

impl Spill {
    fn file(&mut self) -> io::Result<&File> {
        let file = self.file.take().map_or_else(|| tempfile::tempfile_in(&self.folder), Ok)?;
        Ok(self.file.insert(file))
    }
}

impl Overlay {
    pub(super) fn new(disk: Disk, spill_folder: PathBuf, guard: Guard) -> Self {
        let spill = Spill { folder: spill_folder, file: None, length: 0 };
        let (user, umask) = (User::current(), system::umask());
        Self { disk, nodes: Vec::new(), linked: HashMap::new(), listed: Default::default(), spill, guard, user, umask }
    }

    fn add(&mut self, stat: Stat, origin: Option<PathBuf>) -> usize {
        let real = origin.clone().map(|path| (path, stat.size));
        let (children, blocks, target) = Default::default();
        self.nodes.push(Node { stat, origin, has_own_mode: false, attributes: None, real, children, blocks, target });
        self.nodes.len() - 1
    }

    fn child(&mut self, folder: usize, name: &OsStr) -> io::Result<Option<usize>> {
        let node = &self.nodes[folder];
        if !node.stat.is_folder() {
            return Err(Errno::NOTDIR.into());
        }
        if node.has_own_mode && node.stat.traits.mode & 0o100 == 0 && !self.user.is_root() {
            return Err(Errno::ACCESS.into());
        }
        if name.len() > MAX_NAME_BYTES {
            return Err(Errno::NAMETOOLONG.into());
        }
        let path = match (node.children.get(name), &node.real) {
            (Some(known), _) => return Ok(*known),
            (None, None) => return Ok(None),
            (None, Some((real, _))) => real.join(name),
        };
        let Some(stat) = super::tree::look(&mut self.disk, &path)? else { return Ok(None) };
        let key = (stat.links > 1 && !stat.is_folder())
            .then(|| (self.true_id(&path, &stat), stat.changed, self.disk.source(&path)));
        let found =
            key.as_ref().and_then(|key| self.linked.get(key).copied()).unwrap_or_else(|| self.add(stat, Some(path)));
        self.linked.extend(key.map(|key| (key, found)));
        self.nodes[folder].children.insert(name.into(), Some(found));
        Ok(Some(found))
    }

    /// Some pools make up a number for each name in a stat, and give the true one only in a listing.
    fn true_id(&mut self, path: &Path, file: &Stat) -> FileId {
        let folder = parent(path);
        if self.disk.is_pooled(folder) && self.listed.0 != folder {
            let entries = self.disk.list(folder).into_iter().flatten().map_while(Result::ok);
            self.listed = (folder.into(), entries.map(|(name, _, inode)| (folder.join(name), inode)).collect());
        }
        let listed = self.listed.1.get(path).filter(|inode| is_listed_number(**inode));
        FileId { inode: listed.copied().unwrap_or(file.id.inode), ..file.id }
    }

    fn find(&mut self, path: &Path) -> io::Result<usize> {
        if self.nodes.is_empty() {
            let root = self.disk.stat(Path::new("/"))?;
            self.add(root, Some("/".into()));
        }
        path.iter().skip(1).try_fold(0, |folder, name| self.child(folder, name)?.ok_or_else(|| Errno::NOENT.into()))
    }

    /// Gives a name to a node, or takes the name away.
    fn name(&mut self, path: &Path, node: Option<usize>) -> io::Result<()> {
        let folder = self.find(parent(path))?;
        let before = self.nodes[folder].children.insert(path.file_name().ok_or(Errno::BUSY)?.into(), node).flatten();
        for (node, step) in [(before, -1), (node, 1)] {
            node.map(|node| &mut self.nodes[node].stat.links)
                .into_iter()
                .for_each(|links| *links = links.saturating_add_signed(step));
        }
        Ok(())
    }

    /// Checks that a name is free and may be taken. Gives the device that it would be on.
    fn check_free(&mut self, path: &Path) -> io::Result<u64> {
        let folder = self.find(parent(path))?;
        match self.child(folder, path.file_name().ok_or(Errno::EXIST)?)? {
            Some(_) => Err(Errno::EXIST.into()),
            None => self.check_may_add(path).map(|()| self.nodes[folder].stat.id.device),
        }
    }

    fn make(&mut self, path: &Path, kind: FileKind, mode: u32) -> io::Result<usize> {
        let id = FileId { device: self.check_free(path)?, inode: u64::MAX - self.nodes.len() as u64 };
        let traits = self.first_traits(path, kind, mode)?;
        let node = self.add(Stat { links: 0, ..Stat::made_up(kind, id, traits) }, None);
        self.nodes[node].has_own_mode = true;
        if kind == FileKind::Folder {
            self.nodes[node].attributes = self.attributes(parent(path)).ok().map(|all| all.inherited());
        }
        self.name(path, Some(node)).map(|()| node)
    }

    fn check_removable(&mut self, path: &Path, stat: &Stat) -> io::Result<()> {
        self.check_may_remove(path)?;
        // A folder that cannot be listed may well be empty.
        let is_full = stat.is_folder() && self.list(path).is_ok_and(|mut names| names.next().is_some());
        if is_full { Err(Errno::NOTEMPTY.into()) } else { Ok(()) }
    }

    fn check_together(&mut self, a: &Path, b: &Path) -> io::Result<()> {
        if self.are_apart(parent(a), parent(b)) { Err(Errno::XDEV.into()) } else { Ok(()) }
    }

    /// The real folder whose mount a folder is on.
    fn ground(&mut self, folder: &Path) -> Option<PathBuf> {
        folder.ancestors().find_map(|folder| self.find(folder).ok().and_then(|node| self.nodes[node].origin.clone()))
    }

    fn rename(&mut self, from: &Path, to: &Path, replaced: Option<&Stat>) -> io::Result<()> {
        self.check_together(from, to)?;
        self.check_may_remove(from)?;
        match replaced {
            Some(_) => self.check_may_remove(to)?,
            None => drop(self.check_free(to)?),
        }
        let node = self.find(from)?;
        // A folder's `..` changes with its place.
        if self.nodes[node].stat.is_folder() && parent(from) != parent(to) {
            self.check_rights(node, Access::WRITE_OK)?;
        }
        replaced.map_or(Ok(()), |replaced| self.check_removable(to, replaced))?;
        self.name(to, Some(node)).and_then(|()| self.name(from, None))
    }

    /// Fills `buffer` from within one block.
    fn read_piece(&mut self, node: usize, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let node = &self.nodes[node];
        if let Some(at) = node.blocks.get(&(offset / BLOCK)) {
            return self.spill.file()?.read_exact_at(buffer, at + offset % BLOCK);
        }
        buffer.fill(0);
        let Some((path, length)) = node.real.as_ref().filter(|(_, length)| *length > offset) else { return Ok(()) };
        let shown = (length - offset).min(buffer.len() as u64) as usize;
        let (file, _) = self.disk.open(path, OpenFor::Reading)?;
        let read = self.disk.read(file, &mut buffer[..shown], offset);
        self.disk.close(file);
        read.map(drop)
    }

    /// Where a block lies in the spill, after copying it there if need be.
    fn own_block(&mut self, node: usize, block: u64) -> io::Result<u64> {
        if let Some(at) = self.nodes[node].blocks.get(&block) {
            return Ok(*at);
        }
        let mut bytes = vec![0; self.nodes[node].stat.size.saturating_sub(block * BLOCK).min(BLOCK) as usize];
        self.guard.spend(Limit::BytesWritten, bytes.len() as u64)?;
        self.read_piece(node, &mut bytes, block * BLOCK)?;
        let at = self.spill.length;
        self.spill.length += BLOCK;
        self.spill.file()?.set_len(at + BLOCK)?;
        self.spill.file()?.write_all_at(&bytes, at)?;
        self.nodes[node].blocks.insert(block, at);
        Ok(at)
    }

    fn resized(&mut self, node: usize, size: u64) {
        let stat = &mut self.nodes[node].stat;
        (stat.size, stat.traits.modified) = (size, Time::now());
    }
}

/// How much of `length` bytes at `offset` lies in the first block.
fn piece_length(offset: u64, length: usize) -> usize {
    length.min((BLOCK - offset % BLOCK) as usize)
}

impl Tree for Overlay {
    fn enter(&mut self, folder: &Path) -> io::Result<()> {
        if self.stat(folder)?.is_folder() { Ok(()) } else { Err(Errno::NOTDIR.into()) }
    }

    fn stat(&mut self, path: &Path) -> io::Result<Stat> {
        self.find(path).map(|node| self.nodes[node].stat)
    }

    fn read_link(&mut self, path: &Path) -> io::Result<PathBuf> {
        let node = self.find(path).map(|node| &self.nodes[node])?;
        node.real.as_ref().map_or_else(|| Ok(node.target.clone()), |(real, _)| self.disk.read_link(real))
    }

    fn list(&mut self, folder: &Path) -> io::Result<Listing> {
        let node = self.find(folder)?;
        self.check_rights(node, Access::READ_OK)?;
        let node = &self.nodes[node];
        let mut known = node.children.iter().map(|(name, child)| (name.clone(), *child)).collect::<HashMap<_, _>>();
        // Real names keep their order, so that a guest does the same things in turn as in a real run.
        let (mut names, entry) =
            (Vec::new(), |name, child: usize| (name, self.nodes[child].stat.kind, self.nodes[child].stat.id.inode));
        for real in node.real.as_ref().map(|(real, _)| self.disk.list(real)).transpose()?.into_iter().flatten() {
            let real = real?;
            names.extend(match known.remove(&real.0) {
                Some(child) => child.map(|child| entry(real.0, child)),
                None => Some(real),
            });
        }
        let made = node.children.iter().filter(|(name, _)| known.contains_key(*name));
        names.extend(made.filter_map(|(name, child)| Some(entry(name.clone(), (*child)?))));
        Ok(Box::new(names.into_iter().map(Ok)))
    }

    fn attributes(&mut self, path: &Path) -> io::Result<Attributes> {
        let node = self.find(path).map(|node| &self.nodes[node])?;
        match (&node.attributes, &node.origin) {
            (None, Some(origin)) => self.disk.attributes(origin),
            (own, _) => Ok(own.clone().unwrap_or_default()),
        }
    }

    fn check_access(&mut self, path: &Path, rights: Access) -> io::Result<()> {
        self.find(path).and_then(|node| self.check_rights(node, rights))
    }

    fn source(&mut self, _: &Path) -> Source {
        Source::Unknown
    }

    fn are_apart(&mut self, a: &Path, b: &Path) -> bool {
        self.ground(a).zip(self.ground(b)).is_some_and(|(a, b)| a != b && self.disk.are_apart(&a, &b))
    }

    fn apply(&mut self, edit: Edit) -> io::Result<()> {
        match edit {
            Edit::MakeFolder { path, mode } => self.make(path, FileKind::Folder, mode).map(drop),
            Edit::Symlink { path, target } => {
                let node = self.make(path, FileKind::Link, 0o777).map(|node| &mut self.nodes[node])?;
                (node.target, node.stat.size) = (target.into(), target.as_os_str().len() as u64);
                Ok(())
            }
            Edit::HardLink { path, source, .. } => {
                self.check_together(source, path)?;
                let node = self.find(source)?;
                self.check_may_link(node)?;
                self.check_free(path)?;
                self.name(path, Some(node))
            }
            Edit::Remove { path, was } | Edit::FinishMove { path, was, .. } | Edit::Unlink { path, was, .. } => {
                self.check_removable(path, was).and_then(|()| self.name(path, None))
            }
            Edit::Rename { from, to, replaced, .. } => self.rename(from, to, replaced),
            Edit::Restore { kept, path, .. } => self.rename(kept, path, None),
            Edit::Set { path, setting, .. } => self.set(path, setting),
        }
    }

    fn open(&mut self, path: &Path, purpose: OpenFor) -> io::Result<(Handle, Stat)> {
        let node = self.find(path)?;
        let rights = match purpose {
            OpenFor::Reading => Access::READ_OK,
            OpenFor::Writing => Access::WRITE_OK,
            OpenFor::Both => Access::READ_OK | Access::WRITE_OK,
        };
        self.check_rights(node, rights)?;
        Ok((Handle(node), self.nodes[node].stat))
    }

    fn create(&mut self, path: &Path, mode: u32) -> io::Result<(Handle, Stat)> {
        self.make(path, FileKind::File, mode).map(|node| (Handle(node), self.nodes[node].stat))
    }

    fn close(&mut self, _: Handle) {}

    fn file_stat(&mut self, file: Handle) -> io::Result<Stat> {
        Ok(self.nodes[file.0].stat)
    }

    fn read(&mut self, file: Handle, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let wanted = self.nodes[file.0].stat.size.saturating_sub(offset).min(buffer.len() as u64) as usize;
        let mut done = 0;
        while done < wanted {
            let length = piece_length(offset + done as u64, wanted - done);
            self.read_piece(file.0, &mut buffer[done..done + length], offset + done as u64)?;
            done += length;
        }
        Ok(wanted)
    }

    fn write(&mut self, file: Handle, _: Option<&Path>, bytes: &[u8], offset: Option<u64>) -> io::Result<usize> {
        let (mut rest, mut offset) = (bytes, offset.unwrap_or(self.nodes[file.0].stat.size));
        while !rest.is_empty() {
            let piece;
            (piece, rest) = rest.split_at(piece_length(offset, rest.len()));
            let at = self.own_block(file.0, offset / BLOCK)?;
            self.spill.file()?.write_all_at(piece, at + offset % BLOCK)?;
            offset += piece.len() as u64;
            self.resized(file.0, self.nodes[file.0].stat.size.max(offset));
        }
        Ok(bytes.len())
    }

    fn set_size(&mut self, file: Handle, _: Option<&Path>, size: u64) -> io::Result<()> {
        let node = &mut self.nodes[file.0];
        node.real.iter_mut().for_each(|(_, shown)| *shown = size.min(*shown));
        node.blocks.retain(|block, _| block * BLOCK < size);
        if let Some(at) = node.blocks.get(&(size / BLOCK)) {
            self.spill.file()?.write_all_at(&vec![0; (BLOCK - size % BLOCK) as usize], at + size % BLOCK)?;
        }
        self.resized(file.0, size);
        Ok(())
    }

    fn copy_range(&mut self, source: Handle, new: Handle, offset: u64, length: u64) -> io::Result<u64> {
        let original = &self.nodes[source.0];
        let end = original.stat.size.min(offset + length).max(offset);
        let written: Vec<_> =
            original.blocks.keys().map(|block| block * BLOCK).filter(|at| (offset..end).contains(at)).collect();
        // The copy shows the same real file, so that even a large one costs nothing.
        self.nodes[new.0].real = original.real.clone().map(|(path, shown)| (path, shown.min(end)));
        self.resized(new.0, end);
        for at in written {
            let mut bytes = vec![0; (end - at).min(BLOCK) as usize];
            self.read_piece(source.0, &mut bytes, at)?;
            self.write(new, None, &bytes, Some(at))?;
        }
        Ok(end - offset)
    }

    fn sync(&mut self, _: Handle) -> io::Result<()> {
        Ok(())
    }

    fn sync_folder(&mut self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}
