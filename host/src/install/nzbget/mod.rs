//! Moves a whole NZBGet into the sandbox, and back.
//!
//! No extension is copied or changed. `ShellOverride` has NZBGet start nzbox for each kind of script, and the grants
//! say which sandbox each one gets.

mod file;
mod lines;
mod plan;
pub(crate) mod section;

use std::collections::BTreeMap;
use std::path::PathBuf;

pub(crate) use file::{ConfigFile, is_roots_alone};
use lines::Additions;
pub(crate) use lines::{PageTask, lines_with_nzbox, unread_override};
pub(crate) use plan::{Choice, Need, Plan, Step, USUAL_ENDINGS, plan};
use serde::{Deserialize, Serialize};

use crate::base::error::{IoContext, Result};
use crate::base::os_text;
use crate::config::edit::ConfigText;
use crate::policy::{GrantStore, Grants};
use crate::store::home::{self, Home};

const RECORD_FILE: &str = "nzbget.json";

/// What has been changed, so that exactly that can be taken back.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Record {
    pub(crate) lines: Additions,
    /// By name in lower case.
    grants: BTreeMap<String, Given>,
    section: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
struct Given {
    added: Grants,
    /// The operator's own choice of a sandbox, which `added` has replaced.
    replaced: Grants,
}

impl Record {
    pub(crate) fn load(home: &Home) -> Result<Option<Self>> {
        home.join(RECORD_FILE).exists().then(|| home.load(RECORD_FILE)).transpose()
    }

    /// Whether set-up, and not the operator, has left an extension out of the sandbox.
    pub(crate) fn holds_back(&self, name: &str) -> bool {
        self.grants.get(&name.to_lowercase()).is_some_and(|given| given.added.sandbox() == Some(false))
    }

    fn store(&self, home: &Home) -> Result<()> {
        home::store(&home.join(RECORD_FILE), self)
    }

    /// The config as it would be without nzbox.
    pub(crate) fn stripped(&self, text: &ConfigText) -> ConfigText {
        self.lines.removed_from(text)
    }
}

/// Carries a plan out, and gives the backup's place. The config comes last, so that no script starts without its grants.
pub(crate) fn apply(home: &Home, file: &mut ConfigFile, plan: &Plan) -> Result<Option<PathBuf>> {
    let _lock = home.lock("install")?;
    let (mut record, store) = (Record::load(home)?.unwrap_or_default(), GrantStore::load(home)?);
    let changes: Vec<_> =
        plan.steps.iter().map(|step| (step, plan.grants_for(step))).filter(|(_, it)| !it.is_empty()).collect();
    for (step, grants) in &changes {
        let name = step.extension.name().to_lowercase();
        let new = || Given { replaced: store.by_name(&name).only_sandbox(), ..Given::default() };
        record.grants.entry(name.clone()).or_insert_with(new).added.add(grants);
    }
    record.section = plan.section.as_ref().map(|folder| os_text::encode(folder).into()).or(record.section);
    record.store(home)?;

    for (step, grants) in changes {
        GrantStore::update(home, step.extension.name(), Some(&step.extension), |own| _ = own.add(&grants))?;
    }
    GrantStore::set_sandboxes_all(home, true)?;
    plan.section.iter().try_for_each(|folder| section::write(folder, &plan.program))?;
    let backup = file.change(home, |text| {
        let (changed, additions) = plan.edit(text, &record.lines);
        // Whichever of the two the file has if this process is killed, a revert takes it out.
        record.lines.absorb(additions);
        record.store(home).map(|()| changed)
    })?;
    // Now that it is gone, a later one is the operator's.
    record.lines.has_task &= plan.page.is_some();
    record.store(home).map(|()| backup)
}

/// The first half of the way back. It leaves all that a running NZBGet needs until it is reloaded.
pub(crate) fn revert_config(home: &Home, file: &mut ConfigFile, record: &Record) -> Result<()> {
    let _lock = home.lock("install")?;
    file.change(home, |text| Ok(record.stripped(text))).map(drop)
}

/// Grants that the operator has given since stay, and so do the history and the undo data.
pub(crate) fn revert_rest(home: &Home, record: &Record) -> Result<()> {
    let _lock = home.lock("install")?;
    record.section.iter().try_for_each(|folder| section::remove(&os_text::to_path(folder)))?;
    for (name, Given { added, replaced }) in &record.grants {
        GrantStore::update(home, name, None, |own| {
            let has_own_choice = (own.sandbox(), own.is_confined()) != (added.sandbox(), added.is_confined());
            let mut access = added.clone();
            own.remove(access.clear_sandbox());
            if !has_own_choice {
                own.clear_sandbox().add(replaced);
            }
        })?;
    }
    GrantStore::set_sandboxes_all(home, false)?;
    std::fs::remove_file(home.join(RECORD_FILE)).cannot("remove", &home.join(RECORD_FILE))
}
