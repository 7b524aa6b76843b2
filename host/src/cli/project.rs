//! `nzbox new` and `nzbox build`.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::common::Common;
use super::render::{self, BOLD, say};
use super::test;
use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::text::{shell_word, shown};
use crate::{Extension, Kind, Result, authoring};

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Start an extension in Rust, with a case and a CI workflow
    New {
        /// The folder to make. Its name is the project's
        #[arg(value_name = "NAME")]
        folder: PathBuf,
        /// post, scan, queue, scheduler, feed or command
        #[arg(long, default_value = "post")]
        kind: Kind,
    },
    /// Build a Rust project into one .wasm
    Build {
        /// The folder with its Cargo.toml
        #[arg(value_name = "DIR", default_value = ".")]
        folder: PathBuf,
        /// Copy the .wasm to this file
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
    },
    /// Run an extension's cases, each in a fresh temporary tree
    Test(test::Args),
}

pub(super) async fn execute(common: &Common, command: Command) -> Result<ExitCode> {
    match command {
        Command::New { folder, kind } => new(&folder, kind).map(|()| ExitCode::SUCCESS),
        Command::Build { folder, output } => build(&folder, output.as_deref()).map(|()| ExitCode::SUCCESS),
        Command::Test(args) => test::test(common, &args).await,
    }
}

fn new(spelled: &Path, kind: Kind) -> Result<()> {
    let name = authoring::new::create(spelled, kind)?;
    say!("Created {BOLD}{name}{BOLD:#}, a {kind} extension. Its code is in src/main.rs. Next:");
    if spelled != Path::new(".") {
        say!("  cd {}", shell_word(&os_text::encode(spelled)));
    }
    say!("  nzbox build\n  nzbox test\n  nzbox install --config /path/to/nzbget.conf");
    Ok(())
}

fn build(folder: &Path, output: Option<&Path>) -> Result<()> {
    let built = authoring::build::compile(folder)?;
    let extension = Extension::load(&built)?;
    if !extension.is_declared() {
        render::warn("it holds no manifest; put #[nzbox_sdk::extension] on its handler");
    }
    // Not fs::copy, which would empty the file if `output` is the same one.
    let bytes = std::fs::read(&built).cannot("read", &built)?;
    output.map_or(Ok(()), |output| std::fs::write(output, &bytes).cannot("write", output))?;
    let (name, place) = (extension.name(), shown(output.unwrap_or(&built)));
    say!("Built {BOLD}{name}{BOLD:#} ({} KB): {place}", bytes.len().div_ceil(1000));
    Ok(())
}
