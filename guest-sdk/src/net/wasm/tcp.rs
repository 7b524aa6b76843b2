//! TCP and TLS done by the host.

use std::io::{Error, ErrorKind, Result};

use crate::bindings::host::tcp;
use crate::net::timed_out;

pub(crate) struct Stream(tcp::Connection);

impl Stream {
    pub(crate) fn open(host: &str, port: u16, timeout_ms: u32) -> Result<Self> {
        tcp::Connection::open(host, port, Some(timeout_ms)).map(Self).map_err(convert)
    }

    pub(crate) fn set_timeout(&self, timeout_ms: u32) -> Result<()> {
        self.0.set_timeout(Some(timeout_ms));
        Ok(())
    }

    pub(crate) fn start_tls(self) -> Result<Self> {
        self.0.start_tls().map(|()| self).map_err(convert)
    }

    pub(crate) fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let bytes = self.0.read(buffer.len() as u32).map_err(convert)?;
        buffer[..bytes.len()].copy_from_slice(&bytes);
        Ok(bytes.len())
    }

    pub(crate) fn write_all(&mut self, bytes: &[u8]) -> Result<()> {
        self.0.write(bytes).map_err(convert)
    }
}

fn convert(error: tcp::Error) -> Error {
    match error {
        tcp::Error::Denied(text) => Error::new(ErrorKind::PermissionDenied, text),
        tcp::Error::NameNotFound(text) => Error::new(ErrorKind::NotFound, text),
        tcp::Error::Refused(text) => Error::new(ErrorKind::ConnectionRefused, text),
        tcp::Error::TimedOut => timed_out(),
        tcp::Error::Tls(text) => Error::new(ErrorKind::InvalidData, text),
        tcp::Error::Io(text) => Error::other(text),
    }
}
