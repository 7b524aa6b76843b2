//! Fails a connection on which nothing has moved, in either direction, for too long.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep};

use super::Connection;

pub(super) struct Idle {
    connection: Connection,
    timeout: Duration,
    timer: Pin<Box<Sleep>>,
    is_waiting: bool,
}

impl Idle {
    pub(super) fn new(connection: Connection, timeout: Duration) -> Self {
        Self { connection, timeout, timer: Box::pin(tokio::time::sleep(timeout)), is_waiting: false }
    }

    fn watch<T>(&mut self, context: &mut Context<'_>, polled: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        // Progress one way also gives a wait the other way more time, as when a large body is sent.
        if polled.is_ready() || !self.is_waiting {
            self.timer.as_mut().reset(Instant::now() + self.timeout);
        }
        self.is_waiting = polled.is_pending();
        match polled {
            Poll::Pending => self.timer.as_mut().poll(context).map(|()| Err(io::ErrorKind::TimedOut.into())),
            ready => ready,
        }
    }
}

impl AsyncRead for Idle {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.connection.stream).poll_read(context, buffer);
        self.watch(context, polled)
    }
}

impl AsyncWrite for Idle {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.connection.stream).poll_write(context, bytes);
        self.watch(context, polled)
    }

    // A flush with nothing to send is no progress, and hyper flushes each time that it is woken.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.connection.stream).poll_flush(context) {
            Poll::Pending => self.watch(context, Poll::Pending),
            flushed => flushed,
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.connection.stream).poll_shutdown(context);
        self.watch(context, polled)
    }
}
