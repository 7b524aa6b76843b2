//! Random file operations, through the sandbox and through `std::fs`.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use crate::support::{CommandExt, World, guest, results, snapshot, write};

fn relative() -> impl Strategy<Value = String> {
    prop::collection::vec(prop::sample::select(&["a", "b", "c", "d"][..]), 1..3).prop_map(|names| names.join("/"))
}

fn path() -> impl Strategy<Value = String> {
    let root = prop_oneof![4 => Just("$NZBPP_DIRECTORY"), 1 => Just("$NZBPO_OTHER")];
    (root, relative()).prop_map(|(root, relative)| format!("{root}/{relative}"))
}

fn steps() -> impl Strategy<Value = Vec<Value>> {
    let one = |names: &'static [&str]| (prop::sample::select(names), path()).prop_map(|step| vec![json!(step)]);
    let two = |names: &'static [&str]| (prop::sample::select(names), path(), path()).prop_map(|step| vec![json!(step)]);
    let size = || prop::sample::select(&[0, 3, 65_535, 70_000, 1_500_000][..]);
    let step = prop_oneof![
        6 => one(&["read", "stat", "list", "readlink", "mode", "create", "mkdir", "mkdir", "remove", "rmdir", "remove-all"]),
        6 => two(&["rename", "rename", "rename", "link", "move", "copy"]),
        2 => (prop::sample::select(&["write", "append"][..]), path(), "[a-z]{1,5}").prop_map(|step| vec![json!(step)]),
        2 => (prop::sample::select(&["resize", "fill"][..]), path(), size()).prop_map(|step| vec![json!(step)]),
        2 => (path(), size(), "[a-z]{1,5}").prop_map(|(path, at, text)| vec![json!(["patch", path, at, text])]),
        1 => (relative(), path()).prop_map(|(target, path)| vec![json!(["symlink", target, path])]),
        1 => (path(), prop::sample::select(&["700", "750", "777"][..])).prop_map(|(path, mode)| vec![json!(["chmod", path, mode])]),
        1 => path().prop_map(|path| vec![json!(["touch", path, 1_000_000])]),
        1 => (path(), path(), size(), any::<u32>()).prop_map(|(from, to, at, name)| {
            vec![json!(["open", name, from]), json!(["rename", from, to]), json!(["write-open", name, at, "open"]), json!(["read-open", name])]
        }),
    ];
    prop::collection::vec(step, 1..90).prop_map(|steps| steps.concat())
}

/// A download, and a granted folder on another disk, both with files in them.
struct Trees {
    world: World,
    other: tempfile::TempDir,
}

impl Trees {
    fn new() -> Self {
        let world = World::new();
        let other = world.other_disk();
        for root in [&world.download, other.path()] {
            write(root.join("a/a"), "small");
            write(root.join("a/b"), (0..1_300_000).map(|at| (at % 251) as u8).collect::<Vec<_>>());
            write(root.join("b"), (0..100_000).map(|at| (at % 241) as u8).collect::<Vec<_>>());
            fs::create_dir(root.join("c")).unwrap();
        }
        Self { world, other }
    }

    fn run(&self, probe: &str, steps: &[Value], args: &[&str]) -> Value {
        let mut command = self.world.run(&guest(probe), args);
        command
            .arg(format!("--option=Steps={}", json!(steps)))
            .arg(format!("--option=Other={}", self.other.path().display()));
        command.arg("--allow-write").arg(self.other.path()).finish().json()
    }

    fn state(&self, times: bool) -> [BTreeMap<PathBuf, String>; 2] {
        [self.world.download.as_path(), self.other.path()].map(|root: &Path| snapshot(root, times))
    }
}

fn paired<'a>(steps: &'a [Value], report: &'a Value) -> Vec<(String, &'a str)> {
    // These are the world's own calls, with fewer error codes than the system has.
    let verdict =
        |(step, result): (&Value, &'a str)| match ["move", "copy", "mode", "chmod"].iter().any(|name| step[0] == *name)
        {
            true if result.starts_with("error") => (step.to_string(), "error"),
            _ => (step.to_string(), result),
        };
    steps.iter().zip(results(report)).map(verdict).collect()
}

/// `remove-all` goes through a folder in the order of its listing, which a dry run cannot foresee for new files.
fn sorted_changes(report: &Value) -> Vec<String> {
    let mut changes: Vec<_> = report["changes"].as_array().unwrap().iter().map(Value::to_string).collect();
    changes.sort();
    changes
}

fn config() -> ProptestConfig {
    let variable = |name, default| std::env::var(name).map_or(default, |value: String| value.parse().unwrap());
    let (cases, rng_seed) = (variable("PROPTEST_CASES", 40) as u32, RngSeed::Fixed(variable("PROPTEST_RNG_SEED", 93)));
    ProptestConfig { cases, rng_seed, failure_persistence: None, max_shrink_iters: 100, ..ProptestConfig::default() }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn the_sandbox_agrees_with_std_and_every_way_back_is_exact(steps in steps()) {
        let (native, trees) = (Trees::new(), Trees::new());
        let (expected, before) = (native.run("probe", &steps, &[]), trees.state(true));

        let dry = trees.run("probe.wasm", &steps, &["--dry-run"]);
        prop_assert_eq!(&trees.state(true), &before, "a dry run changes nothing");

        let crashed = trees.run("probe.wasm", &[&steps[..], &[json!(["crash"])]].concat(), &[]);
        prop_assert_eq!(&crashed["fate"], "rolled-back");
        prop_assert_eq!(&trees.state(true), &before, "a rollback restores everything");

        let real = trees.run("probe.wasm", &steps, &[]);
        for (name, report) in [("real", &real), ("dry", &dry)] {
            let difference = paired(&steps, report).into_iter().zip(paired(&steps, &expected)).find(|(got, wanted)| got != wanted);
            prop_assert_eq!((difference, results(report).len()), (None, steps.len()), "in the {} run", name);
        }
        prop_assert_eq!(trees.state(false), native.state(false));
        prop_assert_eq!(sorted_changes(&dry), sorted_changes(&real));

        if real["changes"] != json!([]) {
            let undone = trees.world.nzbox(&["undo"]).finish();
            prop_assert_eq!(undone.code, Some(0), "{}", undone.stderr);
        }
        prop_assert_eq!(&trees.state(true), &before, "undo restores everything");
    }
}
