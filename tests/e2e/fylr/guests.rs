//! The programs that plugins run in these tests, built from source.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use crate::support::{CommandExt, World, repository, scratch, write};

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

/// A folder with `probe` and `probe.wasm`.
pub(crate) fn probes() -> &'static Path {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    BUILT.get_or_init(|| {
        let (source, folder) = (repository().join("tests/e2e/fylr/guest/probe.rs"), scratch().join("fylr-guests"));
        fs::create_dir_all(&folder).unwrap();
        let lock = fs::File::create(folder.join("lock")).unwrap();
        lock.lock().unwrap();
        let modified = |file: &Path| file.metadata().and_then(|it| it.modified()).ok();
        for (name, target) in [("probe", &[][..]), ("probe.wasm", &["--target", "wasm32-wasip2"])] {
            if modified(&folder.join(name)) < modified(&source) {
                let mut rustc = Command::new(toolchain("rust"));
                rustc.args(["--edition", "2024", "-Dwarnings", "-Copt-level=s", "-Cstrip=symbols"]).args(target);
                rustc.arg(&source).arg("-o").arg(folder.join(name)).finish().expect_code(0);
            }
        }
        folder
    })
}
