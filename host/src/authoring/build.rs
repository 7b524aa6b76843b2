//! `nzbox build`: Cargo, with the right target and a profile that makes small files.

use std::ffi::OsStr;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::Deserialize;

use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::text::{self, shell_word, shown};
use crate::{Error, Result};

pub(super) const CARGO_FILE: &str = "Cargo.toml";
const TARGET: &str = "wasm32-wasip2";
const PROFILE: &str = "guest";
/// For a project that does not define the profile itself.
const PROFILE_DEFAULTS: [&str; 6] =
    ["inherits='release'", "opt-level='s'", "lto=true", "codegen-units=1", "panic='abort'", "strip=true"];

#[derive(Deserialize)]
struct Metadata {
    packages: Vec<Package>,
    workspace_root: PathBuf,
}

#[derive(Deserialize)]
struct Package {
    manifest_path: PathBuf,
    default_run: Option<String>,
    targets: Vec<Target>,
}

#[derive(Deserialize)]
struct Target {
    name: String,
    kind: Vec<String>,
}

#[derive(Deserialize)]
struct Artifact {
    executable: PathBuf,
}

/// Returns the `.wasm`. Cargo's messages go to stderr.
pub(crate) fn compile(folder: &Path) -> Result<PathBuf> {
    if !folder.join(CARGO_FILE).is_file() {
        let fix = "give a Rust project's folder, or start one with `nzbox new NAME`";
        return Err(Error::NotFound(format!("there is no {}; {fix}", shown(&folder.join(CARGO_FILE)))));
    }
    let folder = folder.canonicalize().cannot("read", folder)?;
    let manifest = folder.join(CARGO_FILE);
    let failed = |why: &str| Error::malformed(&manifest, None, why);

    let metadata = cargo(&folder, ["metadata", "--no-deps", "--format-version=1"])?;
    let metadata: Metadata = metadata
        .and_then(|json| serde_json::from_str(&json).ok())
        .ok_or_else(|| failed("Cargo cannot read this project; see its message above"))?;
    let program = only_program(&metadata, &manifest).map_err(failed)?;

    let mut args = vec!["build".to_owned(), "--message-format=json-render-diagnostics".into()];
    args.extend([format!("--target={TARGET}"), format!("--profile={PROFILE}"), format!("--bin={program}")]);
    if !defines_profile(&metadata.workspace_root.join(CARGO_FILE))? {
        args.extend(PROFILE_DEFAULTS.map(|setting| format!("--config=profile.{PROFILE}.{setting}")));
    }
    let Some(messages) = cargo(&folder, &args)? else {
        return Err(failed(&missing_target(&folder).unwrap_or("the build failed; see Cargo's messages above".into())));
    };
    let artifact = messages.lines().rev().find_map(|line| serde_json::from_str::<Artifact>(line).ok());
    artifact.map(|artifact| artifact.executable).ok_or_else(|| failed("Cargo made no .wasm"))
}

/// Cargo's stdout, or `None` if it failed. It runs in the project, so that the toolchain and config there apply.
fn cargo(folder: &Path, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Result<Option<String>> {
    match Command::new("cargo").args(args).current_dir(folder).stderr(Stdio::inherit()).output() {
        Ok(output) => Ok(output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into())),
        Err(error) if error.kind() == ErrorKind::NotFound => Err(Error::NotFound(format!(
            "cargo is not on the PATH. Install Rust from https://rustup.rs, and then run: rustup target add {TARGET}"
        ))),
        Err(error) => Err(error).cannot("start", Path::new("cargo")),
    }
}

fn only_program<'a>(metadata: &'a Metadata, manifest: &Path) -> Result<&'a str, &'static str> {
    let package = metadata.packages.iter().find(|package| package.manifest_path == manifest);
    let package = package.ok_or("this is a workspace; give the folder of one of its members")?;
    let programs: Vec<_> = package.targets.iter().filter(|target| target.kind == ["bin"]).collect();
    match (&package.default_run, &programs[..]) {
        (Some(name), _) | (None, [Target { name, .. }]) => Ok(name),
        (None, []) => Err("this package has no program; an extension starts in src/main.rs"),
        (None, _) => Err("this package has several programs; name the extension with default-run under [package]"),
    }
}

fn defines_profile(manifest: &Path) -> Result<bool> {
    let table: toml::Table = text::read(manifest, 8)?.parse().unwrap_or_default();
    Ok(table.get("profile").is_some_and(|profiles| profiles.get(PROFILE).is_some()))
}

/// What to do about it, if the compiler has no standard library for the target.
fn missing_target(folder: &Path) -> Option<String> {
    let rustc = std::env::var_os("RUSTC").filter(|it| !it.is_empty()).unwrap_or("rustc".into());
    let print = ["--print", "target-libdir", "--target", TARGET];
    let output = Command::new(&rustc).args(print).current_dir(folder).output().ok().filter(|it| it.status.success())?;
    let library = os_text::to_path(os_text::from_bytes(&output.stdout).trim());
    if library.read_dir().is_ok_and(|mut files| files.next().is_some()) {
        return None;
    }
    let toolchain = library.iter().skip_while(|part| *part != "toolchains").nth(1);
    Some(match toolchain.map(|name| shell_word(&os_text::encode(name))) {
        Some(toolchain) => {
            format!("the Rust target {TARGET} is missing. Run:\n  rustup target add {TARGET} --toolchain {toolchain}")
        }
        None => format!(
            "{} lacks the target {TARGET}, and is not from rustup. Set RUSTC to a compiler that has it, or install \
             Rust from https://rustup.rs and run:\n  rustup target add {TARGET}",
            shown(Path::new(&rustc))
        ),
    })
}
