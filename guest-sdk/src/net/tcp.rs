//! TCP, with or without TLS.

use std::fmt;
use std::io::{Read, Result, Write};
use std::time::Duration;

use super::{from_server, platform};

/// One outgoing TCP connection. Dropping it closes it.
///
/// ```no_run
/// use std::io::{BufRead, BufReader, Write};
/// use std::time::Duration;
/// use nzbox_sdk::net::Connection;
///
/// let mut plain = BufReader::new(Connection::open("mail.example.org", 110, Duration::from_secs(30))?);
/// let mut replies = String::new();
/// plain.read_line(&mut replies)?;
/// plain.get_mut().write_all(b"STLS\r\n")?;
/// plain.read_line(&mut replies)?;
///
/// // Whatever is still buffered came unencrypted, so it goes with the buffer.
/// let mut secure = plain.into_inner().start_tls()?;
/// secure.write_all(b"CAPA\r\n")?;
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct Connection {
    stream: platform::Stream,
    server: String,
}

impl Connection {
    /// Connects to a host name or an IP address. `timeout` bounds this call and each later one.
    ///
    /// When the sandbox refuses, the error's kind is [`PermissionDenied`](std::io::ErrorKind::PermissionDenied).
    pub fn open(host: &str, port: u16, timeout: Duration) -> Result<Self> {
        let server = format!("{host}:{port}");
        let stream = platform::Stream::open(host, port, milliseconds(timeout));
        Ok(Self { stream: stream.map_err(|error| from_server(&server, error))?, server })
    }

    /// Changes the bound on each later call.
    pub fn set_timeout(&mut self, timeout: Duration) -> Result<()> {
        self.stream.set_timeout(milliseconds(timeout))
    }

    /// Starts TLS, straight after [`open`](Self::open) or after STARTTLS. The certificate must be valid for the host.
    pub fn start_tls(self) -> Result<Self> {
        let stream = self.stream.start_tls().map_err(|error| from_server(&self.server, error))?;
        Ok(Self { stream, server: self.server })
    }
}

/// Never 0, which a socket takes for no timeout at all.
fn milliseconds(timeout: Duration) -> u32 {
    timeout.as_millis().try_into().unwrap_or(u32::MAX).max(1)
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        self.stream.read(buffer).map_err(|error| from_server(&self.server, error))
    }
}

impl Write for Connection {
    fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        // Bounds what one call hands to the host.
        let bytes = &bytes[..bytes.len().min(64 * 1024)];
        self.stream.write_all(bytes).map_err(|error| from_server(&self.server, error))?;
        Ok(bytes.len())
    }

    /// Does nothing, because nothing is held back.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Connection").field("server", &self.server).finish_non_exhaustive()
    }
}
