//! This process: its runtime, its signals and its exit code.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use tokio::signal::unix::{SignalKind, signal};

use super::render;
use crate::Result;
use crate::base::error::IoContext;
use crate::base::os_text;

pub(super) const FAILED: u8 = 1;
pub(super) const WRONG_CALL: u8 = 2;

pub(super) fn new_runtime() -> Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().cannot("start", Path::new("nzbox"))
}

pub(super) fn fail(message: &str, code: u8) -> ExitCode {
    render::complain(message);
    code.into()
}

/// For the daemon. Nothing of an extension's reaches it but lines that nzbox has built.
pub(super) fn print(text: &str) {
    let _ = std::io::stdout().lock().write_all(&os_text::to_bytes(text));
}

pub(super) fn status(is_success: bool) -> ExitCode {
    if is_success { ExitCode::SUCCESS } else { FAILED.into() }
}

/// Ready once the process is asked to stop. From this call on, those signals no longer kill it.
pub(super) fn interrupted() -> impl Future<Output = ()> + Send + 'static {
    let mut signals =
        [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(|kind| signal(kind).ok());
    std::future::poll_fn(move |context| match signals.iter_mut().flatten().any(|it| it.poll_recv(context).is_ready()) {
        true => std::task::Poll::Ready(()),
        false => std::task::Poll::Pending,
    })
}
