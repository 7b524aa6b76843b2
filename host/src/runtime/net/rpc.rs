//! The daemon's RPC, by method. The guest's request is checked and rebuilt; the reply's body comes back unchanged.

use std::io;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE, HOST};
use http::{Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, Full};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpStream, UnixStream};

use super::policy::Daemon;
use super::rpc_method::{self, Call};
use super::stand_in::{self, Asked, Reply, plain};
use super::{Duplex, GUEST_RPC_USER, Network, Wire};
use crate::runtime::Refusal;

pub(super) fn serve(network: Network) -> Box<dyn Duplex> {
    stand_in::serve(move |request| answer(network.clone(), request))
}

async fn answer(network: Network, request: Request<Bytes>) -> Reply {
    let policy = &network.0.policy;
    let (login, target) = split_login(&request);
    if login != Some(format!("{GUEST_RPC_USER}:{}", policy.rpc_secret)) {
        let mut reply = plain(StatusCode::UNAUTHORIZED, "log in with NZBOP_CONTROLUSERNAME and NZBOP_CONTROLPASSWORD");
        reply.headers_mut().insert("www-authenticate", http::HeaderValue::from_static("Basic realm=\"NZBGet\""));
        return reply;
    }
    let call = match Call::parse(request.method(), &target, request.body()) {
        Ok(call) => call,
        Err(why) => {
            let error = network.refuse(Refusal::outright("a request to the daemon".into(), why));
            return plain(StatusCode::BAD_REQUEST, &error.to_string());
        }
    };
    if let Some(method) = call.methods.iter().find(|method| !policy.rpc_methods.contains(method)) {
        let needs = rpc_method::capability_for(method).map(|capability| (capability, method.clone()));
        let error = network.refuse(Refusal { what: format!("the RPC method {method}"), needs, why: None });
        return plain(StatusCode::FORBIDDEN, &error.to_string());
    }
    if let Some(Err(refusal)) = call.fetch.as_ref().map(|fetch| policy.let_daemon_fetch(fetch)) {
        return plain(StatusCode::FORBIDDEN, &network.refuse(refusal).to_string());
    }
    call.methods.iter().for_each(|method| network.note_contact(format!("RPC {method}")));

    match &network.0.wire {
        Wire::Cut => plain(StatusCode::SERVICE_UNAVAILABLE, "this is a dry run, so nothing is sent"),
        Wire::Canned(responder) => {
            let Call { target, methods, body, .. } = call;
            stand_in::whole(responder(Asked {
                method: request.method().to_string(),
                url: target,
                rpc_methods: methods,
                body,
            }))
        }
        Wire::Real { .. } => {
            let forwarded = forward(&policy.daemon, request.method().clone(), call).await;
            forwarded
                .unwrap_or_else(|error| plain(StatusCode::BAD_GATEWAY, &format!("cannot reach the daemon: {error}")))
        }
    }
}

/// The login from the header or from `/user:password/jsonrpc`, and the rest of the target.
fn split_login(request: &Request<Bytes>) -> (Option<String>, String) {
    let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
    let target = target.strip_prefix("/nzbget").filter(|rest| rest.starts_with('/')).unwrap_or(target);
    if let Some((login, rest)) =
        target.get(1..).and_then(|it| it.split_once('/')).filter(|(first, _)| first.contains(':'))
    {
        return (Some(percent_encoding::percent_decode_str(login).decode_utf8_lossy().into()), format!("/{rest}"));
    }
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let login = header.and_then(|(_, encoded)| String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok());
    (login, target.into())
}

#[cfg(feature = "cli")]
pub(crate) const UNREACHABLE: &str = "it cannot be reached";

/// Calls a method that takes no parameters, on nzbox's own behalf, and gives its result.
#[cfg(feature = "cli")]
pub(crate) async fn ask(daemon: &Daemon, method: &str) -> Result<serde_json::Value, String> {
    const MAX_REPLY_BYTES: usize = 32 << 20;
    let call = Call::parse(&Method::POST, "/jsonrpc", format!(r#"{{"method": "{method}", "params": []}}"#).as_bytes())?;
    let reply = forward(daemon, Method::POST, call).await.map_err(|error| format!("{UNREACHABLE}: {error}"))?;
    if !reply.status().is_success() {
        return Err(format!("it answers {} to the config's ControlUsername and ControlPassword", reply.status()));
    }
    let body = http_body_util::Limited::new(reply.into_body(), MAX_REPLY_BYTES).collect().await;
    let text = crate::base::text::decode(&body.map_err(|error| error.to_string())?.to_bytes());
    let result = text.parse::<serde_json::Value>().ok().and_then(|mut reply| Some(reply.get_mut("result")?.take()));
    result.ok_or_else(|| "its answer makes no sense".into())
}

async fn forward(
    daemon: &Daemon,
    method: Method,
    call: Call,
) -> Result<Reply, Box<dyn std::error::Error + Send + Sync>> {
    let stream: Box<dyn Duplex> = match daemon.host.as_deref() {
        None => return Err(io::Error::other("none is configured; give --config").into()),
        Some(socket) if socket.starts_with('/') => Box::new(UnixStream::connect(socket).await?),
        Some("" | "0.0.0.0") => Box::new(TcpStream::connect(("127.0.0.1", daemon.port)).await?),
        Some("::") => Box::new(TcpStream::connect(("::1", daemon.port)).await?),
        Some(host) => Box::new(TcpStream::connect((host, daemon.port)).await?),
    };
    let (mut sender, driver) =
        hyper::client::conn::http1::Builder::new().title_case_headers(true).handshake(TokioIo::new(stream)).await?;
    tokio::spawn(driver);
    let request = Request::builder()
        .method(method)
        .uri(&call.target)
        .header(HOST, "localhost")
        .header(CONTENT_TYPE, if call.target.starts_with("/xmlrpc") { "text/xml" } else { "application/json" })
        .header(
            AUTHORIZATION,
            format!("Basic {}", BASE64_STANDARD.encode(crate::base::os_text::to_bytes(&daemon.login))),
        );
    let (head, body) = sender.send_request(request.body(Full::new(call.body))?).await?.into_parts();

    // No other header is passed on: the daemon's cookie is as good as its password.
    let mut reply = Response::new(body.boxed());
    *reply.status_mut() = head.status;
    reply.headers_mut().extend(head.headers.get(CONTENT_TYPE).map(|value| (CONTENT_TYPE, value.clone())));
    Ok(reply)
}
