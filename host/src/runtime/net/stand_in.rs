//! HTTP servers inside this process, reached through a pipe in memory. No other process can connect to one.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;

use super::Duplex;
use super::policy::Host;

/// Room for the NZB of a very large download, in base64.
const MAX_BODY_MIB: usize = 64;

/// A request that a test has to answer.
#[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only test cases answer requests"))]
pub(crate) struct Asked {
    pub(crate) method: String,
    pub(crate) url: String,
    /// For a call to the daemon.
    pub(crate) rpc_methods: Vec<String>,
    pub(crate) body: Bytes,
}

pub(crate) type Responder = Arc<dyn Fn(Asked) -> Response<Bytes> + Send + Sync>;

pub(super) type Reply = Response<BoxBody<Bytes, hyper::Error>>;

pub(super) fn whole(response: Response<Bytes>) -> Reply {
    response.map(|body| Full::new(body).map_err(|never| match never {}).boxed())
}

pub(super) fn plain(status: StatusCode, text: &str) -> Reply {
    let mut response = Response::new(format!("nzbox: {text}\n").into());
    *response.status_mut() = status;
    whole(response)
}

/// The guest's end of a connection to a server that calls `answer` with each whole request.
pub(super) fn serve<F>(answer: impl Fn(Request<Bytes>) -> F + Clone + Send + 'static) -> Box<dyn Duplex>
where
    F: Future<Output = Reply> + Send + 'static,
{
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        let answer = answer.clone();
        async move {
            let (head, body) = request.into_parts();
            let Some(body) = Limited::new(body, MAX_BODY_MIB << 20).collect().await.ok() else {
                return Ok(plain(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    &format!("the request is cut short or over {MAX_BODY_MIB} MiB"),
                ));
            };
            Ok::<_, Infallible>(answer(Request::from_parts(head, body.to_bytes())).await)
        }
    });
    let (guest_end, server_end) = tokio::io::duplex(64 << 10);
    let mut server = hyper::server::conn::http1::Builder::new();
    tokio::spawn(
        server.title_case_headers(true).auto_date_header(false).serve_connection(TokioIo::new(server_end), service),
    );
    Box::new(guest_end)
}

pub(super) fn canned(responder: &Responder, host: &Host, port: u16, uses_tls: &Arc<AtomicBool>) -> Box<dyn Duplex> {
    let (responder, host, uses_tls) = (responder.clone(), host.clone(), uses_tls.clone());
    serve(move |request| {
        let origin = match (uses_tls.load(Ordering::Relaxed), port) {
            (true, 443) => format!("https://{host}"),
            (false, 80) => format!("http://{host}"),
            (true, _) => format!("https://{host}:{port}"),
            (false, _) => format!("http://{host}:{port}"),
        };
        let (method, url) = (request.method().to_string(), format!("{origin}{}", request.uri()));
        std::future::ready(whole(responder(Asked { method, url, rpc_methods: Vec::new(), body: request.into_body() })))
    })
}
