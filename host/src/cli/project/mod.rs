//! `nzbox new`, `nzbox build` and `nzbox test`.

use std::process::ExitCode;

use super::args::Common;
use crate::Result;

#[derive(clap::Subcommand)]
pub(super) enum Command {}

pub(super) async fn execute(_: &Common, command: Command) -> Result<ExitCode> {
    match command {}
}

/// The extension at a path.
pub(super) fn load(path: &std::path::Path) -> Result<crate::Extension> {
    crate::Extension::load(path)
}
