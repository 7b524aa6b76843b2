//! Watches one run: counts what it uses, and carries the order to stop to every part of it.

use std::fmt;
use std::io;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::{Limit, Limits};
use crate::base::threads::locked;

/// Why a run ended without an exit code of its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "reason", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Abort {
    /// The caller cancelled it.
    Cancelled,
    /// It passed a limit.
    Limit {
        /// Which one.
        limit: Limit,
        /// The limit's value, in its unit.
        value: u64,
    },
    /// The guest crashed.
    Trap {
        /// What it did.
        message: String,
    },
    /// A signal ended the child process.
    Signal {
        /// The signal's number.
        signal: i32,
    },
    /// It could not be started.
    NotStarted {
        /// The cause and the fix.
        message: String,
    },
    /// The host was killed during the run.
    Interrupted,
}

impl Abort {
    pub(crate) fn not_started(message: impl ToString) -> Self {
        Self::NotStarted { message: message.to_string() }
    }
}

impl fmt::Display for Abort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cancelled => f.write_str("cancelled"),
            Self::Limit { limit: Limit::Time, value } => write!(f, "timed out at its time limit of {value} s"),
            Self::Limit { limit, value } => {
                write!(f, "stopped at its {} limit of {value} {}", limit.noun(), limit.unit())
            }
            Self::Trap { message } => write!(f, "crashed: {message}"),
            Self::Signal { signal } => write!(f, "killed by signal {signal}"),
            Self::NotStarted { message } => write!(f, "not started: {message}"),
            Self::Interrupted => f.write_str("nzbox was killed during the run"),
        }
    }
}

/// Volume limits start afresh after this long, so that a scheduler extension can run for months.
const BUDGET_PERIOD: Duration = Duration::from_secs(24 * 3600);

/// Clones share one run.
#[derive(Clone)]
pub(crate) struct Guard(Arc<Shared>);

struct Shared {
    limits: Limits,
    reason: OnceLock<Abort>,
    stopped: CancellationToken,
    on_stop: OnceLock<Box<dyn Fn() + Send + Sync>>,
    spent: Mutex<Spent>,
}

struct Spent {
    since: Instant,
    amounts: [u64; Limit::ALL.len()],
}

impl Guard {
    pub(crate) fn new(limits: Limits) -> Self {
        Self(Arc::new(Shared {
            limits,
            reason: OnceLock::new(),
            stopped: CancellationToken::new(),
            on_stop: OnceLock::new(),
            spent: Mutex::new(Spent { since: Instant::now(), amounts: Default::default() }),
        }))
    }

    pub(crate) fn limits(&self) -> &Limits {
        &self.0.limits
    }

    /// Stops the run. The first reason given is the one that counts.
    pub(crate) fn stop(&self, reason: Abort) {
        if self.0.reason.set(reason).is_ok() {
            self.0.stopped.cancel();
            if let Some(interrupt) = self.0.on_stop.get() {
                interrupt();
            }
        }
    }

    /// Stops the run at a limit, and gives an error for the operation that passed it.
    pub(crate) fn pass(&self, limit: Limit) -> io::Error {
        self.stop(Abort::Limit { limit, value: self.limits().setting(limit) });
        io::ErrorKind::QuotaExceeded.into()
    }

    pub(crate) fn reason(&self) -> Option<Abort> {
        self.0.reason.get().cloned()
    }

    /// An error once the run has been stopped.
    pub(crate) fn check(&self) -> io::Result<()> {
        self.0.reason.get().map_or(Ok(()), |reason| Err(io::Error::other(reason.to_string())))
    }

    pub(crate) async fn stopped(&self) {
        self.0.stopped.cancelled().await;
    }

    /// For code that cannot wait on [`Self::stopped`], because it is busy.
    pub(crate) fn on_stop(&self, interrupt: impl Fn() + Send + Sync + 'static) {
        let _ = self.0.on_stop.set(Box::new(interrupt));
    }

    /// Counts bytes or files against a volume limit, before they are written.
    pub(crate) fn spend(&self, limit: Limit, amount: u64) -> io::Result<()> {
        self.check()?;
        let mut spent = locked(&self.0.spent);
        let most = self.limits().amount(limit);
        if spent.amounts[limit as usize].saturating_add(amount) > most && spent.since.elapsed() >= BUDGET_PERIOD {
            *spent = Spent { since: Instant::now(), amounts: Default::default() };
        }
        let total = &mut spent.amounts[limit as usize];
        *total = total.saturating_add(amount);
        if *total > most { Err(self.pass(limit)) } else { Ok(()) }
    }

    /// Stops the run when `cancel` fires, or when `limit` is up, until the result is dropped.
    pub(crate) fn watch(&self, cancel: &CancellationToken, limit: Limit) -> Watch {
        if cancel.is_cancelled() {
            self.stop(Abort::Cancelled);
        }
        let (armed, cancel) = (Arc::new(Mutex::new(Some(self.clone()))), cancel.clone());
        let timeout = self.limits().duration(limit).map(tokio::time::sleep);
        let trigger = Trigger(armed.clone());
        let task = tokio::spawn(async move {
            tokio::select! {
                () = cancel.cancelled() => {}
                Some(()) = async { timeout?.await; Some(()) } => drop(locked(&trigger.0).as_ref().map(|guard| guard.pass(limit))),
            }
            drop(trigger);
        });
        Watch { armed, task }
    }
}

/// Cancels the run when its task ends, even if that is because tokio is shutting down.
struct Trigger(Arc<Mutex<Option<Guard>>>);

impl Drop for Trigger {
    fn drop(&mut self) {
        if let Some(guard) = &*locked(&self.0) {
            guard.stop(Abort::Cancelled);
        }
    }
}

pub(crate) struct Watch {
    armed: Arc<Mutex<Option<Guard>>>,
    task: tokio::task::JoinHandle<()>,
}

impl Drop for Watch {
    fn drop(&mut self) {
        locked(&self.armed).take();
        self.task.abort();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_volume_limit_starts_afresh_each_day() {
        let guard = Guard::new(Limits([(Limit::FilesWritten, 10)].into()));
        guard.spend(Limit::FilesWritten, 10).unwrap();
        locked(&guard.0.spent).since -= BUDGET_PERIOD;
        guard.spend(Limit::FilesWritten, 10).unwrap();
        guard.spend(Limit::FilesWritten, 1).unwrap_err();
        assert_eq!(guard.reason(), Some(Abort::Limit { limit: Limit::FilesWritten, value: 10 }));
    }
}
