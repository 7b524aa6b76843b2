//! Finds the component that runs Python scripts.

use std::path::PathBuf;

use crate::home::Home;

pub(crate) const PYTHON_RUNTIME_FILE: &str = "nzbox-python.wasm";
/// Tells the runtime where this extension's compiled modules go.
pub(crate) const BYTECODE_VARIABLE: &str = "PYTHONPYCACHEPREFIX";

/// Where a release archive or a package puts it.
pub(super) fn runtimes_beside_program() -> Vec<PathBuf> {
    let program = std::env::current_exe().unwrap_or_default();
    let beside = program.ancestors().nth(1).map(|folder| folder.join(PYTHON_RUNTIME_FILE));
    let packaged = program.ancestors().nth(2).map(|prefix| prefix.join("lib/nzbox").join(PYTHON_RUNTIME_FILE));
    beside.into_iter().chain(packaged).collect()
}

pub(crate) fn find_runtime(home: &Home) -> Result<PathBuf, String> {
    let candidates = runtimes_beside_program().into_iter().chain([home.join(PYTHON_RUNTIME_FILE)]);
    candidates.into_iter().find(|file| file.is_file()).ok_or_else(|| {
        let home = crate::text::shell_word(&crate::os_text::encode(home.path()));
        format!("the Python runtime is missing; build it with `nzbox setup python --home {home}`")
    })
}
