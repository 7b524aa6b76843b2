//! `nzbox grant` and `revoke`, and what denials say.

use std::fs;
use std::process::Command;

use serde_json::json;

use crate::support::{CommandExt, NZBOX, Probe, World, guest, results, write};

#[test]
fn a_denial_prints_once_the_command_that_lifts_it() {
    let world = World::new();
    let library = world.path("my 'library'; touch hacked");
    fs::create_dir(&library).unwrap();
    let steps = json!((0..20).map(|number| json!(["write", format!("{library}/{number}"), "x"])).collect::<Vec<_>>());
    let extension = world.add_probe(Probe::Sandboxed, "Sorter", steps, json!({"kind": "POST-PROCESSING"}));
    let launch = || world.launcher(&extension).env("NZBPO_LIBRARY", &library).finish();

    let output = launch().stdout;
    let commands: Vec<_> = output.lines().filter_map(|line| line.split_once("To allow it: nzbox ")).collect();
    assert_eq!(commands.len(), 1, "{output}");
    let mut shell = Command::new("sh");
    shell
        .current_dir(&world.root)
        .env_remove("NZBOX_HOME")
        .args(["-c", &format!("{NZBOX} {}", commands[0].1)])
        .finish()
        .expect_code(0);
    assert!(!launch().stdout.contains("denied") && !world.root.join("hacked").exists());
    assert_eq!(fs::read_dir(&library).unwrap().count(), 20);

    world
        .nzbox(&["revoke", "sorter", "--allow-write", "/elsewhere"])
        .finish()
        .expect_code(2)
        .expect_text("it has --allow-write");
    world.nzbox(&["revoke", "sorter", "--allow-write", &library]).finish().expect_code(0).expect_text("no grants");
    world.nzbox(&["grant", "sorter", "--sandbox", "--timeout", "9"]).finish().expect_code(0);
    assert!(world.nzbox(&["revoke", "sorter"]).finish().stdout.ends_with("\n  --sandbox\n"));
    launch().expect_text("denied writing");
}

#[test]
fn asking_grants_nothing_and_a_namesake_gets_nothing() {
    let world = World::new();
    let film = write(world.root.join("library/film"), "film");
    let manifest = json!({"kind": "POST-PROCESSING", "name": "Sorter", "permissions": [{"allow": "read", "value": film, "reason": "To look."}]});
    let steps = json!([["read", film], ["read", "$NZBOP_TEMPDIR/token"], ["write", "$NZBOP_TEMPDIR/token", "mine"]]);
    let extension = world.add_probe(Probe::Sandboxed, "Sorter", steps, manifest);
    world
        .nzbox(&["check", "Sorter"])
        .finish()
        .expect_text(&format!("nzbox grant Sorter --allow-read {}", film.display()));
    assert_eq!(results(&world.run(&extension, &[]).finish().json())[0], "error PermissionDenied");

    world.nzbox(&["grant", "Sorter", "--allow-read", "library", "--memory", "64"]).finish().expect_text("--memory 64");
    world.nzbox(&["check", "Sorter"]).finish().expect_text("(granted)");
    assert_eq!(results(&world.run(&extension, &[]).finish().json())[..2], ["ok film", "ok mine"]);

    let stranger = world.root.join("stranger");
    fs::rename(&extension, &stranger).unwrap();
    let finished = world.run(&stranger, &[]).finish().expect_text("do not apply here");
    assert_eq!(results(&finished.json())[..2], ["error PermissionDenied", "error NotFound"]);
}

#[test]
fn secrets_and_the_hosts_environment_are_withheld_until_granted() {
    let world = World::new();
    let dump = world.download.join("dump");
    let variables = || {
        let mut launcher = world.launcher(&guest("probe.wasm"));
        launcher.env("NZBPO_STEPS", json!([["dump", dump], ["args"]]).to_string()).env("NZBOP_UNPACK", "yes");
        launcher.env("NZBPO_Größe", "日本=語").env("NZBPO_EMPTY", "");
        for name in [
            "NZBOP_CONTROLPASSWORD",
            "NZBOP_Server1.Password",
            "NZBOP_OTHER_APIKEY",
            "NZBPR_Other:Key",
            "NZBPR_OTHER_KEY",
            "AWS_KEY",
        ] {
            launcher.env(name, "SECRET");
        }
        launcher.finish().expect_text(&format!("= ok {}\n", guest("probe.wasm").display()));
        fs::read_to_string(&dump).unwrap()
    };
    assert!(
        !variables().contains("SECRET")
            && !variables().contains("\"PATH\"")
            && variables().contains(r#""NZBOP_UNPACK":"yes""#)
    );
    world
        .nzbox(&["grant", "probe", "--allow-env", "AWS_KEY", "--allow-env", "NZBOP_CONTROLPASSWORD"])
        .finish()
        .expect_code(0);
    assert_eq!((variables().matches("SECRET").count(), variables().contains(r#""AWS_KEY":"SECRET""#)), (1, true));
}

#[test]
fn a_damaged_or_newer_store_stops_the_run_and_is_not_overwritten() {
    let world = World::new();
    for (text, problem) in
        [("{\"version\": 1,\n", "grants.json:2:"), (r#"{"version": 99, "x": 1}"#, "a newer nzbox wrote this")]
    {
        let file = write(world.home.join("grants.json"), text);
        world.launcher(&guest("probe.wasm")).finish().expect_code(94).expect_text(problem);
        world.nzbox(&["grant", "probe", "--timeout", "5"]).finish().expect_code(1).expect_text(problem);
        assert_eq!(fs::read_to_string(file).unwrap(), text);
    }
}

#[test]
fn a_strangers_source_is_not_built_to_be_looked_at() {
    let world = World::new();
    write(world.root.join("source/Cargo.toml"), "");
    for args in [&["check", "source"][..], &["install", "./source"], &["run", "source", "--dir", "dst", "--dry-run"]] {
        world.nzbox(args).finish().expect_code(1).expect_text("building it is not sandboxed");
    }
}
