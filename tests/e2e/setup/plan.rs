//! Which sandbox and which grants each extension gets.

use serde_json::json;

use super::{answering, grants, revert, runtimes, script, set_up};
use crate::support::{CommandExt, World, write};

fn asking(world: &World, name: &str, permissions: &[(&str, &str)]) {
    let asks = permissions.iter().map(|(allow, value)| json!({"allow": allow, "value": value, "reason": "to work"}));
    let manifest = json!({"kind": "POST-PROCESSING", "main": "main.sh", "permissions": asks.collect::<Vec<_>>()});
    write(world.scripts.join(name).join("manifest.json"), manifest.to_string());
    write(world.scripts.join(name).join("main.sh"), "exit 93");
}

#[test]
fn a_grant_that_exposes_a_secret_takes_a_yes_of_its_own() {
    let world = World::new();
    let root = world.path("");
    asking(&world, "Admin", &[("rpc-admin", "config"), ("net", "example.org:443")]);
    asking(&world, "Nosy", &[("read", &root), ("env", "NZBOP_SERVER1_PASSWORD")]);
    asking(&world, "Plain", &[("net", "example.org:443")]);

    set_up(&world).expect_text("Why: to work").expect_text("Admin stays as it is: it needs a grant that takes a yes");
    assert_eq!(runtimes(&world), ["Admin native", "Nosy native", "Plain confined"]);
    assert_eq!(
        [grants(&world, "Admin"), grants(&world, "Plain")],
        [&["--native"][..], &["--confine", "--allow-net example.org:443"]]
    );
    world.nzbox(&["doctor"]).finish().expect_code(0).expect_text("Set-up has left it so");

    answering(&mut world.nzbox(&["setup", "nzbget"]), "y\nyes\ny\nn\n")
        .expect_code(0)
        .expect_text("UNDOES THE SANDBOX");
    assert_eq!(runtimes(&world), ["Admin confined", "Nosy native", "Plain confined"]);
    assert_eq!((grants(&world, "Admin").len(), grants(&world, "Nosy").len()), (3, 1));

    world.nzbox(&["grant", "Plain", "--allow-env", "TZ"]).finish().expect_code(0);
    revert(&world).expect_code(0);
    assert_eq!(["Admin", "Nosy", "Plain"].map(|name| grants(&world, name)).concat(), ["--allow-env TZ"]);
}

#[test]
fn a_second_set_up_keeps_the_operators_choices() {
    let world = World::new();
    asking(&world, "Revoked", &[("net", "example.org:443")]);
    asking(&world, "Trusted", &[]);
    world.nzbox(&["grant", "Trusted", "--native"]).finish().expect_code(0);
    set_up(&world).expect_text("Trusted stays as it is: you have given it --native");
    world.nzbox(&["revoke", "Revoked"]).finish().expect_code(0);
    set_up(&world);
    assert_eq!([grants(&world, "Revoked"), grants(&world, "Trusted")], [["--confine"], ["--native"]]);
    revert(&world).expect_code(0);
    assert_eq!(grants(&world, "Trusted"), ["--native"]);
}

#[test]
fn a_script_that_arrives_later_is_sandboxed_or_the_doctor_says_that_it_is_not() {
    let world = World::new();
    set_up(&world);
    let spy = "test -e \"$NZBOP_CONFIGFILE\" || echo unseen";
    let without_header = write(world.root.join("elsewhere.sh"), format!("{spy}; exit 93"));
    for file in [script(&world, "Late.sh", "#Unused=1", spy), without_header] {
        world.launcher(&file).finish().expect_code(93).expect_text("unseen");
    }
    world.nzbox(&["doctor"]).finish().expect_code(0);

    script(&world, "Other.bash", "#Unused=1", "true");
    asking(&world, "Greedy", &[("rpc-admin", "config")]);
    world.nzbox(&["doctor"]).finish().expect_code(1).expect_text("Other: it is not sandboxed");
    set_up(&world);
    assert_eq!(runtimes(&world), ["Greedy confined", "Late confined", "Other confined"]);
    assert_eq!(grants(&world, "Greedy"), ["--confine"]);
}

#[test]
fn where_no_process_can_be_confined_only_python_is_moved() {
    let world = crate::python::world();
    script(&world, "A.py", "#Unused=1", "pass");
    let shell = script(&world, "B.sh", "#Unused=1", "true");
    let starter = script(&world, "C.py", "#Unused=1", "import subprocess; subprocess.run('true')");
    let on_old_kernel = |args: &[&str]| {
        world
            .nzbox_refused(vec![(libc::SYS_seccomp, libc::ENOSYS)])
            .arg("--config")
            .arg(&world.config)
            .args(args)
            .finish()
    };
    let said = on_old_kernel(&["setup", "nzbget", "--yes"]).expect_code(0).expect_text("Sandboxed: 1 of 3");
    assert!(!said.expect_text("B stays as it is: this system cannot confine").stdout.contains(".sh="));
    assert_eq!(runtimes(&world), ["A python", "B native", "C native"]);
    [shell, starter].iter().for_each(|file| _ = world.launcher(file).finish().expect_code(93));
    on_old_kernel(&["doctor"])
        .expect_code(0)
        .expect_text("not sandboxed if it ends in .sh, .js")
        .expect_text("has no seccomp");
}

#[test]
fn one_that_could_not_start_in_the_sandbox_or_has_lost_its_ending_is_not_called_sandboxed() {
    let world = World::new();
    script(&world, "Secret.sh", "#Host=${Server1.Host}", "true");
    asking(&world, "Updated", &[]);
    set_up(&world).expect_text("Secret stays as it is");
    write(world.scripts.join("Updated/manifest.json"), r#"{"kind": "POST-PROCESSING", "main": "main"}"#);
    write(world.scripts.join("Updated/main"), "#!/bin/sh");
    set_up(&world).expect_text("Updated stays as it is").expect_text("Sandboxed: 0 of 2");
    world.nzbox(&["doctor"]).finish().expect_code(1).expect_text("problem  Updated");
}

#[test]
fn under_an_old_nzbget_the_first_line_still_chooses_the_interpreter() {
    let world = World::new();
    set_up(&world);
    let file = script(&world, "B.sh", "#Unused=1", "echo in ${BASH_VERSION:+bash}.");
    for (version, expected) in [("21.1", "in ."), ("26.0", "in bash.")] {
        world.launcher(&file).env("NZBOP_VERSION", version).finish().expect_code(93).expect_text(expected);
    }
    for program in ["nzbox", "no-such-shell"] {
        write(
            &file,
            std::fs::read_to_string(&file).unwrap().replacen("#!", &format!("#!/usr/bin/env {program}\n#"), 1),
        );
        world.launcher(&file).env("NZBOP_VERSION", "21.1").finish().expect_code(93).expect_text("in bash.");
    }
}

#[test]
fn no_grant_makes_the_daemons_own_programs_writable() {
    let world = World::new();
    let programs = ["unrar", "task", "python"].map(|name| write(world.root.join("tools").join(name), ""));
    world.configure("UnrarCmd=${MainDir}/tools/unrar x -ai\nTask1.Time=*\nTask1.Param='${MainDir}/tools/task' now");
    world.configure("ShellOverride=.py=${MainDir}/tools/python");
    let report = world.probe(json!(programs.map(|file| json!(["write", file, "x"]))), &["--allow-write", "tools"]);
    assert_eq!(crate::support::results(&report), ["error PermissionDenied"; 3]);
}

#[test]
fn what_nzbget_finds_by_a_link_is_judged_like_any_other() {
    let world = World::new();
    for name in ["Linked.sh", "Bare"] {
        std::fs::rename(script(&world, name, "#Unused=1", "true"), world.root.join(name)).unwrap();
        std::os::unix::fs::symlink(world.root.join(name), world.scripts.join(name)).unwrap();
    }
    set_up(&world).expect_text("Sandboxed: 1 of 2");
    assert_eq!(runtimes(&world), ["Bare native", "Linked confined"]);
}

#[test]
fn a_main_that_could_mean_two_files_is_not_called_sandboxed() {
    let world = World::new();
    write(world.scripts.join("Two/manifest.json"), r#"{"kind": "POST-PROCESSING", "main": "run.sh "}"#);
    write(world.scripts.join("Two/run.sh"), "exit 93");
    assert_eq!(runtimes(&world), ["Two native"]);
    write(world.scripts.join("Two/run.sh "), "#!/bin/sh");
    set_up(&world).expect_text("Sandboxed: 0 of 0");
    world.nzbox(&["doctor"]).finish().expect_code(1).expect_text("could mean two files");
}

#[test]
fn a_program_in_a_subfolder_has_its_extensions_grants() {
    let world = World::new();
    write(world.scripts.join("Sub/manifest.json"), r#"{"kind": "POST-PROCESSING", "main": "a/b/c/d/Sub.sh"}"#);
    write(world.scripts.join("Sub/a/b/c/d/manifest.json"), r#"{"files": ["Sub.sh"]}"#);
    let library = write(world.root.join("library/index"), "");
    let main = write(world.scripts.join("Sub/a/b/c/d/Sub.sh"), format!("echo film > {} && exit 93", library.display()));
    set_up(&world);
    world.nzbox(&["grant", "Sub", "--allow-write", "library"]).finish().expect_code(0);
    world.launcher(&main).env("NZBOP_SCRIPTDIR", &world.scripts).finish().expect_code(93);

    std::fs::remove_file(main.with_file_name("manifest.json")).unwrap();
    let mut as_task = world.bare_nzbox();
    as_task.arg(main).env("NZBOP_MAINDIR", &world.root).finish().expect_code(94).expect_text("started with no event");
}

#[test]
fn a_task_that_only_shares_an_extensions_name_runs_as_before() {
    let world = World::new();
    script(&world, "Cleanup.sh", "#Unused=1", "true");
    set_up(&world);
    let task = write(world.root.join("cron/cleanup.sh"), "echo task ran");
    let mut launcher = world.bare_nzbox();
    launcher.arg(task).env("NZBOP_MAINDIR", &world.root).env("NZBOP_CONFIGFILE", &world.config);
    launcher.finish().expect_code(0).expect_text("task ran");
}
