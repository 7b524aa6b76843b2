//! Native scripts under `ShellOverride`, and headers as people write them.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use super::{listed, python_extension};
use crate::support::nzbget::Nzbget;
use crate::support::{CommandExt, NZBOX, World, wait_for, write};

#[test]
fn a_process_task_names_the_grant_that_lets_it_run() {
    let world = World::new();
    let (script, mark) = (world.root.join("tasks/backup.py"), world.root.join("has-run"));
    write(&script, format!("open({mark:?}, 'w')"));
    world.configure(&format!(
        "ShellOverride=.py={NZBOX}\nTask1.Time=*\nTask1.Command=Process\nTask1.Param={}",
        script.display()
    ));
    let nzbget = Nzbget::start(&world);
    let is_error = |line: &&str| line.contains("ERROR") && line.contains("nzbox grant backup --native");
    wait_for("the error", || nzbget.log().lines().find(is_error).map(drop));
    assert!(!mark.exists());

    world.nzbox(&["grant", "backup", "--native"]).finish().expect_code(0);
    drop(nzbget);
    let _nzbget = Nzbget::start(&world);
    wait_for("the task", || mark.exists().then_some(()));
}

#[test]
fn a_script_gets_the_interpreter_that_it_was_granted() {
    let world = World::new();
    world.configure(&format!("ShellOverride=.py={NZBOX}"));
    let script = python_extension(world.scripts.join("Tidy"), json!({})).join("main.py");
    let real = write(world.root.join("real"), "#!/bin/sh\necho \"started as $0\"\nexit 93\n");
    fs::set_permissions(&real, fs::Permissions::from_mode(0o755)).unwrap();
    // A venv's Python is a link, and knows its venv by the name that it is started under.
    std::os::unix::fs::symlink(real, world.root.join("python")).unwrap();

    world.nzbox(&["grant", "Tidy", "--interpreter", "./none"]).finish().expect_code(2).expect_text("no such program");
    for (flags, runtime) in [(&[][..], "--confine"), (&["--native"], "--native")] {
        world.nzbox(&["grant", "Tidy", "--interpreter", "./python"]).args(flags).finish().expect_text(runtime);
        world.nzbox(&["check", "Tidy"]).finish().expect_text(&format!("Interpreter: {}", world.path("python")));
        world.launcher(&script).finish().expect_code(93).expect_text(&format!("started as {}", world.path("python")));
    }
    world.nzbox(&["revoke", "Tidy", "--interpreter", "python"]).finish().expect_code(0);
    world.launcher(&script).finish().expect_code(93).expect_text("on linux");
}

#[test]
fn a_header_is_read_despite_an_unknown_kind_or_a_missing_space() {
    let world = World::new();
    let header =
        "### NZBGET POST-PROCESSING/FUTURE SCRIPT ###\n# Tidies.\n# QueueEvents: NZB_ADDED\n# TaskTime: *;08:00\n";
    write(world.scripts.join("A.sh"), header);
    write(world.scripts.join("B.sh"), "### NZBGET FUTURE SCRIPT ###");
    let found = listed(&world);
    assert_eq!(
        json!([found["kinds"], found["queue_events"], found["task_time"], found["about"]]),
        json!([["post"], ["NZB_ADDED"], "*;08:00", "Tidies."])
    );
    assert_eq!(found["warnings"], json!(["\"FUTURE\" is no kind of extension that nzbox knows, and is passed over"]));
    assert_eq!(world.nzbox(&["list"]).finish().stdout.matches("B.sh").count(), 1);
}

#[test]
fn a_task_time_in_the_other_dialect_is_pointed_out() {
    let world = World::new();
    write(world.scripts.join("A.sh"), "### NZBGET SCHEDULER SCRIPT ###\n# Task Time: *;*;*;*;08:00\n");
    for command in [&["list"][..], &["check", "A"]] {
        world.nzbox(command).finish().expect_text("a run at start-up. It is written for --dialect bergamot");
        assert!(!world.nzbox(command).args(["--dialect", "bergamot"]).finish().stdout.contains("Warning"));
    }
}
