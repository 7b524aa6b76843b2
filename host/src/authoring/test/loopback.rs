//! The daemon that a native extension finds during a case.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use crate::Result;
use crate::base::error::IoContext;
use crate::runtime::net::rpc_method::Call;
use crate::runtime::net::{Asked, Responder};

const MAX_BODY_BYTES: usize = 64 << 20;

/// Listens until it is dropped.
pub(super) struct Loopback {
    pub(super) address: SocketAddr,
    _task: AbortOnDropHandle<()>,
}

impl Loopback {
    pub(super) async fn start(responder: Responder) -> Result<Self> {
        let place = Path::new("127.0.0.1");
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.cannot("listen on", place)?;
        let address = listener.local_addr().cannot("listen on", place)?;
        let task = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let responder = responder.clone();
                let service = hyper::service::service_fn(move |request| serve(responder.clone(), request));
                tokio::spawn(
                    hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service),
                );
            }
        });
        Ok(Self { address, _task: AbortOnDropHandle::new(task) })
    }
}

async fn serve(responder: Responder, request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    let response = read_call(request).await.map(&*responder).unwrap_or_else(|why| {
        let mut response = Response::new(format!("nzbox: {why}\n").into());
        *response.status_mut() = StatusCode::BAD_REQUEST;
        response
    });
    Ok(response.map(Full::new))
}

async fn read_call(request: Request<Incoming>) -> Result<Asked, &'static str> {
    let (head, body) = request.into_parts();
    let body =
        Limited::new(body, MAX_BODY_BYTES).collect().await.map_err(|_| "the request is cut short or too long")?;
    let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
    // A login may come first in the path. Any will do.
    let start = ["/jsonrpc", "/xmlrpc"].into_iter().filter_map(|protocol| target.find(protocol)).min();
    let Call { target, methods, body, .. } =
        Call::parse(&head.method, &target[start.unwrap_or(0)..], &body.to_bytes())?;
    Ok(Asked { method: head.method.to_string(), url: target, rpc_methods: methods, body })
}
