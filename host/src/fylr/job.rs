//! Runs the commands of one `exec`, one after another.

use std::io::Cursor;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderValue;
use serde_json::Value;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::endpoints::Endpoints;
use super::error::{ApiError, Error, Result};
use super::manifest::{Command, Entry, Hook, Wiring};
use super::output::{Capture, Piece};
use super::placeholders::{self, INFO, INPUT_URL, OUTPUT_URL, PLUGIN_DIR, WORK_DIR};
use super::plugin::Plugin;
use super::plugins::{Plugins, Shared};
use super::{info, sandbox};
use crate::error::IoContext;
use crate::policy::{Advisor, GrantStore, Secrets};
use crate::protocol::Environment;
use crate::runtime::{Abort, Guard, Invocation, Limit, Limits, Output, locked, native};
use crate::{Capability, Grants, os_text};

const PIECES_IN_FLIGHT: usize = 8;
/// A callback's answer is held in memory.
const MAX_ANSWER_MIB: usize = 64;
const SERVER_TOKEN: &str = "NZBOX_TOKEN";

/// One call of an endpoint or a callback.
pub(super) struct Job {
    pub(super) shared: Arc<Shared>,
    position: usize,
    /// `PLUGIN:NAME`.
    pub(super) label: String,
    entry: Entry,
    /// `%info.json%`.
    pub(super) info: Value,
    /// Goes into `%info.json%` for a command that does not read it from the body.
    pub(super) export: Option<Value>,
    pub(super) input: Bytes,
    input_type: Option<HeaderValue>,
    /// Dropped when the programs have ended. A `CancellationToken` in it stops them.
    belongings: http::Extensions,
    pub(super) secrets: Secrets,
}

/// Why a job did not end with exit code 0.
pub(super) struct Failure {
    pub(super) message: String,
    /// Whether the program ended by itself.
    pub(super) has_exited: bool,
}

/// A job under way. Dropping it stops the job.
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

impl Job {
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
            secrets: Secrets::default(),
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
    fn grant_name(&self) -> String {
        format!("fylr:{}", self.plugin().name())
    }

    pub(super) fn advisor(&self) -> Advisor {
        Advisor::new(&self.grant_name(), [("--home", self.shared.home.path())].into_iter(), &Environment::default())
    }

    pub(super) fn start(mut self) -> Running {
        for values in [&self.info].into_iter().chain(&self.export) {
            info::find_secrets(values, &mut self.secrets);
        }
        let (cancel, tasks) = (self.shared.shutdown.child_token(), self.shared.tasks.clone());
        let (answer, pieces) = mpsc::channel(PIECES_IN_FLIGHT);
        let _stop_on_drop = cancel.clone().drop_guard();
        if let Some(callers) = self.belongings.remove::<CancellationToken>() {
            let cancel = cancel.clone();
            tokio::spawn(
                async move { cancel.run_until_cancelled(callers.cancelled()).await.map(|()| cancel.cancel()) },
            );
        }
        Running { pieces, task: tasks.spawn_blocking(move || self.run(&answer, &cancel)), ending: None, _stop_on_drop }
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
        let text = crate::text::decode(&bytes);
        let json = serde_json::from_str(&text).map_err(|error| match text.trim() {
            "" => "its answer is empty, and must be JSON".into(),
            _ => format!("its answer is not JSON ({error}); print all else to stderr"),
        });
        Ok(Answer { label, json, failure })
    }

    fn run(&self, answer: &mpsc::Sender<Piece>, cancel: &CancellationToken) -> Result<(), Failure> {
        let not_started = |error| self.failure(Err(Abort::not_started(error)), "");
        let mut grants = GrantStore::load(&self.shared.home).map_err(not_started)?.by_name(&self.grant_name());
        grants.add(&self.shared.grants);
        crate::dispatch::recover(&self.shared.home);
        let scratch = self.shared.home.folder("tmp").map_err(not_started)?;
        let work_dir = tempfile::tempdir_in(&scratch).cannot("write to", &scratch).map_err(not_started)?;

        let mut args = self.entry.commands.iter().flat_map(|command| &command.args);
        let endpoints = args.any(|arg| arg.contains(INPUT_URL) || arg.contains(OUTPUT_URL)).then(|| {
            let started = Endpoints::start(self.input.clone(), self.input_type.clone(), answer.clone());
            started.cannot("listen on", Path::new("127.0.0.1"))
        });
        let endpoints = endpoints.transpose().map_err(not_started)?;
        if let Some(endpoints) = &endpoints {
            grants.allow(Capability::Net, &endpoints.input_url).map_err(not_started)?;
        }

        let mut run =
            Run { job: self, grants, work_dir: work_dir.path(), endpoints, answer, cancel, spent: Duration::ZERO };
        self.entry.commands.iter().try_for_each(|command| run.command(command))?;
        let complaint = run.endpoints.and_then(|endpoints| endpoints.complaint());
        complaint.map_or(Ok(()), |complaint| {
            Err(Failure { message: format!("{}: {complaint}", self.label), has_exited: false })
        })
    }

    fn failure(&self, exit: Result<i32, Abort>, last_lines: &str) -> Failure {
        let what = exit.as_ref().map_or_else(Abort::to_string, |code| format!("exit code {code}"));
        let colon = if last_lines.is_empty() { "" } else { ": " };
        Failure { message: format!("{}: {what}{colon}{last_lines}", self.label), has_exited: exit.is_ok() }
    }
}

/// What the commands of one job share.
pub(super) struct Run<'a> {
    pub(super) job: &'a Job,
    pub(super) grants: Grants,
    pub(super) work_dir: &'a Path,
    pub(super) cancel: &'a CancellationToken,
    endpoints: Option<Endpoints>,
    answer: &'a mpsc::Sender<Piece>,
    /// Compiling does not count.
    spent: Duration,
}

/// Each pair of them may stand for the whole info.
const MAX_PERCENT_SIGNS: usize = 128;

impl Run<'_> {
    fn command(&mut self, command: &Command) -> Result<(), Failure> {
        if command.args.iter().map(|arg| arg.matches('%').count()).sum::<usize>() > MAX_PERCENT_SIGNS {
            let problem = format!("its arguments hold more than {MAX_PERCENT_SIGNS} % signs; use fewer replacements");
            return Err(self.job.failure(Err(Abort::not_started(problem)), ""));
        }
        let (job, args) = (self.job, self.command_line(command));
        let not_started = |abort| job.failure(Err(abort), "");
        let guest = sandbox::choose(self, &args).map_err(Abort::not_started).map_err(not_started)?;
        let guard = Guard::new(self.limits(command, guest.is_some()));
        let answer = (command.stdout != Wiring::None).then(|| self.answer.clone());
        let capture = Arc::new(Mutex::new(Capture::new(job, answer, guard.clone(), guest.is_some())));

        let variables = std::env::vars_os()
            .map(|(name, value)| (os_text::encode(&name).into_owned(), os_text::encode(&value).into()));
        let is_passed_on =
            |name: &str| name != SERVER_TOKEN && (guest.is_none() || self.grants.cover(Capability::Env, name));
        let invocation = Invocation {
            args,
            variables: variables.filter(|(name, _)| is_passed_on(name)).collect(),
            working_dir: self.work_dir.into(),
            stdin: (command.stdin != Wiring::None).then(|| Box::new(Cursor::new(job.input.clone())) as _),
            output: Output(capture.clone()),
            guard: guard.clone(),
        };
        let loaded = guest.map(|guest| guest.load(self, &guard)).transpose().map_err(not_started)?;

        let (started, watch) = (Instant::now(), guard.watch(self.cancel, Limit::Time));
        let exit = match loaded {
            Some(guest) => guest.run(self, invocation, &capture),
            None => native::run(invocation, native::Options { separate_stderr: true, ..Default::default() }),
        };
        drop(watch);
        self.spent += started.elapsed();
        let last_lines = locked(&capture).finish();
        // A stop that comes after the exit has still cut the answer short.
        match guard.reason().map_or(exit, Err) {
            Ok(0) => Ok(()),
            exit => Err(job.failure(exit, &last_lines)),
        }
    }

    /// The program and its arguments. A request's data never picks the program.
    fn command_line(&self, command: &Command) -> Vec<String> {
        let (job, folder) = (self.job, &self.job.plugin().folder);
        let (plugin_dir, work_dir) = (os_text::encode(folder), os_text::encode(self.work_dir));
        let mut values = vec![(PLUGIN_DIR, &*plugin_dir), (WORK_DIR, &*work_dir)];
        values.extend(placeholders::platform());
        let mut line = vec![placeholders::replace(&command.prog, &values)];

        let mut info = job.info.clone();
        if let Some(export) = job.export.as_ref().filter(|_| command.stdin != Wiring::Body) {
            info["export"] = export.clone();
        }
        let info = info.to_string();
        values.push((INFO, &info));
        values
            .extend(self.endpoints.iter().flat_map(|it| [(INPUT_URL, &*it.input_url), (OUTPUT_URL, &*it.output_url)]));
        line.extend(command.args.iter().map(|arg| placeholders::replace(arg, &values)));

        // Older manifests name their program or script as if the plugin's folder were the working one.
        let script =
            command.args.iter().position(|arg| !arg.starts_with('-')).filter(|at| !command.args[*at].contains(INFO));
        for at in [0].into_iter().chain(script.map(|at| at + 1)) {
            let own = folder.join(os_text::to_path(&line[at]));
            if own.is_file() {
                line[at] = os_text::encode(&own).into();
                break;
            }
        }
        line
    }

    /// The operator's limits win. A manifest alone gets a sandboxed program no more time than any has by default.
    fn limits(&self, command: &Command, is_sandboxed: bool) -> Limits {
        let for_all = self.job.entry.seconds.or(command.seconds.is_none().then_some(self.job.shared.default_seconds));
        let left = for_all.map(|seconds| seconds.saturating_sub(self.spent.as_secs()).max(1));
        let ceiling = is_sandboxed.then(|| Limits::default().setting(Limit::Time));
        let seconds = [left, command.seconds, ceiling].into_iter().flatten().min();
        Limits(seconds.map(|seconds| (Limit::Time, seconds)).into_iter().chain(self.grants.limits()).collect())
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
