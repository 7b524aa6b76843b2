//! Turns what a run was refused, or looked for in vain, into denials. Each is told once.

use std::collections::{BTreeSet, HashSet};
use std::mem::take;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

use super::Job;
use crate::base::os_text;
use crate::base::text::{printable, shown};
use crate::catalog::Runtime;
use crate::policy::{Advisor, Denial, Secrets, Withheld};
use crate::protocol::Capability;
use crate::runtime::{Refusal, native};

const MAX_DENIALS: usize = 50;
/// Paths that the guest looked for. Most do not exist, and so never become denials.
const MAX_PROBES: usize = 1000;

pub(super) struct Denials {
    pub(super) advisor: Advisor,
    secrets: Secrets,
    withheld: Withheld,
    /// Python lists it for each import.
    working_dir: PathBuf,
    runtime: Runtime,
    pub(super) told: Vec<Denial>,
    probes: Vec<Refusal>,
    probed: HashSet<PathBuf>,
    variables: BTreeSet<String>,
}

impl Denials {
    pub(super) fn new(job: &mut Job) -> Self {
        Self {
            advisor: job.advisor.clone(),
            secrets: job.secrets.clone(),
            withheld: take(&mut job.withheld),
            working_dir: job.working_dir.clone(),
            runtime: job.runtime,
            told: Vec::new(),
            probes: Vec::new(),
            probed: HashSet::new(),
            variables: BTreeSet::new(),
        }
    }

    /// Gives the denial that is to be told now, if any.
    pub(super) fn take_in(&mut self, refusal: Refusal) -> Option<Denial> {
        match &refusal.needs {
            Some((Capability::Read, path)) => {
                let widened = self.advisor.widen(path);
                let is_one_of_many = self.advisor.is_named_by_option(&widened) && !path.contains("bin/");
                let key = if is_one_of_many { widened } else { os_text::to_path(path) };
                if self.probes.len() < MAX_PROBES && self.probed.insert(key) {
                    self.probes.push(refusal);
                }
            }
            Some((Capability::Env, name)) => {
                if self.variables.len() < MAX_DENIALS && self.withheld.has(name) {
                    self.variables.insert(name.clone());
                }
            }
            Some((Capability::Write, path)) => {
                let needs = Some((Capability::Write, self.goal_below(path)));
                return self.tell(self.explain(&Refusal { needs, ..refusal }));
            }
            _ => return self.tell(self.explain(&refusal)),
        }
        None
    }

    /// `os.makedirs` looks for each folder on the way up, finds none, and then tries to make the highest.
    fn goal_below(&mut self, written: &str) -> String {
        let mut goal = written.to_owned();
        while let Some(Refusal { needs: Some((_, looked_for)), .. }) = self.probes.last() {
            if !os_text::to_path(looked_for).ancestors().take(2).any(|it| it == os_text::to_path(&goal)) {
                break;
            }
            goal = looked_for.clone();
            self.probes.pop();
        }
        goal
    }

    /// A password is masked before it is quoted for the shell, which may change its spelling.
    fn explain(&self, refusal: &Refusal) -> Denial {
        let needs = refusal.needs.as_ref().map(|(capability, value)| (*capability, self.secrets.mask(value).into()));
        self.advisor.explain(&Refusal { needs, ..refusal.clone() })
    }

    /// Only now, when the guest cannot time it, is it looked up whether a grant would have shown anything.
    pub(super) fn conclude(&mut self) -> Vec<Denial> {
        let mut late: Vec<_> = take(&mut self.probes).iter().filter_map(|probe| self.explain_probe(probe)).collect();
        let variables = take(&mut self.variables);
        let names: Vec<_> = variables.iter().map(String::as_str).collect();
        if !names.is_empty() {
            let what =
                format!("the variable{} {}", if names.len() > 1 { "s" } else { "" }, printable(&names.join(", ")));
            late.push(Denial { what, reason: None, grant: self.advisor.allow(Capability::Env, &names) });
        }
        late.into_iter().filter_map(|denial| self.tell(denial)).collect()
    }

    fn explain_probe(&self, probe: &Refusal) -> Option<Denial> {
        let value = &probe.needs.as_ref()?.1;
        let (path, widened) = (os_text::to_path(value), self.advisor.widen(value));
        let is_in_bin = path.parent().is_some_and(|folder| folder.ends_with("bin") || folder.ends_with("sbin"));
        if is_in_bin && native::is_executable(&path) && !self.runtime.is_process() {
            let way_out = (self.runtime == Runtime::Python).then(|| format!(". {}", self.advisor.way_to_a_process()));
            let why = format!("WebAssembly cannot start one{}", way_out.unwrap_or_default());
            return Some(Denial {
                what: format!("the program {}", shown(path.file_name()?.as_ref())),
                reason: Some(why),
                grant: None,
            });
        }
        // `df` looks at each disk's device. No grant would open one.
        if path.metadata().is_ok_and(|it| it.file_type().is_block_device()) {
            return None;
        }
        let write_grant = self.advisor.allow(Capability::Write, &[&os_text::encode(&widened)]);
        let is_told = self.told.iter().any(|denial| denial.grant == write_grant);
        let is_own = || crate::base::paths::is_same_place(&path, &self.working_dir);
        // Of a folder that an option names, any file stands for the rest.
        let is_option = self.advisor.is_named_by_option(&widened);
        (!is_told && (path.exists() || is_option && !is_in_bin && widened.exists()) && !is_own())
            .then(|| self.explain(probe))
    }

    fn tell(&mut self, mut denial: Denial) -> Option<Denial> {
        denial.what = self.secrets.mask(&denial.what).into();
        denial.grant = denial.grant.map(|grant| self.secrets.mask(&grant).into());
        let is_known = |known: &Denial| *known == denial || (known.grant.is_some() && known.grant == denial.grant);
        let is_new = self.told.len() < MAX_DENIALS && !self.told.iter().any(is_known);
        is_new.then(|| (self.told.push(denial.clone()), denial).1)
    }
}
