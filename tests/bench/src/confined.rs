//! The same work as a confined process and as an ordinary one, both started by a warm host.

use std::fs;
use std::path::Path;
use std::process::Command;

use nzbox::{Download, Event, Extension, Grants, Outcome};

use crate::stage::Stage;
use crate::{race, table};

fn run(stage: &Stage, program: &Path, job: &str, is_confined: bool) {
    let mut grants = Grants::default();
    if is_confined {
        grants.set_confined()
    } else {
        grants.set_sandbox(false)
    };
    if program.extension().is_some_and(|ending| ending == "py") {
        grants.set_interpreter(&stage.python).unwrap();
    }
    let event = Event::Post(Download::new(1, "Film", &stage.download));
    let call = stage.host.run(&Extension::load(program).unwrap(), event).option("Job", job).grants(&grants);
    let report = stage.tokio.block_on(call.into_future()).unwrap();
    assert!(report.outcome == Outcome::Success && report.denied.is_empty(), "{:?} {:?}", report.log, report.denied);
}

fn script(stage: &Stage, work: &str) -> std::path::PathBuf {
    let file = stage.root.path().join("scripts/work.sh");
    fs::write(&file, format!("set -e; cd \"$NZBPP_DIRECTORY\"; {work}; exit 93")).unwrap();
    file
}

pub(crate) fn against_native(stage: &Stage) {
    table(&["A confined process", "Confined", "Native", "Times native"]);
    let row = |work: &str, rounds, program: &Path, job: &str, prepare: &dyn Fn()| {
        let [ours, native] = race(rounds, [true, false], |_| prepare(), |way| run(stage, program, job, way));
        println!("| {work} | {ours:.1} ms | {native:.1} ms | {:.2} |", ours / native);
    };
    stage.fill(0);
    let pack = "mkdir out; for n in $(seq 20); do head -c 10000000 /dev/urandom > out/$n; done; tar -cf all.tar out";
    assert!(Command::new("sh").args(["-ec", pack]).current_dir(&stage.download).status().unwrap().success());
    let clear = || fs::remove_dir_all(stage.download.join("out")).unwrap();
    row("Unpack 200 MB in 20 files with `tar`", 21, &script(stage, "tar -xf all.tar"), "", &clear);
    row("Start Python", 101, &stage.root.path().join("scripts/script.py"), "Hello", &|| {});
    stage.fill(10_000);
    row("List and stat 10,000 files", 21, &stage.nzbox.with_file_name("work"), "Stat", &|| {});
}

/// For so many processes that are all alive at once.
pub(crate) fn growth(stage: &Stage, counts: [u32; 2]) -> [f64; 2] {
    let script =
        script(stage, "for n in $(seq $NZBPO_JOB); do sleep 1000 & done; kill -KILL $(jobs -p); wait 2> /dev/null");
    race(5, counts, |_| {}, |count| run(stage, &script, &count.to_string(), true))
}
