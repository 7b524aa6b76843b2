//! Lets queue events wait their turn, so that one queue extension runs at a time.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::chain::{self, Chain};
use crate::base::error::{Error, Result};
use crate::base::threads::locked;
use crate::protocol::{DeleteStatus, Directive, Download, Mark, QueueEvent};
use crate::run::{Call, Session, Shared};

/// Runs queue extensions, one at a time. Make one for each daemon with [`Host::queue`](crate::Host::queue).
///
/// Clones share the queue. When the last is dropped, the running extension is cancelled and the waiting events go.
///
/// ```no_run
/// use nzbox::{Mark, QueueEvent};
///
/// # async fn example(host: nzbox::Host, download: nzbox::Download) -> nzbox::Result<()> {
/// let queue = host.queue(|event, chain| {
///     if chain.subject.mark == Mark::Bad {
///         println!("{event}: stop downloading {}", chain.subject.name);
///     }
/// });
/// queue.notify(QueueEvent::NzbAdded, &download);
/// let download = queue.downloaded(download).await?.subject;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Queue {
    inner: Arc<Inner>,
    _worker: Arc<AbortOnDropHandle<()>>,
}

struct Inner {
    shared: Arc<Shared>,
    line: Mutex<Line>,
    arrived: Notify,
}

/// The most urgent event first, and among equals the oldest.
type Turn = (Reverse<QueueEvent>, u64);

#[derive(Default)]
struct Line {
    waiting: BTreeMap<Turn, Waiting>,
    by_download: HashMap<u32, Vec<Turn>>,
    last_file_event: HashMap<u32, Instant>,
    tickets: u64,
}

struct Waiting {
    download: Download,
    caller: Option<oneshot::Sender<Result<Chain<Download>>>>,
}

/// Whether a download in this state still gets an event.
fn still_gets(download: &Download, event: QueueEvent) -> bool {
    match event {
        QueueEvent::NzbMarked => true,
        QueueEvent::NzbDeleted => download.mark != Mark::Bad,
        _ => download.mark != Mark::Bad && download.delete_status == DeleteStatus::None,
    }
}

impl Line {
    /// Whoever waits for a dropped event gets the download back as it is.
    fn drop_events(&mut self, id: u32, is_kept: impl Fn(QueueEvent) -> bool) {
        let Some(turns) = self.by_download.get_mut(&id) else { return };
        for turn in turns.extract_if(.., |(Reverse(event), _)| !is_kept(*event)) {
            if let Some(Waiting { download, caller: Some(caller) }) = self.waiting.remove(&turn) {
                let _ = caller.send(Ok(Chain::new(download)));
            }
        }
        if turns.is_empty() {
            self.by_download.remove(&id);
        }
    }

    /// Clears away what an event makes pointless, and says whether the event itself is to wait.
    fn admit(&mut self, event: QueueEvent, download: &Download, interval: i64) -> bool {
        let id = download.id;
        self.drop_events(id, |waiting| match event {
            QueueEvent::NzbDownloaded => waiting == event,
            QueueEvent::NzbDeleted => matches!(waiting, QueueEvent::NzbDeleted | QueueEvent::NzbMarked),
            _ => true,
        } && still_gets(download, waiting));
        if matches!(event, QueueEvent::NzbDownloaded | QueueEvent::NzbDeleted) {
            self.last_file_event.remove(&id);
        }
        if event != QueueEvent::FileDownloaded {
            return still_gets(download, event);
        }
        let is_waiting = self.by_download.get(&id).is_some_and(|turns| turns.iter().any(|turn| turn.0.0 == event));
        let pause = Duration::from_secs(interval.unsigned_abs());
        let is_too_soon = interval < 0 || self.last_file_event.get(&id).is_some_and(|last| last.elapsed() < pause);
        if is_waiting || is_too_soon || !still_gets(download, event) {
            return false;
        }
        self.last_file_event.extend((interval > 0).then(|| (id, Instant::now())));
        true
    }

    fn push(&mut self, event: QueueEvent, waiting: Waiting) {
        self.tickets += 1;
        self.by_download.entry(waiting.download.id).or_default().push((Reverse(event), self.tickets));
        self.waiting.insert((Reverse(event), self.tickets), waiting);
    }

    fn pop(&mut self) -> Option<(QueueEvent, Waiting)> {
        let (turn, waiting) = self.waiting.pop_first()?;
        self.by_download.entry(waiting.download.id).or_default().retain(|other| *other != turn);
        self.drop_events(waiting.download.id, |_| true);
        Some((turn.0.0, waiting))
    }

    /// Later events were handed in before the daemon could know of these changes.
    fn pass_on(&mut self, chain: &Chain<Download>) {
        let directives = chain.reports.iter().flat_map(|report| &report.directives);
        let directives: Vec<_> = directives.filter(|directive| !matches!(directive, Directive::Directory(_))).collect();
        for turn in self.by_download.get(&chain.subject.id).into_iter().flatten() {
            self.waiting.entry(*turn).and_modify(|waiting| directives.iter().for_each(|it| waiting.download.apply(it)));
        }
        self.drop_events(chain.subject.id, |event| still_gets(&chain.subject, event));
    }
}

impl Queue {
    pub(crate) fn start(shared: Arc<Shared>, on_result: impl Fn(QueueEvent, Chain<Download>) + Send + 'static) -> Self {
        let inner = Arc::new(Inner { shared, line: Mutex::default(), arrived: Notify::new() });
        Self { _worker: Arc::new(AbortOnDropHandle::new(tokio::spawn(work(inner.clone(), on_result)))), inner }
    }

    /// Hands in an event and returns at once, so it is safe to call while serving an extension's RPC.
    ///
    /// At most one `FILE_DOWNLOADED` waits for each download, and `EventInterval` thins them.
    pub fn notify(&self, event: QueueEvent, download: &Download) {
        self.hand_in(event, download, None);
    }

    /// Hands in `NZB_DOWNLOADED`, drops the download's waiting events, and waits for the extensions.
    ///
    /// A `DIRECTORY` directive arrives in the subject's `final_dirs`. Dropping the future cancels the extensions.
    pub async fn downloaded(&self, download: Download) -> Result<Chain<Download>> {
        let (caller, result) = oneshot::channel();
        if !self.hand_in(QueueEvent::NzbDownloaded, &download, Some(caller)) {
            return Ok(Chain::new(download));
        }
        result.await.unwrap_or_else(|_| Err(Error::Invalid("the queue has stopped".into())))
    }

    /// How many events wait.
    pub fn waiting(&self) -> usize {
        locked(&self.inner.line).waiting.len()
    }

    fn hand_in(
        &self,
        event: QueueEvent,
        download: &Download,
        caller: Option<oneshot::Sender<Result<Chain<Download>>>>,
    ) -> bool {
        let session = Session::new(&self.inner.shared);
        let interval = session.setup.config.number("EventInterval").unwrap_or_default();
        let mut line = locked(&self.inner.line);
        let is_wanted =
            line.admit(event, download, interval) && !chain::queue_extensions(&session, event, download).is_empty();
        if is_wanted {
            line.push(event, Waiting { download: download.clone(), caller });
            self.inner.arrived.notify_one();
        }
        is_wanted
    }
}

async fn work(inner: Arc<Inner>, on_result: impl Fn(QueueEvent, Chain<Download>)) {
    loop {
        let Some((event, Waiting { download, mut caller })) = locked(&inner.line).pop() else {
            inner.arrived.notified().await;
            continue;
        };
        let (cancel, cancelled) = oneshot::channel::<()>();
        let call = Call::new(&inner.shared, move |session| chain::queue_event(session, event, download));
        let mut call = call.cancel_on(async { drop(cancelled.await) }).into_future();
        let result = tokio::select! {
            result = &mut call => result,
            Some(()) = async { caller.as_mut()?.closed().await; Some(()) } => {
                drop(cancel);
                call.await
            }
        };
        result.iter().for_each(|chain| locked(&inner.line).pass_on(chain));
        match (caller, result) {
            (Some(caller), result) => drop(caller.send(result)),
            (None, Ok(chain)) => on_result(event, chain),
            (None, Err(error)) => tracing::error!(%event, "{error}"),
        }
    }
}

impl std::fmt::Debug for Queue {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Queue").field("waiting", &self.waiting()).finish_non_exhaustive()
    }
}
