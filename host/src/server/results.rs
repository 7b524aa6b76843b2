//! The results that no request waits for, kept for the daemon to fetch.

use std::collections::VecDeque;
use std::time::Duration;

use serde::Serialize;
use serde_json::{json, value::RawValue};
use tokio::sync::watch;

use crate::QueueEvent;

const MAX_KEPT: usize = 10_000;
const MAX_KEPT_BYTES: usize = 64 << 20;
const MAX_IN_A_PAGE: usize = 500;

pub(super) enum Source {
    Queue(QueueEvent),
    Scanner,
    Schedule,
}

pub(super) struct Results(watch::Sender<Kept>);

struct Kept {
    /// The number of the last result that is no longer here.
    before: u64,
    entries: VecDeque<Box<RawValue>>,
    bytes: usize,
}

#[derive(Serialize)]
pub(super) struct Page {
    results: Vec<Box<RawValue>>,
    /// The `after` for the next page.
    next: u64,
    /// Whether results between `after` and these may be lost.
    missed: bool,
}

impl Kept {
    fn latest(&self) -> u64 {
        self.before + self.entries.len() as u64
    }
}

impl Results {
    pub(super) fn new() -> Self {
        // Counting on from the clock keeps a client's place meaningful across a restart.
        let before = jiff::Timestamp::now().as_microsecond().unsigned_abs();
        Self(watch::Sender::new(Kept { before, entries: VecDeque::new(), bytes: 0 }))
    }

    pub(super) fn add(&self, source: Source, result: &impl Serialize) {
        let mut entry = match source {
            Source::Queue(event) => json!({"source": "queue", "event": event, "chain": result}),
            Source::Scanner => json!({"source": "scanner", "chain": result}),
            Source::Schedule => json!({"source": "schedule", "report": result}),
        };
        self.0.send_modify(|kept| {
            entry["number"] = (kept.latest() + 1).into();
            let Ok(entry) = serde_json::value::to_raw_value(&entry) else { return };
            kept.bytes += entry.get().len();
            kept.entries.push_back(entry);
            while kept.entries.len() > MAX_KEPT || (kept.bytes > MAX_KEPT_BYTES && kept.entries.len() > 1) {
                kept.bytes -= kept.entries.pop_front().map_or(0, |oldest| oldest.get().len());
                kept.before += 1;
            }
        });
    }

    /// Waits up to `patience` for there to be a page after `after`.
    pub(super) async fn wait(&self, after: Option<u64>, patience: Duration) {
        let is_news = |kept: &Kept| after.unwrap_or(kept.before) != kept.latest();
        let _ = tokio::time::timeout(patience, self.0.subscribe().wait_for(is_news)).await;
    }

    pub(super) fn page(&self, after: Option<u64>) -> Page {
        let kept = self.0.borrow();
        let known = after.filter(|after| (kept.before..=kept.latest()).contains(after));
        let start = known.unwrap_or(kept.before);
        let results: Vec<_> =
            kept.entries.iter().skip((start - kept.before) as usize).take(MAX_IN_A_PAGE).cloned().collect();
        Page { next: start + results.len() as u64, missed: after != known, results }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_that_falls_behind_is_told() {
        let results = Results::new();
        let start = results.page(None).next;
        (0..=MAX_KEPT).for_each(|index| results.add(Source::Schedule, &index));
        let page = results.page(Some(start));
        assert!(page.missed && page.results[0].get().contains(r#""report":1,"#));
        let page = results.page(Some(page.next));
        assert!(!page.missed && page.results[0].get().contains(r#""report":501,"#));
    }
}
