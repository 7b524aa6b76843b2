//! The routes. `openapi.json` describes them.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, delete, get, post};
use axum::{Json, Router};
use http::{StatusCode, header};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::bodies::{self, read_body};
use super::calls::Admitted;
use super::connections::{self, Client};
use super::event::{self, Order};
use super::fylr_routes;
use super::problem::Problem;
use super::results::Page;
use super::state::Server;
use crate::base::text::quoted;
use crate::base::threads::blocking;
use crate::dispatch::outlooks;
use crate::{Call, Chain, Download, Event, Host, QueueEvent, Report};

const OPENAPI: &str = include_str!("../../openapi.json");
const MAX_WAITING_EVENTS: usize = 10_000;
const MAX_HISTORY: usize = 1000;
const MAX_WAIT_SECONDS: u64 = 300;

pub(super) type Shared = State<Arc<Server>>;
pub(super) type Answer<T = Json<Value>> = Result<T, Problem>;
type Segment = Result<Path<String>, PathRejection>;

pub(super) fn router(server: &Arc<Server>) -> Router {
    Router::new()
        .route("/health", get(async || Json(json!({"status": "ok"}))))
        .route("/metrics", get(metrics))
        .route("/api/v1/openapi.json", get(async || ([(header::CONTENT_TYPE, "application/json")], OPENAPI)))
        .route("/api/v1/extensions", get(extensions))
        .route("/api/v1/extensions/{name}", get(extension))
        .route("/api/v1/extensions/{name}/run", post(run))
        .route("/api/v1/events", post(send_event))
        .route("/api/v1/scan", post(scan_incoming))
        .route("/api/v1/results", get(results))
        .route("/api/v1/calls", get(async |State(server): Shared| Json(json!({"calls": server.calls.list()}))))
        .route("/api/v1/calls/{id}", delete(cancel))
        .route("/api/v1/history", get(past_runs))
        .route("/api/v1/history/{id}", get(past_run))
        .route("/api/v1/history/{id}/undo", post(undo))
        .route("/api/v1/history/{id}/redo", post(redo))
        .route("/api/v1/reload", post(reload))
        .route("/api/v1/plugin", get(fylr_routes::list))
        .route("/api/v1/plugin/extension/{plugin}/{*name}", any(fylr_routes::extension))
        .route("/api/v1/plugin/static/{plugin}/{*path}", get(fylr_routes::static_file))
        .fallback(async || Problem::not_found("there is no such route; see /api/v1/openapi.json"))
        .method_not_allowed_fallback(async || {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, "method-not-allowed", "this route takes another method")
        })
        .layer(from_fn_with_state(server.clone(), gate))
        .with_state(server.clone())
}

/// Every request passes here, so a new route needs the token without saying so.
async fn gate(State(server): Shared, request: Request, next: Next) -> Response {
    let is_let_in = request.uri().path() == "/health"
        || server.token.is_in(request.headers(), "authorization")
        || fylr_routes::has_token(&server.token, &request);
    let is_token_in_url = fylr_routes::is_in_query(&server.token, request.uri().query().unwrap_or_default());
    let is_strangers = !is_let_in || request.uri().path() == "/health";
    let is_turned_out =
        !is_strangers && request.extensions().get::<Arc<Client>>().is_some_and(|client| !client.trust());
    let (request, has_unread_body) = bodies::follow(request);
    let mut response = if is_turned_out {
        connections::too_many().into_response()
    } else if is_let_in {
        next.run(request).await
    } else {
        let message = "send the server's token as `Authorization: Bearer TOKEN`";
        Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", message).into_response()
    };
    // A plugin's page could read the token in its own URL. A client with no token must not hold a place, and what is
    // left of a body would be taken for the next request.
    for (applies, name, value) in [
        (is_token_in_url, "content-security-policy", "sandbox"),
        (is_token_in_url, "referrer-policy", "no-referrer"),
        (is_strangers || has_unread_body(), "connection", "close"),
    ] {
        if applies {
            response.headers_mut().insert(name, http::HeaderValue::from_static(value));
        }
    }
    server.metrics.count_response(response.status().as_u16());
    response
}

fn admit(server: &Server, request: &Request) -> Answer<Admitted> {
    Ok(Admitted::new(server.calls.admit(request.uri().path(), request.headers())?, request.headers()))
}

async fn metrics(State(server): Shared) -> impl IntoResponse {
    let text = server.metrics.render(&[
        ("nzbox_extensions", "Extensions that were found.", server.host.catalog().extensions().len()),
        ("nzbox_fylr_plugins", "fylr plugins that are loaded.", server.plugins().list().len()),
        ("nzbox_calls", "Calls under way.", server.calls.list().len()),
        ("nzbox_queue_waiting", "Queue events that wait.", server.queue.waiting()),
    ]);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

async fn extensions(State(server): Shared) -> Answer {
    blocking(move || {
        let catalog = server.host.catalog();
        let listed = catalog.extensions().iter().zip(outlooks(&server.host.0, catalog.extensions())?);
        let extensions: Vec<_> = listed.map(|(extension, outlook)| outlook.describe(extension)).collect();
        Ok(Json(json!({"extensions": extensions, "skipped": catalog.skipped()})))
    })
    .await
}

async fn extension(State(server): Shared, name: Segment) -> Answer {
    let found = [server.host.extension(&name?)?];
    blocking(move || Ok(Json(outlooks(&server.host.0, &found)?[0].describe(&found[0])))).await
}

async fn run(State(server): Shared, name: Segment, request: Request) -> Answer<Response> {
    let (extension, mut admitted) = (server.host.extension(&name?)?, admit(&server, &request)?);
    let Order { event, options, dry_run } =
        event::parse(&read_body(&server, &mut admitted.ticket, request.into_body()).await?)?;
    let call = server.host.run(&extension, event).dry_run(dry_run);
    let call = admitted.attach(options.into_iter().fold(call, |call, (name, value)| call.option(name, value)));
    let work = async move {
        let report = call.await?;
        server.metrics.count_runs([&report]);
        Ok(json!(report))
    };
    Ok(admitted.answer(work).await)
}

async fn send_event(State(server): Shared, request: Request) -> Answer<Response> {
    let mut admitted = admit(&server, &request)?;
    let Order { event, options, dry_run } =
        event::parse(&read_body(&server, &mut admitted.ticket, request.into_body()).await?)?;
    let for_one = |what: &str| Problem::invalid(format!("{what} for one extension; use /api/v1/extensions/NAME/run"));
    if dry_run || !options.is_empty() {
        return Err(for_one("`options` and `dry_run` are"));
    }
    let host = server.host.clone();
    Ok(match event {
        Event::Post(download) => run_chain(server, admitted, host.post_process(download)).await,
        Event::Scan(file) => run_chain(server, admitted, host.scan(file)).await,
        Event::Feed(feed, file) => run_chain(server, admitted, host.feed(feed, file)).await,
        Event::FeedItem(item) => run_chain(server, admitted, host.feed_item(item)).await,
        Event::Queue(event, download) => enqueue(server, admitted, event, download).await?,
        event => return Err(for_one(&format!("a {} event is", event.kind()))),
    })
}

fn counted(server: &Server, chain: &Chain<impl Serialize>) -> Answer<Value> {
    server.metrics.count_runs(&chain.reports);
    serde_json::to_value(chain).map_err(|error| Problem::internal(error.to_string()))
}

async fn run_chain<T: Serialize + Send + 'static>(
    server: Arc<Server>,
    admitted: Admitted,
    call: Call<Chain<T>>,
) -> Response {
    let call = admitted.attach(call);
    admitted.answer(async move { counted(&server, &call.await?) }).await
}

async fn enqueue(server: Arc<Server>, admitted: Admitted, event: QueueEvent, download: Download) -> Answer<Response> {
    if event == QueueEvent::NzbDownloaded {
        let cancellation = admitted.cancellation();
        let work = async move {
            match cancellation.run_until_cancelled(server.queue.downloaded(download)).await {
                _ if server.stopping.is_cancelled() => Err(Problem::unavailable("the server is stopping")),
                Some(chain) => counted(&server, &chain?),
                None => Err(Problem::new(StatusCode::CONFLICT, "cancelled", "the call was cancelled")),
            }
        };
        return Ok(admitted.answer(work).await);
    }
    if server.queue.waiting() >= MAX_WAITING_EVENTS {
        return Err(Problem::busy(format!("{MAX_WAITING_EVENTS} queue events are waiting; try again later")));
    }
    server.queue.notify(event, &download);
    Ok((StatusCode::ACCEPTED, Json(json!({"waiting": server.queue.waiting()}))).into_response())
}

async fn scan_incoming(State(server): Shared, request: Request) -> Answer<Response> {
    if !server.has_incoming_folder() {
        return Err(Problem::invalid("the server needs --config, with NzbDir or MainDir set"));
    }
    let admitted = admit(&server, &request)?;
    let call = admitted.attach(server.host.scan_incoming());
    let work = async move {
        let chains: Answer<Vec<_>> = call.await?.iter().map(|chain| counted(&server, chain)).collect();
        Ok(json!({"chains": chains?}))
    };
    Ok(admitted.answer(work).await)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ResultsQuery {
    after: Option<u64>,
    #[serde(default)]
    wait: u64,
}

async fn results(State(server): Shared, query: Result<Query<ResultsQuery>, QueryRejection>) -> Answer<Json<Page>> {
    let ResultsQuery { after, wait } = query?.0;
    let patience = Duration::from_secs(wait.min(MAX_WAIT_SECONDS));
    server.stopping.run_until_cancelled(server.results.wait(after, patience)).await;
    Ok(Json(server.results.page(after)))
}

async fn cancel(State(server): Shared, id: Segment) -> Answer<StatusCode> {
    server.calls.cancel(&id?).map(|()| StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HistoryQuery {
    limit: Option<usize>,
}

async fn past_runs(
    State(server): Shared,
    query: Result<Query<HistoryQuery>, QueryRejection>,
    request: Request,
) -> Answer<Response> {
    let limit = query?.limit.unwrap_or(50);
    if limit > MAX_HISTORY {
        return Err(Problem::invalid(format!("`limit` is at most {MAX_HISTORY}")));
    }
    // Reading the history takes memory, so it counts as a call.
    let work = server.host.history(limit);
    Ok(admit(&server, &request)?.answer(async move { Ok(json!({"runs": work.await?})) }).await)
}

/// Only the whole id counts. A part of one is for people at a terminal.
async fn find_run(server: Arc<Server>, id: String) -> Answer<Report> {
    blocking(move || {
        let found = crate::run::past_runs(&server.host.0.home, 1, |run| run.id == id)?.pop();
        found.ok_or_else(|| Problem::not_found(format!("no run has the id {}", quoted(&id))))
    })
    .await
}

async fn past_run(State(server): Shared, id: Segment, request: Request) -> Answer<Response> {
    let (Path(id), admitted) = (id?, admit(&server, &request)?);
    Ok(admitted.answer(async move { Ok(json!(find_run(server, id).await?)) }).await)
}

async fn undo(State(server): Shared, id: Segment, request: Request) -> Answer<Response> {
    take_back(server, id, request, Host::undo).await
}

async fn redo(State(server): Shared, id: Segment, request: Request) -> Answer<Response> {
    take_back(server, id, request, Host::redo).await
}

async fn take_back(
    server: Arc<Server>,
    id: Segment,
    request: Request,
    call: fn(&Host, Option<&str>) -> Call<Report>,
) -> Answer<Response> {
    let (Path(id), admitted) = (id?, admit(&server, &request)?);
    let work = async move {
        let run = find_run(server.clone(), id).await?;
        Ok(json!(call(&server.host, Some(&run.id)).await?))
    };
    Ok(admitted.answer(work).await)
}

async fn reload(State(server): Shared) -> Answer {
    let unusable =
        |error: crate::Error| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "not-reloaded", error.to_string());
    // A client that goes away must not leave it half done.
    let reloading = server.clone();
    let reloaded = tokio::spawn(async move { reloading.reload().await }).await;
    reloaded.map_err(|error| Problem::internal(error.to_string()))?.map_err(unusable)?;
    extensions(State(server)).await
}
