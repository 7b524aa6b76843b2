//! Grants, settings, the history, an installed extension, a case, and a guest for WIT 1.0.0.

use std::io::{Read, Write};
use std::process::Command;

use serde_json::Value;

use super::{history, recorded_for, release, world_of_release};
use crate::support::server::Server;
use crate::support::{CommandExt, World, guest, write};

#[test]
fn grants_and_settings_open_whole_and_outlast_a_change() {
    let world = world_of_release();
    let expected = format!(
        "--allow-read {} --allow-write {} --allow-net example.org:443 --allow-rpc listgroups --allow-rpc-admin config \
         --allow-env TZ --timeout 60 --memory 64 --max-log 1 --max-line 2 --max-open-files 30 --max-written 40 \
         --max-changes 50 --max-module 60 --compile-timeout 700 --max-connections 8 --net-timeout 9",
        world.path("shelf"),
        world.path("library")
    );
    let flags = |args: &[&str]| {
        let shown = world.nzbox(args).finish().expect_code(0).stdout;
        shown.lines().skip(1).map(str::trim).collect::<Vec<_>>().join(" ")
    };
    for _ in ["as written", "after a change"] {
        assert_eq!(flags(&["grant", "Cleanup"]), expected);
        assert_eq!([flags(&["grant", "Old"]), flags(&["grant", "Other"])], ["--sandbox", "--native"]);
        assert_eq!(flags(&["settings"]), "--undo-days 30 --undo-size 100");
        let checked = world.nzbox(&["check", "Cleanup", "--json"]).finish().json();
        assert_eq!(checked["grants"]["limits"]["timeout"], 60, "they are still this extension's");
        flags(&["grant", "Sorter", "--timeout", "5"]);
    }
}

#[test]
fn the_history_opens_whole() {
    let world = world_of_release();
    let (then, now): (Vec<Value>, _) = (recorded_for(&world, "history.json"), history(&world));
    assert_eq!((then.len(), now.len()), (4, 4));
    for (then, now) in then.iter().zip(&now) {
        for (field, value) in then.as_object().unwrap() {
            assert_eq!(&now[field], value, "{field}");
        }
    }
}

#[test]
fn an_installed_extension_starts_as_the_daemon_starts_it() {
    let world = world_of_release();
    let launcher = world.launcher(&world.scripts);
    let mut started = Command::new(world.scripts.join("Cleanup/Cleanup.nzbox"));
    started.env_clear().envs(launcher.get_envs().filter_map(|(name, value)| Some((name, value?))));
    started.finish().expect_code(93).expect_text("[NZB] NZBPR_CleanupRemoved=1");
    assert!(!world.download.join("film.nfo").exists() && history(&world)[0]["runtime"] == "wasm");
}

#[test]
fn a_case_passes() {
    let world = World::new();
    let mut test = world.nzbox(&["test", "--extension"]);
    test.arg(guest("cleanup.wasm")).arg(release()).finish().expect_code(0).expect_text("1 passed");
}

#[test]
fn a_guest_for_wit_1_0_0_can_call_all_of_it() {
    let world = World::new();
    write(world.download.join("a"), "text");
    let echo = Server::tcp(|mut stream| {
        let mut word = [0; 4];
        stream.read_exact(&mut word).and_then(|()| stream.write_all(&word)).unwrap();
    });
    let flags = ["--allow-net", &echo.address(), "--option", &format!("Port={}", echo.port)];
    let report = world.run(&guest("wit-1-0-0.wasm"), &flags).env("TZ", "CET-1").finish().json();
    let lines: Vec<_> = report["log"].as_array().unwrap().iter().map(|entry| entry["text"].as_str().unwrap()).collect();
    assert_eq!(lines, ["variables: true", "files: 4 600 true", "time-zone: 3600 false CET", "tcp: ping true"]);
    assert!(report["outcome"] == "success" && world.download.join("c").exists());
}
