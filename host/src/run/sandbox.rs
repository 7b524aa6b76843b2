//! Sets the sandbox up for a run, and settles its files and directives afterwards.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::job::{Protocol, Run};
use super::process::{DETOURS, Surroundings};
use super::{Fate, Session, recovery, upkeep};
use crate::base::os_text;
use crate::base::text::{printable, shown};
use crate::base::threads::locked;
use crate::catalog::Runtime;
use crate::policy::{self, Places, Settings};
use crate::protocol::{Capability, Kind, Level, MAX_DAEMON_MESSAGE};
use crate::runtime::fs::journal::{Keeps, Plan};
use crate::runtime::fs::{Action, FileSystem, Mount, Mounts, Role, Storage};
use crate::runtime::net::{Network, Wire};
use crate::runtime::wasm::{Code, Guest, Sandbox};
use crate::runtime::{Abort, Confinement, Exit, Guard, Invocation, Refusal, Sink, confined};
use crate::store::python;

/// A scheduler extension that has changed nothing for this long has finished a piece of work.
const SETTLE_AFTER: Duration = Duration::from_secs(5 * 60);
const MAX_DIRECTIVE_BYTES: usize = 64 << 10;
const LOST_EXIT_CODE: &str = "its exit code was lost: it ended through wasi:cli/exit, which can only say ok or error. \
    Build it with nzbox-sdk and return the outcome, or build it for WASI preview 1 (in Rust, wasm32-wasip1)";

const LINGERING: &str = "it has exited, and the run goes on until the programs that it started have ended too";

enum Program {
    Guest(Arc<Guest>),
    Process(Surroundings),
}

/// The compiled code that runs `program`, which is a `.wasm` or a Python script. Compiles it if need be.
pub(crate) fn load(session: &Session, runtime: Runtime, program: &Path, guard: &Guard) -> Result<Arc<Guest>, Abort> {
    let python = (runtime == Runtime::Python).then(|| python::find_runtime(&session.shared.home));
    let python = python.transpose().map_err(Abort::not_started)?;
    let precompiled = python.as_deref().and_then(python::precompiled);
    let precompiled = precompiled.map(|file| Code { file, is_trusted: python::is_like_program });
    session.shared.wasm.load(python.as_deref().unwrap_or(program), precompiled, guard, &session.cancel)
}

impl Run<'_> {
    pub(super) fn in_sandbox(&mut self, mut invocation: Invocation) -> Exit {
        let (session, started) = (self.session, Instant::now());
        let settings = Settings::load(&session.shared.home).map_err(Abort::not_started)?;
        let program = match self.job.runtime {
            Runtime::Confined => Program::Process(self.prepare_process(&mut invocation).map_err(Abort::not_started)?),
            runtime => Program::Guest(load(session, runtime, &os_text::to_path(&invocation.args[0]), &self.guard)?),
        };
        self.report.loading = started.elapsed();
        if self.job.runtime == Runtime::Python {
            self.prepare_python(&mut invocation);
        }
        let (files, network) = (self.file_system(&settings, invocation.working_dir.clone())?, self.network(&settings));

        let mut lost_exit_code = false;
        let exit = self.watched(|| {
            let (files, network) = (files.clone(), network.clone());
            match &program {
                Program::Guest(guest) => {
                    let repeatable = session.staged.as_ref().map(|(repeatable, _)| repeatable.clone());
                    let ended = guest.run(invocation, Sandbox { files, network, repeatable });
                    lost_exit_code = ended.lost_exit_code;
                    ended.exit
                }
                Program::Process(Surroundings { detours, lock, .. }) => {
                    let on_lingering = &|| locked(&self.transcript).remark(Level::Info, LINGERING);
                    confined::run(
                        invocation,
                        &Confinement { files, network, detours: detours.clone(), lock, on_lingering },
                    )
                }
            }
        });
        self.vet_directives(&files, exit.is_ok());
        if lost_exit_code && self.job.protocol.is_some() {
            locked(&self.transcript).remark(Level::Error, LOST_EXIT_CODE);
        }
        self.report.contacted = network.contacts();
        self.settle_files(&files, self.has_ended_normally(&exit), &settings);
        exit
    }

    fn prepare_python(&mut self, invocation: &mut Invocation) {
        invocation.set_variable(python::WAY_OUT_VARIABLE, &self.job.advisor.way_to_a_process());
        if let Some(home) = policy::granted_home(&self.job.grants) {
            invocation.set_variable("HOME", &os_text::encode(&home));
        }
        if let Some(name) = &self.job.cache_name {
            let folder = self.session.shared.home.join("bytecode").join(name);
            invocation.set_variable(python::BYTECODE_VARIABLE, &os_text::encode(&folder));
            self.job.belongings.own.push(Mount::new(folder, Role::Cache));
        }
    }

    fn network(&self, settings: &Settings) -> Network {
        let wire = match &self.session.staged {
            _ if self.session.is_dry_run => Wire::Cut,
            Some((_, responder)) => Wire::Canned(responder.clone()),
            None => Wire::Real { ca_files: settings.ca_files.clone() },
        };
        let (config, home) = (&self.session.setup.config, &self.session.shared.home);
        let policy = policy::network(&self.job.grants, config, home, self.job.rpc_secret.clone());
        Network::new(policy, wire, self.guard.clone(), self.output())
    }

    fn file_system(&self, settings: &Settings, start: PathBuf) -> Result<FileSystem, Abort> {
        let (session, home) = (self.session, &self.session.shared.home);
        let storage = match session.is_dry_run {
            true => {
                Storage::Simulated { home: home.path().into(), spill: home.temporary().map_err(Abort::not_started)? }
            }
            false => Storage::Real(Box::new(Plan {
                home: home.path().into(),
                run: self.report.id.clone(),
                label: serde_json::to_value(self.report.clone().masked()).map_err(Abort::not_started)?,
                secrets: self.report.secrets.to_vec(),
                keeps: match (&session.staged, settings.undo_days) {
                    (Some(_), _) => Keeps::Nothing,
                    (None, 0) => Keeps::SetAside,
                    (None, _) => Keeps::UndoData,
                },
                retention: upkeep::retention(settings, &session.setup.config),
                settle_after: (self.job.kind == Kind::Scheduler).then_some(SETTLE_AFTER),
                on_first_change: (session.shared.wasm.nzbox_program().filter(|_| session.staged.is_none()))
                    .map(|nzbox| self.watchdog.starter(nzbox, home, &self.report.id)),
            })),
        };
        let (output, also_protected) = (self.output(), locked(&session.shared.also_protected).clone());
        let (mut belongings, grants) = (self.job.belongings.clone(), self.job.grants.clone());
        let (setup, home) = (session.setup.clone(), home.clone());
        let mounts = move || {
            belongings.event.retain(|mount| {
                let objection = policy::objection_to(mount, &setup.config);
                if let Some(why) = objection {
                    output.refuse(Refusal::outright(format!("the download's folder {}", shown(&mount.path)), why));
                }
                objection.is_none()
            });
            let places = Places { home: &home, script_dirs: &setup.script_dirs, config: &setup.config };
            Mounts { start: Some(start), ..policy::mounts(belongings, &grants, &places, also_protected) }
        };
        Ok(FileSystem::new(mounts, storage, self.guard.clone(), self.output()))
    }

    /// Those of a run that was stopped are dropped.
    fn vet_directives(&mut self, files: &FileSystem, has_exited: bool) {
        let directives = locked(&self.transcript).end_of_output();
        let Some(Protocol { extension, is_launched, .. }) = self.job.protocol.as_ref().filter(|_| has_exited) else {
            return;
        };
        // The daemon puts the extension's name before each line, and then cuts it.
        let name =
            extension.names().chain([&*extension.manifest().display_name]).map(str::len).max().unwrap_or_default();
        let max_bytes = if *is_launched { MAX_DAEMON_MESSAGE.saturating_sub(name) } else { MAX_DIRECTIVE_BYTES };
        for directive in directives {
            match policy::vet(&directive, extension, max_bytes, |folder| files.may_hand_over(folder)) {
                Ok(()) => self.report.directives.push(directive),
                Err(refusal) => locked(&self.transcript).refused(refusal),
            }
        }
    }

    fn explain_stray(&self, stray: &Path) -> String {
        let private = self.job.belongings.own.iter().find(|mount| mount.role == Role::Private);
        let private = private.and_then(|mount| mount.path.canonicalize().ok());
        let below = private.and_then(|folder| stray.parent()?.strip_prefix(folder).ok());
        let is_home =
            |below: &&Path| self.job.runtime != Runtime::Wasm && !DETOURS.iter().any(|it| below.starts_with(it));
        let meant = std::env::home_dir().zip(below.filter(is_home));
        let advice = meant.and_then(|(home, below)| {
            let meant = os_text::encode(&home.iter().chain(below.iter().take(1)).collect::<PathBuf>()).into_owned();
            let grant = self.job.advisor.allow(Capability::Write, &[&meant])?;
            Some(format!(
                ", where ~ leads. If it was meant for {}, undo this run, and allow that: {grant}",
                printable(&meant)
            ))
        });
        format!(
            "{} is from the download, and is now in the extension's private folder{}",
            shown(stray),
            advice.unwrap_or_default()
        )
    }

    fn settle_files(&mut self, files: &FileSystem, keep: bool, settings: &Settings) {
        let mut finished = files.finish(keep);
        self.report.fate = match keep {
            _ if self.session.is_dry_run => Fate::Simulated,
            true => Fate::Kept,
            false => recovery::fate_after_rollback(finished.ending.extent),
        };
        if self.report.fate == Fate::RolledBack {
            finished.changes.iter_mut().for_each(|change| change.reversible = true);
        }
        let mut transcript = locked(&self.transcript);
        finished.ending.warnings.iter().for_each(|warning| transcript.remark(Level::Warning, warning));
        finished.strays.iter().for_each(|stray| transcript.remark(Level::Warning, &self.explain_stray(stray)));
        if let Some(first) = finished.changes.iter().find(|change| !change.reversible) {
            let why = match first.action {
                Action::Modified => {
                    "a process has opened it to write, and nzbox had no room or no right to copy it first"
                }
                _ => "its disk has no folder outside the download that nzbox can write",
            };
            transcript.remark(Level::Warning, &format!("{first}: {why}"));
        }
        drop(transcript);
        (self.report.changes, self.report.omitted) = (finished.changes, finished.unlisted);
        (self.report.can_undo, self.report.undo_bytes) = (finished.ending.can_undo, finished.ending.undo_bytes);
        if !self.session.is_dry_run {
            self.prune(settings, finished.ending);
        }
    }
}
