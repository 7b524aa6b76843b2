//! History, undo and dry runs.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use serde_json::{Value, json};

use crate::support::{CommandExt, World, guest, results, set_age, snapshot, write};

#[test]
fn every_run_is_recorded_with_passwords_masked() {
    let world = World::new();
    let junk = write(world.download.join("junk"), "x");
    let steps = json!([
        ["remove", junk],
        ["var", "NZBPO_PASSWORD"],
        ["write", world.path("x"), ""],
        ["print", "[NZB] NZBPR_x=hunter2"]
    ]);
    let launched = world
        .launcher(&guest("probe.wasm"))
        .env("NZBPO_STEPS", steps.to_string())
        .env("NZBPO_PASSWORD", "hunter2")
        .finish();
    launched.expect_code(93).expect_text("= ok ********").expect_text("[NZB] NZBPR_x=hunter2");
    world.configure("Server1.Password=news-secret");
    let native = world.run(&guest("probe"), &["--option", r#"Steps=[["var", "NZBOP_SERVER1_PASSWORD"]]"#]).finish();
    native.expect_text("= ok ********");

    let history = world.nzbox(&["history", "--json"]).finish().json();
    assert_eq!([&history[0]["runtime"], &history[1]["runtime"], &history[1]["outcome"]], ["native", "wasm", "success"]);
    assert_eq!(history[1]["changes"], json!([{"action": "deleted", "path": junk, "reversible": true}]));
    assert_eq!((history[1]["denied"].as_array().unwrap().len(), results(&history[1]).len()), (1, 3));
    let stored = fs::read_to_string(world.home.join("history/runs-0.jsonl")).unwrap();
    assert!(!stored.contains("hunter2") && !stored.contains("news-secret"));
    world.nzbox(&["history"]).finish().expect_text("post Film  success  1 change, 1 denial");
    world.nzbox(&["history", history[1]["id"].as_str().unwrap()]).finish().expect_text("denied writing");
}

#[test]
fn undo_names_what_has_changed_since_and_then_touches_nothing() {
    let world = World::new();
    let at = |name: &str| world.download.join(name);
    for name in ["deleted", "edited", "moved", "untouched"] {
        write(at(name), name);
    }
    let before = snapshot(&world.download, true);
    let steps = json!([
        ["remove", at("deleted")],
        ["remove", at("untouched")],
        ["append", at("edited"), "!"],
        ["rename", at("moved"), at("there")],
        ["mkdir", at("folder")],
        ["write", at("created"), "x"],
    ]);
    let id = world.probe(steps, &[])["id"].as_str().unwrap().to_owned();

    let keep = world.root.join("keep");
    for (name, problem) in
        [("deleted", "exists again"), ("edited", "has changed"), ("created", "has changed"), ("folder/mine", "is new")]
    {
        let was_there = fs::rename(at(name), &keep).is_ok();
        write(at(name), "the user's own");
        let meddled = snapshot(&world.download, true);
        world.nzbox(&["undo"]).finish().expect_code(1).expect_text(&format!("{} {problem}", at(name).display()));
        assert_eq!(snapshot(&world.download, true), meddled);
        if was_there { fs::rename(&keep, at(name)) } else { fs::remove_file(at(name)) }.unwrap();
    }
    fs::rename(at("there"), &keep).unwrap();
    world.nzbox(&["undo"]).finish().expect_code(1).expect_text("there is gone");
    fs::rename(&keep, at("there")).unwrap();

    let undone = world.nzbox(&["undo", &id]).finish().expect_code(0).expect_text("Undid 6 changes");
    let said = undone.stdout.replace(&format!("{}/", world.download.display()), "");
    let steps = [
        "set aside created",
        "deleted folder",
        "moved there to moved",
        "restored edited",
        "restored untouched",
        "restored deleted",
    ];
    assert!(said.lines().skip(1).take(6).map(str::trim).eq(steps), "{said}");
    assert_eq!(snapshot(&world.download, true), before);
    assert_eq!(world.nzbox(&["history", "--json"]).finish().json()[0]["fate"], "undone");
    world.nzbox(&["undo", &id]).finish().expect_code(1).expect_text("has no undo data");
}

#[test]
fn deleting_or_emptying_a_large_file_copies_nothing_on_any_disk() {
    let world = World::new();
    let disk = world.other_disk();
    let files = [&world.download, disk.path()].map(|folder| ["deleted", "emptied"].map(|name| folder.join(name)));
    let inodes = || {
        files.as_flattened().iter().map(|file| file.metadata().map(|it| (it.ino(), it.len())).ok()).collect::<Vec<_>>()
    };
    files.as_flattened().iter().for_each(|file| File::create(file).unwrap().set_len(5 << 30).unwrap());
    let before = inodes();
    let steps = files.iter().flat_map(|[deleted, emptied]| [json!(["remove", deleted]), json!(["write", emptied, ""])]);
    let report = world.probe(steps.collect(), &["--allow-write", disk.path().to_str().unwrap(), "--max-written", "1"]);
    assert_eq!(results(&report), ["ok"; 4]);
    assert!([&world.download, disk.path()].iter().all(|folder| snapshot(folder, false).keys().eq(["emptied"])));
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!(inodes(), before, "the very same files are back");
}

#[test]
fn undo_data_is_bounded_by_size_and_age_and_can_be_turned_off() {
    let world = World::new();
    let delete = |name: &str| {
        let report = world.probe(json!([["remove", write(world.download.join(name), vec![0; 700_000])]]), &[]);
        report["id"].as_str().unwrap().to_owned()
    };
    let folder = |id: &str| world.home.join(format!("undo/{id}.1"));
    world.nzbox(&["settings", "--undo-size", "1"]).finish().expect_code(0);
    let first = delete("a");
    let second = delete("b");
    assert!(folder(&first).exists(), "nothing goes within its first hour");
    set_age(folder(&first), 2);
    world.nzbox(&["settings", "--undo-days", "6"]).finish().expect_code(0);
    assert_eq!([folder(&first).exists(), folder(&second).exists()], [false, true]);

    set_age(folder(&second), 8 * 24);
    set_age(world.home.join("undo/pruned"), 1);
    world.probe(json!([]), &[]);
    assert!(!folder(&second).exists());

    world.nzbox(&["settings", "--undo-days", "0"]).finish().expect_text("undo is off");
    assert!(!folder(&delete("c")).exists());
    world.nzbox(&["undo"]).finish().expect_code(1);
    let kept = write(world.download.join("kept"), "x");
    assert_eq!(world.probe(json!([["remove", kept], ["crash"]]), &[])["fate"], "rolled-back");
    assert!(kept.exists());
}

#[test]
fn a_change_that_cannot_be_made_reversible_says_so() {
    // The download is the top of its disk, so nothing can be kept there.
    let world = World::new();
    let disk = world.other_disk();
    let top = disk
        .path()
        .ancestors()
        .take_while(|it| it.metadata().unwrap().dev() == disk.path().metadata().unwrap().dev())
        .last();
    let (small, large) = (write(disk.path().join("small"), "small"), disk.path().join("large"));
    File::create(&large).unwrap().set_len(1 << 30).unwrap();
    let run = |last: Value| {
        let steps =
            json!([["remove", small], ["link", large, disk.path().join("last")], ["remove", large], last]).to_string();
        world.launcher(&guest("probe.wasm")).env("NZBPP_DIRECTORY", top.unwrap()).env("NZBPO_STEPS", steps).finish()
    };
    run(json!(["crash"])).expect_text("its file changes were taken back");
    assert_eq!(disk.path().read_dir().unwrap().count(), 2, "a rollback brings all of it back");

    run(json!(["exit", 93])).expect_text(&format!("deleted {} (cannot be undone)", large.display()));
    world.nzbox(&["undo"]).finish().expect_text("Undid a part").expect_text("cannot be brought back");
    assert_eq!(fs::read_to_string(small).unwrap(), "small");
    assert!(disk.path().join("last").exists(), "the last copy is not taken back");
}

#[test]
fn undo_passes_over_a_run_that_left_no_trace_but_not_one_whose_undo_data_has_gone() {
    let world = World::new();
    let delete = |name: &str| world.probe(json!([["remove", write(world.download.join(name), name)]]), &[]);
    let (first, second) = (delete("a"), delete("b"));
    let temporary = ["$NZBOP_TEMPDIR/1", "$NZBOP_TEMPDIR/2"];
    world.probe(json!([temporary.map(|it| ["create", it]), temporary.map(|it| ["remove", it])].concat()), &[]);
    world.nzbox(&["undo"]).finish().expect_code(0).expect_text("Film/b");

    world.nzbox(&["redo"]).finish().expect_code(0);
    fs::remove_dir_all(world.home.join(format!("undo/{}.1", super::id(&second)))).unwrap();
    let refused = world.nzbox(&["undo"]).finish().expect_code(1).expect_text("has no undo data");
    refused.expect_text(&format!("nzbox undo {}", super::id(&first)));
}

#[test]
fn a_dry_run_shows_the_guest_its_changes_and_touches_no_file() {
    let world = World::new();
    let (old, new) = (write(world.download.join("old"), "old"), world.download.join("new"));
    let changed =
        || [&world.download, &old].map(|path| path.metadata().map(|it| (it.ctime(), it.ctime_nsec())).unwrap());
    let before = changed();
    let steps = json!([["rename", old, new], ["append", new, "er"], ["read", new], ["list", world.download]]);
    let report = world.probe(steps, &["--dry-run"]);
    assert_eq!((results(&report), &report["fate"]), (vec!["ok", "ok", "ok older", "ok new"], &json!("simulated")));
    assert_eq!([&report["changes"][0]["action"], &report["changes"][1]["action"]], ["moved", "modified"]);
    assert_eq!(changed(), before, "not even for a moment");
    world.run(&guest("probe"), &["--dry-run"]).finish().expect_code(2).expect_text("it is a native program");
}

#[test]
fn an_extension_that_fails_by_itself_keeps_its_changes() {
    let world = World::new();
    let junk = write(world.download.join("junk"), "x");
    let report = world.probe(json!([["remove", junk], ["print", "[NZB] MARK=BAD"], ["exit", 94]]), &[]);
    assert_eq!(
        (&report["fate"], &report["directives"][0]["value"], junk.exists()),
        (&json!("kept"), &json!("BAD"), false)
    );
}
