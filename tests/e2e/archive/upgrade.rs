//! `nzbox setup app`.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;

use super::{archive, nzbox_in, unpack};
use crate::support::nzbget::Nzbget;
use crate::support::{CommandExt, World, disks, entries_below, guest, wait_for, write};

/// Another release: its program differs, it lacks a page, and it has a runtime named `runtime` too.
fn other_release(world: &World, runtime: &str) -> PathBuf {
    let folder = unpack(world, runtime);
    fs::File::options().append(true).open(folder.join("bin/nzbox")).unwrap().write_all(runtime.as_bytes()).unwrap();
    fs::remove_file(folder.join("docs/wit.md")).unwrap();
    write(folder.join("lib/nzbox").join(runtime).join("file"), runtime);
    let list = "rm SHA256SUMS; find * -type f | xargs sha256sum >../list; mv ../list SHA256SUMS";
    Command::new("sh").args(["-c", list]).current_dir(&folder).finish().expect_code(0);
    folder
}

fn is_program_of(release: &Path, app: &Path) -> bool {
    fs::read(app.join("bin/nzbox")).unwrap() == fs::read(release.join("bin/nzbox")).unwrap()
}

fn names_in(folder: &Path) -> Vec<PathBuf> {
    let mut names: Vec<_> = entries_below(folder).iter().map(fs::DirEntry::path).collect();
    names.sort();
    names
}

#[test]
fn nzbget_keeps_running_its_extensions_across_an_upgrade() {
    let (world, (started, go)) = (World::new(), ("dst/First/started", "dst/First/go"));
    let (old, new, app) = (unpack(&world, "old"), other_release(&world, "new"), world.root.join("app"));
    nzbox_in(&old, &world, &["setup", "app", "app"]).expect_code(0).expect_text("Installed");
    let steps = json!([["write", world.path(started), ""], ["wait-for", world.path(go)], ["remove", world.path(go)]]);
    let options = json!([{"name": "Steps", "value": steps.to_string()}]);
    write(
        world.root.join("Wait/manifest.json"),
        json!({"kind": "POST", "main": "probe.wasm", "options": options}).to_string(),
    );
    fs::copy(guest("probe.wasm"), world.root.join("Wait/probe.wasm")).unwrap();
    write(
        world.root.join("Done.py"),
        "### NZBGET POST-PROCESSING SCRIPT ###\n# Ends.\n### NZBGET POST-PROCESSING SCRIPT ###\nexit(93)\n",
    );
    for extension in ["Wait", "Done.py", "app/examples/cleanup.wasm"] {
        nzbox_in(&app, &world, &["install", extension]).expect_code(0);
    }
    world.configure("Extensions=Wait/Wait.nzbox,Done/Done.nzbox,Cleanup/Cleanup.nzbox\nScriptOrder=Wait/Wait.nzbox");

    let nzbget = Nzbget::start(&world);
    nzbget.begin_download("First", "", &[("film.mkv", 1000), ("film.nfo", 10)]);
    wait_for("the first extension to start", || world.root.join(started).exists().then_some(()));
    nzbox_in(&new, &world, &["setup", "app", "app"]).expect_code(0).expect_text("Upgraded");
    assert!(is_program_of(&new, &app));
    fs::remove_dir_all(old).and_then(|()| fs::remove_dir_all(new)).unwrap();
    write(world.root.join(go), "");

    let entry = wait_for("the download", || nzbget.call("history").get(0).cloned());
    let statuses: Vec<_> = entry["ScriptStatuses"].as_array().unwrap().iter().map(|it| &it["Status"]).collect();
    assert_eq!(statuses, ["SUCCESS"; 3], "{}", nzbget.log());
    assert!(!world.root.join("dst/First/film.nfo").exists());
}

#[test]
fn an_upgrade_removes_only_what_an_install_put_there() {
    let world = World::new();
    let app = world.root.join("app");
    nzbox_in(&unpack(&world, "first"), &world, &["setup", "app", "app"]).expect_code(0);
    let own = write(app.join("docs/my notes.txt"), "mine");
    let has = |names: [&str; 3]| names.map(|name| app.join("lib/nzbox").join(name).exists());
    for runtime in ["a", "b", "c"] {
        nzbox_in(&other_release(&world, runtime), &world, &["setup", "app", "app"]).expect_code(0);
    }
    assert_eq!(has(["a", "b", "c"]), [false, true, true], "the one before may still be running");
    assert!(own.exists() && !app.join("docs/wit.md").exists() && !app.join("lib/nzbox/.staging").exists());
}

#[test]
fn a_damaged_archive_or_a_wrong_place_changes_nothing() {
    let world = World::new();
    let (old, new, app) = (unpack(&world, "old"), other_release(&world, "new"), world.root.join("app"));
    nzbox_in(&old, &world, &["setup", "app", "app"]).expect_code(0);
    let before = names_in(&world.root);
    for (place, why) in
        [("dst/app", "a download could replace"), (".", "holds other files"), ("new", "from there already")]
    {
        nzbox_in(&new, &world, &["setup", "app", place]).expect_code(2).expect_text(why);
    }
    world.nzbox(&["setup", "app", "app"]).finish().expect_code(2).expect_text("not in an unpacked archive");
    write(new.join("examples/cleanup.wasm"), "cut short");
    nzbox_in(&new, &world, &["setup", "app", "app"]).expect_code(1).expect_text("cleanup.wasm: it does not match");
    write(new.join("SHA256SUMS"), format!("{0}  bin/nzbox\n{0}  ../nzbget.conf\n", "0".repeat(64)));
    nzbox_in(&new, &world, &["setup", "app", "app"]).expect_code(1).expect_text("SHA256SUMS:2");
    assert!(is_program_of(&old, &app) && names_in(&world.root) == before);
}

#[test]
fn an_install_replaces_no_file_of_the_users_and_follows_no_link_out() {
    let world = World::new();
    let (old, new, app) = (other_release(&world, "old"), unpack(&world, "new"), world.root.join("app"));
    let readme = write(world.root.join("cargo/README.md"), "mine");
    write(world.root.join("cargo/bin/nzbox"), "built by Cargo");
    nzbox_in(&new, &world, &["setup", "app", "cargo"]).expect_code(2).expect_text("holds other files");
    nzbox_in(&new, &world, &["setup", "app", "nzbox"]).expect_code(2).expect_text("grants and history");

    nzbox_in(&old, &world, &["setup", "app", "app"]).expect_code(0);
    let page = write(app.join("docs/wit.md"), "mine");
    nzbox_in(&new, &world, &["setup", "app", "app"]).expect_code(2).expect_text("docs/wit.md is in the way");
    assert_eq!([readme, page].map(|file| fs::read_to_string(file).unwrap()), ["mine"; 2]);

    let outside = ["precious", "install.md"].map(|name| write(world.root.join("private").join(name), "private"));
    fs::remove_dir_all(app.join("docs")).unwrap();
    std::os::unix::fs::symlink("../private", app.join("docs")).unwrap();
    writeln!(fs::File::options().append(true).open(app.join(".nzbox-files")).unwrap(), "docs/precious").unwrap();
    nzbox_in(&new, &world, &["setup", "app", "app"]).expect_code(1).expect_text("app/docs");
    assert_eq!(outside.map(|file| fs::read_to_string(file).unwrap()), ["private"; 2]);
}

#[test]
fn no_grant_lets_a_guest_write_in_the_programs_folder() {
    let world = World::new();
    let (unpacked, app) = (unpack(&world, "new"), world.root.join("opt/app"));
    nzbox_in(&unpacked, &world, &["setup", "app", "opt/app"]).expect_code(0);
    let files = ["lib/nzbox/.staging", ".nzbox-files", "lib/systemd/new", "../free"].map(|name| app.join(name));
    let lines = files.iter().map(|file| format!("try: open({file:?}, 'w').write('guest')\nexcept OSError: pass\n"));
    write(world.scripts.join("Write.py"), lines.collect::<String>() + "exit(93)");
    let run = ["run", "scripts/Write.py", "--sandbox", "--dir", "dst/Film", "--allow-write", &world.path("opt")];
    nzbox_in(&app, &world, &run).expect_code(0);
    assert_eq!(files.map(|file| fs::read(file).is_ok_and(|it| it == b"guest")), [false, false, false, true]);
    nzbox_in(&unpacked, &world, &["install", "opt/app/examples/cleanup.wasm"]).expect_text("delete that archive");
}

#[test]
fn an_upgrade_that_is_killed_leaves_a_whole_program_and_can_be_run_again() {
    let world = World::new();
    let (old, new, app) = (unpack(&world, "old"), other_release(&world, "new"), world.root.join("app"));
    nzbox_in(&old, &world, &["setup", "app", "app"]).expect_code(0);
    let files = fs::read_to_string(new.join("SHA256SUMS")).unwrap().lines().count();
    write(world.scripts.join("Done.py"), "exit(93)");
    // The record comes first. The program is the last of the listed files, and the list comes after it.
    for (nth, release) in [(files / 2, &old), (files + 1, &old), (files + 2, &new)] {
        let mut strace = Command::new("strace");
        let call = "/^renameat";
        strace.args([
            "-qq",
            "-o/dev/null",
            &format!("-etrace={call}"),
            &format!("-einject={call}:signal=KILL:when={nth}"),
        ]);
        assert_eq!(strace.arg(new.join("bin/nzbox")).args(["setup", "app"]).arg(&app).finish().code, None);
        assert!(is_program_of(release, &app), "killed at {nth}");
        nzbox_in(&app, &world, &["run", "scripts/Done.py", "--sandbox", "--dir", "dst/Film"]).expect_code(0);
    }
    nzbox_in(&new, &world, &["setup", "app", "app"]).expect_code(0);
    Command::new("sha256sum").args(["--check", "--quiet", "SHA256SUMS"]).current_dir(&app).finish().expect_code(0);
    assert!(!app.join("docs/wit.md").exists());
}

#[test]
fn it_installs_on_a_pool_and_says_why_not_on_a_noexec_disk_or_through_a_link() {
    archive();
    if !disks::has_own_mounts() {
        return;
    }
    let world = World::new();
    let (old, new) = (unpack(&world, "old"), other_release(&world, "new"));
    std::os::unix::fs::symlink(disks::shared_folder(world.root.join("roots"), 0), world.root.join("link")).unwrap();
    std::os::unix::fs::lchown(world.root.join("link"), Some(disks::USER), None).unwrap();
    nzbox_in(&new, &world, &["setup", "app", "link"]).expect_code(2).expect_text("another user's link");
    let pool = disks::Mount::pool(world.root.join("pool"), "");
    for release in [&old, &new] {
        nzbox_in(release, &world, &["setup", "app", "pool/app"]).expect_code(0);
        assert!(is_program_of(release, &pool.path.join("app")));
    }
    let disk = disks::Mount::disk(world.root.join("data"), 1000);
    disks::run("mount", &["-oremount,noexec".as_ref(), &disk.path]);
    nzbox_in(&new, &world, &["setup", "app", "data/app"]).expect_code(2).expect_text("noexec");
    assert_eq!(names_in(&disk.path.join("app")), [] as [PathBuf; 0]);
}
