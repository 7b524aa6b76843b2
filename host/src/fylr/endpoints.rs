//! What `%_input.url%` and `%_output.url%` lead to: a port on loopback that lasts for one exec.

use std::convert::Infallible;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

use super::error::final_status;
use super::output::Piece;
use crate::base::threads::locked;

const STATUS_HEADER: &str = "x-fylr-response-status";
const MAX_CONNECTIONS: usize = 32;
/// These describe the plugin's own request or connection. In the answer they would break its framing.
const NOT_COPIED: [&str; 10] = [
    STATUS_HEADER,
    "host",
    "connection",
    "keep-alive",
    "content-length",
    "transfer-encoding",
    "te",
    "trailer",
    "upgrade",
    "expect",
];

pub(super) struct Endpoints {
    pub(super) input_url: String,
    pub(super) output_url: String,
    state: Arc<State>,
    _server: AbortOnDropHandle<()>,
}

struct State {
    /// Any process of this machine can connect, so the path holds a secret. Hashes compare in constant time.
    secret: blake3::Hash,
    input: Bytes,
    input_type: Option<HeaderValue>,
    answer: mpsc::Sender<Piece>,
    is_written: AtomicBool,
    complaint: Mutex<Option<&'static str>>,
}

impl Endpoints {
    pub(super) fn start(
        input: Bytes,
        input_type: Option<HeaderValue>,
        answer: mpsc::Sender<Piece>,
    ) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
        listener.set_nonblocking(true)?;
        let secret = format!("{:032x}", rand::random::<u128>());
        let base = format!("http://{}/{secret}", listener.local_addr()?);
        let secret = blake3::hash(secret.as_bytes());
        let state =
            Arc::new(State { secret, input, input_type, answer, is_written: false.into(), complaint: None.into() });
        let _server = AbortOnDropHandle::new(tokio::spawn(serve(TcpListener::from_std(listener)?, state.clone())));
        Ok(Self { input_url: format!("{base}/reader"), output_url: format!("{base}/writer"), state, _server })
    }

    /// What went wrong at the writer. The answer is then not whole, whatever the exit code.
    pub(super) fn complaint(&self) -> Option<&'static str> {
        *locked(&self.state.complaint)
    }
}

async fn serve(listener: TcpListener, state: Arc<State>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        if connections.len() < MAX_CONNECTIONS {
            let state = state.clone();
            let service = hyper::service::service_fn(move |request| {
                let state = state.clone();
                async move { Ok::<_, Infallible>(state.respond(request).await) }
            });
            let mut http = hyper::server::conn::http1::Builder::new();
            connections.spawn(http.half_close(true).serve_connection(TokioIo::new(stream), service));
        }
    }
}

fn plain(status: StatusCode, text: &'static str) -> Response<Full<Bytes>> {
    let mut response = Response::new(text.into());
    *response.status_mut() = status;
    response
}

impl State {
    async fn respond(&self, request: Request<Incoming>) -> Response<Full<Bytes>> {
        let (secret, endpoint) = request.uri().path().trim_start_matches('/').split_once('/').unwrap_or_default();
        match (blake3::hash(secret.as_bytes()) == self.secret, endpoint, request.method()) {
            (true, "reader", &Method::GET | &Method::HEAD) => {
                let mut response = Response::new(Full::new(self.input.clone()));
                response.headers_mut().extend(self.input_type.clone().map(|value| (header::CONTENT_TYPE, value)));
                response
            }
            (true, "writer", &Method::POST | &Method::PUT) => self.write(request).await,
            (true, "reader" | "writer", _) => {
                plain(StatusCode::METHOD_NOT_ALLOWED, "GET the input, and POST the output\n")
            }
            _ => plain(StatusCode::NOT_FOUND, "there is no such endpoint\n"),
        }
    }

    async fn write(&self, request: Request<Incoming>) -> Response<Full<Bytes>> {
        if self.is_written.swap(true, Ordering::SeqCst) {
            return plain(StatusCode::CONFLICT, "the output has been written already\n");
        }
        let (head, mut body) = request.into_parts();
        let parse = |value: &HeaderValue| final_status(value.to_str().ok()?.parse().ok()?);
        let Some(status) = head.headers.get(STATUS_HEADER).map_or(Some(None), |value| parse(value).map(Some)) else {
            let complaint = "x-fylr-response-status must be a number from 200 to 599";
            *locked(&self.complaint) = Some(complaint);
            return plain(StatusCode::BAD_REQUEST, complaint);
        };
        *locked(&self.complaint) = Some("it did not finish its request to %_output.url%; wait for the reply");
        let _ = self.answer.send(Piece::Head(status, copied(head.headers))).await;
        while let Some(frame) = body.frame().await {
            let Ok(frame) = frame else { return plain(StatusCode::BAD_REQUEST, "the body is cut short\n") };
            if let Ok(data) = frame.into_data() {
                let _ = self.answer.send(Piece::Data(data)).await;
            }
        }
        *locked(&self.complaint) = None;
        plain(StatusCode::OK, "")
    }
}

fn copied(mut headers: HeaderMap) -> HeaderMap {
    for name in NOT_COPIED {
        headers.remove(name);
    }
    headers
}
