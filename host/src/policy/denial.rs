//! Tells the operator what an extension was refused, and how to allow it.

use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::grants::normalize;
use crate::base::text::{printable, shell_word};
use crate::protocol::{Capability, Environment};
use crate::runtime::Refusal;

/// Something that the sandbox refused. It displays as one line for a log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Denial {
    /// What was refused, such as "writing /srv/library/film.mkv".
    pub what: String,
    /// Why no grant can allow it, if none can.
    pub reason: Option<String>,
    /// Otherwise, the `nzbox grant` command that allows it.
    pub grant: Option<String>,
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "denied {}", self.what)?;
        self.reason.iter().try_for_each(|reason| write!(f, ": {reason}"))?;
        self.grant.iter().try_for_each(|grant| write!(f, ". To allow it: {grant}"))
    }
}

/// Writes `nzbox grant` commands for one extension.
#[derive(Clone)]
pub(crate) struct Advisor {
    name: String,
    /// What leads the command line to the same home.
    suffix: String,
    /// The folders that the extension's options name.
    option_folders: Vec<String>,
}

impl Advisor {
    pub(crate) fn new(name: &str, suffix: String, variables: &Environment) -> Self {
        let folders = variables.under("NZBPO_").map(|(_, value)| value.trim().trim_end_matches('/'));
        Self {
            name: shell_word(name),
            suffix,
            option_folders: folders.filter(|value| value.starts_with('/')).map(String::from).collect(),
        }
    }

    /// The command with these flags.
    pub(crate) fn command(&self, flags: &str) -> String {
        format!("nzbox grant {} {flags}{}", self.name, self.suffix)
    }

    pub(super) fn allow(&self, capability: Capability, value: &str) -> Option<String> {
        let value = normalize(capability, value).ok()?;
        Some(self.command(&format!("--allow-{capability} {}", shell_word(&value))))
    }

    pub(crate) fn explain(&self, refusal: &Refusal) -> Denial {
        let grant = refusal
            .needs
            .as_ref()
            .and_then(|(capability, value)| self.allow(*capability, self.widen(*capability, value)));
        Denial { what: printable(&refusal.what).into(), reason: refusal.why.clone(), grant }
    }

    /// One file in a library stands for the library. So does a folder above it, which `mkdir -p` tries first.
    pub(crate) fn widen<'a>(&'a self, capability: Capability, value: &'a str) -> &'a str {
        let folders =
            || self.option_folders.iter().filter(|_| matches!(capability, Capability::Read | Capability::Write));
        let around = folders().filter(|folder| Path::new(value).starts_with(folder)).max_by_key(|folder| folder.len());
        around.or_else(|| folders().find(|folder| Path::new(folder).starts_with(value))).map_or(value, String::as_str)
    }
}
