//! Makes a case's files, and describes those that a run has left.

use std::collections::BTreeMap;
use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use super::case::{Case, FileSpec, Files};
use super::tree::Tree;
use super::values::{Hex, Mode, Moment, Size};
use crate::base::error::IoContext;
use crate::base::os_text;
use crate::base::text::{self, quoted};
use crate::{Result, printable};

/// The most of one file's contents that is copied or compared.
const MAX_CONTENT_MIB: u64 = 64;
/// A longer file is described by its size, unless the case asks for its text.
const SHORT_TEXT_BYTES: u64 = 4096;

pub(super) fn make(case: &Case, tree: &Tree) -> Result<()> {
    let entries = placed(case, &case.files, tree)?;
    for (path, (key, spec)) in &entries {
        let contents = given_contents(case, spec)?.unwrap_or_default();
        if spec.size.is_some_and(|size| size.0 < contents.len() as u64) {
            return Err(case.mistake(format!("the size of {} is less than its contents", quoted(key))));
        }
        if let Some(target) = &spec.link {
            tree.place(target).map_err(|problem| case.mistake(problem))?;
        }
        create(path, key.ends_with('/'), spec, &contents, tree)
            .map_err(|error| case.mistake(format!("cannot make {}: {error}", quoted(key))))?;
    }
    // Innermost first, because a folder's mode may close it.
    for (path, (_, spec)) in entries.iter().rev().filter(|(_, (_, spec))| spec.link.is_none()) {
        let modified = spec.modified.unwrap_or(case.clock.now).0;
        File::open(path).and_then(|file| file.set_modified(modified.into())).cannot("set the time of", path)?;
        let mode = spec.mode.map_or(if path.is_dir() { 0o755 } else { 0o644 }, |mode| mode.0);
        fs::set_permissions(path, fs::Permissions::from_mode(mode)).cannot("set the mode of", path)?;
    }
    Ok(())
}

fn placed<'a>(case: &Case, files: &'a Files, tree: &Tree) -> Result<BTreeMap<PathBuf, (&'a str, &'a FileSpec)>> {
    let mut entries = BTreeMap::new();
    for (key, entry) in files {
        let (path, spec) = (tree.place(key).map_err(|problem| case.mistake(problem))?, &entry.0);
        if key.ends_with('/') && (spec.has_contents() || spec.link.is_some() || spec.size.is_some()) {
            return Err(case.mistake(format!("{} is a folder; write it as {{}}, or take the / away", quoted(key))));
        }
        if let Some((other, _)) = entries.insert(path, (key.as_str(), spec)) {
            return Err(case.mistake(format!("{} and {} are the same file", quoted(other), quoted(key))));
        }
    }
    Ok(entries)
}

fn create(path: &Path, is_folder: bool, spec: &FileSpec, contents: &[u8], tree: &Tree) -> io::Result<()> {
    fs::create_dir_all(path.parent().filter(|_| !is_folder).unwrap_or(path))?;
    match &spec.link {
        _ if is_folder => Ok(()),
        Some(target) => std::os::unix::fs::symlink(os_text::to_path(&tree.expand(target)), path),
        None => {
            let mut file = File::create_new(path)?;
            file.write_all(contents)?;
            // The rest is a hole, which takes no space.
            spec.size.map_or(Ok(()), |size| file.set_len(size.0))
        }
    }
}

fn given_contents(case: &Case, spec: &FileSpec) -> Result<Option<Vec<u8>>> {
    let Some(from) = &spec.from else {
        return Ok(spec.text.clone().map(String::into_bytes).or_else(|| spec.hex.clone().map(|hex| hex.0)));
    };
    let folder = case.file.parent().unwrap_or(&case.file);
    let (folder, outside) = (folder.canonicalize().cannot("read", folder)?, "it is outside the folder with the cases");
    let refuse = |why: &str| case.mistake(format!("cannot use from = {}: {why}", quoted(from)));
    if !Path::new(from).components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)) {
        return Err(refuse(outside));
    }
    let source = folder.join(from).canonicalize().map_err(|error| refuse(&error.to_string()))?;
    if !source.starts_with(&folder) {
        return Err(refuse(outside));
    }
    if source.metadata().cannot("read", &source)?.len() > MAX_CONTENT_MIB << 20 {
        return Err(refuse(&format!("it is over {MAX_CONTENT_MIB} MiB; give its start and a size")));
    }
    text::read_start(&source, MAX_CONTENT_MIB << 20).map(Some)
}

/// What the case expects and what is there, as lines of TOML that are equal where the two agree.
pub(super) fn compare(case: &Case, expected: &Files, tree: &Tree) -> Result<(String, String)> {
    let expected = placed(case, expected, tree)?;
    let line = |path: &Path, is_folder: bool, spec: &FileSpec| {
        format!("{} = {}\n", literal(&(tree.spell(path) + if is_folder { "/" } else { "" })), spec.to_toml(tree))
    };
    let mut found = String::new();
    for (path, metadata) in walk(tree, |folder| expected.contains_key(folder))? {
        let wanted = expected.get(&path).map(|(_, spec)| *spec);
        found += &line(&path, metadata.is_dir(), &describe(case, tree, &path, &metadata, wanted)?);
    }
    Ok((expected.iter().map(|(path, (key, spec))| line(path, key.ends_with('/'), spec)).collect(), found))
}

/// All but the folders that are implied. Links are not followed.
fn walk(tree: &Tree, is_listed: impl Fn(&Path) -> bool) -> Result<BTreeMap<PathBuf, Metadata>> {
    let (mut found, mut waiting) = (BTreeMap::new(), Vec::from(tree.tops()));
    waiting.retain(|top| top.exists());
    while let Some(path) = waiting.pop() {
        let (metadata, before) = (path.symlink_metadata().cannot("read", &path)?, waiting.len());
        if metadata.is_dir() {
            for entry in path.read_dir().cannot("read", &path)? {
                waiting.push(entry.cannot("read", &path)?.path());
            }
        }
        let is_implied = waiting.len() > before || tree.folders.iter().any(|(_, folder)| *folder == path);
        if !is_implied || is_listed(&path) {
            found.insert(path, metadata);
        }
    }
    Ok(found)
}

/// Says of a file what `wanted` says, or else what suits it best.
fn describe(case: &Case, tree: &Tree, path: &Path, metadata: &Metadata, wanted: Option<&FileSpec>) -> Result<FileSpec> {
    let mut found = FileSpec::default();
    if metadata.is_symlink() {
        found.link = Some(os_text::encode(&path.read_link().cannot("read", path)?).into());
        return Ok(found);
    }
    let modified = metadata.modified().ok().and_then(|time| time.try_into().ok()).map(Moment);
    found.mode = wanted.and_then(|it| it.mode).map(|_| Mode(metadata.permissions().mode() & 0o7777));
    found.modified = wanted.and_then(|it| it.modified).and(modified);
    if !metadata.is_file() {
        return Ok(found);
    }
    let size = Some(Size(metadata.len()));
    found.size = wanted.and_then(|it| it.size).and(size);
    let expected = match wanted {
        Some(wanted) if !wanted.has_contents() => return Ok(found),
        Some(wanted) => given_contents(case, wanted)?.unwrap_or_default(),
        None => Vec::new(),
    };

    // Beside a size, the contents are only the file's start.
    let readable = if found.size.is_some() { expected.len() as u64 } else { metadata.len() };
    if readable > SHORT_TEXT_BYTES + 2 * expected.len() as u64 {
        return Ok(FileSpec { size, ..found });
    }
    let bytes = text::read_start(path, readable)?;
    let as_text = str::from_utf8(&bytes).ok().filter(|text| !text.contains('\0'));
    match (wanted, as_text) {
        (Some(wanted), _) if bytes == expected => {
            (found.text, found.hex, found.from) = (wanted.text.clone(), wanted.hex.clone(), wanted.from.clone());
        }
        (_, None) if readable > SHORT_TEXT_BYTES => found.size = size,
        (Some(FileSpec { hex: Some(_), .. }), _) | (Some(_), None) => found.hex = Some(Hex(bytes)),
        (_, Some(text)) => found.text = Some(tree.neutral(text)),
        (None, None) => found.size = size,
    }
    Ok(found)
}

impl FileSpec {
    fn has_contents(&self) -> bool {
        self.text.is_some() || self.hex.is_some() || self.from.is_some()
    }

    fn to_toml(&self, tree: &Tree) -> String {
        let hex = |hex: &Hex| hex.0.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" ");
        let keys = [
            ("text", self.text.as_ref().map(|text| toml::Value::from(tree.neutral(text)).to_string())),
            ("hex", self.hex.as_ref().map(|bytes| literal(&hex(bytes)))),
            ("from", self.from.as_deref().map(literal)),
            ("link", self.link.as_ref().map(|target| literal(&tree.neutral(target)))),
            ("size", self.size.map(|size| size.to_string())),
            ("mode", self.mode.map(|mode| format!("\"{:o}\"", mode.0))),
            ("modified", self.modified.map(|moment| moment.0.to_string())),
        ];
        let keys: Vec<_> = keys.into_iter().filter_map(|(key, value)| Some((key, value?))).collect();
        match &keys[..] {
            [] => "{}".into(),
            [("text", text)] => text.clone(),
            keys => {
                let pairs: Vec<_> = keys.iter().map(|(key, value)| format!("{key} = {value}")).collect();
                format!("{{ {} }}", pairs.join(", "))
            }
        }
    }
}

/// A TOML string on one line, which can be a key too.
pub(super) fn literal(text: &str) -> String {
    if text.contains(['"', '\\']) && !text.contains('\'') && printable(text) == text {
        return format!("'{text}'");
    }
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        c if printable(c.encode_utf8(&mut [0; 4])).starts_with('\\') => format!("\\U{:08x}", u32::from(c)),
        c => c.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}
