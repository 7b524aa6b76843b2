//! What the end-to-end tests share.

pub(crate) mod disks;
pub(crate) mod nzbget;
pub(crate) mod server;
pub(crate) mod setting;
pub(crate) mod stage;
mod tree;
mod world;

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

pub(crate) use tree::{attributes, entries_below, files_with, full_snapshot, is_undo_data, set_age, snapshot, write};
pub(crate) use world::{Probe, World, results};

pub(crate) const NZBOX: &str = env!("CARGO_BIN_EXE_nzbox");

pub(crate) fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Lasts between test runs.
pub(crate) fn scratch() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR"))
}

/// Runs one of the repository's scripts, with other test processes held off.
pub(crate) fn run_script(name: &str) {
    let lock = std::fs::File::create(scratch().join(format!("{name}.lock"))).unwrap();
    lock.lock().unwrap();
    let script = repository().join("scripts").join(name);
    Command::new(script).env("CARGO_TARGET_DIR", scratch().parent().unwrap()).finish().expect_code(0);
}

/// An example or a test guest, such as `cleanup.wasm`, freshly built from source.
pub(crate) fn guest(file: &str) -> PathBuf {
    static BUILT: OnceLock<()> = OnceLock::new();
    if !disks::is_inside() && !setting::confines() {
        BUILT.get_or_init(|| run_script("build-guests"));
    }
    scratch().with_file_name("guests").join(file)
}

/// Polls until there is a value. The deadline only turns a hang into a failure.
pub(crate) fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A process that has ended.
#[derive(Debug)]
pub(crate) struct Finished {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl From<Output> for Finished {
    fn from(output: Output) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }
}

impl Finished {
    #[track_caller]
    pub(crate) fn expect_code(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        self
    }

    /// On stdout or stderr.
    #[track_caller]
    pub(crate) fn expect_text(self, text: &str) -> Self {
        assert!(
            self.stdout.contains(text) || self.stderr.contains(text),
            "no {text:?} in:\n{}{}",
            self.stdout,
            self.stderr
        );
        self
    }

    #[track_caller]
    pub(crate) fn json(&self) -> serde_json::Value {
        self.stdout.parse().unwrap_or_else(|error| panic!("{error} in:\n{}{}", self.stdout, self.stderr))
    }
}

pub(crate) trait CommandExt {
    fn finish(&mut self) -> Finished;
    fn start(&mut self) -> Running;
}

impl CommandExt for Command {
    #[track_caller]
    fn finish(&mut self) -> Finished {
        self.output().unwrap_or_else(|error| panic!("cannot run {self:?}: {error}")).into()
    }

    #[track_caller]
    fn start(&mut self) -> Running {
        Running(
            self.spawn()
                .unwrap_or_else(|error| panic!("cannot run {self:?}: {error}; `make test` installs what tests need")),
        )
    }
}

/// A process that is killed when the test ends, however it ends.
pub(crate) struct Running(pub(crate) Child);

impl Running {
    pub(crate) fn signal(&self, signal: rustix::process::Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.0), signal).unwrap();
    }

    pub(crate) fn exit_code(&mut self) -> Option<i32> {
        wait_for("the process to end", || self.0.try_wait().unwrap()).code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
