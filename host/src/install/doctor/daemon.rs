//! How NZBGet would really start each extension, now and later.

use super::super::daemon::{Nzbget, file_that_crashes_old_versions};
use super::super::nzbget::{ConfigFile, Record, USUAL_ENDINGS, unread_override};
use super::super::oddities::{Oddity, oddities};
use super::Examination;
use crate::base::error::Result;
use crate::base::os_text;
use crate::base::text::{printable, quoted, shell_word, shown};
use crate::catalog::{Extension, Runtime};
use crate::config::Config;
use crate::dispatch;
use crate::runtime::confined;
use crate::store::{pages, python};

const STOCK_PASSWORD: &str = "tegbzn6789";

impl Examination<'_> {
    pub(super) fn extensions(&mut self) -> Result<()> {
        let (record, catalog) = (Record::load(&self.shared.home)?.unwrap_or_default(), self.setup.catalog());
        for extension in catalog.extensions() {
            let first = self.findings.len();
            self.extension(extension, &record);
            self.findings[first..].iter_mut().for_each(|finding| finding.extension = Some(extension.name().into()));
        }
        for skipped in catalog.skipped() {
            let text = format!("nzbox passes over {}", shown(&skipped.path));
            self.note("extension", text, &skipped.reason);
        }
        for Oddity { text, fix } in oddities(self.setup, self.store.sandboxes_all()) {
            self.problem("extension", text, fix);
        }
        for name in self.setup.config.list("Extensions").iter().filter(|name| catalog.get(name).is_none()) {
            let text = format!("Extensions names {}, which nzbox has not found", quoted(name));
            self.note("extension", text, "Correct the name in NZBGet's settings, or take it out");
        }
        Ok(())
    }

    fn extension(&mut self, extension: &Extension, record: &Record) {
        let outlook = dispatch::outlook(self.shared, self.setup, extension, &self.store);
        let (grants, namesake) = self.store.for_extension(extension);
        let (name, set_up) = (shell_word(extension.name()), self.command("setup nzbget"));
        let has_config = self.setup.config.is_set("ConfigFile");
        let Some(runtime) = outlook.daemon_runtime.or(Some(outlook.runtime).filter(|_| !has_config)) else {
            let text = outlook.warnings.first().map_or("NZBGet does not look in its folder", String::as_str);
            let fix = self.command(&format!("install {}", shell_word(&os_text::encode(extension.path()))));
            self.problem("extension", text, fix);
            return;
        };
        let obstacle = match runtime {
            Runtime::Python => python::find_runtime(&self.shared.home).err(),
            Runtime::Confined => confined::check_system().err(),
            _ => None,
        };
        let obstacle =
            obstacle.or(extension.manifest().check_asks_no_secret().err().filter(|_| runtime.is_sandboxed()));
        let interpreter =
            runtime.is_process().then(|| dispatch::command(&self.setup.config, extension.main(), &grants));
        if let Some(obstacle) = obstacle.or(interpreter.and_then(Result::err)) {
            let native = self.command(&format!("grant {name} --native"));
            let fix = if runtime.is_sandboxed() {
                format!("Mend that, or take it out of the sandbox: {native}")
            } else {
                "Mend that".into()
            };
            self.problem("extension", format!("it does not run, because {obstacle}"), fix);
            return;
        }
        let native = "it is not sandboxed, and has all of NZBGet's rights and passwords";
        match runtime {
            Runtime::Wasm => self.ok("extension", "it runs in the sandbox, as WebAssembly"),
            Runtime::Python => self.ok("extension", "it runs in the sandbox, as Python on WebAssembly"),
            Runtime::Confined => self.ok("extension", "it runs in the sandbox, as a confined process"),
            Runtime::Native if extension.is_installed() && grants.sandbox() != Some(false) => {
                self.problem("extension", native, outlook.warnings.join("; "))
            }
            Runtime::Native if grants.sandbox() != Some(false) => self.problem("extension", native, &set_up),
            Runtime::Native if record.holds_back(extension.name()) => {
                self.note("extension", format!("{native}. Set-up has left it so, and says why"), &set_up)
            }
            Runtime::Native => {
                let fix = self.command(&format!("grant {name} --sandbox"));
                self.note("extension", format!("{native}, because it has the grant --native"), fix)
            }
        };
        let is_surprise =
            |it: &&String| it.contains("it has the grants in") || (namesake.is_some() && it.contains(" grants"));
        if let Some(warning) = outlook.warnings.iter().find(is_surprise) {
            self.problem(
                "extension",
                warning,
                format!(
                    "If you trust it, grant it anew. To see what it needs: {}",
                    self.command(&format!("check {name}"))
                ),
            );
        }
    }

    pub(super) fn daemon(&mut self, saved: &Config, nzbget: &Nzbget) -> Result<()> {
        if !saved.is_set("ConfigFile") {
            let text = "no config is given, so this says nothing of how NZBGet starts anything";
            self.note("daemon", text, "Give --config with your nzbget.conf");
            return Ok(());
        }
        let text = saved.path("ConfigFile").and_then(|file| ConfigFile::at(&file).read().ok());
        if let Some((problem, fix)) = text.as_ref().and_then(unread_override) {
            self.problem("daemon", problem, fix);
        }
        match nzbget {
            Nzbget::Running(running) => {
                if let Some((doubt, fix)) = running.doubt_about(&self.shared.home, saved) {
                    self.problem("daemon", doubt, format!("{fix}, and reload NZBGet"));
                } else if running.options.list("ShellOverride") != saved.list("ShellOverride") {
                    let text = "NZBGet is running with another ShellOverride than its config has";
                    self.problem("daemon", text, "Reload NZBGet, under Settings > System");
                } else {
                    self.ok("daemon", "NZBGet is running, and starts scripts as its config says");
                }
            }
            Nzbget::Silent(why) => {
                let text = format!("NZBGet seems to be running and cannot be asked, so this goes by its config: {why}");
                self.note("daemon", text, "If you have changed the config since NZBGet started, reload it");
            }
            Nzbget::Stopped => _ = self.ok("daemon", "NZBGet is not running, so this goes by its config"),
        }
        let is_old = matches!(nzbget, Nzbget::Running(running) if running.is_before_25());
        if let Some(file) =
            file_that_crashes_old_versions(self.setup).filter(|_| is_old && !saved.list("ShellOverride").is_empty())
        {
            let text =
                format!("this version of NZBGet crashes when it starts {}, whose path has no dot", printable(&file));
            self.problem("daemon", text, "Give that file an ending, such as .sh, or update NZBGet");
        }
        let options = if let Nzbget::Running(running) = nzbget { Some(&running.options) } else { None };
        if options.is_some_and(|options| ["", STOCK_PASSWORD].contains(&&*options.text("ControlPassword"))) {
            let text = "NZBGet has no password of your own, and whoever can reach it can run any program";
            self.note("daemon", text, "Set ControlPassword, under Settings > Security");
        }
        self.newcomers(Record::load(&self.shared.home)?.is_some());
        for task in saved.numbered("Task", &["Time", "Command"]) {
            let [command, param] = ["Command", "Param"].map(|field| saved.text(&format!("{task}.{field}")));
            let program = printable(param.split(' ').next().unwrap_or_default());
            if param.contains(" serve --page-only ") {
                match pages::served(&self.shared.home) {
                    Some(page) => _ = self.ok("page", format!("the page is at {}", printable(&page.base()))),
                    None if options.is_none() => {}
                    None => {
                        _ = self.note("page", "NZBGet has not started the page", "Reload NZBGet, and look at its log")
                    }
                }
            } else if command.eq_ignore_ascii_case("process") {
                let text = format!("{task} starts {program}, which is no extension and is not sandboxed");
                self.note("daemon", text, "To sandbox it, make it a scheduler extension, and use Command=Script");
            }
        }
        Ok(())
    }

    fn newcomers(&mut self, is_set_up: bool) {
        let is_routed = |ending: &&str| dispatch::starts_nzbox(&self.setup.config, format!("x.{ending}").as_ref());
        let is_covered = |ending: &&str| is_routed(ending) && (self.store.sandboxes_all() || *ending == "py");
        let open: Vec<_> = USUAL_ENDINGS.into_iter().filter(|it| !is_covered(it)).map(|it| format!(".{it}")).collect();
        let text = format!("a script that arrives later is not sandboxed if it ends in {}", open.join(", "));
        match confined::check_system() {
            _ if open.is_empty() => self
                .ok("daemon", "a .py, .sh or .js script that arrives later is sandboxed. The doctor finds any other"),
            Ok(()) if is_set_up => {
                let text = format!("ShellOverride has lost what set-up had put there, so {text}");
                self.problem("daemon", text, self.command("setup nzbget"))
            }
            Ok(()) => self.note("daemon", text, self.command("setup nzbget")),
            Err(_) => self.note(
                "daemon",
                text,
                "This machine can sandbox only WebAssembly and Python. Add no other script that you do not trust",
            ),
        };
    }
}
