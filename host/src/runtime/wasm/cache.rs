//! Compiled code on disk.
//!
//! `CONTENT.cwasm` is named by a hash of the `.wasm` and the engine. `STAMP.link` points to it, and is named by
//! the file's path, size and times, so that a start need not read the `.wasm` at all. Code that was
//! compiled for another processor fails to load, and is replaced.

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use wasmtime::Engine;
use wasmtime::component::Component;

use super::Compiler;
use crate::error::{IoContext, Result};
use crate::home::create_private_dir;
use crate::runtime::{Abort, Guard, Limit};
use crate::text::{self, shown};

/// Raise this when the same `.wasm` is turned into other code, as by a change in `preview1`.
const GENERATION: u32 = 1;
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
    ) -> Result<(Component, PathBuf), Abort> {
        let link = self.folder.join(self.name(format!("{path:?} {stamp:?}").as_bytes(), "link"));
        if let Ok(component) = open(self.engine, &link) {
            return Ok((component, link));
        }

        let _watch = guard.watch(cancel, Limit::CompileTime);
        let wasm = text::read_start(path, stamp.size).map_err(Abort::not_started)?;
        let name = self.name(&wasm, "cwasm");
        let code = self.folder.join(&name);
        let lock = create_private_dir(self.folder).and_then(|()| File::create(code.with_extension("lock")));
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
        Ok((component?, code))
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

#[expect(unsafe_code)]
pub(super) fn open(engine: &Engine, code: &Path) -> wasmtime::Result<Component> {
    // SAFETY: this is native code, and is trusted because only nzbox writes its folder: that is private to the user,
    // and hidden from every guest. A file in it is complete before it gets its name, and never changes.
    unsafe { Component::deserialize_file(engine, code) }
}
