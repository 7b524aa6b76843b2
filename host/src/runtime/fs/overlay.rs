//! Changes that only their maker sees, laid over real files that are only ever read.

use std::collections::{BTreeMap, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::disk::Disk;
use super::tree::{Edit, FileId, FileKind, Handle, Listing, Stat, Time, Traits, Tree, parent};
use crate::runtime::{Guard, Limit};

const BLOCK: u64 = 64 << 10;
const MAX_NAME_BYTES: usize = 255;

pub(super) struct Overlay {
    disk: Disk,
    /// Everything that has been looked at or made. The root comes first, and a [`Handle`] is an index.
    nodes: Vec<Node>,
    spill: Spill,
    guard: Guard,
}

struct Node {
    stat: Stat,
    /// The real thing that shows through, and for a file how much of it.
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
        Self { disk, nodes: Vec::new(), spill: Spill { folder: spill_folder, file: None, length: 0 }, guard }
    }

    fn add(&mut self, stat: Stat, real: Option<PathBuf>) -> usize {
        let real = real.map(|path| (path, stat.size));
        self.nodes.push(Node { stat, real, children: BTreeMap::new(), blocks: HashMap::new(), target: PathBuf::new() });
        self.nodes.len() - 1
    }

    fn child(&mut self, folder: usize, name: &OsStr) -> io::Result<Option<usize>> {
        let node = &self.nodes[folder];
        if !node.stat.is_folder() {
            return Err(Errno::NOTDIR.into());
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
        let found = self.add(stat, Some(path));
        self.nodes[folder].children.insert(name.into(), Some(found));
        Ok(Some(found))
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

    /// The device that a free name would be on.
    fn check_free(&mut self, path: &Path) -> io::Result<u64> {
        let folder = self.find(parent(path))?;
        match self.child(folder, path.file_name().ok_or(Errno::EXIST)?)? {
            Some(_) => Err(Errno::EXIST.into()),
            None => Ok(self.nodes[folder].stat.id.device),
        }
    }

    fn make(&mut self, path: &Path, kind: FileKind, like: Option<Traits>) -> io::Result<usize> {
        let id = FileId { device: self.check_free(path)?, inode: u64::MAX - self.nodes.len() as u64 };
        let mode = if kind == FileKind::File { 0o644 } else { 0o755 };
        let traits = Traits { modified: Time::now(), ..like.unwrap_or(Traits { mode, ..Traits::default() }) };
        let node = self.add(Stat { links: 0, ..Stat::made_up(kind, id, traits) }, None);
        self.name(path, Some(node)).map(|()| node)
    }

    fn check_empty(&mut self, path: &Path, stat: &Stat) -> io::Result<()> {
        if stat.is_folder() && self.list(path)?.next().is_some() { Err(Errno::NOTEMPTY.into()) } else { Ok(()) }
    }

    fn check_same_device(&mut self, a: &Path, b: &Path) -> io::Result<()> {
        if self.stat(parent(a))?.id.device == self.stat(parent(b))?.id.device {
            Ok(())
        } else {
            Err(Errno::XDEV.into())
        }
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
        let (file, _) = self.disk.open(path, false)?;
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
        let node = self.find(folder).map(|node| &self.nodes[node])?;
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

    fn apply(&mut self, edit: Edit) -> io::Result<()> {
        match edit {
            Edit::MakeFolder { path, like } => self.make(path, FileKind::Folder, like).map(drop),
            Edit::Symlink { path, target } => {
                let node = self.make(path, FileKind::Link, None).map(|node| &mut self.nodes[node])?;
                (node.target, node.stat.size) = (target.into(), target.as_os_str().len() as u64);
                Ok(())
            }
            Edit::HardLink { path, source, .. } => {
                self.check_free(path)?;
                self.check_same_device(source, path)?;
                self.find(source).and_then(|node| self.name(path, Some(node)))
            }
            Edit::Remove { path, was, .. } => self.check_empty(path, was).and_then(|()| self.name(path, None)),
            Edit::Rename { from, to, replaced, .. } => {
                self.check_same_device(from, to)?;
                match replaced {
                    Some(replaced) => self.check_empty(to, replaced)?,
                    None => drop(self.check_free(to)?),
                }
                let node = self.find(from)?;
                self.name(to, Some(node)).and_then(|()| self.name(from, None))
            }
            Edit::SetMode { path, mode, .. } => self.find(path).map(|node| self.nodes[node].stat.traits.mode = mode),
            Edit::SetTimes { path, accessed, modified, .. } => {
                let stat = self.find(path).map(|node| &mut self.nodes[node].stat)?;
                stat.accessed = accessed.unwrap_or(stat.accessed);
                stat.traits.modified = modified.unwrap_or(stat.traits.modified);
                Ok(())
            }
        }
    }

    fn open(&mut self, path: &Path, _for_writing: bool) -> io::Result<(Handle, Stat)> {
        let node = self.find(path)?;
        if let Some((real, _)) = &self.nodes[node].real {
            self.disk.open(real, false).map(|(file, _)| self.disk.close(file))?;
        }
        Ok((Handle(node), self.nodes[node].stat))
    }

    fn create(&mut self, path: &Path, like: Option<Traits>) -> io::Result<(Handle, Stat)> {
        self.make(path, FileKind::File, like).map(|node| (Handle(node), self.nodes[node].stat))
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

    fn write(&mut self, file: Handle, _: Option<&Path>, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
        while !bytes.is_empty() {
            let piece;
            (piece, bytes) = bytes.split_at(piece_length(offset, bytes.len()));
            let at = self.own_block(file.0, offset / BLOCK)?;
            self.spill.file()?.write_all_at(piece, at + offset % BLOCK)?;
            offset += piece.len() as u64;
            self.resized(file.0, self.nodes[file.0].stat.size.max(offset));
        }
        Ok(())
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
            self.write(new, None, &bytes, at)?;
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
