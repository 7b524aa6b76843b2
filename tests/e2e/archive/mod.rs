//! The release archive: in a container, across an upgrade, and its compiled Python.
//!
//! These tests make a quick archive from a debug build. `NZBOX_TEST_ARCHIVE` names another, such as a real one.

mod container;
mod precompiled;
mod upgrade;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use crate::support::{CommandExt, Finished, NZBOX, World, disks, guest, repository, scratch, wait_for};

fn archive() -> &'static Path {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    BUILT.get_or_init(|| {
        if let Some(given) = std::env::var_os("NZBOX_TEST_ARCHIVE") {
            return given.into();
        }
        let target = scratch().parent().unwrap();
        if !disks::is_inside() {
            // The script would build these too, at the same time as another test.
            let _ = (crate::python::runtime(), guest("cleanup.wasm"));
            let mut dist = Command::new(repository().join("scripts/dist"));
            dist.arg("--quick").env("NZBOX", NZBOX).env("CARGO_TARGET_DIR", target).finish().expect_code(0);
        }
        target.join(format!("dist-quick/nzbox-{}-{}-linux.tar.gz", env!("CARGO_PKG_VERSION"), std::env::consts::ARCH))
    })
}

/// Unpacks the archive into a new folder of the world.
fn unpack(world: &World, name: &str) -> PathBuf {
    let folder = world.root.join(name);
    std::fs::create_dir(&folder).unwrap();
    Command::new("tar")
        .args(["--strip-components=1", "-xf"])
        .arg(archive())
        .current_dir(&folder)
        .finish()
        .expect_code(0);
    folder
}

/// Runs the nzbox of an unpacked or installed archive.
fn nzbox_in(folder: &Path, world: &World, args: &[&str]) -> Finished {
    let mut command = Command::new(folder.join("bin/nzbox"));
    command.env_clear().current_dir(&world.root).arg("--config").arg(&world.config).args(args);
    // It cannot start while another test's child, forked as this process changed it, still holds it open.
    wait_for("the program to be closed", || command.output().ok()).into()
}

#[test]
fn the_memory_functions_that_replace_musls_are_right_for_every_length_and_overlap() {
    let world = World::new();
    let (program, source) = (world.root.join("memory"), repository().join("tests/e2e/archive/memory.c"));
    Command::new("cc").args(["-O2", "-fno-builtin", "-o"]).args([&program, &source]).finish().expect_code(0);
    wait_for("the program to be closed", || Command::new(&program).output().ok())
        .status
        .success()
        .then_some(())
        .unwrap();
}

#[test]
fn it_has_checksums_and_the_licences_of_what_it_bundles() {
    let world = World::new();
    let unpacked = unpack(&world, "unpacked");
    for folder in [&unpacked, archive().parent().unwrap()] {
        Command::new("sha256sum")
            .args(["--check", "--quiet", "SHA256SUMS"])
            .current_dir(folder)
            .finish()
            .expect_code(0);
    }
    let licences = std::fs::read_to_string(unpacked.join("THIRD-PARTY-LICENSES.txt")).unwrap();
    for part in ["\nwasmtime ", "\nring ", "\nroxmltree ", "\ncomponentize-py ", "PYTHON SOFTWARE FOUNDATION LICENSE"] {
        assert!(licences.contains(part), "{part}");
    }
}
