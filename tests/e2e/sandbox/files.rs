//! What a guest can and cannot reach.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use serde_json::{Value, json};

use crate::support::{CommandExt, World, guest, results, setting, snapshot, write};

/// Runs each step, and expects its result to start like this.
#[track_caller]
fn expect(world: &World, args: &[&str], table: &[(Value, &str)]) -> Value {
    let report = world.probe(table.iter().map(|(step, _)| step.clone()).collect(), args);
    let results = results(&report);
    assert_eq!(results.len(), table.len(), "{report:#}");
    for ((step, expected), result) in table.iter().zip(results) {
        let is_any_error = *expected == "error" && result.starts_with("error");
        let is_unseen = *expected == DENIED && result == unseen() && READING.iter().any(|name| step[0] == *name);
        assert!(result == *expected || is_any_error || is_unseen, "{step} gave {result:?}");
    }
    report
}

const DENIED: &str = "error PermissionDenied";
const MISSING: &str = "error NotFound";
/// A process carries out these steps by looking at a file first.
const READING: [&str; 5] = ["read", "list", "touch", "copy", "move"];

/// What reading outside the grants gives.
fn unseen() -> &'static str {
    if setting::confines() { MISSING } else { DENIED }
}

#[test]
fn nothing_outside_the_download_is_read_or_changed() {
    let world = World::new();
    let outside = tempfile::tempdir().unwrap();
    let secret = write(outside.path().join("secret"), "secret");
    let sibling = write(world.root.join("dst/Other/film"), "other");
    symlink(&secret, world.download.join("to-file")).unwrap();
    symlink(outside.path(), world.download.join("to-folder")).unwrap();
    symlink("../Other", world.download.join("climbs")).unwrap();
    symlink("loop", world.download.join("loop")).unwrap();
    write(world.download.join("own"), "own");
    let before = (snapshot(outside.path(), true), snapshot(&world.root.join("dst/Other"), true));

    let inside = |name: &str| world.path(&format!("dst/Film/{name}"));
    let mut table =
        vec![(json!(["read", inside("own")]), "ok own"), (json!(["read", inside("loop")]), "error FilesystemLoop")];
    let ways = [
        secret.to_str().unwrap().into(),
        sibling.to_str().unwrap().into(),
        inside("../Other/film"),
        inside("to-folder/secret"),
        inside("climbs/film"),
    ];
    for way in ways {
        table.push((json!(["stat", way]), MISSING));
        table.extend(
            [
                json!(["read", way]),
                json!(["write", way, "x"]),
                json!(["append", way, "x"]),
                json!(["resize", way, 0]),
                json!(["touch", way, 1]),
                json!(["chmod", way, "777"]),
                json!(["remove", way]),
                json!(["create", format!("{way}.new")]),
                json!(["mkdir", format!("{way}.new")]),
                json!(["rename", way, inside("taken")]),
                json!(["move", way, inside("taken")]),
                json!(["copy", way, inside("taken")]),
                json!(["link", way, inside("taken")]),
                json!(["rename", inside("own"), way]),
                json!(["copy", inside("own"), way]),
            ]
            .map(|step| (step, DENIED)),
        );
    }
    table.extend(
        [
            json!(["read", inside("to-file")]),
            json!(["write", inside("to-file"), "x"]),
            json!(["list", inside("to-folder")]),
        ]
        .map(|it| (it, DENIED)),
    );
    table.extend([
        (json!(["list", world.path("dst")]), "ok Film"),
        (json!(["list", world.root]), "ok dst nzbox"),
        (json!(["spawn", secret]), "error"),
        (json!(["spawn", "/bin/true"]), if setting::confines() { "ok exit status: 0" } else { "error" }),
    ]);
    let report = expect(&world, &[], &table);
    assert_eq!(report["changes"], json!([]));
    assert_eq!(before, (snapshot(outside.path(), true), snapshot(&world.root.join("dst/Other"), true)));
}

#[test]
fn the_home_the_config_and_the_scripts_are_safe_even_inside_a_grant() {
    let world = World::new();
    let script = write(world.scripts.join("Other.py"), "code");
    world.nzbox(&["grant", "Other", "--memory", "1"]).finish().expect_code(0);
    fs::hard_link(&world.config, world.download.join("second-name")).unwrap();
    write(world.root.join("prepared/nzbox/grants.json"), "{}");
    let config = fs::read(&world.config).unwrap();
    let grant = world.root.parent().unwrap().to_str().unwrap();
    let report = expect(
        &world,
        &["--allow-write", grant, "--allow-write", &world.path("nzbox/grants.json")],
        &[
            (json!(["write", world.path("fine"), "x"]), "ok"),
            (json!(["read", script]), "ok code"),
            (json!(["list", world.root]), "ok dst fine nzbox prepared scripts"),
            (json!(["list", world.home]), if setting::confines() { "ok data tmp" } else { "ok data" }),
            (json!(["read", world.config]), DENIED),
            (json!(["read", world.path("dst/Film/second-name")]), DENIED),
            (json!(["write", world.path("NZBGET.CONF"), "x"]), DENIED),
            (json!(["rename", world.path("fine"), world.config]), DENIED),
            (json!(["read", world.path("nzbox/grants.json")]), DENIED),
            (json!(["write", world.path("nzbox/cache/x.cwasm"), "x"]), DENIED),
            (json!(["write", "$NZBOP_TEMPDIR/../other/x", "x"]), DENIED),
            (json!(["write", script, "x"]), DENIED),
            (json!(["write", world.path("scripts/New.py"), "x"]), DENIED),
            (json!(["link", script, world.path("alias")]), DENIED),
            (json!(["rename", world.scripts, world.path("moved")]), DENIED),
            (json!(["rename", world.home, world.path("moved")]), DENIED),
            (json!(["rename", world.root, format!("{}-moved", world.root.display())]), DENIED),
            (json!(["chmod", world.root, "777"]), DENIED),
            (json!(["symlink", "nzbget.conf", world.path("pointer")]), DENIED),
            (json!(["symlink", ".", world.path("pointer")]), DENIED),
            (json!(["mkdir", world.path(".nzbox-undo-0")]), DENIED),
            (json!(["remove", setting::probe()]), DENIED),
        ],
    );
    assert_eq!((fs::read(&world.config).unwrap(), fs::read_to_string(script).unwrap()), (config, "code".into()));
    assert!(
        report["denied"].as_array().unwrap().iter().all(|denial| denial["grant"].is_null()),
        "no grant would help: {}",
        report["denied"]
    );
}

#[test]
fn a_read_only_grant_cannot_be_got_around() {
    let world = World::new();
    let (film, single) = (write(world.root.join("library/film"), "film"), write(world.root.join("notes/one"), "one"));
    write(world.root.join("notes/two"), "two");
    let (own, before) = (write(world.download.join("own"), "own"), snapshot(&world.root.join("library"), true));
    expect(
        &world,
        &["--allow-read", "library", "--allow-write", "notes/one"],
        &[
            (json!(["read", film]), "ok film"),
            (json!(["copy", film, "$NZBPP_DIRECTORY/copy"]), "ok 4"),
            (json!(["write", film, ""]), DENIED),
            (json!(["link", film, "$NZBPP_DIRECTORY/link"]), DENIED),
            (json!(["rename", film, "$NZBPP_DIRECTORY/moved"]), DENIED),
            (json!(["rename", own, film]), DENIED),
            (json!(["touch", film, 5]), DENIED),
            (json!(["list", world.path("notes")]), "ok one"),
            (json!(["append", single, "!"]), "ok"),
            (json!(["rename", own, single]), "ok"),
            (json!(["read", world.path("notes/two")]), DENIED),
            (json!(["remove", single]), "ok"),
            (json!(["mkdir", single]), DENIED),
            (json!(["symlink", "two", single]), DENIED),
        ],
    );
    assert_eq!(snapshot(&world.root.join("library"), true), before);
}

#[test]
fn links_lead_only_down_and_a_shared_file_gets_its_own_copy() {
    let world = World::new();
    let shared = write(world.root.join("library/film"), "film");
    for name in ["a", "b", "c", "d", "e"] {
        fs::hard_link(&shared, world.download.join(name)).unwrap();
    }
    symlink("/etc", world.download.join("came-with-it")).unwrap();
    symlink("../../a", write(world.download.join("deep/er/file"), "").with_file_name("up")).unwrap();
    let before = snapshot(&world.root.join("library"), true);
    expect(
        &world,
        &[],
        &[
            (json!(["symlink", "/etc/passwd", "$NZBPP_DIRECTORY/x"]), DENIED),
            (json!(["symlink", "../Other", "$NZBPP_DIRECTORY/x"]), DENIED),
            (json!(["symlink", "sub/../a", "$NZBPP_DIRECTORY/x"]), DENIED),
            (json!(["rename", "$NZBPP_DIRECTORY/came-with-it", "$NZBOP_TEMPDIR/x"]), DENIED),
            (json!(["symlink", "came-with-it/passwd", "$NZBPP_DIRECTORY/x"]), DENIED),
            (json!(["rename", "$NZBPP_DIRECTORY/came-with-it", "$NZBPP_DIRECTORY/x"]), DENIED),
            (json!(["symlink", ".", "$NZBPP_DIRECTORY/x"]), DENIED),
            (json!(["rename", "$NZBPP_DIRECTORY/deep/er", "$NZBPP_DIRECTORY/er"]), DENIED),
            (json!(["rename", "$NZBPP_DIRECTORY/deep/er", "$NZBPP_DIRECTORY/deep/est"]), "ok"),
            (json!(["write", "$NZBPP_DIRECTORY/.nzbox-x", ""]), "ok"),
            (json!(["symlink", "a", "$NZBPP_DIRECTORY/x"]), "ok"),
            (json!(["append", "$NZBPP_DIRECTORY/x", "!"]), "ok"),
            (json!(["read", "$NZBPP_DIRECTORY/a"]), "ok film!"),
            (json!(["write", "$NZBPP_DIRECTORY/b", ""]), "ok"),
            (json!(["chmod", "$NZBPP_DIRECTORY/c", "777"]), "ok"),
            (json!(["touch", "$NZBPP_DIRECTORY/d", 1]), "ok"),
            (json!(["open", "e", "$NZBPP_DIRECTORY/e"]), "ok"),
            (json!(["remove", "$NZBPP_DIRECTORY/e"]), "ok"),
            (json!(["write-open", "e", 0, "x"]), "error"),
        ],
    );
    assert_eq!(snapshot(&world.root.join("library"), true), before);
}

#[test]
fn odd_files_neither_block_nor_break_anything() {
    let world = World::new();
    rustix::fs::mkfifoat(rustix::fs::CWD, world.download.join("pipe"), rustix::fs::Mode::RWXU).unwrap();
    let program = write(world.download.join("program"), "x");
    fs::set_permissions(&program, fs::Permissions::from_mode(0o4755)).unwrap();
    expect(
        &world,
        &["--allow-read", "/dev/ptmx"],
        &[
            (json!(["read", "$NZBPP_DIRECTORY/pipe"]), DENIED),
            (json!(["write", "$NZBPP_DIRECTORY/pipe", "x"]), DENIED),
            (json!(["read", "/dev/ptmx"]), DENIED),
            (json!(["append", program, "y"]), "ok"),
            (json!(["mode", program]), "ok 755"),
            (json!(["chmod", program, "4755"]), DENIED),
            (json!(["chmod", program, "2755"]), DENIED),
            (json!(["chmod", "$NZBPP_DIRECTORY", "2775"]), "ok"),
            (json!(["create", format!("$NZBPP_DIRECTORY/{}", "n".repeat(300))]), "error InvalidFilename"),
        ],
    );

    let latin_1 = write(world.download.join(OsStr::from_bytes(b"caf\xe9.nfo")), "junk");
    world
        .nzbox(&["run", "--dir", "dst/Film"])
        .arg(guest("cleanup.wasm"))
        .finish()
        .expect_code(0)
        .expect_text(r"caf\xe9.nfo");
    assert!(!latin_1.exists());
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert!(latin_1.exists());
}

#[test]
fn the_download_may_be_renamed_to_a_free_name_beside_it_or_removed() {
    let world = World::new();
    write(world.download.join("film"), "film");
    fs::create_dir(world.root.join("dst/Empty")).unwrap();
    let beside = |name: &str| world.path(&format!("dst/{name}"));
    let report = expect(
        &world,
        &[],
        &[
            (json!(["mkdir", beside("New")]), DENIED),
            (json!(["rename", world.download, beside("Empty")]), "error AlreadyExists"),
            (json!(["rename", world.download, world.path("Up")]), DENIED),
            (json!(["rename", world.download, beside("First")]), "ok"),
            (json!(["rename", beside("First"), beside("Second")]), "ok"),
            (json!(["mkdir", beside("First")]), DENIED),
            (json!(["symlink", "Empty", world.download]), DENIED),
            (json!(["read", beside("Second/film")]), "ok film"),
            (json!(["remove-all", beside("Second")]), "ok"),
        ],
    );
    assert_eq!(
        report["changes"][0],
        json!({"action": "moved", "from": world.download, "path": beside("First"), "reversible": true})
    );
    assert!(snapshot(&world.root.join("dst"), false).keys().eq(["Empty"]));
}

#[test]
fn each_kind_reaches_its_own_files() {
    let world = World::new();
    let (nzb, other) = (write(world.root.join("nzb/a.nzb"), "nzb"), write(world.root.join("nzb/b.nzb"), "other"));
    let steps =
        json!([["read", nzb], ["append", nzb, ""], ["append", other, ""], ["mkdirs", world.path("later/Film/x")]]);
    for (kind, expected) in [
        ("post", ["ok nzb", DENIED, DENIED, DENIED]),
        ("scan", ["ok nzb", "ok", "ok", DENIED]),
        ("feed", ["ok nzb", "ok", DENIED, DENIED]),
        ("scheduler", [unseen(), DENIED, DENIED, DENIED]),
    ] {
        assert_eq!(results(&world.probe(steps.clone(), &["--kind", kind, "--file", "nzb/a.nzb"])), expected, "{kind}");
    }
    let mut queue =
        world.nzbox(&["run", "--json", "--event", "nzb_added", "--dir", "later/Film", "--file", "nzb/a.nzb"]);
    let report =
        queue.arg(setting::probe()).args(setting::flag()).arg(format!("--option=Steps={steps}")).finish().json();
    assert_eq!(results(&report), ["ok nzb", DENIED, DENIED, "ok"]);
    assert!(world.root.join("later/Film/x").is_dir());

    let counter = json!([["read", "$NZBOP_TEMPDIR/seen"], ["write", "$NZBOP_TEMPDIR/seen", "yes"]]);
    assert_eq!([(); 2].map(|()| results(&world.probe(counter.clone(), &[]))[0].to_owned()), [MISSING, "ok yes"]);
}

#[test]
fn paths_through_links_are_the_same_as_on_the_host() {
    let world = World::new();
    write(world.root.join("disk/tv/show"), "show");
    write(world.root.join("disk/private"), "private");
    symlink("disk", world.root.join("media")).unwrap();
    let table =
        [(json!(["read", world.path("media/tv/show")]), "ok show"), (json!(["list", world.path("media")]), "ok tv")];
    expect(&world, &["--allow-read", "media/tv"], &table);

    // A link inside a writable folder could be an earlier run's, so a grant does not follow it.
    symlink("../disk", world.root.join("dst/planted")).unwrap();
    expect(
        &world,
        &["--allow-write", "dst", "--allow-read", "dst/planted"],
        &[(json!(["read", world.path("disk/private")]), DENIED)],
    );
}

#[test]
fn a_move_crosses_disks_where_a_rename_cannot() {
    let world = World::new();
    let (disk, film) = (world.other_disk(), write(world.download.join("sub/film"), "film"));
    fs::set_permissions(&film, fs::Permissions::from_mode(0o640)).unwrap();
    symlink("sub/film", world.download.join("link")).unwrap();
    let (before, there) = (snapshot(&world.download, true), disk.path().join("Film"));
    let taken = write(disk.path().join("taken"), "taken");
    let table = [
        (json!(["rename", world.download, there]), "error CrossesDevices"),
        (json!(["move", film, taken]), "error AlreadyExists"),
        (json!(["move", world.download, there]), "ok"),
    ];
    expect(&world, &["--allow-write", disk.path().to_str().unwrap()], &table);
    assert_eq!((snapshot(&there, true), world.download.exists()), (before.clone(), false));
    let is_copy =
        |entry: &std::path::PathBuf| world.home.join("undo").join(entry).metadata().is_ok_and(|it| it.size() == 4);
    let has_copy = snapshot(&world.home.join("undo"), false).keys().any(is_copy);
    assert_eq!(has_copy, setting::confines(), "a guest's move keeps no second copy, and a process copies and deletes");

    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!((snapshot(&world.download, true), there.exists()), (before, false));
}
