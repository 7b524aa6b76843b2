//! The command line's spelling.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::base::os_text;
use crate::base::text::shown;
use crate::{Capability, Dialect, Error, Grants, Kind, Limit, QueueEvent, Result};

/// Runs a download manager's extensions: native ones as child processes, WebAssembly and Python in a sandbox.
#[derive(Parser)]
#[command(
    name = "nzbox",
    version,
    override_usage = "nzbox [OPTIONS] <COMMAND>\n       nzbox FILE    (started by a daemon, in place of a script)"
)]
pub(super) struct Cli {
    #[command(flatten)]
    pub(super) common: Common,
    #[command(subcommand)]
    pub(super) command: Command,
}

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "Everywhere")]
pub(super) struct Common {
    /// The daemon's nzbget.conf
    #[arg(long, global = true, value_name = "NZBGET_CONF", env = "NZBOX_CONFIG")]
    pub(super) config: Option<PathBuf>,
    /// Whose reading of the contract applies: nzbget or bergamot
    #[arg(long, global = true, default_value_t)]
    pub(super) dialect: Dialect,
    /// Where grants, history and undo data are kept [default: NZBOX_HOME, else a folder nzbox beside the config, else MainDir/nzbox, else the user's data folder]
    #[arg(long, global = true, value_name = "DIR")]
    pub(super) home: Option<PathBuf>,
    /// A folder with extensions, beside the config's ScriptDir
    #[arg(long = "script-dir", global = true, value_name = "DIR")]
    pub(super) script_dirs: Vec<PathBuf>,
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Run one extension on one event
    Run(Box<Run>),
    /// List the extensions, and what was passed over
    List(Json),
    /// Say whether an extension would run here, and what it asks for
    Check {
        /// A file, a folder or an installed name
        #[arg(value_name = "EXT")]
        extension: PathBuf,
        /// Check a Python script for the sandbox
        #[arg(long)]
        sandbox: bool,
        #[command(flatten)]
        output: Json,
    },
    /// Add a sandboxed extension to NZBGet, or update it
    Install {
        /// A .wasm, a Python script, a folder with a manifest.json, or a project
        #[arg(value_name = "EXT", default_value = ".")]
        extension: PathBuf,
    },
    /// Remove an installed extension and its grants
    Remove {
        /// The extension's name
        name: String,
    },
    /// Allow an extension more. With no flag, show what it has
    Grant(GrantCommand),
    /// Take grants away. With no flag, all but --sandbox
    Revoke(GrantCommand),
    /// Show past runs
    History {
        /// Show this run in full
        run: Option<String>,
        /// How many runs to show
        #[arg(long, short = 'n', value_name = "COUNT", default_value_t = 50)]
        limit: usize,
        #[command(flatten)]
        output: Json,
    },
    /// Take back a run's file changes
    Undo {
        /// Its id, or the start or end of that [default: the latest run with changes]
        run: Option<String>,
    },
    /// Take an undo back
    Redo {
        /// Its id, or the start or end of that [default: the run that was undone last]
        run: Option<String>,
    },
    /// Show or change the settings for all extensions
    Settings(SettingsFlags),
    #[command(flatten)]
    Project(super::project::Command),
    #[command(flatten)]
    Setup(super::setup::Command),
    /// Run extensions and fylr plugins behind an HTTP API
    Serve(Box<super::serve::Options>),
    /// Run a fylr plugin's endpoints and callbacks without a fylr server
    #[command(subcommand)]
    Fylr(Box<super::fylr::Command>),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    ManPages { dir: PathBuf },
    #[command(external_subcommand)]
    Launch(Vec<OsString>),
}

#[derive(Args, Clone, Copy)]
pub(super) struct Json {
    /// Print JSON
    #[arg(long)]
    pub(super) json: bool,
}

#[derive(Args)]
pub(super) struct Run {
    /// A file, a folder or an installed name
    #[arg(value_name = "EXT")]
    pub(super) extension: PathBuf,
    /// The download's folder
    #[arg(long)]
    pub(super) dir: Option<PathBuf>,
    /// post, scan, queue, scheduler, feed or command [default: what the other flags and the extension imply]
    #[arg(long)]
    pub(super) kind: Option<Kind>,
    /// The file to scan, the fetched feed, or the download's NZB
    #[arg(long)]
    pub(super) file: Option<PathBuf>,
    /// The queue event [default: NZB_ADDED]
    #[arg(long)]
    pub(super) event: Option<QueueEvent>,
    /// The command to run
    #[arg(long)]
    pub(super) command: Option<String>,
    /// The download's name, or a feed item's title
    #[arg(long)]
    pub(super) name: Option<String>,
    /// The download's category
    #[arg(long, default_value = "", hide_default_value = true)]
    pub(super) category: String,
    /// Where the NZB came from
    #[arg(long, default_value = "", hide_default_value = true)]
    pub(super) url: String,
    /// The download's status
    #[arg(long, default_value = "SUCCESS/ALL")]
    pub(super) status: String,
    /// Set one of the extension's options
    #[arg(long = "option", value_name = "K=V", value_parser = pair)]
    pub(super) options: Vec<(String, String)>,
    /// Set one of the download's parameters
    #[arg(long = "parameter", value_name = "K=V", value_parser = pair)]
    pub(super) parameters: Vec<(String, String)>,
    /// List the changes without making them, and send nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    #[command(flatten)]
    pub(super) output: Json,
    #[command(flatten)]
    pub(super) grants: GrantFlags,
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(key, _)| !key.trim().is_empty());
    pair.map(|(key, value)| (key.trim().into(), value.into())).ok_or("write it as NAME=value")
}

#[derive(Args)]
pub(super) struct GrantCommand {
    /// The extension's name
    pub(super) name: String,
    #[command(flatten)]
    pub(super) flags: GrantFlags,
}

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
            crate::run::interpreter::find(&[&os_text::encode(program)]).ok_or_else(missing)?;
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
            value.map(|value| grants.set_limit(limit, value));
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

#[derive(Args)]
pub(super) struct SettingsFlags {
    /// How long undo data is kept. 0 turns undo off
    #[arg(long, value_name = "DAYS")]
    pub(super) undo_days: Option<u64>,
    /// How much undo data is kept
    #[arg(long, value_name = "MIB")]
    pub(super) undo_size: Option<u64>,
    /// Trust the certificate authorities in this PEM file
    #[arg(long, value_name = "FILE")]
    pub(super) ca_file: Vec<PathBuf>,
    /// Stop trusting those that were added
    #[arg(long)]
    pub(super) clear_ca_files: bool,
}
