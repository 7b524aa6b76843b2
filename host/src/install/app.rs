//! Installs or upgrades nzbox itself, from an unpacked archive.
//!
//! The program is one file, and is renamed into place last. The Python runtime lies in a folder that is named for its
//! source, so each program finds its own. An upgrade is therefore one step on any disk, with no need for links.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Component, Path, PathBuf};
use std::process::{Command, Stdio};

use ring::digest::{Context, SHA256};

use super::stage::{make_folder, set_mode};
use crate::base::error::{Error, IoContext, Result};
use crate::base::paths::{absolute, is_same_place, lies_in};
use crate::base::progress::Progress;
use crate::base::text::{self, shown};
use crate::config::Config;
use crate::store::home::write_atomically;

pub(crate) const PROGRAM: &str = "bin/nzbox";
const CHECKSUMS: &str = "SHA256SUMS";
/// Every file that an install has put in the folder and not yet removed. No other is ever removed.
const RECORD: &str = ".nzbox-files";
const STAGING: &str = ".nzbox-staging";
const RUNTIMES: &str = "lib/nzbox";

/// Gives the folder, and whether it held an nzbox before. `program` is the one in the archive.
pub(crate) fn install(program: &Path, folder: &Path, config: &Config) -> Result<(PathBuf, bool)> {
    let archive = program.ancestors().nth(2).filter(|it| it.join(CHECKSUMS).is_file()).ok_or_else(|| {
        Error::Invalid(format!("{} is not in an unpacked archive; run the {PROGRAM} that is in one", shown(program)))
    })?;
    let (folder, files) = (absolute(folder)?, read_checksums(&archive.join(CHECKSUMS))?);
    check_place(archive, &folder, config)?;
    let is_upgrade = folder.join(PROGRAM).is_file();
    make_folders(&folder)?;
    let lock = File::open(&folder).cannot("open", &folder)?;
    // Some network shares have no locks.
    let _ = lock.lock();

    let staging = folder.join(STAGING);
    let _ = fs::remove_dir_all(&staging);
    let placed = stage(archive, &staging, &files).and_then(|()| put_in_place(&staging, &folder, &files));
    let _ = fs::remove_dir_all(&staging);
    placed.map(|()| (folder, is_upgrade))
}

fn is_plain(path: &Path) -> bool {
    path.components().next().is_some() && path.components().all(|part| matches!(part, Component::Normal(_)))
}

/// Each file's SHA-256, from a list as `sha256sum` writes it.
fn read_checksums(list: &Path) -> Result<BTreeMap<PathBuf, String>> {
    let mut files = BTreeMap::new();
    let damaged = |line| Error::malformed(list, line, "this is not the archive's own list; unpack the archive again");
    for (number, line) in (1..).zip(text::read(list, 4)?.lines()).filter(|(_, line)| !line.trim().is_empty()) {
        let (hash, path) = line.trim().split_once(char::is_whitespace).ok_or_else(|| damaged(Some(number)))?;
        let path = PathBuf::from(path.trim_start().trim_start_matches('*'));
        if hash.len() != 64 || !is_plain(&path) {
            return Err(damaged(Some(number)));
        }
        files.insert(path, hash.to_ascii_lowercase());
    }
    if files.contains_key(Path::new(PROGRAM)) { Ok(files) } else { Err(damaged(None)) }
}

fn check_place(archive: &Path, folder: &Path, config: &Config) -> Result<()> {
    let is_foreign = || {
        let is_ours = [PROGRAM, RECORD, STAGING].iter().any(|name| folder.join(name).exists());
        !is_ours && folder.exists() && folder.read_dir().map_or(true, |mut names| names.next().is_some())
    };
    let problem = if is_same_place(archive, folder) {
        "this nzbox runs from there already. To upgrade, run the one in the new archive".into()
    } else if let Some(downloads) = config.download_folders().iter().find(|it| lies_in(folder, it)) {
        format!("it lies in {}, where a download could replace the program. Choose another", shown(downloads))
    } else if is_foreign() {
        "it holds other files. Give nzbox a folder of its own, such as /config/nzbox-app".into()
    } else {
        return Ok(());
    };
    Err(Error::Invalid(format!("nzbox cannot be installed in {}: {problem}", shown(folder))))
}

fn make_folders(path: &Path) -> Result<()> {
    let missing: Vec<_> = path.ancestors().take_while(|folder| !folder.is_dir()).collect();
    missing.into_iter().rev().try_for_each(make_folder)
}

/// Copies and checks every file, and tries the program, before anything is replaced.
fn stage(archive: &Path, staging: &Path, files: &BTreeMap<PathBuf, String>) -> Result<()> {
    for (file, hash) in files {
        if copy(&archive.join(file), &staging.join(file))? != *hash {
            let problem =
                "it does not match its checksum, and nothing was replaced. Download and unpack the archive again";
            return Err(Error::malformed(&archive.join(file), None, problem));
        }
    }
    copy(&archive.join(CHECKSUMS), &staging.join(CHECKSUMS))?;
    let program = staging.join(PROGRAM);
    set_mode(&program, 0o755)?;
    let problem = match Command::new(&program).arg("--version").stdin(Stdio::inherit()).output() {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => output.status.to_string(),
        Err(error) => error.to_string(),
    };
    let fix = "If that disk is mounted noexec, choose a folder on another";
    Err(Error::Invalid(format!(
        "nzbox cannot run from {}: {problem}. {fix}",
        shown(staging.parent().unwrap_or(staging))
    )))
}

/// Gives the SHA-256 of what it wrote.
fn copy(from: &Path, to: &Path) -> Result<String> {
    make_folders(to.parent().unwrap_or(to))?;
    let (mut source, mut copy) = (text::open_regular(from)?, File::create_new(to).cannot("create", to)?);
    set_mode(to, 0o644)?;
    let (progress, size) = (Progress::begin("Copying", from), source.metadata().cannot("read", from)?.len());
    let (mut hash, mut buffer, mut done) = (Context::new(&SHA256), vec![0; 1 << 20], 0);
    while let length @ 1.. = source.read(&mut buffer).cannot("read", from)? {
        hash.update(&buffer[..length]);
        copy.write_all(&buffer[..length]).cannot("write", to)?;
        done += length as u64;
        progress.reach(done, size);
    }
    copy.sync_all().cannot("write", to)?;
    Ok(hash.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect())
}

fn put_in_place(staging: &Path, folder: &Path, files: &BTreeMap<PathBuf, String>) -> Result<()> {
    let listed = text::read(&folder.join(RECORD), 4).unwrap_or_default();
    let mut record: BTreeSet<_> = listed.lines().map(PathBuf::from).filter(|file| is_plain(file)).collect();
    record.extend(files.keys().cloned());
    store_record(folder, &record)?;
    let replaced = read_checksums(&folder.join(CHECKSUMS)).unwrap_or_default();

    let others = files.keys().map(PathBuf::as_path).filter(|file| *file != Path::new(PROGRAM));
    for file in others.chain([PROGRAM, CHECKSUMS].map(Path::new)) {
        let place = folder.join(file);
        make_folders(place.parent().unwrap_or(folder))?;
        fs::rename(staging.join(file), &place).cannot("replace", &place)?;
    }

    // The version that was replaced may still be running, so its runtime stays until the next upgrade.
    let is_needed =
        |file: &PathBuf| files.contains_key(file) || (file.starts_with(RUNTIMES) && replaced.contains_key(file));
    for old in record.extract_if(.., |file| !is_needed(file)) {
        let _ = fs::remove_file(folder.join(&old));
        let _ = old.ancestors().skip(1).try_for_each(|emptied| fs::remove_dir(folder.join(emptied)));
    }
    store_record(folder, &record)
}

fn store_record(folder: &Path, record: &BTreeSet<PathBuf>) -> Result<()> {
    let lines: String = record.iter().map(|file| format!("{}\n", file.display())).collect();
    write_atomically(&folder.join(RECORD), lines.as_bytes()).and_then(|()| set_mode(&folder.join(RECORD), 0o644))
}
