//! Tells the operator what an extension asks for or was refused, and how to allow it.

use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Grants;
use super::grants::normalize;
use crate::manifest::{Capability, Manifest};
use crate::os_text;
use crate::protocol::Environment;
use crate::runtime::Refusal;
use crate::text::{printable, shell_word};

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

/// Something that an extension asks for, with its options filled in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Request {
    /// The sort of access.
    pub allow: Capability,
    /// The path, host, method or variable. `None` while the option that names it is empty or unusable.
    pub value: Option<String>,
    /// The option that names it.
    pub option: Option<String>,
    /// Why, in the author's words.
    pub reason: String,
    /// Whether the operator has granted it.
    pub is_granted: bool,
    /// The `nzbox grant` command for it.
    pub grant: Option<String>,
}

/// Writes `nzbox grant` commands for one extension.
pub(crate) struct Advisor {
    name: String,
    /// What leads the command line to the same home.
    suffix: String,
    /// The folders that the extension's options name.
    option_folders: Vec<String>,
}

impl Advisor {
    /// `flags` are those by which the command line finds this config and this home.
    pub(crate) fn new<'a>(
        name: &str,
        flags: impl Iterator<Item = (&'a str, &'a Path)>,
        variables: &Environment,
    ) -> Self {
        let flags = flags.map(|(flag, path)| format!(" {flag} {}", shell_word(&os_text::encode(path))));
        let folders = variables.under("NZBPO_").map(|(_, value)| value.trim().trim_end_matches('/'));
        Self {
            name: shell_word(name),
            suffix: flags.collect(),
            option_folders: folders.filter(|value| value.starts_with('/')).map(String::from).collect(),
        }
    }

    /// The command with these flags.
    pub(crate) fn command(&self, flags: &str) -> String {
        format!("nzbox grant {} {flags}{}", self.name, self.suffix)
    }

    fn allow(&self, capability: Capability, value: &str) -> Option<String> {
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

/// What the manifest asks for. A script that asks for nothing gets a guess from its options' values.
pub(crate) fn requests(
    manifest: &Manifest,
    variables: &Environment,
    grants: &Grants,
    advisor: &Advisor,
    guess: bool,
) -> Vec<Request> {
    let request = |allow, value: &str, option: Option<&str>, reason: &str| {
        let is_usable = !matches!(allow, Capability::Read | Capability::Write) || value.starts_with('/');
        let value = normalize(allow, value).ok().filter(|_| is_usable);
        Request {
            allow,
            is_granted: value.as_ref().is_some_and(|value| grants.cover(allow, value)),
            grant: value.as_ref().and_then(|value| advisor.allow(allow, value)),
            value,
            option: option.map(String::from),
            reason: reason.into(),
        }
    };
    let value_of = |option: &str| variables.option(option).unwrap_or_default();
    if manifest.permissions.is_empty() && guess {
        let implied = manifest.options.iter().filter_map(|option| {
            let (allow, value) = implied_by(&option.name, value_of(&option.name), variables)?;
            Some(request(allow, &value, Some(&option.name), "its option suggests so"))
        });
        return implied.filter(|request| request.value.is_some()).collect();
    }
    let declared = manifest.permissions.iter().map(|permission| {
        let option = permission.option.as_deref();
        request(
            permission.allow,
            permission.value.as_deref().or(option.map(value_of)).unwrap_or_default(),
            option,
            &permission.reason,
        )
    });
    declared.collect()
}

fn implied_by(key: &str, value: &str, variables: &Environment) -> Option<(Capability, String)> {
    if value.starts_with('/') {
        return Some((Capability::Write, value.into()));
    }
    let lower = key.to_ascii_lowercase();
    let stem = ["host", "server", "ip", "address", "url"].iter().find_map(|word| lower.strip_suffix(word));
    let port = stem.and_then(|stem| variables.option(&format!("{stem}port")));
    match port {
        _ if value.contains("://") || (stem.is_some() && value.contains(':')) => Some((Capability::Net, value.into())),
        Some(port) => Some((Capability::Net, format!("{value}:{port}"))),
        None => None,
    }
}
