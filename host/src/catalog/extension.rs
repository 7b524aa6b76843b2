//! One extension: its manifest, and the files that it is made of.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::base::error::{Error, IoContext, Result};
use crate::base::os_text;
use crate::base::paths::{absolute, has_ending};
use crate::base::text::{self, quoted};
use crate::base::words::word_enum;
use crate::manifest::{self, Manifest, embedded, header, json};
use crate::protocol::Kind;

pub(crate) const MANIFEST_FILE: &str = "manifest.json";
/// The ending of the file that `install` gives the daemon to start.
pub(crate) const STUB_ENDING: &str = "nzbox";
/// Where `install` puts the extension itself, beside that file and too deep for the daemon to find.
pub(crate) const INSTALLED_FOLDER: &str = "sandboxed";

word_enum! {
    /// What runs an extension.
    Runtime, "a runtime" {
        /// A child process, with all of the daemon's rights.
        Native = "native",
        /// WebAssembly in the sandbox.
        Wasm = "wasm",
        /// A Python script in the sandbox.
        Python = "python",
        /// A child process in the sandbox.
        Confined = "confined",
    }
}

impl Runtime {
    /// Whether it has only what it is granted, and its file changes can be taken back.
    pub(crate) fn is_sandboxed(self) -> bool {
        match self {
            Self::Native => false,
            Self::Wasm | Self::Python | Self::Confined => true,
        }
    }

    /// Whether it is a child process, which needs its interpreter and has only real files.
    pub(crate) fn is_process(self) -> bool {
        match self {
            Self::Native | Self::Confined => true,
            Self::Wasm | Self::Python => false,
        }
    }
}

/// An extension that has been found and read. Nothing of it has been compiled or run. Clones are cheap.
#[derive(Clone, Debug)]
pub struct Extension(Arc<Parts>);

#[derive(Clone, Debug)]
struct Parts {
    manifest: Manifest,
    /// False when the file says nothing about itself. It then takes an event of any kind.
    is_declared: bool,
    path: PathBuf,
    main: PathBuf,
    is_wasm: bool,
    /// The folder that is this extension's alone, if it has one.
    folder: Option<PathBuf>,
    /// The file that the daemon starts.
    started_file: PathBuf,
    /// That file's path under the script folder, which is the name in NZBGet before version 23.
    legacy_name: Option<String>,
}

impl Extension {
    /// Reads a `.wasm`, a script, or a folder with a manifest.json.
    ///
    /// A file without a manifest or header gets its file name, and takes an event of any kind.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = absolute(path.as_ref())?;
        if path.metadata().cannot("read", &path)?.is_dir() {
            return Self::from_folder(&path)?.ok_or_else(|| {
                Error::malformed(&path, None, "this folder has no manifest.json; give the script or the .wasm itself")
            });
        }
        match Self::owner_of(&path)? {
            Some(extension) => Ok(extension),
            None => Self::from_file(&path),
        }
    }

    /// What the daemon means by starting a file. A manifest's `main` may lie deep in its folder.
    #[cfg(feature = "cli")]
    pub(crate) fn started_as(file: &Path, script_dirs: &[PathBuf]) -> Result<Self> {
        let folder_in = |dir: &PathBuf| file.ancestors().skip(2).find(|folder| folder.parent() == Some(dir));
        let mut owners = script_dirs.iter().filter_map(|dir| Self::from_folder(folder_in(dir)?).ok()?);
        owners.find(|owner| owner.0.started_file == file).map_or_else(|| Self::load(file), Ok)
    }

    /// The folder extension whose manifest or main file this is.
    fn owner_of(file: &Path) -> Result<Option<Self>> {
        let folder = file.parent().unwrap_or(file);
        if has_ending(file, STUB_ENDING) {
            return Self::from_stub(file).map(Some);
        }
        let name = file.file_name().unwrap_or_default();
        if name.eq_ignore_ascii_case(MANIFEST_FILE) {
            return Self::from_manifest(file).map(Some);
        }
        // Someone else's manifest.json may lie beside the file, and its mistakes are not this file's.
        let manifest_file = folder.join(MANIFEST_FILE);
        if !text::read(&manifest_file, manifest::MAX_MIB).is_ok_and(|text| text.contains(&*os_text::encode(name))) {
            // With no "main", it is main.py.
            let implied = (name == "main.py").then(|| Self::from_manifest(&manifest_file).ok()).flatten();
            return Ok(implied.filter(|owner| owner.0.main == file));
        }
        Ok(Some(Self::from_manifest(&manifest_file)?).filter(|owner| owner.0.main == file))
    }

    /// `None` if the folder has no manifest.json.
    pub(super) fn from_folder(folder: &Path) -> Result<Option<Self>> {
        let names = [MANIFEST_FILE, "Manifest.json", "MANIFEST.JSON", "manifest.JSON"];
        let file = names.iter().map(|name| folder.join(name)).find(|file| file.symlink_metadata().is_ok());
        file.map(|file| Self::from_manifest(&file)).transpose()
    }

    fn from_manifest(file: &Path) -> Result<Self> {
        let folder = file.parent().unwrap_or(file);
        let (manifest, main) = json::parse(&text::read(file, manifest::MAX_MIB)?, &file_name(folder), file)?;
        let cleaned = if main.trim().is_empty() { "main.py".into() } else { main.trim().replace('\\', "/") };
        // NZBGet would start that one, and nzbox judge the other.
        if cleaned != main && folder.join(os_text::to_path(&main)).is_file() {
            let message =
                format!("\"main\" is {}, which could mean two files; give the program a plain name", quoted(&main));
            return Err(Error::malformed(file, None, message));
        }
        let relative = os_text::to_path(&cleaned);
        if relative.is_absolute() || relative.iter().any(|part| part == "..") {
            return Err(Error::malformed(
                file,
                None,
                format!("\"main\" is {}; name a file in this folder", quoted(&main)),
            ));
        }
        let main = folder.join(&relative).components().collect::<PathBuf>();
        if !main.is_file() {
            let message = format!("\"main\" must name the program, and {} is not here", text::shown(&relative));
            return Err(Error::malformed(file, None, message));
        }
        if has_ending(&main, STUB_ENDING) {
            return Self::from_stub(&main);
        }
        Ok(Self(Arc::new(Parts { path: folder.into(), folder: Some(folder.into()), ..Parts::new(manifest, &main) })))
    }

    fn from_stub(stub: &Path) -> Result<Self> {
        let (folder, inner) = (stub.parent().unwrap_or(stub), stub.with_file_name(INSTALLED_FOLDER));
        let damaged = || Error::malformed(folder, None, "this install is damaged; run `nzbox install` again");
        // A link could lead back to this stub, round and round.
        let installed = if inner.is_symlink() { None } else { Self::from_folder(&inner)? };
        let parts = Arc::unwrap_or_clone(installed.filter(|inner| !inner.is_installed()).ok_or_else(damaged)?.0);
        Ok(Self(Arc::new(Parts {
            path: folder.into(),
            folder: Some(folder.into()),
            started_file: stub.into(),
            ..parts
        })))
    }

    pub(super) fn from_file(file: &Path) -> Result<Self> {
        let stem = os_text::encode(file.file_stem().unwrap_or_default()).into_owned();
        // bergamot names a folder's main.py after the folder.
        let name = file.parent().filter(|_| file.ends_with("main.py")).map_or(stem, file_name);
        let start = text::read_start(file, if has_ending(file, "wasm") { 0 } else { manifest::MAX_MIB << 20 })?;
        let is_wasm = has_ending(file, "wasm") || start.starts_with(b"\0asm");
        let declared = match is_wasm {
            true => embedded::read(file)?.map(|text| json::parse(&text, &name, file)).transpose()?.map(|(it, _)| it),
            false => header::parse(&text::decode(&start), &name, file)?,
        };
        let is_declared = declared.is_some();
        let manifest = declared.unwrap_or_else(|| Manifest { kinds: vec![Kind::Post], ..Manifest::named(&name) });
        manifest::check_name(&manifest.name)
            .map_err(|problem| Error::malformed(file, None, format!("{problem}; rename the file")))?;
        Ok(Self(Arc::new(Parts { is_declared, is_wasm, ..Parts::new(manifest, file) })))
    }

    /// Adds what follows from lying in one of the script folders.
    pub(crate) fn placed_in(mut self, script_dirs: &[PathBuf]) -> Self {
        let below = script_dirs.iter().filter_map(|dir| self.0.started_file.strip_prefix(dir).ok());
        let Some(relative) = below.min_by_key(|relative| relative.iter().count()) else { return self };
        let (name, is_in_subfolder) = (Some(os_text::encode(relative).into_owned()), relative.iter().count() > 1);
        // A change copies the whole manifest, and most extensions have been placed before.
        if name != self.0.legacy_name {
            let parts = Arc::make_mut(&mut self.0);
            parts.legacy_name = name;
            if parts.folder.is_none() && is_in_subfolder {
                parts.folder = parts.main.parent().map(PathBuf::from);
            }
        }
        self
    }

    /// The name that configs, parameters and grants use.
    pub fn name(&self) -> &str {
        &self.0.manifest.name
    }

    /// What it says about itself.
    pub fn manifest(&self) -> &Manifest {
        &self.0.manifest
    }

    /// Its folder if it has a manifest.json, else its file.
    pub fn path(&self) -> &Path {
        &self.0.path
    }

    /// The script or the `.wasm` that runs.
    pub fn main(&self) -> &Path {
        &self.0.main
    }

    /// Whether it takes events of this kind.
    pub fn handles(&self, kind: Kind) -> bool {
        let manifest = self.manifest();
        !self.0.is_declared
            || manifest.kinds.contains(&kind)
            || (kind == Kind::Command && !manifest.commands.is_empty())
    }

    pub(crate) fn is_declared(&self) -> bool {
        self.0.is_declared
    }

    pub(crate) fn is_wasm(&self) -> bool {
        self.0.is_wasm
    }

    pub(crate) fn is_python(&self) -> bool {
        let starts_python = |start: Vec<u8>| {
            text::decode(&start).lines().next().is_some_and(|line| line.starts_with("#!") && line.contains("python"))
        };
        has_ending(self.main(), "py")
            || (!self.is_wasm() && text::read_start(self.main(), 200).is_ok_and(starts_python))
    }

    /// Whether `nzbox install` made it.
    pub(crate) fn is_installed(&self) -> bool {
        self.0.started_file != self.0.main
    }

    /// The file that a daemon starts.
    pub(crate) fn started_file(&self) -> &Path {
        &self.0.started_file
    }

    pub(crate) fn is_in_script_dir(&self) -> bool {
        self.0.legacy_name.is_some()
    }

    pub(crate) fn folder(&self) -> Option<&Path> {
        self.0.folder.as_deref()
    }

    /// Its name today, then its name in older configs.
    pub(crate) fn names(&self) -> impl DoubleEndedIterator<Item = &str> {
        [self.name()].into_iter().chain(self.0.legacy_name.as_deref())
    }

    pub(crate) fn answers_to(&self, name: &str) -> bool {
        let name = name.trim().replace('\\', "/");
        self.names().any(|own| own.eq_ignore_ascii_case(&name))
    }
}

impl Parts {
    fn new(manifest: Manifest, main: &Path) -> Self {
        Self {
            manifest,
            is_declared: true,
            path: main.into(),
            main: main.into(),
            is_wasm: has_ending(main, "wasm"),
            folder: None,
            started_file: main.into(),
            legacy_name: None,
        }
    }
}

fn file_name(path: &Path) -> String {
    os_text::encode(path.file_name().unwrap_or_default()).into_owned()
}
