//! The manifest inside a `.wasm`. Sections are skipped by seeking, so a large module costs no more than a small one.

use std::io::{self, BufReader, Read, Seek};
use std::path::Path;

use super::MAX_MIB;
use crate::base::error::{Error, IoContext, Result};
use crate::base::text;

const SECTION_NAME: &[u8] = b"nzbox-manifest";
const CUSTOM: u8 = 0;
/// In a component, these sections hold a whole core module or component.
const NESTED: [u8; 2] = [1, 4];
const MAX_DEPTH: u32 = 8;
const MAX_SECTIONS: u32 = 100_000;

/// The text of the embedded manifest, if there is one.
pub(crate) fn read(path: &Path) -> Result<Option<String>> {
    let file = text::open_regular(path)?;
    let end = file.metadata().cannot("read", path)?.len();
    let mut walk = Walk { input: BufReader::new(file), position: 0, sections: 0 };
    match walk.binary(end, 0) {
        Ok(found) => Ok(found.map(|bytes| text::decode(&bytes))),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Err(Error::malformed(path, None, "this WebAssembly file is cut short; download or build it again"))
        }
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            Err(Error::malformed(path, None, error.to_string()))
        }
        Err(error) => Err(error).cannot("read", path),
    }
}

struct Walk<R> {
    input: BufReader<R>,
    position: u64,
    sections: u32,
}

fn invalid<T>(message: impl Into<String>) -> io::Result<T> {
    Err(io::Error::new(io::ErrorKind::InvalidData, message.into()))
}

impl<R: Read + Seek> Walk<R> {
    fn binary(&mut self, end: u64, depth: u32) -> io::Result<Option<Vec<u8>>> {
        if self.bytes(4).ok().as_deref() != Some(b"\0asm") {
            return invalid("this is not WebAssembly; give the .wasm that the build made");
        }
        let is_component = self.bytes(4)?[2] == 1;
        while self.position < end {
            let id = self.bytes(1)?[0];
            let section_end = self.number()? + self.position;
            self.sections += 1;
            if section_end > end {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if self.sections > MAX_SECTIONS || depth > MAX_DEPTH {
                return invalid(format!("more than {MAX_SECTIONS} sections or {MAX_DEPTH} levels of nesting"));
            }
            let found = match id {
                CUSTOM => self.custom_section(section_end)?,
                _ if is_component && NESTED.contains(&id) => self.binary(section_end, depth + 1)?,
                _ => None,
            };
            if found.is_some() {
                return Ok(found);
            }
            self.input.seek_relative(section_end as i64 - self.position as i64)?;
            self.position = section_end;
        }
        Ok(None)
    }

    fn custom_section(&mut self, end: u64) -> io::Result<Option<Vec<u8>>> {
        let name_length = self.number()?;
        if name_length != SECTION_NAME.len() as u64 || self.bytes(name_length)? != SECTION_NAME {
            return Ok(None);
        }
        match end.checked_sub(self.position) {
            Some(length) if length <= MAX_MIB << 20 => self.bytes(length).map(Some),
            _ => invalid(format!("its embedded manifest is damaged or larger than {MAX_MIB} MiB")),
        }
    }

    fn bytes(&mut self, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length as usize];
        self.input.read_exact(&mut bytes)?;
        self.position += length;
        Ok(bytes)
    }

    /// A 32-bit LEB128 number.
    fn number(&mut self) -> io::Result<u64> {
        let mut number = 0;
        for shift in (0..35).step_by(7) {
            let byte = self.bytes(1)?[0];
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        invalid("this WebAssembly file is damaged; download or build it again")
    }
}
