//! A fylr plugin's cases, which have a format and a runner of their own.

use std::path::Path;

use super::{Args, Tested, Verdict, announce};
use crate::catalog::absolute;
use crate::cli::args::Common;
use crate::cli::serve::fylr_cases;
use crate::text::{quoted, shown};
use crate::{Error, Result, os_text};

pub(super) fn is_plugin(folder: &Path) -> bool {
    ["manifest.yml", "manifest.master.yml"].iter().any(|name| folder.join(name).is_file())
}

/// Returns the folder's name too.
pub(super) async fn run_cases(common: &Common, args: &Args) -> Result<(String, Vec<Tested>)> {
    if args.native || args.extension.is_some() {
        return Err(Error::Invalid("--native and --extension do not apply to a fylr plugin".into()));
    }
    let verdicts = fylr_cases::run(common, &args.path, args.filter.as_deref(), args.accept).await?;
    if verdicts.is_empty() {
        let named = args.filter.as_ref().map(|filter| format!(" with {} in their name", quoted(filter)));
        let place = shown(&args.path.join("tests/NAME.toml"));
        return Err(Error::NotFound(format!("there are no cases{}; write each as {place}", named.unwrap_or_default())));
    }
    let results = verdicts.into_iter().map(|(name, verdict)| {
        announce(Tested { name, verdict: verdict.map_or_else(Verdict::Failed, |()| Verdict::Passed), duration: None })
    });
    Ok((os_text::encode(absolute(&args.path)?.file_name().unwrap_or_default()).into(), results.collect()))
}
