//! Finds out whether an extension would run here, without giving it an event.

use serde::Serialize;

use super::daemon_start::daemon_start;
use super::delivery::{choose_runtime, explain};
use super::schedule;
use super::survey::{Survey, look_through};
use super::{Delivery, interpreter};
use crate::base::error::Result;
use crate::base::text::quoted;
use crate::base::words::word_enum;
use crate::catalog::{Extension, Runtime};
use crate::config::NZBGET_VERSION;
use crate::manifest::{OptionSpec, OptionType};
use crate::policy::{self, GrantStore, Grants, Request};
use crate::protocol::{Capability, Kind, QueueEvent};
use crate::run::{self, Session, Setup, Shared};
use crate::runtime::{Guard, confined};
use crate::store::python;

word_enum! {
    /// Whether an extension can do its work in the sandbox, with its present options.
    Verdict, "a verdict" {
        /// It can, with the grants that it has.
        Works = "works",
        /// It can, once its requests are granted.
        NeedsGrants = "needs-grants",
        /// It does something that only a process can, such as a confined one.
        NeedsProcess = "needs-process",
        /// Only a run would show.
        CannotTell = "cannot-tell",
    }
}

/// Whether an extension would run here, and what it asks for.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Checked {
    /// What would run it.
    pub runtime: Runtime,
    /// What would run it when a stock NZBGet with this config starts it. `None` if that would not happen.
    pub daemon_runtime: Option<Runtime>,
    /// For a script that is a process, the program that nzbox would start it with.
    pub interpreter: Option<String>,
    /// How it would fare in the sandbox.
    pub verdict: Verdict,
    /// Why it needs a process, or why nzbox cannot tell.
    pub reasons: Vec<String>,
    /// Why it would not run. Empty if it would.
    pub problems: Vec<String>,
    /// What may surprise.
    pub warnings: Vec<String>,
    /// What it asks for.
    pub requests: Vec<Request>,
    /// What it has been granted.
    pub grants: Grants,
    /// Whether a doubt is about what WebAssembly can do, and not only about grants.
    #[serde(skip)]
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only set-up chooses by it"))]
    pub(crate) doubts_webassembly: bool,
}

/// What can be said of an extension without compiling it.
pub(crate) struct Outlook {
    #[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "only listings show it"))]
    pub(crate) runtime: Runtime,
    pub(crate) daemon_runtime: Option<Runtime>,
    pub(crate) warnings: Vec<String>,
}

#[cfg(feature = "cli")]
impl Outlook {
    /// An extension as JSON. A default that is a password is masked like any other.
    pub(crate) fn describe(&self, extension: &Extension) -> serde_json::Value {
        use serde_json::json;
        let mut manifest = extension.manifest().clone();
        for option in
            manifest.options.iter_mut().filter(|it| it.value_type == OptionType::Password && !it.default.is_empty())
        {
            option.default = "********".into();
        }
        let mut value = json!(manifest);
        value["runtime"] = json!(self.runtime);
        value["daemon_runtime"] = json!(self.daemon_runtime);
        value["warnings"] = json!(self.warnings);
        value["path"] = json!(crate::base::os_text::encode(extension.path()));
        value
    }
}

#[cfg(feature = "cli")]
pub(crate) fn outlooks(shared: &Shared, extensions: &[Extension]) -> Result<Vec<Outlook>> {
    let (store, setup) = (GrantStore::load(&shared.home)?, shared.setup());
    Ok(extensions.iter().map(|extension| outlook(shared, &setup, extension, &store)).collect())
}

pub(crate) fn outlook(shared: &Shared, setup: &Setup, extension: &Extension, store: &GrantStore) -> Outlook {
    let (grants, namesake) = store.for_extension(extension);
    let start = daemon_start(shared, setup, extension, &grants);
    let mut warnings = Vec::from_iter(namesake.map(|namesake| explain(extension, &namesake)));
    warnings.extend(start.warning);
    warnings.extend(
        extension
            .manifest()
            .unknown_kinds
            .iter()
            .map(|word| format!("{} is no kind of extension that nzbox knows, and is passed over", quoted(word))),
    );
    warnings.extend(schedule::doubt_about_times(extension, shared.dialect));
    Outlook { runtime: choose_runtime(setup, extension, &grants, false), daemon_runtime: start.runtime, warnings }
}

/// What may keep grants that are about to be added from having the effect that the operator expects.
#[cfg(feature = "cli")]
pub(crate) fn doubts_about_grant(shared: &Shared, name: &str, added: &Grants) -> Vec<String> {
    let (setup, mut doubts) = (shared.setup(), policy::unusable_paths(added));
    match setup.catalog().get(name) {
        // It is granted all the same: an extension that cannot be confined must not go on running natively.
        Some(found) if choose_runtime(&setup, found, added, false) == Runtime::Confined => {
            doubts.extend(confined::check_system().err().map(|lack| format!("it will not run, because {lack}")));
        }
        None if !setup.script_dirs.is_empty() && !name.starts_with("fylr:") => {
            let revoke = format!("nzbox revoke {}{}", crate::base::text::shell_word(name), shared.locating_flags());
            let holds = "The grant holds for any that takes the name";
            doubts.push(format!("no extension is named {}. {holds}. To take it back: {revoke}", quoted(name)));
        }
        _ => {}
    }
    doubts
}

/// Why an extension's manifest asks for one of these grants, in its author's words.
#[cfg(feature = "cli")]
pub(crate) fn stated_reason(shared: &std::sync::Arc<Shared>, name: &str, grants: &Grants) -> Option<String> {
    let session = Session::new(shared);
    let delivery = Delivery::without_event(&session, session.setup.catalog().get(name)?);
    let asked =
        policy::requests(delivery.extension.manifest(), &delivery.variables, grants, &delivery.advisor(&session), None);
    asked.into_iter().find(|request| request.is_granted).map(|request| request.reason)
}

pub(crate) fn check(session: &Session, extension: &Extension, extra_grants: &Grants) -> Result<Checked> {
    let delivery = Delivery::without_event(session, extension);
    let (extension, manifest) = (&delivery.extension, extension.manifest());
    let store = GrantStore::load(&session.shared.home)?;
    let mut grants = store.for_extension(extension).0;
    grants.add(extra_grants);
    let runtime = choose_runtime(&session.setup, extension, &grants, false);

    let guard = Guard::new(policy::limits(Kind::Post, runtime, &grants));
    let load = || run::load(session, runtime, extension.main(), &guard).map_err(|abort| abort.to_string());
    let (mut interpreter, mut warnings, mut survey) = (None, Vec::new(), Survey::default());
    let mut find_interpreter = || {
        let command = interpreter::command(&session.setup.config, extension.main(), &grants);
        command.map(|command| interpreter = (command.len() > 1).then(|| command[0].clone()))
    };
    let loaded = match runtime {
        Runtime::Native => find_interpreter(),
        Runtime::Confined => confined::check_system().and_then(|()| find_interpreter()).map(|()| {
            if extension.is_python() && python::find_runtime(&session.shared.home).is_ok() {
                survey = look_through(session, &delivery).unwrap_or_default().only_needs();
            }
        }),
        Runtime::Wasm => load().map(drop),
        Runtime::Python => python::find_runtime(&session.shared.home).and_then(|module| {
            load()?;
            warnings.extend(python::staleness(&module, &session.shared.home));
            match look_through(session, &delivery) {
                Ok(found) => survey = found,
                Err(why) => survey.doubts.push(format!("its code could not be looked through: {why}")),
            }
            Ok(())
        }),
    };
    if let Err(problem) =
        loaded.and_then(|()| if runtime.is_sandboxed() { manifest.check_asks_no_secret() } else { Ok(()) })
    {
        survey.doubts.push(problem.clone());
        survey.problems.push(problem);
    }
    let doubts_webassembly = !survey.doubts.is_empty();
    let (advisor, foreseen) = (delivery.advisor(session), survey.foresee(&delivery));
    let foreseen = (extension.is_python() || runtime == Runtime::Confined).then_some(&*foreseen);
    let requests = policy::requests(manifest, &delivery.variables, &grants, &advisor, foreseen);
    survey.doubt_named_paths(&requests, &grants);
    let (verdict, reasons) = judge(extension, runtime, &survey, &requests, &grants);

    let Survey { mut problems, needs_process, doubts, off_the_way, .. } = survey;
    let off_the_way =
        off_the_way.into_iter().map(|text| format!("{text}. With its present options it seems not to get there"));
    let mut found: Vec<_> = needs_process.into_iter().chain(doubts).filter(|text| !problems.contains(text)).collect();
    found.extend(off_the_way);
    if let Some(last) =
        problems.last_mut().or(found.last_mut()).filter(|_| verdict == Verdict::NeedsProcess && runtime.is_sandboxed())
    {
        *last += &format!(". {}", advisor.way_to_a_process());
    }
    warnings.splice(..0, found);

    let outlook = outlook(&session.shared, &session.setup, extension, &store);
    let daemon_runtime = outlook.daemon_runtime;
    warnings.extend(outlook.warnings);
    if !extension.is_declared() {
        warnings.push("it has no manifest or header, so a daemon will not find it in a script folder".into());
    }
    if let Some(needed) = manifest.min_version.as_deref().filter(|needed| version(needed) > version(NZBGET_VERSION)) {
        warnings.push(format!("it needs NZBGet {}, and nzbox keeps the contract of {NZBGET_VERSION}", quoted(needed)));
    }
    let unknown_events = manifest.queue_events.iter().filter_map(|event| event.parse::<QueueEvent>().err());
    warnings.extend(unknown_events.map(|error| error.to_string()));
    warnings.extend(
        manifest.options.iter().filter_map(|option| option.objection_to(delivery.variables.option(&option.name)?)),
    );

    Ok(Checked {
        runtime,
        daemon_runtime,
        interpreter,
        verdict,
        reasons,
        problems,
        warnings,
        requests,
        grants,
        doubts_webassembly,
    })
}

fn judge(
    extension: &Extension,
    runtime: Runtime,
    survey: &Survey,
    requests: &[Request],
    grants: &Grants,
) -> (Verdict, Vec<String>) {
    let is_told_a_host = |it: &Request| it.allow == Capability::Net && (it.option.is_some() || it.is_granted);
    let knows_hosts = requests.iter().any(is_told_a_host) || grants.values(Capability::Net).next().is_some();
    let doubts = [&survey.doubts[..], if knows_hosts { &[] } else { &survey.unknown_hosts }].concat();
    match runtime {
        Runtime::Native if extension.is_python() => {
            (Verdict::CannotTell, vec!["it runs natively, so its code was not looked through; add --sandbox".into()])
        }
        Runtime::Native => (Verdict::NeedsProcess, vec!["it is neither WebAssembly nor Python".into()]),
        Runtime::Confined if survey.problems.is_empty() => (
            Verdict::CannotTell,
            vec!["only a run shows all that a process needs, and each denial names its grant".into()],
        ),
        _ if !survey.needs_process.is_empty() => (Verdict::NeedsProcess, survey.needs_process.clone()),
        _ if !doubts.is_empty() => (Verdict::CannotTell, doubts),
        _ if requests.iter().any(|it| it.value.is_some() && !it.is_granted) => (Verdict::NeedsGrants, Vec::new()),
        _ => (Verdict::Works, Vec::new()),
    }
}

fn version(text: &str) -> Vec<u32> {
    let mut numbers: Vec<_> =
        text.split(|c: char| !c.is_ascii_digit()).filter_map(|number| number.parse().ok()).collect();
    numbers.resize(2, 0);
    numbers
}

impl OptionSpec {
    /// Why a value does not suit this option, if it does not.
    pub(crate) fn objection_to(&self, value: &str) -> Option<String> {
        let is_one_of = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(value.trim()));
        let wanted = match &self.value_type {
            _ if value.is_empty() || value == self.default => return None,
            OptionType::YesNo if !is_one_of(&["yes", "no"]) => "yes or no".into(),
            OptionType::Choice { choices } if !is_one_of(&choices.iter().map(String::as_str).collect::<Vec<_>>()) => {
                format!("one of {}", crate::base::text::printable(&choices.join(", ")))
            }
            OptionType::Number { min, max } => {
                let (least, most) = (min.unwrap_or(f64::MIN), max.unwrap_or(f64::MAX));
                if value.trim().parse().is_ok_and(|number| (least..=most).contains(&number)) {
                    return None;
                }
                min.zip(*max).map_or("a number".into(), |(min, max)| format!("a number from {min} to {max}"))
            }
            _ => return None,
        };
        Some(format!("the option {} is {}, and should be {wanted}", self.name, quoted(value)))
    }
}
