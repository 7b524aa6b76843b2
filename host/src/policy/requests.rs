//! What an extension asks for, or is likely to need.

use std::collections::HashSet;
use std::os::unix::fs::MetadataExt;

use serde::Serialize;

use super::grants::normalize;
use super::{Advisor, Grants};
use crate::base::os_text;
use crate::manifest::{Manifest, OptionType};
use crate::protocol::{Capability, Environment};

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
            let values = crate::base::text::list(value_of(&option.name)).filter(may_show);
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
