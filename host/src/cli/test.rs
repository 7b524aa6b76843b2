//! `nzbox test`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::common::{Common, find_extension};
use super::fylr::Sources;
use super::grant_flags::SandboxFlags;
use super::process::{interrupted, status};
use super::render::{self, BAD, BOLD, GOOD, ODD, say};
use crate::authoring::test::{Suite, Tested, Verdict, junit};
use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::paths::absolute;
use crate::base::text::{printable, shown};
use crate::{Error, Host, Result, authoring};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A project or an extension, with its cases in cases/. Or a script or a .wasm, with that folder beside it.
    /// Or a fylr plugin, with its cases in tests/
    #[arg(value_name = "DIR", default_value = ".")]
    path: PathBuf,
    /// Run only the cases with this in their name
    #[arg(long, short, value_name = "TEXT")]
    filter: Option<String>,
    /// Write what happened into the cases, as what they expect
    #[arg(long)]
    accept: bool,
    /// Also write the results as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Run the cases on this extension instead
    #[arg(long, value_name = "EXT")]
    extension: Option<PathBuf>,
    #[command(flatten)]
    sandbox: SandboxFlags,
    /// Run a Python script as a child process, outside the sandbox
    #[arg(long, conflicts_with_all = ["sandbox", "confine"])]
    native: bool,
}

pub(super) async fn test(common: &Common, args: &Args) -> Result<ExitCode> {
    if !args.path.exists() {
        return Err(Error::NotFound(format!("there is no file or folder {}", shown(&args.path))));
    }
    let (name, results) = match crate::fylr::manifest_in(&args.path) {
        Some(_) => test_plugin(&common.host()?, args).await?,
        None => test_extension(&common.host()?, args).await?,
    };
    if let Some(file) = &args.junit {
        file.parent().map_or(Ok(()), std::fs::create_dir_all).cannot("create", file)?;
        std::fs::write(file, junit::document(&name, &results)).cannot("write", file)?;
    }
    Ok(status(summarize(&results)))
}

async fn test_extension(host: &Host, args: &Args) -> Result<(String, Vec<Tested>)> {
    let suite = Suite::find(&args.path, args.filter.as_deref(), args.accept, announce)?;
    let extension = match &args.extension {
        Some(spelled) => find_extension(host, spelled)?,
        None => authoring::build_and_load(&args.path)?,
    };
    if args.native && extension.is_wasm() {
        return Err(Error::Invalid("--native is for Python scripts; WebAssembly runs only in the sandbox".into()));
    }
    let mut choice = args.sandbox.to_grants();
    if choice.is_empty() {
        choice.set_sandbox(extension.is_wasm() || (extension.is_python() && !args.native));
    }
    let runtime = crate::dispatch::choose_runtime(&host.0.setup(), &extension, &choice, false);
    if !runtime.is_sandboxed() {
        render::warn(&format!(
            "{} is native and not sandboxed: it runs with your rights, the real network and the real clock{}",
            extension.name(),
            if args.native { "" } else { ". To confine it, add --sandbox" }
        ));
    }
    suite.stop_on(interrupted());
    Ok((extension.name().into(), suite.run_extension(host, &extension, runtime).await?))
}

async fn test_plugin(host: &Host, args: &Args) -> Result<(String, Vec<Tested>)> {
    if args.native || args.extension.is_some() {
        return Err(Error::Invalid("--native and --extension do not apply to a fylr plugin".into()));
    }
    let builder = || Ok(Sources::default().builder(host)?.plugin(&args.path).grants(&args.sandbox.to_grants()));
    // A broken manifest is one error, not one for each case.
    builder()?.build()?;
    let suite = Suite::find(&args.path, args.filter.as_deref(), args.accept, announce)?;
    suite.stop_on(interrupted());
    let name = os_text::encode(absolute(&args.path)?.file_name().unwrap_or_default()).into();
    Ok((name, suite.run_plugin(builder).await?))
}

fn announce(tested: &Tested) {
    let (style, word, details) = match &tested.verdict {
        Verdict::Passed => (GOOD, "ok", ""),
        Verdict::Accepted(diff) => (ODD, "accepted", diff.as_str()),
        Verdict::Failed(details) => (BAD, "FAILED", details.as_str()),
        Verdict::Broken(details) => (BAD, "ERROR", details.as_str()),
    };
    say!("{style}{word:<8}{style:#} {}", printable(&tested.name));
    for line in details.lines() {
        let style = match line.chars().next() {
            Some('-') => BAD,
            Some('+') => GOOD,
            _ => anstyle::Style::new(),
        };
        say!("    {style}{}{style:#}", printable(line));
    }
}

/// Returns whether all went well.
fn summarize(results: &[Tested]) -> bool {
    let count = |is_it: fn(&Verdict) -> bool| results.iter().filter(|tested| is_it(&tested.verdict)).count();
    let (passed, accepted) =
        (count(|it| matches!(it, Verdict::Passed)), count(|it| matches!(it, Verdict::Accepted(_))));
    let failed = results.len() - passed - accepted;
    let accepted = if accepted > 0 { format!(", {accepted} accepted") } else { String::new() };
    say!(
        "{BOLD}{}{BOLD:#}: {passed} passed, {failed} failed{accepted}",
        crate::base::text::count(results.len(), "case")
    );
    failed == 0
}
