//! Accepts connections, and bounds their number and how long a silent one stays.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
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

/// Returns once `stopping` has fired and every connection has ended.
pub(super) async fn serve(listener: TcpListener, router: Router, stopping: CancellationToken) {
    let (places, refusals) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), Arc::new(Semaphore::new(MAX_BEING_REFUSED)));
    let connections = TaskTracker::new();
    while let Some(accepted) = stopping.run_until_cancelled(listener.accept()).await {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        if let Ok(place) = places.clone().try_acquire_owned() {
            let talk = converse(stream, router.clone(), stopping.clone());
            connections.spawn(async move { (talk.await, place) });
        } else if let Ok(place) = refusals.clone().try_acquire_owned() {
            connections.spawn(async move { (refuse(stream).await, place) });
        }
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

async fn converse(mut stream: TcpStream, router: Router, stopping: CancellationToken) {
    let _ = stream.set_nodelay(true);
    {
        let mut http = hyper::server::conn::http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIME)
            .max_buf_size(MAX_HEAD_BYTES)
            .title_case_headers(true);
        let mut connection =
            std::pin::pin!(http.serve_connection(TokioIo::new(&mut stream), TowerToHyperService::new(router)));
        if stopping.run_until_cancelled(connection.as_mut()).await.is_none() {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
            return;
        }
    }
    hang_up(stream).await;
}

async fn refuse(mut stream: TcpStream) {
    let body = Problem::unavailable("too many connections are open; try again shortly").into_json().to_string();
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
