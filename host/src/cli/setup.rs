//! `nzbox setup`.

use std::process::ExitCode;

use super::args::Common;
use crate::Result;

#[derive(clap::Subcommand)]
pub(super) enum Command {}

pub(super) async fn execute(_: &Common, command: Command) -> Result<ExitCode> {
    match command {}
}
