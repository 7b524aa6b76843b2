//! A host that is killed, or asked to stop.

use std::fs;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::{Paused, history, id, library, paused_after, text, wait_for_runs};
use crate::support::nzbget::Nzbget;
use crate::support::{CommandExt, World, entries_below, files_with, guest, set_age, snapshot, wait_for, write};

fn fill(world: &World) {
    for name in ["deleted", "moved", "replaced", "edited", "sub/a", "sub/b"] {
        write(world.download.join(name), name.repeat(20_000));
    }
    write(world.download.join("cut"), vec![7; 3 << 20]);
    fs::create_dir(world.download.join("empty")).unwrap();
}

/// One of each kind of record.
fn every_change(other_disk: &Path) -> Vec<Value> {
    let at = |name: &str| format!("$NZBPP_DIRECTORY/{name}");
    vec![
        json!(["remove", at("deleted")]),
        json!(["rename", at("moved"), at("replaced")]),
        json!(["patch", at("edited"), 65_530, "across two blocks"]),
        json!(["chmod", at("edited"), "600"]),
        json!(["link", at("edited"), at("second")]),
        json!(["write", at("cut"), "short"]),
        json!(["rmdir", at("empty")]),
        json!(["mkdir", at("new")]),
        json!(["write", at("new/file"), "new"]),
        json!(["move", at("sub"), other_disk.join("sub")]),
        json!(["remove", other_disk.join("sub/a")]),
        json!(["rename", "$NZBPP_DIRECTORY", "$NZBPP_DIRECTORY/../Renamed"]),
    ]
}

/// Starts a command under strace, which kills it on entering its `nth` call of one kind.
fn killed_at(command: &Command, call: &str, nth: u32) -> bool {
    let mut strace = Command::new("strace");
    strace.args([
        "-f",
        "-qq",
        "-o",
        "/dev/null",
        &format!("-etrace={call}"),
        &format!("-einject={call}:signal=KILL:when={nth}"),
    ]);
    strace.arg(command.get_program()).args(command.get_args()).env_remove("NZBOX_HOME");
    let finished = strace.finish();
    assert!(!finished.stderr.contains("strace:"), "{}", finished.stderr);
    finished.code.is_none()
}

/// The calls that change a file or a journal, so that a kill before each is one between any two steps.
const CALLS: [&str; 11] = [
    "pwrite64",
    "ftruncate",
    "renameat2",
    "?renameat",
    "?rename",
    "linkat",
    "unlinkat",
    "mkdirat",
    "fchmod",
    "utimensat",
    "fsync",
];

/// strace follows the watchdog too, and kills it at the same call of its own.
#[cfg(target_os = "linux")]
#[test]
fn a_kill_at_any_step_of_a_run_or_its_rollback_loses_nothing() {
    let world = World::new();
    let disk = world.other_disk();
    fill(&world);
    let state = || (snapshot(&world.root.join("dst"), true), snapshot(disk.path(), true));
    let (before, mut kills) = (state(), 0);
    let steps = json!([every_change(disk.path()), vec![json!(["crash"])]].concat());
    let run = world.probe_command(&steps, &["--allow-write", disk.path().to_str().unwrap()]);
    world.probe(json!([]), &[]);

    for call in CALLS {
        for nth in (1..).take_while(|nth| killed_at(&run, call, *nth)) {
            kills += 1;
            let next = world.probe(json!([]), &["--kind", "scheduler"]);
            assert_eq!(state(), before, "after a kill at {call} number {nth}: {}", next["log"]);
            assert_eq!(world.home.join("running").read_dir().map_or(0, Iterator::count), 0);
            let mut fates = history(&world).into_iter().take(2).map(|run| run["fate"].clone());
            assert!(fates.all(|fate| fate == "kept" || fate == "rolled-back"), "at {call} number {nth}");
        }
    }
    assert!(kills > 150, "only {kills} points were tried");
}

#[cfg(target_os = "linux")]
#[test]
fn an_undo_that_is_killed_at_any_step_waits_and_can_go_on() {
    let world = World::new();
    let disk = world.other_disk();
    fill(&world);
    let state = || (snapshot(&world.root.join("dst"), true), snapshot(disk.path(), true));
    let (before, mut kills) = (state(), 0);
    for call in CALLS {
        for nth in 1.. {
            let report =
                world.probe(json!(every_change(disk.path())), &["--allow-write", disk.path().to_str().unwrap()]);
            let was_killed = killed_at(&world.nzbox(&["undo"]), call, nth);
            if was_killed && nth == 2 {
                let half_way = state();
                world.probe(json!([]), &["--kind", "scheduler"]);
                assert_eq!(state(), half_way, "no undo goes on unasked");
            }
            let again = world.nzbox(&["undo", id(&report)]).finish();
            assert_eq!(state(), before, "after a kill at {call} number {nth}: {}", again.stderr);
            if !was_killed {
                break;
            }
            kills += 1;
        }
    }
    assert!(kills > 80, "only {kills} points were tried");
}

#[test]
fn a_killed_launcher_is_rolled_back_and_recorded_with_no_further_run() {
    let world = World::new();
    let good = world.probe(json!([["remove", write(world.download.join("yesterday"), "x")]]), &[]);
    let [junk, film] = ["junk", "film-hunter2"].map(|name| write(world.download.join(name), name));
    let before = snapshot(&world.download, true);
    let steps = json!([["remove", junk], ["rename", film, "$NZBPP_DIRECTORY/moved"], ["wait-for", "/never"]]);
    let mut launcher = world.launcher(&guest("probe.wasm"));
    Paused::start(launcher.env("NZBPO_STEPS", steps.to_string()).env("NZBPO_PASSWORD", "hunter2")).kill_group();

    // At once, while the watchdog is still at work.
    let undo = world.nzbox(&["undo"]).finish().expect_code(1).expect_text("was rolled back already");
    undo.expect_text(&format!("nzbox undo {}", id(&good)));
    let run = history(&world).remove(0);
    assert_eq!((&run["abort"]["reason"], &run["fate"]), (&json!("interrupted"), &json!("rolled-back")));
    let moved = json!({"action": "moved", "path": world.download.join("moved"), "from": world.download.join("film-********"), "reversible": true});
    assert_eq!(run["changes"], json!([{"action": "deleted", "path": junk, "reversible": true}, moved]));
    assert_eq!((snapshot(&world.download, true), history(&world).len()), (before, 2));
}

#[cfg(target_os = "linux")]
#[test]
fn only_a_run_that_changes_a_file_has_a_watchdog_and_that_ends_with_it() {
    let world = World::new();
    let (file, go) = (write(world.download.join("file"), "x"), |name| world.download.join(name));
    let steps = json!([["read", file], ["wait-for", go("1")], ["remove", file], ["wait-for", go("2")]]);
    let mut run = Paused::start(&mut super::plain_probe(&world, steps, &[]));
    assert_eq!(run.watchdog(), None);
    write(go("1"), "");
    run.next_pause();
    let watchdog = run.watchdog().unwrap();
    write(go("2"), "");
    run.end();
    assert!(!Path::new(&format!("/proc/{}", watchdog.as_raw_nonzero())).exists());
    assert_eq!((file.exists(), &history(&world)[0]["fate"]), (false, &json!("kept")));
}

#[test]
fn nzbget_cancels_a_run_half_way_and_the_files_are_back() {
    let world = World::new();
    let (lib, _) = library(&world);
    let steps = json!([
        ["move", "$NZBPP_DIRECTORY/e1.mkv", lib.join("e1.mkv")],
        ["remove", "$NZBPP_DIRECTORY/a.nfo"],
        ["create", lib.join("half-way")],
        ["sleep", 600_000],
        ["move", "$NZBPP_DIRECTORY/e2.mkv", lib.join("e2.mkv")],
    ]);
    let manifest = json!({"name": "Mover", "kind": "POST-PROCESSING", "main": "probe.wasm", "options": [{"name": "Steps", "value": "[]"}]});
    write(world.root.join("source/manifest.json"), manifest.to_string());
    fs::copy(guest("probe.wasm"), world.root.join("source/probe.wasm")).unwrap();
    world.nzbox(&["install", "source"]).finish().expect_code(0);
    world.nzbox(&["grant", "Mover", "--allow-write", "lib"]).finish().expect_code(0);
    world.configure(&format!("Extensions=Mover/Mover.nzbox\nMover/Mover.nzbox:Steps={steps}"));

    let nzbget = Nzbget::start(&world);
    nzbget.begin_download("Show", "", &[("e1.mkv", 300_000), ("e2.mkv", 300_000), ("a.nfo", 10)]);
    wait_for("the first moves", || lib.join("half-way").exists().then_some(()));
    let queued = nzbget.call("listgroups")[0]["NZBID"].clone();
    assert_eq!(nzbget.call_with("editqueue", json!(["PostDelete", "", [queued]])), true);

    let run = wait_for_runs(&world, 1);
    assert_eq!((&run["fate"], run["changes"].as_array().unwrap().len()), (&json!("rolled-back"), 3), "{run}");
    assert!(snapshot(&world.root.join("dst/Show"), false).keys().eq(["a.nfo", "e1.mkv", "e2.mkv"]), "{}", nzbget.log());
    assert!(snapshot(&lib, false).is_empty());
}

#[test]
fn with_no_watchdog_the_next_run_rolls_back_a_dead_run_and_leaves_a_living_one() {
    let world = World::new();
    let (dead, living) = (write(world.download.join("dead"), "x"), write(world.download.join("living"), "x"));
    let living_run = paused_after(&world, json!([["remove", living]]), &[]);
    paused_after(&world, json!([["remove", dead]]), &[]).kill_all();

    world.run(&guest("probe"), &[]).finish().expect_text("took back the file changes of probe's interrupted run");
    assert_eq!((dead.exists(), living.exists()), (true, false));
    let run = history(&world).remove(1);
    assert_eq!((&run["abort"]["reason"], &run["fate"]), (&json!("interrupted"), &json!("rolled-back")));
    assert_eq!(run["changes"][0]["path"], json!(dead));
    living_run.kill_all();
}

#[test]
fn what_a_rollback_sets_aside_stays_for_a_week_even_with_undo_off() {
    let world = World::new();
    world.nzbox(&["settings", "--undo-days", "0"]).finish().expect_code(0);
    world.probe(json!([["write", "$NZBPP_DIRECTORY/new", "perhaps the last copy"], ["crash"]]), &[]);
    for (days, left) in [(6, 1), (8, 0)] {
        entries_below(&world.home.join("undo")).iter().for_each(|entry| set_age(entry.path(), days * 24));
        world.nzbox(&["settings", "--undo-days", "0"]).finish().expect_code(0);
        assert_eq!(files_with("perhaps the last copy", &[&world.home.join("undo")]).len(), left, "after {days} days");
    }
}

#[test]
fn a_scheduler_extension_that_is_asked_to_stop_keeps_its_work() {
    let world = World::new();
    let (lib, grant) = library(&world);
    let (nzb, done) = (write(lib.join("a.nzb"), "nzb"), lib.join("a.nzb.done"));
    let run = paused_after(&world, json!([["rename", nzb, done]]), &[&grant[..], &["--kind", "scheduler"]].concat());
    run.process.signal(Signal::INT);
    run.end();
    let report = history(&world).remove(0);
    assert_eq!((&report["outcome"], &report["fate"], text(&done)), (&json!("none"), &json!("kept"), "nzb".into()));
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert!(nzb.exists());
}
