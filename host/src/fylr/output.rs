//! A plugin's answer, on its way to the caller.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use tokio::sync::mpsc;

use crate::runtime::Guard;

const PIECE_BYTES: usize = 64 << 10;

/// A part of the answer.
pub(super) enum Piece {
    /// From the writer endpoint.
    Head(Option<StatusCode>, HeaderMap),
    Data(Bytes),
}

/// A slow reader holds the program up, as a pipe would, but not past its time limit.
pub(super) fn pass_on(bytes: &[u8], answer: &mpsc::Sender<Piece>, guard: &Guard) {
    wait(async {
        for piece in bytes.chunks(PIECE_BYTES) {
            tokio::select! {
                biased;
                _ = answer.send(Piece::Data(Bytes::copy_from_slice(piece))) => {}
                () = guard.stopped() => break,
            }
        }
    });
}

/// Blocks this thread. It is inside `Handle::block_on` already, where tokio's own ways to block panic.
fn wait(work: impl Future<Output = ()>) {
    struct Unpark(Thread);

    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }

    let (waker, mut work) =
        (Waker::from(Arc::new(Unpark(std::thread::current()))), pin!(tokio::task::coop::unconstrained(work)));
    while work.as_mut().poll(&mut Context::from_waker(&waker)) == Poll::Pending {
        std::thread::park();
    }
}
