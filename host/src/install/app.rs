//! Installs or upgrades nzbox itself, from an unpacked archive.
//!
//! The program is one file, and is renamed into place last. The Python runtime lies in a folder that is named for its
//! source, so each program finds its own. An upgrade is therefore one step on any disk, with no need for links.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use cap_std::ambient_authority;
use cap_std::fs::{Dir, OpenOptions, OpenOptionsExt};
use ring::digest::{Context, SHA256};
use rustix::fs::{Access, AtFlags, Mode};

use crate::base::error::{Error, IoContext, Result};
use crate::base::paths::{absolute, is_same_place, lies_in};
use crate::base::progress::Progress;
use crate::base::text::{self, shown};
use crate::config::Config;
use crate::store::app::APP_RECORD;
use crate::store::home::Home;

pub(crate) const PROGRAM: &str = "bin/nzbox";
const CHECKSUMS: &str = "SHA256SUMS";
const RUNTIMES: &str = "lib/nzbox";
/// Every version keeps guests from writing here.
const STAGING: &str = "lib/nzbox/.staging";
const OWN_FOLDER: &str = "Give nzbox a folder of its own, such as /config/nzbox-app";

type Checksums = BTreeMap<PathBuf, String>;

/// Gives the folder, and whether it held an nzbox before. `program` is the one in the archive.
pub(crate) fn install(program: &Path, folder: &Path, config: &Config) -> Result<(PathBuf, bool)> {
    let archive = archive_of(program).ok_or_else(|| {
        Error::Invalid(format!("{} is not in an unpacked archive; run the {PROGRAM} that is in one", shown(program)))
    })?;
    let (folder, list) = (absolute(folder)?, archive.join(CHECKSUMS));
    let files = parse_checksums(&text::read(&list, 4)?, &list)?;
    check_place(archive, &folder, config)?;
    // The daemon may run as another user.
    rustix::process::umask(Mode::from_raw_mode(0o022));
    fs::create_dir_all(&folder).cannot("create", &folder)?;
    let app = App { dir: Dir::open_ambient_dir(&folder, ambient_authority()).cannot("open", &folder)?, path: folder };
    let lock = app.dir.open(".").cannot("open", &app.path)?.into_std();
    // Some network shares have no locks.
    let _ = lock.lock();

    let replaced = parse_checksums(&app.read(CHECKSUMS), &list).unwrap_or_default();
    let mut record: BTreeSet<_> = app.read(APP_RECORD).lines().map(PathBuf::from).filter(|it| is_plain(it)).collect();
    record.extend(replaced.keys().cloned());
    app.check_contents(&record, &files)?;
    let is_upgrade = app.dir.is_file(PROGRAM);
    record.extend(files.keys().cloned());

    let _ = app.dir.remove_dir_all(STAGING);
    let placed = app.stage(archive, &files).and_then(|()| app.put_in_place(&files, record, &replaced));
    let _ = app.dir.remove_dir_all(STAGING);
    let _ = Path::new(RUNTIMES).ancestors().try_for_each(|emptied| app.dir.remove_dir(emptied));
    placed.map(|()| (app.path, is_upgrade))
}

/// The unpacked archive, or the installed copy of one, that this program is in.
fn archive_of(program: &Path) -> Option<&Path> {
    program.ancestors().nth(2).filter(|folder| folder.join(CHECKSUMS).is_file())
}

/// Whether this program is in an archive that has been unpacked, but not installed.
pub(crate) fn is_only_unpacked(program: &Path) -> bool {
    archive_of(program).is_some_and(|folder| !folder.join(APP_RECORD).exists())
}

fn is_plain(path: &Path) -> bool {
    path.components().next().is_some() && path.components().all(|part| matches!(part, Component::Normal(_)))
}

/// Each file's SHA-256, from a list as `sha256sum` writes it.
fn parse_checksums(text: &str, list: &Path) -> Result<Checksums> {
    let mut files = BTreeMap::new();
    let damaged = |line| Error::malformed(list, line, "this is not the archive's own list; unpack the archive again");
    for (number, line) in (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
        let (hash, path) = line.trim().split_once(char::is_whitespace).ok_or_else(|| damaged(Some(number)))?;
        let path = PathBuf::from(path.trim_start().trim_start_matches('*'));
        if hash.len() != 64 || !is_plain(&path) {
            return Err(damaged(Some(number)));
        }
        files.insert(path, hash.to_ascii_lowercase());
    }
    if files.contains_key(Path::new(PROGRAM)) { Ok(files) } else { Err(damaged(None)) }
}

fn unsuitable(folder: &Path, problem: &str) -> Error {
    Error::Invalid(format!("nzbox cannot be installed in {}: {problem}", shown(folder)))
}

fn check_place(archive: &Path, folder: &Path, config: &Config) -> Result<()> {
    let is_home = Home::of_config(config).is_ok_and(|home| lies_in(home.path(), folder))
        || (folder.ends_with("nzbox") && folder.with_file_name("nzbget.conf").exists());
    let trusted = [0, rustix::process::geteuid().as_raw()];
    let is_anothers_link =
        |path: &&Path| path.symlink_metadata().is_ok_and(|it| it.is_symlink() && !trusted.contains(&it.uid()));
    let problem = if is_same_place(archive, folder) {
        "this nzbox runs from there already. To upgrade, run the one in the new archive".into()
    } else if let Some(downloads) = config.download_folders().iter().find(|it| lies_in(folder, it)) {
        format!("it lies in {}, where a download could replace the program. Choose another", shown(downloads))
    } else if let Some(link) = folder.ancestors().find(is_anothers_link) {
        format!("{} is another user's link. Give the path that it leads to", shown(link))
    } else if is_home {
        format!("it holds other files: nzbox keeps its grants and history there. {OWN_FOLDER}")
    } else {
        return Ok(());
    };
    Err(unsuitable(folder, &problem))
}

/// The folder to install in. Root may be at work in another user's, so no link can lead out of it.
struct App {
    dir: Dir,
    path: PathBuf,
}

impl App {
    fn read(&self, list: &str) -> String {
        let is_list = self.dir.metadata(list).is_ok_and(|it| it.is_file() && it.len() < 4 << 20);
        is_list.then(|| self.dir.read_to_string(list).ok()).flatten().unwrap_or_default()
    }

    fn check_contents(&self, own: &BTreeSet<PathBuf>, files: &Checksums) -> Result<()> {
        let mut names = self.dir.entries().cannot("list", &self.path)?;
        let is_harmless = |name| name == "lost+found" || (name == "lib" && self.dir.exists(STAGING));
        if own.is_empty() && !names.all(|entry| entry.is_ok_and(|it| is_harmless(it.file_name()))) {
            return Err(unsuitable(&self.path, &format!("it holds other files. {OWN_FOLDER}")));
        }
        match files.keys().find(|file| !own.contains(*file) && self.dir.symlink_metadata(file).is_ok()) {
            Some(file) => Err(unsuitable(&self.path, &format!("{} is in the way. Move it", shown(file)))),
            None => Ok(()),
        }
    }

    fn make_room_for(&self, file: &Path) -> Result<()> {
        let folder = file.parent().unwrap_or(file);
        self.dir.create_dir_all(folder).cannot("create", &self.path.join(folder))
    }

    /// Copies and checks every file before anything is replaced.
    fn stage(&self, archive: &Path, files: &Checksums) -> Result<()> {
        for (file, hash) in files {
            if self.copy(&archive.join(file), file)? != *hash {
                let problem =
                    "it does not match its checksum, and nothing was replaced. Download and unpack the archive again";
                return Err(Error::malformed(&archive.join(file), None, problem));
            }
        }
        self.copy(&archive.join(CHECKSUMS), Path::new(CHECKSUMS))?;
        let program = Path::new(STAGING).join(PROGRAM);
        rustix::fs::accessat(&self.dir, &program, Access::EXEC_OK, AtFlags::empty()).map_err(|error| {
            let fix = "If that disk is mounted noexec, choose a folder on another";
            Error::Invalid(format!("nzbox cannot run from {}: {error}. {fix}", shown(&self.path)))
        })
    }

    fn create_staged(&self, file: &Path) -> Result<File> {
        let (staged, mode) = (Path::new(STAGING).join(file), if file == Path::new(PROGRAM) { 0o755 } else { 0o644 });
        self.make_room_for(&staged)?;
        let created = self.dir.open_with(&staged, OpenOptions::new().write(true).create_new(true).mode(mode));
        created.map(cap_std::fs::File::into_std).cannot("create", &self.path.join(staged))
    }

    /// Gives the SHA-256 of what it staged.
    fn copy(&self, from: &Path, file: &Path) -> Result<String> {
        let (mut source, mut copy, to) = (text::open_regular(from)?, self.create_staged(file)?, self.path.join(file));
        let (progress, size) = (Progress::begin("Copying", from), source.metadata().cannot("read", from)?.len());
        // The page cache keeps a file in pieces as large as its writes, and each launcher maps whole pieces.
        let (mut hash, mut buffer, mut done) = (Context::new(&SHA256), vec![0; 256 << 10], 0);
        while let length @ 1.. = source.read(&mut buffer).cannot("read", from)? {
            hash.update(&buffer[..length]);
            copy.write_all(&buffer[..length]).cannot("write", &to)?;
            done += length as u64;
            progress.reach(done, size);
        }
        copy.sync_all().cannot("write", &to)?;
        Ok(hash.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect())
    }

    fn replace(&self, file: &Path) -> Result<()> {
        self.make_room_for(file)?;
        self.dir.rename(Path::new(STAGING).join(file), &self.dir, file).cannot("replace", &self.path.join(file))
    }

    fn put_in_place(&self, files: &Checksums, mut record: BTreeSet<PathBuf>, replaced: &Checksums) -> Result<()> {
        self.store_record(&record)?;
        let others = files.keys().map(PathBuf::as_path).filter(|file| *file != Path::new(PROGRAM));
        others.chain([PROGRAM, CHECKSUMS].map(Path::new)).try_for_each(|file| self.replace(file))?;

        // The version that was replaced may still be running, so its runtime stays until the next upgrade.
        let is_needed =
            |file: &PathBuf| files.contains_key(file) || (file.starts_with(RUNTIMES) && replaced.contains_key(file));
        for old in record.extract_if(.., |file| !is_needed(file)) {
            let _ = self.dir.remove_file(&old);
            let _ = old.ancestors().skip(1).try_for_each(|emptied| self.dir.remove_dir(emptied));
        }
        self.store_record(&record)
    }

    fn store_record(&self, record: &BTreeSet<PathBuf>) -> Result<()> {
        let lines: String = record.iter().map(|file| format!("{}\n", file.display())).collect();
        let mut file = self.create_staged(Path::new(APP_RECORD))?;
        file.write_all(lines.as_bytes()).and_then(|()| file.sync_all()).cannot("write", &self.path.join(APP_RECORD))?;
        self.replace(Path::new(APP_RECORD))
    }
}
