//! Lists folders for a process. The kernel's own listing would show what is hidden, and what lies beside a grant.
//!
//! A folder is read whole at the first call. The process's descriptor is then swapped for one whose position says how
//! far it has come. So a copy of the descriptor, a rewind and a fork need no bookkeeping.

use std::collections::{HashSet, VecDeque};
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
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
const POSITIONS: std::ops::Range<u64> = 2..1 << 31;
/// Beyond these, the oldest listing that is under way fails.
const MAX_UNDER_WAY: usize = 1000;
const MAX_ENTRIES: usize = 2_000_000;
const MAX_BYTES_IN_A_CALL: usize = 1 << 20;

struct Entry {
    name: Vec<u8>,
    kind: u8,
    inode: u64,
}

/// Those that are under way, each with the position of its first entry.
#[derive(Default)]
pub(super) struct Listings {
    under_way: VecDeque<(u64, Vec<Entry>)>,
    next: u64,
}

impl Listings {
    fn add(&mut self, entries: Vec<Entry>) -> u64 {
        let held = |all: &VecDeque<(u64, Vec<Entry>)>| all.iter().map(|(_, entries)| entries.len()).sum::<usize>();
        while self.under_way.len() >= MAX_UNDER_WAY || held(&self.under_way) > MAX_ENTRIES {
            self.under_way.pop_front();
        }
        let fits = self.next >= POSITIONS.start && self.next + (entries.len() as u64) < POSITIONS.end;
        let first = if fits { self.next } else { POSITIONS.start };
        self.next = first + entries.len() as u64;
        self.under_way.retain(|(start, others)| *start >= self.next || start + others.len() as u64 <= first);
        self.under_way.push_back((first, entries));
        first
    }

    /// The entries from a position on that fit in `room` bytes, and the position after them.
    fn take(&mut self, mut position: u64, room: usize, is_old_form: bool) -> io::Result<(Vec<u8>, u64)> {
        let holds = |(first, entries): &(u64, Vec<Entry>)| (*first..first + entries.len() as u64).contains(&position);
        let at = self.under_way.iter().rposition(holds).ok_or(Errno::STALE)?;
        let ((first, entries), mut bytes) = (&self.under_way[at], Vec::new());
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
        self.under_way.remove(at);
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
