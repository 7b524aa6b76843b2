//! What a guest says is vetted, under a real NZBGet too.

use serde_json::{Value, json};

use crate::support::nzbget::{Nzbget, parameter};
use crate::support::{CommandExt, Probe, World, guest, write};

fn smuggling() -> Vec<Value> {
    let mut steps = vec![
        json!(["eprint", "[NZB] NZBPR_smuggled=stderr"]),
        json!(["print", "[INFO] [NZB] NZBPR_smuggled=level"]),
        json!(["print", "[INFO] [INFO] [NZB] NZBPR_smuggled=levels"]),
        json!(["print", "text\r[NZB] NZBPR_smuggled=return"]),
        json!(["print", "text\0[NZB] NZBPR_smuggled=zero \x1b[2J"]),
        json!(["log", "file\n[NZB] NZBPR_smuggled=name"]),
        json!(["print", "[NZB] NZBPR_x=1\r[NZB] NZBPR_smuggled=value"]),
        json!(["print", "[NZB] NZBPR_Other.sh:=yes\n[NZB] NZBPR_Other.sh:smuggled=input\n[NZB] NZBPR_Other:=yes"]),
        json!(["print", "[NZB] FINALDIR=/etc\n[NZB] DIRECTORY=/etc"]),
    ];
    // At the ends of the daemon's read buffer and of the launcher's own pieces.
    for length in (10_230..10_242).chain([780, 1023]) {
        steps.extend([json!(["repeat", "x", length]), json!(["print", "[NZB] NZBPR_smuggled=long"])]);
    }
    steps
}

#[test]
fn the_launcher_prints_only_lines_that_it_has_built() {
    let world = World::new();
    let finished = world
        .launcher(&guest("probe.wasm"))
        .env("NZBPO_STEPS", json!(smuggling()).to_string())
        .finish()
        .expect_code(93);
    assert_eq!(finished.stderr, "");
    for line in finished.stdout.split_terminator('\n') {
        let has_level = ["[INFO] ", "[WARNING] ", "[ERROR] "].iter().any(|level| line.starts_with(level));
        assert!(
            has_level && !line.contains("[NZB]") && !line.contains(char::is_control) && line.len() < 1000,
            "{line:?}"
        );
    }
}

#[test]
fn a_folder_that_is_handed_to_the_daemon_must_be_one_that_the_run_could_write() {
    let world = World::new();
    std::os::unix::fs::symlink("/etc", world.download.join("link")).unwrap();
    let file = write(world.root.join("single"), "x");
    let passes = |folder: &str, grant: &str| {
        let report = world
            .probe(json!([["print", format!("[NZB] DIRECTORY={}", world.path(folder))]]), &["--allow-write", grant]);
        assert_eq!(report["directives"].as_array().unwrap().len() + report["denied"].as_array().unwrap().len(), 1);
        report["denied"] == json!([])
    };
    assert!(passes("dst/Film/not/yet", "library") && passes("library/Show", "library") && passes("dst/Other", "."));
    for folder in ["dst/Other", "dst/Film/link", "dst/Film/link/x", "dst/Film/../Film", "nzbox/data"] {
        assert!(!passes(folder, "library"), "{folder}");
    }
    assert!(
        ["", "scripts", "nzbox"].iter().all(|folder| !passes(folder, ".")),
        "the daemon may delete it with all that is in it"
    );
    assert!(!passes("single", file.to_str().unwrap()));
}

#[test]
fn no_smuggled_directive_takes_effect_under_a_real_nzbget() {
    let world = World::new();
    let mut steps = smuggling();
    // Cut at 1,000 bytes, this would name the folder above.
    let long = format!("{}/{}..x", world.path("dst/Show"), "./".repeat(600));
    steps.extend([json!(["print", format!("[NZB] FINALDIR={long}")]), json!(["print", "[NZB] NZBPR_honest=yes"])]);
    let source =
        world.add_probe(Probe::Sandboxed, "Hostile", json!([]), json!({"kind": "POST-PROCESSING", "name": "Hostile"}));
    std::fs::rename(source, world.root.join("source")).unwrap();
    world.nzbox(&["install", "source"]).finish().expect_code(0);
    write(world.scripts.join("Other.sh"), "#!/bin/sh\n### NZBGET POST-PROCESSING SCRIPT\nexit 93");
    world.configure(&format!("Extensions=Hostile/Hostile.nzbox\nHostile/Hostile.nzbox:Steps={}", json!(steps)));

    let nzbget = Nzbget::start(&world);
    let entry = nzbget.download("Show", "", &[("a.mkv", 1000)]);
    let names: Vec<_> = entry["Parameters"].as_array().unwrap().iter().map(|it| it["Name"].as_str().unwrap()).collect();
    assert_eq!(names, ["*Unpack:", "Hostile/Hostile.nzbox:", "honest"], "{}", nzbget.log());
    assert_eq!(parameter(&entry, "honest"), Some("yes"));
    assert_eq!([&entry["FinalDir"], &entry["DestDir"]], ["", &world.path("dst/Show")]);
    assert_eq!(entry["ScriptStatuses"], json!([{"Name": "Hostile/Hostile.nzbox", "Status": "SUCCESS"}]));
}
