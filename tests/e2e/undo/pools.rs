//! mergerfs, bindfs and bind mounts.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use serde_json::json;

use super::text;
use crate::support::disks::{Mount, OTHER_USER, USER, give, has_own_mounts, shared_folder};
use crate::support::{CommandExt, World, entries_below, full_snapshot, is_undo_data, results, snapshot, write};

/// Its download is on the fuller branch alone.
fn world_on_pool(options: &str) -> (Mount, World) {
    let mut world = World::of_user();
    let pool = Mount::pool(world.root.join("pool"), options);
    pool.below.iter().for_each(|branch| _ = shared_folder(branch.path.join("dst"), USER));
    shared_folder(pool.below[0].path.join("dst/Film"), USER);
    world.download = pool.path.join("dst/Film");
    (pool, world)
}

#[test]
fn a_large_file_on_the_fuller_branch_is_kept_there() {
    if !has_own_mounts() {
        return;
    }
    // With the second, the pool makes nothing at all on that branch.
    for options in ["", "minfreespace=2G"] {
        let (pool, world) = world_on_pool(options);
        let real = give(write(pool.below[0].path.join("dst/Film/film.mkv"), vec![7; 70 << 20]), USER, 0o664);
        let (before, inode) = (full_snapshot(&world.download, true, &[]), real.metadata().unwrap().ino());
        let delete = json!(["remove-all", world.download]);
        let report = world.probe(json!([delete, ["sleep", 600_000]]), &["--timeout", "1"]);
        assert_eq!((results(&report), &report["fate"]), (vec!["ok"], &json!("rolled-back")));
        assert_eq!(
            (full_snapshot(&world.download, true, &[]), real.metadata().unwrap().ino()),
            (before.clone(), inode)
        );

        assert_eq!(world.probe(json!([delete]), &[])["changes"][0]["reversible"], true);
        world.nzbox(&["undo"]).finish().expect_code(0);
        assert_eq!((full_snapshot(&world.download, true, &[]), real.metadata().unwrap().ino()), (before, inode));

        world.probe(json!([delete]), &[]);
        world.nzbox(&["settings", "--undo-days", "0"]).finish().expect_code(0);
        assert!(!entries_below(&pool.path).iter().any(|entry| is_undo_data(&entry.path())), "pruning finds all of it");
    }
}

#[test]
fn a_folder_is_not_renamed_onto_one_with_files_on_another_branch() {
    if !has_own_mounts() {
        return;
    }
    let (pool, world) = world_on_pool("category.create=mfs");
    for (branch, file) in [(0, "dst/Film/Show/e2"), (1, "lib/Show/e1")] {
        let path = write(pool.below[branch].path.join(file), file);
        path.ancestors().skip(1).take(2).for_each(|folder| _ = shared_folder(folder, USER));
    }
    let (lib, before) = (pool.path.join("lib"), snapshot(&pool.path, true));
    let steps = json!([["rename", world.download.join("Show"), lib.join("Show")], ["create", lib.join("done")]]);
    let report = world.probe(steps, &["--allow-write", lib.to_str().unwrap()]);
    assert_eq!(results(&report), ["error DirectoryNotEmpty", "ok"]);
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!(
        snapshot(&pool.path, true)
            .into_iter()
            .filter(|(path, _)| !is_undo_data(&pool.path.join(path)))
            .collect::<Vec<_>>(),
        Vec::from_iter(before)
    );
}

#[test]
fn undo_works_after_a_pool_has_been_mounted_anew_with_other_inode_numbers() {
    if !has_own_mounts() {
        return;
    }
    let (pool, world) = world_on_pool("");
    let [moved, edited] = ["moved", "edited"].map(|name| give(write(world.download.join(name), name), USER, 0o664));
    let before = snapshot(&world.download, true);
    world.probe(
        json!([
            ["rename", moved, "$NZBPP_DIRECTORY/there"],
            ["append", edited, "!"],
            ["create", "$NZBPP_DIRECTORY/new"]
        ]),
        &[],
    );
    let _again = pool.again("use_ino,inodecalc=path-hash");
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!(snapshot(&world.download, true), before);
}

#[test]
fn a_file_keeps_its_time_on_bindfs() {
    if !has_own_mounts() {
        return;
    }
    let world = World::of_user();
    let (view, film) =
        (Mount::bindfs(world.root.join("lib"), ""), give(write(world.download.join("film"), "film"), USER, 0o664));
    let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000);
    File::open(&film).unwrap().set_modified(long_ago).unwrap();
    world.probe(json!([["move", film, view.path.join("film")]]), &["--allow-write", "lib"]);
    assert_eq!(view.below[0].path.join("film").metadata().unwrap().modified().unwrap(), long_ago);
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!((text(&film), film.metadata().unwrap().modified().unwrap()), ("film".into(), long_ago));
}

#[test]
fn a_dry_run_fails_where_the_real_run_will() {
    if !has_own_mounts() {
        return;
    }
    let world = World::of_user();
    let lib = Mount::bind(&world.root.join("same-disk"), world.root.join("lib"));
    let (film, closed) = (give(write(world.download.join("film"), "film"), USER, 0o664), lib.path.join("closed"));
    let theirs = give(write(closed.join("theirs"), "theirs"), 0, 0o644);
    give(&closed, 0, 0o755);
    fs::create_dir(lib.path.join("sticky")).unwrap();
    let protected = give(write(give(lib.path.join("sticky"), 0, 0o1777).join("theirs"), ""), 0, 0o666);
    let steps = json!([
        ["rename", film, lib.path.join("film")],
        ["create", closed.join("new")],
        ["append", theirs, "!"],
        ["remove", theirs],
        ["chmod", theirs, "666"],
        ["touch", protected, 1],
        ["remove", protected],
    ]);
    for flags in [&["--dry-run"][..], &[]] {
        let report = world.probe(steps.clone(), &[flags, &["--allow-write", "lib"]].concat());
        assert_eq!(
            results(&report),
            [&["error CrossesDevices"][..], &["error PermissionDenied"; 6]].concat(),
            "{flags:?}"
        );
        assert_eq!(report["changes"], json!([]));
    }
}

#[test]
fn what_a_pools_cache_does_not_know_yet_is_kept_too() {
    if !has_own_mounts() {
        return;
    }
    let (pool, world) = world_on_pool("cache.attr=600,cache.entry=600");
    let (real, file) =
        (give(write(pool.below[0].path.join("dst/Film/f"), "old"), USER, 0o664), world.download.join("f"));
    assert_eq!(file.metadata().unwrap().len(), 3);
    write(&real, "old and theirs");
    world.probe(json!([["stat", file], ["write", file, "x"], ["crash"]]), &[]);
    assert_eq!(text(real), "old and theirs");
}

#[test]
fn a_name_that_is_on_two_branches_comes_back_on_both() {
    if !has_own_mounts() {
        return;
    }
    for (options, step) in [("", "remove"), ("category.create=mfs", "remove"), ("xattr=nosys", "remove"), ("", "move")]
    {
        let (pool, world) = world_on_pool(options);
        let copies = [0, 1].map(|branch| {
            let folder = shared_folder(pool.below[branch].path.join("dst/Film"), USER);
            give(write(folder.join("f"), format!("copy {branch}")), USER, 0o664)
        });
        shared_folder(pool.below[1].path.join("dst/Film/sub"), USER);
        let mut step = vec![step, "$NZBPP_DIRECTORY/f"];
        step.extend((step[0] == "move").then_some("$NZBPP_DIRECTORY/sub/f"));
        let report = world.probe(json!([step, ["crash"]]), &[]);
        assert_eq!((results(&report), &report["fate"]), (vec!["ok"], &json!("rolled-back")), "{report}");
        assert_eq!(copies.map(text), ["copy 0", "copy 1"], "{options} {step:?}");
    }
}

#[test]
fn a_folder_keeps_its_branch_through_undo_and_redo() {
    if !has_own_mounts() {
        return;
    }
    let (pool, world) = world_on_pool("");
    shared_folder(pool.below[1].path.join("dst/Film"), USER);
    let theirs = write(shared_folder(pool.below[0].path.join("dst/Film/own"), USER).join("theirs"), "x");
    give(&theirs, OTHER_USER, 0o664);
    world.probe(json!([["remove-all", "$NZBPP_DIRECTORY/own"]]), &[]);
    for command in ["undo", "redo", "undo"] {
        assert_eq!(world.nzbox(&[command]).finish().expect_code(0).stderr, "");
    }
    assert_eq!(theirs.metadata().unwrap().uid(), OTHER_USER);
}

#[test]
fn a_file_that_was_written_after_it_was_replaced_comes_back_as_it_was() {
    if !has_own_mounts() {
        return;
    }
    let (_pool, world) = world_on_pool("");
    let [old, new] = ["old", "new"].map(|name| give(write(world.download.join(name), name), USER, 0o664));
    let steps = json!([["open", "f", old], ["rename", new, old], ["write-open", "f", 1, "junk"], ["crash"]]);
    assert_eq!(world.probe(steps, &[])["fate"], "rolled-back");
    assert_eq!([old, new].map(text), ["old", "new"]);
}
