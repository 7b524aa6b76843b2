//! `nzbox setup`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::common::Common;
use super::process::{interrupted, status};
use super::render::{DIM, GOOD, say};
use crate::base::text::shown;
use crate::{Result, install};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Get a runtime ready
    #[command(subcommand)]
    Setup(Target),
}

#[derive(clap::Subcommand)]
pub(super) enum Target {
    /// Build and compile the runtime for sandboxed Python extensions, unless it is up to date
    Python {
        /// The Python, 3.9 or later, that runs the build tool. Extensions never use it
        #[arg(long, value_name = "PROGRAM", default_value = "python3")]
        python: PathBuf,
        /// Build it even if it is up to date
        #[arg(long)]
        force: bool,
    },
}

pub(super) async fn execute(common: &Common, command: Command) -> Result<ExitCode> {
    let (host, Command::Setup(Target::Python { python, force })) = (common.host()?, command);
    // Dropping the work ends its tools and removes its folder.
    let runtime = tokio::select! {
        biased;
        () = interrupted() => None,
        runtime = install::python::set_up(&host, &python, force, |step| say!("{step}{DIM}...{DIM:#}")) => Some(runtime?),
    };
    let Some(runtime) = runtime else {
        host.shutdown().await;
        return Ok(status(false));
    };
    say!("{GOOD}The Python runtime is ready:{GOOD:#} {}", shown(&runtime));
    Ok(ExitCode::SUCCESS)
}
