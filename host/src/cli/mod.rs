//! The `nzbox` command. This is not part of the library's API.

mod args;
mod fylr;
mod grant;
mod history;
mod inspect;
mod install;
mod launcher;
mod manual;
mod owner;
mod project;
mod render;
mod run;
mod serve;
mod setup;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use args::{Cli, Command, Common};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::text::{quoted, shown};
use crate::run::{WATCH_COMMAND, watch};
use crate::runtime::fs::journal::Direction;
use crate::runtime::wasm::{COMPILE_COMMAND, compile_as_child};
use crate::store::home::Home;
use crate::{Config, Error, Extension, Host, HostBuilder, Result};

const FAILED: u8 = 1;
const WRONG_CALL: u8 = 2;
const UNKNOWN_PROGRAM: &str = "the config depends on where NZBGet's program is, which nzbox cannot find";

/// Runs the command line.
pub fn main() -> ExitCode {
    let args: Vec<_> = std::env::args_os().collect();
    let status = match args.get(1..).unwrap_or_default() {
        [first, output] if first == COMPILE_COMMAND => {
            return compile_as_child(output.as_ref()).map_or_else(|error| fail(&error, FAILED), |()| ExitCode::SUCCESS);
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
    let Cli { common, command } = Cli::parse_from(args);
    if let Command::Launch(args) = command {
        return launcher::launch(&common, &args);
    }
    let user = common.act_as_daemon(&command)?;
    let runtime = new_runtime()?;
    let status = runtime.block_on(execute(&common, command));
    if let (Some(user), Err(error)) = (user, &status)
        && !matches!(error, Error::Conflict(_))
    {
        render::warn(&format!("nzbox acts as user {user}, whose home this is, and reaches only what that user can"));
    }
    // A name lookup that a guest gave up on may still hold a thread.
    runtime.shutdown_background();
    status
}

fn new_runtime() -> Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().cannot("start", Path::new("nzbox"))
}

fn is_flag(arg: Option<&OsString>) -> bool {
    arg.is_some_and(|arg| arg.as_encoded_bytes().starts_with(b"-"))
}

fn fail(message: &str, code: u8) -> ExitCode {
    render::complain(message);
    code.into()
}

fn status(is_success: bool) -> ExitCode {
    if is_success { ExitCode::SUCCESS } else { FAILED.into() }
}

async fn execute(common: &Common, command: Command) -> Result<ExitCode> {
    match command {
        Command::Launch(_) => unreachable!("the launcher runs outside the runtime"),
        Command::Run(args) => run::run(&common.host()?, *args).await,
        Command::List(output) => inspect::list(&common.host()?, output),
        Command::Check { extension, sandbox, output } => {
            inspect::check(&common.host()?, &extension, sandbox, output).await
        }
        Command::Install { extension } => install::install(common, &extension).await,
        Command::Remove { name } => install::remove(&common.host()?, &name),
        Command::Grant(args) => grant::grant(&common.host()?, &args),
        Command::Revoke(args) => grant::revoke(&common.host()?, &args),
        Command::Settings(flags) => grant::settings(&common.host()?, flags),
        Command::History { run, limit, output } => history::history(&common.host()?, run, limit, output),
        Command::Undo { run } => history::undo_or_redo(&common.host()?, run, Direction::Undo),
        Command::Redo { run } => history::undo_or_redo(&common.host()?, run, Direction::Redo),
        Command::Project(command) => project::execute(common, command).await,
        Command::Setup(command) => setup::execute(common, command).await,
        Command::Serve(options) => serve::execute(common.clone(), *options).await,
        Command::Fylr(command) => fylr::execute(common, *command).await,
        Command::Completions { shell } => Ok(manual::completions(shell)),
        Command::ManPages { dir } => manual::man_pages(&dir),
    }
}

impl Common {
    fn builder(&self, config: Config) -> Result<HostBuilder> {
        let builder = Host::builder().config(config).dialect(self.dialect).compile_with(this_program()?);
        let builder = self.script_dirs.iter().fold(builder, HostBuilder::script_dir);
        Ok(self.home.iter().fold(builder, HostBuilder::home))
    }

    fn load_config(&self) -> Result<Config> {
        Ok(self.config.as_ref().map(Config::load).transpose()?.unwrap_or_default())
    }

    fn host(&self) -> Result<Host> {
        self.builder(self.load_config()?)?.build_without_discovery()
    }

    /// Takes on the daemon's user, and for a run its umask. Gives the user, if that has changed.
    fn act_as_daemon(&self, command: &Command) -> Result<Option<u32>> {
        use project::Command::{Build, New};
        if matches!(
            command,
            Command::Project(New { .. } | Build { .. }) | Command::Completions { .. } | Command::ManPages { .. }
        ) {
            return Ok(None);
        }
        let config = self.load_config()?;
        let home = Home::locate(self.home.as_deref(), &config)?;
        config.doubts().for_each(|doubt| render::warn(&doubt.to_string()));
        let is_guessed = self.home.is_none() && !home.path().exists() && config.rests_on_guess("MainDir");
        if is_guessed && std::env::var_os("NZBOX_HOME").is_none() {
            render::warn(&format!(
                "{UNKNOWN_PROGRAM}, so the home {} is a guess. Start NZBGet, or give --home",
                shown(home.path())
            ));
        }
        // A run says it in its own log.
        home.warning.as_ref().filter(|_| !matches!(command, Command::Run(_))).inspect(|warning| render::warn(warning));
        if matches!(command, Command::Run(_) | Command::Serve(_)) {
            take_umask(&config);
        }
        owner::become_owner(&home, &config)
    }
}

fn take_umask(config: &Config) {
    if let Some(mask) = config.umask() {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(mask as _));
    }
}

fn this_program() -> Result<PathBuf> {
    std::env::current_exe().cannot("find", Path::new("the nzbox program"))
}

/// An `EXT` argument: a path, or else an installed name.
fn find_extension(host: &Host, spelled: &Path) -> Result<Extension> {
    let name = os_text::encode(spelled);
    // A folder that merely has an extension's name, such as a download, does not hide it.
    let loaded = spelled.symlink_metadata().is_ok().then(|| project::load(spelled));
    match (loaded, host.script_dirs().is_empty()) {
        (Some(Ok(extension)), _) => Ok(extension),
        (Some(Err(error)), _) => host.catalog().get(&name).cloned().ok_or(error),
        (None, true) => {
            Err(Error::NotFound(format!("there is no file {}. For an installed name, give --config", quoted(&name))))
        }
        (None, false) => host.extension(&name).map_err(|error| {
            let catalog = host.catalog();
            let skipped = catalog
                .skipped()
                .iter()
                .find(|it| it.path.file_stem().is_some_and(|stem| stem.eq_ignore_ascii_case(&*name)));
            skipped.map_or(error, |skipped| Error::malformed(&skipped.path, None, &skipped.reason))
        }),
    }
}

/// Ready once the process is asked to stop. From this call on, those signals no longer kill it.
fn interrupted() -> impl Future<Output = ()> + Send + 'static {
    let mut signals =
        [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()].map(|kind| signal(kind).ok());
    std::future::poll_fn(move |context| match signals.iter_mut().flatten().any(|it| it.poll_recv(context).is_ready()) {
        true => std::task::Poll::Ready(()),
        false => std::task::Poll::Pending,
    })
}
