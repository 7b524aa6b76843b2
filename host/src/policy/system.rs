//! What a confined process gets of the system: programs, libraries, and the few settings that those need.

use std::path::{Path, PathBuf};

use super::Grants;
use crate::base::os_text;
use crate::base::paths::real;
use crate::config::Config;
use crate::runtime::native::find_program;
use crate::runtime::{DEVICES, Variables};

const PREFIXES: [&str; 3] = ["/", "/usr", "/usr/local"];
const IN_A_PREFIX: [&str; 8] = ["bin", "sbin", "lib", "lib32", "lib64", "libexec", "share", "pyvenv.cfg"];
const ELSEWHERE: [&str; 3] = ["/nix/store", "/sys/devices/system/cpu", "/sys/kernel/mm/transparent_hugepage"];

/// None of these holds a password or a key.
#[rustfmt::skip]
const IN_ETC: &[&str] = &[
    "alternatives", "passwd", "group", "localtime", "timezone", "TZ", "hostname", "os-release", "lsb-release",
    "alpine-release", "debian_version", "services", "protocols", "host.conf", "gai.conf", "mime.types", "magic",
    "locale.alias", "inputrc", "terminfo", "fonts", "perl", "gnutls", "crypto-policies", "ca-certificates",
];
const STARTS_IN_ETC: [&str; 5] = ["ld.so.", "ld-musl-", "python2", "python3", "ImageMagick-"];
const BELOW_ETC: [(&str, &[&str]); 2] = [
    ("ssl", &["certs", "cert.pem", "openssl.cnf"]),
    ("pki", &["tls/certs", "tls/cert.pem", "tls/openssl.cnf", "ca-trust"]),
];

/// Wherever `PATH` finds these, they can be started. A script's first line opens nothing, since a stranger wrote it.
const INTERPRETERS: [&str; 8] = ["python3", "python", "python2", "node", "perl", "ruby", "php", "bash"];

/// They change how programs spell text and times, or where they are found.
const SETTINGS: [&str; 4] = ["PATH", "TZ", "LANG", "LANGUAGE"];

pub(crate) fn process_variables() -> Variables {
    os_text::variables().filter(|(name, _)| SETTINGS.contains(&&**name) || name.starts_with("LC_")).collect()
}

/// Only what exists.
pub(crate) fn system_files(grants: &Grants, config: &Config) -> Vec<PathBuf> {
    let in_prefixes =
        PREFIXES.iter().flat_map(|prefix| IN_A_PREFIX[..7].iter().map(move |it| Path::new(prefix).join(it)));
    // At the top, that name is often a NAS's data.
    let mut paths: Vec<_> = in_prefixes.filter(|path| path != Path::new("/share")).collect();
    paths.extend(ELSEWHERE.iter().chain(&DEVICES).map(PathBuf::from));
    for entry in Path::new("/etc").read_dir().into_iter().flatten().flatten() {
        let name = entry.file_name();
        let name = name.to_str().unwrap_or_default();
        if IN_ETC.contains(&name) || STARTS_IN_ETC.iter().any(|start| name.starts_with(start)) {
            paths.push(entry.path());
        }
        let below = BELOW_ETC.iter().filter(|(folder, _)| *folder == name).flat_map(|(_, below)| *below);
        paths.extend(below.map(|below| entry.path().join(below)));
    }

    let overrides = config.list("ShellOverride").into_iter().filter_map(|it| Some(it.split_once('=')?.1.trim().into()));
    let named = grants.interpreter().map(|program| os_text::encode(&program).into_owned()).into_iter().chain(overrides);
    for program in named.chain(INTERPRETERS.map(String::from)).filter_map(|program| find_program(&[&program])) {
        paths.extend(installation(&os_text::to_path(&program)));
    }
    // NZBGet comes with these, and tells extensions where they are.
    let unpackers = ["UnrarCmd", "SevenZipCmd"].map(|key| config.text(key));
    let programs =
        unpackers.iter().flat_map(|line| [Some(line.clone()), shlex::split(line).and_then(|it| it.into_iter().next())]);
    paths.extend(programs.flatten().filter_map(|program| find_program(&[&program])).map(|it| os_text::to_path(&it)));

    paths.sort();
    paths.dedup_by(|later, earlier| later.starts_with(earlier));
    paths.retain(|path| path.exists());
    paths
}

/// An interpreter's own files, also those of the one that a venv was made from.
fn installation(program: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for program in [Some(program.to_owned()), program.canonicalize().ok()].into_iter().flatten() {
        let (folder, prefix) = (program.parent(), program.ancestors().nth(2));
        match folder.and_then(Path::file_name).and_then(|name| name.to_str()).zip(prefix) {
            Some((_, prefix)) if PREFIXES.iter().any(|known| prefix == Path::new(known)) => {}
            // In ~/.local, `share` has every program's data.
            Some(("bin", prefix)) => {
                let parts = IN_A_PREFIX.iter().filter(|it| **it != "share").map(|it| prefix.join(it));
                // A venv may have come with the extension, and its links with it.
                paths.extend(parts.filter(|part| real(part).parent() == Some(&real(prefix))));
            }
            // pyenv and its like.
            Some(("shims", prefix)) if prefix.join("versions").is_dir() || prefix.join("installs").is_dir() => {
                paths.push(prefix.into());
            }
            _ => {}
        }
        paths.push(program);
    }
    paths
}
