//! Makes a job of each command of one `exec`, and runs them one after another.

use std::path::Path;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::endpoints::Endpoints;
use super::exec::{Exec, Failure};
use super::manifest::{Command, Wiring};
use super::output::{self, Piece};
use super::placeholders::{self, INFO, INPUT_URL, OUTPUT_URL, PLUGIN_DIR, WORK_DIR};
use super::program;
use crate::base::error::IoContext;
use crate::base::os_text;
use crate::catalog::Runtime;
use crate::policy::{GrantStore, Grants};
use crate::protocol::{Capability, Kind, Level};
use crate::run::{Job, Report, Session};
use crate::runtime::fs::{Mount, Role};
use crate::runtime::{Abort, Exit, Limit, Limits, native};
use crate::store::scratch::Scratch;

const SERVER_TOKEN: &str = "NZBOX_TOKEN";
/// Each pair of them may stand for the whole info.
const MAX_PERCENT_SIGNS: usize = 128;
/// How much of the log goes into the message of a failure.
const LAST_LINES: usize = 6;
const LAST_LINE_BYTES: usize = 400;

impl Exec {
    pub(super) fn run(&self, answer: &mpsc::Sender<Piece>, cancel: CancellationToken) -> Result<(), Failure> {
        let not_started = |error| self.failure(Err(Abort::not_started(error)), None);
        let session = Session { cancel, is_recorded: !self.shared.is_trial, ..Session::new(&self.shared.host) };
        let stored = GrantStore::load(&session.shared.home).map_err(not_started)?.by_name(&self.grant_name());
        let mut grants = program::combine(stored, &self.shared.grants);
        let work_dir = Scratch::new(&session.shared.home).map_err(not_started)?;

        let mut args = self.entry.commands.iter().flat_map(|command| &command.args);
        let endpoints = args.any(|arg| arg.contains(INPUT_URL) || arg.contains(OUTPUT_URL)).then(|| {
            let started = Endpoints::start(self.input.clone(), self.input_type.clone(), answer.clone());
            started.cannot("listen on", Path::new("127.0.0.1"))
        });
        let endpoints = endpoints.transpose().map_err(not_started)?;
        if let Some(endpoints) = &endpoints {
            grants.allow(Capability::Net, &endpoints.input_url).map_err(not_started)?;
        }

        let mut run = Run { exec: self, grants, work_dir: work_dir.path(), endpoints, answer, spent: Duration::ZERO };
        self.entry.commands.iter().try_for_each(|command| run.command(command, &session))?;
        let complaint = run.endpoints.and_then(|endpoints| endpoints.complaint());
        complaint.map_or(Ok(()), |complaint| {
            Err(Failure { message: format!("{}: {complaint}", self.label), has_exited: false })
        })
    }

    /// The caller reads this. So it has the program's own lines and denials, but no remark, which may be about other runs.
    fn failure(&self, exit: Exit, report: Option<&Report>) -> Failure {
        let own = report.iter().flat_map(|it| &it.log).filter(|it| it.level == Level::Info).map(|it| it.text.clone());
        let lines: Vec<_> = own.chain(report.iter().flat_map(|it| &it.denied).map(ToString::to_string)).collect();
        let last = lines[lines.len().saturating_sub(LAST_LINES)..].iter().map(|line| line.trim());
        let last_lines =
            last.map(|text| &text[..text.floor_char_boundary(LAST_LINE_BYTES)]).collect::<Vec<_>>().join(" | ");
        let what = exit.as_ref().map_or_else(Abort::to_string, |code| format!("exit code {code}"));
        let colon = if last_lines.is_empty() { "" } else { ": " };
        Failure { message: format!("{}: {what}{colon}{last_lines}", self.label), has_exited: exit.is_ok() }
    }
}

/// What the commands of one exec share.
struct Run<'a> {
    exec: &'a Exec,
    grants: Grants,
    work_dir: &'a Path,
    endpoints: Option<Endpoints>,
    answer: &'a mpsc::Sender<Piece>,
    /// Compiling does not count.
    spent: Duration,
}

impl Run<'_> {
    fn command(&mut self, command: &Command, session: &Session) -> Result<(), Failure> {
        let job = self.job(command).map_err(|problem| self.exec.failure(Err(Abort::not_started(problem)), None))?;
        let report = job.run(session);
        self.spent += report.duration.saturating_sub(report.loading);
        match (&report.abort, report.exit_code) {
            (Some(abort), _) => Err(self.exec.failure(Err(abort.clone()), Some(&report))),
            (None, Some(0) | None) => Ok(()),
            (None, Some(code)) => Err(self.exec.failure(Ok(code), Some(&report))),
        }
    }

    fn job(&self, command: &Command) -> Result<Job, String> {
        if command.args.iter().map(|arg| arg.matches('%').count()).sum::<usize>() > MAX_PERCENT_SIGNS {
            return Err(format!("its arguments hold more than {MAX_PERCENT_SIGNS} % signs; use fewer replacements"));
        }
        let (exec, plugin, line) = (self.exec, self.exec.plugin(), self.command_line(command));
        let runtime = program::runtime_for(&line[0], &self.grants);
        let is_sandboxed = runtime.is_sandboxed();
        let info_bytes = command.args.iter().zip(&line[1..]).find(|(arg, _)| arg.contains(INFO)).map(|it| it.1.len());
        if let Some(bytes) = info_bytes.filter(|bytes| runtime.is_process() && *bytes >= native::most_bytes().0) {
            let fix = match exec.export.is_some() && command.stdin != Wiring::Body {
                true => "Give the command `stdin: {type: body}`, and it gets the export there",
                false => "Send large data in the body, to a command with `stdin: {type: body}`",
            };
            return Err(format!("{INFO} takes {bytes} bytes, more than a program's argument can hold. {fix}"));
        }

        let is_granted = |name: &str| name != "TMPDIR" && self.grants.cover(Capability::Env, name);
        let inherited =
            os_text::variables().filter(|(name, _)| &**name != SERVER_TOKEN && (!is_sandboxed || is_granted(name)));
        let own_temp = is_sandboxed.then(|| ("TMPDIR".into(), os_text::encode(self.work_dir).into()));
        // By its place, since any plugin can claim a name.
        let origin = blake3::hash(plugin.path().as_os_str().as_encoded_bytes());
        let mut job = Job {
            subject: exec.label.split_once(':').unwrap_or_default().1.into(),
            command: program::fit(line, runtime, &plugin.folder),
            variables: inherited.chain(own_temp).collect(),
            working_dir: self.work_dir.into(),
            stdin: (command.stdin != Wiring::None).then(|| exec.input.clone()),
            limits: self.limits(command, runtime),
            cache_name: Some(format!("fylr:{}", &origin.to_hex()[..16]).into()),
            secrets: exec.find_secrets(),
            ..Job::new(&exec.grant_name(), Kind::Command, runtime, self.grants.clone(), exec.advisor())
        };
        job.belongings.own = vec![Mount::new(&plugin.folder, Role::Read), Mount::new(self.work_dir, Role::Cache)];
        if command.stdout != Wiring::None {
            let answer = self.answer.clone();
            job.answer = Some(Box::new(move |bytes, guard| output::pass_on(bytes, &answer, guard)));
        }
        Ok(job)
    }

    /// The program and its arguments. A request's data never picks the program.
    fn command_line(&self, command: &Command) -> Vec<String> {
        let (exec, folder) = (self.exec, &self.exec.plugin().folder);
        let (plugin_dir, work_dir) = (os_text::encode(folder), os_text::encode(self.work_dir));
        let mut values = vec![(PLUGIN_DIR, &*plugin_dir), (WORK_DIR, &*work_dir)];
        values.extend(placeholders::platform());
        let mut line = vec![placeholders::replace(&command.prog, &values)];

        let mut info = exec.info.clone();
        if let Some(export) = exec.export.as_ref().filter(|_| command.stdin != Wiring::Body) {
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
    fn limits(&self, command: &Command, runtime: Runtime) -> Limits {
        let for_all = self.exec.entry.seconds.or(command.seconds.is_none().then_some(self.exec.shared.default_seconds));
        let left = for_all.map(|seconds| seconds.saturating_sub(self.spent.as_secs()).max(1));
        let ceiling = runtime.is_sandboxed().then(|| Limits::default().setting(Limit::Time));
        let seconds = [left, command.seconds, ceiling].into_iter().flatten().min();
        crate::policy::runtime_limits(seconds, runtime, &self.grants)
    }
}
