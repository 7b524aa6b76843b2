//! `nzbox setup python`, and where the runtime is looked for.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use super::{RUNTIME_FILE, runtime};
use crate::support::{CommandExt, Finished, NZBOX, World, wait_for, write};

/// The runtime as another version of nzbox would have left it.
fn older_runtime() -> Vec<u8> {
    let mut bytes = fs::read(runtime()).unwrap();
    let label = bytes.len() - 64;
    bytes[label..].copy_from_slice(format!("{:64}", "0.0.1 0123456789abcdef").as_bytes());
    bytes
}

#[test]
fn a_failed_build_says_what_it_needs_and_leaves_the_old_runtime() {
    let (world, old) = (World::new(), older_runtime());
    let file = write(world.home.join(RUNTIME_FILE), &old);
    let finished = world.nzbox(&["setup", "python", "--python", &world.path("no-python")]).finish().expect_code(1);
    finished.expect_text("is not from this nzbox").expect_text("no-python").expect_text("from a release archive");
    assert!(fs::read(file).unwrap() == old);
    assert_eq!(world.home.join("tmp").read_dir().unwrap().count(), 0);
}

#[test]
fn a_runtime_beside_the_program_needs_no_python_and_wins_over_an_older_one() {
    let world = World::new();
    let program = world.root.join("bin/nzbox");
    fs::create_dir(world.root.join("bin")).unwrap();
    // A symbolic link would be seen through.
    fs::copy(NZBOX, &program).unwrap();
    symlink(runtime(), program.with_file_name(RUNTIME_FILE)).unwrap();
    write(world.home.join(RUNTIME_FILE), older_runtime());
    let nzbox = |args: &[&str]| {
        // It cannot start while another test's child, forked during the copy, still holds it open.
        let mut command = Command::new(&program);
        command.env_clear().env("PATH", &world.download).arg("--home").arg(&world.home).args(args);
        wait_for("the copy to be closed", || command.output().ok()).into()
    };
    let finished: Finished = nzbox(&["setup", "python"]);
    finished.expect_code(0).expect_text(&format!("is ready: {}", world.path("bin/nzbox-python.wasm")));
    write(world.scripts.join("Done.py"), "exit(93)");
    nzbox(&["run", &world.path("scripts/Done.py"), "--sandbox", "--dir", &world.path("dst/Film")]).expect_code(0);
}

#[test]
fn check_warns_of_a_runtime_from_another_version() {
    let world = World::new();
    write(world.home.join(RUNTIME_FILE), older_runtime());
    let script = write(world.scripts.join("Done.py"), "exit(93)");
    let finished = world.nzbox(&["check", "--sandbox"]).arg(script).finish().expect_code(0);
    finished.expect_text("was built by nzbox 0.0.1").expect_text("nzbox setup python");
}
