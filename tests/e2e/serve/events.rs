//! Events of every kind, the history and undo.

use std::fs;

use serde_json::{Value, json};

use super::client::Served;
use super::{add, add_commands, command, post_event};
use crate::support::{CommandExt, World, results, write};

const EVENTS: &str = "/api/v1/events";

#[test]
fn extensions_are_listed_as_on_the_command_line() {
    let world = World::new();
    add_commands(&world);
    write(world.scripts.join("Broken/manifest.json"), "{");
    let (server, listed) = (Served::start(&world, &[]), world.nzbox(&["list", "--json"]).finish().json());
    assert_eq!(server.get("/api/v1/extensions").expect(200).json(), listed);
    assert_eq!(server.get("/api/v1/extensions/native").expect(200).json(), listed["extensions"][1]);
    assert_eq!(listed["skipped"].as_array().unwrap().len(), 1);
}

#[test]
fn a_chain_answers_with_real_directives_and_the_history_masks_them() {
    let world = World::new();
    add(&world, "First", "POST-PROCESSING", json!([["print", "[NZB] NZBPR_*Unpack:Password=hunter22"]]));
    add(&world, "Second", "POST-PROCESSING", json!([["var", "NZBPP_SCRIPTSTATUS"], ["exit", 94]]));
    world.configure("Extensions=First,Second");
    let server = Served::start(&world, &[]);

    let chain = server.post(EVENTS, &post_event(&world)).expect(200).json();
    assert_eq!((&chain["outcome"], results(&chain["reports"][1])), (&json!("failure"), vec!["ok SUCCESS"]));
    assert_eq!(chain["subject"]["parameters"]["*Unpack:Password"], "hunter22");
    assert_eq!(chain["reports"][0]["directives"][0]["value"], "hunter22");

    let history = server.get("/api/v1/history").expect(200);
    assert_eq!(history.json()["runs"][1]["id"], chain["reports"][0]["id"]);
    assert!(!history.text().contains("hunter22") && !server.log().contains("hunter22"));
    assert_eq!(server.get("/api/v1/history?limit=1").json()["runs"].as_array().unwrap().len(), 1);

    let metrics = server.get("/metrics").expect(200).text();
    for line in [
        r#"nzbox_runs_total{extension="Second",kind="post",outcome="failure"} 1"#,
        r#"nzbox_run_duration_seconds_bucket{kind="post",le="+Inf"} 2"#,
        r#"nzbox_http_responses_total{status="200"} 3"#,
        "nzbox_extensions 2",
    ] {
        assert!(metrics.lines().any(|own| own == line), "no {line} in {metrics}");
    }

    let schemas = server.get("/api/v1/openapi.json").json()["components"]["schemas"].take();
    let keys = |map: &Value| map.as_object().unwrap().keys().cloned().collect::<std::collections::BTreeSet<_>>();
    for (schema, value) in [("Chain", &chain), ("Download", &chain["subject"]), ("Report", &chain["reports"][0])] {
        assert_eq!(keys(&schemas[schema]["properties"]), keys(value), "{schema} in openapi.json");
    }
}

#[test]
fn scan_feed_scheduler_and_command_events_arrive() {
    let world = World::new();
    add(&world, "Scan", "SCAN", json!([["print", "[NZB] CATEGORY=tv"]]));
    add(&world, "Feed", "FEED", json!([["var", "NZBFP_FILENAME"], ["var", "NZBFP_TITLE"]]));
    add(&world, "Timed", "SCHEDULER", json!([["var", "NZBSP_TASKID"]]));
    add_commands(&world);
    world.configure("Extensions=Scan,Feed");
    let (server, file) = (Served::start(&world, &[]), write(world.root.join("nzb/a.nzb"), "x"));

    assert_eq!(
        server.post(EVENTS, &json!({"kind": "scan", "scan": {"file": file}})).json()["subject"]["category"],
        "tv"
    );
    let feed = server.post(EVENTS, &json!({"kind": "feed", "feed": 1, "file": file})).json();
    assert_eq!(results(&feed["reports"][0])[0], format!("ok {}", file.display()));
    let item = server.post(EVENTS, &json!({"kind": "feed", "item": {"feed": 1, "title": "Film"}})).json();
    assert_eq!((results(&item["reports"][0])[1], &item["outcome"]), ("ok Film", &json!("success")));
    let task = server.post("/api/v1/extensions/Timed/run", &json!({"kind": "scheduler", "task": 3})).json();
    assert_eq!(results(&task), ["ok 3"]);
    let pressed = server.post("/api/v1/extensions/Native/run", &command(json!([["var", "NZBCP_COMMAND"]]))).json();
    assert_eq!((results(&pressed), &pressed["outcome"]), (vec!["ok Go"], &json!("success")));
}

#[test]
fn queue_events_are_handed_in_and_only_downloaded_is_waited_for() {
    let world = World::new();
    add(&world, "Queued", "QUEUE", json!([["var", "NZBNA_EVENT"]]));
    world.configure("Extensions=Queued");
    let server = Served::start(&world, &[]);
    let event = |event| json!({"kind": "queue", "event": event, "download": {"id": 7, "directory": world.download}});

    let start = server.get("/api/v1/results").expect(200).json();
    assert_eq!((&start["results"], &start["missed"]), (&json!([]), &json!(false)));
    server.post(EVENTS, &event("NZB_ADDED")).expect(202);
    let page = server.get(&format!("/api/v1/results?after={}&wait=100", start["next"])).json();
    let result = &page["results"][0];
    assert_eq!(
        json!([result["source"], result["event"], result["number"]]),
        json!(["queue", "NZB_ADDED", page["next"]])
    );
    assert_eq!(results(&result["chain"]["reports"][0]), ["ok NZB_ADDED"]);

    let chain = server.post(EVENTS, &event("NZB_DOWNLOADED")).expect(200).json();
    assert_eq!(results(&chain["reports"][0]), ["ok NZB_DOWNLOADED"]);
    let after = format!("/api/v1/results?after={}", page["next"]);
    assert_eq!(server.get(&after).json(), json!({"results": [], "next": page["next"], "missed": false}));
    drop(server);
    assert_eq!(Served::start(&world, &[]).get(&after).json()["missed"], true);
}

#[test]
fn a_dry_run_touches_nothing_and_a_real_one_can_be_undone() {
    let world = World::new();
    let file = write(world.download.join("a.txt"), "old");
    add(&world, "Edit", "POST-PROCESSING", json!([["write", file, "new"]]));
    let (server, text) = (Served::start(&world, &[]), || fs::read_to_string(&file).unwrap());
    let run = |dry_run: bool| {
        let mut event = post_event(&world);
        event["dry_run"] = dry_run.into();
        server.post("/api/v1/extensions/Edit/run", &event).expect(200).json()
    };
    assert_eq!((run(true)["fate"].take(), text()), (json!("simulated"), "old".into()));

    let path = || format!("/api/v1/history/{}", run(false)["id"].as_str().unwrap());
    let first = path();
    assert_eq!(text(), "new");
    server.post(&format!("{}/undo", &first[..first.len() - 1]), &json!({})).expect_error(404, "no run has");
    assert_eq!(server.post(&format!("{first}/undo"), &json!({})).expect(200).json()["fate"], "undone");
    assert_eq!((server.get(&first).json()["fate"].take(), text()), (json!("undone"), "old".into()));
    assert_eq!(server.post(&format!("{first}/redo"), &json!({})).expect(200).json()["fate"], "kept");
    assert_eq!(text(), "new");

    let second = path();
    write(&file, "edited since");
    server.post(&format!("{second}/undo"), &json!({})).expect_error(409, "a.txt");
    assert_eq!(text(), "edited since");
}
