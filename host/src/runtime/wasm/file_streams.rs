//! `wasi:io` streams over open files. They are always ready: the run has a thread to itself, and blocks it.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use wasmtime_wasi::p2::{InputStream, OutputStream, Pollable, StreamError, StreamResult};

use super::stdio::WRITE_PERMIT;
use crate::runtime::Guard;
use crate::runtime::fs::{FileSystem, Key, ROOT, ROOT_OR_START};

/// Closes a file, a folder or a listing when its last user goes. A stream may outlive its descriptor.
pub(super) struct Opened {
    pub(super) key: Key,
    pub(super) files: FileSystem,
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
    pub(super) file: Arc<Opened>,
    /// `None` appends.
    pub(super) position: Option<u64>,
    pub(super) guard: Guard,
}

impl FileStream {
    fn failed(&self, error: io::Error) -> StreamError {
        match self.guard.check() {
            Ok(()) => StreamError::LastOperationFailed(error.into()),
            Err(stopped) => StreamError::Trap(stopped.into()),
        }
    }

    fn advance(&mut self, length: usize) {
        self.position = self.position.map(|position| position.saturating_add(length as u64));
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for FileStream {
    async fn ready(&mut self) {}
}

impl InputStream for FileStream {
    fn read(&mut self, size: usize) -> StreamResult<Bytes> {
        let read = self.file.files.with(|vfs| vfs.read(self.file.key, self.position.unwrap_or_default(), size as u64));
        let bytes = read.map_err(|error| self.failed(error))?;
        self.advance(bytes.len());
        if bytes.is_empty() && size > 0 { Err(StreamError::Closed) } else { Ok(bytes.into()) }
    }
}

impl OutputStream for FileStream {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.file
            .files
            .with(|vfs| vfs.write(self.file.key, self.position, &bytes))
            .map_err(|error| self.failed(error))?;
        self.advance(bytes.len());
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(WRITE_PERMIT)
    }
}
