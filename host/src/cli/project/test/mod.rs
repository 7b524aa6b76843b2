//! `nzbox test`.

mod accept;
mod case;
mod event;
mod files;
mod judge;
mod junit;
mod loopback;
mod plugin;
mod replies;
mod rpc;
mod stage;
mod tree;
mod values;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::paths::has_ending;
use crate::base::text::{quoted, shown};
use crate::cli::args::Common;
use crate::cli::render::{self, BAD, BOLD, GOOD, ODD, say};
use crate::{Error, Result, printable};
use case::Case;
use stage::Stage;

const CASES_FOLDER: &str = "cases";

#[derive(clap::Args)]
pub(in crate::cli) struct Args {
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
    /// Run a Python script as a child process, outside the sandbox
    #[arg(long)]
    native: bool,
}

enum Verdict {
    Passed,
    /// With a diff, like the next.
    Accepted(String),
    Failed(String),
    /// The case could not be run.
    Broken(String),
}

struct Tested {
    name: String,
    verdict: Verdict,
    duration: Duration,
}

pub(super) async fn test(common: &Common, args: &Args) -> Result<ExitCode> {
    if !args.path.exists() {
        return Err(Error::NotFound(format!("there is no file or folder {}", shown(&args.path))));
    }
    let (suite, results) = if crate::fylr::manifest_in(&args.path).is_some() {
        plugin::run_cases(common, args).await?
    } else {
        run_cases(common, args).await?
    };
    if let Some(file) = &args.junit {
        file.parent().map_or(Ok(()), std::fs::create_dir_all).cannot("create", file)?;
        std::fs::write(file, junit::document(&suite, &results)).cannot("write", file)?;
    }
    Ok(crate::cli::status(summarize(&results)))
}

/// Returns the extension's name too.
async fn run_cases(common: &Common, args: &Args) -> Result<(String, Vec<Tested>)> {
    let folder = if args.path.is_dir() { &args.path } else { args.path.parent().unwrap_or(&args.path) };
    let cases = find_cases(&folder.join(CASES_FOLDER), args.filter.as_deref())?;
    let host = common.host()?;
    let extension = match &args.extension {
        Some(spelled) => crate::cli::find_extension(&host, spelled)?,
        None => super::build_and_load(&args.path)?,
    };
    if args.native && extension.is_wasm() {
        return Err(Error::Invalid("--native is for Python scripts; WebAssembly runs only in the sandbox".into()));
    }
    let is_sandboxed = extension.is_wasm() || (extension.is_python() && !args.native);
    if !is_sandboxed {
        render::warn(&format!(
            "{} is native and not sandboxed: it runs with your rights, the real network and the real clock",
            extension.name()
        ));
    }
    let stage = Stage { common, host, extension, is_sandboxed, stop: stop_on_signal() };
    let results = run_each(cases, &stage.stop, async |file| run_case(&stage, file, args.accept).await).await?;
    Ok((stage.extension.name().into(), results))
}

fn stop_on_signal() -> CancellationToken {
    let stop = CancellationToken::new();
    let (signal, stopper) = (crate::cli::interrupted(), stop.clone());
    tokio::spawn(async move { (signal.await, stopper.cancel()) });
    stop
}

async fn run_each(
    cases: Vec<(String, PathBuf)>,
    stop: &CancellationToken,
    run: impl AsyncFn(&Path) -> Result<Verdict>,
) -> Result<Vec<Tested>> {
    let mut results = Vec::new();
    for (name, file) in cases {
        let started = Instant::now();
        let verdict = run(&file).await;
        if stop.is_cancelled() {
            return Err(std::io::ErrorKind::Interrupted.into()).cannot("finish", &file);
        }
        let verdict = verdict.unwrap_or_else(|error| Verdict::Broken(error.to_string()));
        results.push(announce(Tested { name, verdict, duration: started.elapsed() }));
    }
    Ok(results)
}

/// Names and files, by name. Subfolders are left to the files that cases copy.
fn find_cases(folder: &Path, filter: Option<&str>) -> Result<Vec<(String, PathBuf)>> {
    let mut cases = Vec::new();
    for entry in folder.is_dir().then(|| folder.read_dir()).transpose().cannot("read", folder)?.into_iter().flatten() {
        let file = entry.cannot("read", folder)?.path();
        let name = os_text::encode(file.file_stem().unwrap_or_default()).into_owned();
        if has_ending(&file, "toml") && !name.starts_with('.') {
            cases.push((name, file));
        }
    }
    if cases.is_empty() {
        return Err(Error::NotFound(format!("there are no cases; write each as {}", shown(&folder.join("NAME.toml")))));
    }
    cases.retain(|(name, _)| name.contains(filter.unwrap_or_default()));
    if cases.is_empty() {
        let filter = quoted(filter.unwrap_or_default());
        return Err(Error::NotFound(format!("no case in {} has {filter} in its name", shown(folder))));
    }
    cases.sort();
    Ok(cases)
}

async fn run_case(stage: &Stage<'_>, file: &Path, accepts: bool) -> Result<Verdict> {
    let text = crate::base::text::read(file, case::MAX_MIB)?;
    let case = Case::parse(&text, file)?;
    let run = stage.run(&case).await?;
    let findings = judge::compare(&case, &run)?;
    if findings.is_clean() {
        return Ok(Verdict::Passed);
    }
    if accepts && findings.problems.is_empty() && !stage.stop.is_cancelled() {
        return accept::rewrite(file, &text, &findings.differences).map(|()| Verdict::Accepted(findings.diff()));
    }
    Ok(Verdict::Failed(findings.explain(&run)))
}

fn announce(tested: Tested) -> Tested {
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
    tested
}

/// Returns whether all went well.
fn summarize(results: &[Tested]) -> bool {
    let count = |is_it: fn(&Verdict) -> bool| results.iter().filter(|tested| is_it(&tested.verdict)).count();
    let (passed, accepted) =
        (count(|it| matches!(it, Verdict::Passed)), count(|it| matches!(it, Verdict::Accepted(_))));
    let failed = results.len() - passed - accepted;
    let accepted = if accepted > 0 { format!(", {accepted} accepted") } else { String::new() };
    say!("{BOLD}{}{BOLD:#}: {passed} passed, {failed} failed{accepted}", render::count(results.len(), "case"));
    failed == 0
}
