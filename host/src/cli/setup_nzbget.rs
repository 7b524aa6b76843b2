//! `nzbox setup nzbget`.

use std::io::{BufRead, Write};
use std::path::Path;
use std::process::ExitCode;

use super::common::{Common, UNKNOWN_PROGRAM, this_program};
use super::page::PageFlags;
use super::process::status;
use super::render::{self, BOLD, DIM, GOOD, ODD, say};
use crate::base::paths::is_same_place;
use crate::base::text::{count, shell_word, shown};
use crate::config::edit::ConfigText;
use crate::install::daemon::{self, Nzbget};
use crate::install::nzbget::{self, Choice, ConfigFile, PageTask, Plan, Record, Step};
use crate::run::{Call, Session};
use crate::store::home::Home;
use crate::{Config, Dialect, Error, Result, Runtime, printable};

#[derive(clap::Args)]
pub(super) struct Flags {
    /// Do not ask. Grants that could expose a secret or the config are then not given
    #[arg(long, short)]
    yes: bool,
    /// Go back to how NZBGet ran before
    #[arg(long, conflicts_with_all = ["page_listen", "page_url", "no_page"])]
    revert: bool,
    #[command(flatten)]
    page: PageFlags,
}

pub(super) async fn execute(common: &Common, flags: Flags, file: ConfigFile) -> Result<ExitCode> {
    let host = common.host()?;
    let work = move |session: &Session| {
        let (home, config) = (&session.shared.home, &session.setup.config);
        say!(
            "NZBGet's config is {}, and nzbox's home is {}.",
            shown(&config.path("ConfigFile").unwrap_or_default()),
            shown(home.path())
        );
        file.check_writable()?;
        let nzbget = Nzbget::of(config);
        if flags.revert { revert(session, &flags, file, &nzbget) } else { set_up(session, &flags, file, &nzbget) }
    };
    Call::new(&host.0, work).await
}

/// The end of input is a no.
fn ask(question: &str) -> bool {
    let _status_line = super::status_line::erase();
    let _ = write!(anstream::stdout(), "{question} [y/N] ").and_then(|()| std::io::stdout().flush());
    let mut answer = String::new();
    if std::io::stdin().lock().read_line(&mut answer).is_ok_and(|length| length == 0) {
        let _ = writeln!(anstream::stdout());
    }
    ["y", "yes"].contains(&&*answer.trim().to_lowercase())
}

fn is_refused(flags: &Flags) -> bool {
    let is_refused = !flags.yes && !ask("Go ahead?");
    if is_refused {
        say!("Nothing was changed. To go ahead without this question, add --yes.");
    }
    is_refused
}

fn check_surroundings(session: &Session, nzbget: &Nzbget, text: &ConfigText) -> Result<()> {
    let (home, config) = (&session.shared.home, &session.setup.config);
    let doubt = if let Nzbget::Running(running) = nzbget { running.doubt_about(home, config) } else { None };
    let may_be_old = !matches!(nzbget, Nzbget::Running(running) if !running.is_before_25());
    let is_hazard_new = may_be_old && config.list("ShellOverride").is_empty();
    let problem = if session.shared.dialect != Dialect::Nzbget || !session.shared.extra_script_dirs.is_empty() {
        "this goes by NZBGet's config alone. Leave out --dialect and --script-dir".into()
    } else if ["MainDir", "ScriptDir"].iter().any(|key| config.rests_on_guess(key)) {
        format!("{UNKNOWN_PROGRAM}. Start NZBGet, and try again")
    } else if !is_same_place(Home::of_config(config)?.path(), home.path()) {
        "NZBGet's scripts find the home by the config alone. Leave out --home and NZBOX_HOME".into()
    } else if let Some((doubt, fix)) = doubt.or(nzbget::unread_override(text)) {
        format!("{doubt}. {fix}, and try again")
    } else if let Some(file) = daemon::file_that_crashes_old_versions(&session.setup).filter(|_| is_hazard_new) {
        format!(
            "NZBGet before version 25 would crash when it starts {}, whose path has no dot. Give that file an ending, \
             such as .sh. Or update NZBGet, and have it running so that nzbox can tell",
            printable(&file)
        )
    } else {
        return Ok(());
    };
    Err(Error::Invalid(problem))
}

fn set_up(session: &Session, flags: &Flags, mut file: ConfigFile, nzbget: &Nzbget) -> Result<ExitCode> {
    let (home, program, text) = (&session.shared.home, this_program()?, file.read()?);
    check_surroundings(session, nzbget, &text)?;
    let earlier = Record::load(home)?.unwrap_or_default().lines;
    let PageFlags { page_listen, page_url, no_page } = flags.page.clone();
    let page = PageTask { listen: page_listen.or(earlier.page.listen), url: page_url.or(earlier.page.url.clone()) };
    let mut plan = nzbget::plan(session, &text, &program, (!no_page).then_some(page))?;

    say!();
    plan.steps.iter().for_each(show_step);
    plan.remarks.iter().for_each(|remark| say!("{ODD}Note:{ODD:#} {remark}"));
    let has_new_lines = show_lines(&text, &plan.edit(&text, &earlier).0);
    plan.section.iter().for_each(|folder| say!("NZBGet's settings get a section for nzbox, from {}.", shown(folder)));
    let is_behind = |running: &Config| running.list("ShellOverride") != session.setup.config.list("ShellOverride");
    let needs_reload = has_new_lines
        || matches!(nzbget, Nzbget::Silent(_))
        || matches!(nzbget, Nzbget::Running(running) if is_behind(&running.options));
    if needs_reload && matches!(nzbget, Nzbget::Running(_)) {
        say!("NZBGet is running. It is then reloaded, unless it is post-processing a download.");
    }
    if crate::install::app::is_only_unpacked(&program) {
        let fix = "run `nzbox setup app DIR` first, and then this command with the nzbox there";
        render::warn(&format!("NZBGet would start {}. If you mean to delete that folder, {fix}", shown(&program)));
    }
    if is_refused(flags) {
        return Ok(status(false));
    }
    if !flags.yes {
        ask_for_secrets(&mut plan);
    }

    let backup = nzbget::apply(home, &mut file, &plan)?;
    say!();
    backup.iter().for_each(|backup| say!("The config as it was is kept in {}.", shown(backup)));
    let is_in_effect = !needs_reload || reload(session, nzbget)?;
    show_outcome(session, &plan, is_in_effect);
    Ok(ExitCode::SUCCESS)
}

fn sandbox_name(runtime: Runtime) -> &'static str {
    if runtime == Runtime::Confined { "a confined process" } else { "WebAssembly" }
}

fn flag(need: &nzbget::Need) -> String {
    format!("--allow-{} {}", need.request.allow, shell_word(need.request.value.as_deref().unwrap_or_default()))
}

fn show_step(step: &Step) {
    let name = format!("{BOLD}{}{BOLD:#}", step.extension.name());
    match &step.choice {
        Choice::Sandboxed(runtime) => say!("{name} is sandboxed already, as {}.", sandbox_name(*runtime)),
        Choice::Stay(why) => say!("{name} {ODD}stays as it is{ODD:#}: {why}"),
        Choice::Move(runtime) => {
            let grants = if step.needs.is_empty() { ", with no grant." } else { ", with these grants:" };
            let verb = if step.is_held_back() { "can" } else { "will" };
            say!("{name} {verb} run as {GOOD}{}{GOOD:#}{grants}", sandbox_name(*runtime));
        }
    }
    for need in &step.needs {
        say!("  {}  {DIM}Why: {}{DIM:#}", flag(need), printable(&need.request.reason));
        match (need.exposure, need.request.allow.warning(need.request.value.as_deref().unwrap_or_default())) {
            (Some(exposure), _) => say!("    {ODD}This takes a yes of its own. {exposure}{ODD:#}"),
            (None, Some(warning)) => say!("    {ODD}{warning}{ODD:#}"),
            (None, None) => {}
        }
    }
    step.doubts.iter().for_each(|doubt| say!("  {ODD}Watch its first run:{ODD:#} {doubt}"));
}

/// False if there is no change.
fn show_lines(old: &ConfigText, new: &ConfigText) -> bool {
    let (gone, added) = (old.lines_beyond(new), new.lines_beyond(old));
    let has_changes = old.to_bytes() != new.to_bytes();
    say!("{}", if has_changes { "In the config, these lines change:" } else { "The config needs no change." });
    gone.iter().for_each(|line| say!("  {DIM}- {}{DIM:#}", printable(line)));
    added.iter().for_each(|line| say!("  + {}", printable(line)));
    has_changes
}

fn ask_for_secrets(plan: &mut Plan) {
    for Step { extension, needs, is_native_now, .. } in &mut plan.steps {
        for need in needs.iter_mut().filter(|need| !need.is_given) {
            say!("{ODD}{}{ODD:#}", need.exposure.unwrap_or_default());
            need.is_given = ask(&format!("Give {} {}?", extension.name(), flag(need)));
            if !need.is_given && *is_native_now {
                break;
            }
        }
    }
}

/// Whether NZBGet now goes by the file.
fn reload(session: &Session, nzbget: &Nzbget) -> Result<bool> {
    let config = Config::load(session.setup.config.path("ConfigFile").unwrap_or_default())?;
    let reloaded = match nzbget {
        Nzbget::Stopped => return Ok(true),
        Nzbget::Silent(why) => Err(why.clone()),
        Nzbget::Running(running) => running.reload(&config.list("ShellOverride")),
    };
    match &reloaded {
        Ok(()) => say!("NZBGet is reloaded. If its settings are open in a browser, load them anew before you save."),
        Err(why) => say!(
            "{ODD}NZBGet is not reloaded{ODD:#}, because {why}. Reload it under Settings > System, without saving."
        ),
    }
    Ok(reloaded.is_ok())
}

fn show_outcome(session: &Session, plan: &Plan, is_in_effect: bool) {
    let flags = session.shared.locating_flags();
    let is_left = |step: &&Step| matches!(step.choice, Choice::Stay(_)) || step.is_held_back();
    let left: Vec<_> = plan.steps.iter().filter(is_left).collect();
    let (all, when) =
        (count(plan.steps.len(), "extension"), if is_in_effect { "" } else { ", once NZBGet is reloaded" });
    say!("{GOOD}Sandboxed: {} of {all}{when}.{GOOD:#}", plan.steps.len() - left.len());
    for step in left {
        let why = if step.is_held_back() {
            ": it needs a grant that takes a yes of its own. Run this again without --yes"
        } else {
            ""
        };
        say!("{ODD}{} stays as it is{ODD:#}{why}.", step.extension.name());
    }
    if let Some(page) = &plan.page {
        say!("For a link to the page, press the button in NZBGet under Settings > nzbox, or run: nzbox page{flags}");
        let is_in_container = ["/.dockerenv", "/run/.containerenv"].iter().any(|mark| Path::new(mark).exists());
        if is_in_container && page.listen.is_none() {
            say!(
                "From outside this container, the page needs its port 6792 published, and: nzbox setup nzbget --page-listen 0.0.0.0:6792{flags}"
            );
        }
    }
    say!("{DIM}To check it: nzbox doctor{flags}. To go back: nzbox setup nzbget --revert{flags}{DIM:#}");
}

fn revert(session: &Session, flags: &Flags, mut file: ConfigFile, nzbget: &Nzbget) -> Result<ExitCode> {
    let (home, text) = (&session.shared.home, file.read()?);
    let Some(record) = Record::load(home)? else {
        say!("There is nothing to take back: this home has no record of a set-up.");
        return Ok(ExitCode::SUCCESS);
    };
    let has_new_lines = show_lines(&text, &record.stripped(&text));
    say!(
        "The grants that set-up gave, and its section in NZBGet's settings, go. Your own grants and the history stay."
    );
    if is_refused(flags) {
        return Ok(status(false));
    }
    nzbget::revert_config(home, &mut file, &record)?;
    let starts_nzbox =
        |running: &Config| running.list("ShellOverride").iter().any(|it| record.lines.overrides.contains(it));
    let needs_reload = has_new_lines
        || matches!(nzbget, Nzbget::Silent(_))
        || matches!(nzbget, Nzbget::Running(running) if starts_nzbox(&running.options));
    if needs_reload && !reload(session, nzbget)? {
        say!(
            "Until then its extensions need their grants. Afterwards, run this command again to finish. If NZBGet cannot be asked, stop it for that, and any other program that has its ControlPort."
        );
        return Ok(status(false));
    }
    nzbget::revert_rest(home, &record)?;
    say!("{GOOD}NZBGet starts its extensions as it did before.{GOOD:#}");
    for key in nzbget::lines_with_nzbox(&file.read()?) {
        say!(
            "{ODD}{key} still starts nzbox{ODD:#}, and this home has no record of that line. It is yours to keep or remove."
        );
    }
    Ok(ExitCode::SUCCESS)
}
