//! `nzbox completions` and `nzbox man-pages`, both made from the command line's own definition.

use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use super::process::status;
use crate::Result;
use crate::base::error::IoContext;

pub(super) fn completions(mut cli: clap::Command, shell: clap_complete::Shell) -> ExitCode {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli, "nzbox", &mut script);
    status(std::io::stdout().write_all(&script).is_ok())
}

pub(super) fn man_pages(cli: clap::Command, folder: &Path) -> Result<ExitCode> {
    std::fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(cli, folder)).cannot("write to", folder)?;
    Ok(ExitCode::SUCCESS)
}
