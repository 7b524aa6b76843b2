//! The steps that work on files.

use std::collections::HashMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::time::{Duration, SystemTime};

use nzbox_sdk::files;

use crate::number;

/// Files that stay open between steps, by a name that the test chooses.
pub(crate) type Open = HashMap<String, File>;

pub(crate) fn step(words: &[&str], open: &mut Open) -> Option<io::Result<String>> {
    let mut read_write = OpenOptions::new();
    read_write.read(true).write(true);
    let nothing = |result: io::Result<()>| result.map(|()| String::new());
    Some(match *words {
        // The preview 1 adapter answers a read of a folder with EBADF by itself.
        ["read", path] => fs::read(path).map(summary).map_err(|error| match error.raw_os_error() {
            Some(8) if cfg!(target_family = "wasm") => io::ErrorKind::IsADirectory.into(),
            _ => error,
        }),
        ["write", path, text] => nothing(fs::write(path, text)),
        ["fill", path, size] => nothing(fs::write(path, vec![b'x'; number(size) as usize])),
        ["create", path] => nothing(File::create_new(path).map(drop)),
        ["append", path, text] => {
            nothing(OpenOptions::new().append(true).open(path).and_then(|mut it| it.write_all(text.as_bytes())))
        }
        ["patch", path, offset, text] => nothing(read_write.open(path).and_then(|file| write_at(&file, offset, text))),
        ["resize", path, size] => nothing(read_write.open(path).and_then(|file| file.set_len(number(size)))),
        // The preview 1 adapter cannot set the time of an open folder.
        ["touch", path, _] if fs::metadata(path).is_ok_and(|it| it.is_dir()) => Err(io::ErrorKind::IsADirectory.into()),
        ["touch", path, time] => nothing(
            File::open(path).and_then(|it| it.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(number(time)))),
        ),
        ["remove", path] => nothing(fs::remove_file(path)),
        ["remove-all", path] => nothing(fs::remove_dir_all(path)),
        ["mkdir", path] => nothing(fs::create_dir(path)),
        ["mkdirs", path] => nothing(fs::create_dir_all(path)),
        ["rmdir", path] => nothing(fs::remove_dir(path)),
        ["rename", from, to] => nothing(fs::rename(from, to)),
        ["link", source, path] => nothing(fs::hard_link(source, path)),
        #[allow(deprecated, reason = "it is the only stable way on WASI")]
        ["symlink", target, path] => nothing(fs::soft_link(target, path)),
        ["readlink", path] => fs::read_link(path).map(|target| target.display().to_string()),
        ["stat", path] => fs::metadata(path).map(|it| if it.is_dir() { "folder".into() } else { it.len().to_string() }),
        ["list", path] => list(path),
        ["chmod", path, mode] => nothing(files::set_mode(path, u32::from_str_radix(mode, 8).ok()?)),
        ["chown", path, user, group] => nothing(files::set_owner(path, user.parse().ok(), group.parse().ok())),
        ["mode", path] => files::mode(path).map(|mode| format!("{mode:o}")),
        ["move", from, to] => nothing(files::move_path(from, to)),
        ["copy", from, to] => files::copy(from, to).map(|size| size.to_string()),
        ["open", name, path] => nothing(read_write.open(path).map(|file| drop(open.insert(name.into(), file)))),
        ["close", name] => nothing(open.remove(name).map(drop).ok_or(io::ErrorKind::NotFound.into())),
        ["append-lines", path, text, count] => {
            nothing(OpenOptions::new().append(true).create(true).open(path).and_then(|mut file| {
                (0..number(count)).try_for_each(|line| file.write_all(format!("{text} {line}\n").as_bytes()))
            }))
        }
        ["write-open", name, offset, text] => nothing(opened(open, name).and_then(|file| write_at(file, offset, text))),
        ["read-open", name] => opened(open, name).and_then(|mut file| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).map(|_| summary(bytes))
        }),
        ["seek-end", name] => opened(open, name).and_then(|mut it| it.seek(SeekFrom::End(0))).map(|it| it.to_string()),
        ["size-open", name] => opened(open, name).and_then(File::metadata).map(|it| it.len().to_string()),
        ["pipe", from, to, piece, count, then] => {
            opened(open, from).and_then(|from| pipe(from, opened(open, to)?, number(piece), number(count), then))
        }
        ["open-many", path] => nothing((0..).try_for_each(|_| File::open(path).map(std::mem::forget))),
        ["create-many", folder] => nothing((0..).try_for_each(|number| fs::write(format!("{folder}/{number}"), ""))),
        _ => return None,
    })
}

fn opened<'a>(open: &'a Open, name: &str) -> io::Result<&'a File> {
    open.get(name).ok_or(io::ErrorKind::NotFound.into())
}

fn write_at(mut file: &File, offset: &str, text: &str) -> io::Result<()> {
    file.seek(SeekFrom::Start(number(offset))).and_then(|_| file.write_all(text.as_bytes()))
}

/// Copies from one open file to another, wherever each stands. The last piece can be changed, cut or dropped.
fn pipe(mut from: &File, mut to: &File, size: u64, count: u64, last: &str) -> io::Result<String> {
    let (mut piece, mut total) = (vec![0; size as usize], 0);
    for left in (0..count).rev() {
        let mut length = from.read(&mut piece)?;
        match (left, last) {
            (0, "change") => piece[0] ^= 1,
            (0, "cut") => length /= 2,
            (0, "drop") => length = 0,
            _ => {}
        }
        to.write_all(&piece[..length])?;
        total += length;
    }
    Ok(total.to_string())
}

/// Short text as it is, and anything longer as its size and a checksum.
fn summary(bytes: Vec<u8>) -> String {
    match bytes.len() {
        ..200 => String::from_utf8_lossy(&bytes).into(),
        size => format!(
            "{size} bytes, {}",
            bytes.iter().fold(0u32, |sum, byte| sum.wrapping_mul(31).wrapping_add((*byte).into()))
        ),
    }
}

fn list(folder: &str) -> io::Result<String> {
    let names = fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    names.sort();
    Ok(names.join(" "))
}
