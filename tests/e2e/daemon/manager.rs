//! NZBGet 26's Extension Manager. Its Update and Delete both remove an extension's folder, and Update then unpacks the
//! catalogue's copy in its place.

use std::fs;

use serde_json::{Value, json};

use super::{listed, python_extension};
use crate::support::{CommandExt, World, guest, write};

fn install(world: &World, author: &str) -> crate::support::Finished {
    let source = python_extension(world.root.join("Tidy"), json!({"author": author, "version": "1.0"}));
    world.nzbox(&["install"]).arg(source).finish().expect_code(0)
}

fn daemons_manifest(world: &World) -> Value {
    fs::read_to_string(world.scripts.join("Tidy/manifest.json")).unwrap().parse().unwrap()
}

#[test]
fn update_is_not_offered_and_an_update_made_anyway_is_told_and_can_be_sandboxed_again() {
    let world = crate::python::world();
    install(&world, "first");
    world.nzbox(&["grant", "Tidy", "--sandbox", "--timeout", "99"]).finish().expect_code(0);
    assert_eq!(json!([listed(&world)["daemon_runtime"], listed(&world)["warnings"]]), json!(["python", []]));
    // The page offers the button if this sorts before the catalogue's version.
    let shown = daemons_manifest(&world)["version"].take();
    assert!(["99.0", "v99.0"].iter().all(|newer| shown.as_str().unwrap() > *newer), "{shown}");

    fs::remove_dir_all(world.scripts.join("Tidy")).unwrap();
    let updated = python_extension(world.scripts.join("Tidy"), json!({"author": "first", "version": "2.0"}));
    write(updated.join(".hidden"), "kept");
    assert_eq!(listed(&world)["daemon_runtime"], "native");
    for command in [&["list"][..], &["check", "scripts/Tidy"]] {
        let said = world.nzbox(command).finish().expect_text("native, not sandboxed");
        said.expect_text("has replaced the Tidy that nzbox installed").expect_text("nzbox install");
    }

    world.nzbox(&["install"]).arg(&updated).finish().expect_code(0).expect_text("is kept in");
    assert_eq!(json!([listed(&world)["daemon_runtime"], listed(&world)["version"]]), json!(["python", "2.0"]));
    assert_eq!(crate::support::files_with("kept", &[&world.scripts]).len(), 1);
    world.nzbox(&["grant", "Tidy"]).finish().expect_text("--timeout 99");
}

#[test]
fn grants_and_data_end_with_their_extension() {
    for way in ["install", "remove", "manager", "update"] {
        let world = crate::python::world();
        world.configure(&format!("ShellOverride=.py={}", crate::support::NZBOX));
        install(&world, "first");
        world.nzbox(&["grant", "Tidy", "--allow-write", "library"]).finish().expect_code(0);
        let secret = write(world.home.join("data/tidy/token"), "secret");
        if way != "update" {
            fs::remove_dir_all(world.scripts.join("Tidy")).unwrap();
        }
        match way {
            "remove" => drop(world.nzbox(&["remove", "Tidy"]).finish().expect_code(0).expect_text("gone already")),
            "manager" => drop(python_extension(world.scripts.join("Tidy"), json!({"author": "second"}))),
            _ => drop(install(&world, "second").expect_text("does not get the grants of the earlier Tidy")),
        }
        if way == "manager" {
            let checked = world.nzbox(&["check", "scripts/Tidy", "--json"]).finish().json();
            assert_eq!(checked["grants"]["allow"], json!({}));
        }
        let granted = world.nzbox(&["grant", "Tidy", "--timeout", "5"]).finish().expect_code(0);
        assert!(!granted.stdout.contains("library") && !secret.exists(), "{way}: {granted:?}");
    }
}

#[test]
fn grants_do_not_pass_to_another_authors_script_in_the_same_place() {
    let world = World::new();
    let folder = python_extension(world.scripts.join("Tidy"), json!({"author": "first"}));
    world.nzbox(&["grant", "Tidy", "--timeout", "99"]).finish().expect_code(0);
    let limits = || world.nzbox(&["check", "Tidy", "--json"]).finish().json()["grants"]["limits"].take();
    python_extension(folder.clone(), json!({"author": "first", "version": "2"}));
    assert_eq!(limits(), json!({"timeout": 99}));
    python_extension(folder, json!({"author": "second"}));
    assert_eq!(limits(), json!({}));
    world.nzbox(&["list"]).finish().expect_text("for the one by \"first\"");
}

#[test]
fn list_and_grant_say_when_nzbget_would_pass_nzbox_by() {
    let nzbox = crate::support::NZBOX;
    for (line, runtime) in [("", "native"), ("py=", "native"), (".PY=", "native"), (".sh=sh; .py=", "python")] {
        let world = World::new();
        python_extension(world.scripts.join("Tidy"), json!({}));
        world.configure(&format!("ShellOverride={line}{nzbox}"));
        let granted = world.nzbox(&["grant", "Tidy", "--sandbox"]).finish().expect_code(0);
        assert_eq!(granted.stderr.contains("NZBGet starts it by itself"), runtime == "native", "{line}");
        assert_eq!(json!([listed(&world)["runtime"], listed(&world)["daemon_runtime"]]), json!(["python", runtime]));
    }
}

#[test]
fn list_says_when_nzbget_could_not_start_an_install_or_has_another_home() {
    let world = World::new();
    world.nzbox(&["install", "--home", "other"]).arg(guest("same-c.wasm")).finish().expect_code(0);
    world.nzbox(&["list"]).finish().expect_text(&format!("it has the grants in {}", world.path("other")));
    write(world.scripts.join("same-c/same-c.nzbox"), "#!/nowhere/nzbox\n");
    world.nzbox(&["list"]).finish().expect_text("NZBGet cannot start it: /nowhere/nzbox is not there");
    assert_eq!(listed(&world)["daemon_runtime"], Value::Null);
}

#[test]
fn the_page_masks_a_password_and_finds_the_translations() {
    let world = crate::python::world();
    let options = json!([{"name": "Key", "type": "password"}, {"name": "MailPassword", "type": "password"}]);
    let source = python_extension(world.root.join("Tidy"), json!({"options": options}));
    let messages =
        json!({"about": {"message": "<b>Räumt auf</b>"}, "key_desc": {"message": "Schlüssel"}, "key": "Key"});
    write(source.join("_locales/de/messages.json"), messages.to_string());
    world.nzbox(&["install"]).arg(source).finish().expect_code(0);

    let options = daemons_manifest(&world)["options"].take();
    assert_eq!([&options[0]["displayName"], &options[1]["displayName"]], ["Key (password)", "MailPassword"]);
    let messages = fs::read_to_string(world.scripts.join("Tidy/_locales/de/messages.json")).unwrap();
    let harmless = json!({"about": {"message": "‹b›Räumt auf‹/b›"}, "key_desc": {"message": "Schlüssel"}});
    assert_eq!(messages.parse::<Value>().unwrap(), harmless);
}

#[test]
fn install_says_so_if_an_earlier_grant_keeps_it_out_of_the_sandbox() {
    let world = World::new();
    world.nzbox(&["grant", "Tidy", "--native"]).finish().expect_code(0);
    install(&world, "first").expect_text("it is not sandboxed");
}
