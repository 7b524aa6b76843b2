//! Chooses the grant to suggest: one that serves the next download too, and never one for a system folder.

use std::path::{Path, PathBuf};

use super::Denial;
use super::grants::normalize;
use crate::base::os_text;
use crate::base::text::{printable, shell_word};
use crate::protocol::{Capability, Environment};
use crate::runtime::Refusal;

const SYSTEM_FOLDERS: &[&str] =
    &["/bin", "/boot", "/dev", "/etc", "/lib", "/lib64", "/proc", "/sbin", "/sys", "/usr", "/opt/bin", "/opt/sbin"];
/// What lies in these may be anyone's.
const SYSTEM_TOPS: &[&str] = &["/", "/opt", "/run", "/var", "/var/lib"];
const ZONES: &str = "/usr/share/zoneinfo";

pub(super) fn is_system_folder(path: &Path) -> bool {
    let is_users = ["/dev/shm", "/usr/home"].iter().any(|folder| path.starts_with(folder));
    let path = crate::base::paths::absolute(path).unwrap_or_else(|_| path.into());
    !is_users
        && (SYSTEM_FOLDERS.iter().any(|it| path.starts_with(it)) || SYSTEM_TOPS.iter().any(|it| path == Path::new(it)))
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
                match if is_destination { Capability::Write } else { *capability } {
                    Capability::Write if is_system_folder(&path) => {
                        denial.reason = Some("that is a system folder, where no extension should write".into());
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
        let common: PathBuf = path.iter().take_while(|part| !part.to_string_lossy().contains(&*name)).collect();
        let is_wide = is_system_folder(&common) || download.starts_with(&common) && !path.starts_with(beside);
        Some(common).filter(|_| !is_wide)
    }
}
