//! Live logs, cancelling, overload and shutdown.

use rustix::process::Signal;
use serde_json::{Value, json};

use super::client::{BEARER, Connection, Served};
use super::{add, add_commands, command, post_event};
use crate::support::{World, wait_for};

const LIVE: &str = "Accept: application/x-ndjson";

/// Starts a run that logs one line and then sleeps, and gives its id once that line has arrived.
fn start_sleeper(server: &Served, name: &str, mut event: Value, first_step: Value) -> (Connection, String) {
    let steps = json!([first_step, ["print", "[WARNING] asleep"], ["sleep", 600_000]]);
    event["options"] = json!({"Steps": steps.to_string()});
    let mut connection = server.connect();
    let head = connection
        .begin(&format!("POST /api/v1/extensions/{name}/run"), &[BEARER, LIVE], event.to_string().as_bytes())
        .head();
    let id = head.header("x-call-id").unwrap().to_owned();
    assert_eq!(connection.json_line(), json!({"type": "call", "id": id}));
    assert_eq!(connection.json_line()["type"], "log");
    assert_eq!(connection.json_line(), json!({"type": "log", "extension": name, "level": "warning", "text": "asleep"}));
    (connection, id)
}

fn result_of(connection: &mut Connection) -> Value {
    let mut last = std::iter::repeat_with(|| connection.json_line()).find(|line| line["type"] != "log").unwrap();
    assert_eq!((&last["type"], connection.chunk()), (&json!("result"), Some(Vec::new())));
    last["result"].take()
}

#[test]
fn a_command_shows_its_log_while_it_runs_and_can_be_cancelled() {
    let world = World::new();
    add_commands(&world);
    let server = Served::start(&world, &[]);
    for name in ["Boxed", "Native"] {
        let (mut connection, id) = start_sleeper(&server, name, command(json!([])), json!(["print", "awake"]));
        assert_eq!(server.get("/api/v1/calls").json()["calls"][0]["id"], id);
        let cancel = || server.send(&format!("DELETE /api/v1/calls/{id}"), &[BEARER], b"");
        cancel().expect(204);
        assert_eq!(result_of(&mut connection)["abort"]["reason"], "cancelled");
        cancel().expect_error(404, "no call");
    }
    let unknown = json!({"kind": "command", "command": "Stop"}).to_string();
    let lines = server.send("POST /api/v1/extensions/Boxed/run", &[BEARER, LIVE], unknown.as_bytes()).text();
    assert_eq!(lines.lines().last().unwrap().parse::<Value>().unwrap()["error"]["statuscode"], 404);
}

#[test]
fn a_client_that_does_not_read_holds_no_extension_up() {
    let world = World::new();
    add_commands(&world);
    let (server, text) = (Served::start(&world, &[]), format!("[DETAIL] {}\n", "x".repeat(1000)));
    let (mut connection, body) = (server.connect(), command(json!([["repeat", text, 15_000]])).to_string());
    connection.begin("POST /api/v1/extensions/Native/run", &[BEARER, LIVE], body.as_bytes()).head();
    server.wait_for_calls(0);
    let lines: Vec<_> = std::iter::from_fn(|| connection.chunk().filter(|line| !line.is_empty())).collect();
    let last: Value = serde_json::from_slice(lines.last().unwrap()).unwrap();
    assert_eq!(last["result"]["outcome"], "success");
    assert!(last["missed"].as_u64().unwrap() + lines.len() as u64 - 2 >= 15_000);
}

#[test]
fn overload_gets_429_and_a_client_that_goes_away_frees_its_place() {
    let world = World::new();
    add_commands(&world);
    add(&world, "Slow", "QUEUE", json!([["sleep", 600_000]]));
    world.configure("Extensions=Slow");
    let server = Served::start(&world, &["--max-runs", "2"]);
    let (line, sleep) = ("POST /api/v1/extensions/Boxed/run", command(json!([["sleep", 600_000]])).to_string());

    let mut waiting = server.connect();
    let downloaded = json!({"kind": "queue", "event": "NZB_DOWNLOADED", "download": {"directory": world.download}});
    waiting.begin("POST /api/v1/events", &[BEARER, "X-Call-Id: mine"], downloaded.to_string().as_bytes());
    server.wait_for_calls(1);
    server.send(line, &[BEARER, "X-Call-Id: mine"], b"").expect_error(409, "still under way");
    server.send(line, &[BEARER, "X-Call-Id: a/b"], b"").expect_error(400, "X-Call-Id");

    for headers in [&[BEARER][..], &[BEARER, LIVE]] {
        let mut leaving = server.connect();
        leaving.begin(line, headers, sleep.as_bytes());
        server.wait_for_calls(2);
        assert_eq!(server.send(line, &[BEARER], b"").expect_error(429, "--max-runs").header("retry-after"), Some("1"));
        server.get("/health").expect(200);
        drop(leaving);
        server.wait_for_calls(1);
    }
    server.send("DELETE /api/v1/calls/mine", &[BEARER], b"").expect(204);
    waiting.reply().expect_error(409, "cancelled");
    wait_for("the queue extension to end", || server.get("/api/v1/history").text().contains("Slow").then_some(()));
}

#[test]
fn shutdown_stops_extensions_rolls_them_back_and_answers() {
    let world = World::new();
    add_commands(&world);
    let (mut server, file) = (Served::start(&world, &[]), world.download.join("half-done"));
    let (mut boxed, _) = start_sleeper(&server, "Boxed", post_event(&world), json!(["write", file, "x"]));
    let (mut native, _) = start_sleeper(&server, "Native", post_event(&world), json!(["print", "awake"]));
    let (mut polling, mut unsent, _idle) = (server.connect(), server.connect(), server.connect());
    polling.begin("GET /api/v1/results?wait=300", &[BEARER], b"");
    unsent
        .write(format!("POST /api/v1/events HTTP/1.1\r\nHost: x\r\n{BEARER}\r\nContent-Length: 9\r\n\r\n").as_bytes());
    server.wait_for_calls(3);
    assert!(file.exists());

    server.process.signal(Signal::TERM);
    assert_eq!(result_of(&mut boxed)["fate"], "rolled-back");
    assert_eq!(result_of(&mut native)["abort"]["reason"], "cancelled");
    polling.reply().expect(200);
    unsent.reply().expect_error(503, "stopping");
    assert_eq!(server.process.exit_code(), Some(0));
    assert!(!file.exists());
}
