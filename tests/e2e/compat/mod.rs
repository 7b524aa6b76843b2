//! What a release has stored opens in every later one, and what was written against it keeps working.
//!
//! The folder `d203c6b` was recorded from the release of that commit, with `$ROOT` for its `MainDir`. It never changes.

mod interface;
mod journals;
mod stored;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use serde_json::Value;

use crate::support::{CommandExt, NZBOX, World, guest, repository, write};

fn release() -> PathBuf {
    repository().join("tests/e2e/compat/d203c6b")
}

fn recorded(file: &str) -> String {
    fs::read_to_string(release().join(file)).unwrap()
}

fn recorded_for<T: serde::de::DeserializeOwned>(world: &World, file: &str) -> T {
    let text = recorded(file).replace("$ROOT", world.root.to_str().unwrap()).replace("$NZBOX", NZBOX);
    serde_json::from_str(&text).unwrap()
}

/// Two installed extensions, a script, grants, settings and a history.
fn world_of_release() -> World {
    let world = World::new();
    world.configure("Extensions=Cleanup");
    for (path, text) in recorded_for::<BTreeMap<String, String>>(&world, "files.json") {
        write(world.root.join(path), text);
    }
    for (name, module) in [("Cleanup", "cleanup.wasm"), ("Sorter", "sorter.wasm")] {
        let folder = world.scripts.join(name);
        fs::copy(guest(module), folder.join("sandboxed").join(module)).unwrap();
        fs::set_permissions(folder.join(format!("{name}.nzbox")), fs::Permissions::from_mode(0o755)).unwrap();
    }
    world
}

fn history(world: &World) -> Vec<Value> {
    serde_json::from_value(world.nzbox(&["history", "--json"]).finish().json()).unwrap()
}
