//! Disks that are full or not mounted, and how undo data gives way.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};

use super::{history, id, paused_after, text, warnings};
use crate::support::disks::{Mount, USER, fill_up, give, has_own_mounts, run, shared_folder};
use crate::support::{CommandExt, World, entries_below, files_with, is_undo_data, results, snapshot, write};

const MIB: usize = 1 << 20;

/// With its download on a disk of 20 MiB, and perhaps its home too.
fn world_on_small_disk(has_home: bool) -> (Mount, World) {
    let mut world = World::of_user();
    let disk = Mount::disk(world.root.join("small"), 20);
    world.download = shared_folder(disk.path.join("dst/Film"), USER);
    world.configure("DiskSpace=0");
    if has_home {
        run("mv", &[&world.home, &disk.path]);
        std::os::unix::fs::symlink(disk.path.join("nzbox"), &world.home).unwrap();
    }
    (disk, world)
}

fn add(folder: &Path, name: &str, size: usize) -> std::path::PathBuf {
    give(write(folder.join(name), vec![b'x'; size]), USER, 0o664)
}

fn delete(world: &World, name: &str, size: usize) -> Value {
    world.probe(json!([["remove", add(&world.download, name, size)]]), &[])
}

#[test]
fn a_move_to_a_disk_that_is_too_small_changes_nothing() {
    if !has_own_mounts() {
        return;
    }
    let world = World::of_user();
    let small = Mount::disk(world.root.join("small"), 2);
    ["a", "b", "c"].iter().for_each(|name| _ = add(&world.download, name, MIB - 9999));
    let before = snapshot(&world.download, true);
    let report = world.probe(json!([["move", world.download, small.path.join("Film")]]), &["--allow-write", "small"]);
    assert_eq!((results(&report), snapshot(&world.download, true)), (vec!["error StorageFull"], before));
    assert!(entries_below(&small.path).is_empty(), "the copies take no room");
}

#[test]
fn a_change_that_cannot_be_written_down_is_not_made_and_blocks_no_undo() {
    if !has_own_mounts() {
        return;
    }
    let (disk, world) = world_on_small_disk(true);
    delete(&world, "first", 10);
    let (file, filler) = (add(&world.download, "file", MIB), fill_up(&disk.path, 0));
    let report = world.probe(json!([["remove", file], ["resize", file, 600_000], ["stat", file]]), &[]);
    assert_eq!(results(&report), ["error StorageFull", "error StorageFull", "ok 1048576"]);
    assert!(warnings(&report).contains("no file can be changed"));

    fs::remove_file(filler).unwrap();
    // As the last release left them.
    write(world.home.join("undo/29990101-000000-00000000.1/journal"), "");
    write(world.home.join("undo/29990101-000000-00000001.1/journal"), "{\"vers\n{}\n");
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert!(world.download.join("first").exists());
}

#[test]
fn a_damaged_record_holds_up_no_other() {
    let world = World::new();
    let steps = ["a", "b", "c"].map(|name| json!(["remove", write(world.download.join(name), name)]));
    let journal = world.home.join(format!("undo/{}.1/journal", id(&world.probe(json!(steps), &[]))));
    write(&journal, text(&journal).replace("Film/b\"", "\0\0"));
    world.nzbox(&["undo"]).finish().expect_code(0).expect_text("Undid a part").expect_text("has a damaged record");
    assert!(snapshot(&world.download, false).keys().eq(["a", "c"]));
}

#[test]
fn a_run_that_fills_the_homes_disk_is_still_rolled_back() {
    if !has_own_mounts() {
        return;
    }
    let (_disk, world) = world_on_small_disk(true);
    let [deleted, edited] = ["deleted", "edited"].map(|name| add(&world.download, name, 100_000));
    let before = snapshot(&world.download, true);
    let steps = json!([
        ["remove", deleted],
        ["patch", edited, 5, "new"],
        ["fill", "$NZBPP_DIRECTORY/huge", 30 * MIB],
        ["crash"]
    ]);
    let report = world.probe(steps, &[]);
    assert_eq!(
        (&report["fate"], snapshot(&world.download, true)),
        (&json!("rolled-back"), before),
        "{}",
        report["log"]
    );
    world.nzbox(&["settings", "--undo-days", "0"]).finish().expect_code(0);
    assert_eq!(results(&world.probe(json!([["fill", "$NZBPP_DIRECTORY/large", 15 * MIB]]), &[])), ["ok"]);
}

#[test]
fn a_copy_in_small_pieces_never_loses_its_end_in_silence() {
    if !has_own_mounts() {
        return;
    }
    let (disk, world) = world_on_small_disk(false);
    let [from, to] = [("from", 4 * MIB), ("to", 0)].map(|(name, size)| add(&world.download, name, size));
    fill_up(&disk.path, 2 * MIB as u64 + 100_000);
    let copy = |pieces: u32| {
        let steps = json!([["open", "a", from], ["open", "b", to], ["pipe", "a", "b", 8192, pieces, "same"]]);
        world.probe(steps, &[])
    };
    // It stops in the middle of a block, and so cannot be told.
    let report = copy(280);
    assert!(report["outcome"] != "success" || results(&report)[2].starts_with("error"), "{report:#}");
    assert!(results(&copy(512))[2].starts_with("error"));

    let failing = json!(["pipe", "a", "b", 8192, 512, "same"]);
    let steps = json!([["open", "a", from], ["open", "b", to], failing, ["write", to, "failed"], ["stat", to]]);
    assert_eq!(results(&world.probe(steps, &[]))[3..], ["ok", "ok 6"]);
}

#[test]
fn undo_data_is_freed_on_a_disk_that_is_completely_full() {
    if !has_own_mounts() {
        return;
    }
    let (disk, world) = world_on_small_disk(true);
    delete(&world, "junk", 5 * MIB);
    fill_up(&disk.path, 0);
    world
        .nzbox(&["history"])
        .finish()
        .expect_text("can be undone, holds 5.0 MiB")
        .expect_text("undo data takes 5.0 MiB");
    world.nzbox(&["settings", "--undo-days", "0"]).finish().expect_code(0).expect_text("undo is off");
    assert!(rustix::fs::statvfs(&disk.path).unwrap().f_bavail * 4096 > 4 * MIB as u64);
    assert_eq!((&history(&world)[0]["can_undo"], &history(&world)[0]["undo_bytes"]), (&json!(false), &json!(0)));
}

#[test]
fn the_oldest_undo_data_gives_way_before_downloads_would_pause() {
    if !has_own_mounts() {
        return;
    }
    let (disk, world) = world_on_small_disk(false);
    world.configure("DiskSpace=4");
    world.probe(json!([["rename", add(&world.download, "a", 1), "$NZBPP_DIRECTORY/b"]]), &[]);
    ["first", "second", "third"].iter().for_each(|name| _ = delete(&world, name, 3 * MIB));
    let can_undo = || history(&world).iter().rev().take(4).map(|run| run["can_undo"] == true).collect::<Vec<_>>();
    assert_eq!(can_undo(), [true; 4]);

    fill_up(&disk.path, 5 * MIB as u64);
    world.probe(json!([]), &[]);
    assert_eq!(can_undo(), [true, false, true, true], "a rename holds nothing, and stays");

    // It also gives way to a run that finds the disk full.
    assert_eq!(results(&world.probe(json!([["fill", "$NZBPP_DIRECTORY/large", 12 * MIB]]), &[])), ["ok"]);
    assert_eq!(can_undo(), [true, false, false, false]);
}

#[test]
fn what_an_undo_has_just_set_aside_does_not_give_way() {
    if !has_own_mounts() {
        return;
    }
    let (disk, world) = world_on_small_disk(false);
    world.configure("DiskSpace=4");
    let report = world.probe(json!([["fill", "$NZBPP_DIRECTORY/only-copy", 3 * MIB]]), &[]);
    world.nzbox(&["undo"]).finish().expect_code(0);
    fill_up(&disk.path, 0);
    world.probe(json!([]), &[]);
    world.nzbox(&["redo", id(&report)]).finish().expect_code(0);
}

#[test]
fn an_undo_checks_for_room_first_and_never_goes_on_unasked() {
    if !has_own_mounts() {
        return;
    }
    let (disk, world) = world_on_small_disk(false);
    let lib = shared_folder(world.root.join("lib"), USER);
    let steps = ["e1", "e2"].map(|name| json!(["move", add(&world.download, name, 4 * MIB), lib.join(name)]));
    world.probe(json!(steps), &["--allow-write", "lib"]);
    let (filler, moved) = (fill_up(&disk.path, 6 * MIB as u64), snapshot(&lib, true));
    world
        .nzbox(&["undo"])
        .finish()
        .expect_code(1)
        .expect_text("this needs 8.0 MiB of space there, and 6.0 MiB is free");

    fs::remove_file(filler).unwrap();
    world.probe(json!([]), &[]);
    assert_eq!((snapshot(&lib, true), snapshot(&world.download, true).len()), (moved.clone(), 0));
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!(snapshot(&world.download, true), moved);
}

#[test]
fn a_disk_that_is_not_mounted_is_pruned_and_recovered_once_it_is_back() {
    if !has_own_mounts() {
        return;
    }
    let mut world = World::of_user();
    let (disk, place) = (Mount::disk(world.root.join("disk"), 20), world.root.join("mounted"));
    let mounted = Mount::bind(&disk.path, &place);
    world.download = shared_folder(place.join("dst/Film"), USER);
    delete(&world, "junk", 10);
    let film = give(write(world.download.join("film"), "the film"), USER, 0o664);
    paused_after(&world, json!([["rename", film, "$NZBPP_DIRECTORY/moved"]]), &[]).kill_all();
    drop(mounted);

    world.nzbox(&["settings", "--undo-days", "0"]).finish().expect_code(0);
    assert!(warnings(&world.probe(json!([]), &["--kind", "scheduler"])).contains("mounted is missing; mount its disk"));
    let _mounted = Mount::bind(&disk.path, &place);
    world.probe(json!([]), &[]);
    assert_eq!(files_with("the film", &[&place]), [film]);
    world.nzbox(&["settings", "--undo-days", "0"]).finish().expect_code(0);
    assert!(!entries_below(&place).iter().any(|entry| is_undo_data(&entry.path())));
}

#[test]
fn pruning_and_undo_go_on_after_the_clock_was_a_year_ahead() {
    let world = World::new();
    let delete = |name: &str| world.probe(json!([["remove", write(world.download.join(name), name)]]), &[]);
    let folder = |report: &Value| world.home.join(format!("undo/{}.1", id(report)));
    let (old, ahead) = (delete("old"), delete("ahead"));
    let set_time = |path: &Path, days: i64| {
        let offset = Duration::from_secs(days.unsigned_abs() * 24 * 3600);
        let time = if days < 0 { SystemTime::now() - offset } else { SystemTime::now() + offset };
        File::open(path).unwrap().set_modified(time).unwrap();
    };
    let future = world.home.join("undo/29990101-000000-00000000.1");
    fs::rename(folder(&ahead), &future).unwrap();
    let runs = world.home.join("history/runs-0.jsonl");
    write(&runs, text(&runs).replace(id(&ahead), "29990101-000000-00000000"));
    set_time(&folder(&old), -8);
    [&future, &world.home.join("undo/pruned")].iter().for_each(|path| set_time(path, 365));

    delete("latest");
    assert!(!folder(&old).exists());
    assert!(future.metadata().unwrap().modified().unwrap() <= SystemTime::now(), "its age counts from now");
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert!(snapshot(&world.download, false).keys().eq(["latest"]));
}

#[test]
fn an_undo_that_could_not_be_written_down_is_not_begun() {
    if !has_own_mounts() {
        return;
    }
    let (disk, world) = world_on_small_disk(true);
    world.probe(json!([["fill", "$NZBPP_DIRECTORY/only-copy", 3 * MIB]]), &[]);
    let filler = fill_up(&disk.path, 0);
    world.nzbox(&["undo"]).finish().expect_code(1).expect_text("has no room");
    assert!(world.download.join("only-copy").exists());
    fs::remove_file(filler).unwrap();
    world.nzbox(&["undo"]).finish().expect_code(0);
}

#[test]
fn a_rollback_does_not_wait_for_room_that_it_takes_up_itself() {
    if !has_own_mounts() {
        return;
    }
    let (_disk, world) = world_on_small_disk(false);
    let (film, moved) =
        (add(&world.download, "film", 8 * MIB), shared_folder(world.root.join("lib"), USER).join("film"));
    let steps = json!([["move", film, moved], ["fill", "$NZBPP_DIRECTORY/out", 18 * MIB], ["crash"]]);
    let report = world.probe(steps, &["--allow-write", "lib"]);
    assert!(warnings(&report).contains("lib/film stays there, because"), "{report}");
    assert_eq!((&report["fate"], moved.metadata().unwrap().len()), (&json!("partly-rolled-back"), 8 << 20));
}

#[test]
fn an_undo_waits_for_a_disk_that_is_not_mounted() {
    if !has_own_mounts() {
        return;
    }
    let world = World::of_user();
    let (disk, place) = (Mount::disk(world.root.join("disk"), 20), world.root.join("lib"));
    let mounted = Mount::bind(&disk.path, &place);
    world.probe(json!([["write", place.join("made"), "x"]]), &["--allow-write", "lib"]);
    drop(mounted);
    world.nzbox(&["undo"]).finish().expect_code(1).expect_text("lib is not mounted");
    let _mounted = Mount::bind(&disk.path, &place);
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert!(!place.join("made").exists());
}

#[test]
fn an_empty_stash_that_was_tidied_away_holds_up_no_rollback() {
    if !has_own_mounts() {
        return;
    }
    let world = World::of_user();
    let (lib, film) = (Mount::disk(world.root.join("lib"), 20), add(&world.download, "film", 10));
    let (temporary, moved) = (lib.path.join("temporary"), lib.path.join("film"));
    let steps = json!([["write", temporary, "x"], ["remove", temporary], ["move", film, moved]]);
    let paused = paused_after(&world, steps, &["--allow-write", "lib"]);
    fs::remove_dir_all(lib.path.join(format!(".nzbox-undo-{USER}"))).unwrap();
    paused.kill_group();
    assert_eq!((&super::wait_for_runs(&world, 1)["fate"], film.exists()), (&json!("rolled-back"), true));
}

#[test]
fn the_bound_on_size_does_not_take_what_was_set_aside() {
    let world = World::new();
    let report = world.probe(json!([["fill", "$NZBPP_DIRECTORY/only-copy", 3 * MIB], ["crash"]]), &[]);
    let part = world.home.join(format!("undo/{}.1", id(&report)));
    File::open(part).unwrap().set_modified(SystemTime::now() - Duration::from_secs(7200)).unwrap();
    world.nzbox(&["settings", "--undo-size", "1"]).finish().expect_code(0);
    world.nzbox(&["redo", id(&report)]).finish().expect_code(0);
    assert!(world.download.join("only-copy").exists());
}
