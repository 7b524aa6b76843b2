//! Many clients at once. Memory and open files are read from `/proc`.
#![cfg(target_os = "linux")]

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use serde_json::json;

use super::client::{BEARER, Connection, Reply, Served};
use crate::fylr::guests::example_plugin;
use crate::support::{World, guest, wait_for, write};

const CLIENTS: usize = 32;
const RUNS: usize = 10_000;
/// Enough for every thread and cache to exist.
const WARM_UP_RUNS: usize = 500;
/// 2 KiB lost in each run would pass it.
const MAX_GROWTH_KIB: usize = 16 << 10;

/// Every other run is an extension's, and the rest are a fylr plugin's. Each has an answer of its own.
fn run(connection: &mut Connection, world: &World, number: usize) -> Option<Reply> {
    let (words, is_plugin) = (number % 997 + 1, number.is_multiple_of(2));
    let event = json!({"kind": "post", "download": {"name": "Film", "directory": world.download}, "options": {"Greeting": number.to_string()}});
    let reply = match is_plugin {
        true => {
            connection.ask("POST /api/v1/plugin/extension/word_tools/count", &[BEARER], "a ".repeat(words).as_bytes())
        }
        false => connection.ask("POST /api/v1/extensions/Same/run", &[BEARER], event.to_string().as_bytes()),
    };
    if reply.status != 200 {
        return Some(reply);
    }
    let answer = reply.json();
    match is_plugin {
        true => assert_eq!(answer, json!({"lines": 0, "words": words, "bytes": 2 * words})),
        false => assert_eq!(
            json!([answer["runtime"], answer["exit_code"], answer["log"][0]["text"]]),
            json!(["wasm", 95, format!("{number}, Film")])
        ),
    }
    None
}

/// Gives the number of refusals. A refused run is asked for again.
fn run_all(server: &Served, world: &World, runs: usize) -> usize {
    let (next, refusals) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let client = || {
        let mut connection = server.connect();
        for number in std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|it| *it < runs) {
            while let Some(refusal) = run(&mut connection, world, number) {
                refusal.expect_error(429, "under way");
                refusals.fetch_add(1, Ordering::Relaxed);
                std::thread::sleep(Duration::from_millis(50));
                connection = server.connect();
            }
        }
    };
    std::thread::scope(|scope| (0..CLIENTS).for_each(|_| drop(scope.spawn(client))));
    refusals.into_inner()
}

#[test]
fn ten_thousand_sandboxed_runs_from_32_clients_leak_nothing() {
    let world = World::new();
    write(
        world.scripts.join("Same/manifest.json"),
        json!({"main": "same.wasm", "kind": "POST-PROCESSING"}).to_string(),
    );
    fs::copy(guest("same-c.wasm"), world.scripts.join("Same/same.wasm")).unwrap();
    let plugin = example_plugin(&world);
    let server = Served::start(&world, &["--max-runs", "24", "--fylr-plugin", plugin.to_str().unwrap()]);
    let process = format!("/proc/{}", server.process.0.id());
    let open_files = || fs::read_dir(format!("{process}/fd")).unwrap().count();
    let memory_kib = || {
        let status = fs::read_to_string(format!("{process}/status")).unwrap();
        status.split("RssAnon:").nth(1).unwrap().split_whitespace().next().unwrap().parse::<usize>().unwrap()
    };
    let files_before = open_files();
    run_all(&server, &world, WARM_UP_RUNS);
    let (memory_before, started) = (memory_kib(), Instant::now());

    let refusals = run_all(&server, &world, RUNS);
    let (memory_after, seconds) = (memory_kib(), started.elapsed().as_secs_f32());
    // Each of the two guests may keep its code and its memory image open, in the pool and outside; the pool has one.
    let files_after = wait_for("the files to be closed", || Some(open_files()).filter(|now| *now <= files_before + 9));
    println!(
        "{RUNS} runs in {seconds:.1} s, {refusals} refusals; memory {memory_before} to {memory_after} KiB; \
         open files {files_before} to {files_after}"
    );
    assert!(memory_after < memory_before + MAX_GROWTH_KIB);
    assert_eq!(fs::read_dir(world.home.join("tmp")).unwrap().count(), 0);
    server.wait_for_calls(0);
}

#[test]
fn large_bodies_and_long_names_take_bounded_room() {
    let world = World::new();
    super::add(&world, "Idle", "POST-PROCESSING", json!([]));
    let (server, path) = (Served::start(&world, &[]), "POST /api/v1/extensions/Idle/run");
    let mut body = super::post_event(&world).to_string().into_bytes();
    server.send(path, &[BEARER], &body).expect(200);
    let peak_mib = || {
        let status = fs::read_to_string(format!("/proc/{}/status", server.process.0.id())).unwrap();
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse::<usize>().unwrap() >> 10
    };
    let before = peak_mib();
    body.resize(16 << 20, b' ');
    std::thread::scope(|scope| {
        (0..CLIENTS).for_each(|_| drop(scope.spawn(|| server.send(path, &[BEARER], &body).expect(200))))
    });
    println!("the peak has gone from {before} to {} MiB", peak_mib());
    assert!(peak_mib() < before + 200);

    let mut event = super::post_event(&world);
    event["download"]["name"] = "é".repeat(5_000_000).into();
    server.send(path, &[BEARER], event.to_string().as_bytes()).expect(200);
    assert!(server.get("/api/v1/history?limit=1").text().len() < 5000);
}

#[test]
fn a_body_that_is_not_read_ends_the_connection_with_notice() {
    let world = World::new();
    super::add(&world, "Idle", "POST-PROCESSING", json!([]));
    let (server, body) = (Served::start(&world, &[]), super::post_event(&world).to_string());
    let mut connection = server.connect();
    let mut ask =
        |line, body: &str| connection.ask(line, &[BEARER], body.as_bytes()).header("connection").map(String::from);
    assert_eq!([ask("POST /api/v1/extensions/Idle/run", &body), ask("GET /nowhere", "")], [None, None]);
    assert_eq!(ask("POST /nowhere", &body).as_deref(), Some("close"));
}
