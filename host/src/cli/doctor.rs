//! `nzbox doctor`.

use std::process::ExitCode;

use serde_json::json;

use super::common::Json;
use super::process::status;
use super::render::{self, BAD, DIM, GOOD, ODD, say};
use crate::base::text::count;
use crate::install::doctor::{self, Finding, Severity};
use crate::run::Call;
use crate::{Host, Result};

pub(super) fn examine(host: &Host) -> Call<Vec<Finding>> {
    Call::new(&host.0, |session| doctor::examine(&session.shared))
}

pub(super) async fn doctor(host: &Host, output: Json) -> Result<ExitCode> {
    let findings = examine(host).await?;
    let problems = findings.iter().filter(|finding| finding.severity == Severity::Problem).count();
    if output.json {
        render::json(&json!({"is_sound": problems == 0, "findings": findings}));
        return Ok(status(problems == 0));
    }
    for finding in &findings {
        let (style, word) = match finding.severity {
            Severity::Ok => (GOOD, "ok"),
            Severity::Note => (ODD, "note"),
            Severity::Problem => (BAD, "problem"),
        };
        say!("{style}{word:<8}{style:#} {}", finding.headline());
        finding.fix.iter().for_each(|fix| say!("         {DIM}Fix:{DIM:#} {fix}"));
    }
    match problems {
        0 => say!("{GOOD}No problems.{GOOD:#}"),
        _ => say!("{BAD}{}.{BAD:#}", count(problems, "problem")),
    }
    Ok(status(problems == 0))
}
