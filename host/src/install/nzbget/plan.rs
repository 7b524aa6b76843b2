//! Chooses for each extension the strongest sandbox that will work here, and the grants that it needs.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::super::oddities::oddities;
use super::lines::{self, Additions, PageTask};
use super::{Record, section};
use crate::base::error::{Error, Result};
use crate::base::os_text;
use crate::base::paths::is_same_place;
use crate::base::text::{is_control, shell_word, shown};
use crate::catalog::{Extension, Runtime};
use crate::config::Config;
use crate::config::edit::ConfigText;
use crate::dispatch::{self, Checked, Verdict};
use crate::policy::{self, GrantStore, Grants, Request};
use crate::run::{Session, Setup};
use crate::runtime::confined;
use crate::store::python;

/// Those of nearly every script, so that one which arrives later is covered too.
pub(crate) const USUAL_ENDINGS: [&str; 3] = ["py", "sh", "js"];

pub(crate) struct Plan {
    pub(crate) steps: Vec<Step>,
    pub(crate) remarks: Vec<String>,
    /// `None` if NZBGet is not to start the page.
    pub(crate) page: Option<PageTask>,
    /// The folder for the section in NZBGet's settings.
    pub(crate) section: Option<PathBuf>,
    pub(super) program: PathBuf,
    config: PathBuf,
    endings: BTreeSet<String>,
}

pub(crate) struct Step {
    pub(crate) extension: Extension,
    pub(crate) choice: Choice,
    pub(crate) needs: Vec<Need>,
    pub(crate) doubts: Vec<String>,
    pub(crate) is_native_now: bool,
    has_native_grant: bool,
}

pub(crate) enum Choice {
    Move(Runtime),
    Sandboxed(Runtime),
    /// For this reason.
    Stay(String),
}

pub(crate) struct Need {
    pub(crate) request: Request,
    /// How it could expose a secret. Then it takes a consent of its own.
    pub(crate) exposure: Option<&'static str>,
    pub(crate) is_given: bool,
}

impl Step {
    /// Whether it stays out of the sandbox for lack of a consent.
    pub(crate) fn is_held_back(&self) -> bool {
        self.is_native_now && self.needs.iter().any(|need| !need.is_given)
    }
}

impl Plan {
    pub(super) fn grants_for(&self, step: &Step) -> Grants {
        let mut grants = Grants::default();
        match step.choice {
            Choice::Move(runtime) if !step.is_held_back() => {
                _ = if runtime == Runtime::Confined { grants.set_confined() } else { grants.set_sandbox(true) };
                for Need { request, .. } in step.needs.iter().filter(|need| need.is_given) {
                    let _ = grants.allow(request.allow, request.value.as_deref().unwrap_or_default());
                }
            }
            // Otherwise it would be taken for one that has arrived later.
            _ if step.is_native_now && !step.has_native_grant && !step.extension.is_installed() => {
                _ = grants.set_sandbox(false)
            }
            _ => {}
        }
        grants
    }

    pub(crate) fn edit(&self, text: &ConfigText, earlier: &Additions) -> (ConfigText, Additions) {
        let program = os_text::encode(&self.program);
        let overrides: Vec<_> = self.endings.iter().map(|ending| format!(".{ending}={program}")).collect();
        let task = self.page.as_ref().map(|page| page.command(&self.program, &self.config));
        let (text, mut additions) = earlier.replaced_in(text, &overrides, task.as_deref());
        additions.page = self.page.clone().unwrap_or(additions.page);
        (text, additions)
    }
}

/// `program` is the nzbox that NZBGet is to start. Nothing is changed, but each script's imports run in the sandbox.
pub(crate) fn plan(session: &Session, text: &ConfigText, program: &Path, page: Option<PageTask>) -> Result<Plan> {
    let (home, config) = (&session.shared.home, &session.setup.config);
    let is_unfit =
        |path: &Path, more: &str| os_text::encode(path).contains(|c| is_control(c) || c == '$' || more.contains(c));
    let config_file = config.path("ConfigFile").unwrap_or_default();
    if let Some((path, _)) = [(program, ",;"), (&config_file, "")].iter().find(|(path, more)| is_unfit(path, more)) {
        return Err(Error::Invalid(format!(
            "nzbget.conf cannot name {}, because of a , ; or $ in it. Move it",
            shown(path)
        )));
    }
    let (record, store) = (Record::load(home)?.unwrap_or_default(), GrantStore::load(home)?);
    let catalog = session.setup.catalog();
    let steps = catalog.extensions().iter().map(|extension| step(session, extension, &record, &store));
    let steps = steps.collect::<Result<Vec<_>>>()?;

    let (can_confine, has_python) = (confined::check_system().is_ok(), python::find_runtime(home).is_ok());
    let usual = USUAL_ENDINGS.into_iter().filter(|ending| can_confine || (has_python && *ending == "py"));
    let in_use = steps.iter().filter(|step| !matches!(step.choice, Choice::Stay(_)) || !step.is_native_now);
    let in_use = in_use.filter(|step| !step.extension.is_wasm()).filter_map(|step| ending_of(&step.extension));
    let mut endings: BTreeSet<_> = usual.map(String::from).chain(in_use).collect();

    let mut remarks = Vec::new();
    let section = section::place(&config.script_dirs()).map_err(|why| remarks.push(why)).ok();
    endings
        .extend(section.as_deref().filter(|folder| section::is_on_noexec_disk(folder)).map(|_| section::ENDING.into()));
    let own_task = lines::page_task(text).filter(|_| !record.lines.has_task);
    remarks.extend(
        own_task.map(|number| format!("Task{number} starts the page, and stays as it is: set-up did not write it")),
    );
    let dormant = lines::dormant_task(text).filter(|_| page.is_some());
    remarks.extend(dormant.map(|number| {
        format!(
            "NZBGet will not start the page: a new task would also turn Task{number} on. Renumber or delete that one"
        )
    }));
    let page = page.filter(|_| dormant.is_none());
    // It may come from the home, which is not root's.
    if page.as_ref().and_then(|page| page.url.as_deref()).is_some_and(|url| is_unfit(url.as_ref(), " ")) {
        return Err(Error::Invalid("the page's stored URL is none; give --page-url".into()));
    }
    let mut plan = Plan { steps, remarks, page, section, program: program.into(), config: config_file, endings };
    let mut later = config.clone();
    later.set("ShellOverride", plan.edit(text, &record.lines).0.get("ShellOverride").unwrap_or_default());
    plan.remarks
        .extend(oddities(&Setup::new(later, &[]), true).into_iter().map(|it| format!("{}. {}", it.text, it.fix)));
    Ok(plan)
}

/// By which `ShellOverride` can name it. An installed extension starts nzbox by itself.
fn ending_of(extension: &Extension) -> Option<String> {
    let ending = extension.main().extension()?.to_str().filter(|_| !extension.is_installed())?;
    (!ending.is_empty() && ending.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))).then(|| ending.into())
}

/// A task that starts the script as a plain program, with no event.
fn process_task(config: &Config, script: &Path) -> Option<String> {
    let starts_it = |task: &String| {
        let command = config.text(&format!("{task}.Param"));
        config.text(&format!("{task}.Command")).eq_ignore_ascii_case("process")
            && is_same_place(&os_text::to_path(command.trim_matches('\'')), script)
    };
    config.numbered("Task", &["Time", "Command"]).find(starts_it)
}

fn step(session: &Session, extension: &Extension, record: &Record, store: &GrantStore) -> Result<Step> {
    let (config, name) = (&session.setup.config, extension.name());
    let outlook = dispatch::outlook(&session.shared, &session.setup, extension, store);
    let own_choice = store.own_grants(extension).0.sandbox();
    let was_moved = record.grants.contains_key(&name.to_lowercase()) && own_choice == Some(true);
    let mut step = Step {
        extension: extension.clone(),
        choice: Choice::Sandboxed(outlook.runtime),
        needs: Vec::new(),
        doubts: Vec::new(),
        is_native_now: outlook.daemon_runtime == Some(Runtime::Native) && !was_moved,
        has_native_grant: own_choice == Some(false),
    };
    let path = shell_word(&os_text::encode(extension.path()));
    let why_not = match outlook.daemon_runtime {
        _ if was_moved && ending_of(extension).is_some() => return Ok(step),
        Some(runtime) if runtime.is_sandboxed() && (own_choice.is_some() || extension.is_installed()) => {
            return Ok(step);
        }
        _ if step.has_native_grant && !record.holds_back(name) => "you have given it --native".into(),
        _ if extension.is_wasm() || extension.is_installed() => outlook.warnings.join("; "),
        _ if ending_of(extension).is_none() => {
            format!("NZBGet starts a file with no ending by itself. To sandbox it: nzbox install {path}")
        }
        _ => match (process_task(config, extension.main()), strongest(session, extension)?) {
            (Some(task), _) => format!("{task} starts it as a plain program, and the sandbox needs an event"),
            (None, Err(why)) => why,
            (None, Ok(checked)) => {
                step.choice = Choice::Move(checked.runtime);
                step.doubts = if checked.runtime == Runtime::Python { checked.reasons } else { Vec::new() };
                for request in checked.requests.into_iter().filter(|it| !it.is_granted) {
                    let Some(value) = &request.value else { continue };
                    let exposure = policy::exposure(request.allow, value, config);
                    step.needs.push(Need { request, exposure, is_given: exposure.is_none() });
                }
                return Ok(step);
            }
        },
    };
    Ok(Step { choice: Choice::Stay(why_not), ..step })
}

fn strongest(session: &Session, extension: &Extension) -> Result<Result<Checked, String>> {
    let check = |is_confined: bool| {
        let mut choice = Grants::default();
        _ = if is_confined { choice.set_confined() } else { choice.set_sandbox(true) };
        dispatch::check(session, extension, &choice)
    };
    let stored = GrantStore::load(&session.shared.home)?.own_grants(extension).0;
    let may_be_wasm = extension.is_python() && !stored.is_confined() && stored.interpreter().is_none();
    let as_wasm = may_be_wasm.then(|| check(false)).transpose()?;
    let could_work = |it: &Checked| it.problems.is_empty() && it.verdict != Verdict::NeedsProcess;
    if let Some(checked) = as_wasm.as_ref().filter(|it| could_work(it) && !it.doubts_webassembly) {
        return Ok(Ok(checked.clone()));
    }
    let as_process = check(true)?;
    Ok(match (as_process.problems.first(), as_wasm) {
        (None, _) => Ok(as_process),
        (Some(_), Some(checked)) if could_work(&checked) => Ok(checked),
        (Some(problem), Some(checked)) => Err(format!("{}; and {problem}", checked.reasons.join("; "))),
        (Some(problem), None) => Err(problem.clone()),
    })
}
