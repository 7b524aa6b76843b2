//! What holds beside a stock NZBGet: its config, its Extension Manager, and all that it does with its own rights.

mod config;
mod deputy;
mod home;
mod manager;
mod scripts;

use std::path::PathBuf;

use serde_json::Value;

use crate::support::{CommandExt, World, write};

/// A Python script in a folder of its own, as NZBGet's catalogue has them. It says what it is run with.
fn python_extension(folder: PathBuf, mut manifest: Value) -> PathBuf {
    (manifest["main"], manifest["kind"]) = ("main.py".into(), "POST-PROCESSING".into());
    write(folder.join("manifest.json"), manifest.to_string());
    write(folder.join("main.py"), "import sys\nprint('on', sys.platform)\nsys.exit(93)\n");
    folder
}

/// The first extension in `nzbox list --json`.
fn listed(world: &World) -> Value {
    world.nzbox(&["list", "--json"]).finish().expect_code(0).json()["extensions"][0].take()
}
