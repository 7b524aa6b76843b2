//! The page: denials, extensions, runs and the doctor's findings, in a browser.
//!
//! It has a port and a sign-in of its own. So the API's token opens nothing here, a fylr plugin's files are of another
//! origin, and the sandbox can refuse this port while a grant may still open the API's.

mod actions;
mod gate;
mod trees;
mod views;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use axum::Router;
use axum::response::{IntoResponse, Response};
use http::{StatusCode, header};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::connections;
use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::text::shown;
use crate::store::home::Home;
use crate::store::pages::{Presence, Served};
use crate::{Error, Host, Result};

/// 6790 is the API's, and 6791 NZBGet's for TLS.
pub(crate) const USUAL_PORT: u16 = 6792;

#[derive(Clone)]
pub(crate) struct PageOptions {
    /// `None` for loopback: on `port` if that is free, and else on any.
    pub(crate) listen: Option<SocketAddr>,
    pub(crate) port: u16,
    pub(crate) url: Option<String>,
}

type NewHost = Box<dyn Fn() -> Result<Host> + Send + Sync>;

struct Page {
    home: Home,
    /// NZBGet rewrites its config while the page runs, so each request reads it anew.
    new_host: NewHost,
    url: Option<http::Uri>,
    stopping: CancellationToken,
    /// Bounds the threads that read the history or run extensions.
    turns: Arc<tokio::sync::Semaphore>,
}

/// The fields of a query or a form.
#[derive(Default)]
struct Fields(Vec<(String, String)>);

impl Fields {
    fn parse(bytes: &[u8]) -> Self {
        Self(form_urlencoded::parse(bytes).into_owned().collect())
    }

    fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.0.iter().filter(move |(key, _)| key == name).map(|(_, value)| value.as_str())
    }

    fn get<'a>(&'a self, name: &'a str) -> &'a str {
        self.all(name).next().unwrap_or_default()
    }
}

/// Every link is relative, so that the page works under any path of a proxy.
fn link(name: &str, fields: &[(&str, &str)]) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    format!("./{name}{}{query}", if query.is_empty() { "" } else { "?" })
}

fn html(status: StatusCode, markup: maud::Markup) -> Response {
    (status, [(header::CONTENT_TYPE, "text/html; charset=utf-8")], markup.into_string()).into_response()
}

fn redirect(link: &str) -> Response {
    (StatusCode::SEE_OTHER, [(header::LOCATION, link)]).into_response()
}

/// Gives the address, and the work of serving until `stopping` fires.
pub(super) async fn open(
    options: &PageOptions,
    new_host: NewHost,
    stopping: CancellationToken,
) -> Result<(SocketAddr, impl Future<Output = ()> + use<>)> {
    let (host, loopback) = (new_host()?, |port| SocketAddr::from(([127, 0, 0, 1], port)));
    let wanted = options.listen.unwrap_or(loopback(options.port));
    let listener = match TcpListener::bind(wanted).await {
        Err(_) if options.listen.is_none() => TcpListener::bind(loopback(0)).await,
        bound => bound,
    };
    let cannot = PathBuf::from(wanted.to_string());
    let (address, listener) =
        listener.and_then(|it| Ok((it.local_addr()?, it))).cannot("serve the page on", &cannot)?;
    let config = host.0.setup().config.path("ConfigFile").map(|file| os_text::encode(&file).into());
    let presence = Presence::announce(&host.0.home, &Served { address, url: options.url.clone(), config })?;

    let url = options.url.as_ref().and_then(|url| url.parse().ok());
    let turns = Arc::new(tokio::sync::Semaphore::new(16));
    let page = Arc::new(Page { home: host.0.home.clone(), new_host, url, stopping: stopping.clone(), turns });
    let router = Router::new().fallback(move |request| gate::answer(page.clone(), request));
    Ok((address, async move {
        connections::serve(listener, router, stopping).await;
        drop(presence);
    }))
}

impl Page {
    fn host(&self) -> Result<Host> {
        let host = (self.new_host)()?;
        match host.home() == self.home.path() {
            true => Ok(host),
            false => Err(Error::Invalid(format!(
                "the config now leads to the home {}; restart the page",
                shown(host.home())
            ))),
        }
    }

    /// For a browser that has signed in. This blocks.
    fn route(&self, is_post: bool, name: &str, fields: &Fields) -> Response {
        let answer = || {
            if (is_post, name) == (false, "stamp") {
                return Ok(views::stamp(&self.home).into_response());
            }
            let host = &self.host()?;
            if is_post {
                return actions::carry_out(host, name, fields, &self.stopping);
            }
            views::show(host, name, fields).map(|markup| html(StatusCode::OK, markup))
        };
        answer().unwrap_or_else(|error| {
            let status = match error {
                Error::NotFound(_) => StatusCode::NOT_FOUND,
                Error::Invalid(_) => StatusCode::BAD_REQUEST,
                Error::Conflict(_) => StatusCode::CONFLICT,
                _ => StatusCode::INTERNAL_SERVER_ERROR,
            };
            html(status, views::failure(&error))
        })
    }
}
