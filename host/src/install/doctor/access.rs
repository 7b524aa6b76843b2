//! What extensions reach that the operator may not expect.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::{Examination, Severity};
use crate::base::os_text;
use crate::base::paths::{lies_in, real};
use crate::base::text::{shell_word, shown};
use crate::policy::{self, Grants};
use crate::protocol::Capability;

impl Examination<'_> {
    /// Of each extension that is in the sandbox.
    fn all_grants(&self) -> Vec<(String, Grants)> {
        let all = self.setup.catalog().extensions().iter().map(|it| (it.name().into(), self.store.for_extension(it).0));
        all.filter(|(_, grants): &(_, Grants)| grants.sandbox() != Some(false)).collect()
    }

    pub(super) fn grants(&mut self) {
        let (config, first) = (&self.setup.config, self.findings.len());
        for (name, grants) in self.all_grants() {
            for (capability, value) in grants.allowed() {
                let holds_downloads =
                    || config.known_folder("DestDir").is_some_and(|all| lies_in(&all, &os_text::to_path(value)));
                let wide = (capability == Capability::Write && holds_downloads())
                    .then_some("This is every finished download.");
                let Some(warning) = capability.warning(value).or(policy::exposure(capability, value, config)).or(wide)
                else {
                    continue;
                };
                let flag = format!("--allow-{capability} {}", shell_word(value));
                let fix =
                    format!("If it can do without: {}", self.command(&format!("revoke {} {flag}", shell_word(&name))));
                let severity = if capability == Capability::RpcAdmin { Severity::Problem } else { Severity::Note };
                self.add(severity, "grants", format!("it has {flag}. {warning}"), Some(fix)).extension =
                    Some(name.clone());
            }
        }
        if self.findings.len() == first {
            self.ok("grants", "no grant exposes a secret or the config");
        }
    }

    /// NZBGet names a download's folder after the NZB, and takes one that is already there.
    pub(super) fn libraries(&mut self) {
        let config = &self.setup.config;
        let granted =
            self.all_grants().into_iter().flat_map(|(_, grants)| grants.paths(Capability::Write).collect::<Vec<_>>());
        let options = config.keys().filter(|key| key.contains(':')).filter_map(|key| config.path(key));
        let libraries: BTreeSet<PathBuf> =
            granted.chain(options.filter(|path| path.is_absolute() && path.is_dir())).map(|path| real(&path)).collect();
        let downloads: Vec<_> = config.download_folders().iter().map(|folder| real(folder)).collect();
        let first = self.findings.len();
        for library in libraries {
            let is_in_downloads =
                |folder: &&std::path::Path| folder.parent().is_some_and(|above| downloads.iter().any(|it| it == above));
            // The sandbox gives no run a folder that holds one of the daemon's own.
            let top =
                library.ancestors().find(is_in_downloads).filter(|top| !downloads.iter().any(|it| it.starts_with(top)));
            if let Some(name) = top.and_then(|top| top.file_name()).map(|name| shown(name.as_ref())) {
                let text = format!("a download that is named {name} would give every extension {}", shown(&library));
                let fix = format!(
                    "Move it out of the folder for downloads, or add a category whose folder is {}",
                    shown(top.unwrap_or(&library))
                );
                self.problem("library", text, fix);
            }
        }
        if self.findings.len() == first {
            self.ok("library", "no folder that a grant or an option names lies within a download's reach");
        }
    }
}
