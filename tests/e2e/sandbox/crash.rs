//! A host that is killed, and a disk that is full.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{CommandExt, NZBOX, World, guest, results, set_age, snapshot, wait_for, write};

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

/// Before every call that changes a file or the journal, which is between any two steps.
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

    for call in [
        "pwrite64",
        "ftruncate",
        "renameat2",
        "?renameat",
        "linkat",
        "unlinkat",
        "mkdirat",
        "fchmod",
        "utimensat",
        "fsync",
    ] {
        for nth in (1..).take_while(|nth| killed_at(&run, call, *nth)) {
            kills += 1;
            let next = world.probe(json!([]), &["--kind", "scheduler"]);
            assert_eq!(state(), before, "after a kill at {call} number {nth}: {}", next["log"]);
            assert_eq!(world.home.join("running").read_dir().map_or(0, Iterator::count), 0);
        }
    }
    assert!(kills > 80, "only {kills} points were tried");
    world.nzbox(&["settings", "--undo-days", "0"]).finish().expect_code(0);
}

#[test]
fn the_next_run_rolls_back_a_dead_run_and_leaves_a_living_one() {
    let world = World::new();
    let (dead, living) = (write(world.download.join("dead"), "x"), write(world.download.join("living"), "x"));
    let start = |file: &Path| {
        let run =
            world.probe_command(&json!([["remove", file], ["sleep", 600_000]]), &[]).stdout(Stdio::null()).start();
        wait_for("the deletion", || (!file.exists()).then_some(()));
        run
    };
    let (_living_run, mut dead_run) = (start(&living), start(&dead));
    dead_run.signal(Signal::KILL);
    dead_run.exit_code();

    world.run(&guest("probe"), &[]).finish().expect_text("took back the file changes of probe's interrupted run");
    assert_eq!((dead.exists(), living.exists()), (true, false));
    let history = world.nzbox(&["history", "--json"]).finish().json();
    assert_eq!((&history[1]["abort"]["reason"], &history[1]["fate"]), (&json!("interrupted"), &json!("rolled-back")));
}

#[test]
fn a_late_rollback_destroys_nothing() {
    let world = World::new();
    let [new, edited, old] = ["new", "edited", "old"].map(|name| world.download.join(name));
    [&edited, &old].iter().for_each(|file| _ = write(file, "original"));
    let steps = json!([["write", new, "x"], ["patch", edited, 0, "x"], ["remove", old], ["sleep", 600_000]]);
    let mut run = world.probe_command(&steps, &[]).stdout(Stdio::null()).start();
    wait_for("the changes", || (!old.exists()).then_some(()));
    run.signal(Signal::KILL);
    run.exit_code();
    let since = [&new, &edited, &old].map(|file| fs::read_to_string(write(file, format!("{file:?} since"))).unwrap());

    world.probe(json!([]), &[]);
    let found = || {
        let files = snapshot(&world.root, false).into_keys();
        let all: Vec<_> = files.filter_map(|path| fs::read_to_string(world.root.join(path)).ok()).collect();
        since.iter().filter(|text| all.contains(text)).count()
    };
    assert_eq!([edited, old].map(|file| fs::read_to_string(file).unwrap()), ["original"; 2]);
    assert_eq!(found(), 3);

    // What was set aside stays for a week, even with undo off.
    for (days, left) in [(6, 3), (8, 1)] {
        world.home.join("undo").read_dir().unwrap().for_each(|entry| set_age(entry.unwrap().path(), days * 24));
        // Any change to the settings prunes at once.
        world.nzbox(&["settings", "--undo-days", "0", "--undo-size", &days.to_string()]).finish().expect_code(0);
        assert_eq!(found(), left, "after {days} days");
    }
    // The one that stood in the way of a file coming back has only been renamed.
    let mut beside = world.download.read_dir().unwrap().map(|entry| fs::read_to_string(entry.unwrap().path()));
    assert!(beside.any(|text| text.is_ok_and(|text| text == since[2])));
}

#[test]
fn a_rollback_leaves_what_someone_else_has_put_where_a_temporary_file_was() {
    let world = World::new();
    let [first, second, done] = ["first", "second", "done"].map(|name| world.download.join(name));
    let steps =
        json!([["create", first], ["rename", first, second], ["remove", second], ["create", done], ["sleep", 600_000]]);
    let mut run = world.probe_command(&steps, &[]).stdout(Stdio::null()).start();
    wait_for("the changes", || done.exists().then_some(()));
    [&first, &second].iter().for_each(|file| _ = write(file, "theirs"));
    run.signal(Signal::TERM);
    run.exit_code();
    assert!(snapshot(&world.download, false).keys().eq(["first", "second"]));
}

/// Runs a shell script that has `$NZBOX` and `$SMALL`, a disk of 1 MiB. Where this user may not mount one,
/// no file may grow past that size instead.
fn with_small_disk(world: &World, script: &str) -> String {
    let small = world.root.join("small");
    fs::create_dir(&small).unwrap();
    let mount = r#"mount -t tmpfs -o size=1m none "$SMALL" || exit"#;
    let run = |program: &str, args: &[&str]| {
        let mut command = Command::new(program);
        command.args(args).current_dir(&world.root).env_remove("NZBOX_HOME").env("NZBOX_CONFIG", &world.config);
        command.env("NZBOX", NZBOX).env("SMALL", &small).env("PROBE", guest("probe.wasm")).output()
    };
    let output = match run("unshare", &["-rm", "sh", "-c", mount]).is_ok_and(|output| output.status.success()) {
        true => run("unshare", &["-rm", "sh", "-c", &format!("{mount}\n{script}")]),
        false => run("sh", &["-c", &format!("trap '' XFSZ; ulimit -f 2048\n{script}")]),
    };
    String::from_utf8(output.unwrap().stdout).unwrap()
}

#[test]
fn a_full_disk_loses_no_file() {
    let world = World::new();
    fill(&world);
    world.probe(json!([]), &[]);
    let (before, small) = (snapshot(&world.download, true), world.path("small"));
    let steps = json!([["copy", "$NZBPP_DIRECTORY/cut", format!("{small}/copy")], ["list", small], ["exit", 94]]);
    let moving =
        json!([["move", "$NZBPP_DIRECTORY", format!("{small}/Film")], ["list", "$NZBPP_DIRECTORY/.."], ["crash"]]);
    let run = |steps: &Value| {
        format!(r#""$NZBOX" run "$PROBE" --json --dir dst/Film --allow-write small --option 'Steps={steps}'"#)
    };
    let output = with_small_disk(&world, &format!("{}; {}", run(&steps), run(&moving)));

    let reports: Vec<Value> = serde_json::Deserializer::from_str(&output).into_iter().map(Result::unwrap).collect();
    assert!(results(&reports[0])[0].starts_with("error") && results(&reports[0])[1] == "ok", "{output}");
    assert_eq!(reports[1]["fate"], "rolled-back");
    assert_eq!(snapshot(&world.download, true), before);
}

#[test]
fn a_change_that_cannot_be_written_down_is_not_made() {
    let world = World::new();
    fill(&world);
    let before = snapshot(&world.download, true);
    world.probe(json!([]), &[]);
    let steps = json!([["resize", "$NZBPP_DIRECTORY/cut", 1_600_000], ["stat", "$NZBPP_DIRECTORY/cut"]]);
    let script = format!(
        r#"mkdir small/home; ln -s "$PWD/nzbox/cache" small/home/cache
        "$NZBOX" run "$PROBE" --home small/home --json --dir dst/Film --option 'Steps={steps}'"#
    );
    let report: Value = with_small_disk(&world, &script).parse().unwrap();
    assert!(results(&report)[0].starts_with("error") && results(&report)[1] == "ok 3145728", "{report}");
    assert_eq!(snapshot(&world.download, true), before);
}
