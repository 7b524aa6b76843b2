//! HTTP through `wasi:http`.

use std::io::{Error, ErrorKind, Read, Result};

use wasip2::clocks::monotonic_clock;
use wasip2::http::outgoing_handler;
use wasip2::http::types::{
    ErrorCode, Fields, FutureIncomingResponse, IncomingBody, IncomingResponse, Method, OutgoingBody, OutgoingRequest,
    Scheme, http_error_code,
};
use wasip2::io::poll::{Pollable, poll};
use wasip2::io::streams::{InputStream, OutputStream, StreamError};

use crate::net::http::{Hop, Reply};
use crate::net::timed_out;

const CHUNK_BYTES: usize = 64 * 1024;

pub(crate) fn send(hop: Hop) -> Result<Reply> {
    let deadline = Deadline(monotonic_clock::now() + hop.timeout.as_nanos() as u64);
    let request = build_request(&hop)?;
    let body = request.body().expect("a new request has its body");
    let pending = outgoing_handler::handle(request, None).map_err(convert)?;
    send_body(hop.body, body, deadline)?;

    let response = await_response(&pending, deadline)?;
    let headers = response.headers().entries();
    let headers =
        headers.into_iter().map(|(name, value)| (name, String::from_utf8_lossy(&value).into_owned())).collect();
    let owner = response.consume().expect("a new response has its body");
    let stream = owner.stream().expect("a new body has its stream");
    Ok(Reply { status: response.status(), headers, body: Box::new(Body { stream, _owner: owner, deadline }) })
}

fn build_request(hop: &Hop) -> Result<OutgoingRequest> {
    let invalid = |what: &str| Error::new(ErrorKind::InvalidInput, format!("{what} is malformed or not allowed"));
    let headers = Fields::new();
    for (name, value) in &hop.headers {
        headers.append(name, value.as_bytes()).map_err(|_| invalid(&format!("the header {name}")))?;
    }
    let method = match hop.method {
        "GET" => Method::Get,
        "HEAD" => Method::Head,
        "POST" => Method::Post,
        "PUT" => Method::Put,
        "DELETE" => Method::Delete,
        "OPTIONS" => Method::Options,
        "PATCH" => Method::Patch,
        other => Method::Other(other.to_owned()),
    };
    let request = OutgoingRequest::new(headers);
    request.set_method(&method).map_err(|()| invalid("the method"))?;
    request
        .set_scheme(Some(if hop.url.secure { &Scheme::Https } else { &Scheme::Http }))
        .and_then(|()| request.set_authority(Some(&hop.url.authority)))
        .and_then(|()| request.set_path_with_query(Some(&hop.url.path_and_query())))
        .map_err(|()| invalid("the URL"))?;
    Ok(request)
}

/// When the other side stops taking the body this is not yet an error: the response says why.
fn send_body(reader: Option<&mut dyn Read>, body: OutgoingBody, deadline: Deadline) -> Result<()> {
    if let Some(reader) = reader {
        let stream = body.write().expect("a new body has its stream");
        if !copy(reader, &stream, deadline)? {
            return Ok(());
        }
    }
    match OutgoingBody::finish(body, None) {
        Err(code @ ErrorCode::HttpRequestBodySize(_)) => Err(convert(code)),
        _ => Ok(()),
    }
}

/// Whether the stream took it all.
fn copy(reader: &mut dyn Read, stream: &OutputStream, deadline: Deadline) -> Result<bool> {
    let mut buffer = vec![0; CHUNK_BYTES];
    loop {
        deadline.wait_for(&stream.subscribe())?;
        let room = match stream.check_write() {
            Ok(0) => continue,
            Ok(room) => room.min(CHUNK_BYTES as u64) as usize,
            Err(_) => return Ok(false),
        };
        match reader.read(&mut buffer[..room])? {
            0 => return Ok(true),
            length if stream.write(&buffer[..length]).is_err() => return Ok(false),
            _ => {}
        }
    }
}

fn await_response(pending: &FutureIncomingResponse, deadline: Deadline) -> Result<IncomingResponse> {
    loop {
        if let Some(response) = pending.get() {
            return response.expect("the response is taken once").map_err(convert);
        }
        deadline.wait_for(&pending.subscribe())?;
    }
}

/// A moment on the monotonic clock.
#[derive(Clone, Copy)]
struct Deadline(u64);

impl Deadline {
    fn wait_for(self, event: &Pollable) -> Result<()> {
        // Asked first, so that a body that is always ready still ends.
        let expired = monotonic_clock::now() >= self.0;
        if expired || !poll(&[event, &monotonic_clock::subscribe_instant(self.0)]).contains(&0) {
            return Err(timed_out());
        }
        Ok(())
    }
}

struct Body {
    /// Declared first, because the host traps if it outlives its owner.
    stream: InputStream,
    _owner: IncomingBody,
    deadline: Deadline,
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        while !buffer.is_empty() {
            self.deadline.wait_for(&self.stream.subscribe())?;
            match self.stream.read(buffer.len() as u64) {
                Ok(bytes) if bytes.is_empty() => {}
                Ok(bytes) => return bytes.as_slice().read(buffer),
                Err(StreamError::Closed) => break,
                Err(StreamError::LastOperationFailed(error)) => {
                    return Err(http_error_code(&error).map_or_else(|| Error::other(error.to_debug_string()), convert));
                }
            }
        }
        Ok(0)
    }
}

fn convert(code: ErrorCode) -> Error {
    use ErrorCode as Code;

    let (kind, text) = match code {
        Code::HttpRequestDenied => {
            (ErrorKind::PermissionDenied, "the sandbox refused: it needs a grant, or this is a dry run")
        }
        Code::DestinationIpProhibited => {
            (ErrorKind::PermissionDenied, "the sandbox refused the address that this name leads to")
        }
        Code::DnsError(_) | Code::DestinationNotFound => (ErrorKind::NotFound, "the name has no address"),
        Code::DestinationUnavailable | Code::DestinationIpUnroutable => {
            (ErrorKind::HostUnreachable, "the server is unreachable")
        }
        Code::ConnectionRefused => (ErrorKind::ConnectionRefused, "the connection was refused"),
        Code::ConnectionTerminated | Code::HttpResponseIncomplete => (ErrorKind::UnexpectedEof, "the connection broke"),
        Code::ConnectionLimitReached => (ErrorKind::QuotaExceeded, "too many connections are open"),
        Code::TlsCertificateError => (ErrorKind::InvalidData, "the certificate is not trusted"),
        Code::TlsProtocolError | Code::TlsAlertReceived(_) => (ErrorKind::InvalidData, "the TLS handshake failed"),
        Code::HttpProtocolError => (ErrorKind::InvalidData, "the answer is cut short, or is not HTTP"),
        Code::HttpRequestBodySize(_) => (ErrorKind::InvalidInput, "the body is too large, or not of the stated length"),
        Code::HttpResponseBodySize(_) => (ErrorKind::FileTooLarge, "the answer is too large"),
        Code::DnsTimeout
        | Code::ConnectionTimeout
        | Code::ConnectionReadTimeout
        | Code::ConnectionWriteTimeout
        | Code::HttpResponseTimeout => return timed_out(),
        Code::InternalError(Some(text)) => return Error::other(text),
        other => return Error::other(format!("the request failed ({other:?})")),
    };
    Error::new(kind, text)
}
