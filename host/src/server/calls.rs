//! The calls that are under way: their bound, their live logs and their cancelling.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use axum::body::{Body, Bytes};
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use http_body::Frame;
use serde_json::{Value, json};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::problem::Problem;
use crate::base::text::quoted;
use crate::base::threads::locked;
use crate::{Call, LogEntry};

const ID_HEADER: &str = "x-call-id";
const JSON_LINES: &str = "application/x-ndjson";
/// How far a client may fall behind before it misses log lines. An extension never waits for it.
const MAX_UNREAD_LINES: usize = 4096;

type Table = Arc<Mutex<BTreeMap<String, Entry>>>;

pub(super) struct Calls {
    table: Table,
    places: Arc<Semaphore>,
    max: u32,
    stopping: CancellationToken,
}

struct Entry {
    path: String,
    started: jiff::Timestamp,
    cancel: CancellationToken,
}

/// One call's place. It is given up when the work has ended, which may be after the client has gone.
pub(super) struct Ticket {
    id: String,
    pub(super) cancel: CancellationToken,
    /// The memory that its body may take.
    pub(super) room: Option<OwnedSemaphorePermit>,
    table: Table,
    _place: OwnedSemaphorePermit,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        locked(&self.table).remove(&self.id);
    }
}

impl Calls {
    pub(super) fn new(max: u32, stopping: CancellationToken) -> Self {
        Self { table: Table::default(), places: Arc::new(Semaphore::new(max as usize)), max, stopping }
    }

    /// Takes a place, or refuses at once. A client may choose the id, to cancel by it later.
    pub(super) fn admit(&self, path: &str, headers: &HeaderMap) -> Result<Ticket, Problem> {
        let id = match headers.get(ID_HEADER).map(|id| id.to_str().unwrap_or_default()) {
            None => format!("{:016x}", rand::random::<u64>()),
            Some(id) if is_id(id) => id.into(),
            Some(_) => return Err(Problem::invalid("X-Call-Id takes 1 to 64 letters, digits, - and _")),
        };
        if self.stopping.is_cancelled() {
            return Err(Problem::unavailable("the server is stopping"));
        }
        let place = self.places.clone().try_acquire_owned().map_err(|_| {
            Problem::busy(format!("{} calls are under way; try again shortly, or raise --max-runs", self.max))
        })?;
        let (mut table, cancel) = (locked(&self.table), self.stopping.child_token());
        if table.contains_key(&id) {
            return Err(Problem::new(StatusCode::CONFLICT, "conflict", format!("the call {id} is still under way")));
        }
        table.insert(id.clone(), Entry { path: path.into(), started: jiff::Timestamp::now(), cancel: cancel.clone() });
        Ok(Ticket { id, cancel, room: None, table: self.table.clone(), _place: place })
    }

    pub(super) fn list(&self) -> Vec<Value> {
        let table = locked(&self.table);
        table.iter().map(|(id, entry)| json!({"id": id, "path": entry.path, "started": entry.started})).collect()
    }

    pub(super) fn cancel(&self, id: &str) -> Result<(), Problem> {
        let cancelled = locked(&self.table).get(id).map(|entry| entry.cancel.cancel());
        cancelled.ok_or_else(|| Problem::not_found(format!("no call with the id {} is under way", quoted(id))))
    }

    pub(super) async fn all_ended(&self) {
        drop(self.places.acquire_many(self.max).await);
    }
}

fn is_id(text: &str) -> bool {
    (1..=64).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
}

/// A call that has been let in, and the form in which its client wants the answer.
pub(super) struct Admitted {
    pub(super) ticket: Ticket,
    live: Option<(LiveLog, mpsc::Receiver<Bytes>)>,
}

#[derive(Clone)]
struct LiveLog {
    lines: mpsc::Sender<Bytes>,
    missed: Arc<AtomicU64>,
}

fn line(value: &Value) -> Bytes {
    format!("{value}\n").into()
}

impl Admitted {
    pub(super) fn new(ticket: Ticket, headers: &HeaderMap) -> Self {
        let mut accepted = headers.get_all(header::ACCEPT).iter().filter_map(|value| value.to_str().ok());
        let live = accepted.any(|types| types.contains(JSON_LINES)).then(|| {
            let (lines, unread) = mpsc::channel(MAX_UNREAD_LINES);
            (LiveLog { lines, missed: Arc::default() }, unread)
        });
        Self { ticket, live }
    }

    pub(super) fn cancellation(&self) -> CancellationToken {
        self.ticket.cancel.clone()
    }

    /// Lets this call cancel the library's, and follow its log.
    pub(super) fn attach<T>(&self, call: Call<T>) -> Call<T> {
        let call = call.cancel_on(self.cancellation().cancelled_owned());
        let Some((live, _)) = &self.live else { return call };
        let (lines, missed) = (live.lines.downgrade(), live.missed.clone());
        call.on_log(move |extension: &str, entry: &LogEntry| {
            super::state::log(extension, entry);
            let text = line(&json!({"type": "log", "extension": extension, "level": entry.level, "text": entry.text}));
            if lines.upgrade().is_none_or(|lines| lines.try_send(text).is_err()) {
                missed.fetch_add(1, Ordering::Relaxed);
            }
        })
    }

    /// Answers with what `work` gives. If the client goes away, the work is cancelled and still awaited.
    pub(super) async fn answer(self, work: impl Future<Output = Result<Value, Problem>> + Send + 'static) -> Response {
        let Self { ticket, live } = self;
        let (id, cancel_on_drop) = (ticket.id.clone(), ticket.cancel.clone().drop_guard());
        let opening = line(&json!({"type": "call", "id": id}));
        let work = tokio::spawn(async move { (work.await, ticket).0 });
        let result = async { work.await.unwrap_or_else(|error| Err(Problem::internal(error.to_string()))) };

        let mut response = match live {
            None => result.await.map(axum::Json).into_response(),
            Some((LiveLog { lines, missed }, unread)) => {
                tokio::spawn(async move {
                    let last = match result.await {
                        Ok(result) => {
                            json!({"type": "result", "missed": missed.load(Ordering::Relaxed), "result": result})
                        }
                        Err(problem) => json!({"type": "error", "error": problem.into_json()}),
                    };
                    let _ = lines.send(line(&last)).await;
                });
                let body = Lines { opening: Some(opening), unread, _cancel_on_drop: cancel_on_drop };
                ([(header::CONTENT_TYPE, JSON_LINES)], Body::new(body)).into_response()
            }
        };
        response
            .headers_mut()
            .extend(HeaderValue::try_from(id).ok().map(|id| (header::HeaderName::from_static(ID_HEADER), id)));
        response
    }
}

struct Lines {
    opening: Option<Bytes>,
    unread: mpsc::Receiver<Bytes>,
    _cancel_on_drop: DropGuard,
}

impl http_body::Body for Lines {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let next = self.opening.take().map_or_else(|| self.unread.poll_recv(context), |line| Poll::Ready(Some(line)));
        next.map(|line| line.map(|line| Ok(Frame::data(line))))
    }
}
