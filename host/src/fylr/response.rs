//! Turns what an exec writes into an HTTP response, by fylr's rules.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use http_body::{Frame, SizeHint};

use super::error::{ApiError, Error};
use super::exec::{Exec, Failure, Next, Running};
use super::output::Piece;

/// Up to here the answer is held back, so that a failure can still reach the headers.
const HELD_BYTES: usize = 4096;
/// Below this, a failure also sets the status.
const SHORT_BYTES: usize = 2048;
const MAX_HEADER_BYTES: usize = 1000;

/// The body of a plugin's answer. It ends in an error if the plugin fails after the headers have gone out.
///
/// Dropping it stops the plugin.
pub struct Body {
    held: Bytes,
    rest: Option<Running>,
}

pub(super) async fn respond(exec: Exec) -> Response<Body> {
    let (started, mut running) = (Instant::now(), exec.start());
    let (mut response, mut held) = (Response::new(()), Vec::new());
    let ending = loop {
        match running.next().await {
            Next::End(ending) => break Some(ending),
            Next::Piece(Piece::Data(data)) => held.extend(data),
            Next::Piece(Piece::Head(status, headers)) => {
                (*response.status_mut(), *response.headers_mut()) = (status.unwrap_or_default(), headers);
            }
        }
        if held.len() > HELD_BYTES {
            break None;
        }
    };
    let rest = ending.is_none().then_some(running);
    if let Some(ending) = ending {
        judge(&mut response, &mut held, ending.err());
    }
    let headers = response.headers_mut();
    if !held.is_empty() {
        headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static(sniff(&held, rest.is_none())));
    }
    let timing = format!("exec;dur={:.3}", started.elapsed().as_secs_f64() * 1000.0);
    add_header(headers, "server-timing", &timing);
    response.map(|()| Body { held: held.into(), rest })
}

/// For an exec that has ended before anything was sent.
fn judge(response: &mut Response<()>, body: &mut Vec<u8>, failure: Option<Failure>) {
    let has_exited = failure.as_ref().is_none_or(|failure| failure.has_exited);
    let written = serde_json::from_slice(body).ok().filter(|_| has_exited);
    let own_error = written.and_then(|json| ApiError::find(&json, failure.is_some()));
    let Some(message) = failure.map(|failure| failure.message).or_else(|| own_error.as_ref().map(ApiError::to_string))
    else {
        return;
    };
    add_header(response.headers_mut(), "x-execserver-error", &message);
    let error = match own_error {
        Some(error) => {
            add_header(response.headers_mut(), "x-fylr-error-code", error.code());
            Error::Rejected(error)
        }
        None if body.is_empty() || !has_exited => Error::Failed(message),
        None if body.len() < SHORT_BYTES => return *response.status_mut() = StatusCode::INTERNAL_SERVER_ERROR,
        None => return,
    };
    *response.status_mut() = error.status();
    response.headers_mut().remove(header::CONTENT_ENCODING);
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    *body = error.to_json().to_string().into();
}

/// A plugin's text stays one header, in ASCII.
fn add_header(headers: &mut HeaderMap, name: &'static str, text: &str) {
    let escaped = text.chars().map(|c| if matches!(c, ' '..='~') { c.into() } else { c.escape_default().to_string() });
    let mut text: String = escaped.take(MAX_HEADER_BYTES).collect();
    text.truncate(MAX_HEADER_BYTES);
    if let Ok(value) = HeaderValue::try_from(text) {
        headers.append(name, value);
    }
}

/// A program on stdout cannot name its type.
fn sniff(start: &[u8], is_whole: bool) -> &'static str {
    const MARKS: [(&[u8], &str); 9] = [
        (b"<!doctype html", "text/html; charset=utf-8"),
        (b"<html", "text/html; charset=utf-8"),
        (b"<?xml", "text/xml; charset=utf-8"),
        (b"%PDF-", "application/pdf"),
        (b"\x89PNG", "image/png"),
        (b"\xff\xd8\xff", "image/jpeg"),
        (b"GIF8", "image/gif"),
        (b"PK\x03\x04", "application/zip"),
        (b"\x1f\x8b", "application/gzip"),
    ];
    let start = start.trim_ascii_start();
    let is_json =
        || serde_json::from_slice::<serde::de::IgnoredAny>(start).map_or_else(|it| it.is_eof() && !is_whole, |_| true);
    let is_text = || !start.contains(&0) && str::from_utf8(start).map_or_else(|it| it.error_len().is_none(), |_| true);
    match MARKS.iter().find(|(mark, _)| start.get(..mark.len()).is_some_and(|own| own.eq_ignore_ascii_case(mark))) {
        Some((_, content_type)) => content_type,
        None if matches!(start, [b'{' | b'[', ..]) && is_json() => "application/json; charset=utf-8",
        None if is_text() => "text/plain; charset=utf-8",
        None => "application/octet-stream",
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        if !self.held.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.held)))));
        }
        while let Some(running) = &mut self.rest {
            match ready!(running.poll_next(context)) {
                Next::Piece(Piece::Data(data)) => return Poll::Ready(Some(Ok(Frame::data(data)))),
                Next::Piece(Piece::Head(..)) => {}
                Next::End(ending) => {
                    self.rest = None;
                    return Poll::Ready(ending.err().map(|failure| Err(Error::Failed(failure.message))));
                }
            }
        }
        Poll::Ready(None)
    }

    fn size_hint(&self) -> SizeHint {
        if self.rest.is_some() { SizeHint::new() } else { SizeHint::with_exact(self.held.len() as u64) }
    }
}

impl std::fmt::Debug for Body {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Body").finish_non_exhaustive()
    }
}
