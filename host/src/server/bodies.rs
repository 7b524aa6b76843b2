//! Requests' bodies: how large one may be, how much memory all may take, and whether one was read to its end.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::Request;
use http::StatusCode;
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::api::Answer;
use super::calls::Ticket;
use super::problem::Problem;
use super::state::Server;

const BODY_TIME: Duration = Duration::from_secs(60);
/// Room is counted in whole ones, so a smaller body never waits.
const UNIT_BYTES: u64 = 256 << 10;

/// Room for two of the largest bodies.
pub(super) fn room(max_mib: u32) -> Arc<Semaphore> {
    Arc::new(Semaphore::new((2 * (u64::from(max_mib.max(16)) << 20) / UNIT_BYTES) as usize))
}

/// The ticket holds the body's room until its call has ended.
pub(super) async fn read_body(server: &Server, ticket: &mut Ticket, mut body: Body) -> Answer<Bytes> {
    let (mib, most) = (server.options.max_body, u64::from(server.options.max_body) << 20);
    let too_large = || {
        let message = format!("the body is larger than {mib} MiB; see --max-body");
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too-large", message)
    };
    let announced = body.size_hint().exact();
    if announced > Some(most) {
        return Err(too_large());
    }
    let reading = async {
        let (mut bytes, mut deadline) = (Vec::new(), tokio::time::Instant::now() + BODY_TIME);
        let late = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "timeout", "the body took over a minute");
        while let Some(frame) = tokio::time::timeout_at(deadline, body.frame()).await.map_err(late)? {
            let frame = frame.map_err(|error| Problem::invalid(format!("the body is cut short: {error}")))?;
            let data = frame.into_data().unwrap_or_default();
            let length = (bytes.len() + data.len()) as u64;
            if length > most {
                return Err(too_large());
            }
            if ticket.room.is_none() && announced.unwrap_or(length) >= UNIT_BYTES {
                // All at once, or two bodies could each wait for the other's.
                let wanted =
                    server.body_room.clone().acquire_many_owned((announced.unwrap_or(most) / UNIT_BYTES) as u32);
                let room = timeout(BODY_TIME, wanted).await.ok().and_then(Result::ok);
                ticket.room =
                    Some(room.ok_or_else(|| Problem::busy("other large bodies are in use; try again shortly"))?);
                bytes.reserve_exact(announced.unwrap_or_default().saturating_sub(bytes.len() as u64) as usize);
                deadline = tokio::time::Instant::now() + BODY_TIME;
            }
            bytes.extend_from_slice(&data);
        }
        ticket.room = ticket.room.take().and_then(|mut room| room.split(bytes.len() / UNIT_BYTES as usize));
        Ok(bytes.into())
    };
    let stopping = || Err(Problem::unavailable("the server is stopping"));
    server.stopping.run_until_cancelled(reading).await.unwrap_or_else(stopping)
}

/// Gives the request back, and a way to ask whether some of its body is still unread.
pub(super) fn follow(request: Request) -> (Request, impl Fn() -> bool) {
    let has_ended = Arc::new(AtomicBool::new(request.body().is_end_stream()));
    let request = request.map(|body| Body::new(Followed { body, has_ended: has_ended.clone() }));
    (request, move || !has_ended.load(Ordering::Relaxed))
}

struct Followed {
    body: Body,
    has_ended: Arc<AtomicBool>,
}

impl http_body::Body for Followed {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        self.has_ended.store(frame.is_none(), Ordering::Relaxed);
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
