//! What a job's programs write: the answer, on its way to the caller, and their log.

use std::collections::{HashSet, VecDeque};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use tokio::sync::mpsc;

use super::plugins::Shared;
use crate::base::os_text;
use crate::policy::{Advisor, Secrets};
use crate::runtime::{Guard, Limit, Lines, Refusal, Sink, Stream};
use crate::{Level, LogEntry};

const PIECE_BYTES: usize = 64 << 10;
const MAX_LINE_BYTES: u64 = 16 << 10;
const MAX_DENIALS: usize = 100;
/// How much of the log goes into the message of a failure.
const LAST_LINES: usize = 6;
const LAST_LINE_BYTES: usize = 400;

/// A part of the answer.
pub(super) enum Piece {
    /// From the writer endpoint.
    Head(Option<StatusCode>, HeaderMap),
    Data(Bytes),
}

/// Takes one command's output.
pub(super) struct Capture {
    shared: Arc<Shared>,
    plugin: String,
    /// `None` if stdout is not the answer. It is then logged.
    answer: Option<mpsc::Sender<Piece>>,
    guard: Guard,
    is_sandboxed: bool,
    advisor: Advisor,
    secrets: Secrets,
    lines: [Lines; 2],
    logged_bytes: u64,
    last_lines: VecDeque<String>,
    denied: HashSet<Refusal>,
}

impl Capture {
    pub(super) fn new(
        job: &super::job::Job,
        answer: Option<mpsc::Sender<Piece>>,
        guard: Guard,
        is_sandboxed: bool,
    ) -> Self {
        Self {
            shared: job.shared.clone(),
            plugin: job.plugin().name().into(),
            advisor: job.advisor(),
            secrets: job.secrets.clone(),
            lines: [Lines::new(MAX_LINE_BYTES), Lines::new(MAX_LINE_BYTES)],
            logged_bytes: 0,
            last_lines: VecDeque::new(),
            denied: HashSet::new(),
            answer,
            guard,
            is_sandboxed,
        }
    }

    pub(super) fn log(&mut self, level: Level, text: &str) {
        let mut entry = LogEntry::new(level, self.secrets.mask(text).trim_end());
        if entry.text.is_empty() {
            return;
        }
        self.shared.on_log.iter().for_each(|on_log| on_log(&self.plugin, &entry));
        entry.text.truncate(entry.text.floor_char_boundary(LAST_LINE_BYTES));
        self.last_lines.drain(..(self.last_lines.len() + 1).saturating_sub(LAST_LINES));
        self.last_lines.push_back(entry.text.trim().into());
    }

    /// Logs what has no line break yet, and gives the end of the log.
    pub(super) fn finish(&mut self) -> String {
        for rest in self.lines.each_mut().map(Lines::finish) {
            self.log(Level::Info, &os_text::from_bytes(&rest));
        }
        self.last_lines.make_contiguous().join(" | ")
    }

    fn log_bytes(&mut self, stream: Stream, bytes: &[u8]) {
        let (before, most) = (self.logged_bytes, self.guard.limits().amount(Limit::Log));
        self.logged_bytes = before.saturating_add(bytes.len() as u64);
        if self.logged_bytes <= most {
            let mut complete = Vec::new();
            self.lines[stream as usize].push(bytes, |line, _| complete.push(os_text::from_bytes(line).to_string()));
            complete.iter().for_each(|line| self.log(Level::Info, line));
        } else if self.is_sandboxed {
            self.guard.pass(Limit::Log);
        } else if before <= most {
            self.log(Level::Warning, "the rest of its log is left out; see --max-log");
        }
    }
}

impl Sink for Capture {
    fn write(&mut self, stream: Stream, bytes: &[u8]) {
        let Some(answer) = self.answer.as_ref().filter(|_| stream == Stream::Stdout) else {
            return self.log_bytes(stream, bytes);
        };
        // A slow reader holds the program up, as a pipe would, but not past its time limit.
        wait(async {
            for piece in bytes.chunks(PIECE_BYTES) {
                tokio::select! {
                    biased;
                    _ = answer.send(Piece::Data(Bytes::copy_from_slice(piece))) => {}
                    () = self.guard.stopped() => break,
                }
            }
        });
    }

    fn refused(&mut self, refusal: Refusal) {
        if self.denied.len() < MAX_DENIALS && self.denied.insert(refusal.clone()) {
            self.log(Level::Warning, &self.advisor.explain(&refusal).to_string());
        }
    }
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
