//! Sets the sandbox up for a run, and settles its files and directives afterwards.

use std::path::PathBuf;
use std::time::Duration;

use super::job::Run;
use super::{recovery, upkeep};
use crate::base::os_text;
use crate::base::text::shown;
use crate::base::threads::locked;
use crate::catalog::Runtime;
use crate::policy::{self, Places, Settings};
use crate::protocol::{Kind, Level, MAX_DAEMON_MESSAGE, Occasion};
use crate::run::Fate;
use crate::runtime::fs::journal::{Keeps, Plan};
use crate::runtime::fs::{FileSystem, Mount, Role, Storage};
use crate::runtime::net::{Network, Wire};
use crate::runtime::wasm::{Ended, Sandbox};
use crate::runtime::{Abort, Exit, Limit, Refusal, Sink};
use crate::store::home::PRIVATE_FOLDERS;
use crate::store::python;

/// A scheduler extension that has changed nothing for this long has finished a piece of work.
const SETTLE_AFTER: Duration = Duration::from_secs(5 * 60);
const MAX_DIRECTIVE_BYTES: usize = 64 << 10;
const LOST_EXIT_CODE: &str = "its exit code was lost: it ended through wasi:cli/exit, which can only say ok or error. \
    Build it with nzbox-sdk and return the outcome, or build it for WASI preview 1 (in Rust, wasm32-wasip1)";

impl Run<'_> {
    pub(super) fn in_sandbox(&mut self, occasion: Occasion) -> Exit {
        let (session, job) = (self.session, self.job);
        let (home, extension) = (&session.shared.home, &job.extension);
        let is_python = self.report.runtime == Runtime::Python;
        extension.manifest().check_asks_no_secret().map_err(Abort::not_started)?;
        let settings = Settings::load(home).map_err(Abort::not_started)?;
        let module =
            if is_python { python::find_runtime(home).map_err(Abort::not_started)? } else { extension.main().into() };
        let guest = session.shared.wasm.load(&module, &self.guard, &session.cancel)?;

        let rpc_secret =
            if session.staged.is_some() { "test-secret".into() } else { format!("{:032x}", rand::random::<u128>()) };
        let net_policy = policy::network(&self.grants, &session.setup.config, rpc_secret);
        let private_folder = self.own_folder(PRIVATE_FOLDERS);
        let bytecode_folder = is_python.then(|| self.own_folder("bytecode"));
        let mut variables =
            policy::guest_variables(&job.variables, extension, &self.grants, &private_folder, &net_policy);
        if let Some(folder) = &bytecode_folder {
            variables.set(python::BYTECODE_VARIABLE, os_text::encode(folder));
            variables.set(python::NATIVE_COMMAND_VARIABLE, job.advisor(session).command("--native"));
        }
        // Masking a password that the guest does not have would tell it when it had guessed right.
        self.hide_secrets_of(&variables);

        let files = self.file_system(occasion.kind, &settings, private_folder, bytecode_folder)?;
        let wire = match &session.staged {
            _ if session.is_dry_run => Wire::Cut,
            Some((_, responder)) => Wire::Canned(responder.clone()),
            None => Wire::Real { ca_files: settings.ca_files.clone() },
        };
        let network = Network::new(net_policy, wire, self.guard.clone(), self.output());
        let repeatable = session.staged.as_ref().map(|(repeatable, _)| repeatable.clone());
        let invocation = self.invocation(vec![os_text::encode(extension.main()).into()], variables.to_pairs());

        let watch = self.guard.watch(&session.cancel, Limit::Time);
        let Ended { exit, lost_exit_code } =
            guest.run(invocation, Sandbox { files: files.clone(), network: network.clone(), repeatable });
        drop(watch);

        let directives = locked(&self.transcript).end_of_output();
        for directive in directives.into_iter().filter(|_| exit.is_ok()) {
            match policy::vet(&directive, extension, self.max_directive_bytes(), |folder| files.may_hand_over(folder)) {
                Ok(()) => self.report.directives.push(directive),
                Err(refusal) => locked(&self.transcript).refused(refusal),
            }
        }
        if lost_exit_code {
            locked(&self.transcript).remark(Level::Error, LOST_EXIT_CODE);
        }
        self.report.contacted = network.contacts();
        self.settle_files(&files, self.has_ended_normally(&exit), &settings);
        exit
    }

    /// A folder in the home that is this extension's alone.
    fn own_folder(&self, purpose: &str) -> PathBuf {
        let mut name = self.job.extension.name().to_lowercase();
        // Only in a script folder is a name unique.
        if !self.owns_name || !self.job.extension.is_in_script_dir() {
            let origin = blake3::hash(self.job.extension.path().as_os_str().as_encoded_bytes());
            // No extension's name holds a comma.
            name = format!("{name},{}", &origin.to_hex()[..16]);
        }
        self.session.shared.home.join(purpose).join(os_text::to_os(&name))
    }

    fn file_system(
        &self,
        kind: Kind,
        settings: &Settings,
        private_folder: PathBuf,
        bytecode_folder: Option<PathBuf>,
    ) -> Result<FileSystem, Abort> {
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
                settle_after: (kind == Kind::Scheduler).then_some(SETTLE_AFTER),
                on_first_change: (session.shared.wasm.nzbox_program().filter(|_| session.staged.is_none()))
                    .map(|nzbox| self.watchdog.starter(nzbox, home, &self.report.id)),
            })),
        };
        let mut event = policy::event_mounts(kind, &self.job.variables);
        let (output, also_protected) = (self.output(), locked(&session.shared.also_protected).clone());
        let (extension, grants, setup, home) =
            (self.job.extension.clone(), self.grants.clone(), session.setup.clone(), home.clone());
        let mounts = move || {
            let places = Places {
                home: &home,
                private_folder: &private_folder,
                script_dirs: &setup.script_dirs,
                config: &setup.config,
            };
            event.retain(|mount| {
                let objection = policy::objection_to(mount, &setup.config);
                let refusal = |why| Refusal::outright(format!("the download's folder {}", shown(&mount.path)), why);
                objection.inspect(|why| output.refuse(refusal(why))).is_none()
            });
            let mut mounts = policy::mounts(event, &extension, &grants, &places);
            mounts.mounts.extend(bytecode_folder.map(|folder| Mount::new(folder, Role::Cache)));
            mounts.read_only.extend(python::runtimes_beside_program().into_iter().chain(also_protected.read_only));
            mounts.hidden.extend(also_protected.hidden);
            mounts
        };
        Ok(FileSystem::new(mounts, storage, self.guard.clone(), self.output()))
    }

    /// The daemon puts the extension's name before each line, and then cuts it.
    fn max_directive_bytes(&self) -> usize {
        let extension = &self.job.extension;
        let name =
            extension.names().chain([&*extension.manifest().display_name]).map(str::len).max().unwrap_or_default();
        if self.job.is_launched { MAX_DAEMON_MESSAGE.saturating_sub(name) } else { MAX_DIRECTIVE_BYTES }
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
        if let Some(first) = finished.changes.iter().find(|change| !change.reversible) {
            let why = "its disk has no folder outside the download that nzbox can write";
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
