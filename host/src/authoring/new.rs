//! `nzbox new`.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use include_dir::{Dir, include_dir};

use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::paths::absolute;
use crate::base::text::{quoted, shown};
use crate::{Error, Kind, Result};

static TEMPLATES: Dir = include_dir!("$CARGO_MANIFEST_DIR/templates");
/// Links to the SDK's parts, under other names: `cargo package` leaves out a folder that holds a Cargo.toml.
static SDK: Dir = include_dir!("$CARGO_MANIFEST_DIR/sdk");
static WIT: Dir = include_dir!("$CARGO_MANIFEST_DIR/wit");

const MAX_NAME_BYTES: usize = 64;
/// Cargo's own folders, and the SDK's crates.
const TAKEN_NAMES: [&str; 6] = ["build", "deps", "examples", "incremental", "nzbox-sdk", "nzbox-sdk-macros"];

/// Gives the project's name.
pub(crate) fn create(spelled: &Path, kind: Kind) -> Result<String> {
    let folder = absolute(spelled)?;
    let name = os_text::encode(folder.file_name().unwrap_or_default());
    check_name(&name)?;
    check_free(&folder)?;
    for (relative, contents) in project_files(&name, kind).into_iter().chain(sdk_files()) {
        let path = folder.join(relative);
        fs::create_dir_all(path.parent().unwrap_or(&folder)).cannot("create", &path)?;
        fs::File::create_new(&path).and_then(|mut file| file.write_all(&contents)).cannot("write", &path)?;
    }
    Ok(name.into())
}

fn check_name(name: &str) -> Result<()> {
    let is_well_formed = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        && name.len() <= MAX_NAME_BYTES;
    let fix = if !is_well_formed {
        format!("use at most {MAX_NAME_BYTES} ASCII letters, digits, - and _, and start with a letter")
    } else if TAKEN_NAMES.contains(&&*name.replace('_', "-")) {
        "Cargo or the SDK has taken it, so choose another".into()
    } else {
        return Ok(());
    };
    Err(Error::Invalid(format!("{} cannot be a project's name: {fix}", quoted(name))))
}

fn check_free(folder: &Path) -> Result<()> {
    let is_free = match folder.read_dir() {
        Ok(mut entries) => entries.all(|entry| entry.is_ok_and(|entry| entry.file_name() == ".git")),
        Err(error) if error.kind() == ErrorKind::NotFound => true,
        Err(error) if error.kind() == ErrorKind::NotADirectory => false,
        Err(error) => return Err(error).cannot("read", folder),
    };
    let in_the_way = || format!("{} is in the way; choose a new name or an empty folder", shown(folder));
    is_free.then_some(()).ok_or_else(|| Error::Invalid(in_the_way()))
}

fn project_files(name: &str, kind: Kind) -> Vec<(PathBuf, Vec<u8>)> {
    let (code, case) = (format!("{kind}/main.rs"), format!("{kind}/case.toml"));
    let places = [
        ("common/project.toml", "Cargo.toml"),
        ("common/gitignore", ".gitignore"),
        ("common/README.md", "README.md"),
        ("common/workflow.yml", ".github/workflows/test.yml"),
        (&code, "src/main.rs"),
        (&case, "cases/basic.toml"),
    ];
    let fill_in = |(template, place): (&str, &str)| {
        let text = TEMPLATES.get_file(template).and_then(|file| file.contents_utf8());
        (place.into(), text.expect("each kind has its templates").replace("{{name}}", name).into_bytes())
    };
    places.map(fill_in).into()
}

fn sdk_files() -> Vec<(PathBuf, Vec<u8>)> {
    const PLACES: [(&str, &str); 3] =
        [("sdk.toml", "Cargo.toml"), ("macros.toml", "macros/Cargo.toml"), ("macros-src", "macros/src")];
    let (mut files, mut folders) = (Vec::new(), vec![("nzbox-sdk", &SDK), ("nzbox-sdk/wit", &WIT)]);
    while let Some((root, folder)) = folders.pop() {
        folders.extend(folder.dirs().map(|inner| (root, inner)));
        for file in folder.files() {
            let renamed =
                |(link, place): &(&str, &str)| Some(Path::new(place).join(file.path().strip_prefix(link).ok()?));
            let place = PLACES.iter().find_map(renamed).unwrap_or_else(|| file.path().into());
            files.push((Path::new(root).join(place).components().collect(), file.contents().into()));
        }
    }
    files
}
