//! Finds the component that runs Python scripts.

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::base::text::{self, printable, shown};
use crate::store::home::Home;

pub(crate) const RUNTIME_FILE: &str = "nzbox-python.wasm";
/// Tells the runtime where this extension's compiled modules go.
pub(crate) const BYTECODE_VARIABLE: &str = "PYTHONPYCACHEPREFIX";
/// For the runtime's messages about what only a native run can do.
pub(crate) const NATIVE_COMMAND_VARIABLE: &str = "NZBOX_NATIVE_COMMAND";

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// A custom section's id and size, and the length of its name, then the name.
const LABEL_START: &[u8] = b"\x00\x4d\x0cnzbox-python";
const LABEL_BYTES: usize = 64;

/// What a runtime was built from. It is the component's last section, and of a fixed size, so it is cheap to read.
#[derive(Debug, PartialEq)]
pub(crate) struct Label {
    version: String,
    source_hash: String,
}

impl Label {
    #[cfg(feature = "cli")]
    pub(crate) fn current(source_hash: blake3::Hash) -> Self {
        Self { version: VERSION.into(), source_hash: source_hash.to_hex()[..16].into() }
    }

    #[cfg(feature = "cli")]
    pub(crate) fn to_section(&self) -> Vec<u8> {
        let text = format!("{} {}", self.version, self.source_hash);
        [LABEL_START, format!("{text:LABEL_BYTES$}").as_bytes()].concat()
    }

    pub(crate) fn of(runtime: &Path) -> Option<Self> {
        let (file, mut section) = (text::open_regular(runtime).ok()?, [0; LABEL_START.len() + LABEL_BYTES]);
        let start = file.metadata().ok()?.len().checked_sub(section.len() as u64)?;
        file.read_exact_at(&mut section, start).ok()?;
        let (version, hash) = str::from_utf8(section.strip_prefix(LABEL_START)?).ok()?.trim().split_once(' ')?;
        Some(Self { version: version.into(), source_hash: hash.into() })
    }
}

/// Where a release archive or a package puts it.
pub(crate) fn runtimes_beside_program() -> Vec<PathBuf> {
    let program = std::env::current_exe().unwrap_or_default();
    let beside = program.ancestors().nth(1).map(|folder| folder.join(RUNTIME_FILE));
    let packaged = program.ancestors().nth(2).map(|prefix| prefix.join("lib/nzbox").join(RUNTIME_FILE));
    beside.into_iter().chain(packaged).collect()
}

/// One of this version wins, so that an update takes effect whichever way it came. Another version's still runs.
pub(crate) fn find_runtime(home: &Home) -> Result<PathBuf, String> {
    let candidates = [home.join(RUNTIME_FILE)].into_iter().chain(runtimes_beside_program());
    let found: Vec<_> = candidates.filter(|file| file.is_file()).collect();
    let is_ours = |file: &&PathBuf| found.len() == 1 || Label::of(file).is_some_and(|label| label.version == VERSION);
    let chosen = found.iter().find(is_ours).or(found.first());
    chosen.cloned().ok_or_else(|| format!("the Python runtime is missing; build it with `{}`", setup_command(home)))
}

/// A warning, if another version of nzbox built this runtime.
pub(crate) fn staleness(runtime: &Path, home: &Home) -> Option<String> {
    let builder = match Label::of(runtime) {
        Some(label) if label.version == VERSION => return None,
        Some(label) => format!("nzbox {}", printable(&label.version)),
        None => "an unknown nzbox".into(),
    };
    Some(format!("{} was built by {builder}; bring it up to date with `{}`", shown(runtime), setup_command(home)))
}

fn setup_command(home: &Home) -> String {
    format!("nzbox setup python --home {}", text::shell_word(&crate::base::os_text::encode(home.path())))
}
