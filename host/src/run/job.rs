//! A job, and the one way in which it becomes a report, whoever asks.

use std::io::Cursor;
use std::mem::take;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;

use super::live::LiveLog;
use super::transcript::{Answer, Transcript};
use super::watchdog::Watchdog;
use super::{PastDownload, Report, Session, history, recovery, upkeep};
use crate::base::threads::locked;
use crate::catalog::{Extension, Runtime};
use crate::policy::{self, Advisor, Belongings, Grants, Secrets, Settings, Withheld};
use crate::protocol::{Kind, Level, Occasion, Outcome, judge};
use crate::runtime::fs::journal::Ending;
use crate::runtime::{Abort, Exit, Guard, Invocation, Limit, Limits, Output, Variables, native};

/// One program to run: an extension on an event, or a command of a fylr plugin.
pub(crate) struct Job {
    /// The name that its grants and its history go by.
    pub(crate) name: String,
    pub(crate) kind: Kind,
    pub(crate) subject: String,
    pub(crate) download: Option<PastDownload>,
    pub(crate) runtime: Runtime,
    /// The program, `.wasm` or script, and its arguments. Or why it cannot start.
    pub(crate) command: Result<Vec<String>, String>,
    pub(crate) variables: Variables,
    pub(crate) working_dir: PathBuf,
    pub(crate) stdin: Option<Bytes>,
    /// Takes stdout, which otherwise goes to the log.
    pub(crate) answer: Option<Answer>,
    /// `None` for a plain program, whose lines are only text and whose exit code for success is 0.
    pub(crate) protocol: Option<Protocol>,
    pub(crate) grants: Grants,
    pub(crate) limits: Limits,
    pub(crate) belongings: Belongings,
    /// The name of its folder for compiled Python, which no other may share.
    pub(crate) cache_name: Option<PathBuf>,
    /// The RPC proxy's password. For a program that is not told it, the daemon's RPC stays shut.
    pub(crate) rpc_secret: String,
    pub(crate) secrets: Secrets,
    pub(crate) withheld: Withheld,
    pub(crate) advisor: Advisor,
    /// The first lines of its log.
    pub(crate) warnings: Vec<String>,
}

/// What it takes to read the lines and the exit code of a daemon's extension.
pub(crate) struct Protocol {
    pub(crate) occasion: Occasion,
    pub(crate) extension: Extension,
    /// Whether a daemon has started nzbox in the extension's place.
    pub(crate) is_launched: bool,
}

/// A job that is under way.
pub(super) struct Run<'a> {
    pub(super) session: &'a Session,
    pub(super) job: Job,
    pub(super) guard: Guard,
    pub(super) transcript: Arc<Mutex<Transcript>>,
    pub(super) report: Report,
    /// It lasts until the run is in the history.
    pub(super) watchdog: Watchdog,
}

impl Job {
    pub(crate) fn new(name: &str, kind: Kind, runtime: Runtime, grants: Grants, advisor: Advisor) -> Self {
        Self {
            name: name.into(),
            subject: String::new(),
            download: None,
            command: Err("it has no program".into()),
            variables: Vec::new(),
            working_dir: "/".into(),
            stdin: None,
            answer: None,
            protocol: None,
            limits: policy::limits(kind, runtime, &grants),
            belongings: Belongings::default(),
            cache_name: None,
            rpc_secret: format!("{:032x}", rand::random::<u128>()),
            secrets: Secrets::default(),
            withheld: Withheld::default(),
            warnings: Vec::new(),
            kind,
            runtime,
            grants,
            advisor,
        }
    }

    pub(crate) fn run(mut self, session: &Session) -> Report {
        let (Self { kind, runtime, .. }, started, home) = (&self, Instant::now(), &session.shared.home);
        let mut report = Report::begin(&self.name, *kind, &self.subject, *runtime);
        let _span = tracing::info_span!("run", id = report.id, extension = self.name, %kind, %runtime).entered();
        (report.secrets, report.download) = (self.secrets.clone(), self.download.take());
        let guard = Guard::new(take(&mut self.limits));
        let mut transcript = Transcript::new(&mut self, guard.clone(), session.on_log.clone());
        transcript.live = session.is_recorded.then(|| LiveLog::begin(home, &report)).flatten();
        let recovered = if session.is_dry_run { Vec::new() } else { recovery::recover(home) };
        for warning in recovered.iter().chain(&self.warnings).chain(&home.warning) {
            transcript.remark(Level::Warning, warning);
        }

        let transcript = Arc::new(Mutex::new(transcript));
        let mut run = Run { session, job: self, guard, transcript, report, watchdog: Watchdog::default() };
        let exit = run.invocation().and_then(|invocation| match run.job.runtime {
            Runtime::Native => run.natively(invocation),
            Runtime::Wasm | Runtime::Python | Runtime::Confined => run.in_sandbox(invocation),
        });
        run.report.duration = started.elapsed();
        run.conclude(exit)
    }
}

impl Run<'_> {
    pub(super) fn output(&self) -> Output {
        Output(self.transcript.clone())
    }

    fn invocation(&mut self) -> Result<Invocation, Abort> {
        Ok(Invocation {
            args: self.job.command.as_mut().map(take).map_err(Abort::not_started)?,
            variables: take(&mut self.job.variables),
            working_dir: take(&mut self.job.working_dir),
            stdin: self.job.stdin.take().map(|input| Box::new(Cursor::new(input)) as _),
            output: self.output(),
            guard: self.guard.clone(),
        })
    }

    /// Runs `program` under the time limit and the caller's cancelling.
    pub(super) fn watched(&self, program: impl FnOnce() -> Exit) -> Exit {
        let watch = self.guard.watch(&self.session.cancel, Limit::Time);
        let exit = program();
        drop(watch);
        // A stop that comes after the exit has still cut an answer short.
        self.guard.reason().filter(|_| self.job.protocol.is_none()).map_or(exit, Err)
    }

    fn natively(&mut self, invocation: Invocation) -> Exit {
        let protocol = self.job.protocol.as_ref();
        let options = native::Options {
            separate_stderr: protocol.is_none(),
            dies_with_host: protocol.is_some_and(|it| it.is_launched),
        };
        let exit = self.watched(|| native::run(invocation, options));
        self.report.directives = locked(&self.transcript).end_of_output();
        if let Ok(settings) = Settings::load(&self.session.shared.home) {
            self.prune(&settings, Ending::default());
        }
        exit
    }

    /// Being asked to stop is the normal end of a scheduler extension.
    pub(super) fn has_ended_normally(&self, exit: &Exit) -> bool {
        exit.is_ok() || (self.report.kind == Kind::Scheduler && *exit == Err(Abort::Cancelled))
    }

    pub(super) fn prune(&self, settings: &Settings, mut ending: Ending) {
        ending.places.extend(self.job.belongings.downloads());
        upkeep::prune_after(&self.session.shared.home, settings, &self.session.setup.config, &self.report.id, ending);
    }

    fn conclude(mut self, exit: Exit) -> Report {
        let mut transcript = locked(&self.transcript);
        match exit {
            Ok(code) => {
                let remark;
                (self.report.outcome, remark) = match &self.job.protocol {
                    Some(protocol) => judge(code, protocol.occasion),
                    None => (if code == 0 { Outcome::Success } else { Outcome::Failure }, None),
                };
                self.report.exit_code = Some(code);
                if let Some(remark) = remark {
                    transcript.remark(remark.level, &remark.text);
                }
            }
            Err(abort) if self.report.runtime.is_sandboxed() && self.has_ended_normally(&Err(abort.clone())) => {
                transcript.remark(Level::Info, "stopped, as it was asked to");
                (self.report.outcome, self.report.abort) = (Outcome::None, Some(abort));
            }
            Err(abort) => {
                transcript.explain_abort(&abort, &self.report);
                self.report.abort = Some(abort);
            }
        }
        transcript.move_into(&mut self.report);
        tracing::info!(outcome = %self.report.outcome, changes = self.report.changes.len(), "finished");
        if self.session.is_recorded
            && let Err(error) = history::record(&self.session.shared.home, &self.report)
        {
            transcript.remark(Level::Warning, &format!("this run is not in the history: {error}"));
            transcript.move_into(&mut self.report);
        }
        transcript.live = None;
        drop(transcript);
        self.report
    }
}
