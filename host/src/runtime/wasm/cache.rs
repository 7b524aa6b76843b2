//! Compiled code on disk.
//!
//! `CONTENT.cwasm` is named by a hash of the `.wasm` and the engine. `STAMP.link` points to it, and is named by
//! the file's path, size and times, so that a start need not read the `.wasm` at all. Code that was
//! compiled for another processor fails to load, and is replaced.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use wasmtime::Engine;
use wasmtime::component::Component;

use super::Compiler;
use crate::base::error::{IoContext, Result};
use crate::base::progress::Progress;
use crate::base::text::{self, shown};
use crate::runtime::{Abort, Guard, Limit};
use crate::store::home::create_private_dir;

/// Raise this when the same `.wasm` is turned into other code, as by a change in `preview1`.
const GENERATION: u32 = 2;
/// Above this, the code that was compiled longest ago goes.
const MAX_BYTES: u64 = 1 << 30;

/// Changes whenever a file does. The change time cannot be set back.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Stamp {
    pub(super) size: u64,
    inode: u64,
    times: [i64; 4],
}

impl Stamp {
    pub(super) fn of(path: &Path) -> Result<Self> {
        let file = path.metadata().cannot("read", path)?;
        let times = [file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()];
        Ok(Self { size: file.len(), inode: file.ino(), times })
    }
}

pub(super) struct Cache<'a> {
    pub(super) folder: &'a Path,
    pub(super) engine: &'a Engine,
    pub(super) compiler: &'a Compiler,
}

impl Cache<'_> {
    pub(super) fn load(
        &self,
        path: &Path,
        stamp: &Stamp,
        guard: &Guard,
        cancel: &CancellationToken,
    ) -> Result<(Component, Code), Abort> {
        let link = self.folder.join(self.name(format!("{path:?} {stamp:?}").as_bytes(), "link"));
        if let Ok(component) = open(self.engine, &link) {
            return Ok((component, Code::cached(link)));
        }

        let (_watch, _progress) = (guard.watch(cancel, Limit::CompileTime), Progress::begin("Compiling", path));
        let wasm = text::read_start(path, stamp.size).map_err(Abort::not_started)?;
        let name = self.name(&wasm, "cwasm");
        let code = self.folder.join(&name);
        let lock = File::create(code.with_extension("lock"));
        let lock = lock.cannot("write to", self.folder).map_err(Abort::not_started)?;
        // Launchers that start together compile once. Without locks, as on some network drives, each does.
        while matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)) {
            guard.reason().map_or(Ok(()), Err)?;
            std::thread::sleep(Duration::from_millis(10));
        }
        let component =
            open(self.engine, &code).or_else(|_| self.compile(wasm, &code, guard)).map_err(|abort| match abort {
                Abort::NotStarted { message } => Abort::not_started(format!("{}: {message}", shown(path))),
                abort => abort,
            });
        let _ = fs::remove_file(code.with_extension("lock"));
        if component.is_ok() && Stamp::of(path).is_ok_and(|now| now == *stamp) {
            let _ = std::os::unix::fs::symlink(name, link);
        }
        Ok((component?, Code::cached(code)))
    }

    fn name(&self, content: &[u8], ending: &str) -> String {
        let mut engine = DefaultHasher::new();
        (env!("CARGO_PKG_VERSION"), GENERATION, self.engine.precompile_compatibility_hash()).hash(&mut engine);
        let hash = blake3::Hasher::new().update(&engine.finish().to_le_bytes()).update(content).finalize();
        format!("{}.{ending}", &hash.to_hex()[..40])
    }

    fn compile(&self, wasm: Vec<u8>, code: &Path, guard: &Guard) -> Result<Component, Abort> {
        self.make_room();
        let temporary =
            tempfile::NamedTempFile::new_in(self.folder).cannot("write to", self.folder).map_err(Abort::not_started)?;
        self.compiler.compile(wasm, temporary.path(), guard)?;
        let stored = temporary.as_file().sync_all().and_then(|()| Ok(temporary.persist(code)?));
        stored.cannot("write", code).map_err(Abort::not_started)?;
        open(self.engine, code).map_err(|error| Abort::not_started(format!("cannot load {}: {error:#}", shown(code))))
    }

    fn make_room(&self) {
        let paths: Vec<_> = self.folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
        let mut files: Vec<_> = paths.iter().filter_map(|path| Some((path.symlink_metadata().ok()?, path))).collect();
        files.sort_by_key(|(file, _)| -file.mtime());
        let mut total = 0;
        for (file, path) in files {
            // A link takes up a block, whatever its length.
            total += file.len().max(4096);
            if total > MAX_BYTES || !path.exists() {
                let _ = fs::remove_file(path);
            }
        }
    }
}

/// Compiled code runs with nzbox's own rights, so no other user may have been able to write it.
fn is_trusted(found: &fs::Metadata) -> bool {
    is_ours(found) && found.mode() & 0o022 == 0
}

fn is_ours(found: &fs::Metadata) -> bool {
    [0, rustix::process::geteuid().as_raw()].contains(&found.uid())
}

/// The first folder that is this user's alone. It is made if need be.
pub(super) fn choose(folders: &[PathBuf]) -> Result<&Path, Abort> {
    let make = |folder: &Path| {
        // The folders above the home are the daemon's, and get ordinary modes.
        let _ = folder.ancestors().nth(2).map(fs::create_dir_all);
        create_private_dir(folder).and_then(|()| folder.metadata())
    };
    let mut failure = None;
    for (position, folder) in folders.iter().enumerate() {
        // The operator may link it to another disk. Another user's link could lead to a download.
        if folder.symlink_metadata().is_ok_and(|it| !is_ours(&it)) {
            continue;
        }
        match folder.metadata().or_else(|_| make(folder)) {
            Ok(found) if found.is_dir() && is_trusted(&found) => return Ok(folder),
            Ok(_) => {}
            Err(error) if position == 0 => return Err(error).cannot("create", folder).map_err(Abort::not_started),
            Err(error) => failure = Some(format!(": {error}")),
        }
    }
    let tried: Vec<_> = folders.iter().map(|folder| shown(folder)).collect();
    Err(Abort::not_started(format!(
        "compiled code needs a folder that no other user can write, and none of {} is one{}. Put the home on a local disk",
        tried.join(", "),
        failure.unwrap_or_default()
    )))
}

fn open(engine: &Engine, file: &Path) -> wasmtime::Result<Component> {
    Code::cached(file.into()).open(engine)
}

/// A file of compiled code.
pub(crate) struct Code {
    pub(crate) file: PathBuf,
    /// Whether a file with this owner and mode may be run.
    pub(crate) is_trusted: fn(&fs::Metadata) -> bool,
}

impl Code {
    fn cached(file: PathBuf) -> Self {
        Self { file, is_trusted }
    }

    /// Fails for code that another version has compiled, or that does not suit this processor.
    #[expect(unsafe_code)]
    pub(super) fn open(&self, engine: &Engine) -> wasmtime::Result<Component> {
        let mut file = text::open_regular(&self.file)?;
        wasmtime::ensure!((self.is_trusted)(&file.metadata()?), "another user could have written it");
        // By its handle, it is the file that was checked, even if a folder above it is swapped.
        let by_handle =
            format!("{}/{}", if cfg!(target_os = "linux") { "/proc/self/fd" } else { "/dev/fd" }, file.as_raw_fd());
        // SAFETY: this is native code, and no stranger can have written it. In the cache, it and its folder are this
        // user's alone, out of downloads' reach and hidden from every guest. From an archive, it is no easier to write
        // than the program itself. It is complete before it gets its name, and never changes.
        unsafe { Component::deserialize_file(engine, by_handle) }.or_else(|_| {
            // A disk that is mounted noexec, or a pool, may not let it be mapped.
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes)?;
            // SAFETY: these are the same bytes.
            unsafe { Component::deserialize(engine, bytes) }
        })
    }
}
