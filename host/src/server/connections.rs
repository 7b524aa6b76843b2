//! Accepts connections, and bounds their number and how long a silent one stays.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use axum::Router;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::problem::Problem;

const MAX_CONNECTIONS: usize = 512;
/// Beyond these too, a connection is closed without a word.
const MAX_BEING_REFUSED: usize = 128;
/// For a request's head to arrive, which also ends an idle connection.
const HEAD_TIME: Duration = Duration::from_secs(60);
const MAX_HEAD_BYTES: usize = 64 << 10;
/// How long a client gets to take its last answer.
pub(super) const FAREWELL: Duration = Duration::from_secs(2);

/// One connection's client. Each of its requests carries this.
#[derive(Default)]
pub(super) struct Client {
    /// Settled once, so that no request starts on a connection that is being closed.
    keeps_place: OnceLock<bool>,
    turned_out: CancellationToken,
}

impl Client {
    /// Fails if it has been turned out.
    pub(super) fn trust(&self) -> bool {
        *self.keeps_place.get_or_init(|| true)
    }

    /// Fails if it is trusted.
    fn turn_out(&self) -> bool {
        self.keeps_place.set(false).inspect(|()| self.turned_out.cancel()).is_ok()
    }
}

pub(super) fn too_many() -> Problem {
    Problem::unavailable("too many connections are open; try again shortly")
}

/// Returns once `stopping` has fired and every connection has ended.
pub(super) async fn serve(listener: TcpListener, router: Router, stopping: CancellationToken) {
    let (places, refusals) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), Arc::new(Semaphore::new(MAX_BEING_REFUSED)));
    let (connections, mut strangers) = (TaskTracker::new(), VecDeque::<Weak<Client>>::new());
    while let Some(accepted) = stopping.run_until_cancelled(listener.accept()).await {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        strangers.retain(|client| client.upgrade().is_some_and(|it| it.keeps_place.get().is_none()));
        let mut place = places.clone().try_acquire_owned().ok();
        // Otherwise anyone could take every place, by connecting and saying nothing.
        while place.is_none()
            && let Some(oldest) = strangers.pop_front()
        {
            if oldest.upgrade().is_none_or(|client| client.turn_out()) {
                place = places.clone().acquire_owned().await.ok();
            }
        }
        if let Some(place) = place {
            let client = Arc::new(Client::default());
            strangers.push_back(Arc::downgrade(&client));
            let talk = converse(stream, router.clone(), client.clone(), stopping.clone());
            connections.spawn(async move { (client.turned_out.run_until_cancelled(talk).await, place) });
        } else if let Ok(place) = refusals.clone().try_acquire_owned() {
            connections.spawn(async move { (refuse(stream).await, place) });
        }
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

async fn converse(mut stream: TcpStream, router: Router, client: Arc<Client>, stopping: CancellationToken) {
    let _ = stream.set_nodelay(true);
    let routes = TowerToHyperService::new(router);
    let service = service_fn(move |mut request: http::Request<_>| {
        request.extensions_mut().insert(client.clone());
        routes.call(request)
    });
    {
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIME)
            .max_buf_size(MAX_HEAD_BYTES)
            .title_case_headers(true);
        let mut connection = std::pin::pin!(http.serve_connection(TokioIo::new(&mut stream), service));
        if stopping.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
            return;
        }
    }
    hang_up(stream).await;
}

async fn refuse(mut stream: TcpStream) {
    let body = too_many().into_json().to_string();
    let head =
        "HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\nContent-Type: application/json";
    let _ = stream.write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes()).await;
    hang_up(stream).await;
}

/// Closing with input unread would reset the connection, and the client would lose the refusal.
async fn hang_up(mut stream: TcpStream) {
    let _ = stream.shutdown().await;
    let _ = timeout(FAREWELL, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
}
