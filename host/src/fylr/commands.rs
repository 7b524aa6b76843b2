//! Runs the commands of one `exec`, one after another.

use std::io::Cursor;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::endpoints::Endpoints;
use super::job::{Failure, Job};
use super::manifest::{Command, Wiring};
use super::output::{Capture, Piece};
use super::placeholders::{self, INFO, INPUT_URL, OUTPUT_URL, PLUGIN_DIR, WORK_DIR};
use super::sandbox;
use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::threads::locked;
use crate::policy::GrantStore;
use crate::runtime::{Abort, Guard, Invocation, Limit, Limits, Output, native};
use crate::store::scratch::Scratch;
use crate::{Capability, Grants};

const SERVER_TOKEN: &str = "NZBOX_TOKEN";
/// Each pair of them may stand for the whole info.
const MAX_PERCENT_SIGNS: usize = 128;

impl Job {
    pub(super) fn run(&self, answer: &mpsc::Sender<Piece>, cancel: &CancellationToken) -> Result<(), Failure> {
        let not_started = |error| self.failure(Err(Abort::not_started(error)), "");
        let mut grants = GrantStore::load(&self.shared.home).map_err(not_started)?.by_name(&self.grant_name());
        grants.add(&self.shared.grants);
        crate::run::recover(&self.shared.home);
        let work_dir = Scratch::new(&self.shared.home).map_err(not_started)?;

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

impl Run<'_> {
    fn command(&mut self, command: &Command) -> Result<(), Failure> {
        if command.args.iter().map(|arg| arg.matches('%').count()).sum::<usize>() > MAX_PERCENT_SIGNS {
            let problem = format!("its arguments hold more than {MAX_PERCENT_SIGNS} % signs; use fewer replacements");
            return Err(self.job.failure(Err(Abort::not_started(problem)), ""));
        }
        let (job, args) = (self.job, self.command_line(command));
        let not_started = |abort| job.failure(Err(abort), "");
        let guest = sandbox::choose(self, &args).map_err(Abort::not_started).map_err(not_started)?;
        let info_bytes = command.args.iter().zip(&args[1..]).find(|(arg, _)| arg.contains(INFO)).map(|it| it.1.len());
        if let Some(bytes) = info_bytes.filter(|bytes| guest.is_none() && *bytes >= native::most_bytes().0) {
            let fix = match job.export.is_some() && command.stdin != Wiring::Body {
                true => "Give the command `stdin: {type: body}`, and it gets the export there",
                false => "Send large data in the body, to a command with `stdin: {type: body}`",
            };
            let problem = format!("{INFO} takes {bytes} bytes, more than a program's argument can hold. {fix}");
            return Err(not_started(Abort::not_started(problem)));
        }
        let guard = Guard::new(self.limits(command, guest.is_some()));
        let answer = (command.stdout != Wiring::None).then(|| self.answer.clone());
        let capture = Arc::new(Mutex::new(Capture::new(job, answer, guard.clone(), guest.is_some())));

        let is_passed_on =
            |name: &str| name != SERVER_TOKEN && (guest.is_none() || self.grants.cover(Capability::Env, name));
        let invocation = Invocation {
            args,
            variables: os_text::variables().filter(|(name, _)| is_passed_on(name)).collect(),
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
