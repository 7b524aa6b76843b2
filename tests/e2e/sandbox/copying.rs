//! A guest that reads and writes in small pieces. nzbox gathers them into blocks, and keeps its C library in place.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::support::stage::check;
use crate::support::{CommandExt, World, guest, results, write};

const FILES: [&str; 3] = ["a", "b", "c"];

fn path(name: &str) -> String {
    format!("$NZBPP_DIRECTORY/{name}")
}

/// `twin` is a second handle on `a`.
fn step() -> impl Strategy<Value = Value> {
    let handle = || prop::sample::select(&["a", "a", "b", "b", "c", "twin"][..]);
    let last = prop::sample::select(&["same", "change", "cut", "drop"][..]);
    let piece = prop::sample::select(&[5000u32, 8192, 65536][..]);
    let (file, size) = (|| prop::sample::select(&FILES[..]), || 0..3u32 << 20);
    prop_oneof![
        6 => (handle(), handle(), piece, size(), last)
            .prop_map(|(from, to, piece, size, last)| json!(["pipe", from, to, piece, size / piece, last])),
        1 => (handle(), size()).prop_map(|(file, at)| json!(["write-open", file, at, "patch"])),
        1 => (file(), size()).prop_map(|(file, size)| json!(["resize", path(file), size])),
        1 => handle().prop_map(|file| json!(["seek-end", file])),
        1 => handle().prop_map(|file| json!(["size-open", file])),
        1 => file().prop_map(|file| json!(["stat", path(file)])),
        1 => file().prop_map(|file| json!(["open", file, path(file)])),
    ]
}

#[test]
fn what_a_stopped_scheduler_has_written_is_in_its_file() {
    let world = World::new();
    let [from, to] = [("from", 2 << 20), ("to", 0)].map(|(name, size)| write(world.download.join(name), vec![7; size]));
    let copy = json!(["pipe", "a", "b", 8192, 150, "same"]);
    let steps = format!("Steps={}", json!([["open", "a", from], ["open", "b", to], copy, ["sleep", 600_000]]));
    let mut run = world.nzbox(&["run", "--kind", "scheduler", "--option", &steps, "--allow-write"]);
    let mut run = run.arg(&world.download).arg(guest("probe.wasm")).stdout(Stdio::piped()).start();
    let mut lines = BufReader::new(run.0.stdout.take().unwrap()).lines();
    lines.find(|line| line.as_ref().unwrap().contains("ok 1228800")).unwrap().unwrap();
    rustix::process::kill_process(rustix::process::Pid::from_child(&run.0), rustix::process::Signal::INT).unwrap();
    run.exit_code();
    assert_eq!(to.metadata().unwrap().len(), 1_228_800);
}

#[test]
fn it_gives_the_native_result_however_it_is_broken_off() {
    let before: Vec<u8> = (0..6u32 << 20).map(|at| (at % 251) as u8 ^ (at >> 13) as u8).collect();
    let contents = |world: &World| FILES.map(|name| fs::read(world.download.join(name)).unwrap());
    check(24, prop::collection::vec(step(), 0..6), |random| {
        let opens = FILES.map(|name| json!(["open", name, path(name)]));
        let first = [json!(["open", "twin", path("a")]), json!(["pipe", "a", "b", 8192, 150, "same"])];
        let steps = Value::from([&opens[..], &first, &random].concat());
        let [native, world] = [(); 2].map(|()| World::new());
        for world in [&native, &world] {
            for (name, size) in FILES.into_iter().zip([before.len(), 0, 2 << 20]) {
                write(world.download.join(name), &before[before.len() - size..]);
            }
        }
        let at_first = contents(&world);
        let wanted = native.run(&guest("probe"), &["--option", &format!("Steps={steps}")]).finish().json();
        let got = world.probe(steps, &[]);
        prop_assert_eq!(results(&got), results(&wanted));
        prop_assert!(contents(&world) == contents(&native), "the files differ");
        world.nzbox(&["undo"]).finish().expect_code(0);
        prop_assert!(contents(&world) == at_first, "undo has left a difference");
        Ok(())
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_c_program_keeps_its_place_in_a_file() {
    let world = World::new();
    let [native, sandboxed] = ["positions", "positions.wasm"].map(|name| {
        let report = world.run(&crate::support::guest(name), &[]).finish().json();
        assert_eq!(report["exit_code"], 93);
        report["log"].as_array().unwrap().iter().map(|entry| entry["text"].to_string()).collect::<Vec<_>>()
    });
    assert_eq!(sandboxed.len(), 300);
    sandboxed.iter().zip(native).for_each(|(got, expected)| assert_eq!(*got, expected));
}
