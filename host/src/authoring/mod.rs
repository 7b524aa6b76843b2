//! For authors: starts a project, builds it, and runs its cases.

pub(crate) mod build;
pub(crate) mod new;
pub(crate) mod test;

use std::path::Path;

use crate::catalog::MANIFEST_FILE;
use crate::{Extension, Result};

/// The extension at a path. Building a project runs its code outside the sandbox, and a stranger's folder can hold
/// a Cargo.toml. So only the project that the user is in is built without being asked for.
pub(crate) fn load(path: &Path) -> Result<Extension> {
    if is_project(path) && path.canonicalize().ok() != std::env::current_dir().ok() {
        let message = "this is source code, and building it is not sandboxed. If you trust it, run `nzbox build` in it, \
                       and give the .wasm";
        return Err(crate::Error::malformed(path, None, message));
    }
    build_and_load(path)
}

pub(crate) fn build_and_load(path: &Path) -> Result<Extension> {
    if is_project(path) { Extension::load(build::compile(path)?) } else { Extension::load(path) }
}

/// A manifest.json names the program itself, and that may be a native one.
fn is_project(path: &Path) -> bool {
    path.join(build::CARGO_FILE).is_file() && !path.join(MANIFEST_FILE).exists()
}
