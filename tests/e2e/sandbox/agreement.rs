//! Random file operations, through the sandbox and through `std::fs`, on each kind of disk.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use proptest::prelude::*;
use proptest::test_runner::TestCaseError;
use serde_json::{Value, json};

use crate::support::disks::{Mount, has_own_mounts};
use crate::support::stage::{Disks, Stage, check, steps};
use crate::support::{CommandExt, Probe, full_snapshot, results, setting};

/// With a cache, a pool gives even a native program stale answers about a file with two names.
const NO_CACHE: &str = "cache.attr=0,cache.entry=0";

type State = [BTreeMap<PathBuf, String>; 2];

fn stage(disks: &Disks) -> Stage {
    Stage::new(disks, |_, size| (0..size).map(|at| (at % 251) as u8).collect())
}

fn run(stage: &Stage, probe: Probe, steps: &[Value], args: &[&str]) -> Value {
    stage.command(probe, steps, args).arg("--json").finish().json()
}

fn exact_state(stage: &Stage) -> State {
    stage.roots().map(|root| full_snapshot(root, true, &[]))
}

/// What a run has removed is still a link of its file, until the undo data goes.
fn state_after_run(stage: &Stage, times: bool) -> State {
    let places = stage.world.undo_places();
    let places: Vec<_> = places.iter().map(PathBuf::as_path).collect();
    stage.roots().map(|root| full_snapshot(root, times, &places))
}

#[track_caller]
fn expect_same(got: &State, wanted: &State, what: &str) -> Result<(), TestCaseError> {
    for (got, wanted) in got.iter().zip(wanted) {
        let differs = |path: &&PathBuf| got.get(*path) != wanted.get(*path);
        let difference = got.keys().chain(wanted.keys()).find(differs).map(|it| (it, got.get(it), wanted.get(it)));
        prop_assert_eq!(difference, None, "{}", what);
    }
    Ok(())
}

/// The position of the first step with another result.
fn first_difference(steps: &[Value], got: &Value, wanted: &Value) -> Option<usize> {
    let (got, wanted) = (results(got), results(wanted));
    // These are the world's own calls, with fewer error codes than the system has.
    let is_rough = |at: usize| ["move", "copy", "mode", "chmod"].iter().any(|name| steps[at][0] == *name);
    let both_fail = |at: usize| [&got, &wanted].iter().all(|all| all.get(at).is_some_and(|it| it.starts_with("error")));
    (0..steps.len()).find(|at| got.get(*at) != wanted.get(*at) && !(is_rough(*at) && both_fail(*at)))
}

/// `remove-all` goes through a folder in the order of its listing, which a dry run cannot foresee for new files.
fn sorted_changes(report: &Value) -> Vec<String> {
    let mut changes: Vec<_> = report["changes"].as_array().unwrap().iter().map(Value::to_string).collect();
    changes.sort();
    changes
}

fn agrees(disks: &Disks, steps: &[Value]) -> Result<(), TestCaseError> {
    let (native, stage) = (stage(disks), stage(disks));
    let (expected, before) = (run(&native, Probe::Native, steps, &[]), exact_state(&stage));
    let describe = |at: usize, got: &Value| {
        format!("{} gave {:?}, not {:?}", steps[at], results(got).get(at), results(&expected).get(at))
    };

    let dry = (!setting::confines()).then(|| run(&stage, Probe::Sandboxed, steps, &["--dry-run"]));
    expect_same(&exact_state(&stage), &before, "a dry run changes nothing")?;

    let real = run(&stage, Probe::Sandboxed, steps, &[]);
    match first_difference(steps, &real, &expected) {
        None => expect_same(
            &state_after_run(&stage, false),
            &state_after_run(&native, false),
            "a run leaves what a native one does",
        )?,
        // A pool renames a folder onto one with files on another branch, and may hide some of them. nzbox refuses.
        Some(at) if disks.is_pool() && steps[at][0] == "rename" && results(&real)[at] == "error DirectoryNotEmpty" => {}
        Some(at) => prop_assert!(false, "in the real run, {}", describe(at, &real)),
    }
    // Only a pool itself knows which renames and links lead from one of its branches to another.
    if let Some(dry) = dry.filter(|_| !disks.is_pool()) {
        match first_difference(steps, &dry, &real) {
            None => prop_assert_eq!(sorted_changes(&dry), sorted_changes(&real)),
            Some(at) => prop_assert!(false, "in the dry run, {}", describe(at, &dry)),
        }
    }

    let after = state_after_run(&stage, true);
    if real["can_undo"] == true {
        for (command, wanted) in [("undo", None), ("redo", Some(&after)), ("undo", None)] {
            let finished = stage.world.nzbox(&[command]).finish();
            prop_assert_eq!(finished.code, Some(0), "{}: {}", command, finished.stderr);
            expect_way_back(&stage, wanted, &before, &finished.stderr, command)?;
        }
    }
    expect_same(&without_times(exact_state(&stage)), &without_times(before), "nothing is left of the run")?;

    let stage = self::stage(disks);
    let before = exact_state(&stage);
    let crashed = run(&stage, Probe::Sandboxed, &[steps, &[json!(["crash"])]].concat(), &[]);
    prop_assert_eq!(&crashed["fate"], "rolled-back", "{}", crashed["log"]);
    expect_way_back(&stage, None, &before, &crashed["log"].to_string(), "rollback")
}

/// Without `wanted`, all must be as `before`. Only a file's owner can set its time back, and nzbox must say so.
fn expect_way_back(
    stage: &Stage,
    wanted: Option<&State>,
    before: &State,
    said: &str,
    what: &str,
) -> Result<(), TestCaseError> {
    let got = if wanted.is_some() { state_after_run(stage, true) } else { exact_state(stage) };
    let wanted = wanted.unwrap_or(before).clone();
    prop_assert!(!said.contains("could not be given"), "{}: {}", what, said);
    match said.contains("but for its time") {
        true => expect_same(&without_times(got), &without_times(wanted), what),
        false => expect_same(&got, &wanted, what),
    }
}

fn without_times(state: State) -> State {
    let without = |text: String| match text.split_once(" at ") {
        Some((start, rest)) => format!("{start} {}", rest.split_once(' ').unwrap().1),
        None => text,
    };
    state.map(|files| files.into_iter().map(|(path, text)| (path, without(text))).collect())
}

fn check_on(disks: Disks, cases: u64) {
    check(cases, steps(&[0, 3, 65_535, 70_000, 1_500_000], 90), |steps| agrees(&disks, &steps));
}

fn check_on_shared(mount: impl FnOnce(&Path) -> Vec<Mount>) {
    if has_own_mounts() {
        check_on(Disks::shared(mount), 10);
    }
}

#[test]
fn on_two_disks() {
    check_on(Disks::plain(), 25);
}

#[test]
fn as_an_ordinary_user_among_anothers_files() {
    check_on_shared(|folder| {
        vec![Mount::disk(folder.join("downloads"), 500), Mount::disk(folder.join("library"), 500)]
    });
}

#[test]
fn on_a_pool_that_preserves_paths() {
    check_on_shared(|folder| vec![Mount::pool(folder.join("pool"), NO_CACHE)]);
}

#[test]
fn on_a_pool_that_fills_its_emptiest_branch() {
    check_on_shared(|folder| {
        vec![Mount::pool(folder.join("pool"), &format!("category.create=mfs,use_ino,{NO_CACHE}"))]
    });
}

#[test]
fn on_bindfs() {
    check_on_shared(|folder| {
        vec![
            Mount::disk(folder.join("downloads"), 500),
            Mount::bindfs(folder.join("library"), "attr_timeout=0,entry_timeout=0"),
        ]
    });
}

#[test]
fn on_two_bind_mounts_of_one_disk() {
    check_on_shared(Disks::two_binds);
}
