//! The programs that plugins run in these tests, built from source.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{CommandExt, World, repository, write};

fn toolchain(language: &str) -> String {
    Command::new(repository().join("scripts/guest-toolchain"))
        .arg(language)
        .finish()
        .expect_code(0)
        .stdout
        .trim()
        .into()
}

fn copy_folder(from: &Path, to: &Path) {
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.path().is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name())),
            false if entry.path().extension().is_some_and(|ending| ending == "wasm") => {}
            false => drop(write(to.join(entry.file_name()), fs::read(entry.path()).unwrap())),
        }
    }
}

/// A copy of `examples/fylr-plugin`, built with its own Makefile.
pub(crate) fn example_plugin(world: &World) -> PathBuf {
    let folder = world.root.join("word_tools");
    copy_folder(&repository().join("examples/fylr-plugin"), &folder);
    let flags = [format!("CC={}", toolchain("c")), "CFLAGS=-O2 -Wall -Wextra -Werror".into()];
    Command::new("make").args(flags).current_dir(&folder).finish().expect_code(0);
    folder
}
