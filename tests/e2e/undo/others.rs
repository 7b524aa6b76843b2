//! Other programs write, replace and delete the same files.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use super::{Paused, history, id, library, paused_after, plain_probe, text, warnings};
use crate::support::{CommandExt, World, files_with, guest, results, snapshot, wait_for, write};

#[test]
fn undo_keeps_the_last_copy_and_redo_brings_it_back() {
    let world = World::new();
    let ((lib, grant), film) = (library(&world), write(world.download.join("film.mkv"), "the film"));
    world.probe(json!([["copy", film, lib.join("film.mkv")]]), &grant);
    fs::remove_dir_all(&world.download).unwrap();

    world.nzbox(&["undo"]).finish().expect_code(0).expect_text(&format!("set aside {}/film.mkv", lib.display()));
    assert!(snapshot(&lib, false).is_empty());
    assert_eq!(files_with("the film", &[&world.home]).len(), 1);
    world.nzbox(&["redo"]).finish().expect_code(0).expect_text(&format!("restored {}/film.mkv", lib.display()));
    assert_eq!((text(lib.join("film.mkv")), &history(&world)[0]["fate"]), ("the film".into(), &json!("kept")));
    world.nzbox(&["redo"]).finish().expect_code(1).expect_text("there is no undo to take back");
}

#[test]
fn a_rollback_keeps_what_it_removes_and_overwrites() {
    let world = World::new();
    let (new, edited) = (world.download.join("new"), write(world.download.join("edited"), "original"));
    let report = world.probe(json!([["write", new, "made"], ["patch", edited, 4, "amis cut"], ["crash"]]), &[]);
    assert_eq!((new.exists(), text(&edited)), (false, "original".into()));
    world.nzbox(&["redo"]).finish().expect_code(1);
    world.nzbox(&["redo", id(&report)]).finish().expect_code(0);
    assert_eq!([text(new), text(edited)], ["made", "origamis cut"]);
}

#[test]
fn redo_names_what_has_changed_since_the_undo() {
    let world = World::new();
    let file = world.download.join("file");
    world.probe(json!([["write", file, "the run's"]]), &[]);
    world.nzbox(&["undo"]).finish().expect_code(0);
    write(&file, "theirs");
    world.nzbox(&["redo"]).finish().expect_code(1).expect_text("nothing was redone").expect_text("file exists again");
    assert_eq!(text(file), "theirs");
}

#[test]
fn an_inode_number_alone_never_makes_a_file_the_runs_own() {
    let world = World::new();
    let (lib, grant) = library(&world);
    let (out, theirs, go) = (lib.join("out.nzb"), lib.join("theirs"), lib.join("go"));
    let steps = json!([["write", out, "ours"], ["wait-for", go], ["remove", theirs]]);
    let run = Paused::start(&mut plain_probe(&world, steps, &grant));
    // Whether a disk reuses a number is chance. This is certain to be another's file with the same one.
    fs::rename(write(&out, "mine"), &theirs).unwrap();
    write(go, "");
    run.end();
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!(text(theirs), "mine");
}

#[test]
fn a_file_of_the_same_size_and_time_is_not_taken_for_the_one_that_was_moved() {
    let world = World::new();
    let ((lib, grant), episode) = (library(&world), write(world.download.join("e1"), "ours"));
    world.probe(json!([["rename", episode, lib.join("e1")]]), &grant);
    let (time, lookalike) = (lib.join("e1").metadata().unwrap().modified().unwrap(), write(lib.join("new"), "mine"));
    File::open(&lookalike).unwrap().set_modified(time).unwrap();
    fs::rename(lookalike, lib.join("e1")).unwrap();
    world.nzbox(&["undo"]).finish().expect_code(1).expect_text("e1 has changed");
}

#[test]
fn runs_are_undone_in_turn_although_the_way_back_makes_copies() {
    let world = World::new();
    let (disk, first) = (world.other_disk(), write(world.download.join("first"), "film"));
    let before = snapshot(&world.download, true);
    world.probe(json!([["rename", first, "$NZBPP_DIRECTORY/second"]]), &[]);
    world.probe(
        json!([["move", "$NZBPP_DIRECTORY/second", disk.path().join("third")]]),
        &["--allow-write", disk.path().to_str().unwrap()],
    );
    for command in ["undo", "undo", "redo", "redo", "undo", "undo"] {
        world.nzbox(&[command]).finish().expect_code(0);
    }
    assert_eq!(snapshot(&world.download, true), before);
}

#[test]
fn appends_from_two_runs_lose_nothing_and_neither_undo_cuts_the_others_off() {
    let world = World::new();
    let (log, go) = (world.download.join("log"), world.download.join("go"));
    let steps = |name| json!([["append-lines", log, name, 1], ["wait-for", go], ["append-lines", log, name, 19_999]]);
    let runs = ["one", "two"].map(|name| Paused::start(&mut plain_probe(&world, steps(name), &[])));
    write(go, "");
    runs.into_iter().for_each(|run| drop(run.end()));
    assert_eq!(text(&log).lines().filter(|line| line.split(' ').count() == 2).count(), 40_000);
    world.nzbox(&["undo"]).finish();
    let left = text(&log);
    assert!(["one", "two"].iter().any(|name| left.matches(name).count() == 20_000));
}

#[test]
fn a_rollback_leaves_a_file_that_another_program_has_appended_to() {
    let world = World::new();
    let log = write(world.download.join("log"), "old\n");
    let run = paused_after(&world, json!([["open", "log", log], ["write-open", "log", 4, "ours\n"]]), &[]);
    std::io::Write::write_all(&mut File::options().append(true).open(&log).unwrap(), b"theirs\n").unwrap();
    run.process.signal(Signal::TERM);
    let output = run.end();
    assert!(output.contains("log has changed") && output.contains("only a part of its file changes"), "{output}");
    assert_eq!((text(log), &history(&world)[0]["fate"]), ("old\nours\ntheirs\n".into(), &json!("partly-rolled-back")));
}

#[test]
fn a_late_rollback_leaves_a_better_file_alone_and_makes_no_folder_again() {
    for is_other_disk in [false, true] {
        let world = World::new();
        let disk = world.other_disk();
        let lib = if is_other_disk { disk.path().into() } else { library(&world).0 };
        let [first, second] =
            ["e1.mkv", "e2.mkv"].map(|name| json!(["move", write(world.download.join(name), name), lib.join(name)]));
        let junk = write(world.download.join("junk"), "only in the download");
        paused_after(&world, json!([["remove", junk], second, first]), &["--allow-write", lib.to_str().unwrap()])
            .kill_all();
        fs::rename(write(lib.join("new"), "a better one"), lib.join("e1.mkv")).unwrap();
        fs::remove_dir(&world.download).unwrap();

        let said = warnings(&world.probe(json!([]), &["--kind", "scheduler"]));
        for part in
            ["took back a part", "e1.mkv has changed", "Film is gone", "e2.mkv stays there", "junk cannot come back"]
        {
            assert!(said.contains(part), "no {part:?} in {said}");
        }
        assert_eq!([text(lib.join("e1.mkv")), text(lib.join("e2.mkv"))], ["a better one", "e2.mkv"]);
        assert!(!world.download.exists());
        assert_eq!(files_with("only in the download", &[&world.home]).len(), 1);
        assert_eq!(history(&world)[1]["fate"], "partly-rolled-back");
    }
}

#[test]
fn a_deleted_file_whose_name_is_taken_comes_back_beside_it() {
    let world = World::new();
    let file = write(world.download.join("e1.mkv"), "original");
    let run = paused_after(&world, json!([["remove", file]]), &[]);
    write(&file, "theirs");
    run.process.signal(Signal::TERM);
    assert!(run.end().contains("e1.mkv.nzbox-restored"));
    assert_eq!([text(&file), text(world.download.join("e1.mkv.nzbox-restored"))], ["theirs", "original"]);
}

#[test]
fn what_others_have_put_in_a_moved_folder_stays_in_the_library() {
    let world = World::new();
    let ((lib, grant), show) = (library(&world), world.download.join("Show"));
    ["e1", "e2", "S2/e1"].iter().for_each(|name| _ = write(show.join(name), name));
    let steps = json!([["rename", show, lib.join("Show")]]);
    world.probe(steps.clone(), &grant);
    let theirs = write(lib.join("Show/S2/theirs"), "theirs");
    world.nzbox(&["undo"]).finish().expect_code(1).expect_text("Show/S2/theirs is new");
    fs::remove_file(&theirs).unwrap();
    world.nzbox(&["undo"]).finish().expect_code(0);

    let run = paused_after(&world, steps, &grant);
    write(&theirs, "theirs");
    write(lib.join("Show/e2"), "a better one");
    run.process.signal(Signal::TERM);
    run.end();
    assert!(snapshot(&lib, false).keys().eq(["Show", "Show/S2", "Show/S2/theirs", "Show/e2"]));
    assert!(snapshot(&show, false).keys().eq(["S2", "S2/e1", "e1"]));
}

#[test]
fn a_rollback_leaves_what_someone_else_has_put_where_a_temporary_file_was() {
    let world = World::new();
    let [first, second] = ["first", "second"].map(|name| world.download.join(name));
    let run = paused_after(&world, json!([["create", first], ["rename", first, second], ["remove", second]]), &[]);
    [&first, &second].iter().for_each(|file| _ = write(file, "theirs"));
    run.process.signal(Signal::TERM);
    run.end();
    assert!(snapshot(&world.download, false).keys().eq(["first", "second"]));
    assert_eq!(history(&world)[0]["fate"], "rolled-back");
}

/// strace stops nzbox when it has copied the file, until the test lets it go on.
#[cfg(target_os = "linux")]
#[test]
fn a_file_that_is_written_while_it_is_moved_to_another_disk_stays() {
    let world = World::new();
    let (disk, film) = (world.other_disk(), write(world.download.join("film"), "first half"));
    let (copy, trace) = (disk.path().join("film"), world.root.join("trace"));
    world.probe(json!([]), &[]);
    let run = world.probe_command(&json!([["move", film, copy]]), &["--allow-write", disk.path().to_str().unwrap()]);
    let mut strace = Command::new("strace");
    strace.args(["-f", "-etrace=fsync", "-einject=fsync:signal=STOP:when=1", "-o"]).arg(&trace);
    strace.arg(run.get_program()).args(run.get_args()).stdout(File::create(world.root.join("report")).unwrap());
    let mut running = strace.start();
    let stopped = wait_for("the copy", || {
        let trace = fs::read_to_string(&trace).ok()?;
        trace.lines().find(|line| line.contains("stopped by SIGSTOP"))?.split(' ').next()?.parse().ok()
    });
    write(&film, "first half, second half");
    rustix::process::kill_process(rustix::process::Pid::from_raw(stopped).unwrap(), Signal::CONT).unwrap();
    running.exit_code();
    assert!(results(&text(world.root.join("report")).parse().unwrap())[0].starts_with("error"));
    assert_eq!((text(film), copy.exists()), ("first half, second half".into(), false));
}

#[test]
fn an_extensions_own_state_does_not_block_an_undo() {
    let world = World::new();
    let run = |name: &str| {
        let junk = write(world.download.join(name), name);
        world.probe(json!([["append-lines", "$NZBOP_TEMPDIR/log", name, 1], ["remove", junk]]), &[])
    };
    let (first, _) = (run("a"), run("b"));
    world.nzbox(&["undo", id(&first)]).finish().expect_code(0).expect_text("It is the extension's own");
    assert!(snapshot(&world.download, false).keys().eq(["a"]));
    assert_eq!(files_with("a 0\nb 0\n", &[&world.home.join("data")]).len(), 1);
}

#[test]
fn undo_does_not_make_a_download_again_that_the_daemon_has_moved() {
    let world = World::new();
    world.probe(json!([["remove", write(world.download.join("a.nfo"), "x")]]), &[]);
    fs::rename(&world.download, world.root.join("moved")).unwrap();
    world.nzbox(&["undo"]).finish().expect_code(1).expect_text("dst/Film is gone");
    assert!(!world.download.exists());
}

#[test]
fn a_link_in_the_undo_data_or_in_a_writable_folder_is_no_reason_to_copy() {
    let world = World::new();
    let ((lib, grant), film) = (library(&world), write(world.download.join("b.mkv"), "film"));
    let (linked, inode) = (lib.join("b.mkv"), film.metadata().unwrap().ino());
    world.probe(json!([["link", film, linked], ["link", film, "$NZBPP_DIRECTORY/deep"], ["remove", film]]), &grant);
    let report = world.probe(json!([["chmod", linked, "600"], ["append", linked, "!"]]), &grant);
    let other = world.download.join("deep");
    assert_eq!((linked.metadata().unwrap().ino(), other.metadata().unwrap().mode() & 0o777), (inode, 0o600));
    assert_eq!((text(&other), warnings(&report)), ("film!".into(), String::new()));

    // With no grant for the library, its name must not change.
    let report = world
        .run(&guest("probe.wasm"), &[&format!("--option=Steps={}", json!([["chmod", other, "644"]]))])
        .finish()
        .json();
    assert!(warnings(&report).contains("deep is now a separate copy"), "{report}");
    assert_eq!([linked, other].map(|file| file.metadata().unwrap().mode() & 0o777), [0o600, 0o644]);
}

#[test]
fn undo_does_not_claim_to_have_removed_what_has_moved_with_the_download() {
    let world = World::new();
    world.probe(json!([["mkdir", "$NZBPP_DIRECTORY/new"], ["write", "$NZBPP_DIRECTORY/new/file", "x"]]), &[]);
    fs::rename(&world.download, world.root.join("moved")).unwrap();
    world.nzbox(&["undo"]).finish().expect_code(1).expect_text("dst/Film is gone");

    fs::rename(world.root.join("moved"), &world.download).unwrap();
    fs::rename(world.download.join("new/file"), world.root.join("imported")).unwrap();
    world.nzbox(&["undo"]).finish().expect_code(0).expect_text("new/file was gone already");
}

#[test]
fn a_rollback_leaves_a_file_that_another_program_has_written_in_place() {
    let world = World::new();
    let (file, go) = (write(world.download.join("db"), "AAAAAAAAAAAA"), world.download.join("go"));
    let steps = json!([["open", "f", file], ["write-open", "f", 0, "gg"], ["wait-for", go], ["crash"]]);
    let run = Paused::start(&mut plain_probe(&world, steps, &[]));
    let (theirs, modified) =
        (File::options().write(true).open(&file).unwrap(), || file.metadata().unwrap().modified().ok());
    let before = modified();
    wait_for("the disk's clock to tick", || theirs.write_at(b"THEIRS", 6).ok().filter(|_| modified() != before));
    write(go, "");
    assert!(run.end().contains("db has changed"));
    assert_eq!((text(&file), &history(&world)[0]["fate"]), ("ggAAAATHEIRS".into(), &json!("partly-rolled-back")));
}

#[test]
fn a_file_that_was_edited_and_given_its_time_and_moved_to_another_disk_comes_back_as_it_was() {
    // Only a disk that tells births can confuse the copy with another file.
    let mut world = World::new();
    let (folder, lib) =
        (tempfile::tempdir_in(crate::support::scratch()).unwrap(), tempfile::tempdir_in("/dev/shm").unwrap());
    world.download = folder.path().join("Film");
    let (file, moved) = (write(world.download.join("a"), "original"), lib.path().join("a"));
    let steps =
        json!([["patch", file, 0, "tag"], ["touch", file, 1000], ["move", file, moved], ["append", moved, "!"]]);
    world.probe(steps, &["--allow-write", lib.path().to_str().unwrap()]);
    for _ in 0..2 {
        world.nzbox(&["undo"]).finish().expect_code(0);
        assert_eq!(text(&file), "original");
        world.nzbox(&["redo"]).finish().expect_code(0);
        assert_eq!(text(&moved), "tagginal!");
    }
}

#[test]
fn a_file_that_has_left_a_moved_folder_is_named() {
    let world = World::new();
    let (lib, grant) = library(&world);
    ["e1", "e2"].iter().for_each(|name| _ = write(world.download.join("Show").join(name), name));
    world.probe(json!([["rename", "$NZBPP_DIRECTORY/Show", lib.join("Show")]]), &grant);
    fs::rename(lib.join("Show/e1"), world.root.join("imported")).unwrap();
    world.nzbox(&["undo"]).finish().expect_text("Show/e1 is gone");
    assert_eq!(
        (text(world.download.join("Show/e2")), &history(&world)[0]["fate"]),
        ("e2".into(), &json!("partly-undone"))
    );
}
