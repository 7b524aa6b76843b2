//! One system call, and the thread that waits in it. What its pointers lead to is copied once, and only the copy is used.

use std::fs;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;

use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::process::Pid;

use super::sys::{self, Listener};

const PATH_MAX: usize = 4096;
/// No page is smaller, and a read that crosses into a missing one fails whole.
const PAGE: u64 = 4096;

pub(super) struct Call<'a> {
    pub(super) listener: &'a Listener,
    pub(super) id: u64,
    pub(super) thread: Pid,
    pub(super) number: u32,
    pub(super) args: [u64; 6],
}

pub(super) enum Reply {
    Value(i64),
    /// The kernel makes the call. That must be harmless whatever its pointers and descriptors lead to by then.
    LetThrough,
    Descriptor {
        file: OwnedFd,
        closes_on_exec: bool,
    },
    /// Another thread will answer.
    Later,
}

pub(super) type Answer = io::Result<Reply>;

pub(super) fn done((): ()) -> Reply {
    Reply::Value(0)
}

pub(super) fn fail<T>(error: Errno) -> io::Result<T> {
    Err(error.into())
}

/// What `/proc` tells of a descriptor.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Description {
    pub(super) position: u64,
    pub(super) flags: OFlags,
}

fn field(text: &str, name: &str, radix: u32) -> io::Result<u64> {
    let value = text.lines().find_map(|line| u64::from_str_radix(line.strip_prefix(name)?.trim(), radix).ok());
    value.ok_or_else(|| Errno::BADF.into())
}

/// A file of `/proc`, as far as one read gives it.
pub(super) fn read_start(path: &str) -> io::Result<String> {
    let mut bytes = [0; 1024];
    let length = rustix::io::read(fs::File::open(path)?, &mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes[..length]).into())
}

pub(super) fn describe(process: Pid, descriptor: i32) -> io::Result<Description> {
    let text = read_start(&format!("/proc/{process}/fdinfo/{descriptor}")).map_err(|_| Errno::BADF)?;
    Ok(Description {
        position: field(&text, "pos:", 10)?,
        flags: OFlags::from_bits_retain(field(&text, "flags:", 8)? as _),
    })
}

impl Call<'_> {
    /// The kernel passes over the upper half of an argument that is an `int`.
    pub(super) fn int(&self, at: usize) -> i32 {
        self.args[at] as i32
    }

    pub(super) fn read(&self, address: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        if sys::read_memory(self.thread, address, &mut bytes)? < length {
            return fail(Errno::FAULT);
        }
        Ok(self.listener.check_waiting(self.id).map(|()| bytes)?)
    }

    pub(super) fn read_numbers<const N: usize>(&self, address: u64) -> io::Result<[u64; N]> {
        let bytes = self.read(address, N * 8)?;
        Ok(std::array::from_fn(|at| u64::from_ne_bytes(bytes.as_chunks().0[at])))
    }

    /// Up to its zero byte.
    pub(super) fn read_text(&self, address: u64) -> io::Result<Vec<u8>> {
        let mut text = Vec::new();
        while text.len() < PATH_MAX {
            let (start, next) = (text.len(), address.wrapping_add(text.len() as u64));
            let wanted = if start == 0 { 256 } else { PATH_MAX - start };
            text.resize(start + wanted.min((PAGE - next % PAGE) as usize), 0);
            sys::read_memory(self.thread, next, &mut text[start..])?;
            if let Some(end) = text[start..].iter().position(|byte| *byte == 0) {
                text.truncate(start + end);
                return Ok(self.listener.check_waiting(self.id).map(|()| text)?);
            }
        }
        fail(Errno::NAMETOOLONG)
    }

    pub(super) fn write(&self, address: u64, bytes: &[u8]) -> io::Result<()> {
        self.listener.check_waiting(self.id)?;
        if sys::write_memory(self.thread, address, bytes)? < bytes.len() { fail(Errno::FAULT) } else { Ok(()) }
    }

    /// The path in `/proc` that leads to one of its descriptors.
    pub(super) fn way_to(&self, descriptor: i32) -> PathBuf {
        format!("/proc/{}/fd/{descriptor}", self.thread).into()
    }

    /// The kernel's name for what a descriptor is open on: a path, or such as `pipe:[7]`. It gives no right by itself.
    pub(super) fn name_of(&self, descriptor: i32) -> io::Result<PathBuf> {
        self.way_to(descriptor).read_link().map_err(missing_is_bad)
    }

    fn status(&self, name: &str, radix: u32) -> io::Result<u64> {
        field(&read_start(&format!("/proc/{}/status", self.thread))?, name, radix)
    }

    pub(super) fn process(&self) -> io::Result<Pid> {
        Pid::from_raw(self.status("Tgid:", 10)? as i32).ok_or_else(|| Errno::SRCH.into())
    }

    pub(super) fn umask(&self) -> io::Result<u32> {
        self.status("Umask:", 8).map(|mask| mask as u32)
    }

    /// Puts a file in the place of one of its descriptors.
    pub(super) fn replace(&self, descriptor: i32, was: Description, file: impl AsFd) -> io::Result<()> {
        Ok(self.listener.give(self.id, file.as_fd(), Some(descriptor), was.flags.contains(OFlags::CLOEXEC))?)
    }
}

pub(super) fn missing_is_bad(error: io::Error) -> io::Error {
    if error.kind() == io::ErrorKind::NotFound { Errno::BADF.into() } else { error }
}
