//! History, rollback, undo and redo, on the disks that users have.

mod basics;
mod kills;
mod linked;
mod meddling;
mod others;
mod owners;
mod pools;
mod space;

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt as _;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde_json::Value;

use crate::support::{CommandExt, Running, World, setting, wait_for};

fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.as_ref().display()))
}

fn history(world: &World) -> Vec<Value> {
    serde_json::from_value(world.nzbox(&["history", "--json"]).finish().json()).unwrap()
}

fn id(report: &Value) -> &str {
    report["id"].as_str().unwrap()
}

fn warnings(report: &Value) -> String {
    let log = report["log"].as_array().unwrap().iter().filter(|entry| entry["level"] != "info");
    log.map(|entry| format!("{}\n", entry["text"].as_str().unwrap())).collect()
}

/// A folder to grant, which is made.
fn library(world: &World) -> (PathBuf, [&'static str; 2]) {
    fs::create_dir_all(world.root.join("lib")).unwrap();
    (world.root.join("lib"), ["--allow-write", "lib"])
}

/// A probe in a process group of its own, as a daemon starts it, whose `wait-for` steps the test can see.
struct Paused {
    process: Running,
    lines: std::io::Lines<BufReader<std::process::ChildStdout>>,
}

impl Paused {
    /// Returns at its first `wait-for`. The command must not ask for JSON.
    fn start(command: &mut Command) -> Self {
        let mut process = command.process_group(0).stdout(Stdio::piped()).start();
        let mut paused = Self { lines: BufReader::new(process.0.stdout.take().unwrap()).lines(), process };
        paused.next_pause();
        paused
    }

    fn next_pause(&mut self) {
        assert!(self.lines.any(|line| line.unwrap().contains("waiting for ")), "it has ended");
    }

    /// Gives the rest of its output.
    fn end(mut self) -> String {
        let output = self.lines.map(|line| line.unwrap() + "\n").collect();
        self.process.exit_code();
        output
    }

    /// As NZBGet cancels a script.
    fn kill_group(self) {
        kill_process_group(Pid::from_child(&self.process.0), Signal::KILL).unwrap();
        self.end();
    }

    fn watchdog(&self) -> Option<Pid> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.process.0.id())).unwrap();
        let children: String =
            threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("children")).ok()).collect();
        let is_watchdog = |id: &&str| {
            let read = |name| fs::read_to_string(format!("/proc/{id}/{name}"));
            let is_alive = || read("status").is_ok_and(|status| !status.contains("(zombie)"));
            // A program that is just starting has no arguments yet.
            let arguments = || read("cmdline").ok().filter(|it| !it.is_empty()).or((!is_alive()).then(String::new));
            crate::support::wait_for("a child's arguments", arguments).contains("__watch")
        };
        Pid::from_raw(children.split_whitespace().find(is_watchdog)?.parse().ok()?)
    }

    /// As a container that is stopped, or a power cut.
    fn kill_all(self) {
        self.watchdog().into_iter().for_each(|watchdog| kill_process(watchdog, Signal::KILL).unwrap());
        self.kill_group();
    }
}

/// `nzbox run` of the probe, which stops for good after these steps.
fn paused_after(world: &World, steps: Value, args: &[&str]) -> Paused {
    let steps = [steps.as_array().unwrap().clone(), vec![serde_json::json!(["wait-for", "/never"])]].concat();
    Paused::start(&mut plain_probe(world, steps.into(), args))
}

fn plain_probe(world: &World, steps: Value, args: &[&str]) -> Command {
    let mut command = world.nzbox(&["run", "--dir"]);
    command
        .arg(&world.download)
        .arg(setting::probe())
        .args(setting::flag())
        .args(args)
        .arg(format!("--option=Steps={steps}"));
    command
}

/// The newest run, once there are so many.
fn wait_for_runs(world: &World, count: usize) -> Value {
    wait_for("the run to be in the history", || Some(history(world)).filter(|runs| runs.len() >= count)).remove(0)
}
