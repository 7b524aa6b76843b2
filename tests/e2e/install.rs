//! `nzbox install`, `remove`, `list` and `check`, and stock NZBGet running what was installed.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::json;

use crate::support::nzbget::{Nzbget, parameter};
use crate::support::{CommandExt, World, guest, snapshot, write};

#[test]
fn stock_nzbget_runs_the_cleanup_example() {
    let world = World::new();
    let installed = world.nzbox(&["install"]).arg(guest("cleanup.wasm")).finish().expect_code(0);
    let turn_on = installed.stdout.lines().find_map(|line| line.strip_suffix("(older versions)")).unwrap();
    world.configure(&format!("{}\nCleanup/Cleanup.nzbox:Keep=keep.nfo", turn_on.trim()));

    let nzbget = Nzbget::start(&world);
    let files =
        [("film.mkv", 300_000), ("film.sample.mkv", 1000), ("film.nfo", 10), ("keep.nfo", 10), ("site.url", 10)];
    let entry = nzbget.download("Movie", "", &files);
    assert_eq!(
        entry["ScriptStatuses"],
        json!([{"Name": "Cleanup/Cleanup.nzbox", "Status": "SUCCESS"}]),
        "{}",
        nzbget.log()
    );
    assert_eq!(parameter(&entry, "CleanupRemoved"), Some("3"));
    assert!(snapshot(&world.root.join("dst/Movie"), false).keys().eq(["film.mkv", "keep.nfo"]));

    let templates = nzbget.get("/jsonrpc/configtemplates?=true");
    assert!(
        templates.contains("Delete sample videos (yes, no).") && templates.contains("#SampleMaxMB=200"),
        "{templates}"
    );
    world.nzbox(&["undo"]).finish().expect_code(0).expect_text("Undid 3 changes of Cleanup's run");
}

#[test]
fn an_update_is_atomic_and_keeps_settings_and_remove_leaves_nothing() {
    let world = World::new();
    world.configure("Cleanup:JunkEndings=.xyz");
    let config = fs::read(&world.config).unwrap();
    world.nzbox(&["install"]).arg(guest("cleanup.wasm")).finish().expect_text("Installed Cleanup");
    world.nzbox(&["grant", "Cleanup", "--timeout", "99"]).finish().expect_code(0);
    let installed = snapshot(&world.scripts, false);

    write(world.root.join("broken/manifest.json"), r#"{"name": "Cleanup", "kind": "SCAN", "main": "x.wasm"}"#);
    write(world.root.join("broken/x.wasm"), wat::parse_str("(component)").unwrap());
    world.nzbox(&["install", "broken"]).finish().expect_code(1).expect_text("no entry point");
    assert_eq!(snapshot(&world.scripts, false), installed);

    world.nzbox(&["install"]).arg(guest("cleanup.wasm")).finish().expect_text("Updated Cleanup");
    world.nzbox(&["grant", "Cleanup"]).finish().expect_text("--timeout 99");
    assert_eq!((snapshot(&world.scripts, false), fs::read(&world.config).unwrap()), (installed, config));
    let (junk, _) = (write(world.download.join("a.xyz"), "x"), write(world.download.join("a.nfo"), "x"));
    assert_eq!(
        world.run("cleanup".as_ref(), &[]).finish().json()["changes"],
        json!([{"action": "deleted", "path": junk, "reversible": true}])
    );

    world.nzbox(&["remove", "Cleanup"]).finish().expect_code(0);
    assert!(snapshot(&world.scripts, false).is_empty());
    world.nzbox(&["grant", "Cleanup"]).finish().expect_text("no grants");
    world.nzbox(&["remove", "Cleanup"]).finish().expect_code(2);
}

#[test]
fn an_update_loses_no_file_of_the_operators() {
    let world = World::new();
    write(world.root.join("Up/manifest.json"), r#"{"kind": "POST-PROCESSING", "main": "up.wasm"}"#);
    fs::copy(guest("cleanup.wasm"), world.root.join("Up/up.wasm")).unwrap();
    write(world.root.join("Up/shipped.cfg"), "shipped");
    world.nzbox(&["install", "Up"]).finish().expect_code(0);
    let inner = world.scripts.join("Up/sandboxed");
    let hidden = write(inner.join(".env"), "own");
    fs::set_permissions(&hidden, fs::Permissions::from_mode(0o600)).unwrap();
    let is_kept = |source| world.nzbox(&["install", source]).finish().expect_code(0).stdout.contains("kept");
    assert!(!is_kept("scripts/Up") && hidden.metadata().unwrap().permissions().mode() & 0o777 == 0o600);
    for name in [".env", "added.cfg", "shipped.cfg"] {
        write(inner.join(name), "own");
        assert!(!is_kept("scripts/Up"));
        let said = world.nzbox(&["install", "Up"]).finish().expect_code(0).stdout;
        let kept = said.lines().find_map(|line| Some(line.split_once("is kept in ")?.1)).expect(&said);
        assert_eq!(fs::read_to_string(format!("{kept}/Up/sandboxed/{name}")).unwrap(), "own");
    }
    fs::remove_file(world.root.join("Up/shipped.cfg")).unwrap();
    assert!(!is_kept("Up"));
}

#[test]
fn what_nzbox_did_not_install_is_left_alone() {
    let world = World::new();
    write(world.scripts.join("Cleanup.py"), "### NZBGET POST-PROCESSING SCRIPT");
    world.nzbox(&["install"]).arg(guest("cleanup.wasm")).finish().expect_code(2).expect_text("is in the way");
    world.nzbox(&["remove", "Cleanup"]).finish().expect_code(2).expect_text("did not install");
    world.bare_nzbox().arg("install").arg(guest("cleanup.wasm")).finish().expect_code(2).expect_text("give --config");
    assert!(snapshot(&world.scripts, false).keys().eq(["Cleanup.py"]));
}

#[test]
fn the_stub_finds_its_home_and_never_runs_anything_else() {
    for home in ["home", "a home with 'spaces'"] {
        let world = World::new();
        world.nzbox(&["install", "--home", home]).arg(guest("same-c.wasm")).finish().expect_code(0);
        let stub = world.scripts.join("same-c/same-c.nzbox");
        // NZBGet 26 gives a file its own path once more.
        let start = || Command::new(&stub).arg(&stub).env_clear().env("NZBPP_DIRECTORY", &world.download).finish();
        start().expect_code(95);
        world.nzbox(&["history", "--home", home]).finish().expect_text("same-c     post");
        fs::remove_dir_all(world.scripts.join("same-c/sandboxed")).unwrap();
        start().expect_code(94).expect_text("this install is damaged");
        world.nzbox(&["remove", "same-c"]).finish().expect_code(0);
    }
}

#[test]
fn completions_and_man_pages_cover_the_commands() {
    let world = World::new();
    for shell in ["bash", "zsh", "fish"] {
        world.nzbox(&["completions", shell]).finish().expect_code(0).expect_text("allow-write");
    }
    world.nzbox(&["man-pages", "man"]).finish().expect_code(0);
    assert!(["nzbox.1", "nzbox-grant.1"].iter().all(|page| world.root.join("man").join(page).is_file()));
}

#[test]
fn list_and_check_say_what_is_there_and_compile_nothing() {
    let world = World::with_empty_home();
    fs::copy(guest("notify.wasm"), world.scripts.join("n.wasm")).unwrap();
    write(
        world.scripts.join("Old.sh"),
        "### NZBGET SCAN/FEED SCRIPT\n### TASK TIME: noon\n### OPTIONS\n#Password=hunter2\n",
    );
    write(world.scripts.join("Broken/manifest.json"), "{");

    let list = world.nzbox(&["list", "--json"]).finish().expect_code(0).json();
    let (notify, old) = (&list["extensions"][0], &list["extensions"][1]);
    assert_eq!(
        [&notify["name"], &notify["runtime"], &notify["options"][0]["name"], &notify["commands"][0]["name"]],
        ["Notify", "wasm", "Url", "Test"]
    );
    assert_eq!(
        json!([old["kinds"], old["runtime"], old["options"][0]["default"]]),
        json!([["scan", "feed"], "native", "********"])
    );
    assert_eq!(list["skipped"][0]["path"], world.path("scripts/Broken"));
    assert!(!world.home.exists());

    world.nzbox(&["list"]).finish().expect_text("Skipped").expect_text("manifest.json:1: not valid JSON");
    world.nzbox(&["check", "Broken"]).finish().expect_code(1).expect_text("not valid JSON");
    world.nzbox(&["check", "Old"]).finish().expect_code(0).expect_text("\"noon\" is not a time");
    world.nzbox(&["check", "Old"]).env("PATH", "/nowhere").finish().expect_code(1).expect_text("bash is not on PATH");
}
