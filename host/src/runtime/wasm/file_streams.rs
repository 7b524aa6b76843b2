//! `wasi:io` streams over open files. They are always ready: the run has a thread to itself, and blocks it.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use wasmtime_wasi::p2::{InputStream, OutputStream, Pollable, StreamError, StreamResult};

use super::positions::{Library, Position, Positions};
use super::stdio::WRITE_PERMIT;
use crate::base::threads::locked;
use crate::runtime::Guard;
use crate::runtime::fs::{FileSystem, Key, ROOT, ROOT_OR_START};

/// Closes a file, a folder or a listing when its last user goes. A stream may outlive its descriptor.
pub(super) struct Opened {
    pub(super) key: Key,
    files: FileSystem,
    /// `None` for a guest that needs no correction.
    positions: Option<Mutex<Positions>>,
}

impl Opened {
    pub(super) fn new(key: Key, files: FileSystem, library: Library) -> Self {
        Self { key, files, positions: library.positions().map(Mutex::new) }
    }

    pub(super) fn correct<T>(&self, correction: impl FnOnce(&mut Positions) -> T) -> Option<T> {
        self.positions.as_ref().map(|positions| correction(&mut locked(positions)))
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        if ![ROOT, ROOT_OR_START].contains(&self.key) {
            let _ = self.files.with(|vfs| {
                vfs.close(self.key);
                Ok(())
            });
        }
    }
}

pub(super) struct FileStream {
    file: Arc<Opened>,
    /// `None` appends.
    position: Option<Position>,
    guard: Guard,
}

impl FileStream {
    pub(super) fn new(file: Arc<Opened>, start: Option<u64>, for_writing: bool, guard: Guard) -> Self {
        let position = start.map(|start| {
            file.correct(|all| all.for_new_stream(start, for_writing)).unwrap_or_else(|| Arc::new(start.into()))
        });
        Self { file, position, guard }
    }

    fn offset(&self, for_writing: bool) -> Option<u64> {
        let position = self.position.as_ref()?;
        self.file.correct(|all| all.before_use(position, for_writing));
        Some(position.load(Relaxed))
    }

    fn failed(&self, error: io::Error) -> StreamError {
        match self.guard.check() {
            Ok(()) => StreamError::LastOperationFailed(error.into()),
            Err(stopped) => StreamError::Trap(stopped.into()),
        }
    }

    fn advance(&self, length: usize) -> StreamResult<()> {
        if let Some(position) = &self.position {
            position.store(position.load(Relaxed).saturating_add(length as u64), Relaxed);
        } else if let Some(reader) = self.file.correct(Positions::reader).flatten() {
            let file = self.file.files.with(|vfs| vfs.stat(self.file.key)).map_err(|error| self.failed(error))?;
            reader.store(file.size, Relaxed);
        }
        Ok(())
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for FileStream {
    async fn ready(&mut self) {}
}

impl InputStream for FileStream {
    fn read(&mut self, size: usize) -> StreamResult<Bytes> {
        let read = self.file.files.read_stream(self.file.key, self.offset(false).unwrap_or_default(), size as u64);
        let bytes = read.map_err(|error| self.failed(error))?;
        self.advance(bytes.len())?;
        if bytes.is_empty() && size > 0 { Err(StreamError::Closed) } else { Ok(bytes) }
    }
}

impl OutputStream for FileStream {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.file.files.write_stream(self.file.key, self.offset(true), &bytes).map_err(|error| self.failed(error))?;
        self.advance(bytes.len())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(WRITE_PERMIT)
    }
}
