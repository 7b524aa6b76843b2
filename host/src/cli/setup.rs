//! `nzbox setup`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::common::{Common, this_program};
use super::process::{interrupted, status};
use super::render::{DIM, GOOD, say};
use crate::base::text::shown;
use crate::install::nzbget::ConfigFile;
use crate::{Error, Host, Result, install};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Sandbox a whole NZBGet, install nzbox itself, or get a runtime ready
    #[command(subcommand)]
    Setup(Target),
}

#[derive(clap::Subcommand)]
pub(super) enum Target {
    /// Move all of NZBGet's extensions into the sandbox, or back. It shows its plan first, and asks
    Nzbget(super::setup_nzbget::Flags),
    /// Install this nzbox from its unpacked archive into a folder, or upgrade the one that is there
    App {
        /// A folder of its own, such as /config/nzbox-app
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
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

pub(super) async fn execute(
    common: &Common,
    Command::Setup(target): Command,
    file: Option<ConfigFile>,
) -> Result<ExitCode> {
    match target {
        Target::Nzbget(flags) => {
            let file = file.ok_or_else(|| Error::Invalid("give --config with your nzbget.conf".into()))?;
            super::setup_nzbget::execute(common, flags, file).await
        }
        Target::App { folder } => app(common, &folder),
        Target::Python { python, force } => set_up_python(&common.host()?, &python, force).await,
    }
}

fn app(common: &Common, folder: &Path) -> Result<ExitCode> {
    let (folder, is_upgrade) = install::app::install(&this_program()?, folder, &common.load_config()?)?;
    let (version, program) = (env!("CARGO_PKG_VERSION"), shown(&folder.join(install::app::PROGRAM)));
    if is_upgrade {
        say!("{GOOD}Upgraded{GOOD:#} {program} to nzbox {version}.");
        say!(
            "Extensions use it from their next run. Reload NZBGet for the new page, and restart `nzbox serve` if you use it."
        );
    } else {
        say!("{GOOD}Installed{GOOD:#} nzbox {version} as {program}. You can delete the unpacked archive.");
        say!("To sandbox NZBGet's extensions: {program} setup nzbget");
    }
    Ok(ExitCode::SUCCESS)
}

async fn set_up_python(host: &Host, python: &Path, force: bool) -> Result<ExitCode> {
    // Dropping the work ends its tools and removes its folder.
    let runtime = tokio::select! {
        biased;
        () = interrupted() => None,
        runtime = install::python::set_up(host, python, force, |step| say!("{step}{DIM}...{DIM:#}")) => Some(runtime?),
    };
    let Some(runtime) = runtime else {
        host.shutdown().await;
        return Ok(status(false));
    };
    say!("{GOOD}The Python runtime is ready:{GOOD:#} {}", shown(&runtime));
    Ok(ExitCode::SUCCESS)
}
