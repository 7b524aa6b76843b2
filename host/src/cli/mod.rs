//! The `nzbox` command. This is not part of the library's API.

mod args;
mod buttons;
mod common;
mod doctor;
mod fylr;
mod grant;
mod grant_flags;
mod heap;
mod history;
mod inspect;
mod install;
mod launcher;
mod manual;
mod owner;
mod page;
mod process;
mod project;
mod render;
mod run;
mod serve;
mod setup;
mod setup_nzbget;
mod status_line;
mod surroundings;
mod test;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use args::{Cli, Command};
use clap::{CommandFactory, Parser};
use common::Common;
pub use heap::Heap;
use process::{FAILED, WRONG_CALL, fail, new_runtime};
use surroundings::Surroundings;

use crate::base::os_text;
use crate::install::nzbget::ConfigFile;
use crate::run::{WATCH_COMMAND, watch};
use crate::runtime::fs::journal::Direction;
use crate::runtime::wasm::{COMPILE_COMMAND, compile_as_child};
use crate::store::home::Home;
use crate::{Error, Result};

/// Runs the command line.
pub fn main() -> ExitCode {
    let args: Vec<_> = std::env::args_os().collect();
    let status = match args.get(1..).unwrap_or_default() {
        [first, output, target @ ..] if first == COMPILE_COMMAND => {
            return compile_as_child(output.as_ref(), target.first().and_then(|it| it.to_str()))
                .map_or_else(|error| fail(&error, FAILED), |()| ExitCode::SUCCESS);
        }
        [first, home, run] if first == WATCH_COMMAND => {
            Home::at(home.as_ref()).map(|home| watch(&home, &os_text::encode(run))).map(|()| ExitCode::SUCCESS)
        }
        // As a daemon starts it, for every event. That should not wait for the whole parser to be built.
        rest @ [_, ..]
            if rest.iter().all(|it| Path::new(it).is_absolute()) && std::env::var_os("NZBOX_CONFIG").is_none() =>
        {
            launcher::launch(&Common::default(), rest)
        }
        // The parser takes all that follows a file for that file's own arguments.
        [file, flags @ ..]
            if is_flag(flags.first()) && !is_flag(Some(file)) && os_text::encode(file).contains(['/', '.']) =>
        {
            parse_and_execute(args[..1].iter().chain(flags).chain([file]).cloned().collect())
        }
        _ => parse_and_execute(args),
    };
    status.unwrap_or_else(|error| {
        let is_wrong_call = matches!(error, Error::Invalid(_) | Error::NotFound(_));
        fail(&format!("nzbox: {error}"), if is_wrong_call { WRONG_CALL } else { FAILED })
    })
}

/// Its frame is large, and inlined it would cost the launcher a page fault for every 4 KiB.
#[inline(never)]
fn parse_and_execute(args: Vec<OsString>) -> Result<ExitCode> {
    let Cli { mut common, command } = Cli::parse_from(args);
    if let Command::Launch(args) = command {
        return launcher::launch(&common, &args);
    }
    let Surroundings { user, config_file } = surroundings::enter(&mut common, &command)?;
    if !matches!(command, Command::Serve(_)) {
        status_line::start();
    }
    let runtime = new_runtime()?;
    let status = runtime.block_on(execute(&common, command, config_file));
    drop(status_line::erase());
    // Where a folder cannot be read, what is in it seems to be missing.
    let may_lack_rights = |error: &Error| match error {
        Error::Io { cause, .. } => cause.kind() == std::io::ErrorKind::PermissionDenied,
        other => ["no file", "denied", "cannot"].iter().any(|words| other.to_string().contains(words)),
    };
    if let (Some(user), Err(error)) = (user, &status)
        && may_lack_rights(error)
    {
        render::warn(&format!("nzbox acts as user {user}, whose home this is, and reaches only what that user can"));
    }
    // A name lookup that a guest gave up on may still hold a thread.
    runtime.shutdown_background();
    status
}

fn is_flag(arg: Option<&OsString>) -> bool {
    arg.is_some_and(|arg| arg.as_encoded_bytes().starts_with(b"-"))
}

async fn execute(common: &Common, command: Command, config_file: Option<ConfigFile>) -> Result<ExitCode> {
    match command {
        Command::Launch(_) => unreachable!("the launcher runs outside the runtime"),
        Command::Run(args) => run::run(&common.host()?, *args).await,
        Command::List(output) => inspect::list(&common.host()?, output),
        Command::Check { extension, sandbox, output } => {
            inspect::check(&common.host()?, &extension, sandbox.to_grants(), output).await
        }
        Command::Install { extension, sandbox } => install::install(common, &extension, &sandbox.to_grants()).await,
        Command::Remove { name } => install::remove(&common.host()?, &name),
        Command::Grant(args) => grant::grant(&common.host()?, &args),
        Command::Revoke(args) => grant::revoke(&common.host()?, &args),
        Command::Settings(flags) => grant::settings(&common.host()?, flags),
        Command::History { run, limit, output } => history::history(&common.host()?, run, limit, output),
        Command::Undo { run } => history::undo_or_redo(&common.host()?, run, Direction::Undo),
        Command::Redo { run } => history::undo_or_redo(&common.host()?, run, Direction::Redo),
        Command::Doctor(output) => doctor::doctor(&common.host()?, output).await,
        Command::Page { sign_out } => page::page(&common.host()?, sign_out),
        Command::Project(command) => project::execute(common, command).await,
        Command::Setup(command) => setup::execute(common, command, config_file).await,
        Command::Serve(options) => serve::execute(common.clone(), *options).await,
        Command::Fylr(command) => fylr::execute(common, *command).await,
        Command::Completions { shell } => Ok(manual::completions(Cli::command(), shell)),
        Command::ManPages { dir } => manual::man_pages(Cli::command(), &dir),
    }
}
