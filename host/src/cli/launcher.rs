//! `nzbox FILE`: what a daemon starts in place of a script.

use std::ffi::OsString;
use std::mem::ManuallyDrop;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};

use super::common::Common;
use super::process::{interrupted, new_runtime, print};
use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::text::quoted;
use crate::catalog::BUTTONS_FILE;
use crate::dispatch::Delivery;
use crate::protocol::{Environment, FAILURE};
use crate::run::Session;
use crate::{Config, Error, Extension, Level, LogEntry, Report, Result};

/// Further arguments are passed over: NZBGet 26 gives a file its own path once more.
pub(super) fn launch(common: &Common, args: &[OsString]) -> Result<ExitCode> {
    let file = Path::new(&args[0]);
    let variables: Environment = os_text::variables().filter(|(name, _)| Environment::is_protocol(name)).collect();
    let has_event = variables.occasion(common.dialect).is_some();
    if !has_event && variables.under("NZBOP_").next().is_none() {
        let spelled = quoted(&os_text::encode(file));
        return Err(Error::Invalid(match file.exists() {
            true => format!(
                "`nzbox FILE` is for a daemon to start, and no event is set. Try: nzbox run {spelled} --dir DIR"
            ),
            false => format!("{spelled} is neither a command nor a file; see `nzbox --help`"),
        }));
    }
    if file.ends_with(BUTTONS_FILE) {
        return Ok(super::buttons::press(common, &variables));
    }
    let exit_code = match if has_event { run(common, file, variables) } else { Err(hand_over(common, args, variables)) }
    {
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

/// Becomes the script, for a `Process` task. It returns only if that fails.
fn hand_over(common: &Common, args: &[OsString], variables: Environment) -> Error {
    let file = Path::new(&args[0]);
    let command = daemon_config(common, &variables).and_then(|config| {
        let session = Session::new(&common.builder(config)?.build_without_discovery()?.0);
        Delivery::launched(&session, extension(&session, file)?, variables).plain_command(&session)
    });
    let words: Vec<_> = match command {
        Ok(command) => command.iter().map(|word| os_text::to_path(word)).collect(),
        Err(error) => return error,
    };
    let cause =
        Command::new(&words[0]).args(&words[1..]).args(args[1..].iter().skip_while(|it| **it == args[0])).exec();
    Error::Io { action: "run", path: words[0].clone(), cause }
}

fn extension(session: &Session, file: &Path) -> Result<Extension> {
    Extension::started_as(file, &session.setup.config.script_dirs())
}

/// The daemon's own variables are the config that it is running with.
fn daemon_config(common: &Common, variables: &Environment) -> Result<Config> {
    match &common.config {
        Some(path) if variables.get("NZBOP_MAINDIR").is_none() => Config::load(path),
        _ => Ok(variables.to_config()),
    }
}

/// The extension runs on this thread, which is quicker to start than any other. A second one keeps the time.
fn run(common: &Common, file: &Path, variables: Environment) -> Result<Report> {
    let runtime = new_runtime()?;
    let handle = runtime.handle().clone();
    let _entered = handle.enter();
    let interrupted = interrupted();
    let config = daemon_config(common, &variables)?;
    let host = common.builder(config)?.on_log(|_, entry| print(&entry.protocol_lines())).build_without_discovery()?;
    // The process is about to end, which frees the compiled code faster than taking it apart would.
    let session = ManuallyDrop::new(Session::new(&host.0));
    let cancel = session.cancel.clone();
    let keep_time = move || {
        runtime.block_on(async {
            interrupted.await;
            cancel.cancel();
            std::future::pending::<()>().await;
        });
    };
    std::thread::Builder::new().spawn(keep_time).cannot("start a thread for", file)?;
    ManuallyDrop::new(Delivery::launched(&session, extension(&session, file)?, variables)).run(&session)
}
