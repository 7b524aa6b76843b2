//! Which commands run in the sandbox, and what they reach there.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::commands::Run;
use super::output::Capture;
use crate::base::os_text;
use crate::base::paths::has_ending;
use crate::base::text::quoted;
use crate::base::threads::locked;
use crate::policy::{self, HIDDEN_OPTIONS, READ_ONLY_OPTIONS, Settings};
use crate::run::{Watchdog, prune_after, retention};
use crate::runtime::fs::journal::{Keeps, Plan};
use crate::runtime::fs::{FileSystem, Mount, Mounts, Role, Storage};
use crate::runtime::net::{Network, Wire};
use crate::runtime::wasm::{Guest, Sandbox};
use crate::runtime::{Abort, Exit, Guard, Invocation};
use crate::store::python;
use crate::{Capability, Level};

/// Flags of `python` that make no difference in the sandbox.
const IDLE_PYTHON_FLAGS: [&str; 4] = ["-u", "-B", "-s", "-E"];

/// A command for the sandbox.
pub(super) struct Chosen {
    module: PathBuf,
    /// For Python: where its script is in the command line.
    script_at: Option<usize>,
}

pub(super) struct Loaded {
    guest: Arc<Guest>,
    script_at: Option<usize>,
}

/// `None` for a child process. Whatever is meant for the sandbox runs there or not at all.
pub(super) fn choose(run: &Run, line: &[String]) -> Result<Option<Chosen>, String> {
    let program = os_text::to_path(&line[0]);
    if has_ending(&program, "wasm") {
        return Ok(Some(Chosen { module: run.job.plugin().folder.join(program), script_at: None }));
    }
    if run.grants.sandbox() != Some(true) {
        return Ok(None);
    }
    let script_at = match is_python(&program) {
        true => (1..line.len()).find(|at| !IDLE_PYTHON_FLAGS.contains(&line[*at].as_str())),
        false if has_ending(&program, "py") => Some(0),
        false => return Err(cannot_hold(&line[0])),
    };
    let script_at = script_at.filter(|at| Path::new(&line[*at]).is_absolute());
    let script_at = script_at.ok_or("in the sandbox, Python's first argument must be one of the plugin's scripts")?;
    Ok(Some(Chosen { module: python::find_runtime(&run.job.shared.home)?, script_at: Some(script_at) }))
}

pub(super) fn is_python(program: &Path) -> bool {
    let version = program.file_name().and_then(|name| name.to_str()?.strip_prefix("python"));
    version.is_some_and(|version| version.chars().all(|c| c.is_ascii_digit() || c == '.'))
}

pub(super) fn cannot_hold(program: &str) -> String {
    format!("{} cannot be sandboxed: it is neither WebAssembly nor Python", quoted(program))
}

impl Chosen {
    pub(super) fn load(self, run: &Run, guard: &Guard) -> Result<Loaded, Abort> {
        Ok(Loaded { guest: run.job.shared.wasm.load(&self.module, guard, run.cancel)?, script_at: self.script_at })
    }
}

impl Loaded {
    pub(super) fn run(self, run: &Run, mut invocation: Invocation, capture: &Mutex<Capture>) -> Exit {
        let (shared, guard, output) = (&run.job.shared, invocation.guard.clone(), invocation.output.clone());
        let mut mounts = mounts(run);
        let mut set = |name: &str, value: &str| {
            invocation.variables.retain(|(known, _)| &**known != name);
            invocation.variables.push((name.into(), value.into()));
        };
        set("TMPDIR", &os_text::encode(run.work_dir));
        if let Some(script_at) = self.script_at {
            invocation.args.drain(..script_at);
            // By its place, since any plugin can claim a name. No extension's name holds a colon.
            let origin = blake3::hash(run.job.plugin().path().as_os_str().as_encoded_bytes());
            let bytecode = shared.home.join("bytecode").join(format!("fylr:{}", &origin.to_hex()[..16]));
            set(python::BYTECODE_VARIABLE, &os_text::encode(&bytecode));
            set(python::NATIVE_COMMAND_VARIABLE, &run.job.advisor().command("--native"));
            mounts.mounts.push(Mount::new(bytecode, Role::Cache));
        }
        let settings = Settings::load(&shared.home).map_err(Abort::not_started)?;
        let (id, watchdog) = (format!("fylr-{:016x}", rand::random::<u64>()), Watchdog::default());
        let plan = Plan {
            home: shared.home.path().into(),
            run: id.clone(),
            label: run.job.label.as_str().into(),
            secrets: Vec::new(),
            keeps: Keeps::SetAside,
            retention: retention(&settings, &shared.daemon),
            settle_after: None,
            on_first_change: shared.wasm.nzbox_program().map(|nzbox| watchdog.starter(nzbox, &shared.home, &id)),
        };
        let files = FileSystem::new(move || mounts, Storage::Real(Box::new(plan)), guard.clone(), output.clone());
        // A plugin is never told this password, so the daemon's RPC stays shut.
        let reach = policy::network(&run.grants, &shared.daemon, format!("{:032x}", rand::random::<u128>()));
        let network = Network::new(reach, Wire::Real { ca_files: settings.ca_files.clone() }, guard, output);

        let exit = self.guest.run(invocation, Sandbox { files: files.clone(), network, repeatable: None }).exit;
        let ending = files.finish(exit.is_ok()).ending;
        ending.warnings.iter().for_each(|warning| locked(capture).log(Level::Warning, warning));
        prune_after(&shared.home, &settings, &shared.daemon, &id, ending);
        exit
    }
}

fn mounts(run: &Run) -> Mounts {
    let (shared, daemon) = (&run.job.shared, &run.job.shared.daemon);
    let named_by =
        |keys: &'static [&str]| keys.iter().filter(|key| daemon.is_set(key)).filter_map(|key| daemon.path(key));
    let mut mounts = vec![Mount::new(&run.job.plugin().folder, Role::Read), Mount::new(run.work_dir, Role::Cache)];
    for (capability, role) in [(Capability::Read, Role::Read), (Capability::Write, Role::Write)] {
        mounts.extend(run.grants.paths(capability).map(|path| Mount::new(path, role)));
    }
    let Mounts { mut hidden, mut read_only, .. } = shared.protected();
    read_only.extend(shared.home.read_only());
    hidden.extend(named_by(HIDDEN_OPTIONS).chain(shared.home.hidden()));
    read_only
        .extend(named_by(READ_ONLY_OPTIONS).chain(python::runtimes_beside_program()).chain(std::env::current_exe()));
    Mounts { mounts, hidden, read_only, incoming: daemon.known_folder("NzbDir") }
}

impl super::plugins::Shared {
    /// Whoever can change a plugin can run a native program.
    fn protected(&self) -> Mounts {
        let plugins = self.plugins.iter().flat_map(|plugin| [plugin.folder.clone(), plugin.path().into()]);
        let read_only = self.code_folders.iter().cloned().chain(plugins).collect();
        Mounts { hidden: self.own_files.clone(), read_only, ..Mounts::default() }
    }
}

impl super::Plugins {
    /// What no sandboxed program may read or change.
    pub(crate) fn protected(&self) -> Mounts {
        self.0.protected()
    }
}
