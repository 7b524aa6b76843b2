//! The examples, through their own cases.

use std::fs;
use std::process::Command;

use super::toolchain;
use crate::support::{CommandExt, World, guest, repository};

#[test]
fn every_rust_example_passes_its_cases() {
    let (world, mut tested) = (World::new(), 0);
    for folder in fs::read_dir(repository().join("examples")).unwrap().map(|entry| entry.unwrap().path()) {
        let uses_sdk = fs::read_to_string(folder.join("Cargo.toml")).is_ok_and(|text| text.contains("nzbox-sdk"));
        if uses_sdk {
            let built = guest(&format!("{}.wasm", folder.file_name().unwrap().display()));
            world.nzbox(&["test"]).arg(&folder).arg("--extension").arg(built).finish().expect_code(0);
            tested += 1;
        }
    }
    assert!(tested >= 7, "only {tested} examples were found");
}

#[test]
fn the_c_example_builds_with_its_makefile_and_passes_its_cases() {
    let world = World::new();
    // Sets the compiler up.
    guest("c-checksums.wasm");
    let copy = world.root.join("copy");
    Command::new("cp").arg("-R").arg(repository().join("examples/c-checksums")).arg(&copy).finish().expect_code(0);
    Command::new("make").arg("-B").arg(format!("CC={}", toolchain("c"))).current_dir(&copy).finish().expect_code(0);
    world.nzbox(&["test", "copy"]).finish().expect_code(0).expect_text("3 passed");
}

#[test]
fn the_cleanup_example_is_under_250_kb() {
    let size = guest("cleanup.wasm").metadata().unwrap().len();
    assert!(size < 250_000, "{size} bytes");
}
