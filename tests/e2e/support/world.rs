//! A daemon's folders, in a temporary place.

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::disks::{self, USER};
use super::{CommandExt, NZBOX, entries_below, guest, scratch, setting, write};

pub(crate) struct World {
    /// The daemon's `MainDir`.
    pub(crate) root: PathBuf,
    /// An empty download, `dst/Film`.
    pub(crate) download: PathBuf,
    pub(crate) scripts: PathBuf,
    pub(crate) config: PathBuf,
    pub(crate) home: PathBuf,
    is_users: bool,
    _folder: TempDir,
}

/// The two builds of the probe in `tests/guests`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Probe {
    Native,
    Sandboxed,
}

impl World {
    /// Its home shares compiled code with other tests.
    pub(crate) fn new() -> Self {
        let world = Self::with_empty_home();
        if setting::confines() {
            fs::create_dir(&world.home).unwrap();
            return world;
        }
        fs::DirBuilder::new().recursive(true).mode(0o755).create(scratch().join("cache")).unwrap();
        fs::create_dir(&world.home).unwrap();
        std::os::unix::fs::symlink(scratch().join("cache"), world.home.join("cache")).unwrap();
        world
    }

    pub(crate) fn with_empty_home() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        let (download, scripts) = (root.join("dst/Film"), root.join("scripts"));
        [&download, &scripts].iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
        let folders = [("Dest", "dst"), ("Nzb", "nzb"), ("Queue", "queue"), ("Temp", "tmp"), ("Script", "scripts")];
        let folders = folders.map(|(key, name)| format!("{key}Dir=${{MainDir}}/{name}\n")).concat();
        let config = write(root.join("nzbget.conf"), format!("MainDir={}\n{folders}", root.display()));
        Self { home: root.join("nzbox"), root, download, scripts, config, is_users: false, _folder: folder }
    }

    /// Its nzbox runs as an ordinary user, who owns its folders. See [`disks::has_own_mounts`].
    pub(crate) fn of_user() -> Self {
        let (mut world, cache) = (Self::with_empty_home(), scratch().join("cache-of-user"));
        world.is_users = true;
        for folder in [&cache, &world.root, &world.root.join("dst"), &world.download, &world.home] {
            fs::create_dir_all(folder).unwrap();
            disks::give(folder, USER, 0o755);
        }
        std::os::unix::fs::symlink(cache, world.home.join("cache")).unwrap();
        world
    }

    /// A path under the root, as text.
    pub(crate) fn path(&self, relative: &str) -> String {
        self.root.join(relative).to_str().unwrap().into()
    }

    /// Adds lines to the config.
    pub(crate) fn configure(&self, lines: &str) {
        write(&self.config, fs::read_to_string(&self.config).unwrap() + lines + "\n");
    }

    /// A folder on another disk than the world's.
    pub(crate) fn other_disk(&self) -> TempDir {
        use std::os::unix::fs::MetadataExt;
        let device = |path: &Path| path.metadata().map(|it| it.dev()).ok();
        let mut places = [Path::new("/dev/shm"), scratch()].into_iter();
        let place = places.find(|place| device(place).is_some_and(|it| Some(it) != device(&self.root)));
        tempfile::tempdir_in(place.expect("this test needs /dev/shm, or target/, on another disk than TMPDIR")).unwrap()
    }

    /// `nzbox`, with nothing of the tester's environment that could steer it.
    pub(crate) fn bare_nzbox(&self) -> Command {
        self.nzbox_refused(setting::refusals())
    }

    /// The same, on a system where these calls fail, each with its error.
    pub(crate) fn nzbox_refused(&self, refusals: Vec<(i64, i32)>) -> Command {
        let program = if refusals.is_empty() { NZBOX.into() } else { guest("refuse") };
        let mut command = if self.is_users { disks::as_user(program) } else { Command::new(program) };
        command.args(refusals.iter().map(|(call, error)| format!("{call}={error}")));
        command.args((!refusals.is_empty()).then_some(NZBOX));
        command.current_dir(&self.root).env_remove("NZBOX_HOME").env_remove("NZBOX_CONFIG");
        command.env("XDG_DATA_HOME", self.root.join("user-data"));
        command
    }

    /// `nzbox --config CONFIG ARGS`.
    pub(crate) fn nzbox(&self, args: &[&str]) -> Command {
        let mut command = self.bare_nzbox();
        command.arg("--config").arg(&self.config).args(args);
        command
    }

    /// `nzbox run EXT --dir DOWNLOAD --json ARGS`.
    pub(crate) fn run(&self, extension: &Path, args: &[&str]) -> Command {
        let mut command = self.nzbox(&["run", "--json", "--dir"]);
        command.arg(&self.download).arg(extension).args(args);
        command
    }

    /// The launcher, as a daemon starts it for post-processing.
    pub(crate) fn launcher(&self, extension: &Path) -> Command {
        let mut command = self.bare_nzbox();
        command.arg(extension).env("NZBPP_DIRECTORY", &self.download).env("NZBPP_NZBNAME", "Film");
        command.env("NZBPP_STATUS", "SUCCESS/ALL").env("NZBPP_TOTALSTATUS", "SUCCESS");
        command
            .env("NZBOP_MAINDIR", &self.root)
            .env("NZBOP_SCRIPTDIR", &self.scripts)
            .env("NZBOP_CONFIGFILE", &self.config);
        command
    }

    /// Runs the sandboxed probe on the download.
    pub(crate) fn probe_command(&self, steps: &Value, args: &[&str]) -> Command {
        let mut command = self.run(&setting::probe(), args);
        command.args(setting::flag());
        command.arg("--option").arg(format!("Steps={steps}"));
        command
    }

    /// The report of [`Self::probe_command`].
    pub(crate) fn probe(&self, steps: Value, args: &[&str]) -> Value {
        self.probe_command(&steps, args).finish().json()
    }

    /// The folders with this home's undo data. On a pool that can be any folder, among other files.
    pub(crate) fn undo_places(&self) -> Vec<PathBuf> {
        let folder =
            |(target, is_stash): (PathBuf, bool)| if is_stash { target } else { target.parent().unwrap().into() };
        let mut places: Vec<_> = self.undo_links().into_iter().map(folder).chain([self.home.join("undo")]).collect();
        places.sort();
        places.dedup_by(|later, earlier| later.starts_with(earlier));
        places
    }

    /// Where each link to undo data on another disk leads, and whether that is a folder of its own.
    fn undo_links(&self) -> Vec<(PathBuf, bool)> {
        let link = |entry: fs::DirEntry| {
            let kind = entry.file_name().into_string().ok()?.split_once('-')?.0.to_owned();
            Some((entry.path().read_link().ok().filter(|_| ["stash", "beside"].contains(&&*kind))?, kind == "stash"))
        };
        entries_below(&self.home.join("undo")).into_iter().filter_map(link).collect()
    }

    /// Puts the probe into the script folder under a name, with these steps and further manifest keys.
    pub(crate) fn add_probe(&self, build: Probe, name: &str, steps: Value, mut manifest: Value) -> PathBuf {
        let (folder, main) = (self.scripts.join(name), if build == Probe::Sandboxed { "probe.wasm" } else { "probe" });
        manifest["main"] = main.into();
        manifest["options"] = json!([{"name": "Steps", "value": steps.to_string()}]);
        write(folder.join("manifest.json"), manifest.to_string());
        std::os::unix::fs::symlink(guest(main), folder.join(main)).unwrap();
        folder
    }
}

/// Undo data on another disk lies outside the world, and would stay for ever.
impl Drop for World {
    fn drop(&mut self) {
        for (target, is_stash) in self.undo_links() {
            let (folder, start) = (target.parent().unwrap(), target.to_str().unwrap());
            for path in folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()) {
                if path.to_string_lossy().starts_with(start) {
                    let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
                }
            }
            if is_stash {
                let _ = fs::remove_dir(folder);
            }
        }
    }
}

/// What the probe's steps gave, such as `ok 12` or `error NotFound`.
pub(crate) fn results(report: &Value) -> Vec<&str> {
    let log = report["log"].as_array().unwrap_or_else(|| panic!("not a report: {report}"));
    log.iter().filter_map(|entry| entry["text"].as_str()?.strip_prefix("= ")).collect()
}
