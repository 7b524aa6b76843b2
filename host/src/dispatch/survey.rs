//! Has the Python runtime read a script without running it. Only it knows its own grammar and modules.

use std::sync::{Arc, Mutex};

use serde::Deserialize;

use crate::base::os_text;
use crate::base::text::printable;
use crate::base::threads::locked;
use crate::catalog::{Extension, Runtime};
use crate::policy::{self, Grants, Places};
use crate::protocol::Kind;
use crate::run::Session;
use crate::runtime::fs::{FileSystem, Storage};
use crate::runtime::net::{Network, Wire};
use crate::runtime::wasm::{Guest, Sandbox};
use crate::runtime::{Guard, Invocation, Limit, Output, Refusal, Sink, Stream};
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

struct Reply(Vec<u8>);

impl Sink for Reply {
    fn write(&mut self, stream: Stream, bytes: &[u8]) {
        if stream == Stream::Stdout && self.0.len() < MAX_REPLY_BYTES {
            self.0.extend(bytes);
        }
    }

    fn refused(&mut self, _: Refusal) {}
}

/// The runtime sees the extension's own files, as in a dry run with no grant and no download.
pub(super) fn survey(session: &Session, extension: &Extension, runtime: &Guest) -> Result<Survey, String> {
    let (home, setup, grants) = (&session.shared.home, &session.setup, Grants::default());
    let private = Scratch::new(home).map_err(|error| error.to_string())?;
    let places =
        Places { home, private_folder: private.path(), script_dirs: &setup.script_dirs, config: &setup.config };
    let mounts = policy::mounts(Vec::new(), extension, &grants, &places);

    let guard = Guard::new(policy::limits(Kind::Command, Runtime::Python, &grants));
    let reply = Arc::new(Mutex::new(Reply(Vec::new())));
    let output = Output(reply.clone());
    let net_policy = policy::network(&grants, &setup.config, String::new());
    let sandbox = Sandbox {
        files: FileSystem::new(
            move || mounts,
            Storage::Simulated { home: home.path().into(), spill: private.path().into() },
            guard.clone(),
            output.clone(),
        ),
        network: Network::new(net_policy, Wire::Cut, guard.clone(), output.clone()),
        repeatable: None,
    };
    let _watch = guard.watch(&session.cancel, Limit::Time);
    let args = vec!["--check".into(), os_text::encode(extension.main()).into()];
    let invocation = Invocation { args, variables: Vec::new(), working_dir: "/".into(), stdin: None, output, guard };
    runtime.run(invocation, sandbox).exit.map_err(|abort| abort.to_string())?;

    let mut survey: Survey = serde_json::from_slice(&locked(&reply).0).map_err(|error| error.to_string())?;
    for text in survey.problems.iter_mut().chain(&mut survey.warnings) {
        *text = printable(text).into();
    }
    Ok(survey)
}
