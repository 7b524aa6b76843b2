//! From an empty folder to an installed extension.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use nzbox::Kind;

use super::Project;
use crate::support::{CommandExt, World, repository, scratch, snapshot, write};

#[test]
fn new_build_test_and_install_work_outside_the_checkout() {
    let world = World::new();
    assert!(!world.root.starts_with(repository()));
    let project = Project::new(&world, "tidy", "post");
    for file in snapshot(&project.folder, false).keys() {
        let text = fs::read_to_string(project.folder.join(file)).unwrap_or_default();
        assert!(!text.contains(repository().to_str().unwrap()) && !text.contains("{{name}}"), "{file:?}");
    }
    assert!(fs::read_to_string(project.folder.join(".github/workflows/test.yml")).unwrap().contains("nzbox test"));

    project.nzbox(&["build", "--output", "tidy.wasm"]).expect_code(0).expect_text("Built Tidy");
    assert!(fs::read(project.folder.join("tidy.wasm")).unwrap().starts_with(b"\0asm"));
    project.nzbox(&["test"]).expect_code(0).expect_text("1 passed, 0 failed");
    project.cargo(&["test"]).expect_code(0).expect_text("1 passed");
    project.cargo(&["build"]).expect_code(0);
    let native = scratch().join("projects/debug/tidy");
    project.nzbox(&["test", "--extension", native.to_str().unwrap()]).expect_code(0).expect_text("not sandboxed");
    project.nzbox(&["install"]).expect_code(0).expect_text("Installed Tidy 0.1.0");

    project.write("src/main.rs", "fn main() { mistake }");
    project.nzbox(&["install"]).expect_code(1).expect_text("cannot find value `mistake`");
    fs::remove_dir_all(&project.folder).unwrap();
    let junk = write(world.download.join("visit.url"), "x");
    assert_eq!(world.run(Path::new("Tidy"), &[]).finish().expect_code(0).json()["runtime"], "wasm");
    assert!(!junk.exists());
}

#[test]
fn every_other_template_passes_its_own_case_without_warnings() {
    let world = World::new();
    let kinds = Kind::ALL.iter().filter(|kind| **kind != Kind::Post);
    // All are made before the first build, so that Cargo finds each copy of the SDK already built.
    let projects: Vec<_> = kinds.map(|kind| Project::new(&world, &format!("my-{kind}"), kind.as_str())).collect();
    assert_eq!(projects.len(), 5);
    for project in projects {
        let tested = project.nzbox(&["test"]).expect_code(0).expect_text("1 passed, 0 failed");
        assert!(!tested.stderr.contains("warning"), "{}", tested.stderr);
    }
}

#[test]
fn new_fills_an_empty_folder_and_refuses_all_else() {
    let world = World::new();
    write(world.root.join("taken/notes.txt"), "mine");
    let before = snapshot(&world.root, true);
    for (name, why) in [
        ("taken", "in the way"),
        ("nzbget.conf/x", "in the way"),
        ("2fast", "start with a letter"),
        ("a\"b", "ASCII letters"),
        ("deps", "has taken it"),
        ("nzbox_sdk", "has taken it"),
    ] {
        world.nzbox(&["new", name]).finish().expect_code(2).expect_text(why);
    }
    assert_eq!(snapshot(&world.root, true), before);

    fs::create_dir_all(world.root.join("empty/.git")).unwrap();
    world.nzbox(&["new", "."]).current_dir(world.root.join("empty")).finish().expect_code(0);
    assert!(fs::read_to_string(world.root.join("empty/Cargo.toml")).unwrap().contains("name = \"empty\""));
}

#[test]
fn build_names_the_command_for_what_is_missing() {
    let world = World::new();
    world.nzbox(&["build"]).finish().expect_code(2).expect_text("nzbox new NAME");
    write(world.root.join("Cargo.toml"), "[package]\nname = 'bare'\nedition = '2024'\n[workspace]");
    write(world.root.join("src/main.rs"), "fn main() {}");
    world.nzbox(&["build"]).env("PATH", &world.scripts).finish().expect_code(2).expect_text("Install Rust");

    for (sysroot, fix) in [
        ("toolchains/1.95-test", "\n  rustup target add wasm32-wasip2 --toolchain 1.95-test\n"),
        ("usr", "is not from rustup"),
    ] {
        let script = format!("#!/bin/sh\nexec rustc --sysroot '{}' \"$@\"\n", world.path(sysroot));
        let rustc = write(world.root.join(sysroot).join("rustc"), script);
        fs::set_permissions(&rustc, fs::Permissions::from_mode(0o755)).unwrap();
        let mut build = world.nzbox(&["build"]);
        build
            .env("RUSTC", rustc)
            .env("CARGO_TARGET_DIR", world.path("target"))
            .finish()
            .expect_code(1)
            .expect_text(fix);
    }
}

#[test]
fn the_packaged_crate_holds_all_that_new_writes_out() {
    let mut cargo = Command::new("cargo");
    cargo.current_dir(repository()).args(["package", "--package", "nzbox", "--list", "--allow-dirty", "--offline"]);
    let listed = cargo.finish().expect_code(0).stdout;
    let host = repository().join("host");
    for folder in ["templates", "wit", "sdk/src", "sdk/macros-src", "sdk"] {
        let files = snapshot(&host.join(folder), false).into_keys().map(|file| Path::new(folder).join(file));
        for file in files.filter(|file| host.join(file).is_file()) {
            assert!(listed.lines().any(|line| Path::new(line) == file), "{file:?} is left out");
        }
    }
}
