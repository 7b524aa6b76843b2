//! Lists folders for a process. The kernel's own listing would show what is hidden, and what lies beside a grant.
//!
//! A folder is read whole at the first call. The process's descriptor is then swapped for one whose position says how
//! far it has come. So a copy of the descriptor, a rewind and a fork need no bookkeeping.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use super::call::{Answer, Call, Reply, describe, fail};
use super::paths::{Target, on};
use super::supervisor::Supervisor;
use crate::base::os_text;
use crate::runtime::fs::{At, FileKind, OpenMode, Vfs};

const AT_THE_END: u64 = 1;
/// Every kind of disk lets a folder's position go this high.
const POSITIONS: Range<u64> = 2..1 << 31;
/// Beyond these, the oldest listing that is under way fails.
const MAX_UNDER_WAY: usize = 1000;
const MAX_BYTES: usize = 64 << 20;
const MAX_FINISHED: usize = 16;
const MAX_BYTES_IN_A_CALL: usize = 1 << 20;

struct Entry {
    name: Vec<u8>,
    kind: u8,
    inode: u64,
}

struct Listing {
    /// The position of its first entry.
    first: u64,
    entries: Vec<Entry>,
    bytes: usize,
    /// It is kept a little longer, for `seekdir`.
    is_finished: bool,
}

impl Listing {
    fn positions(&self) -> Range<u64> {
        self.first..self.first + self.entries.len() as u64
    }
}

/// The oldest first.
#[derive(Default)]
pub(super) struct Listings {
    kept: Vec<Listing>,
    next: u64,
}

impl Listings {
    fn add(&mut self, entries: Vec<Entry>) -> u64 {
        let is_finished = |listing: &Listing| listing.is_finished;
        while self.kept.len() >= MAX_UNDER_WAY
            || self.kept.iter().filter(|it| it.is_finished).count() > MAX_FINISHED
            || self.kept.iter().map(|it| it.bytes).sum::<usize>() > MAX_BYTES
        {
            self.kept.remove(self.kept.iter().position(is_finished).unwrap_or(0));
        }
        let fits = self.next >= POSITIONS.start && self.next + (entries.len() as u64) < POSITIONS.end;
        let first = if fits { self.next } else { POSITIONS.start };
        self.next = first + entries.len() as u64;
        self.kept.retain(|other| other.first >= self.next || other.positions().end <= first);
        let bytes = entries.iter().map(|entry| size_of::<Entry>() + entry.name.len()).sum();
        self.kept.push(Listing { first, entries, bytes, is_finished: false });
        first
    }

    /// The entries from a position on that fit in `room` bytes, and the position after them.
    fn take(&mut self, mut position: u64, room: usize, is_old_form: bool) -> io::Result<(Vec<u8>, u64)> {
        let listing = self.kept.iter_mut().rfind(|it| it.positions().contains(&position)).ok_or(Errno::STALE)?;
        let (Listing { first, entries, .. }, mut bytes) = (&*listing, Vec::new());
        for Entry { name, kind, inode } in &entries[(position - first) as usize..] {
            let (start, length) = (bytes.len(), (20 + name.len()).next_multiple_of(8));
            if start + length > room {
                return if start == 0 { fail(Errno::INVAL) } else { Ok((bytes, position)) };
            }
            position += 1;
            let next = if position == first + entries.len() as u64 { AT_THE_END } else { position };
            bytes.extend([&inode.to_ne_bytes()[..], &next.to_ne_bytes(), &(length as u16).to_ne_bytes()].concat());
            bytes.extend((!is_old_form).then_some(kind).into_iter().chain(name));
            bytes.resize(start + length, 0);
            if is_old_form {
                bytes[start + length - 1] = *kind;
            }
        }
        listing.is_finished = true;
        Ok((bytes, AT_THE_END))
    }
}

fn read_folder(vfs: &mut Vfs, at: At) -> io::Result<Vec<Entry>> {
    let folder = vfs.open(at, OpenMode { folder: true, ..OpenMode::READ })?;
    let listing = (vfs.start_listing(folder), vfs.close(folder)).0?;
    let entry = |(name, kind, id): (String, FileKind, crate::runtime::fs::FileId)| {
        let kind = match kind {
            FileKind::File => libc::DT_REG,
            FileKind::Folder => libc::DT_DIR,
            FileKind::Link => libc::DT_LNK,
            FileKind::Special => libc::DT_UNKNOWN,
        };
        // The C library passes over an entry whose number is 0.
        Entry { name: os_text::to_bytes(&name).into(), kind, inode: id.inode.max(1) }
    };
    let entries = std::iter::from_fn(|| vfs.next_entry(listing).transpose()).map(|found| found.map(entry)).collect();
    vfs.close(listing);
    entries
}

impl Supervisor {
    fn entries(&mut self, call: &Call, folder: &Path) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::from([".", ".."].map(|name| Entry { name: name.into(), kind: libc::DT_DIR, inode: 1 }));
        match self.special(call, folder.into(), true)? {
            Target::File(path) => {
                entries.extend(on(&self.files, &path, read_folder)?);
                if let Some(annex) = self.detours.annex(&self.files, &path) {
                    let known: HashSet<_> = entries.iter().map(|entry| entry.name.clone()).collect();
                    entries.extend(
                        on(&self.files, &annex, read_folder)?.into_iter().filter(|it| !known.contains(&it.name)),
                    );
                }
            }
            Target::Kernel(path) if path.ends_with("fd") || path.ends_with("task") => {
                let entry =
                    |it: std::fs::DirEntry| Entry { name: it.file_name().into_vec(), kind: libc::DT_UNKNOWN, inode: 1 };
                entries.extend(path.read_dir()?.flatten().map(entry));
            }
            _ => {
                self.refuse("looking into /proc".into(), "an extension sees no other process");
                return fail(Errno::ACCESS);
            }
        }
        Ok(entries)
    }

    pub(super) fn list(&mut self, call: &Call, is_old_form: bool) -> Answer {
        let (descriptor, room) = (call.int(0), (call.args[2] as u32 as usize).min(MAX_BYTES_IN_A_CALL));
        let was = describe(call.thread, descriptor)?;
        if was.position == AT_THE_END {
            return Ok(Reply::Value(0));
        }
        // It can do no more than the descriptor that it is made from.
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let mut successor = File::from(rustix::fs::open(call.way_to(descriptor), flags, Mode::empty())?);
        let position = match was.position {
            0 => {
                let folder = self.path_of(call, descriptor)?.ok_or(Errno::NOENT)?;
                let entries = self.entries(call, &folder)?;
                self.listings.add(entries)
            }
            position => position,
        };
        let (bytes, position) = self.listings.take(position, room, is_old_form)?;
        successor.seek(SeekFrom::Start(position))?;
        call.write(call.args[1], &bytes)?;
        call.replace(descriptor, was, successor).map(|()| Reply::Value(bytes.len() as i64))
    }
}
