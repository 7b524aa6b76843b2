//! Goes through the incoming folder.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::chain::{self, Chain};
use crate::base::error::{IoContext, Result};
use crate::base::os_text;
use crate::base::paths::has_ending;
use crate::protocol::{Outcome, ScanFile};
use crate::run::Session;
use crate::runtime::fs::rename_to_free_name;

const DONE_ENDINGS: &[&str] = &["queued", "error", "processed"];
/// Also ends a loop of links.
const MAX_DEPTH: usize = 16;

pub(crate) fn scan_incoming(session: &Session) -> Result<Vec<Chain<ScanFile>>> {
    // A scan extension may itself ask the daemon to scan. Waiting here would then never end.
    let Ok(_scanning) = session.shared.scanning.try_lock() else { return Ok(Vec::new()) };
    let config = &session.setup.config;
    let (folder, min_age) = (config.path("NzbDir").unwrap_or_default(), config.number("NzbDirFileAge")?);
    let mut files = Vec::new();
    collect(&folder, 0, &mut files).cannot("list", &folder)?;

    let mut arrivals = Vec::new();
    for file in files.into_iter().take_while(|_| !session.cancel.is_cancelled()) {
        // The change time moves with every write, and a copy cannot bring an old one along.
        let now = jiff::Timestamp::now().as_second();
        if !file.metadata().is_ok_and(|it| it.is_file() && (min_age <= 0 || now - it.ctime() > min_age)) {
            continue;
        }
        let category = file.parent().and_then(|parent| parent.strip_prefix(&folder).ok()).map(os_text::encode);
        let scan = ScanFile { category: category.unwrap_or_default().into(), ..ScanFile::new(&file) };
        // One bad file must not lose those that have already been renamed.
        match take_in(session, scan) {
            Ok(arrival) => arrivals.extend(arrival),
            Err(error) => tracing::error!("{error}"),
        }
    }
    Ok(arrivals)
}

fn collect(folder: &Path, depth: usize, files: &mut Vec<PathBuf>) -> io::Result<()> {
    let mut entries: Vec<_> =
        folder.read_dir()?.flatten().filter(|it| !it.file_name().as_encoded_bytes().starts_with(b".")).collect();
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for path in entries.iter().map(std::fs::DirEntry::path) {
        if !path.is_dir() {
            files.extend((!DONE_ENDINGS.iter().any(|ending| has_ending(&path, ending))).then_some(path));
        } else if depth < MAX_DEPTH
            && let Err(error) = collect(&path, depth + 1, files).cannot("list", &path)
        {
            tracing::warn!("{error}");
        }
    }
    Ok(())
}

/// `None` if the scan was cancelled, which leaves the file for next time.
fn take_in(session: &Session, mut scan: ScanFile) -> Result<Option<Chain<ScanFile>>> {
    let mut chain = if has_ending(&scan.file, "nzb_processed") {
        scan.file = rename_with_ending(&scan.file, &scan.file.with_extension(""), "nzb")?;
        chain::add_starting_parameters(session, &mut scan);
        Chain::new(scan)
    } else {
        chain::scan(session, scan)?
    };
    if session.cancel.is_cancelled() {
        return Ok(None);
    }
    let (ScanFile { file, name, .. }, outcome) = (&mut chain.subject, &mut chain.outcome);
    if name.is_empty() {
        *name = os_text::encode(file.file_name().unwrap_or_default()).into();
    }
    let ending = match (has_ending(file, "nzb"), *outcome) {
        (false, _) => "processed",
        (true, Outcome::Failure) => "error",
        (true, _) => "queued",
    };
    *outcome = if ending == "queued" { Outcome::Success } else { Outcome::Failure };
    if file.exists() {
        *file = rename_with_ending(file, file, ending)?;
    }
    Ok(Some(chain))
}

/// Renames a file to `BASE.ENDING`, or if that is taken to `BASE.2.ENDING` and so on.
fn rename_with_ending(file: &Path, base: &Path, ending: &str) -> Result<PathBuf> {
    let (mut name, mut number) = (base.with_added_extension(ending), 1);
    loop {
        match rename_to_free_name(file, &name) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => number += 1,
            renamed => return renamed.cannot("rename", file).map(|()| name),
        }
        name = base.with_added_extension(format!("{number}.{ending}"));
    }
}
