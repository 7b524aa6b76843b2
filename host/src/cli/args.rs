//! The command line's spelling.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Parser, Subcommand};

use super::common::{Common, Json};
use super::grant::{GrantCommand, SettingsFlags};
use super::grant_flags::SandboxFlags;
use super::run::Run;

/// Runs a download manager's extensions: in a sandbox, as WebAssembly or as confined processes, or else natively.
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
        #[command(flatten)]
        sandbox: SandboxFlags,
        #[command(flatten)]
        output: Json,
    },
    /// Add a sandboxed extension to NZBGet, or update it
    Install {
        /// A .wasm, a script, a folder with a manifest.json, or a project
        #[arg(value_name = "EXT", default_value = ".")]
        extension: PathBuf,
        #[command(flatten)]
        sandbox: SandboxFlags,
    },
    /// Remove an installed extension and its grants
    Remove {
        /// The extension's name
        name: String,
    },
    /// Allow an extension more. With no flag, show what it has
    Grant(GrantCommand),
    /// Take grants away. With no flag, all but --sandbox and --confine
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
    /// Say whether all is as you believe: how NZBGet starts each extension, and what the sandbox rests on
    Doctor(Json),
    /// Print a link that opens the running server's page
    Page {
        /// Instead, sign every browser out
        #[arg(long)]
        sign_out: bool,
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
