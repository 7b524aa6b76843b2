//! One call of a plugin: its input, its start, and its answer as that arrives.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderValue;
use serde_json::Value;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::error::{ApiError, Error, Result};
use super::info;
use super::manifest::{Entry, Hook};
use super::output::Piece;
use super::plugin::Plugin;
use super::plugins::{Plugins, Shared};
use crate::policy::{Advisor, Secrets};
use crate::protocol::Environment;

const PIECES_IN_FLIGHT: usize = 8;
/// A callback's answer is held in memory.
const MAX_ANSWER_MIB: usize = 64;

/// One call of an endpoint or a callback.
pub(super) struct Exec {
    pub(super) shared: Arc<Shared>,
    position: usize,
    /// `PLUGIN:NAME`.
    pub(super) label: String,
    pub(super) entry: Entry,
    /// `%info.json%`.
    pub(super) info: Value,
    /// Goes into `%info.json%` for a command that does not read it from the body.
    pub(super) export: Option<Value>,
    pub(super) input: Bytes,
    pub(super) input_type: Option<HeaderValue>,
    /// Dropped when the programs have ended. A `CancellationToken` in it stops them.
    belongings: http::Extensions,
}

/// Why an exec did not end with exit code 0.
pub(super) struct Failure {
    pub(super) message: String,
    /// Whether the program ended by itself.
    pub(super) has_exited: bool,
}

/// An exec under way. Dropping it stops the exec.
pub(super) struct Running {
    pieces: mpsc::Receiver<Piece>,
    task: JoinHandle<Result<(), Failure>>,
    ending: Option<Result<(), Failure>>,
    _stop_on_drop: DropGuard,
}

pub(super) enum Next {
    Piece(Piece),
    End(Result<(), Failure>),
}

/// All that a callback wrote, and how it ended.
pub(super) struct Answer {
    pub(super) label: String,
    pub(super) json: Result<Value, String>,
    pub(super) failure: Option<Failure>,
}

impl Exec {
    pub(super) fn new(plugins: &Plugins, plugin: &Plugin, hook: Hook, name: &str, info: Value) -> Result<Self> {
        let entry = plugin.entry(hook, name)?;
        Ok(Self {
            shared: plugins.0.clone(),
            position: plugins.position(plugin.name())?,
            label: format!("{}:{}", plugin.name(), crate::printable(name)),
            info: info::build(&plugins.0.info, info, plugin, entry)?,
            entry: entry.clone(),
            export: None,
            input: Bytes::new(),
            input_type: Some(HeaderValue::from_static("application/json")),
            belongings: http::Extensions::new(),
        })
    }

    pub(super) fn with_input(
        self,
        input: Bytes,
        input_type: Option<HeaderValue>,
        belongings: http::Extensions,
    ) -> Self {
        Self { input, input_type, belongings, ..self }
    }

    pub(super) fn plugin(&self) -> &Plugin {
        &self.shared.plugins[self.position]
    }

    /// The name that its grants are stored under. No extension's name holds a colon.
    pub(super) fn grant_name(&self) -> String {
        format!("fylr:{}", self.plugin().name())
    }

    pub(super) fn advisor(&self) -> Advisor {
        Advisor::new(&self.grant_name(), self.shared.host.locating_flags(), &Environment::default())
    }

    pub(super) fn find_secrets(&self) -> Secrets {
        let mut secrets = Secrets::default();
        [&self.info].into_iter().chain(&self.export).for_each(|values| info::find_secrets(values, &mut secrets));
        secrets
    }

    pub(super) fn start(mut self) -> Running {
        let (cancel, tasks) = (self.shared.host.shutdown.child_token(), self.shared.host.tasks.clone());
        let (answer, pieces) = mpsc::channel(PIECES_IN_FLIGHT);
        let _stop_on_drop = cancel.clone().drop_guard();
        if let Some(callers) = self.belongings.remove::<CancellationToken>() {
            let cancel = cancel.clone();
            tokio::spawn(
                async move { cancel.run_until_cancelled(callers.cancelled()).await.map(|()| cancel.cancel()) },
            );
        }
        Running { pieces, task: tasks.spawn_blocking(move || self.run(&answer, cancel)), ending: None, _stop_on_drop }
    }

    /// Runs it to its end.
    pub(super) async fn collect(self) -> Result<Answer> {
        let (label, mut running, mut bytes) = (self.label.clone(), self.start(), Vec::new());
        let failure = loop {
            match running.next().await {
                Next::End(ending) => break ending.err(),
                Next::Piece(Piece::Head(..)) => {}
                Next::Piece(Piece::Data(data)) if bytes.len() + data.len() <= MAX_ANSWER_MIB << 20 => {
                    bytes.extend(data)
                }
                Next::Piece(_) => {
                    return Err(Error::Failed(format!("{label} answered with over {MAX_ANSWER_MIB} MiB")));
                }
            }
        };
        let text = crate::base::text::decode(&bytes);
        let json = serde_json::from_str(&text).map_err(|error| match text.trim() {
            "" => "its answer is empty, and must be JSON".into(),
            _ => format!("its answer is not JSON ({error}); print all else to stderr"),
        });
        Ok(Answer { label, json, failure })
    }
}

impl Running {
    pub(super) async fn next(&mut self) -> Next {
        std::future::poll_fn(|context| self.poll_next(context)).await
    }

    /// Must not be called again after the end.
    pub(super) fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Next> {
        if self.ending.is_none()
            && let Poll::Ready(joined) = std::pin::Pin::new(&mut self.task).poll(context)
        {
            let lost = |error: tokio::task::JoinError| Err(Failure { message: error.to_string(), has_exited: false });
            self.ending = Some(joined.unwrap_or_else(lost));
            self.pieces.close();
        }
        match ready!(self.pieces.poll_recv(context)) {
            Some(piece) => Poll::Ready(Next::Piece(piece)),
            None => self.ending.take().map_or(Poll::Pending, |ending| Poll::Ready(Next::End(ending))),
        }
    }
}

impl Answer {
    /// The JSON of a callback that has not failed.
    pub(super) fn into_json(self) -> Result<Value> {
        let has_exited = self.failure.as_ref().is_none_or(|failure| failure.has_exited);
        let own_error = self
            .json
            .as_ref()
            .ok()
            .filter(|_| has_exited)
            .and_then(|json| ApiError::find(json, self.failure.is_some()));
        match (own_error, self.failure, self.json) {
            (Some(error), ..) => Err(Error::Rejected(error)),
            (None, Some(failure), _) => Err(Error::Failed(failure.message)),
            (None, None, json) => json.map_err(|problem| Error::Failed(format!("{}: {problem}", self.label))),
        }
    }
}
