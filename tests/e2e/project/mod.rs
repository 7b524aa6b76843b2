//! `nzbox new`, `build` and `test`.

mod accept;
mod cases;
mod examples;
mod guide;
mod host_calls;
mod native;
mod new;
mod plugin;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use crate::support::{CommandExt, Finished, World, guest, repository, scratch, write};

/// A project from `nzbox new`, outside the checkout.
struct Project<'a> {
    world: &'a World,
    folder: PathBuf,
}

impl<'a> Project<'a> {
    /// Projects share a target folder, so each needs a name of its own.
    fn new(world: &'a World, name: &str, kind: &str) -> Self {
        world.nzbox(&["new", name, "--kind", kind]).finish().expect_code(0);
        let folder = world.root.join(name);
        // The versions that the workspace has downloaded, so that no registry is needed.
        fs::copy(repository().join("Cargo.lock"), folder.join("Cargo.lock")).unwrap();
        Self { world, folder }
    }

    fn with_net(self) -> Self {
        let manifest = fs::read_to_string(self.folder.join("Cargo.toml")).unwrap();
        self.write("Cargo.toml", &manifest.replace("\"nzbox-sdk\" }", "\"nzbox-sdk\", features = [\"net\"] }"));
        self
    }

    fn write(&self, file: &str, text: &str) -> PathBuf {
        write(self.folder.join(file), text)
    }

    fn nzbox(&self, args: &[&str]) -> Finished {
        self.finish(&mut self.world.nzbox(args))
    }

    fn cargo(&self, args: &[&str]) -> Finished {
        self.finish(Command::new("cargo").args(args))
    }

    fn finish(&self, command: &mut Command) -> Finished {
        command.current_dir(&self.folder).env("RUSTC", guest_rustc()).env("CARGO_NET_OFFLINE", "true");
        command.env("CARGO_TARGET_DIR", scratch().join("projects")).finish()
    }
}

fn guest_rustc() -> &'static str {
    static RUSTC: OnceLock<String> = OnceLock::new();
    RUSTC.get_or_init(|| {
        // Building a guest sets the compiler up, and downloads the SDK's dependencies.
        guest("cleanup.wasm");
        toolchain("rust")
    })
}

fn toolchain(language: &str) -> String {
    let script = repository().join("scripts/guest-toolchain");
    Command::new(script).arg(language).finish().expect_code(0).stdout.trim().into()
}

/// Writes `cases/NAME.toml` in the world.
fn case(world: &World, name: &str, text: impl AsRef<[u8]>) -> PathBuf {
    write(world.root.join(format!("cases/{name}.toml")), text)
}

/// Runs the world's cases.
fn test(world: &World, extension: &Path, args: &[&str]) -> Finished {
    world.nzbox(&["test", "--extension"]).arg(extension).args(args).finish()
}
