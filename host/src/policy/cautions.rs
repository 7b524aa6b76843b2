//! What an operator should hear before giving a grant.

use std::path::Path;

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
/// An NZB can lead the daemon to put files among its scripts.
const STEERING_METHODS: &[&str] = &["append", "appendurl"];
const PLAIN_VARIABLES: &[&str] = &["TZ", "LANG", "LANGUAGE", "LC_ALL", "USER", "LOGNAME", "HOSTNAME", "PUID", "PGID"];
const PLAIN_SERVER_FIELDS: &[&str] = &["Name", "Host", "Port", "Active", "Level", "Encryption", "Connections"];

/// How a grant could expose a secret or the config, if it could.
pub(crate) fn exposure(capability: Capability, value: &str, config: &Config) -> Option<&'static str> {
    let is_among = |words: &[&str], word: &str| words.iter().any(|known| known.eq_ignore_ascii_case(word));
    let otherwise = match capability {
        Capability::Net => return None,
        Capability::Rpc if !is_among(TELLING_METHODS, value) && !is_among(STEERING_METHODS, value) => return None,
        Capability::Rpc | Capability::RpcAdmin => "The daemon's log can hold URLs with keys, and archives' passwords.",
        Capability::Env => {
            let form = variable_form(value);
            let field = strip_prefix_any_case(&form, "NZBOP_").and_then(|key| field_of(key, "Server"));
            if is_among(PLAIN_VARIABLES, value) || field.is_some_and(|field| is_among(PLAIN_SERVER_FIELDS, field)) {
                return None;
            }
            "This variable is withheld because it can hold a login or a key."
        }
        Capability::Read | Capability::Write => exposure_of_path(&real(&os_text::to_path(value)), capability, config)?,
    };
    capability.warning(value).or(Some(otherwise))
}

fn exposure_of_path(path: &Path, capability: Capability, config: &Config) -> Option<&'static str> {
    let (file, main_dir) =
        (config.path("ConfigFile").map(|file| real(&file)), config.known_folder("MainDir").map(|it| real(&it)));
    let overlaps = |other: &Path| lies_in(other, path) || lies_in(path, other);
    let in_main_dir = |key| Some(main_dir.as_ref()?.join(config.known_folder(key)?));
    // The daemon's own folders may lie in a hidden one, or under /var/lib.
    let own =
        main_dir.iter().cloned().chain(config.download_folders()).find_map(|it| path.strip_prefix(real(&it)).ok());
    let beside_config = file.as_deref().and_then(Path::parent).filter(|folder| match own {
        Some(_) => path.parent() == Some(folder) && path.extension().is_some() && !path.is_dir(),
        None => path.starts_with(folder) && folder.ends_with("config"),
    });
    let searched: Vec<_> =
        std::env::var_os("PATH").iter().flat_map(std::env::split_paths).filter(|it| it.is_absolute()).collect();
    let holds_programs = || {
        let installations = config
            .programs()
            .into_iter()
            .filter_map(|it| Some(it.parent().filter(|bin| bin.ends_with("bin"))?.parent()?.into()));
        let mut folders =
            searched.into_iter().chain(installations.filter(|it: &std::path::PathBuf| it.join("pyvenv.cfg").exists()));
        path.ends_with("bin") || folders.any(|folder| overlaps(&folder))
    };

    if file.iter().chain(&std::env::home_dir()).any(|private| lies_in(private, path)) {
        Some("This folder holds NZBGet's config or the user's own files. Only the config itself stays hidden.")
    } else if beside_config.is_some() {
        Some("This lies beside NZBGet's config, where copies of it and other programs' settings are kept.")
    } else if ["LogFile", "QueueDir"].into_iter().filter_map(in_main_dir).any(|it| overlaps(&it)) {
        Some("NZBGet's log and queue hold URLs with keys, and archives' passwords.")
    } else if own.unwrap_or(path).iter().any(|part| part.as_encoded_bytes().starts_with(b".")) {
        Some("Programs keep their keys and settings in hidden folders such as this.")
    } else if capability == Capability::Write && holds_programs() {
        Some("Programs that lie here run outside the sandbox.")
    } else if capability == Capability::Read && path.starts_with("/usr/share") {
        None
    } else {
        let is_systems = own.is_none() && (is_system_folder(path) || path.starts_with("/var"));
        is_systems.then_some("This belongs to the system, and can hold other programs' settings and keys.")
    }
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
        let mut config = Config::parse("MainDir=/data/.usenet\nQueueDir=queue\nLogFile=logs/all").unwrap();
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
            (Rpc, "append"),
            (Read, "/config/nzbget.conf.bak"),
            (Read, "/data/.usenet/queue/history"),
            (Read, "/data/.usenet/logs"),
            (Read, "/var/lib/sonarr"),
            (Write, "/data/bin"),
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
