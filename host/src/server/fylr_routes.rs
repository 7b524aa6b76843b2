//! The routes under `/api/v1/plugin`, as fylr has them.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use axum::Json;
use axum::body::{Body, Bytes};
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, Request, State};
use axum::response::{IntoResponse, Response};
use http::header;
use http_body::Frame;
use serde_json::Value;
use tokio_util::io::ReaderStream;

use super::api::{Answer, Shared};
use super::bodies::read_body;
use super::problem::Problem;
use super::token::Token;
use crate::base::threads::blocking;
use crate::fylr;

type Segments = Result<Path<(String, String)>, PathRejection>;

/// fylr's other two ways to pass the token. They count on its routes alone, since URLs end up in logs.
pub(super) fn has_token(token: &Token, request: &Request) -> bool {
    let (path, query) = (request.uri().path(), request.uri().query().unwrap_or_default());
    (path == "/api/v1/plugin" || path.starts_with("/api/v1/plugin/"))
        && (token.is_in(request.headers(), "x-fylr-authorization") || is_in_query(token, query))
}

pub(super) fn is_in_query(token: &Token, query: &str) -> bool {
    fylr::query_pairs(query).any(|(name, value)| name == "access_token" && token.is(&value))
}

pub(super) async fn list(State(server): Shared) -> Json<Value> {
    Json(server.plugins().describe())
}

pub(super) async fn extension(State(server): Shared, segments: Segments, request: Request) -> Answer<Response> {
    let Path((plugin, name)) = segments?;
    let mut ticket = server.calls.admit(request.uri().path(), request.headers())?;
    let (mut head, body) = request.into_parts();
    let body = read_body(&server, &mut ticket, body).await?;
    // A page that was opened with the token in its URL passes that on.
    let referer = head.headers.get(header::REFERER).map(|url| String::from_utf8_lossy(url.as_bytes()));
    if referer.is_some_and(|url| url.split_once('?').is_some_and(|(_, query)| is_in_query(&server.token, query))) {
        head.headers.remove(header::REFERER);
    }
    if !is_in_query(&server.token, head.uri.query().unwrap_or_default()) {
        head.extensions.insert(fylr::TokenIsFylrs);
    }
    head.extensions.insert(ticket.cancel.clone());
    head.extensions.insert(Arc::new(ticket));

    let response = server.plugins().extension(&plugin, &name, Request::from_parts(head, body)).await?;
    server.metrics.count_plugin_call(&plugin, response.status().as_u16());
    if let Some(failure) = response.headers().get("x-execserver-error") {
        tracing::warn!("{}", failure.to_str().unwrap_or_default());
    }
    Ok(response.map(|body| Body::new(Flushed { body, failure: None })))
}

/// hyper drops what it has buffered when a body fails. Pausing first lets that go out.
struct Flushed {
    body: fylr::Body,
    failure: Option<fylr::Error>,
}

impl http_body::Body for Flushed {
    type Data = Bytes;
    type Error = fylr::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, fylr::Error>>> {
        if let Some(failure) = self.failure.take() {
            return Poll::Ready(Some(Err(failure)));
        }
        match ready!(Pin::new(&mut self.body).poll_frame(context)) {
            Some(Err(failure)) => {
                tracing::warn!("its answer is cut off: {}", self.failure.insert(failure));
                context.waker().wake_by_ref();
                Poll::Pending
            }
            frame => Poll::Ready(frame),
        }
    }

    fn size_hint(&self) -> http_body::SizeHint {
        self.body.size_hint()
    }
}

pub(super) async fn static_file(State(server): Shared, segments: Segments) -> Answer<Response> {
    let Path((plugin, path)) = segments?;
    // fylr has `base/` before the plugin's name.
    let below_base = path.split_once('/').filter(|_| plugin == "base" && server.plugins().get("base").is_err());
    let (plugin, path) = below_base.map_or((plugin, path.clone()), |(plugin, path)| (plugin.into(), path.into()));
    let content_type = content_type(&path).to_owned();
    let file = tokio::fs::File::from_std(blocking(move || server.plugins().get(&plugin)?.open_static(&path)).await?);
    let unreadable = |error: io::Error| Problem::internal(format!("cannot read the file: {error}"));
    let length = file.metadata().await.map_err(unreadable)?.len();
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_LENGTH, length.to_string()),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
    ];
    Ok((headers, Body::from_stream(ReaderStream::with_capacity(file, 64 << 10))).into_response())
}

/// What a web front end is made of. A crate's full table would cost each start of the launcher 4,000 relocations.
fn content_type(path: &str) -> &'static str {
    match path.rsplit_once('.').map(|(_, ending)| ending.to_ascii_lowercase()).as_deref().unwrap_or_default() {
        "html" | "htm" => "text/html",
        "css" => "text/css",
        "js" | "mjs" => "text/javascript",
        "json" | "map" => "application/json",
        "wasm" => "application/wasm",
        "xml" | "xsl" | "xslt" => "text/xml",
        "csv" => "text/csv",
        "txt" | "md" | "yml" | "yaml" => "text/plain",
        "pdf" => "application/pdf",
        "svg" => "image/svg+xml",
        "png" => "image/png",
        "jpg" | "jpeg" => "image/jpeg",
        "gif" => "image/gif",
        "webp" => "image/webp",
        "avif" => "image/avif",
        "ico" => "image/x-icon",
        "woff" => "font/woff",
        "woff2" => "font/woff2",
        "ttf" => "font/ttf",
        "otf" => "font/otf",
        "mp3" => "audio/mpeg",
        "mp4" => "video/mp4",
        "webm" => "video/webm",
        _ => "application/octet-stream",
    }
}
