//! Lists a RAR volume from its block headers, without unpacking it.
//!
//! The crates that read RAR wrap a C++ library, which does not build for WASI.

use std::io::{Read, Result, Seek, SeekFrom};

const RAR4: &[u8] = b"Rar!\x1a\x07\x00";
const RAR5: &[u8] = b"Rar!\x1a\x07\x01\x00";
/// Room for a header's fixed fields and the longest name that RAR writes.
const HEADER_BYTES: u64 = 8192;
/// Bounds the time that a crafted archive can take.
const MAX_BLOCKS: usize = 10_000;

struct Block {
    /// With its header and its data.
    length: u64,
    name: Option<String>,
}

/// The names of the members, up to the first block that is damaged or encrypted. Empty for any other kind of file.
pub(crate) fn names(mut file: impl Read + Seek) -> Result<Vec<String>> {
    let size = file.seek(SeekFrom::End(0))?;
    let mut read_at = |offset, length| {
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(offset))?;
        file.by_ref().take(length).read_to_end(&mut bytes).map(|_| bytes)
    };
    let (signature, parse): (_, fn(Fields) -> Option<Block>) = match read_at(0, 8)? {
        start if start.starts_with(RAR4) => (RAR4, rar4_block),
        start if start.starts_with(RAR5) => (RAR5, rar5_block),
        _ => return Ok(Vec::new()),
    };

    let (mut names, mut offset) = (Vec::new(), signature.len() as u64);
    for _ in 0..MAX_BLOCKS {
        let Some(block) = parse(Fields(&read_at(offset, HEADER_BYTES)?)) else { break };
        names.extend(block.name);
        offset = offset.saturating_add(block.length).min(size);
    }
    Ok(names)
}

fn rar4_block(mut fields: Fields) -> Option<Block> {
    const MAIN: u64 = 0x73;
    const FILE: u64 = 0x74;
    const ENCRYPTED_HEADERS: u64 = 0x0080;
    const FOLDER: u64 = 0x00e0;
    const LARGE: u64 = 0x0100;
    const HAS_DATA: u64 = 0x8000;

    let (_checksum, kind, flags, header) = (fields.fixed(2)?, fields.fixed(1)?, fields.fixed(2)?, fields.fixed(2)?);
    if header < 7 || (kind == MAIN && flags & ENCRYPTED_HEADERS != 0) {
        return None;
    }
    let mut data = if kind == FILE || flags & HAS_DATA != 0 { fields.fixed(4)? } else { 0 };
    let mut name = None;
    if kind == FILE && flags & FOLDER != FOLDER {
        let _size_system_checksum_time_version_method = fields.bytes(15)?;
        let (name_length, _attributes) = (fields.fixed(2)?, fields.fixed(4)?);
        if flags & LARGE != 0 {
            data |= fields.fixed(4)? << 32;
            let _high_size = fields.fixed(4)?;
        }
        name = Some(fields.name(name_length)?);
    }
    Some(Block { length: header.checked_add(data)?, name })
}

fn rar5_block(mut fields: Fields) -> Option<Block> {
    const FILE: u64 = 2;
    const ENCRYPTED_HEADERS: u64 = 4;
    const HAS_EXTRA: u64 = 1;
    const HAS_DATA: u64 = 2;
    const FOLDER: u64 = 1;
    const HAS_TIME: u64 = 2;
    const HAS_CHECKSUM: u64 = 4;

    let available = fields.0.len();
    let (_checksum, header) = (fields.fixed(4)?, fields.variable()?);
    let before_header = (available - fields.0.len()) as u64;
    let (kind, flags) = (fields.variable()?, fields.variable()?);
    if header == 0 || kind == ENCRYPTED_HEADERS {
        return None;
    }
    let _extra = if flags & HAS_EXTRA != 0 { fields.variable()? } else { 0 };
    let data = if flags & HAS_DATA != 0 { fields.variable()? } else { 0 };
    let mut name = None;
    if kind == FILE {
        let (file_flags, _size, _attributes) = (fields.variable()?, fields.variable()?, fields.variable()?);
        fields.bytes(4 * u64::from((file_flags & (HAS_TIME | HAS_CHECKSUM)).count_ones()))?;
        let (_method, _system, name_length) = (fields.variable()?, fields.variable()?, fields.variable()?);
        name = Some(fields.name(name_length)?).filter(|_| file_flags & FOLDER == 0);
    }
    Some(Block { length: before_header.checked_add(header)?.checked_add(data)?, name })
}

/// The unread part of a header. Numbers are little-endian.
struct Fields<'a>(&'a [u8]);

impl Fields<'_> {
    fn bytes(&mut self, length: u64) -> Option<&[u8]> {
        self.0.split_off(..usize::try_from(length).ok()?)
    }

    fn fixed(&mut self, length: u64) -> Option<u64> {
        Some(self.bytes(length)?.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    /// Seven bits a byte, and the eighth says that more follow.
    fn variable(&mut self) -> Option<u64> {
        let length = self.0.iter().take(10).position(|byte| byte & 0x80 == 0)? + 1;
        Some(self.bytes(length as u64)?.iter().rev().fold(0, |number, byte| number << 7 | u64::from(byte & 0x7f)))
    }

    /// RAR 4 may follow the name with a zero and a second spelling.
    fn name(&mut self, length: u64) -> Option<String> {
        let first_spelling = self.bytes(length)?.split(|byte| *byte == 0).next()?;
        Some(String::from_utf8_lossy(first_spelling).into_owned())
    }
}
