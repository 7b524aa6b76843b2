//! What a sandboxed plugin reaches.

use std::fs;

use serde_json::json;

use super::{call, entry, fylr, plugin, serve};
use crate::serve::client::{Served, TOKEN};
use crate::support::server::{Server, response};
use crate::support::{CommandExt, Probe, World, wait_for, write};

#[test]
fn a_wasm_program_reaches_only_its_own_files_until_it_is_granted_more() {
    let (world, remote) = (World::new(), Server::http(None, |_| response("200 OK", "fetched")));
    let outside = write(world.root.join("shelf/a.txt"), "shelved");
    write(world.root.join("demo/own.txt"), "own");
    let files = ["read", "%_exec.pluginDir%/own.txt", "read", outside.to_str().unwrap(), "env", "PATH"];
    let fetch = ["get", &format!("http://{}/", remote.address())];
    let server = serve(&world, json!({"files": entry("probe.wasm", &files), "fetch": entry("probe.wasm", &fetch)}));

    let text = call(&server, "files", b"").text();
    assert!(text.starts_with("own;error ") && text.ends_with(";unset;"), "{text}");
    assert!(call(&server, "fetch", b"").text().starts_with("error "));
    assert_eq!(remote.connections(), 0);

    let log = server.log();
    let advice: Vec<_> = log.lines().filter_map(|line| line.split_once("To allow it: nzbox ")).collect();
    assert_eq!(advice.len(), 2, "{log}");
    for (_, command) in advice {
        world.bare_nzbox().args(shlex::split(command).unwrap()).finish().expect_code(0);
    }
    assert_eq!(call(&server, "files", b"").text(), "own;shelved;unset;");
    assert!(call(&server, "fetch", b"").text().ends_with("fetched"));
}

#[test]
fn no_grant_opens_passwords_or_code() {
    let world = World::new();
    let (info, token) =
        (write(world.root.join("info.yml"), "user_tokens: {root: abc}"), write(world.home.join("token"), "t"));
    let (script, free) = (world.path("scripts/new.sh"), world.path("dst/free"));
    let mut steps: Vec<_> =
        [&info, &token, &world.config].iter().flat_map(|file| ["read", file.to_str().unwrap()]).collect();
    steps.extend([
        "write",
        "%_exec.pluginDir%/manifest.yml",
        "x",
        "write",
        &script,
        "x",
        "write",
        &free,
        "x",
        "env",
        "NZBOX_TOKEN",
    ]);
    plugin(&world, json!({"extensions": {"try": entry("probe.wasm", &steps)}}));
    let args =
        ["fylr", "extension", "try", "--fylr-plugin", "demo", "--fylr-info", "info.yml", "--allow-env", "NZBOX_TOKEN"];
    let tried =
        world.nzbox(&args).args(["--allow-write", &world.path("")]).env("NZBOX_TOKEN", "t").finish().expect_code(0);
    assert!(tried.stdout.matches("error ").count() == 5 && tried.stdout.ends_with(";unset;"), "{tried:?}");
    assert_eq!(fs::read_to_string(free).unwrap(), "x");
}

#[test]
fn limits_stop_a_program_and_its_changes_are_taken_back() {
    let world = World::new();
    let file = write(world.download.join("a.txt"), "old");
    let hog = entry("probe.wasm", &["write", file.to_str().unwrap(), "new", "hog"]);
    let noisy = |build| entry(build, &["efill", "3000000", "print", "done"]);
    plugin(&world, json!({"extensions": {"hog": hog, "noisy": noisy("probe.wasm"), "noisy-native": noisy("probe")}}));
    let args = ["extension", "hog", "--memory", "32", "--allow-write", &world.path("dst")];
    fylr(&world, &args).expect_code(1).expect_text("memory limit of 32 MiB");
    assert_eq!(fs::read_to_string(&file).unwrap(), "old");
    fylr(&world, &["extension", "noisy", "--max-log", "1"]).expect_code(1).expect_text("log limit of 1 MiB");
    let native = fylr(&world, &["extension", "noisy-native", "--max-log", "1"]).expect_code(0).expect_text("left out");
    assert_eq!(native.stdout, "done");
}

#[test]
fn the_next_call_takes_back_the_changes_of_a_killed_one() {
    let world = World::new();
    let file = write(world.download.join("a.txt"), "old");
    let stuck = entry("probe.wasm", &["write", file.to_str().unwrap(), "new", "sleep"]);
    plugin(&world, json!({"extensions": {"stuck": stuck, "other": entry("probe", &["print", "done"])}}));
    let args = ["fylr", "extension", "stuck", "--fylr-plugin", "demo", "--allow-write", &world.path("dst")];
    let mut killed = world.nzbox(&args).start();
    wait_for("the change", || (fs::read_to_string(&file).unwrap() == "new").then_some(()));
    killed.signal(rustix::process::Signal::KILL);
    killed.exit_code();

    fylr(&world, &["extension", "other"]).expect_code(0);
    assert_eq!(fs::read_to_string(&file).unwrap(), "old");
}

#[test]
fn what_is_meant_for_the_sandbox_never_runs_outside_it() {
    let world = World::new();
    let mark = world.path("ran");
    let (script, python) =
        (write(world.root.join("demo/fake.wasm"), format!("#!/bin/sh\ntouch {mark}")), format!("open({mark:?}, 'w')"));
    fs::set_permissions(script, std::os::unix::fs::PermissionsExt::from_mode(0o755)).unwrap();
    write(world.root.join("demo/mark.py"), &python);
    plugin(
        &world,
        json!({"extensions": {
            "fake": entry("fake.wasm", &[]),
            "native": entry("probe", &["write", &mark, ""]),
            "inline": entry("python3", &["-c", &python]),
            "script": entry("python3", &["mark.py"]),
        }}),
    );
    fylr(&world, &["extension", "fake"]).expect_code(1).expect_text("fake.wasm");
    world.nzbox(&["grant", "fylr:demo", "--sandbox"]).finish().expect_code(0);
    fylr(&world, &["extension", "native"]).expect_code(1).expect_text("denied");
    fylr(&world, &["extension", "inline"]).expect_code(1).expect_text("one of the plugin's scripts");
    fylr(&world, &["extension", "script"]).expect_code(1);
    assert!(!fs::exists(&mark).unwrap());
    fylr(&world, &["extension", "script", "--native"]).expect_code(0);
    assert!(fs::exists(&mark).unwrap());
}

#[test]
fn the_server_keeps_its_token_and_its_plugins_from_strangers() {
    let world = World::new();
    let folder = plugin(
        &world,
        json!({"extensions": {"wasm": entry("probe.wasm", &["print", "page"]), "shell": entry("sh", &["-c", "test -e ../nzbget.conf || echo unseen"])}}),
    );
    let steps = json!([["write", folder.join("manifest.yml"), "rewritten"]]);
    world.add_probe(Probe::Sandboxed, "A", steps, json!({"kind": "SCHEDULER"}));
    world.nzbox(&["grant", "A", "--allow-write", "."]).finish().expect_code(0);
    let server = Served::start(&world, &["--sandbox-plugins", "--fylr-plugin", folder.to_str().unwrap()]);

    let page = server.send(&format!("GET {}?access_token={TOKEN}", super::url("wasm")), &[], b"").expect(200);
    assert_eq!(page.header("content-security-policy"), Some("sandbox"));
    assert_eq!(server.send("GET /health", &[], b"").header("connection"), Some("close"));
    assert!(call(&server, "shell", b"").text().contains("unseen"));
    assert!(server.post("/api/v1/extensions/A/run", &json!({"kind": "scheduler"})).text().contains("never writable"));
}

#[test]
fn a_caller_learns_of_its_own_denials_but_nothing_about_the_host() {
    let world = World::new();
    write(world.root.join("nzbox/nzbox/grants.json"), "{}");
    world.nzbox(&["history"]).finish().expect_text("moved too deep");
    let mut deny = entry("probe.wasm", &["write", &world.path("a"), "x", "exit", "1"]);
    deny["exec"]["commands"][0].as_object_mut().unwrap().remove("stdout");
    let server = serve(&world, json!({"deny": deny}));
    let text = call(&server, "deny", b"").text();
    assert!(text.contains("| denied writing") && !text.contains("too deep"), "{text}");
    world.nzbox(&["history", "--json"]).finish().expect_text("too deep");
}

#[test]
fn a_plugins_run_is_in_the_history_and_can_be_undone() {
    let world = World::new();
    let note = write(world.root.join("shelf/note"), "before");
    write(world.root.join("info.yml"), "api_user_access_token: a-users-token\nheaders: {Cookie: [id=a-cookie]}");
    let says_token = entry("sh", &["-c", "echo a-users-token id=a-cookie >&2; exit 3"]);
    let writes = entry("probe.wasm", &["write", note.to_str().unwrap(), "after", "env", "ANSWER"]);
    plugin(&world, json!({"extensions": {"write": writes, "fail": says_token}}));
    fylr(&world, &["extension", "write", "--allow-write", &world.path("shelf")]).expect_code(0).expect_text("unset;");
    fylr(&world, &["extension", "fail", "--fylr-info", &world.path("info.yml")]).expect_code(1);

    let runs = world.nzbox(&["history", "--json"]).finish().json();
    let brief =
        |run: &serde_json::Value| json!(["extension", "subject", "runtime", "outcome", "log"].map(|key| &run[key]));
    assert_eq!(
        brief(&runs[0]),
        json!(["fylr:demo", "fail", "native", "failure", [{"level": "info", "text": "******** ********"}]])
    );
    assert_eq!(brief(&runs[1]), json!(["fylr:demo", "write", "wasm", "success", []]), "an answer is not kept");
    assert_eq!(fs::read_to_string(&note).unwrap(), "after");
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!(fs::read_to_string(&note).unwrap(), "before");
}
