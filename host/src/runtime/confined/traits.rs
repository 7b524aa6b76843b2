//! Modes, owners, times and attributes. Through a descriptor they go by its path too, since it may be open only to read.

use std::io;
use std::path::PathBuf;

use rustix::io::Errno;

use super::call::{Answer, Call, Reply, done, fail};
use super::detour::Intent;
use super::paths::{Named, Target, on};
use super::supervisor::Supervisor;
use crate::base::os_text;
use crate::runtime::DEVICES;
use crate::runtime::fs::{At, FileKind, Time, Vfs};

const MAX_ATTRIBUTE_BYTES: u64 = 64 << 10;

/// How a call gives its two times.
#[derive(Clone, Copy)]
#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "only old calls use the others"))]
pub(super) enum Precision {
    Seconds,
    Microseconds,
    Nanoseconds,
}

fn read_times(call: &Call, address: u64, precision: Precision) -> io::Result<[Option<Time>; 2]> {
    let time = |seconds: u64, part: u64| match (precision, part as i64) {
        (Precision::Nanoseconds, libc::UTIME_OMIT) => Ok(None),
        (Precision::Nanoseconds, libc::UTIME_NOW) => Ok(Some(Time::PRESENT)),
        (Precision::Nanoseconds, 0..1_000_000_000) => Ok(Some(Time(seconds as i64, part as u32))),
        (Precision::Microseconds | Precision::Seconds, 0..1_000_000) => {
            Ok(Some(Time(seconds as i64, part as u32 * 1000)))
        }
        _ => fail(Errno::INVAL),
    };
    let [accessed, accessed_part, modified, modified_part] = match precision {
        _ if address == 0 => return Ok([Some(Time::PRESENT); 2]),
        Precision::Seconds => call.read_numbers(address).map(|[accessed, modified]| [accessed, 0, modified, 0])?,
        _ => call.read_numbers(address)?,
    };
    Ok([time(accessed, accessed_part)?, time(modified, modified_part)?])
}

/// Gives a process as much as it asks for: with no room, only the length.
fn give(call: &Call, bytes: &[u8], address: u64, room: u64) -> Answer {
    match room {
        0 => {}
        _ if room < bytes.len() as u64 => return fail(Errno::RANGE),
        _ => call.write(address, bytes)?,
    }
    Ok(Reply::Value(bytes.len() as i64))
}

impl Supervisor {
    /// `None` for what has no name, so that nobody could see the change.
    pub(super) fn path_to_change(&mut self, call: &Call, named: Named) -> io::Result<Option<PathBuf>> {
        let path = match self.target(call, named, Intent::Write)? {
            Target::File(path) => Some(path),
            Target::Held(descriptor) => self.path_of(call, descriptor)?,
            _ => return fail(Errno::PERM),
        };
        Ok(path.filter(|path| DEVICES.iter().all(|device| path.as_os_str() != *device)))
    }

    fn change(&mut self, call: &Call, named: Named, change: impl FnOnce(&mut Vfs, At) -> io::Result<()>) -> Answer {
        self.path_to_change(call, named)?.map_or(Ok(()), |path| on(&self.files, &path, change)).map(done)
    }

    pub(super) fn set_mode(&mut self, call: &Call, named: Named, mode: u32) -> Answer {
        self.change(call, named, |vfs, at| match named.follows() || vfs.stat_at(at, false)?.kind != FileKind::Link {
            true => vfs.set_mode(at, mode),
            false => fail(Errno::NOTSUP),
        })
    }

    pub(super) fn set_owner(&mut self, call: &Call, named: Named, [user, group]: [u64; 2]) -> Answer {
        self.change(call, named, |vfs, at| vfs.set_owner(at, named.follows(), Some(user as u32), Some(group as u32)))
    }

    pub(super) fn set_times(&mut self, call: &Call, mut named: Named, times: u64, precision: Precision) -> Answer {
        let [accessed, modified] = read_times(call, times, precision)?;
        if named.path == 0 && named.folder != libc::AT_FDCWD {
            named.flags |= libc::AT_EMPTY_PATH;
        }
        self.change(call, named, |vfs, at| match accessed.or(modified) {
            Some(_) => vfs.set_times_at(at, named.follows(), accessed, modified),
            None => Ok(()),
        })
    }

    /// Names and values.
    fn attributes(&mut self, call: &Call, named: Named) -> io::Result<Vec<(String, String)>> {
        let path = match self.target(call, named, Intent::Look)? {
            Target::File(path) => Some(path),
            Target::Held(descriptor) => self.path_of(call, descriptor)?,
            _ => None,
        };
        let all = path.map(|path| on(&self.files, &path, |vfs, at| vfs.attributes(at, named.follows()))).transpose()?;
        Ok(all.into_iter().flat_map(|all| all.0).collect())
    }

    pub(super) fn get_attribute(&mut self, call: &Call, named: Named) -> Answer {
        let (wanted, all) = (call.read_text(call.args[1])?, self.attributes(call, named)?);
        let (_, value) = all.iter().find(|(name, _)| *name == os_text::from_bytes(&wanted)).ok_or(Errno::NODATA)?;
        give(call, &os_text::to_bytes(value), call.args[2], call.args[3])
    }

    pub(super) fn list_attributes(&mut self, call: &Call, named: Named) -> Answer {
        let names: String = self.attributes(call, named)?.into_iter().map(|(name, _)| name + "\0").collect();
        give(call, &os_text::to_bytes(&names), call.args[1], call.args[2])
    }

    pub(super) fn set_attribute(&mut self, call: &Call, named: Named) -> Answer {
        let [_, name, value, length, ..] = call.args;
        if length > MAX_ATTRIBUTE_BYTES {
            return fail(Errno::TOOBIG);
        }
        let (name, value) = (call.read_text(name)?, call.read(value, length as usize)?);
        let (name, value) = (os_text::from_bytes(&name), os_text::from_bytes(&value));
        self.change(call, named, |vfs, at| {
            let mut is_set = || vfs.attributes(at, named.follows()).map(|all| all.0.contains_key(&*name));
            match call.int(4) {
                libc::XATTR_CREATE if is_set()? => fail(Errno::EXIST),
                libc::XATTR_REPLACE if !is_set()? => fail(Errno::NODATA),
                _ => vfs.set_attribute(at, named.follows(), &name, Some(value.into())),
            }
        })
    }

    pub(super) fn remove_attribute(&mut self, call: &Call, named: Named) -> Answer {
        let name = call.read_text(call.args[1])?;
        self.change(call, named, |vfs, at| vfs.set_attribute(at, named.follows(), &os_text::from_bytes(&name), None))
    }
}
