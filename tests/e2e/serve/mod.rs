//! `nzbox serve`, driven over loopback.

mod access;
mod calls;
pub(crate) mod client;
mod events;
mod load;
mod upkeep;

use serde_json::{Value, json};

use crate::support::{Probe, World};

/// Puts the sandboxed probe into the script folder.
fn add(world: &World, name: &str, kind: &str, steps: Value) {
    world.add_probe(Probe::Sandboxed, name, steps, json!({"kind": kind}));
}

fn post_event(world: &World) -> Value {
    json!({"kind": "post", "download": {"id": 7, "name": "Film", "directory": world.download}})
}

/// A command on which the probe takes these steps.
fn command(steps: Value) -> Value {
    json!({"kind": "command", "command": "Go", "options": {"Steps": steps.to_string()}})
}

fn add_commands(world: &World) {
    for (build, name) in [(Probe::Sandboxed, "Boxed"), (Probe::Native, "Native")] {
        world.add_probe(build, name, json!([]), json!({"kind": "POST-PROCESSING", "commands": [{"name": "Go"}]}));
    }
}
