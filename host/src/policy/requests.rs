//! What an extension asks for, or is likely to need.

use std::os::unix::fs::MetadataExt;

use serde::Serialize;

use super::advice::is_system_folder;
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

/// Something that a script's code shows it will need.
pub(crate) struct Foreseen {
    pub(crate) allow: Capability,
    pub(crate) value: String,
    pub(crate) reason: &'static str,
}

/// What the manifest asks for, and what was `foreseen` in a script. If a script asks for nothing, its options are a hint too.
pub(crate) fn requests(
    manifest: &Manifest,
    variables: &Environment,
    grants: &Grants,
    advisor: &Advisor,
    foreseen: Option<&[Foreseen]>,
) -> Vec<Request> {
    let request = |allow, value: &str, option: Option<&str>, reason: &str| {
        let is_usable = !matches!(allow, Capability::Read | Capability::Write) || value.starts_with(['/', '~']);
        let value = normalize(allow, value).ok().filter(|_| is_usable);
        Request {
            allow,
            is_granted: value.as_ref().is_some_and(|value| grants.cover(allow, value)),
            grant: value.as_ref().and_then(|value| advisor.allow(allow, &[value])),
            value,
            option: option.map(String::from),
            reason: reason.into(),
        }
    };
    let value_of = |option: &str| variables.option(option).unwrap_or_default();
    let declared = manifest.permissions.iter().map(|permission| {
        let option = permission.option.as_deref();
        let value = permission.value.as_deref().or(option.map(value_of)).unwrap_or_default();
        request(permission.allow, value, option, &permission.reason)
    });
    let mut requests: Vec<_> = declared.collect();
    let Some(foreseen) = foreseen else { return requests };

    let options = manifest.options.iter().filter(|_| manifest.permissions.is_empty());
    let implied = options.flat_map(|option| {
        // Of a secret URL only the host is shown. Any other secret could pass for a path.
        let may_show = |value: &&str| option.value_type != OptionType::Password || value.starts_with("http");
        let values = crate::base::text::list(value_of(&option.name)).filter(may_show);
        let implied = values.filter_map(|value| implied_by(&option.name, value, variables));
        implied.map(|(allow, value)| {
            request(allow, &value, Some(&option.name), &format!("its option {} suggests so", option.name))
        })
    });
    let mut listed = Grants::default();
    requests.iter().for_each(|it| _ = listed.allow(it.allow, it.value.as_deref().unwrap_or_default()));
    for guess in implied.chain(foreseen.iter().map(|it| request(it.allow, &it.value, None, it.reason))) {
        // A method that needs more than --allow-rpc has no value here: nobody is nudged into granting that.
        let Some(value) = guess.value.as_deref().filter(|value| !listed.cover(guess.allow, value)) else { continue };
        if guess.allow != Capability::Write || !is_system_folder(&os_text::to_path(value)) {
            let _ = listed.allow(guess.allow, value);
            requests.push(guess);
        }
    }
    requests
}

/// A folder is likely to be written, a file to be read, and a host to be called.
fn implied_by(key: &str, value: &str, variables: &Environment) -> Option<(Capability, String)> {
    let key = key.to_ascii_lowercase();
    // A folder that is given from the download's own is one of the daemon's.
    if (value == ".." || value.starts_with("../")) && ["dir", "folder", "path"].iter().any(|word| key.contains(word)) {
        return Some((Capability::Write, variables.get("NZBOP_DESTDIR")?.into()));
    }
    if value.starts_with('/') || value.starts_with("~/") {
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
