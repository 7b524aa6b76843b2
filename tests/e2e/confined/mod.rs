//! Extensions that run as confined processes.

mod disks;
mod endings;
mod escapes;
mod network;
mod places;
mod programs;
mod sharing;
mod suites;
mod ways_in;
mod writes;

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::support::{CommandExt, World, write};

/// Makes the outcome of each statement given to `attempt` a line: the value, or the error's name.
const PYTHON_START: &str = r#"
import ctypes, errno, fcntl, mmap, os, signal, socket, subprocess, sys, threading, time
os.chdir(os.environ["NZBPP_DIRECTORY"])
libc = ctypes.CDLL(None, use_errno=True)
def call(number, *args):
    args = [ctypes.c_long(it) if isinstance(it, int) else it for it in args]
    if libc.syscall(ctypes.c_long(number), *args) == -1:
        raise OSError(ctypes.get_errno(), "")
def attempt(code):
    try:
        print(eval(code))
    except OSError as error:
        print(errno.errorcode[error.errno])
"#;

/// Puts a shell script, which starts in the download and succeeds at its end, into a folder of its own.
fn shell(world: &World, text: &str) -> PathBuf {
    write(world.scripts.join("Try/Try.sh"), format!("cd \"$NZBPP_DIRECTORY\"\n{text}\nexit 93\n"))
}

fn python(world: &World, text: &str) -> PathBuf {
    write(world.scripts.join("Try/Try.py"), format!("{PYTHON_START}\n{text}\nsys.exit(93)\n"))
}

/// `nzbox run --json`, with the system's own programs first.
fn command(world: &World, script: &std::path::Path, args: &[&str]) -> Command {
    let mut command = world.run(script, args);
    command.env("PATH", format!("/usr/bin:/bin:{}", std::env::var("PATH").unwrap())).env("LC_ALL", "C");
    command
}

fn confined(world: &World, script: &std::path::Path, args: &[&str]) -> Value {
    let report = command(world, script, args).arg("--confine").finish().json();
    assert_eq!(report["runtime"], "confined");
    report
}

/// The lines of a run's log.
fn lines(report: &Value) -> Vec<&str> {
    report["log"].as_array().unwrap().iter().map(|entry| entry["text"].as_str().unwrap()).collect()
}

/// Runs `start`, and then expects each Python expression to give that text.
#[track_caller]
fn expect(world: &World, args: &[&str], start: &str, table: &[(&str, &str)]) -> Value {
    let attempts: String = table.iter().map(|(code, _)| format!("attempt({})\n", Value::from(*code))).collect();
    let report = confined(world, &python(world, &format!("{start}\n{attempts}")), args);
    let got: Vec<_> = table.iter().map(|(code, _)| *code).zip(lines(&report)).collect();
    assert_eq!(got, table, "{:#}", report["log"]);
    report
}

#[track_caller]
fn expect_denial(report: &Value, text: &str) {
    assert!(report["denied"].to_string().contains(text), "no {text:?} in {:#}", report["denied"]);
}
