//! The buttons of nzbox's section in NZBGet's settings.
//!
//! All that they print goes to NZBGet's log, which an extension may be granted, except for `[DEBUG]` lines. Those reach
//! only the button's own dialog, unless NZBGet is a debug build.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::ExitCode;

use super::common::Common;
use super::process::print;
use super::{doctor, page};
use crate::base::os_text;
use crate::base::text::quoted;
use crate::install::daemon::Nzbget;
use crate::install::doctor::Severity;
use crate::install::nzbget::section;
use crate::protocol::{Environment, FAILURE, SUCCESS};
use crate::store::pages;
use crate::{Config, Error, Host, Level, LogEntry, Result};

const MAX_DENIALS: usize = 20;

fn say(level: Level, text: &str) {
    print(&LogEntry::new(level, text).protocol_lines());
}

pub(super) fn press(common: &Common, variables: &Environment) -> ExitCode {
    let answer = || {
        let config = variables.to_config().path("ConfigFile").map(Config::load).transpose()?.unwrap_or_default();
        let host = common.builder(config)?.build_without_discovery()?;
        match variables.get("NZBCP_COMMAND") {
            Some(section::DOCTOR) => tell_findings(&host),
            Some(section::DENIALS) => tell_denials(&host),
            Some(section::PAGE) => tell_link(&host),
            Some(other) => {
                Err(Error::NotFound(format!("there is no button {}; run `nzbox setup nzbget`", quoted(other))))
            }
            None => Ok(true),
        }
    };
    let is_success = answer().map_err(|error| say(Level::Error, &error.to_string())).unwrap_or(false);
    (if is_success { SUCCESS } else { FAILURE } as u8).into()
}

fn tell_findings(host: &Host) -> Result<bool> {
    let findings = super::process::new_runtime()?.block_on(async { doctor::examine(host).await })?;
    for finding in &findings {
        let level = match finding.severity {
            Severity::Problem => Level::Error,
            Severity::Note => Level::Info,
            Severity::Ok => Level::Detail,
        };
        let fix = finding.fix.as_ref().map(|fix| format!(". Fix: {fix}")).unwrap_or_default();
        say(level, &(finding.headline() + &fix));
    }
    Ok(findings.iter().all(|finding| finding.severity != Severity::Problem))
}

fn tell_denials(host: &Host) -> Result<bool> {
    let denials = crate::run::outstanding(&host.0)?;
    denials.iter().take(MAX_DENIALS).for_each(|it| say(Level::Detail, &format!("{}: {}", it.extension, it.denial)));
    match denials.len() {
        0 => say(Level::Detail, "Nothing is waiting for a grant."),
        all if all > MAX_DENIALS => say(Level::Detail, &format!("The page has {} more.", all - MAX_DENIALS)),
        _ => {}
    }
    Ok(true)
}

fn tell_link(host: &Host) -> Result<bool> {
    let no_page = || Error::NotFound(page::no_page(host));
    // Whoever presses a button can set every variable, and so could name a config of their own.
    let file = pages::served(&host.0.home).ok_or_else(no_page)?.config.ok_or_else(no_page)?;
    let config = Config::load(os_text::to_path(&file))?;
    let (runtime, mut configs) = (super::process::new_runtime()?, vec![config]);
    let asked = configs[0].clone();
    // It may be running with other options than the file has.
    let nzbget = runtime.block_on(async { tokio::task::spawn_blocking(move || Nzbget::of(&asked)).await });
    if let Ok(Nzbget::Running(running)) = nzbget {
        configs.push(running.options);
    }
    let why_not = if configs.iter().any(|config| !config.text("RestrictedUsername").is_empty()) {
        "NZBGet has a restricted user, who could press this button too"
    } else if configs.iter().any(logs_debug_lines) {
        "NZBGet may write it to its log, because of DebugTarget"
    } else if configs.len() == 1 {
        "nzbox cannot ask NZBGet who else could see it"
    } else {
        let (link, advice) = page::new_link(&host.0.home)?.ok_or_else(no_page)?;
        say(Level::Debug, &link);
        say(Level::Detail, &advice);
        return Ok(true);
    };
    Err(Error::Invalid(format!("no link is shown here: {why_not}. Run: nzbox page{}", host.0.locating_flags())))
}

/// A debug build has just logged that it starts this program.
fn logs_debug_lines(config: &Config) -> bool {
    let has_some = || {
        let (file, mut end) =
            (File::open(config.path("MainDir")?.join(config.path("LogFile")?)).ok()?, vec![0; 64 << 10]);
        file.read_at(&mut end, file.metadata().ok()?.len().saturating_sub(64 << 10)).ok()?;
        memchr::memmem::find(&end, b"\tDEBUG\t")
    };
    ["screen", "both"].contains(&&*config.text("DebugTarget")) || has_some().is_some()
}
