//! Makes a job of one event for one extension.

use std::path::PathBuf;

use super::interpreter;
use crate::base::error::{Error, Result};
use crate::base::os_text;
use crate::base::text::{quoted, shell_word, shown};
use crate::catalog::{Extension, Runtime};
use crate::policy::{self, Advisor, GrantStore, Grants, Namesake, Secrets, Withheld};
use crate::protocol::{Environment, Event, Occasion};
use crate::run::{Job, PastDownload, Protocol, Report, Session, Setup, Shared};
use crate::runtime::fs::{Mount, Role};
use crate::store::home::PRIVATE_FOLDERS;

/// An extension, and the variables that tell it of an event.
pub(crate) struct Delivery {
    pub(super) extension: Extension,
    pub(super) variables: Environment,
    /// Whether a daemon has started nzbox in the extension's place.
    is_launched: bool,
}

impl Delivery {
    pub(crate) fn of_event(session: &Session, extension: &Extension, event: &Event) -> Self {
        let mut delivery = Self::without_event(session, extension);
        delivery.variables.add_event(event, session.shared.dialect, |name| delivery.extension.answers_to(name));
        delivery
    }

    pub(super) fn without_event(session: &Session, extension: &Extension) -> Self {
        let extension = extension.clone().placed_in(&session.setup.script_dirs);
        let mut variables = session.setup.daemon_variables().clone();
        variables.add_saved_options(&extension, &session.setup.config);
        Self::with_options(session, extension, variables, false)
    }

    /// For a daemon that has put the event, the options and its config into `variables` itself.
    #[cfg(feature = "cli")]
    pub(crate) fn launched(session: &Session, extension: Extension, variables: Environment) -> Self {
        Self::with_options(session, extension.placed_in(&session.setup.script_dirs), variables, true)
    }

    fn with_options(session: &Session, extension: Extension, mut variables: Environment, is_launched: bool) -> Self {
        session.options.iter().for_each(|(key, value)| variables.set_option(extension.manifest(), key, value));
        variables.add_default_options(extension.manifest(), &session.setup.config);
        Self { extension, variables, is_launched }
    }

    pub(super) fn advisor(&self, session: &Session) -> Advisor {
        Advisor::new(self.extension.name(), session.shared.locating_flags(), &self.variables)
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
        let store = GrantStore::load(&session.shared.home)?;
        let (grants, namesake) = store.for_extension(&self.extension);
        let only_shares_name = !self.extension.is_declared()
            && matches!(namesake, Some(Namesake::Elsewhere(origin)) if origin.exists() && !crate::base::paths::lies_in(self.extension.main(), &origin));
        // Set-up has sent every script this way, also those that are no extensions, such as NZBGet's own updater.
        let is_bystander = store.sandboxes_all()
            && (grants.sandbox().is_none() || only_shares_name)
            && !self.extension.is_wasm()
            && !self.extension.is_installed();
        if !is_bystander && choose_runtime(&session.setup, &self.extension, &grants, true).is_sandboxed() {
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
        let (extension, config, occasion) = (&self.extension, &session.setup.config, self.occasion(session)?);
        let (mut grants, namesake) = match session.staged {
            Some(_) => Default::default(),
            None => self.stored_grants(&session.shared)?,
        };
        grants.add(&session.grants);
        let runtime = choose_runtime(&session.setup, extension, &grants, self.is_launched);
        if session.is_dry_run && runtime.is_process() {
            let hint = if extension.is_python() { "; add --sandbox" } else { "" };
            let why = match runtime.is_sandboxed() {
                true => "it is a confined process, which needs real files. Run it, and then undo the run",
                false => "it is a native program, which changes real files where nzbox cannot see or stop it",
            };
            return Err(Error::Invalid(format!("{} cannot have a dry run: {why}{hint}", extension.name())));
        }

        let main = extension.main();
        let mut job = Job {
            subject: self.variables.subject().into(),
            download: self.past_download(),
            working_dir: main.parent().unwrap_or(main).into(),
            protocol: Some(Protocol { occasion, extension: extension.clone(), is_launched: self.is_launched }),
            ..Job::new(extension.name(), occasion.kind, runtime, grants, self.advisor(session))
        };
        job.belongings.event = policy::event_mounts(occasion.kind, &self.variables);
        if !runtime.is_sandboxed() {
            let inherited = os_text::variables().filter(|(name, _)| !Environment::is_protocol(name));
            job.command = interpreter::command(config, main, &job.grants);
            job.variables = inherited.chain(self.variables.to_pairs()).collect();
            job.secrets = Secrets::find(&self.variables, extension.manifest());
        } else {
            self.fit_for_sandbox(&mut job, session, self.folder_name(session, namesake.is_none()));
        }
        job.warnings.extend(namesake);
        Ok(job.run(session))
    }

    fn past_download(&self) -> Option<PastDownload> {
        let [category, status] =
            ["NZBPP_CATEGORY", "NZBPP_STATUS"].map(|name| self.variables.get(name).unwrap_or_default().into());
        Some(PastDownload { directory: os_text::to_path(self.variables.get("NZBPP_DIRECTORY")?), category, status })
    }

    /// With a warning if its name's grants are another's.
    fn stored_grants(&self, shared: &Shared) -> Result<(Grants, Option<String>)> {
        let store = GrantStore::load(&shared.home)?;
        let (mut grants, namesake) = store.for_extension(&self.extension);
        // The daemon takes it for an extension, whatever nzbox makes of its place and its header.
        if self.is_launched && store.sandboxes_all() && grants.sandbox().is_none() {
            grants.set_sandbox(true);
        }
        Ok((grants, namesake.map(|namesake| explain(&self.extension, &namesake))))
    }

    fn fit_for_sandbox(&self, job: &mut Job, session: &Session, folder_name: PathBuf) {
        let extension = &self.extension;
        let private_folder = session.shared.home.join(PRIVATE_FOLDERS).join(&folder_name);
        if session.staged.is_some() {
            job.rpc_secret = "test-secret".into();
        }
        let rpc = (policy::control_port(&session.setup.config), &*job.rpc_secret);
        let variables = policy::guest_variables(&self.variables, extension, &job.grants, &private_folder, rpc);
        job.command = extension.manifest().check_asks_no_secret().and_then(|()| match job.runtime.is_process() {
            true => interpreter::command(&session.setup.config, extension.main(), &job.grants),
            false => Ok(vec![os_text::encode(extension.main()).into()]),
        });
        // Masking a password that the guest does not have would tell it when it had guessed right.
        job.secrets = Secrets::find(&variables, extension.manifest());
        job.variables = variables.to_pairs();
        job.withheld = Withheld(self.variables.clone());
        job.cache_name = Some(folder_name);
        job.belongings.own.push(Mount::new(private_folder, Role::Private));
        job.belongings.extension = Some(extension.clone());
    }

    /// The name of this extension's own folders in the home. Only in a script folder, or a test, is its name unique.
    fn folder_name(&self, session: &Session, owns_name: bool) -> PathBuf {
        let name = self.extension.name().to_lowercase();
        if session.staged.is_some() || (owns_name && self.extension.is_in_script_dir()) {
            return os_text::to_path(&name);
        }
        let origin = blake3::hash(self.extension.path().as_os_str().as_encoded_bytes());
        // No extension's name holds a comma.
        os_text::to_path(&format!("{name},{}", &origin.to_hex()[..16]))
    }
}

pub(super) fn explain(extension: &Extension, namesake: &Namesake) -> String {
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
             its grants. To make it that one again: nzbox install {}",
            shell_word(&os_text::encode(extension.path()))
        ),
    }
}

/// Whatever is meant for the sandbox runs there or not at all.
pub(crate) fn choose_runtime(setup: &Setup, extension: &Extension, grants: &Grants, is_launched: bool) -> Runtime {
    if extension.is_wasm() {
        return Runtime::Wasm;
    }
    let is_started_by_nzbox = || is_launched || interpreter::is_overridden_by_nzbox(&setup.config, extension.main());
    let is_meant_for_sandbox = || extension.is_installed() || (is_started_by_nzbox() && extension.is_python());
    match grants.sandbox() {
        Some(false) => Runtime::Native,
        None if !is_meant_for_sandbox() => Runtime::Native,
        _ if extension.is_python() && !grants.is_confined() => Runtime::Python,
        _ => Runtime::Confined,
    }
}
