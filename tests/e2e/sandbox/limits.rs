//! Each limit ends a run in its own way, and the host goes on.

use nzbox::{Abort, Download, Event, Extension, Fate, Grants, Host, Limit, Outcome};
use serde_json::json;

use crate::support::{CommandExt, World, guest, setting, snapshot, write};

#[tokio::test]
async fn every_limit_stops_the_run_takes_its_changes_back_and_leaves_the_host_serving() {
    let world = World::new();
    let (file, host) = (write(world.download.join("file"), "x"), Host::builder().home(&world.home).build().unwrap());
    let (probe, before) = (Extension::load(setting::probe()).unwrap(), snapshot(&world.download, true));
    let run = |step: serde_json::Value| {
        let steps = json!([["append", file, "changed"], ["print", "[NZB] MARK=BAD"], step]);
        host.run(&probe, Event::Post(Download::new(1, "Film", &world.download)))
            .option("Steps", steps.to_string())
            .grants(Grants::default().set_sandbox(true))
    };
    for (step, limit, value) in [
        (json!(["spin"]), Limit::Time, 1),
        (json!(["sleep", 600_000]), Limit::Time, 1),
        (json!(["hog"]), Limit::Memory, 32),
        (json!(["repeat", "a line that never ends ", 1_000_000]), Limit::Line, 64),
        (json!(["repeat", "\n", 10_000_000]), Limit::Log, 1),
        (json!(["open-many", file]), Limit::OpenFiles, 20),
        (json!(["fill", "$NZBPP_DIRECTORY/big", 3_000_000]), Limit::BytesWritten, 2),
        (json!(["resize", file, 1u64 << 40]), Limit::BytesWritten, 2),
        (json!(["patch", file, 1u64 << 40, "x"]), Limit::BytesWritten, 2),
        (json!(["create-many", world.download]), Limit::FilesWritten, 50),
    ] {
        let report = run(step.clone()).grants(Grants::default().set_limit(limit, value)).await.unwrap();
        assert_eq!(report.abort, Some(Abort::Limit { limit, value }), "{step}");
        assert_eq!((report.outcome, report.fate, report.directives.len()), (Outcome::Failure, Fate::RolledBack, 0));
        assert!(report.log.last().unwrap().text.contains(&format!("nzbox grant probe --{limit} {}", value * 2)));
        assert_eq!(snapshot(&world.download, true), before, "{step}");
    }

    let crashed = run(json!(["crash"])).await.unwrap();
    assert!(matches!(crashed.abort, Some(Abort::Trap { .. } | Abort::Signal { .. })) && crashed.directives.is_empty());
    let cancelled =
        run(json!(["spin"])).cancel_on(tokio::time::sleep(std::time::Duration::from_millis(200))).await.unwrap();
    assert_eq!((cancelled.abort, snapshot(&world.download, true)), (Some(Abort::Cancelled), before));
    assert_eq!(run(json!(["print", "fine"])).await.unwrap().outcome, Outcome::Success);
}

#[tokio::test]
async fn no_run_finds_what_an_earlier_one_left_in_memory() {
    let world = World::new();
    // It exits with the sum of two places, one in its data and one in memory that it grows, and then soils both.
    let module = r#"(module (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
        (memory (export "memory") 1) (data (i32.const 8) "\5d")
        (func (export "_start") (local $sum i32)
            (drop (memory.grow (i32.const 100)))
            (local.set $sum (i32.add (i32.load (i32.const 8)) (i32.load (i32.const 6000000))))
            (i32.store (i32.const 8) (i32.const 1)) (i32.store (i32.const 6000000) (i32.const 1))
            (call $exit (local.get $sum))))"#;
    let extension = Extension::load(write(world.root.join("soil.wasm"), wat::parse_str(module).unwrap())).unwrap();
    let host = Host::builder().home(&world.home).build().unwrap();
    for at_once in [1, 1, 1, 40] {
        let runs: Vec<_> =
            (0..at_once).map(|_| tokio::spawn(host.run(&extension, Event::Scheduler(0)).into_future())).collect();
        for run in runs {
            assert_eq!(run.await.unwrap().unwrap().exit_code, Some(93));
        }
    }
}

#[test]
fn hostile_modules_are_stopped() {
    let world = World::with_empty_home();
    let module = |body: &str| {
        let text = format!(
            r#"(module (import "wasi_snapshot_preview1" "random_get" (func $random (param i32 i32) (result i32)))
               (memory (export "memory") 1) {body})"#
        );
        write(world.root.join("hostile.wasm"), wat::parse_str(text).unwrap())
    };
    // Each local is carried round each loop. That is small to store, and all of them take minutes of CPU to compile.
    let slow = format!(
        "(func (param i32) (local {}) {} {} {})",
        "i32 ".repeat(400),
        "loop ".repeat(400),
        (0..400).map(|n| format!("local.get {n} local.get {} i32.mul local.set {n} ", n + 1)).collect::<String>(),
        "local.get 0 br_if 0 end ".repeat(400)
    );
    let start = r#"(func (export "_start"))"#;
    for (body, args, expected) in [
        (
            format!("(memory 300) (memory 300) {start}"),
            ["--memory", "32"],
            json!({"reason": "limit", "limit": "memory", "value": 32}),
        ),
        (
            format!("(table 9000000 funcref) {start}"),
            ["--memory", "32"],
            json!({"reason": "limit", "limit": "memory", "value": 32}),
        ),
        (
            format!("(func $s (loop (br 0))) (start $s) {start}"),
            ["--timeout", "1"],
            json!({"reason": "limit", "limit": "timeout", "value": 1}),
        ),
        (
            format!(r#"(@custom "pad" "{}") {start}"#, "x".repeat(2 << 20)),
            ["--max-module", "1"],
            json!({"reason": "limit", "limit": "max-module", "value": 1}),
        ),
        (
            slow.repeat(200) + start,
            ["--compile-timeout", "1"],
            json!({"reason": "limit", "limit": "compile-timeout", "value": 1}),
        ),
    ] {
        assert_eq!(world.run(&module(&body), &args).finish().expect_code(1).json()["abort"], expected);
    }
    let recursion = module(r#"(func $f (export "_start") (call $f))"#);
    world.run(&recursion, &[]).finish().expect_code(1).expect_text("call stack exhausted");
    let greedy = module(
        r#"(func (export "_start") (drop (memory.grow (i32.const 999))) (drop (call $random (i32.const 0) (i32.const 60000000))))"#,
    );
    assert_eq!(world.run(&greedy, &[]).finish().json()["abort"]["reason"], "trap");
}

#[test]
fn a_native_extension_is_not_stopped_for_its_output() {
    let world = World::new();
    let steps = json!([
        ["repeat", "[NZB] NZBPR_cut=", 1000],
        ["print", ""],
        ["repeat", "line\n", 40_000],
        ["print", "[NZB] MARK=BAD"]
    ]);
    let report = world
        .run(&guest("probe"), &["--max-line", "1", "--max-log", "1", &format!("--option=Steps={steps}")])
        .finish()
        .json();
    assert_eq!(
        (&report["outcome"], &report["directives"]),
        (&json!("success"), &json!([{"name": "MARK", "value": "BAD"}]))
    );
    assert!(report["omitted"].as_u64().unwrap() > 1000);
}

#[test]
fn long_names_do_not_make_the_journal_or_the_history_grow_without_bound() {
    let world = World::new();
    let deep = format!("$NZBPP_DIRECTORY{}", format!("/{}", "\u{1}".repeat(250)).repeat(15));
    let report = world.probe(json!([["mkdirs", deep], ["create-many", deep]]), &["--max-changes", "5000"]);
    assert_eq!((&report["abort"]["limit"], &report["fate"]), (&json!("max-changes"), &json!("rolled-back")));
    assert!(report["changes"].as_array().unwrap().len() < 500);
    assert!(world.home.join("history/runs-0.jsonl").metadata().unwrap().len() < 1 << 20);
}
