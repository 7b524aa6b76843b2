//! Finds the component that runs Python scripts.

use std::fs::Metadata;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use crate::base::paths::this_program;
use crate::base::text::{self, printable, shown};
use crate::store::home::Home;

pub(crate) const RUNTIME_FILE: &str = "nzbox-python.wasm";
/// Tells the runtime where this extension's compiled modules go.
pub(crate) const BYTECODE_VARIABLE: &str = "PYTHONPYCACHEPREFIX";
/// For the runtime's messages about what only a process can do.
pub(crate) const WAY_OUT_VARIABLE: &str = "NZBOX_WAY_OUT";

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// A hash of the source that this nzbox builds its runtime from.
const SOURCE: &str = env!("NZBOX_PYTHON_SOURCE");
/// A custom section's id and size, and the length of its name, then the name.
const LABEL_START: &[u8] = b"\x00\x4d\x0cnzbox-python";
const LABEL_BYTES: usize = 64;

/// What says that a runtime is this nzbox's. It is the last section, and of a fixed size, so it is cheap to read.
#[cfg(feature = "cli")]
pub(crate) fn label_section() -> Vec<u8> {
    [LABEL_START, format!("{:LABEL_BYTES$}", format!("{VERSION} {SOURCE}")).as_bytes()].concat()
}

/// The version of nzbox that built a runtime, and the hash of its source.
fn label_of(runtime: &Path) -> Option<(String, String)> {
    let (file, mut section) = (text::open_regular(runtime).ok()?, [0; LABEL_START.len() + LABEL_BYTES]);
    let start = file.metadata().ok()?.len().checked_sub(section.len() as u64)?;
    file.read_exact_at(&mut section, start).ok()?;
    let (version, source) = str::from_utf8(section.strip_prefix(LABEL_START)?).ok()?.trim().split_once(' ')?;
    Some((version.into(), source.into()))
}

pub(crate) fn is_current(runtime: &Path) -> bool {
    label_of(runtime).is_some_and(|(version, source)| version == VERSION && source == SOURCE)
}

/// A file beside the program, and `../lib/nzbox` from there. No guest may write them.
pub(crate) fn places_beside_program() -> Vec<PathBuf> {
    let program = this_program().unwrap_or_default();
    let above = program.ancestors().skip(1);
    above.zip([RUNTIME_FILE, "lib/nzbox"]).map(|(folder, name)| folder.join(name)).collect()
}

/// Below `lib/nzbox`, an archive has a folder for each version of the runtime.
fn in_archive(library: &Path) -> PathBuf {
    library.join(format!("python-{SOURCE}")).join(RUNTIME_FILE)
}

/// This nzbox's own wins, so that an update takes effect whichever way it came. Another's still runs.
pub(crate) fn find_runtime(home: &Home) -> Result<PathBuf, String> {
    let mut found = vec![home.join(RUNTIME_FILE)];
    if let [beside, library] = &places_beside_program()[..] {
        found.extend([beside.clone(), library.join(RUNTIME_FILE), in_archive(library)]);
    }
    found.retain(|file| file.is_file());
    let chosen = found.iter().find(|file| found.len() == 1 || is_current(file)).or(found.first());
    chosen.cloned().ok_or_else(|| format!("the Python runtime is missing; build it with `{}`", setup_command(home)))
}

/// The compiled code that an archive has beside this runtime, if its folders are as trusted as the program.
pub(crate) fn precompiled(runtime: &Path) -> Option<PathBuf> {
    let library = places_beside_program().pop()?;
    // Only then are the two side by side. For a program elsewhere, `../lib` could be anyone's.
    let is_in_bin = this_program().ok()?.parent()?.ends_with("bin");
    let is_sound = |folder: &Path| folder.symlink_metadata().is_ok_and(|it| it.is_dir() && is_like_program(&it));
    let is_shipped = is_in_bin && runtime == in_archive(&library);
    (is_shipped && runtime.ancestors().skip(1).take(3).all(is_sound)).then(|| runtime.with_extension("cwasm"))
}

/// Whether nobody can write this who could not write the program too.
pub(crate) fn is_like_program(found: &Metadata) -> bool {
    this_program().and_then(|program| program.metadata()).is_ok_and(|program| {
        let shared = if found.gid() == program.gid() { program.mode() } else { program.mode() & !0o020 };
        [0, program.uid()].contains(&found.uid()) && found.mode() & 0o022 & !shared == 0
    })
}

/// A warning, if another nzbox built this runtime.
pub(crate) fn staleness(runtime: &Path, home: &Home) -> Option<String> {
    let builder = match label_of(runtime) {
        Some((version, source)) if version == VERSION && source == SOURCE => return None,
        Some((version, _)) if version != VERSION => format!("nzbox {}", printable(&version)),
        _ => "another nzbox".into(),
    };
    Some(format!("{} was built by {builder}; bring it up to date with `{}`", shown(runtime), setup_command(home)))
}

fn setup_command(home: &Home) -> String {
    format!("nzbox setup python --home {}", text::shell_word(&crate::base::os_text::encode(home.path())))
}
