//! The HTTP client: all of it that is the same in the sandbox and natively.

use std::fmt;
use std::io::{Error, ErrorKind, Read, Result};
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};

use super::url::Url;
use super::{Value, from_server, platform, timed_out};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
/// Keeps `Duration::MAX` from overflowing a clock.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 60 * 60);
const MAX_REDIRECTS: usize = 10;
/// Any other header may be a credential, as `X-Api-Key` is.
const HEADERS_FOR_ANY_ORIGIN: [&str; 5] = ["accept", "accept-language", "content-type", "range", "user-agent"];

/// An HTTP or HTTPS request.
///
/// Up to ten redirects are followed. When one leads to another origin, every header that could be a credential stays
/// behind. Errors name the server, but never the path.
///
/// ```no_run
/// use nzbox_sdk::net::{Request, json};
///
/// let request = Request::post("https://example.org/hook").json(&json!({ "text": "Done" }));
/// let reply = request.send()?.error_for_status()?.text()?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[must_use = "a request does nothing until it is sent"]
pub struct Request<'a> {
    method: String,
    url: String,
    headers: Vec<(String, String)>,
    body: Body<'a>,
    timeout: Duration,
}

enum Body<'a> {
    None,
    Bytes(Vec<u8>),
    Stream(Box<dyn Read + 'a>, Option<u64>),
}

/// The answer to a [`Request`]. [`Read`] streams its body.
pub struct Response {
    reply: Reply,
    server: String,
}

/// One request to one server, as a platform sends it.
pub(super) struct Hop<'a> {
    pub(super) method: &'a str,
    pub(super) url: &'a Url,
    pub(super) headers: Vec<(String, String)>,
    pub(super) body: Option<&'a mut dyn Read>,
    pub(super) timeout: Duration,
}

/// What a platform got back.
pub(super) struct Reply {
    pub(super) status: u16,
    pub(super) headers: Vec<(String, String)>,
    pub(super) body: Box<dyn Read>,
}

impl<'a> Request<'a> {
    /// A request with any method. A user and password in the URL become [`basic_auth`](Self::basic_auth).
    pub fn new(method: &str, url: &str) -> Self {
        let method = method.to_ascii_uppercase();
        // Many servers refuse these without a length.
        let body = if matches!(&*method, "POST" | "PUT" | "PATCH") { Body::Bytes(Vec::new()) } else { Body::None };
        Self { method, url: url.to_owned(), headers: Vec::new(), body, timeout: DEFAULT_TIMEOUT }
            .header("user-agent", concat!("nzbox-sdk/", env!("CARGO_PKG_VERSION")))
    }

    /// A GET request.
    pub fn get(url: &str) -> Self {
        Self::new("GET", url)
    }

    /// A POST request.
    pub fn post(url: &str) -> Self {
        Self::new("POST", url)
    }

    /// Sets a header, in place of any earlier one of that name. `Content-Length` always comes from the body.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        let name = name.to_ascii_lowercase();
        self.headers.retain(|(earlier, _)| *earlier != name);
        if name != "content-length" {
            self.headers.push((name, value.to_owned()));
        }
        self
    }

    /// Logs in with HTTP Basic authentication.
    pub fn basic_auth(self, user: &str, password: &str) -> Self {
        self.header("authorization", &format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
    }

    /// Sets the body.
    pub fn body(self, bytes: impl Into<Vec<u8>>) -> Self {
        Self { body: Body::Bytes(bytes.into()), ..self }
    }

    /// Sets a JSON body, and its content type.
    pub fn json(self, value: &Value) -> Self {
        self.header("content-type", "application/json").body(value.to_string())
    }

    /// Streams the body, in chunks if its length is unknown. A redirect that needs it a second time is an error.
    pub fn body_from(self, reader: impl Read + 'a, length: Option<u64>) -> Self {
        Self { body: Body::Stream(Box::new(reader), length), ..self }
    }

    /// Bounds the whole exchange, with its redirects and the reading of the answer. The default is 60 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(LONGEST_TIMEOUT), ..self }
    }

    /// Sends the request and waits for the headers of the answer. Any status is `Ok`.
    ///
    /// When the sandbox refuses, the error's kind is [`ErrorKind::PermissionDenied`].
    pub fn send(mut self) -> Result<Response> {
        let started = Instant::now();
        let mut url = Url::parse(&self.url)?;
        if let Some((user, password)) = url.credentials() {
            self = self.basic_auth(&user, &password);
        }
        for _ in 0..=MAX_REDIRECTS {
            let name_server = |error| from_server(&url.authority, error);
            let reply = self.send_to(&url, self.timeout.saturating_sub(started.elapsed())).map_err(name_server)?;
            let response = Response { reply, server: url.authority.clone() };
            let (status @ (301..=303 | 307 | 308), Some(location)) = (response.status(), response.header("location"))
            else {
                return Ok(response);
            };
            let next = url.join(location).map_err(name_server)?;
            self.follow(status, url.same_origin(&next)).map_err(name_server)?;
            url = next;
        }
        Err(from_server(&url.authority, Error::other("too many redirects")))
    }

    fn send_to(&mut self, url: &Url, timeout: Duration) -> Result<Reply> {
        if timeout.is_zero() {
            return Err(timed_out());
        }
        let mut unread;
        let (body, length): (Option<&mut dyn Read>, _) = match &mut self.body {
            Body::None => (None, None),
            Body::Bytes(bytes) => {
                unread = bytes.as_slice();
                (Some(&mut unread), Some(bytes.len() as u64))
            }
            Body::Stream(reader, length) => (Some(reader), *length),
        };
        let mut headers = self.headers.clone();
        headers.extend(length.map(|length| ("content-length".to_owned(), length.to_string())));
        platform::send(Hop { method: &self.method, url, headers, body, timeout })
    }

    /// Changes the request as a browser would.
    fn follow(&mut self, status: u16, same_origin: bool) -> Result<()> {
        if (status == 303 && self.method != "HEAD") || (status < 303 && self.method == "POST") {
            (self.method, self.body) = ("GET".to_owned(), Body::None);
            self.headers.retain(|(name, _)| !name.starts_with("content-"));
        } else if matches!(self.body, Body::Stream(..)) {
            return Err(Error::new(ErrorKind::Unsupported, "a streamed body cannot be sent again after a redirect"));
        }
        self.headers.retain(|(name, _)| same_origin || HEADERS_FOR_ANY_ORIGIN.contains(&name.as_str()));
        Ok(())
    }
}

impl Response {
    /// Such as 200.
    pub fn status(&self) -> u16 {
        self.reply.status
    }

    /// The first header of this name, in any letter case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.reply.headers.iter().find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    /// Turns any status but 2xx into an error that quotes the start of the body.
    pub fn error_for_status(mut self) -> Result<Self> {
        if (200..300).contains(&self.status()) {
            return Ok(self);
        }
        let mut start = Vec::new();
        // The status is the error. The body only adds to it, if it can be had.
        let _ = self.by_ref().take(300).read_to_end(&mut start);
        let start = String::from_utf8_lossy(&start);
        let separator = if start.trim().is_empty() { "" } else { ": " };
        Err(Error::other(format!("{} answered with status {}{separator}{}", self.server, self.status(), start.trim())))
    }

    /// Reads the whole body as text. Bytes that are not UTF-8 become U+FFFD.
    pub fn text(mut self) -> Result<String> {
        let mut bytes = Vec::new();
        self.read_to_end(&mut bytes)?;
        Ok(String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()))
    }

    /// Reads the whole body as JSON.
    pub fn json(self) -> Result<Value> {
        let server = self.server.clone();
        serde_json::from_str(&self.text()?)
            .map_err(|error| Error::new(ErrorKind::InvalidData, format!("{server}: the answer is not JSON: {error}")))
    }
}

impl Read for Response {
    fn read(&mut self, buffer: &mut [u8]) -> Result<usize> {
        self.reply.body.read(buffer).map_err(|error| from_server(&self.server, error))
    }
}

/// Leaves out the URL and the headers, which may be secret.
impl fmt::Debug for Request<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Request").field("method", &self.method).finish_non_exhaustive()
    }
}

impl fmt::Debug for Response {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter
            .debug_struct("Response")
            .field("server", &self.server)
            .field("status", &self.status())
            .finish_non_exhaustive()
    }
}
