//! `wasi:filesystem`, served by the sandbox's file system in place of wasmtime's.
//!
//! wasmtime's bindings are reused for their types. A `Resource<Descriptor>` is only a number here, under which
//! the table holds one of our own values.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use rustix::io::Errno;
use wasmtime::component::Resource;
use wasmtime_wasi::p2::bindings::clocks::wall_clock::Datetime;
use wasmtime_wasi::p2::bindings::filesystem::{preopens, types as async_types};
use wasmtime_wasi::p2::bindings::sync::filesystem::types::{
    self, Advice, Descriptor, DescriptorFlags, DescriptorStat, DescriptorType, DirectoryEntry, DirectoryEntryStream,
    ErrorCode, MetadataHashValue, NewTimestamp, OpenFlags, PathFlags,
};
use wasmtime_wasi::p2::{DynInputStream, DynOutputStream, FsError, FsResult};

use super::file_streams::{FileStream, Opened};
use super::just_seen::JustSeen;
use super::positions::{Library, Positions};
use super::state::State;
use crate::runtime::fs::{At, FileId, FileKind, Key, OpenMode, ROOT, ROOT_OR_START, Stat, Time, Vfs};

type Fd = Resource<Descriptor>;

struct OpenDescriptor {
    opened: Arc<Opened>,
    flags: DescriptorFlags,
}

struct OpenListing {
    opened: Opened,
    /// For a run that must repeat: the entries, last first.
    sorted: Option<Vec<(String, FileKind, FileId)>>,
    folder: Key,
}

impl State {
    /// Runs a file operation. If the run has been stopped, its failure ends the guest.
    fn vfs<T>(&self, operation: impl FnOnce(&mut Vfs) -> io::Result<T>) -> FsResult<T> {
        self.files.with(operation).map_err(|error| match self.guard.check() {
            Ok(()) => error_code(&error).into(),
            Err(stopped) => FsError::trap(stopped),
        })
    }

    fn descriptor(&self, fd: &Fd) -> FsResult<&OpenDescriptor> {
        Ok(self.table.get(&Resource::<OpenDescriptor>::new_borrow(fd.rep()))?)
    }

    fn key(&self, fd: &Fd) -> FsResult<Key> {
        self.descriptor(fd).map(|descriptor| descriptor.opened.key)
    }

    fn on<T>(&self, fd: &Fd, operation: impl FnOnce(&mut Vfs, Key) -> io::Result<T>) -> FsResult<T> {
        let key = self.key(fd)?;
        self.vfs(|vfs| operation(vfs, key))
    }

    /// Good for one answer.
    fn recall(&mut self, at: At) -> Option<JustSeen> {
        self.just_seen.take().filter(|seen| seen.answers(&self.files, at, Instant::now()))
    }

    fn look_at(&mut self, folder: Key, flags: PathFlags, path: String) -> FsResult<Stat> {
        let stat = self.vfs(|vfs| vfs.stat_at(At(folder, &path), false))?;
        if stat.kind != FileKind::Link {
            self.just_seen = Some(JustSeen::new(&self.files, folder, path, stat.id, Some(stat)));
        } else if follows(flags) {
            return self.vfs(|vfs| vfs.stat_at(At(folder, &path), true));
        }
        Ok(stat)
    }

    fn add_descriptor(&mut self, key: Key, flags: DescriptorFlags) -> FsResult<Fd> {
        let opened = Arc::new(Opened::new(key, self.files.clone(), self.library));
        Ok(Resource::new_own(self.table.push(OpenDescriptor { opened, flags })?.rep()))
    }

    fn stream(&self, fd: &Fd, position: Option<u64>, for_writing: bool) -> FsResult<Box<FileStream>> {
        self.on(fd, |vfs, key| vfs.check_usable(key, for_writing))?;
        Ok(Box::new(FileStream::new(self.descriptor(fd)?.opened.clone(), position, for_writing, self.guard.clone())))
    }
}

/// wasmtime's own table lacks several of these, and calls them I/O errors.
fn error_code(error: &io::Error) -> async_types::ErrorCode {
    use async_types::ErrorCode as Code;
    match Errno::from_io_error(error) {
        Some(Errno::XDEV) => Code::CrossDevice,
        Some(Errno::ROFS) => Code::ReadOnly,
        Some(Errno::DQUOT) => Code::Quota,
        Some(Errno::TXTBSY) => Code::TextFileBusy,
        _ => error.into(),
    }
}

fn to_type(kind: FileKind) -> DescriptorType {
    match kind {
        FileKind::File => DescriptorType::RegularFile,
        FileKind::Folder => DescriptorType::Directory,
        FileKind::Link => DescriptorType::SymbolicLink,
        FileKind::Special => DescriptorType::Unknown,
    }
}

fn to_stat(stat: Stat) -> DescriptorStat {
    let datetime = |Time(seconds, nanoseconds)| Some(Datetime { seconds: seconds.max(0) as u64, nanoseconds });
    DescriptorStat {
        type_: to_type(stat.kind),
        link_count: stat.links,
        size: stat.size,
        data_access_timestamp: datetime(stat.accessed),
        data_modification_timestamp: datetime(stat.traits.modified),
        status_change_timestamp: datetime(stat.changed),
    }
}

/// Guests use the lower half as the inode number, with no device beside it, so it mixes both.
pub(super) fn to_hash(id: FileId) -> MetadataHashValue {
    MetadataHashValue { lower: id.inode ^ id.device.wrapping_mul(0x9e37_79b9_7f4a_7c15), upper: id.device }
}

fn to_time(time: NewTimestamp) -> io::Result<Option<Time>> {
    Ok(match time {
        NewTimestamp::NoChange => None,
        NewTimestamp::Now => Some(Time::PRESENT),
        NewTimestamp::Timestamp(Datetime { nanoseconds: 1_000_000_000.., .. }) => return Err(Errno::INVAL.into()),
        NewTimestamp::Timestamp(time) => {
            Some(Time(time.seconds.try_into().map_err(|_| Errno::OVERFLOW)?, time.nanoseconds))
        }
    })
}

fn follows(flags: PathFlags) -> bool {
    flags.contains(PathFlags::SYMLINK_FOLLOW)
}

impl preopens::Host for State {
    fn get_directories(&mut self) -> wasmtime::Result<Vec<(Fd, String)>> {
        let root = if self.is_command { ROOT_OR_START } else { ROOT };
        Ok(vec![(self.add_descriptor(root, DescriptorFlags::READ | DescriptorFlags::MUTATE_DIRECTORY)?, "/".into())])
    }
}

impl types::Host for State {
    fn convert_error_code(&mut self, error: FsError) -> wasmtime::Result<ErrorCode> {
        Ok(error.downcast()?.into())
    }

    fn filesystem_error_code(&mut self, error: Resource<wasmtime::Error>) -> wasmtime::Result<Option<ErrorCode>> {
        Ok(self.table.get(&error)?.downcast_ref::<io::Error>().map(|error| error_code(error).into()))
    }
}

impl types::HostDescriptor for State {
    fn open_at(
        &mut self,
        fd: Fd,
        path_flags: PathFlags,
        path: String,
        how: OpenFlags,
        mut flags: DescriptorFlags,
    ) -> FsResult<Fd> {
        let write = flags.contains(DescriptorFlags::WRITE);
        let mode = OpenMode {
            read: flags.contains(DescriptorFlags::READ),
            write,
            follow: follows(path_flags),
            create: how.contains(OpenFlags::CREATE),
            exclusive: how.contains(OpenFlags::EXCLUSIVE),
            truncate: how.contains(OpenFlags::TRUNCATE),
            folder: how.contains(OpenFlags::DIRECTORY),
            permissions: None,
        };
        let (key, is_folder) =
            self.on(&fd, |vfs, base| vfs.open(At(base, &path), mode).map(|key| (key, vfs.is_folder(key))))?;
        if is_folder {
            // Whether a name in it may be changed is decided name by name.
            flags |= DescriptorFlags::MUTATE_DIRECTORY;
        }
        self.add_descriptor(key, flags)
    }

    fn drop(&mut self, fd: Fd) -> wasmtime::Result<()> {
        self.table.delete(Resource::<OpenDescriptor>::new_own(fd.rep()))?;
        Ok(())
    }

    fn read_via_stream(&mut self, fd: Fd, offset: u64) -> FsResult<Resource<DynInputStream>> {
        let stream: DynInputStream = self.stream(&fd, Some(offset), false)?;
        Ok(self.table.push(stream)?)
    }

    fn write_via_stream(&mut self, fd: Fd, offset: u64) -> FsResult<Resource<DynOutputStream>> {
        let stream: DynOutputStream = self.stream(&fd, Some(offset), true)?;
        Ok(self.table.push(stream)?)
    }

    fn append_via_stream(&mut self, fd: Fd) -> FsResult<Resource<DynOutputStream>> {
        let stream: DynOutputStream = self.stream(&fd, None, true)?;
        Ok(self.table.push(stream)?)
    }

    fn read(&mut self, fd: Fd, length: u64, offset: u64) -> FsResult<(Vec<u8>, bool)> {
        let bytes = self.on(&fd, |vfs, key| vfs.read(key, offset, length))?;
        let is_end = bytes.is_empty() && length > 0;
        Ok((bytes, is_end))
    }

    fn write(&mut self, fd: Fd, bytes: Vec<u8>, offset: u64) -> FsResult<u64> {
        self.on(&fd, |vfs, key| vfs.write(key, Some(offset), &bytes)).map(|()| bytes.len() as u64)
    }

    fn advise(&mut self, fd: Fd, _offset: u64, _length: u64, _: Advice) -> FsResult<()> {
        self.on(&fd, |vfs, key| if vfs.is_folder(key) { Err(Errno::BADF.into()) } else { Ok(()) })
    }

    fn sync(&mut self, fd: Fd) -> FsResult<()> {
        self.on(&fd, Vfs::sync)
    }

    fn sync_data(&mut self, fd: Fd) -> FsResult<()> {
        self.on(&fd, Vfs::sync)
    }

    fn get_flags(&mut self, fd: Fd) -> FsResult<DescriptorFlags> {
        self.descriptor(&fd).map(|descriptor| descriptor.flags)
    }

    fn get_type(&mut self, fd: Fd) -> FsResult<DescriptorType> {
        // Every guest asks this of the root as it starts, and that should not wake the file system.
        let is_folder =
            [ROOT, ROOT_OR_START].contains(&self.key(&fd)?) || self.on(&fd, |vfs, key| Ok(vfs.is_folder(key)))?;
        Ok(if is_folder { DescriptorType::Directory } else { DescriptorType::RegularFile })
    }

    fn set_size(&mut self, fd: Fd, size: u64) -> FsResult<()> {
        self.on(&fd, |vfs, key| vfs.set_size(key, size))
    }

    fn set_times(&mut self, fd: Fd, accessed: NewTimestamp, modified: NewTimestamp) -> FsResult<()> {
        self.on(&fd, |vfs, key| vfs.set_times(key, to_time(accessed)?, to_time(modified)?))
    }

    fn set_times_at(
        &mut self,
        fd: Fd,
        flags: PathFlags,
        path: String,
        accessed: NewTimestamp,
        modified: NewTimestamp,
    ) -> FsResult<()> {
        self.on(&fd, |vfs, key| {
            vfs.set_times_at(At(key, &path), follows(flags), to_time(accessed)?, to_time(modified)?)
        })
    }

    fn read_directory(&mut self, fd: Fd) -> FsResult<Resource<DirectoryEntryStream>> {
        let opened = Opened::new(self.on(&fd, Vfs::start_listing)?, self.files.clone(), Library::None);
        let read_all = |vfs: &mut Vfs| std::iter::from_fn(|| vfs.next_entry(opened.key).transpose()).collect();
        let mut sorted: Option<Vec<(String, FileKind, FileId)>> =
            self.clock.is_some().then(|| self.vfs(read_all)).transpose()?;
        sorted.iter_mut().for_each(|entries| entries.sort_by(|a, b| b.0.cmp(&a.0)));
        let listing = OpenListing { opened, sorted, folder: self.key(&fd)? };
        Ok(Resource::new_own(self.table.push(listing)?.rep()))
    }

    fn create_directory_at(&mut self, fd: Fd, path: String) -> FsResult<()> {
        self.on(&fd, |vfs, key| vfs.create_folder(At(key, &path), 0o777))
    }

    fn stat(&mut self, fd: Fd) -> FsResult<DescriptorStat> {
        let stat = self.on(&fd, Vfs::stat)?;
        self.descriptor(&fd)?.opened.correct(|positions| positions.was_asked_for_size(stat.size));
        Ok(to_stat(stat))
    }

    fn stat_at(&mut self, fd: Fd, flags: PathFlags, path: String) -> FsResult<DescriptorStat> {
        let folder = self.key(&fd)?;
        let known = self.recall(At(folder, &path)).and_then(|seen| seen.stat);
        let stat = known.map_or_else(|| self.look_at(folder, flags, path), Ok)?;
        // A second stat is a new question. Only the inode number is still to be asked for.
        self.just_seen.iter_mut().for_each(|seen| seen.stat = None);
        Ok(to_stat(stat))
    }

    fn metadata_hash(&mut self, fd: Fd) -> FsResult<MetadataHashValue> {
        let stat = self.on(&fd, Vfs::stat)?;
        self.descriptor(&fd)?.opened.correct(Positions::was_asked_for_inode);
        Ok(to_hash(stat.id))
    }

    fn metadata_hash_at(&mut self, fd: Fd, flags: PathFlags, path: String) -> FsResult<MetadataHashValue> {
        let folder = self.key(&fd)?;
        let known = self.recall(At(folder, &path)).map(|seen| seen.id);
        known.map_or_else(|| Ok(self.look_at(folder, flags, path)?.id), Ok).map(to_hash)
    }

    fn is_same_object(&mut self, a: Fd, b: Fd) -> wasmtime::Result<bool> {
        let id = |fd| self.on(fd, Vfs::stat).ok().map(|stat| stat.id);
        Ok(id(&a).is_some_and(|a| Some(a) == id(&b)))
    }

    fn link_at(&mut self, fd: Fd, flags: PathFlags, source: String, new_fd: Fd, path: String) -> FsResult<()> {
        let new_key = self.key(&new_fd)?;
        self.on(&fd, |vfs, key| match follows(flags) {
            true => Err(Errno::INVAL.into()),
            false => vfs.hard_link(At(key, &source), At(new_key, &path)),
        })
    }

    fn readlink_at(&mut self, fd: Fd, path: String) -> FsResult<String> {
        self.on(&fd, |vfs, key| vfs.read_link(At(key, &path)))
    }

    fn remove_directory_at(&mut self, fd: Fd, path: String) -> FsResult<()> {
        self.on(&fd, |vfs, key| vfs.remove(At(key, &path), true))
    }

    fn unlink_file_at(&mut self, fd: Fd, path: String) -> FsResult<()> {
        self.on(&fd, |vfs, key| vfs.remove(At(key, &path), false))
    }

    fn rename_at(&mut self, fd: Fd, from: String, new_fd: Fd, to: String) -> FsResult<()> {
        let new_key = self.key(&new_fd)?;
        self.on(&fd, |vfs, key| vfs.rename(At(key, &from), At(new_key, &to)))
    }

    fn symlink_at(&mut self, fd: Fd, target: String, path: String) -> FsResult<()> {
        self.on(&fd, |vfs, key| vfs.symlink(&target, At(key, &path)))
    }
}

impl types::HostDirectoryEntryStream for State {
    fn read_directory_entry(&mut self, stream: Resource<DirectoryEntryStream>) -> FsResult<Option<DirectoryEntry>> {
        let OpenListing { opened, sorted, folder } = self.table.get_mut(&Resource::new_borrow(stream.rep()))?;
        let folder = *folder;
        let entry = match (opened.key, sorted) {
            (_, Some(sorted)) => sorted.pop(),
            (key, None) => self.vfs(|vfs| vfs.next_entry(key))?,
        };
        // For a folder that is a mount, a listing has the number of the one below it.
        let file = entry.as_ref().filter(|(_, kind, _)| *kind == FileKind::File);
        self.just_seen = file.map(|(name, _, id)| JustSeen::new(&self.files, folder, name.clone(), *id, None));
        Ok(entry.map(|(name, kind, _)| DirectoryEntry { type_: to_type(kind), name }))
    }

    fn drop(&mut self, stream: Resource<DirectoryEntryStream>) -> wasmtime::Result<()> {
        self.table.delete(Resource::<OpenListing>::new_own(stream.rep()))?;
        Ok(())
    }
}
