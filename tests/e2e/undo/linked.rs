//! Files that have other names, which the guest and the way back must leave alone.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::{id, library, text, warnings};
use crate::support::disks::{Mount, USER, add_attribute, give, has_own_mounts, shared_folder};
use crate::support::{CommandExt, World, files_with, results, write};

#[test]
fn undo_does_not_reach_through_a_link_that_an_importer_has_made_since() {
    for step in [json!(["patch", "$NZBPP_DIRECTORY/x", 0, "tagged"]), json!(["chmod", "$NZBPP_DIRECTORY/x", "600"])] {
        let world = World::new();
        let (file, imported) = (write(world.download.join("x"), "original"), library(&world).0.join("x"));
        world.probe(json!([step]), &[]);
        fs::hard_link(&file, &imported).unwrap();
        let state = || (text(&imported), imported.metadata().unwrap().mode());
        let before = state();
        world.nzbox(&["undo"]).finish().expect_code(1).expect_text("x has a new hard link");
        assert_eq!(state(), before);

        fs::remove_file(&imported).unwrap();
        world.nzbox(&["undo"]).finish().expect_code(0);
        assert_eq!(text(file), "original");
    }
}

#[test]
fn a_guest_cannot_write_what_another_run_would_bring_back_outside_its_grants() {
    let world = World::new();
    let ((lib, grant), own) = (library(&world), write(world.download.join("x"), "precious"));
    fs::hard_link(&own, lib.join("x")).unwrap();
    let removal = world.probe(json!([["remove", lib.join("x")]]), &grant);
    world.probe(json!([["write", own, "junk"]]), &[]);
    world.nzbox(&["undo", id(&removal)]).finish().expect_code(0);
    assert_eq!([text(lib.join("x")), text(own)], ["precious", "junk"]);
}

#[test]
fn undo_says_so_if_a_kept_file_was_written_through_its_other_name() {
    let world = World::new();
    let (own, theirs) = (write(world.download.join("x"), "one"), world.root.join("theirs"));
    fs::hard_link(&own, &theirs).unwrap();
    world.probe(json!([["remove", own]]), &[]);
    write(theirs, "another");
    world.nzbox(&["undo"]).finish().expect_code(0).expect_text("x is back, but has been written meanwhile");
}

#[test]
fn a_link_that_a_pools_cache_does_not_know_yet_is_still_split() {
    if !has_own_mounts() {
        return;
    }
    let mut world = World::of_user();
    let view = Mount::bindfs(world.root.join("view"), "attr_timeout=600,entry_timeout=600");
    let real = give(write(shared_folder(view.below[0].path.join("Film"), USER).join("x"), "kept"), USER, 0o664);
    world.download = view.path.join("Film");
    assert_eq!(world.download.join("x").metadata().unwrap().nlink(), 1);
    fs::hard_link(&real, view.below[0].path.join("outside")).unwrap();
    let report = world.probe(json!([["stat", "$NZBPP_DIRECTORY/x"], ["patch", "$NZBPP_DIRECTORY/x", 0, "junk"]]), &[]);
    assert!(warnings(&report).contains("is now a separate copy"), "{report}");
    assert_eq!([text(real), text(view.below[0].path.join("outside"))], ["junk", "kept"]);
}

/// Runs the probe while another program does `meddle` again and again. Also gives how often that was.
fn probe_beside(world: &World, steps: Vec<Value>, mut meddle: impl FnMut()) -> (Value, usize) {
    std::thread::scope(|scope| {
        let run = scope.spawn(|| world.probe(steps.into(), &[]));
        let rounds = (0..).take_while(|_| !run.is_finished()).map(|_: u64| meddle()).count();
        (run.join().unwrap(), rounds)
    })
}

fn appending(path: impl AsRef<Path>) -> impl FnMut() {
    let mut file = fs::File::options().append(true).open(path).unwrap();
    move || file.write_all(b"x").unwrap()
}

fn two_names(world: &World) -> [PathBuf; 2] {
    let (one, two) = (write(world.download.join("one"), "start"), world.download.join("two"));
    fs::hard_link(&one, &two).unwrap();
    [one, two]
}

/// Two copies that must fail, and two renames that must do nothing.
fn onto_itself([one, two]: &[PathBuf; 2], rounds: usize) -> Vec<Value> {
    let steps =
        [["copy", "rename"].map(|step| json!([step, one, one])), ["copy", "rename"].map(|it| json!([it, one, two]))];
    vec![steps.concat(); rounds].concat()
}

#[track_caller]
fn expect_nothing_done(report: &Value, rounds: usize) {
    assert_eq!(results(report), ["error InvalidInput", "ok"].repeat(2 * rounds));
    assert_eq!((&report["changes"], &report["can_undo"]), (&json!([]), &json!(false)));
}

/// Its size and its times differ from one look to the next.
fn check_a_file_in_mid_write(world: &World, real_download: &Path, are_links_found: bool) {
    let names = two_names(world);
    let (report, mut appended) = probe_beside(world, onto_itself(&names, 10), appending(&names[0]));
    expect_nothing_done(&report, 10);
    if are_links_found {
        let steps = [json!(["chmod", names[0], "600"]), json!(["chmod", names[1], "644"])];
        let (report, more) = probe_beside(world, vec![steps; 10].concat(), appending(&names[0]));
        assert_eq!((results(&report), warnings(&report)), (vec!["ok"; 20], String::new()));
        appended += more;
    }
    let whole = format!("start{}", "x".repeat(appended));
    assert!(["one", "two"].iter().all(|name| text(real_download.join(name)) == whole));
    assert_eq!(real_download.join("one").metadata().unwrap().nlink(), 2);
}

#[test]
fn two_names_stay_one_file_while_another_program_writes_it() {
    let world = World::new();
    check_a_file_in_mid_write(&world, &world.download, true);
}

#[test]
fn two_names_stay_one_file_while_another_program_writes_it_in_a_pool() {
    if !has_own_mounts() {
        return;
    }
    for options in ["", "use_ino", "use_ino,inodecalc=passthrough", "use_ino,inodecalc=path-hash"] {
        let mut world = World::new();
        let pool = Mount::pool(world.root.join("pool"), options);
        world.download = pool.path.join("Film");
        // Through the pool, the test itself would read up to a size that the kernel has cached.
        check_a_file_in_mid_write(&world, &pool.below[1].path.join("Film"), !options.ends_with("path-hash"));
    }
}

#[test]
fn two_names_stay_one_file_while_another_program_links_it() {
    let world = World::new();
    let (names, third) = (two_names(&world), world.root.join("third"));
    let link = || fs::hard_link(&names[0], &third).and_then(|()| fs::remove_file(&third)).unwrap();
    expect_nothing_done(&probe_beside(&world, onto_itself(&names, 100), link).0, 100);
    assert_eq!(names.map(text), ["start", "start"]);
}

#[test]
fn files_on_two_branches_stay_apart_though_they_have_one_number() {
    if !has_own_mounts() {
        return;
    }
    let mut world = World::new();
    let pool = Mount::pool(world.root.join("pool"), "use_ino,inodecalc=passthrough");
    world.download = pool.path.join("Film");
    let outside = [(0, "a"), (1, "b")].map(|(at, name)| {
        let branch = &pool.below[at].path;
        fs::create_dir_all(branch.join(format!("Film/{name}.d"))).unwrap();
        fs::hard_link(write(branch.join("Film").join(name), name), branch.join(name)).unwrap();
        branch.join(name)
    });
    let [a, b, a_folder, b_folder] = ["a", "b", "a.d", "b.d"].map(|name| world.download.join(name));
    assert_eq!(
        [&a, &a_folder].map(|it| it.metadata().unwrap().ino()),
        [&b, &b_folder].map(|it| it.metadata().unwrap().ino())
    );

    let rehearsal = world.probe(json!([["read", a], ["read", b]]), &["--dry-run"]);
    assert_eq!(results(&rehearsal), ["ok a", "ok b"]);

    let mut steps = vec![json!(["patch", a, 0, "junk"]); 50];
    steps.extend([json!(["rename", a, b]), json!(["rename", a_folder, b_folder])]);
    let mut writers = outside.each_ref().map(appending);
    let (report, _) = probe_beside(&world, steps, || writers.iter_mut().for_each(|append| append()));
    assert!(text(&outside[0]).starts_with("ax") && text(&outside[1]).starts_with("bx"));
    assert_eq!(results(&report)[50..], ["ok", "ok"]);
    assert!(!pool.below[0].path.join("Film/a").exists() && !pool.below[0].path.join("Film/a.d").exists());
}

#[test]
fn a_rename_is_recorded_though_a_read_only_branch_still_shows_the_old_name() {
    if !has_own_mounts() {
        return;
    }
    let mut world = World::new();
    let pool = Mount::pool(world.root.join("pool"), "use_ino");
    let [first, second] = [0, 1].map(|at| &pool.below[at].path);
    let branches = format!("{}=RO:{}", first.display(), second.display());
    add_attribute(&pool.path.join(".mergerfs"), "user.mergerfs.branches", branches.as_bytes());
    world.download = pool.path.join("Film");
    write(second.join("Film/a"), "new");
    fs::hard_link(write(first.join("Film/a"), "new"), first.join("imported")).unwrap();
    fs::hard_link(write(second.join("Film/b"), "precious"), second.join("imported")).unwrap();
    let report = world.probe(json!([["rename", "$NZBPP_DIRECTORY/a", "$NZBPP_DIRECTORY/b"]]), &[]);
    fs::remove_file(second.join("imported")).unwrap();
    assert_eq!((text(second.join("Film/b")), &report["changes"][0]["action"]), ("new".into(), &json!("deleted")));
    assert_eq!(files_with("precious", &[second]).len(), 1);
}

#[test]
fn new_contents_never_take_over_a_files_capabilities() {
    if !has_own_mounts() {
        return;
    }
    let world = World::new();
    let (tool, source) = (write(world.download.join("tool"), "tool"), write(world.download.join("source"), "guest's"));
    let may_setuid = [&[1, 0, 0, 2, 0x80][..], &[0; 15]].concat();
    add_attribute(&tool, "security.capability", &may_setuid);
    let has_capability = || rustix::fs::getxattr(&tool, "security.capability", &mut [0; 64]).is_ok();
    world.probe(json!([["copy", source, tool]]), &[]);
    assert_eq!((text(&tool), has_capability()), ("guest's".into(), false));
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!((text(&tool), has_capability()), ("tool".into(), true));
}

#[test]
fn an_undo_that_was_killed_with_a_file_under_two_names_can_be_finished() {
    let world = World::new();
    let file = write(world.download.join("x"), "original");
    world.probe(json!([["patch", file, 0, "tagged"], ["remove", file], ["create", "$NZBPP_DIRECTORY/new"]]), &[]);
    // As a pool brings a file back: it is linked, and then the kept name goes.
    fs::hard_link(&files_with("taggedal", &[&world.home])[0], &file).unwrap();
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!((text(&file), file.metadata().unwrap().nlink()), ("original".into(), 1));
}

#[test]
fn a_run_that_wrote_to_a_file_after_removing_it_is_undone_and_redone() {
    let world = World::new();
    let file = write(world.download.join("x"), "original");
    world.probe(json!([["open", "f", file], ["remove", file], ["write-open", "f", 0, "junk"]]), &[]);
    for _ in 0..2 {
        world.nzbox(&["undo"]).finish().expect_code(0);
        assert_eq!(text(&file), "original");
        world.nzbox(&["redo"]).finish().expect_code(0);
        assert!(!file.exists());
    }
}

#[test]
fn a_write_after_the_removal_of_one_name_can_be_redone() {
    let world = crate::python::world();
    let file = write(world.download.join("a"), "old");
    let source = "import os\nos.chdir(os.environ['NZBPP_DIRECTORY'])\nfile = open('a', 'r+b', 0)\nos.link('a', 'b')\n\
        file.write(b'1')\nos.remove('a')\nfile.write(b'2222')\nfile.close()\nos.rename('b', 'c')\nexit(93)";
    world.run(&write(world.scripts.join("Link.py"), source), &["--sandbox"]).finish().expect_code(0);
    for _ in 0..2 {
        world.nzbox(&["undo"]).finish().expect_code(0);
        assert_eq!(text(&file), "old");
        world.nzbox(&["redo"]).finish().expect_code(0);
        assert_eq!(text(world.download.join("c")), "12222");
    }
}
