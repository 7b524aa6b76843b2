//! TCP through the standard library, and TLS through rustls.

use std::io::{Error, ErrorKind, Read, Result, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use rustls::{ClientConfig, ClientConnection, RootCertStore};

use super::{TRUSTED, ciphers};
use crate::net::timed_out;

pub(crate) struct Stream {
    socket: TcpStream,
    host: String,
    tls: Option<ClientConnection>,
}

impl Stream {
    pub(crate) fn open(host: &str, port: u16, timeout_ms: u32) -> Result<Self> {
        let mut socket = Err(Error::new(ErrorKind::NotFound, "the name has no address"));
        for address in (host, port).to_socket_addrs()? {
            socket = socket.or_else(|_| TcpStream::connect_timeout(&address, Duration::from_millis(timeout_ms.into())));
        }
        let stream = Self { socket: socket?, host: host.to_owned(), tls: None };
        stream.set_timeout(timeout_ms)?;
        Ok(stream)
    }

    pub(crate) fn set_timeout(&self, timeout_ms: u32) -> Result<()> {
        let timeout = Some(Duration::from_millis(timeout_ms.into()));
        self.socket.set_read_timeout(timeout)?;
        self.socket.set_write_timeout(timeout)
    }

    pub(crate) fn start_tls(mut self) -> Result<Self> {
        if self.tls.is_some() {
            return Err(Error::new(ErrorKind::InvalidInput, "TLS has already started"));
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(TRUSTED.iter().cloned());
        let config = ClientConfig::builder_with_provider(ciphers())
            .with_safe_default_protocol_versions()
            .map_err(Error::other)?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let name = self.host.clone().try_into().map_err(Error::other)?;
        let mut tls = ClientConnection::new(config.into(), name).map_err(Error::other)?;
        while tls.is_handshaking() {
            tls.complete_io(&mut self.socket).map_err(convert)?;
        }
        Ok(Self { tls: Some(tls), ..self })
    }

    pub(crate) fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        match &mut self.tls {
            Some(tls) => rustls::Stream::new(tls, &mut self.socket).read(buffer),
            None => self.socket.read(buffer),
        }
        .map_err(convert)
    }

    pub(crate) fn write_all(&mut self, bytes: &[u8]) -> Result<()> {
        match &mut self.tls {
            Some(tls) => {
                let mut stream = rustls::Stream::new(tls, &mut self.socket);
                stream.write_all(bytes).and_then(|()| stream.flush())
            }
            None => self.socket.write_all(bytes),
        }
        .map_err(convert)
    }
}

/// A Unix socket reports its timeout as "would block".
fn convert(error: Error) -> Error {
    if error.kind() == ErrorKind::WouldBlock { timed_out() } else { error }
}
