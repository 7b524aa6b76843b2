//! The one way in which an extension is run, whoever asks.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use super::transcript::Transcript;
use super::{Session, Setup, Shared, Watchdog, interpreter, recovery, upkeep};
use crate::base::error::{Error, Result};
use crate::base::os_text;
use crate::base::text::{quoted, shell_word, shown};
use crate::base::threads::locked;
use crate::catalog::{Extension, Runtime};
use crate::policy::{self, Advisor, GrantStore, Grants, Namesake, Secrets, Settings};
use crate::protocol::{Environment, Event, Kind, Level, Occasion, Outcome, judge};
use crate::run::{Report, history};
use crate::runtime::fs::journal::Ending;
use crate::runtime::{Abort, Exit, Guard, Invocation, Limit, Output, Variables, native};

/// An extension, and the variables that it is to be started with.
pub(crate) struct Job {
    pub(crate) extension: Extension,
    pub(crate) variables: Environment,
    /// Whether a daemon has started nzbox in the extension's place.
    pub(crate) is_launched: bool,
}

/// One run that is under way.
pub(crate) struct Run<'a> {
    pub(crate) session: &'a Session,
    pub(crate) job: &'a Job,
    pub(crate) grants: Grants,
    /// False if another extension of the same name holds the stored grants.
    pub(crate) owns_name: bool,
    pub(crate) guard: Guard,
    pub(crate) transcript: Arc<Mutex<Transcript>>,
    pub(crate) report: Report,
    /// It lasts until the run is in the history.
    pub(crate) watchdog: Watchdog,
}

impl Job {
    pub(crate) fn for_event(session: &Session, extension: &Extension, event: &Event) -> Self {
        let mut job = Self::without_event(session, extension);
        job.variables.add_event(event, session.shared.dialect, |name| job.extension.answers_to(name));
        job
    }

    pub(crate) fn without_event(session: &Session, extension: &Extension) -> Self {
        let extension = extension.clone().placed_in(&session.setup.script_dirs);
        let mut variables = session.setup.daemon_variables().clone();
        variables.add_saved_options(&extension, &session.setup.config);
        Self::with_options(session, extension, variables, false)
    }

    /// For a daemon that has put the event, the options and its config into `variables` itself.
    pub(crate) fn launched(session: &Session, extension: Extension, variables: Environment) -> Self {
        Self::with_options(session, extension.placed_in(&session.setup.script_dirs), variables, true)
    }

    fn with_options(session: &Session, extension: Extension, mut variables: Environment, is_launched: bool) -> Self {
        session.options.iter().for_each(|(key, value)| variables.set_option(extension.manifest(), key, value));
        variables.add_default_options(extension.manifest(), &session.setup.config);
        Self { extension, variables, is_launched }
    }

    pub(crate) fn advisor(&self, session: &Session) -> Advisor {
        let config = session.setup.config.path("ConfigFile");
        let home = session.shared.is_home_explicit.then(|| session.shared.home.path());
        let flags = [("--config", config.as_deref()), ("--home", home)];
        Advisor::new(
            self.extension.name(),
            flags.into_iter().filter_map(|(flag, path)| Some((flag, path?))),
            &self.variables,
        )
    }

    fn occasion(&self, session: &Session) -> Result<Occasion> {
        let (name, manifest) = (self.extension.name(), self.extension.manifest());
        let occasion = self.variables.occasion(session.shared.dialect).ok_or_else(|| {
            Error::Invalid("the environment holds no event. This form is for a daemon to start; try `nzbox run`".into())
        })?;
        if !self.extension.handles(occasion.kind) {
            let kinds: Vec<_> = manifest.kinds.iter().map(|kind| kind.as_str()).collect();
            return Err(Error::Invalid(format!("{name} takes no {} event, only: {}", occasion.kind, kinds.join(", "))));
        }
        let commands: Vec<_> = manifest.commands.iter().map(|command| command.name.as_str()).collect();
        match self.variables.get("NZBCP_COMMAND") {
            Some(command) if !commands.is_empty() && !commands.contains(&command) => Err(Error::NotFound(format!(
                "{name} has no command {}, only: {}",
                quoted(command),
                commands.join(", ")
            ))),
            _ => Ok(occasion),
        }
    }

    /// The command for a script that the daemon has started with no event, as a `Process` task. There is no
    /// protocol then, and so no sandbox.
    #[cfg(feature = "cli")]
    pub(crate) fn plain_command(&self, session: &Session) -> Result<Vec<String>> {
        let (grants, _) = stored_grants(&session.shared, &self.extension)?;
        if choose_runtime(&session.setup, &self.extension, &grants, true)? != Runtime::Native {
            let native =
                format!("To run it with all of the daemon's rights: {}", self.advisor(session).command("--native"));
            return Err(Error::Invalid(format!(
                "{} was started with no event, as a Process task is, and the sandbox needs one. A task with \
                 Command=Script runs a scheduler extension there. {}",
                self.extension.name(),
                if self.extension.is_wasm() { "" } else { &native }
            )));
        }
        interpreter::command(&session.setup.config, self.extension.main(), &grants).map_err(Error::NotFound)
    }

    /// An error means that the call was wrong. All that goes wrong with the extension is in the report.
    pub(crate) fn run(&self, session: &Session) -> Result<Report> {
        let (name, occasion, started) = (self.extension.name(), self.occasion(session)?, Instant::now());
        let (mut grants, namesake) = match session.staged {
            Some(_) => Default::default(),
            None => stored_grants(&session.shared, &self.extension)?,
        };
        grants.add(&session.grants);
        let runtime = choose_runtime(&session.setup, &self.extension, &grants, self.is_launched)?;
        if session.is_dry_run && runtime == Runtime::Native {
            let hint = if self.extension.is_python() { "; add --sandbox" } else { "" };
            let why = "it is a native program, which changes real files where nzbox cannot see or stop it";
            return Err(Error::Invalid(format!("{name} cannot have a dry run: {why}{hint}")));
        }

        let report = Report::begin(name, occasion.kind, self.variables.subject(), runtime);
        let _span =
            tracing::info_span!("run", id = report.id, extension = name, kind = %occasion.kind, %runtime).entered();
        let guard = Guard::new(policy::limits(occasion.kind, runtime, &grants));
        let mut transcript =
            Transcript::new(name, occasion, runtime, self.advisor(session), guard.clone(), session.on_log.clone());
        if !session.is_dry_run {
            recovery::recover(&session.shared.home).iter().for_each(|text| transcript.remark(Level::Warning, text));
        }
        namesake.iter().chain(&session.shared.home.warning).for_each(|text| transcript.remark(Level::Warning, text));

        let transcript = Arc::new(Mutex::new(transcript));
        let (owns_name, watchdog) = (namesake.is_none(), Watchdog::default());
        let mut run = Run { session, job: self, grants, owns_name, guard, transcript, report, watchdog };
        let exit = if runtime == Runtime::Native { run.natively() } else { run.in_sandbox(occasion) };
        run.report.duration = started.elapsed();
        Ok(run.conclude(exit, occasion))
    }
}

/// An extension's stored grants, and a warning if its name's grants are another's.
fn stored_grants(shared: &Shared, extension: &Extension) -> Result<(Grants, Option<String>)> {
    let (grants, namesake) = GrantStore::load(&shared.home)?.for_extension(extension);
    Ok((grants, namesake.map(|namesake| explain(extension, &namesake))))
}

pub(crate) fn explain(extension: &Extension, namesake: &Namesake) -> String {
    let name = extension.name();
    match namesake {
        Namesake::Elsewhere(origin) => {
            format!("the grants for {name} are for {}, and do not apply here", shown(origin))
        }
        Namesake::OtherAuthor(author) => {
            format!("the grants for {name} are for the one by {}, and do not apply to this one", quoted(author))
        }
        Namesake::ReplacedInstall => format!(
            "it has replaced the {name} that nzbox installed, perhaps through NZBGet's Extension Manager, and has none of \
             its grants. To sandbox it: nzbox install {}",
            shell_word(&os_text::encode(extension.path()))
        ),
    }
}

/// Whatever is meant for the sandbox runs there or not at all.
pub(crate) fn choose_runtime(
    setup: &Setup,
    extension: &Extension,
    grants: &Grants,
    is_launched: bool,
) -> Result<Runtime> {
    if extension.is_wasm() {
        return Ok(Runtime::Wasm);
    }
    let is_started_by_nzbox = || is_launched || interpreter::is_overridden_by_nzbox(&setup.config, extension.main());
    let is_meant_for_sandbox = || extension.is_installed() || (is_started_by_nzbox() && extension.is_python());
    match grants.sandbox() {
        Some(false) => Ok(Runtime::Native),
        None if !is_meant_for_sandbox() => Ok(Runtime::Native),
        _ if extension.is_python() => Ok(Runtime::Python),
        _ => Err(Error::Invalid(format!(
            "{} cannot be sandboxed: it is neither WebAssembly nor Python",
            extension.name()
        ))),
    }
}

impl Run<'_> {
    pub(crate) fn output(&self) -> Output {
        Output(self.transcript.clone())
    }

    pub(crate) fn invocation(&self, args: Vec<String>, variables: Variables) -> Invocation {
        let main = self.job.extension.main();
        let working_dir = main.parent().unwrap_or(main).into();
        Invocation { args, variables, working_dir, stdin: None, output: self.output(), guard: self.guard.clone() }
    }

    pub(crate) fn hide_secrets_of(&mut self, variables: &Environment) {
        self.report.secrets = Secrets::find(variables, self.job.extension.manifest());
        locked(&self.transcript).secrets = self.report.secrets.clone();
    }

    fn natively(&mut self) -> Exit {
        let job = self.job;
        self.hide_secrets_of(&job.variables);
        let args = interpreter::command(&self.session.setup.config, job.extension.main(), &self.grants)
            .map_err(Abort::not_started)?;
        let inherited = os_text::variables().filter(|(name, _)| !Environment::is_protocol(name));
        let variables = inherited.chain(job.variables.to_pairs()).collect();

        let _watch = self.guard.watch(&self.session.cancel, Limit::Time);
        let exit = native::run(
            self.invocation(args, variables),
            native::Options { dies_with_host: job.is_launched, ..Default::default() },
        );
        self.report.directives = locked(&self.transcript).end_of_output();
        if let Ok(settings) = Settings::load(&self.session.shared.home) {
            self.prune(&settings, Ending::default());
        }
        exit
    }

    /// Being asked to stop is the normal end of a scheduler extension.
    pub(crate) fn has_ended_normally(&self, exit: &Exit) -> bool {
        exit.is_ok() || (self.report.kind == Kind::Scheduler && *exit == Err(Abort::Cancelled))
    }

    pub(crate) fn prune(&self, settings: &Settings, mut ending: Ending) {
        let download = ["NZBPP_DIRECTORY", "NZBNA_DIRECTORY"].iter().filter_map(|name| self.job.variables.get(name));
        ending.places.extend(download.map(os_text::to_path));
        upkeep::prune_after(&self.session.shared.home, settings, &self.session.setup.config, &self.report.id, ending);
    }

    fn conclude(mut self, exit: Exit, occasion: Occasion) -> Report {
        let mut transcript = locked(&self.transcript);
        match exit {
            Ok(code) => {
                let remark;
                (self.report.outcome, remark) = judge(code, occasion);
                self.report.exit_code = Some(code);
                remark.inspect(|remark| transcript.remark(remark.level, &remark.text));
            }
            Err(abort) if self.report.runtime != Runtime::Native && self.has_ended_normally(&Err(abort.clone())) => {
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
        if self.session.staged.is_none()
            && let Err(error) = history::record(&self.session.shared.home, &self.report)
        {
            transcript.remark(Level::Warning, &format!("this run is not in the history: {error}"));
            transcript.move_into(&mut self.report);
        }
        drop(transcript);
        self.report
    }
}
