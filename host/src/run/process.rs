//! What a confined process needs beside a guest's sandbox: the system's files, and places for temporary ones.

use std::fs::File;
use std::path::{Path, PathBuf};

use super::job::Run;
use crate::base::error::{IoContext, Result};
use crate::base::{os_text, paths};
use crate::policy;
use crate::runtime::fs::{Mount, Role};
use crate::runtime::{Detour, Invocation};
use crate::store::scratch::Scratch;

/// In the private folder: what a process puts in `/tmp` by that name, and beside its own code.
pub(super) const DETOURS: [&str; 2] = ["nzbox-tmp", "nzbox-own-folder"];

pub(super) struct Surroundings {
    pub(super) detours: Vec<Detour>,
    pub(super) lock: File,
    _scratch: Scratch,
}

impl Run<'_> {
    pub(super) fn prepare_process(&mut self, invocation: &mut Invocation) -> Result<Surroundings> {
        let (scratch, lock) = Scratch::for_processes(&self.session.shared.home, &self.report.id)?;
        let (job, temporary) = (&mut self.job, scratch.path().join("tmp"));
        std::fs::create_dir(&temporary).cannot("create", &temporary)?;
        let private =
            job.belongings.own.iter().find(|mount| mount.role == Role::Private).map(|mount| mount.path.clone());
        let lasting = paths::real(private.as_deref().unwrap_or(&temporary));

        let granted = std::mem::replace(&mut invocation.variables, policy::process_variables());
        invocation
            .set_variable("HOME", &os_text::encode(policy::granted_home(&job.grants).as_ref().unwrap_or(&lasting)));
        invocation.variables.retain(|(name, _)| granted.iter().all(|(other, _)| other != name));
        invocation.variables.extend(granted);
        // A plugin's working folder lasts no longer than this one.
        if private.is_some() {
            invocation.set_variable("TMPDIR", &os_text::encode(&temporary));
        }

        let detour = |seen: &Path, kept: PathBuf, holds_code| Detour { seen: seen.into(), kept, holds_code };
        let own = job.belongings.extension.as_ref().and_then(|it| it.folder().or(it.main().parent()));
        let spellings = own.into_iter().flat_map(|folder| [folder.to_owned(), paths::real(folder)]);
        let mut detours: Vec<_> = spellings.map(|folder| detour(&folder, lasting.join(DETOURS[1]), true)).collect();
        detours.dedup_by(|a, b| a.seen == b.seen);
        detours.extend(["/tmp", "/var/tmp"].map(|seen| detour(seen.as_ref(), lasting.join(DETOURS[0]), false)));
        detours.push(detour("/dev/shm".as_ref(), paths::real(&temporary).join("shm"), false));

        job.belongings.own.push(Mount::new(temporary, Role::Cache));
        // It is never there, but brings the folder above into view, through which `mkdir -p /var/tmp/x` goes.
        job.belongings.own.push(Mount::new("/var/nzbox:nothing", Role::Read));
        job.belongings.is_process = true;
        Ok(Surroundings { detours, lock, _scratch: scratch })
    }
}
