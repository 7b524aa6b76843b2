//! Finds out whether all is as the operator believes. It changes nothing, and runs no extension.

mod access;
mod daemon;
mod machine;

use serde::Serialize;

use super::daemon::Nzbget;
use crate::base::error::Result;
use crate::policy::GrantStore;
use crate::run::{Setup, Shared};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Severity {
    /// Something is unprotected or broken, and the operator has not chosen that.
    Problem,
    Note,
    Ok,
}

#[derive(Serialize)]
pub(crate) struct Finding {
    pub(crate) severity: Severity,
    /// Such as `extension`, `kernel` or `undo`.
    pub(crate) topic: &'static str,
    pub(crate) extension: Option<String>,
    pub(crate) text: String,
    pub(crate) fix: Option<String>,
}

struct Examination<'a> {
    shared: &'a Shared,
    /// With the options that the daemon is really running with.
    setup: &'a Setup,
    store: GrantStore,
    findings: Vec<Finding>,
}

impl Examination<'_> {
    fn add(&mut self, severity: Severity, topic: &'static str, text: String, fix: Option<String>) -> &mut Finding {
        self.findings.push_mut(Finding { severity, topic, extension: None, text, fix })
    }

    fn ok(&mut self, topic: &'static str, text: impl Into<String>) -> &mut Finding {
        self.add(Severity::Ok, topic, text.into(), None)
    }

    fn note(&mut self, topic: &'static str, text: impl Into<String>, fix: impl Into<String>) -> &mut Finding {
        self.add(Severity::Note, topic, text.into(), Some(fix.into()))
    }

    fn problem(&mut self, topic: &'static str, text: impl Into<String>, fix: impl Into<String>) -> &mut Finding {
        self.add(Severity::Problem, topic, text.into(), Some(fix.into()))
    }

    /// One of nzbox's own, for this config and this home.
    fn command(&self, words: &str) -> String {
        format!("nzbox {words}{}", self.shared.locating_flags())
    }
}

/// This asks the daemon, and blocks meanwhile.
pub(crate) fn examine(shared: &Shared) -> Result<Vec<Finding>> {
    let saved = shared.setup();
    let nzbget = &Nzbget::of(&saved.config);
    let setup = &nzbget.setup(shared);
    let mut examination = Examination { shared, setup, store: GrantStore::load(&shared.home)?, findings: Vec::new() };
    examination.extensions()?;
    examination.daemon(&saved.config, nzbget)?;
    examination.kernel();
    examination.home();
    examination.runtimes();
    examination.undo_space()?;
    examination.grants();
    examination.libraries();
    Ok(examination.findings)
}

impl Finding {
    /// For one line of its own.
    pub(crate) fn headline(&self) -> String {
        self.extension.as_ref().map_or_else(|| self.text.clone(), |name| format!("{name}: {}", self.text))
    }
}
