//! The kernel, the home, the runtimes, and the room for undo data.

use std::os::unix::fs::MetadataExt;

use super::super::app::is_only_unpacked;
use super::Examination;
use crate::base::error::Result;
use crate::base::os_text;
use crate::base::paths::{lies_in, this_program};
use crate::base::text::{shell_word, shown, size};
use crate::policy::Settings;
use crate::run::retention;
use crate::runtime::confined;
use crate::runtime::fs::journal::holdings;
use crate::store::python;

impl Examination<'_> {
    pub(super) fn kernel(&mut self) {
        match confined::check_system() {
            Ok(()) if confined::has_landlock() => {
                self.ok("kernel", "the kernel can confine processes, with Landlock as a second wall")
            }
            Ok(()) => {
                self.ok("kernel", "the kernel can confine processes. It has no Landlock, which would be a second wall")
            }
            Err(lack) => self.note("kernel", lack, "Use extensions that run as WebAssembly or Python, or mend that"),
        };
    }

    pub(super) fn home(&mut self) {
        let (home, first) = (&self.shared.home, self.findings.len());
        let (path, word) = (shown(home.path()), shell_word(&os_text::encode(home.path())));
        let nearest = home.path().ancestors().find(|it| it.exists()).unwrap_or(home.path());
        let tried = tempfile::tempfile_in(nearest).and_then(|file| file.lock());
        if let Err(error) = tried {
            let text = format!("nzbox cannot write and lock files in {}: {error}", shown(nearest));
            self.problem("home", text, "Give the home to NZBGet's user, on a local disk with room");
        }
        if home.path().metadata().is_ok_and(|it| it.mode() & 0o002 != 0) {
            let fix =
                format!("chmod 700 {word}. If its disk has no modes, move it to a folder `nzbox` beside nzbget.conf");
            self.problem("home", format!("every user can write {path}, and so give grants"), fix);
        }
        if let Some(warning) = &home.warning {
            self.note("home", "another folder looks like a home", warning);
        }
        if self.findings.len() == first {
            self.ok("home", format!("the home is {path}"));
        }
    }

    pub(super) fn runtimes(&mut self) {
        let (home, build) = (&self.shared.home, self.command("setup python"));
        match python::find_runtime(home) {
            Ok(runtime) if python::is_current(&runtime) => {
                self.ok("runtimes", "the Python runtime is there, and up to date")
            }
            Ok(runtime) => {
                self.note("runtimes", format!("another nzbox has built the Python runtime {}", shown(&runtime)), build)
            }
            Err(_) => {
                self.note("runtimes", "the Python runtime is missing, so Python cannot run as WebAssembly", build)
            }
        };
        let program = this_program().unwrap_or_default();
        let fix = format!(
            "Run `nzbox setup app DIR` with a folder of its own, and then with the nzbox there: {}",
            self.command("setup nzbget")
        );
        if self.setup.config.download_folders().iter().any(|folder| lies_in(&program, folder)) {
            self.problem(
                "runtimes",
                format!("{} lies where downloads go, and one could replace it", shown(&program)),
                fix,
            );
        } else if is_only_unpacked(&program) {
            self.note("runtimes", format!("{} is only unpacked, and not installed", shown(&program)), fix);
        }
    }

    pub(super) fn undo_space(&mut self) -> Result<()> {
        let (home, config) = (&self.shared.home, &self.setup.config);
        let settings = Settings::load(home)?;
        if settings.undo_days == 0 {
            self.note("undo", "undo is off", self.command("settings --undo-days 7"));
            return Ok(());
        }
        let places =
            ["DestDir", "InterDir"].into_iter().filter_map(|key| config.known_folder(key)).chain([home.path().into()]);
        let short = places.into_iter().find_map(|place| Some((retention(&settings, config).shortage(&place)?, place)));
        let (held, days) = (holdings(home.path()), settings.undo_days);
        let (runs, bytes) = (held.iter().filter(|it| it.can_undo).count(), size(held.iter().map(|it| it.bytes).sum()));
        match short {
            Some((free, place)) => {
                let text = format!(
                    "the disk of {} has only {} free, so undo data there goes early",
                    shown(&place),
                    size(free)
                );
                self.problem("undo", text, "Free some space on that disk")
            }
            None => self
                .ok("undo", format!("undo data is kept for {days} days. Runs that can be undone: {runs}, in {bytes}")),
        };
        Ok(())
    }
}
