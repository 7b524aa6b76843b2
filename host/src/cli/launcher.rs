//! `nzbox FILE`: what a daemon starts in place of a script.

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use super::args::Common;
use crate::dispatch::{Call, Job};
use crate::protocol::{Environment, FAILURE};
use crate::text::quoted;
use crate::{Config, Error, Extension, Level, LogEntry, Report, Result, os_text};

/// Nothing of the extension's reaches stdout but lines that are built here.
fn print(text: &str) {
    let _ = std::io::stdout().lock().write_all(&os_text::to_bytes(text));
}

/// Further arguments are passed over: NZBGet 26 gives a file its own path once more.
pub(super) async fn launch(common: &Common, args: &[OsString]) -> Result<ExitCode> {
    let file = Path::new(&args[0]);
    let variables =
        std::env::vars_os().map(|(name, value)| (os_text::encode(&name).into_owned(), os_text::encode(&value).into()));
    let variables: Environment = variables.filter(|(name, _)| Environment::is_protocol(name)).collect();
    if variables.occasion(common.dialect).is_none() {
        let spelled = quoted(&os_text::encode(file));
        return Err(Error::Invalid(match file.exists() {
            true => format!(
                "`nzbox FILE` is for a daemon to start, and no event is set. Try: nzbox run {spelled} --dir DIR"
            ),
            false => format!("{spelled} is neither a command nor a file; see `nzbox --help`"),
        }));
    }
    let exit_code = match run(common, file, variables).await {
        Ok(report) => {
            print(&report.directives.iter().map(|directive| format!("[NZB] {directive}\n")).collect::<String>());
            report.exit_code
        }
        Err(error) => {
            print(&LogEntry::new(Level::Error, &format!("nzbox: {error}")).protocol_lines());
            None
        }
    };
    Ok((exit_code.unwrap_or(FAILURE) as u8).into())
}

async fn run(common: &Common, file: &Path, variables: Environment) -> Result<Report> {
    let cancel = super::interrupted();
    // The daemon's own variables are the config that it is running with.
    let config = match &common.config {
        Some(path) if variables.get("NZBOP_MAINDIR").is_none() => Config::load(path)?,
        _ => variables.to_config(),
    };
    let (host, extension) = (common.builder(config)?.build_without_discovery()?, Extension::load(file)?);
    let call = Call::new(&host.0, move |session| Job::launched(session, extension, variables).run(session));
    // The process is about to end, which frees the compiled code faster than taking it apart would.
    std::mem::forget(host);
    call.on_log(|_, entry| print(&entry.protocol_lines())).cancel_on(cancel).await
}
