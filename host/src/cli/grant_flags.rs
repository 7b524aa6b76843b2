//! Grants and limits as flags: read from the command line, and written for it.

use std::ffi::OsString;

use clap::Args;

use super::render;
use crate::base::os_text;
use crate::base::text::{shell_word, shown};
use crate::{Capability, Error, Extension, Grants, Host, Limit, Result, Runtime};

#[derive(Args, Clone, Copy)]
pub(super) struct SandboxFlags {
    /// Run it in the sandbox: Python as WebAssembly, and any other script or program as a confined process
    #[arg(long)]
    sandbox: bool,
    /// Run it in the sandbox as a confined process, even if it is Python
    #[arg(long)]
    confine: bool,
}

impl SandboxFlags {
    pub(super) fn to_grants(self) -> Grants {
        let mut grants = Grants::default();
        if self.confine {
            grants.set_confined();
        } else if self.sandbox {
            grants.set_sandbox(true);
        }
        grants
    }
}

#[derive(Args)]
#[command(next_help_heading = "Grants and limits (0 means no limit)")]
pub(super) struct GrantFlags {
    #[command(flatten)]
    sandbox: SandboxFlags,
    /// Run it as an ordinary child process, with all of the daemon's rights
    #[arg(long, conflicts_with_all = ["sandbox", "confine"])]
    native: bool,
    /// What starts the script when it is a process, such as a venv's Python
    #[arg(long, value_name = "PROGRAM")]
    interpreter: Option<OsString>,
    /// Read a file or folder
    #[arg(long, value_name = "PATH")]
    allow_read: Vec<OsString>,
    /// Read and change a file or folder
    #[arg(long, value_name = "PATH")]
    allow_write: Vec<OsString>,
    /// Connect to a host
    #[arg(long, value_name = "HOST:PORT")]
    allow_net: Vec<OsString>,
    /// Call one of the daemon's ordinary RPC methods
    #[arg(long, value_name = "METHOD", value_delimiter = ',')]
    allow_rpc: Vec<OsString>,
    /// Call an RPC method that reads or writes the config or runs programs. THIS UNDOES THE SANDBOX
    #[arg(long, value_name = "METHOD", value_delimiter = ',')]
    allow_rpc_admin: Vec<OsString>,
    /// See a variable that is otherwise withheld
    #[arg(long, value_name = "NAME")]
    allow_env: Vec<OsString>,
    /// Wall time [default: 21600 for post-processing, 0 for scheduler and native extensions, else 1800]
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<u64>,
    /// Memory [default: 512, or 4096 for a confined process]
    #[arg(long, value_name = "MIB")]
    memory: Option<u64>,
    /// Output in a day [default: 16]
    #[arg(long, value_name = "MIB")]
    max_log: Option<u64>,
    /// One line of output [default: 1024]
    #[arg(long, value_name = "KIB")]
    max_line: Option<u64>,
    /// Files open at once [default: 256, or 4096 for a confined process]
    #[arg(long, value_name = "COUNT")]
    max_open_files: Option<u64>,
    /// Data written in a day [default: 1048576]
    #[arg(long, value_name = "MIB")]
    max_written: Option<u64>,
    /// Files created, changed, moved or deleted in a day [default: 1000000]
    #[arg(long, value_name = "COUNT")]
    max_changes: Option<u64>,
    /// Size of the .wasm [default: 128]
    #[arg(long, value_name = "MIB")]
    max_module: Option<u64>,
    /// Time to compile it [default: 600]
    #[arg(long, value_name = "SECONDS")]
    compile_timeout: Option<u64>,
    /// Connections open at once [default: 32]
    #[arg(long, value_name = "COUNT")]
    max_connections: Option<u64>,
    /// Silence from a server [default: 60]
    #[arg(long, value_name = "SECONDS")]
    net_timeout: Option<u64>,
    /// Confined processes and threads at once [default: 1024]
    #[arg(long, value_name = "COUNT")]
    max_processes: Option<u64>,
}

impl GrantFlags {
    /// An interpreter makes it a process: a confined one, if it `is_sandboxed` now.
    pub(super) fn to_added_grants(&self, is_sandboxed: impl FnOnce() -> bool) -> Result<Grants> {
        let mut grants = self.to_grants()?;
        if let Some(program) = &grants.interpreter() {
            let missing = || Error::NotFound(format!("--interpreter {}: there is no such program", shown(program)));
            crate::runtime::native::find_program(&[&os_text::encode(program)]).ok_or_else(missing)?;
            match grants.sandbox().unwrap_or_else(is_sandboxed) {
                true => grants.set_confined(),
                false => grants.set_sandbox(false),
            };
        }
        Ok(grants)
    }

    pub(super) fn to_grants(&self) -> Result<Grants> {
        let mut grants = self.sandbox.to_grants();
        for (capability, values) in [
            (Capability::Read, &self.allow_read),
            (Capability::Write, &self.allow_write),
            (Capability::Net, &self.allow_net),
            (Capability::Rpc, &self.allow_rpc),
            (Capability::RpcAdmin, &self.allow_rpc_admin),
            (Capability::Env, &self.allow_env),
        ] {
            values.iter().try_for_each(|value| grants.allow(capability, &os_text::encode(value)).map(drop))?;
        }
        for (limit, value) in [
            (Limit::Time, self.timeout),
            (Limit::Memory, self.memory),
            (Limit::Log, self.max_log),
            (Limit::Line, self.max_line),
            (Limit::OpenFiles, self.max_open_files),
            (Limit::BytesWritten, self.max_written),
            (Limit::FilesWritten, self.max_changes),
            (Limit::ModuleSize, self.max_module),
            (Limit::CompileTime, self.compile_timeout),
            (Limit::Connections, self.max_connections),
            (Limit::NetworkTime, self.net_timeout),
            (Limit::Processes, self.max_processes),
        ] {
            if let Some(value) = value {
                grants.set_limit(limit, value);
            }
        }
        if let Some(program) = &self.interpreter {
            grants.set_interpreter(program)?;
        }
        if self.native {
            grants.set_sandbox(false);
        }
        Ok(grants)
    }
}

/// Whether nzbox, or the daemon, would run it in the sandbox as things stand.
pub(super) fn is_sandboxed(host: &Host, extension: &Extension) -> bool {
    let outlooks = crate::dispatch::outlooks(&host.0, std::slice::from_ref(extension));
    outlooks.map_or(true, |it| it[0].runtime.is_sandboxed() || it[0].daemon_runtime.is_some_and(Runtime::is_sandboxed))
}

pub(super) fn warn_about(host: &Host, grants: &Grants) {
    crate::policy::cautions(grants, &host.0.setup().config).iter().for_each(|caution| render::warn(caution));
}

/// As the flags that would grant it.
pub(super) fn flags(grants: &Grants) -> Vec<String> {
    let sandbox = grants.sandbox().map(|is_on| match is_on {
        true if grants.is_confined() => "--confine".to_owned(),
        true => "--sandbox".into(),
        false => "--native".into(),
    });
    let allowed = grants.allowed().map(|(capability, value)| format!("--allow-{capability} {}", shell_word(value)));
    sandbox
        .into_iter()
        .chain(grants.interpreter().map(|program| format!("--interpreter {}", shell_word(&os_text::encode(&program)))))
        .chain(allowed)
        .chain(grants.limits().map(|(limit, value)| format!("--{limit} {value}")))
        .collect()
}
