//! Answers an extension's requests from a case, and keeps a record of them.

use std::sync::Mutex;

use bytes::Bytes;
use http::{Response, StatusCode};

use super::case::{Case, HttpReply, RpcReply};
use super::rpc::{self, Answer};
use super::tree::Tree;
use crate::base::os_text;
use crate::base::text::quoted;
use crate::base::threads::locked;
use crate::printable;
use crate::runtime::net::Asked;

/// Bounds on the record, so that an extension in a loop cannot fill the memory.
const MAX_REQUESTS: usize = 1000;
const MAX_BODY_BYTES: usize = 64 << 10;

#[derive(Clone, Default)]
pub(super) struct Traffic {
    pub(super) requests: Vec<String>,
    /// Requests without a reply, and replies without a request.
    pub(super) problems: Vec<String>,
}

pub(super) struct Replies(Mutex<State>);

struct State {
    http: Vec<Canned<Response<Bytes>>>,
    rpc: Vec<Canned<Answer>>,
    traffic: Traffic,
}

struct Canned<T> {
    /// A URL or an RPC method.
    target: String,
    http_method: Option<String>,
    reply: T,
    is_used: bool,
}

impl Replies {
    pub(super) fn new(case: &Case, tree: &Tree) -> Result<Self, String> {
        let http = case.http.iter().map(canned_http).collect::<Result<_, _>>()?;
        let rpc = case.rpc.iter().map(|reply| canned_rpc(reply, tree)).collect::<Result<_, _>>()?;
        Ok(Self(Mutex::new(State { http, rpc, traffic: Traffic::default() })))
    }

    pub(super) fn answer(&self, asked: &Asked) -> Response<Bytes> {
        let State { http, rpc, traffic } = &mut *locked(&self.0);
        if asked.rpc_methods.is_empty() {
            traffic.record(&format!("{} {}", asked.method, asked.url), &os_text::from_bytes(&asked.body));
            return next(http, &asked.url, &asked.method).unwrap_or_else(|| {
                traffic.complain(format!("no reply for {} {}; add an [[http]] with that url", asked.method, asked.url));
                let mut response = Response::new("nzbox: the case has no reply for this\n".into());
                *response.status_mut() = StatusCode::BAD_GATEWAY;
                response
            });
        }
        traffic.record(&format!("RPC {}", asked.rpc_methods.join(",")), &rpc::parameters(asked));
        let answers = asked.rpc_methods.iter().map(|method| {
            next(rpc, method, "").unwrap_or_else(|| {
                traffic.complain(format!("no reply for the RPC method {method}; add an [[rpc]] with that method"));
                Err("the case has no reply for this".into())
            })
        });
        rpc::response(asked, &answers.collect::<Vec<_>>())
    }

    pub(super) fn traffic(&self) -> Traffic {
        let State { http, rpc, traffic } = &*locked(&self.0);
        let mut traffic = traffic.clone();
        let unused_http = http.iter().filter(|it| !it.is_used).map(|it| &it.target);
        for target in unused_http.chain(rpc.iter().filter(|it| !it.is_used).map(|it| &it.target)) {
            traffic.complain(format!("a reply for {} was never asked for", quoted(target)));
        }
        traffic
    }
}

/// The first reply that fits and has not been used. After that, the last one repeats.
fn next<T: Clone>(replies: &mut [Canned<T>], target: &str, http_method: &str) -> Option<T> {
    let fits = |it: &Canned<T>| it.target == target && it.http_method.as_ref().is_none_or(|it| it == http_method);
    let index = replies.iter().position(|it| fits(it) && !it.is_used).or_else(|| replies.iter().rposition(fits))?;
    replies[index].is_used = true;
    Some(replies[index].reply.clone())
}

fn canned_http(given: &HttpReply) -> Result<Canned<Response<Bytes>>, String> {
    let refuse = |why: &dyn ToString| format!("the [[http]] for {}: {}", quoted(&given.url), why.to_string());
    let url: http::Uri = given.url.trim().parse().map_err(|error| refuse(&error))?;
    let (Some(scheme @ ("http" | "https")), Some(host)) = (url.scheme_str(), url.host()) else {
        return Err(refuse(&"start the url with http:// or https://"));
    };
    let port = url.port_u16().filter(|port| *port != if scheme == "http" { 80 } else { 443 });
    let (port, query) = (port.map(|port| format!(":{port}")), url.query().map(|query| format!("?{query}")));
    let target = format!(
        "{scheme}://{}{}{}{}",
        host.to_lowercase(),
        port.unwrap_or_default(),
        url.path(),
        query.unwrap_or_default()
    );
    let status = Some(given.status.unwrap_or(200)).filter(|status| (200..600).contains(status));
    let head = Response::builder().status(status.ok_or_else(|| refuse(&"give a status from 200 to 599"))?);
    let head = given.headers.iter().fold(head, |head, (name, value)| head.header(name, value));
    let reply = head.body(given.body.clone().into()).map_err(|error| refuse(&error))?;
    Ok(Canned { target, http_method: given.method.as_ref().map(|it| it.trim().to_uppercase()), reply, is_used: false })
}

fn canned_rpc(given: &RpcReply, tree: &Tree) -> Result<Canned<Answer>, String> {
    let reply = match (&given.result, &given.error) {
        (Some(result), None) => Ok(expanded(result, tree)),
        (None, Some(error)) => Err(error.clone()),
        _ => return Err(format!("the [[rpc]] for {} needs either a result or an error", quoted(&given.method))),
    };
    Ok(Canned { target: given.method.trim().to_lowercase(), http_method: None, reply, is_used: false })
}

fn expanded(value: &toml::Value, tree: &Tree) -> toml::Value {
    use toml::Value::{Array, String, Table};
    match value {
        String(text) => String(tree.expand(text)),
        Array(items) => Array(items.iter().map(|item| expanded(item, tree)).collect()),
        Table(table) => Table(table.iter().map(|(key, item)| (key.clone(), expanded(item, tree))).collect()),
        other => other.clone(),
    }
}

impl Traffic {
    fn record(&mut self, head: &str, body: &str) {
        if self.requests.len() == MAX_REQUESTS {
            return self.complain(format!("it made more than {MAX_REQUESTS} requests"));
        }
        let body = if body.len() > MAX_BODY_BYTES { format!("({} bytes)", body.len()) } else { body.into() };
        self.requests.push(printable(&format!("{head} {body}")).trim_end().into());
    }

    fn complain(&mut self, problem: String) {
        if self.problems.len() < MAX_REQUESTS && !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
    }
}
