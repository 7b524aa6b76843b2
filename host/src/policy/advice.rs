//! Chooses the grant to suggest: one that serves the next download too, and never one for a system folder.

use std::path::{Path, PathBuf};

use super::Denial;
use super::denial::WAY_TO_CONFINE;
use super::grants::normalize;
use crate::base::os_text;
use crate::base::text::{printable, shell_word};
use crate::protocol::{Capability, Environment};
use crate::runtime::{Refusal, confined};

#[rustfmt::skip]
const SYSTEM_FOLDERS: &[&str] = &[
    "/bin", "/boot", "/dev", "/etc", "/lib", "/lib64", "/opt/bin", "/opt/sbin", "/proc", "/run", "/sbin", "/sys", "/usr",
    "/var/run", "/var/spool",
];
const USERS_FOLDERS: &[&str] = &["/dev/shm", "/run/media", "/usr/home"];
/// What lies in these may be a library, but they hold much else.
const TOPS: &[&str] = &["/", "/home", "/mnt", "/opt", "/root", "/srv", "/var", "/var/lib", "/Users", "/Volumes"];
const ZONES: &str = "/usr/share/zoneinfo";

/// Whether writing there would give far more than any extension needs.
pub(crate) fn is_system_folder(path: &Path) -> bool {
    let path = crate::base::paths::absolute(path).unwrap_or_else(|_| path.into());
    let lies_in = |folders: &[&str]| folders.iter().any(|folder| path.starts_with(folder));
    (lies_in(SYSTEM_FOLDERS) && !lies_in(USERS_FOLDERS))
        || TOPS.iter().any(|top| path == Path::new(top))
        || path.iter().any(|part| part == ".ssh")
}

/// Writes `nzbox grant` commands for one extension.
#[derive(Clone)]
pub(crate) struct Advisor {
    name: String,
    /// What leads the command line to the same home.
    suffix: String,
    /// The folders that the extension's options name.
    option_folders: Vec<PathBuf>,
    download: Option<PathBuf>,
    /// The daemon's folder for finished downloads.
    all_downloads: Option<PathBuf>,
}

impl Advisor {
    pub(crate) fn new(name: &str, suffix: String, variables: &Environment) -> Self {
        let folder =
            |value: &str| Some(os_text::to_path(value.trim().trim_end_matches('/'))).filter(|it| it.is_absolute());
        let named = |name: &str| folder(variables.get(name)?);
        let values = variables.under("NZBPO_").map(|(_, value)| value).filter(|value| value.contains('/'));
        Self {
            name: shell_word(name),
            suffix,
            option_folders: values
                .flat_map(|it| [it].into_iter().chain(it.split([',', ';'])))
                .filter_map(folder)
                .collect(),
            download: named("NZBPP_DIRECTORY").or_else(|| named("NZBNA_DIRECTORY")),
            all_downloads: named("NZBOP_DESTDIR"),
        }
    }

    /// The command with these flags.
    pub(crate) fn command(&self, flags: &str) -> String {
        format!("nzbox grant {} {flags}{}", self.name, self.suffix)
    }

    /// For what WebAssembly cannot do.
    pub(crate) fn way_to_a_process(&self) -> String {
        match confined::check_system() {
            Ok(()) => format!("{WAY_TO_CONFINE}{}", self.command("--confine")),
            Err(_) => format!("To run this extension natively: {}", self.command("--native")),
        }
    }

    pub(crate) fn allow(&self, capability: Capability, values: &[&str]) -> Option<String> {
        let flag =
            |value: &&str| Some(format!("--allow-{capability} {}", shell_word(&normalize(capability, value).ok()?)));
        let flags: Vec<_> = values.iter().filter_map(flag).collect();
        (!flags.is_empty()).then(|| self.command(&flags.join(" ")))
    }

    pub(crate) fn explain(&self, refusal: &Refusal) -> Denial {
        let mut denial = Denial { what: printable(&refusal.what).into(), reason: refusal.why.clone(), grant: None };
        match &refusal.needs {
            Some((capability @ (Capability::Read | Capability::Write), value)) => {
                let path = self.widen(value);
                // A script looks at its destination before it writes there.
                let is_destination = self.is_named_by_option(&path) && path.is_dir() && !is_system_folder(&path);
                let is_destination = is_destination && !os_text::to_path(value).is_file();
                match if is_destination { Capability::Write } else { *capability } {
                    Capability::Write if is_system_folder(&path) => {
                        denial.reason = Some("no extension should write in such a system folder".into());
                    }
                    capability => denial.grant = self.allow(capability, &[&os_text::encode(&path)]),
                }
            }
            Some((capability, value)) => denial.grant = self.allow(*capability, &[value]),
            None => {}
        }
        denial
    }

    pub(crate) fn is_named_by_option(&self, path: &Path) -> bool {
        self.option_folders.iter().any(|folder| folder == path)
    }

    /// One file in a library stands for the library. So does a folder above it, which `mkdir -p` tries first.
    pub(crate) fn widen(&self, value: &str) -> PathBuf {
        let path = os_text::to_path(value);
        let around = self.option_folders.iter().filter(|folder| path.starts_with(folder));
        let option = around.max_by_key(|folder| folder.as_os_str().len());
        let option = option.or_else(|| self.option_folders.iter().find(|folder| folder.starts_with(&path)));
        let zones = || path.starts_with(ZONES).then(|| ZONES.into());
        option.cloned().or_else(|| self.for_any_download(&path)).or_else(zones).unwrap_or(path)
    }

    /// The next download has another name, and perhaps another category.
    fn for_any_download(&self, path: &Path) -> Option<PathBuf> {
        let download = self.download.as_deref()?;
        let (name, beside) = (download.file_name()?.to_string_lossy(), download.parent()?);
        if path.parent() == Some(beside) || path == beside {
            let all = self.all_downloads.as_deref().filter(|all| beside.starts_with(all));
            return Some(all.unwrap_or(beside).into());
        }
        // A stranger has chosen that name, so it may stand only for a file or for the folder that the file is in.
        let is_named = |it: &&Path| it.file_name().is_some_and(|part| part.to_string_lossy().starts_with(&*name));
        let common = path.ancestors().take(2).filter(is_named).last()?.parent()?;
        let is_home =
            common.parent() == Some(Path::new("/home")) || std::env::home_dir().is_some_and(|it| it == common);
        let is_wide =
            is_home || is_system_folder(common) || (download.starts_with(common) && !path.starts_with(beside));
        (!is_wide).then(|| common.into())
    }
}
