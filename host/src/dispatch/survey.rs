//! Has the Python runtime look a script through. Only it knows its own grammar and modules.

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use serde::Deserialize;

use super::Delivery;
use crate::base::os_text;
use crate::base::text::{printable, quoted};
use crate::base::threads::locked;
use crate::catalog::Runtime;
use crate::manifest::{OptionSpec, OptionType};
use crate::policy::{self, Foreseen, Grants, Request, Secrets, Withheld};
use crate::protocol::{Capability, Environment, Kind, variable_form};
use crate::run::{Job, Session};
use crate::runtime::fs::{Mount, Role};
use crate::runtime::net::rpc_method;
use crate::runtime::{Limit, Limits};
use crate::store::scratch::Scratch;

const MAX_REPLY_BYTES: usize = 1 << 20;
/// An import may start the script's own work, and that may never end.
const LIMITS: [(Limit, u64); 2] = [(Limit::Time, 60), (Limit::BytesWritten, 64)];
/// In a value from the runtime: a part that is not known, and the folder that holds the download.
const GAP: char = '\u{fffd}';
const DOWNLOADS: &str = "/\u{fffc}";

/// What a script's text and its imports show.
#[derive(Default, Deserialize)]
pub(super) struct Survey {
    /// What is certain to stop it in the sandbox.
    pub(super) problems: Vec<String>,
    /// What only a process can do for it.
    pub(super) needs_process: Vec<String>,
    pub(super) doubts: Vec<String>,
    /// Doubts too, unless a host has been foreseen in another way.
    pub(super) unknown_hosts: Vec<String>,
    /// What would need a process, in code that its present options do not lead to.
    pub(super) off_the_way: Vec<String>,
    needs: Vec<(Capability, String)>,
    /// Handed to code that may or may not open them.
    named_paths: Vec<String>,
    opens_sockets: bool,
    moves_files: bool,
}

/// The runtime sees the extension's own files and its options, as in a dry run with no grant and no download.
pub(super) fn look_through(session: &Session, delivery: &Delivery) -> Result<Survey, String> {
    let (extension, reply) = (&delivery.extension, Arc::new(Mutex::new(Vec::new())));
    let private = Scratch::new(&session.shared.home).map_err(|error| error.to_string())?;
    let mut job =
        Job::new(extension.name(), Kind::Command, Runtime::Python, Grants::default(), delivery.advisor(session));
    let mut variables = policy::guest_variables(&delivery.variables, extension, &job.grants, private.path(), (0, ""));
    // What it finds is shown to the operator, and may come from an option.
    let secrets = Secrets::find(&variables, extension.manifest());
    let is_secret = |name: &str, value: &str| {
        let is_password = |it: &OptionSpec| it.value_type == OptionType::Password && it.name.eq_ignore_ascii_case(name);
        secrets.mask(value) != value || (!value.is_empty() && extension.manifest().options.iter().any(is_password))
    };
    let hidden = variables.under("NZBPO_").filter(|(name, value)| is_secret(name, value));
    for name in hidden.map(|(name, _)| format!("NZBPO_{name}")).collect::<Vec<_>>() {
        variables.set(name, GAP.to_string());
    }
    job.command = Ok(vec!["--check".into(), os_text::encode(extension.main()).into()]);
    (job.variables, job.limits) = (variables.to_pairs(), Limits(LIMITS.into()));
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

    let reply = locked(&reply);
    let last_line = reply.trim_ascii_end().rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
    let unanswered = "one of its imports has ended the run, or the Python runtime is out of date";
    let mut survey: Survey = serde_json::from_slice(last_line).map_err(|_| unanswered)?;
    let Survey { problems, needs_process, doubts, unknown_hosts, off_the_way, .. } = &mut survey;
    for text in [problems, needs_process, doubts, unknown_hosts, off_the_way].into_iter().flatten() {
        *text = printable(text).into();
    }
    Ok(survey)
}

impl Survey {
    /// For a confined process, to which WebAssembly's limits do not apply.
    pub(super) fn only_needs(self) -> Self {
        Self { needs: self.needs, opens_sockets: self.opens_sockets, moves_files: self.moves_files, ..Self::default() }
    }

    pub(super) fn doubt_named_paths(&mut self, requests: &[Request], grants: &Grants) {
        let mut reach = grants.clone();
        requests.iter().for_each(|it| _ = reach.allow(it.allow, it.value.as_deref().unwrap_or_default()));
        // The rest are parts of URLs, or the like.
        let is_on_disk = |path: &&String| os_text::to_path(path).iter().take(2).collect::<PathBuf>().exists();
        let unreached = self.named_paths.iter().filter(is_on_disk).filter(|path| !reach.cover(Capability::Read, path));
        self.doubts
            .extend(unreached.take(3).map(|path| format!("its code names {}, which it is not granted", quoted(path))));
    }

    /// The grants that its needs come to with this daemon. A need that none should meet becomes a doubt.
    pub(super) fn foresee(&mut self, delivery: &Delivery) -> Vec<Foreseen> {
        let all = &delivery.variables;
        let given = policy::guest_variables(all, &delivery.extension, &Grants::default(), "/".as_ref(), (0, ""));
        let (withheld, mut foreseen) = (Withheld(all.clone()), Vec::new());
        let mut add = |allow, value: &str, reason| foreseen.push(Foreseen { allow, value: value.into(), reason });
        for (allow, value) in &self.needs {
            match allow {
                Capability::Env if variable_form(value) == "NZBOP_NZBDIR" => {
                    let allow = if self.moves_files { Capability::Write } else { Capability::Read };
                    add(allow, all.get("NZBOP_NZBDIR").unwrap_or_default(), "its code looks up the daemon's NzbDir");
                }
                Capability::Env => {
                    let is_kept_back = |name: &String| given.get(name).is_none() && withheld.has(name);
                    let is_made_up = |name: &String| ["HOME", "PATH"].contains(&name.as_str());
                    for name in names_like(value, all).into_iter().filter(|it| is_kept_back(it) && !is_made_up(it)) {
                        let form = if Environment::is_protocol(&name) { variable_form(&name) } else { name };
                        add(Capability::Env, &form, "its code reads it");
                        let port = form.strip_suffix("_HOST").and_then(|server| all.get(&format!("{server}_PORT")));
                        if let Some((host, port)) = all.get(&form).zip(port).filter(|_| self.opens_sockets) {
                            add(Capability::Net, &format!("{host}:{port}"), "its code reads this server's address");
                            self.unknown_hosts.clear();
                        }
                    }
                }
                Capability::Rpc if rpc_method::capability_for(&value.to_lowercase()) == Some(Capability::RpcAdmin) => {
                    let why = "which only a grant that undoes the sandbox allows";
                    self.doubts.push(format!("it may call the daemon's method {}, {why}", quoted(value)));
                }
                _ if value == DOWNLOADS => {
                    add(*allow, all.get("NZBOP_DESTDIR").unwrap_or_default(), "its code works beside the download");
                }
                _ => add(*allow, value, "its code names it"),
            }
        }
        foreseen
    }
}

/// The daemon's variables that a name with gaps can stand for.
fn names_like(pattern: &str, all: &Environment) -> Vec<String> {
    let Some((start, end)) = pattern.split_once(GAP) else { return vec![pattern.into()] };
    let end = end.rsplit(GAP).next().unwrap_or_default();
    all.under(start).filter(|(rest, _)| rest.ends_with(end)).map(|(rest, _)| [start, rest].concat()).collect()
}
