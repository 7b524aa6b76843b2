//! Runs the cases of an extension or a fylr plugin.

mod accept;
mod case;
mod event;
mod files;
mod judge;
pub(crate) mod junit;
mod loopback;
mod plugin;
mod replies;
mod rpc;
mod stage;
mod tree;
mod values;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::paths::has_ending;
use crate::base::text::{quoted, shown};
use crate::{Error, Extension, Host, Result};
use case::Case;
use stage::Stage;

const CASES_FOLDER: &str = "cases";

pub(crate) enum Verdict {
    Passed,
    /// With a diff, like the next.
    Accepted(String),
    Failed(String),
    /// The case could not be run.
    Broken(String),
}

pub(crate) struct Tested {
    pub(crate) name: String,
    pub(crate) verdict: Verdict,
    duration: Duration,
}

/// The cases of one extension or plugin.
pub(crate) struct Suite {
    /// Names and files.
    cases: Vec<(String, PathBuf)>,
    /// Whether what happens is written into the cases.
    accepts: bool,
    stop: CancellationToken,
    on_result: fn(&Tested),
}

impl Suite {
    /// `path` is a plugin, an extension or a project, and `filter` a part of the wanted cases' names.
    pub(crate) fn find(path: &Path, filter: Option<&str>, accepts: bool, on_result: fn(&Tested)) -> Result<Self> {
        let folder = match crate::fylr::manifest_in(path) {
            Some(_) => path.join("tests"),
            None => if path.is_dir() { path } else { path.parent().unwrap_or(path) }.join(CASES_FOLDER),
        };
        Ok(Self { cases: find_cases(&folder, filter)?, accepts, stop: CancellationToken::new(), on_result })
    }

    pub(crate) fn stop_on(&self, signal: impl Future<Output = ()> + Send + 'static) {
        let stop = self.stop.clone();
        tokio::spawn(async move { (signal.await, stop.cancel()) });
    }

    pub(crate) async fn run_extension(
        &self,
        host: &Host,
        extension: &Extension,
        runtime: crate::Runtime,
    ) -> Result<Vec<Tested>> {
        let stage = Stage { host, extension, runtime, stop: &self.stop };
        self.run_each(async |file| run_case(&stage, file, self.accepts).await).await
    }

    async fn run_each(&self, run: impl AsyncFn(&Path) -> Result<Verdict>) -> Result<Vec<Tested>> {
        let mut results = Vec::new();
        for (name, file) in &self.cases {
            let started = Instant::now();
            let verdict = run(file).await;
            if self.stop.is_cancelled() {
                return Err(std::io::ErrorKind::Interrupted.into()).cannot("finish", file);
            }
            let verdict = verdict.unwrap_or_else(|error| Verdict::Broken(error.to_string()));
            let tested = Tested { name: name.clone(), verdict, duration: started.elapsed() };
            (self.on_result)(&tested);
            results.push(tested);
        }
        Ok(results)
    }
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
