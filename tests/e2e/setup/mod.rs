//! `nzbox setup nzbget`, `nzbox doctor`, and the buttons in NZBGet's settings.

mod buttons;
mod config;
mod doctor;
mod plan;
mod under_nzbget;

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::{CommandExt, Finished, World, write};

const HEADER: &str = "### NZBGET POST-PROCESSING SCRIPT ###\n";

/// A loose script, as every NZBGet finds it. `options` are lines such as `#Key=default`.
fn script(world: &World, name: &str, options: &str, body: &str) -> PathBuf {
    let (first, start, end) = match name.ends_with(".py") {
        true => ("/usr/bin/env python3", "import os, sys\nos.chdir(os.environ['NZBPP_DIRECTORY'])", "sys.exit(93)"),
        false => ("/bin/sh", "cd \"$NZBPP_DIRECTORY\"", "exit 93"),
    };
    let text = format!(
        "#!{first}\n{HEADER}\n# Works.\n\n### OPTIONS ###\n\n# An option.\n{options}\n\n{HEADER}{start}\n{body}\n{end}\n"
    );
    let file = write(world.scripts.join(name), text);
    fs::set_permissions(&file, fs::Permissions::from_mode(0o755)).unwrap();
    file
}

/// With the page on a port that is free.
fn set_up(world: &World) -> Finished {
    world.nzbox(&["setup", "nzbget", "--yes", "--page-listen", "0"]).finish().expect_code(0)
}

fn revert(world: &World) -> Finished {
    world.nzbox(&["setup", "nzbget", "--revert", "--yes"]).finish()
}

fn answering(command: &mut Command, answers: &str) -> Finished {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(answers.as_bytes()).unwrap();
    child.wait_with_output().unwrap().into()
}

/// How NZBGet would run each extension, as `Name runtime`.
fn runtimes(world: &World) -> Vec<String> {
    let listed = world.nzbox(&["list", "--json"]).finish().json();
    let line =
        |it: &Value| format!("{} {}", it["name"].as_str().unwrap(), it["daemon_runtime"].as_str().unwrap_or("none"));
    listed["extensions"].as_array().unwrap().iter().map(line).collect()
}

fn grants(world: &World, name: &str) -> Vec<String> {
    world.nzbox(&["grant", name]).finish().stdout.lines().skip(1).map(|line| line.trim().into()).collect()
}
