//! Runs one case, in a home and a tree of its own.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::case::Case;
use super::loopback::Loopback;
use super::replies::{Replies, Traffic};
use super::tree::Tree;
use super::{event, files};
use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::text::quoted;
use crate::runtime::net::Responder;
use crate::runtime::wasm::Repeatable;
use crate::store::python::RUNTIME_FILE;
use crate::{Abort, Capability, Config, Event, Extension, Grants, Host, Limit, Report, Result, Runtime};

/// A case that hangs must not hold up the rest for hours.
const DEFAULT_TIMEOUT_SECONDS: u64 = 60;
/// Beside the tree's folders, the options that keep a native extension away from a real daemon.
const FIXED_OPTIONS: [&str; 2] = ["ControlIP", "ControlPort"];

/// What all cases share.
pub(super) struct Stage<'a> {
    /// The user's own, for its compiled code and its Python runtime.
    pub(super) host: &'a Host,
    pub(super) extension: &'a Extension,
    pub(super) runtime: Runtime,
    pub(super) stop: &'a CancellationToken,
}

pub(super) struct Run {
    pub(super) report: Report,
    pub(super) traffic: Traffic,
    pub(super) tree: Tree,
}

impl Stage<'_> {
    pub(super) async fn run(&self, case: &Case) -> Result<Run> {
        let mistake = |problem: String| case.mistake(problem);
        let mut tree = Tree::new(self.extension)?;
        let event = event::place(case, &mut tree).map_err(mistake)?;
        self.check_suits(case).map_err(mistake)?;
        let (grants, mut config) = (self.grants(case, &tree).map_err(mistake)?, config(case, &tree).map_err(mistake)?);
        // During a queue event the download's folder need not exist yet.
        if matches!(event, Event::Post(_)) {
            std::fs::create_dir_all(&tree.base).cannot("create", &tree.base)?;
        }
        files::make(case, &tree)?;

        let replies = Arc::new(Replies::new(case, &tree).map_err(mistake)?);
        let answerer = replies.clone();
        let responder: Responder = Arc::new(move |asked| answerer.answer(&asked));
        let daemon = if self.runtime.is_sandboxed() { None } else { Some(Loopback::start(responder.clone()).await?) };
        if let Some(daemon) = &daemon {
            config
                .set("ControlIP", daemon.address.ip().to_string())
                .set("ControlPort", daemon.address.port().to_string());
        }

        let clock = &case.clock;
        let repeatable = Repeatable { start: clock.now.0, time_zone: clock.time_zone.0.clone(), seed: clock.seed };
        let call = self.host_in(&tree, config, case)?.run(self.extension, event).grants(&grants);
        let call = case.options.iter().fold(call, |call, (name, value)| call.option(name, tree.expand(&value.0)));
        let call = call.staged(repeatable, responder).cancel_on(self.stop.clone().cancelled_owned());
        let report = call.await.map_err(|error| mistake(error.to_string()))?;
        // Otherwise a case that expects a failure would pass without a run.
        if let Some(abort @ Abort::NotStarted { .. }) = &report.abort {
            let homes = [&tree.home, self.host.home()].map(os_text::encode);
            return Err(mistake(abort.to_string().replace(&*homes[0], &homes[1])));
        }
        Ok(Run { report, traffic: replies.traffic(), tree })
    }

    fn check_suits(&self, case: &Case) -> Result<(), String> {
        let manifest = self.extension.manifest();
        let unknown = case.options.keys().find(|name| self.extension.is_declared() && manifest.option(name).is_none());
        if let Some(name) = unknown {
            let known: Vec<_> = manifest.options.iter().map(|option| option.name.as_str()).collect();
            let known = if known.is_empty() { "it has none".into() } else { format!("it has {}", known.join(", ")) };
            return Err(format!("{} has no option {}; {known}", manifest.name, quoted(name)));
        }
        if !self.runtime.is_sandboxed() && !case.http.is_empty() {
            return Err("[[http]] needs the sandbox: a native extension would reach the real server".into());
        }
        if self.runtime == Runtime::Confined
            && case.http.iter().any(|it| it.url.trim().to_lowercase().starts_with("https:"))
        {
            return Err("a confined process does TLS by itself, so [[http]] can answer only http:// for it".into());
        }
        Ok(())
    }

    fn grants(&self, case: &Case, tree: &Tree) -> Result<Grants, String> {
        let mut grants = Grants::default();
        grants.set_sandbox(self.runtime.is_sandboxed()).set_limit(Limit::Time, DEFAULT_TIMEOUT_SECONDS);
        if self.runtime == Runtime::Confined {
            grants.set_confined();
        }
        case.limits.iter().for_each(|(limit, value)| _ = grants.set_limit(*limit, *value));
        for (capability, values) in &case.grants {
            for value in values {
                let value = match capability {
                    Capability::Read | Capability::Write => os_text::encode(&tree.place(value)?).into_owned(),
                    _ => value.clone(),
                };
                grants.allow(*capability, &value).map_err(|error| format!("under [grants]: {error}"))?;
            }
        }
        Ok(grants)
    }

    fn host_in(&self, tree: &Tree, config: Config, case: &Case) -> Result<Host> {
        let python = self.host.home().join(RUNTIME_FILE);
        if python.is_file() {
            std::os::unix::fs::symlink(&python, tree.home.join(RUNTIME_FILE)).cannot("link", &python)?;
        }
        let builder = self.host.sibling().config(config).home(&tree.home);
        builder.dialect(case.dialect.unwrap_or(self.host.0.dialect)).build_without_discovery()
    }
}

fn config(case: &Case, tree: &Tree) -> Result<Config, String> {
    let mut config = Config::default();
    let fixed = || tree.folders.iter().map(|(name, _)| *name).chain(FIXED_OPTIONS);
    for (key, value) in &case.config {
        if fixed().any(|name| name.eq_ignore_ascii_case(key)) {
            return Err(format!("under [config]: nzbox sets {} itself, so take it out", quoted(key)));
        }
        // Numbered options, such as Category1.Name, have no default to be known by.
        if !key.contains(['.', ':']) && Config::default().get(key).is_none() {
            return Err(format!("under [config]: {} is not one of the daemon's options", quoted(key)));
        }
        config.set(key, tree.expand(&value.0));
    }
    tree.folders.iter().for_each(|(name, folder)| _ = config.set(*name, os_text::encode(folder)));
    Ok(config)
}
