//! A file of what writes in place have replaced: for each piece its offset, its length and its bytes.

use std::collections::HashSet;
use std::fs::{File, OpenOptions};
use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::super::disk::Disk;
use super::super::system::space;
use super::super::tree::{Handle, Tree};
use super::record::Saved;
use crate::base::os_text;
use crate::runtime::{Guard, Limit};

const BLOCK: u64 = 64 << 10;

/// The blocks of one file that have been saved.
pub(super) struct Blocks {
    pub(super) saved: Saved,
    numbers: HashSet<u64>,
}

impl Blocks {
    pub(super) fn new(name: String) -> Self {
        Self { saved: Saved { name, length: 0, is_clone: false }, numbers: HashSet::new() }
    }

    pub(super) fn of_clone(name: String, length: u64) -> Self {
        Self { saved: Saved { name, length, is_clone: true }, numbers: HashSet::new() }
    }

    /// Those that `file` no longer has, in a new file of blocks. `None` if that would save little room.
    pub(super) fn changed(&self, folder: &Path, name: String, file: &File) -> io::Result<Option<Self>> {
        let (path, mut changed) = (folder.join(&name), Self::new(name));
        let target = File::create_new(&path)?;
        let is_smaller = open(folder, &self.saved).and_then(|pieces| {
            for piece in pieces {
                let (offset, bytes) = piece?;
                let mut now = vec![0; bytes.len()];
                if file.read_exact_at(&mut now, offset).is_err() || now != bytes {
                    changed.numbers.insert(offset / BLOCK);
                    changed.saved.length += write_piece(&target, changed.saved.length, offset, &bytes)?;
                }
                if changed.saved.length > self.saved.length / 2 {
                    return Ok(false);
                }
            }
            Ok(true)
        });
        if !matches!(is_smaller, Ok(true)) || changed.saved.length == 0 {
            std::fs::remove_file(path)?;
        }
        Ok(is_smaller?.then_some(changed))
    }

    /// Saves the blocks in `range` that are not saved yet, up to `size`. Returns how many bytes that took.
    pub(super) fn save(
        &mut self,
        folder: &Path,
        (disk, file): (&mut Disk, Handle),
        (range, size): (Range<u64>, u64),
        guard: Option<&Guard>,
    ) -> io::Result<u64> {
        let numbers = range.start / BLOCK..range.end.min(size).div_ceil(BLOCK);
        let missing = || numbers.clone().filter(|number| !self.numbers.contains(number));
        let needed = missing().count() as u64 * BLOCK;
        if needed == 0 || self.saved.is_clone {
            return Ok(0);
        }
        // Filling the home's disk on the way to failing would harm all else that is on it.
        if needed > BLOCK && space(folder).is_some_and(|space| space.free < needed) {
            return Err(Errno::NOSPC.into());
        }
        let target = OpenOptions::new().write(true).create(true).truncate(false).open(folder.join(&self.saved.name))?;
        let mut end = self.saved.length;
        let written = missing().try_for_each(|number| {
            let mut bytes = vec![0; BLOCK.min(size - number * BLOCK) as usize];
            guard.map_or(Ok(()), |guard| guard.spend(Limit::BytesWritten, bytes.len() as u64))?;
            let mut length = 0;
            while let read @ 1.. = disk.read(file, &mut bytes[length..], number * BLOCK + length as u64)? {
                length += read;
            }
            end += write_piece(&target, end, number * BLOCK, &bytes[..length])?;
            Ok(())
        });
        match written {
            Ok(()) => {
                self.numbers.extend(numbers);
                Ok(end - std::mem::replace(&mut self.saved.length, end))
            }
            Err::<_, io::Error>(error) => {
                let _ = target.set_len(self.saved.length);
                // The file is open for writing alone, because this user may not read it.
                Err(if Errno::from_io_error(&error) == Some(Errno::BADF) { Errno::ACCESS.into() } else { error })
            }
        }
    }
}

/// Returns how many bytes it takes in `blocks`.
pub(super) fn write_piece(blocks: &File, at: u64, offset: u64, bytes: &[u8]) -> io::Result<u64> {
    let piece = [&offset.to_le_bytes()[..], &(bytes.len() as u64).to_le_bytes(), bytes].concat();
    blocks.write_all_at(&piece, at).map(|()| piece.len() as u64)
}

pub(super) fn path_of(folder: &Path, saved: &Saved) -> PathBuf {
    folder.join(os_text::to_path(&saved.name))
}

/// Fails before anything is restored from a file that is missing or cut short.
pub(super) fn open(
    folder: &Path,
    saved: &Saved,
) -> io::Result<impl Iterator<Item = io::Result<(u64, Vec<u8>)>> + use<>> {
    let damaged = || io::Error::new(io::ErrorKind::InvalidData, "what it held before is missing from the undo data");
    let file = File::open(path_of(folder, saved)).map_err(|_| damaged())?;
    if file.metadata()?.len() < saved.length {
        return Err(damaged());
    }
    let (mut reader, total, is_clone) = (BufReader::new(file).take(saved.length), saved.length, saved.is_clone);
    let mut next_piece = move || {
        if reader.limit() == 0 {
            return Ok(None);
        }
        let (mut offset, mut length) =
            ((total - reader.limit()).to_le_bytes(), reader.limit().min(BLOCK).to_le_bytes());
        if !is_clone {
            reader.read_exact(&mut offset).and_then(|()| reader.read_exact(&mut length))?;
        }
        let length = Some(u64::from_le_bytes(length)).filter(|length| *length <= BLOCK).ok_or_else(damaged)?;
        let mut bytes = vec![0; length as usize];
        reader.read_exact(&mut bytes).map(|()| Some((u64::from_le_bytes(offset), bytes)))
    };
    Ok(std::iter::from_fn(move || next_piece().transpose()))
}
