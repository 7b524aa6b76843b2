//! `nzbox completions` and `nzbox man-pages`, both made from the command line's own definition.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use clap::CommandFactory;

use super::args::Cli;
use crate::Result;
use crate::base::error::IoContext;

pub(super) fn completions(shell: clap_complete::Shell) -> ExitCode {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "nzbox", &mut script);
    super::status(std::io::stdout().write_all(&script).is_ok())
}

pub(super) fn man_pages(folder: &Path) -> Result<ExitCode> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), folder))
        .cannot("write to", folder)?;
    Ok(ExitCode::SUCCESS)
}
