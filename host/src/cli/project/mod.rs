//! `nzbox new`, `nzbox build` and `nzbox test`.

mod build;
mod new;
mod test;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::args::Common;
use crate::catalog::MANIFEST_FILE;
use crate::{Extension, Kind, Result};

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
        Command::New { folder, kind } => new::create(&folder, kind).map(|()| ExitCode::SUCCESS),
        Command::Build { folder, output } => build::build(&folder, output.as_deref()).map(|()| ExitCode::SUCCESS),
        Command::Test(args) => test::test(common, &args).await,
    }
}

/// The extension at a path. Building a project runs its code outside the sandbox, and a stranger's folder can hold
/// a Cargo.toml. So only the project that the user is in is built without being asked for.
pub(super) fn load(path: &Path) -> Result<Extension> {
    if is_project(path) && path.canonicalize().ok() != std::env::current_dir().ok() {
        let message = "this is source code, and building it is not sandboxed. If you trust it, run `nzbox build` in it, \
                       and give the .wasm";
        return Err(crate::Error::malformed(path, None, message));
    }
    build_and_load(path)
}

fn build_and_load(path: &Path) -> Result<Extension> {
    if is_project(path) { Extension::load(build::compile(path)?) } else { Extension::load(path) }
}

/// A manifest.json names the program itself, and that may be a native one.
fn is_project(path: &Path) -> bool {
    path.join(build::CARGO_FILE).is_file() && !path.join(MANIFEST_FILE).exists()
}
