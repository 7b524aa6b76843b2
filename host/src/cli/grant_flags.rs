//! Grants and limits as flags: read from the command line, and written for it.

use std::ffi::OsString;

use clap::Args;

use super::render;
use crate::base::os_text;
use crate::base::text::{shell_word, shown};
use crate::{Capability, Error, Grants, Limit, Result};

#[derive(Args)]
#[command(next_help_heading = "Grants and limits (0 means no limit)")]
pub(super) struct GrantFlags {
    /// Run this Python script in the sandbox
    #[arg(long, conflicts_with = "native")]
    sandbox: bool,
    /// Run this Python script as a child process, with all of the daemon's rights
    #[arg(long)]
    native: bool,
    /// Run it as a child process with this program, such as a venv's Python
    #[arg(long, value_name = "PROGRAM", conflicts_with = "sandbox")]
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
    /// Memory [default: 512]
    #[arg(long, value_name = "MIB")]
    memory: Option<u64>,
    /// Output in a day [default: 16]
    #[arg(long, value_name = "MIB")]
    max_log: Option<u64>,
    /// One line of output [default: 1024]
    #[arg(long, value_name = "KIB")]
    max_line: Option<u64>,
    /// Files open at once [default: 256]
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
}

impl GrantFlags {
    /// An interpreter is of no use in the sandbox.
    pub(super) fn to_added_grants(&self) -> Result<Grants> {
        let mut grants = self.to_grants()?;
        if let Some(program) = &grants.interpreter() {
            let missing = || Error::NotFound(format!("--interpreter {}: there is no such program", shown(program)));
            crate::runtime::native::find_program(&[&os_text::encode(program)]).ok_or_else(missing)?;
            grants.set_sandbox(false);
        }
        Ok(grants)
    }

    pub(super) fn to_grants(&self) -> Result<Grants> {
        let mut grants = Grants::default();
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
        ] {
            if let Some(value) = value {
                grants.set_limit(limit, value);
            }
        }
        if let Some(program) = &self.interpreter {
            grants.set_interpreter(program)?;
        }
        if self.sandbox || self.native {
            grants.set_sandbox(self.sandbox);
        }
        Ok(grants)
    }
}

pub(super) fn warn_about(grants: &Grants) {
    for (capability, value) in grants.allowed() {
        if let Some(warning) = capability.warning(value) {
            render::warn(&format!("--allow-{capability} {}: {warning}", shell_word(value)));
        }
    }
}

/// As the flags that would grant it.
pub(super) fn flags(grants: &Grants) -> Vec<String> {
    let sandbox = grants.sandbox().map(|is_on| if is_on { "--sandbox" } else { "--native" }.to_owned());
    let allowed = grants.allowed().map(|(capability, value)| format!("--allow-{capability} {}", shell_word(value)));
    sandbox
        .into_iter()
        .chain(grants.interpreter().map(|program| format!("--interpreter {}", shell_word(&os_text::encode(&program)))))
        .chain(allowed)
        .chain(grants.limits().map(|(limit, value)| format!("--{limit} {value}")))
        .collect()
}
