//! Has the Python runtime read a script without running it. Only it knows its own grammar and modules.

use std::sync::{Arc, Mutex};

use serde::Deserialize;

use super::Delivery;
use crate::base::os_text;
use crate::base::text::printable;
use crate::base::threads::locked;
use crate::catalog::Runtime;
use crate::policy::Grants;
use crate::protocol::Kind;
use crate::run::{Job, Session};
use crate::runtime::fs::{Mount, Role};
use crate::store::scratch::Scratch;

const MAX_REPLY_BYTES: usize = 1 << 20;

/// What a script's text shows.
#[derive(Default, Deserialize)]
pub(super) struct Survey {
    /// What is certain to stop it in the sandbox.
    pub(super) problems: Vec<String>,
    /// What will stop it if it gets there.
    pub(super) warnings: Vec<String>,
    pub(super) rpc_methods: Vec<String>,
}

/// The runtime sees the extension's own files, as in a dry run with no grant and no download.
pub(super) fn survey(session: &Session, delivery: &Delivery) -> Result<Survey, String> {
    let (extension, reply) = (&delivery.extension, Arc::new(Mutex::new(Vec::new())));
    let private = Scratch::new(&session.shared.home).map_err(|error| error.to_string())?;
    let mut job =
        Job::new(extension.name(), Kind::Command, Runtime::Python, Grants::default(), delivery.advisor(session));
    job.command = Ok(vec!["--check".into(), os_text::encode(extension.main()).into()]);
    job.belongings.own.push(Mount::new(private.path(), Role::Private));
    job.belongings.extension = Some(extension.clone());
    let written = reply.clone();
    job.answer = Some(Box::new(move |bytes, _| {
        let mut written = locked(&written);
        if written.len() < MAX_REPLY_BYTES {
            written.extend(bytes);
        }
    }));
    if let Some(abort) =
        job.run(&Session { is_dry_run: true, is_recorded: false, on_log: None, ..session.clone() }).abort
    {
        return Err(abort.to_string());
    }

    let mut survey: Survey = serde_json::from_slice(&locked(&reply)).map_err(|error| error.to_string())?;
    for text in survey.problems.iter_mut().chain(&mut survey.warnings) {
        *text = printable(text).into();
    }
    Ok(survey)
}
