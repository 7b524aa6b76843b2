//! Python scripts in the sandbox, mostly held against the same script under the system's Python.

mod check;
mod databases;
mod hidden;
mod language;
mod network;
mod parity;
mod sandbox;
mod setup;
mod ways_in;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use serde_json::{Value, json};

use crate::support::{CommandExt, NZBOX, World, repository, scratch, snapshot, write};

const RUNTIME_FILE: &str = "nzbox-python.wasm";

/// The runtime, built from source by `nzbox setup python` whenever that source has changed.
pub(crate) fn runtime() -> &'static Path {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    BUILT.get_or_init(|| {
        let home = scratch().with_file_name("python");
        [&home, &scratch().join("cache")].iter().for_each(|folder| fs::create_dir_all(folder).unwrap());
        // Unless the home has a cache already, this saves compiling twice.
        let _ = symlink(scratch().join("cache"), home.join("cache"));
        let mut setup = Command::new(NZBOX);
        setup.env_remove("NZBOX_CONFIG").args(["setup", "python", "--home"]).arg(&home).finish().expect_code(0);
        home.join(RUNTIME_FILE)
    })
}

/// A world whose home has the runtime.
pub(crate) fn world() -> World {
    let world = World::new();
    symlink(runtime(), world.home.join(RUNTIME_FILE)).unwrap();
    world
}

/// Copies a file from `scripts/` into the world's script folder.
fn script(world: &World, name: &str) -> PathBuf {
    write(world.scripts.join(name), fs::read(repository().join("tests/e2e/python/scripts").join(name)).unwrap())
}

fn texts(report: &Value) -> Vec<&str> {
    report["log"].as_array().unwrap().iter().map(|entry| entry["text"].as_str().unwrap()).collect()
}

fn sandboxed(world: &World, script: &Path, args: &[&str]) -> Value {
    let report = world.run(script, args).arg("--sandbox").finish().json();
    assert_eq!(report["runtime"], "python");
    report
}

/// Runs a script both ways, each time in an empty download, and expects the same exit code, log, directives and
/// files. `prepare` comes before each run. Gives the sandboxed run's report.
#[track_caller]
fn compare(world: &World, script: &Path, args: &[&str], prepare: impl Fn(&mut Command)) -> Value {
    let run = |flags: &[&str]| -> (Value, BTreeMap<PathBuf, String>) {
        fs::remove_dir_all(&world.download).unwrap();
        fs::create_dir(&world.download).unwrap();
        let mut command = world.run(script, args);
        // Natively stdout is buffered in blocks, and its lines would come after those of stderr.
        prepare(command.args(flags).env("PYTHONUNBUFFERED", "1").env("PYTHONUTF8", "1").env("no_proxy", "*"));
        (command.finish().json(), snapshot(&world.download, false))
    };
    let ((native, native_files), (sandboxed, files)) = (run(&[]), run(&["--sandbox"]));
    assert_eq!((&native["runtime"], &sandboxed["runtime"]), (&json!("native"), &json!("python")));
    let (got, expected) = (texts(&sandboxed), texts(&native));
    let first_difference = got.iter().zip(&expected).find(|(got, expected)| got != expected);
    assert!(got == expected, "{first_difference:#?}\nsandboxed:\n{}\nnative:\n{}", got.join("\n"), expected.join("\n"));
    for key in ["exit_code", "log", "directives", "denied"] {
        assert_eq!(sandboxed[key], native[key], "{key}");
    }
    assert_eq!(files, native_files);
    sandboxed
}

/// [`compare`], for a script that must get to its end.
#[track_caller]
fn compare_success(world: &World, script: &Path, args: &[&str], prepare: impl Fn(&mut Command)) -> Value {
    let report = compare(world, script, args, prepare);
    assert_eq!(report["exit_code"], 93, "{:#?}", texts(&report));
    report
}
