//! The incoming folder, the schedule and reloads.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::client::Served;
use super::{add, post_event};
use crate::support::{CommandExt, Probe, World, results, wait_for, write};

fn first_result(server: &Served) -> Value {
    server.get("/api/v1/results?wait=100").json()["results"][0].take()
}

#[test]
fn the_incoming_folder_is_scanned_on_request_or_watched() {
    let world = World::new();
    add(&world, "Scan", "SCAN", json!([["print", "[NZB] PRIORITY=50"]]));
    world.configure("Extensions=Scan\nNzbDirFileAge=0\nNzbDirInterval=1");
    write(world.root.join("nzb/tv/a.nzb"), "x");
    let server = Served::start(&world, &[]);
    let subject = server.post("/api/v1/scan", &json!({})).expect(200).json()["chains"][0]["subject"].take();
    let queued = world.path("nzb/tv/a.nzb.queued");
    assert_eq!(json!([subject["file"], subject["category"], subject["priority"]]), json!([queued, "tv", 50]));
    drop(server);

    let server = Served::start(&world, &["--watch"]);
    write(world.root.join("nzb/b.nzb"), "x");
    let result = first_result(&server);
    assert_eq!(
        json!([result["source"], result["chain"]["subject"]["file"]]),
        json!(["scanner", world.path("nzb/b.nzb.queued")])
    );
    world.bare_nzbox().args(["serve", "--listen", "0", "--watch"]).finish().expect_code(2).expect_text("NzbDir");
}

#[test]
fn the_schedule_runs_unless_it_is_left_to_the_daemon() {
    let world = World::new();
    world.add_probe(
        Probe::Sandboxed,
        "Timed",
        json!([["var", "NZBSP_TASKID"]]),
        json!({"kind": "SCHEDULER", "taskTime": "*"}),
    );
    world.configure("Extensions=Timed");
    let server = Served::start(&world, &["--no-schedule"]);
    server.post("/api/v1/extensions/Timed/run", &json!({"kind": "scheduler", "task": 9})).expect(200);
    assert_eq!(server.get("/api/v1/results?wait=1").json()["results"], json!([]));
    drop(server);

    let result = first_result(&Served::start(&world, &[]));
    assert_eq!((&result["source"], results(&result["report"])), (&json!("schedule"), vec!["ok 0"]));
}

#[test]
fn it_reloads_on_request_and_on_sighup_and_survives_a_broken_config() {
    let world = World::new();
    add(&world, "One", "POST-PROCESSING", json!([]));
    add(&world, "Two", "POST-PROCESSING", json!([]));
    let server = Served::start(&world, &[]);
    let runs = || server.post("/api/v1/events", &post_event(&world)).json()["reports"].as_array().unwrap().len();
    assert_eq!(runs(), 0);

    world.configure("Extensions=One");
    assert_eq!(server.post("/api/v1/reload", &json!({})).expect(200).json()["extensions"][1]["name"], "Two");
    assert_eq!(runs(), 1);
    world.configure("Extensions=One,Two");
    server.process.signal(Signal::HUP);
    wait_for("the reload", || (runs() == 2).then_some(()));

    world.configure("Extensions=\nEventInterval=soon");
    server.post("/api/v1/reload", &json!({})).expect_error(422, "EventInterval");
    assert_eq!(runs(), 2);
    assert!(server.get("/metrics").text().contains("nzbox_reloads_total{outcome=\"failure\"} 1"));
}

#[test]
fn it_reloads_when_a_script_folder_changes_or_appears() {
    let world = World::new();
    let server = Served::start(&world, &[]);
    let await_status = |name: &str, status| {
        wait_for(name, || (server.get(&format!("/api/v1/extensions/{name}")).status == status).then_some(()));
    };
    add(&world, "Added", "SCAN", json!([]));
    await_status("Added", 200);
    fs::remove_dir_all(&world.scripts).unwrap();
    await_status("Added", 404);
    for name in ["InNewFolder", "AfterThat"] {
        add(&world, name, "SCAN", json!([]));
        await_status(name, 200);
    }
}
