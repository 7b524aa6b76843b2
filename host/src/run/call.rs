//! Work that a caller can adjust, await and cancel.

use std::pin::Pin;
use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::{Setup, Shared};
use crate::base::error::{Error, Result};
use crate::policy::Grants;
use crate::protocol::LogEntry;
use crate::run::Report;
use crate::runtime::net::Responder;
use crate::runtime::wasm::Repeatable;

pub(crate) type LogHandler = Arc<dyn Fn(&str, &LogEntry) + Send + Sync>;
type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;
type Work<T> = Box<dyn FnOnce(&Session) -> Result<T> + Send>;

/// What one call runs with.
#[derive(Clone)]
pub(crate) struct Session {
    pub(crate) shared: Arc<Shared>,
    pub(crate) setup: Arc<Setup>,
    pub(crate) cancel: CancellationToken,
    pub(crate) on_log: Option<LogHandler>,
    pub(crate) is_dry_run: bool,
    /// Whether its runs go into the history.
    pub(crate) is_recorded: bool,
    pub(crate) options: Vec<(String, String)>,
    pub(crate) grants: Grants,
    /// For `nzbox test`.
    pub(crate) staged: Option<(Repeatable, Responder)>,
}

impl Session {
    pub(crate) fn new(shared: &Arc<Shared>) -> Self {
        Self {
            setup: shared.setup(),
            cancel: shared.shutdown.child_token(),
            on_log: shared.on_log.clone(),
            is_dry_run: false,
            is_recorded: true,
            options: Vec::new(),
            grants: Grants::default(),
            staged: None,
            shared: shared.clone(),
        }
    }
}

/// Work for a [`Host`](crate::Host), which starts when it is awaited.
///
/// It runs on one of tokio's blocking threads, so a busy extension never stalls a worker. Dropping the future
/// cancels it; use [`Call::cancel_on`] to cancel it and still get its result.
///
/// ```no_run
/// # async fn example(host: nzbox::Host, download: nzbox::Download) -> nzbox::Result<()> {
/// let in_an_hour = tokio::time::sleep(std::time::Duration::from_secs(3600));
/// let chain = host
///     .post_process(download)
///     .on_log(|extension, line| println!("{extension} [{}] {}", line.level, line.text))
///     .cancel_on(in_an_hour)
///     .await?;
/// # Ok(())
/// # }
/// ```
#[must_use = "nothing runs until the call is awaited"]
pub struct Call<T> {
    session: Session,
    work: Work<T>,
    cancel_on: Option<BoxFuture<()>>,
}

impl<T> Call<T> {
    pub(crate) fn new(shared: &Arc<Shared>, work: impl FnOnce(&Session) -> Result<T> + Send + 'static) -> Self {
        Self { session: Session::new(shared), work: Box::new(work), cancel_on: None }
    }

    /// Calls `handler` with the extension's name and each log line or denial, as it happens.
    /// The extension waits meanwhile. This takes the place of the host's own handler.
    pub fn on_log(mut self, handler: impl Fn(&str, &LogEntry) + Send + Sync + 'static) -> Self {
        self.session.on_log = Some(Arc::new(handler));
        self
    }

    /// Stops the work when `signal` is ready. The running extension's report says that it was cancelled.
    pub fn cancel_on(mut self, signal: impl Future<Output = ()> + Send + 'static) -> Self {
        self.cancel_on = Some(Box::pin(signal));
        self
    }
}

impl Call<Report> {
    /// Lets the extension see its own changes while no real file is touched and nothing is sent.
    /// For a process, native or confined, the call then fails.
    pub fn dry_run(mut self, is_dry_run: bool) -> Self {
        self.session.is_dry_run = is_dry_run;
        self
    }

    /// Sets one of the extension's options for this run alone, as a settings page does before it saves.
    pub fn option(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.session.options.push((name.into(), value.into()));
        self
    }

    /// Adds to the extension's stored grants, for this run alone.
    pub fn grants(mut self, grants: &Grants) -> Self {
        self.session.grants.add(grants);
        self
    }

    /// Runs with a clock and randomness that repeat, canned replies for a network, and no stored grants.
    #[cfg(feature = "cli")]
    pub(crate) fn staged(mut self, repeatable: Repeatable, responder: Responder) -> Self {
        self.session.staged = Some((repeatable, responder));
        self.session.is_recorded = false;
        self
    }
}

impl<T: Send + 'static> IntoFuture for Call<T> {
    type Output = Result<T>;
    type IntoFuture = BoxFuture<Result<T>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { session, work, cancel_on } = self;
        Box::pin(async move {
            let (cancel_on_drop, span) = (session.cancel.clone().drop_guard(), tracing::Span::current());
            let mut task = session.shared.tasks.clone().spawn_blocking(move || span.in_scope(|| work(&session)));
            let joined = tokio::select! {
                joined = &mut task => joined,
                Some(()) = async { cancel_on?.await; Some(()) } => {
                    drop(cancel_on_drop);
                    task.await
                }
            };
            joined.unwrap_or_else(|error| match error.try_into_panic() {
                Ok(panic) => std::panic::resume_unwind(panic),
                Err(_) => Err(Error::Invalid("the tokio runtime is shutting down".into())),
            })
        })
    }
}

impl<T> std::fmt::Debug for Call<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Call").finish_non_exhaustive()
    }
}
