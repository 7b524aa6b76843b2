//! Names that a stranger chooses, of downloads and of extensions, lead to nothing more.

use serde_json::json;

use crate::support::{CommandExt, Probe, World, guest, results, write};

#[test]
fn a_bar_in_an_nzbs_name_mounts_nothing() {
    let world = World::new();
    let (key, merged) =
        (write(world.root.join("private/key"), "key"), write(world.root.join("nzb/b.nzb.queued"), "nzb"));
    let listed = format!("{}|{}|{}|{}", world.path("nzb/x"), world.path("private"), key.display(), merged.display());
    let mut launcher = world.launcher(&guest("probe.wasm"));
    launcher.env("NZBPP_QUEUEDFILE", listed).env("NZBOP_NZBDIR", world.path("nzb"));
    let finished = launcher.env("NZBPO_STEPS", json!([["read", key], ["read", merged]]).to_string()).finish();
    finished.expect_text("= error PermissionDenied\n[INFO] = ok nzb");
}

#[test]
fn a_download_named_like_a_category_does_not_open_the_library() {
    let world = World::new();
    let film = write(world.root.join("dst/Movies/old.mkv"), "film");
    for folder in ["dst/Movies", "dst"] {
        let mut launcher = world.launcher(&guest("probe.wasm"));
        launcher.env("NZBPP_DIRECTORY", world.path(folder)).env("NZBOP_Category1.Name", "Movies");
        launcher.env("NZBPO_STEPS", json!([["remove", film]]).to_string()).finish().expect_text("denied writing");
    }
    assert!(film.exists());
}

#[test]
fn a_download_named_like_the_daemons_own_folder_does_not_open_that() {
    let world = World::new();
    let state = write(world.root.join("dst/queue/history"), "state");
    let mut launcher = world.launcher(&guest("probe.wasm"));
    launcher.env("NZBPP_DIRECTORY", world.path("dst/queue")).env("NZBOP_QUEUEDIR", world.path("dst/queue"));
    launcher.env("NZBPO_STEPS", json!([["remove", state]]).to_string()).finish().expect_text("never writable");
}

#[test]
fn neither_a_move_nor_a_new_name_takes_a_script_out_of_the_sandbox() {
    let world = World::new();
    let manifest =
        |name: &str| write(world.scripts.join("a/manifest.json"), json!({"name": name, "kind": "SCAN"}).to_string());
    let runtime = |path: &str| world.nzbox(&["check", "--json", path]).finish().json()["runtime"].clone();
    write(world.scripts.join("a/main.py"), "");
    manifest("First");
    world.nzbox(&["grant", "First", "--sandbox"]).finish().expect_code(0);
    manifest("Second");
    assert_eq!([runtime("scripts/a"), runtime("scripts/a/main.py")], ["python"; 2]);
    manifest("First");
    std::fs::rename(world.scripts.join("a"), world.scripts.join("b")).unwrap();
    assert_eq!(runtime("scripts/b"), "python");
}

#[test]
fn the_incoming_folder_takes_no_links() {
    let world = World::new();
    write(world.root.join("nzb/a.nzb"), "");
    let steps = json!([
        ["symlink", "a.nzb", "$NZBNP_DIRECTORY/link"],
        ["mkdir", "$NZBOP_TEMPDIR/made"],
        ["symlink", "x", "$NZBOP_TEMPDIR/made/link"],
        ["rename", "$NZBOP_TEMPDIR/made", "$NZBNP_DIRECTORY/made"],
    ]);
    let report = world.probe(steps, &["--kind", "scan", "--file", "nzb/a.nzb"]);
    assert_eq!(results(&report), ["error PermissionDenied", "ok", "ok", "error PermissionDenied"]);
}

#[test]
fn a_namesake_or_a_successor_does_not_get_the_private_folder() {
    let world = World::new();
    let steps = json!([["read", "$NZBOP_TEMPDIR/token"], ["write", "$NZBOP_TEMPDIR/token", "mine"]]);
    let source = world.root.join("source");
    std::fs::rename(
        world.add_probe(Probe::Sandboxed, "A", steps, json!({"kind": "POST-PROCESSING", "name": "A"})),
        &source,
    )
    .unwrap();
    let found = |extension: &str| results(&world.run(extension.as_ref(), &[]).finish().json())[0].to_owned();
    world.nzbox(&["install", "source"]).finish().expect_code(0);
    assert_eq!([found("A"), found("A"), found("source")], ["error NotFound", "ok mine", "error NotFound"]);
    world.nzbox(&["remove", "A"]).finish().expect_text("Its own data is kept in");
    world.nzbox(&["install", "source"]).finish().expect_code(0);
    assert_eq!(found("A"), "error NotFound");
}

#[test]
fn a_default_that_the_daemon_would_fill_with_a_secret_stops_the_run() {
    let world = World::new();
    let extension = world.add_probe(
        Probe::Sandboxed,
        "A",
        json!("$${RequiredDir}{ControlPassword}"),
        json!({"kind": "POST-PROCESSING"}),
    );
    world.launcher(&extension).finish().expect_code(94).expect_text("could fill in with a secret");
}
