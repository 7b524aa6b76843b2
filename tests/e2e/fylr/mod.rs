//! fylr plugins: through the server, the command line and the library.

mod cases;
mod endpoints;
mod exports;
pub(crate) mod guests;
mod loading;
mod sandbox;
mod saving;
mod scripts;

use std::path::PathBuf;

use serde_json::{Value, json};

use crate::serve::client::{BEARER, Reply, Served};
use crate::support::{CommandExt, Finished, World, write};

/// The two builds of `guest/probe.rs`.
const BUILDS: [&str; 2] = ["probe", "probe.wasm"];

/// A command whose stdin and stdout are the body.
fn command(prog: &str, args: &[&str]) -> Value {
    let args: Vec<_> = args.iter().map(|value| json!({"type": "value", "value": value})).collect();
    json!({"prog": prog, "args": args, "stdin": {"type": "body"}, "stdout": {"type": "body"}})
}

/// An endpoint or a callback with one command.
fn entry(prog: &str, args: &[&str]) -> Value {
    json!({"exec": {"service": "exec", "commands": [command(prog, args)]}})
}

/// Writes the plugin `demo`, with both probes in its folder. JSON is YAML too.
fn plugin(world: &World, mut manifest: Value) -> PathBuf {
    let folder = world.root.join("demo");
    manifest["plugin"]["name"] = "demo".into();
    write(folder.join("manifest.yml"), format!("{manifest:#}"));
    for build in BUILDS.iter().filter(|build| !folder.join(build).exists()) {
        std::os::unix::fs::symlink(crate::support::guest(&format!("fylr-{build}")), folder.join(build)).unwrap();
    }
    folder
}

fn serve(world: &World, extensions: Value) -> Served {
    Served::start(world, &["--fylr-plugin", plugin(world, json!({"extensions": extensions})).to_str().unwrap()])
}

fn url(name: &str) -> String {
    format!("/api/v1/plugin/extension/demo/{name}")
}

fn call(server: &Served, name: &str, body: &[u8]) -> Reply {
    server.send(&format!("POST {}", url(name)), &[BEARER], body)
}

/// `nzbox fylr ARGS` on the plugin `demo`.
fn fylr(world: &World, args: &[&str]) -> Finished {
    world.nzbox(&["fylr"]).args(args).current_dir(world.root.join("demo")).finish()
}

/// The same, with a file that holds `input` as the last argument.
fn fylr_on(world: &World, args: &[&str], input: &Value) -> Finished {
    let file = write(world.root.join("input.json"), input.to_string());
    fylr(world, &[args, &[file.to_str().unwrap()]].concat())
}

/// A callback that runs Python statements on `sent` (its stdin) and `info` (its argument), and prints `answer`.
fn python(statements: &str) -> Value {
    let start = "import json, sys\nsent, info = json.load(sys.stdin), json.loads(sys.argv[1])";
    entry("python3", &["-c", &format!("{start}\n{statements}\nprint(json.dumps(answer))"), "%info.json%"])
}
