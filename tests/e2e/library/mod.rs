//! The library, as a daemon uses it. Each kind is run both natively and in the sandbox.

mod chains;
mod differential;
mod queue;
mod scanner;
mod variables;

use nzbox::{Config, Dialect, Host, Report};
use serde_json::{Value, json};

use crate::support::{Probe, World};

const BUILDS: [Probe; 2] = [Probe::Native, Probe::Sandboxed];

fn host(world: &World, dialect: Dialect) -> Host {
    Host::builder().config(Config::load(&world.config).unwrap()).home(&world.home).dialect(dialect).build().unwrap()
}

/// A world whose script folder holds the probe under each name, with all of them turned on.
fn world_with(build: Probe, kind: &str, extensions: &[(&str, Value)]) -> World {
    let world = World::new();
    for (name, steps) in extensions {
        world.add_probe(build, name, steps.clone(), json!({"kind": kind}));
    }
    world.configure(&format!("Extensions={}", extensions.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(";")));
    world
}

/// Each extension's name, with what its steps gave.
fn transcript(reports: &[Report]) -> Vec<String> {
    let line = |report: &Report| {
        let results = report.log.iter().filter_map(|entry| entry.text.strip_prefix("= ok")).map(str::trim);
        [report.extension.as_str()].into_iter().chain(results).collect::<Vec<_>>().join(" ")
    };
    reports.iter().map(line).collect()
}
