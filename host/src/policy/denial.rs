//! Tells the operator what an extension asks for or was refused, and how to allow it.

use std::collections::HashSet;
use std::fmt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Grants;
use super::grants::normalize;
use crate::manifest::{Capability, Manifest, OptionType};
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

/// What the manifest asks for. With `guess`, the RPC methods in a script's code, one that asks for nothing gets those
/// and what its options' values imply.
pub(crate) fn requests(
    manifest: &Manifest,
    variables: &Environment,
    grants: &Grants,
    advisor: &Advisor,
    guess: Option<&[String]>,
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
    if let Some(rpc_methods) = guess.filter(|_| manifest.permissions.is_empty()) {
        let implied = manifest.options.iter().flat_map(|option| {
            // Of a secret URL only the host is shown. Any other secret could pass for a path.
            let may_show = |value: &&str| option.value_type != OptionType::Password || value.starts_with("http");
            let values = crate::text::list(value_of(&option.name)).filter(may_show);
            let implied = values.filter_map(|value| implied_by(&option.name, value, variables));
            implied.map(|(allow, value)| {
                request(allow, &value, Some(&option.name), &format!("its option {} suggests so", option.name))
            })
        });
        // A method that needs more than --allow-rpc has no value here: nobody is nudged into granting that.
        let called = rpc_methods.iter().map(|method| request(Capability::Rpc, method, None, "its code names it"));
        let mut seen = HashSet::new();
        let is_new = |request: &Request| request.value.clone().is_some_and(|value| seen.insert((request.allow, value)));
        return implied.chain(called).filter(is_new).collect();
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

/// A folder is likely to be written, a file to be read, and a host to be called.
fn implied_by(key: &str, value: &str, variables: &Environment) -> Option<(Capability, String)> {
    let key = key.to_ascii_lowercase();
    if value.starts_with('/') {
        let path = os_text::to_path(value);
        let is_program = path.metadata().is_ok_and(|file| file.is_file() && file.mode() & 0o111 != 0);
        let is_url_path = ["root", "base", "url"].iter().any(|word| key.ends_with(word)) && !path.exists();
        let allow = if path.is_file() && !key.contains("log") { Capability::Read } else { Capability::Write };
        return (path.parent().is_some() && !is_program && !is_url_path).then(|| (allow, value.into()));
    }
    let Some(stem) = ["hostname", "host", "server", "ip", "address", "url"].iter().find_map(|it| key.strip_suffix(it))
    else {
        return value.contains("://").then(|| (Capability::Net, value.into()));
    };
    let authority = value.split_once("://").map_or(value, |(_, rest)| rest).split('/').next()?;
    let has_port = authority.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let port = variables.option(&format!("{stem}port")).map(str::trim).filter(|port| !port.is_empty() && !has_port);
    Some((Capability::Net, port.map_or_else(|| value.into(), |port| format!("{authority}:{port}"))))
}
