//! What an operator should hear before giving a grant.

use rustix::fs::Access;
use rustix::io::Errno;

use super::Grants;
use super::advice::is_system_folder;
use crate::base::os_text;
use crate::base::paths::{lies_in, real};
use crate::base::text::{shell_word, shown, strip_prefix_any_case};
use crate::config::{Config, field_of};
use crate::protocol::{Capability, variable_form};

/// Their replies can hold an indexer's key, or the passwords that were tried on an archive.
const TELLING_METHODS: &[&str] = &["listgroups", "history", "postqueue", "urlqueue", "viewfeed", "log", "loadlog"];
const PLAIN_VARIABLES: &[&str] = &["TZ", "LANG", "LANGUAGE", "LC_ALL", "USER", "LOGNAME", "HOSTNAME", "PUID", "PGID"];
const PLAIN_SERVER_FIELDS: &[&str] = &["Name", "Host", "Port", "Active", "Level", "Encryption", "Connections"];

/// How a grant could expose a secret or the config, if it could.
pub(crate) fn exposure(capability: Capability, value: &str, config: &Config) -> Option<&'static str> {
    let is_among = |words: &[&str], word: &str| words.iter().any(|known| known.eq_ignore_ascii_case(word));
    let otherwise = match capability {
        Capability::Net => return None,
        Capability::Rpc if !is_among(TELLING_METHODS, value) => return None,
        Capability::Rpc | Capability::RpcAdmin => "The daemon's log can hold URLs with keys, and archives' passwords.",
        Capability::Env => {
            let form = variable_form(value);
            let field = strip_prefix_any_case(&form, "NZBOP_").and_then(|key| field_of(key, "Server"));
            if is_among(PLAIN_VARIABLES, value) || field.is_some_and(|field| is_among(PLAIN_SERVER_FIELDS, field)) {
                return None;
            }
            "This variable is withheld because it can hold a login or a key."
        }
        Capability::Read | Capability::Write => {
            let path = real(&os_text::to_path(value));
            let mut private = config.path("ConfigFile").into_iter().chain(std::env::home_dir());
            if private.any(|it| lies_in(&it, &path)) {
                "This folder holds NZBGet's config or the user's own files. Only the config itself stays hidden."
            } else if path.iter().any(|part| part.as_encoded_bytes().starts_with(b"."))
                && !is_among_downloads(&path, config)
            {
                "Programs keep their keys and settings in hidden folders such as this."
            } else if is_system_folder(&path) && !(capability == Capability::Read && path.starts_with("/usr/share")) {
                "This belongs to the system, and can hold other programs' settings and keys."
            } else {
                return None;
            }
        }
    };
    capability.warning(value).or(Some(otherwise))
}

/// Whether its hidden folders are only those that the daemon's own lie in.
fn is_among_downloads(path: &std::path::Path, config: &Config) -> bool {
    let below = config.path("MainDir").and_then(|main| Some(path.strip_prefix(real(&main)).ok()?.to_owned()));
    below.is_some_and(|below| !below.iter().any(|part| part.as_encoded_bytes().starts_with(b".")))
}

/// A line for each grant that gives more than its name suggests.
pub(crate) fn cautions(grants: &Grants, config: &Config) -> Vec<String> {
    let caution = |(capability, value): (Capability, &str)| {
        let warning = capability.warning(value).or_else(|| exposure(capability, value, config))?;
        Some(format!("--allow-{capability} {}: {warning}", shell_word(value)))
    };
    let native = "it then runs with all of the daemon's rights, and sees every password";
    grants.allowed().filter_map(caution).chain((grants.sandbox() == Some(false)).then(|| native.into())).collect()
}

/// A grant gives no more than the user has, and a mistyped path gives nothing.
pub(crate) fn unusable_paths(grants: &Grants) -> Vec<String> {
    let (mut problems, user) = (Vec::new(), rustix::process::geteuid().as_raw());
    for (capability, access) in [(Capability::Read, Access::READ_OK), (Capability::Write, Access::WRITE_OK)] {
        problems.extend(grants.paths(capability).filter_map(|path| match rustix::fs::access(&path, access).err()? {
            Errno::NOENT => Some(format!("{} does not exist yet. Check its spelling", shown(&path))),
            error => Some(format!("user {user} cannot {capability} {}: {error}. No grant changes that", shown(&path))),
        }));
    }
    problems
}

#[cfg(test)]
mod tests {
    use super::Capability::*;
    use super::*;

    #[test]
    fn what_could_show_a_secret_is_told_from_what_could_not() {
        let mut config = Config::parse("MainDir=/data/.usenet").unwrap();
        config.set("ConfigFile", "/config/nzbget.conf");
        let exposes = |(capability, value): (Capability, &str)| exposure(capability, value, &config).is_some();
        for grant in [
            (RpcAdmin, "config"),
            (Rpc, "log"),
            (Rpc, "history"),
            (Env, "NZBOP_SERVER1_USERNAME"),
            (Env, "NZBOP_Server1.Password"),
            (Env, "NZBPP_URL"),
            (Env, "AWS_ACCESS_KEY_ID"),
            (Read, "/config"),
            (Read, "/etc/shadow"),
            (Read, "/data/.aws"),
            (Write, "/"),
            (Write, "/usr/share"),
        ] {
            assert!(exposes(grant), "{grant:?}");
        }
        for grant in [
            (Rpc, "listfiles"),
            (Net, "example.org:443"),
            (Env, "NZBOP_SERVER1_HOST"),
            (Read, "/usr/share/zoneinfo"),
            (Write, "/library"),
            (Write, "/data/.usenet/done"),
        ] {
            assert!(!exposes(grant), "{grant:?}");
        }
    }
}
