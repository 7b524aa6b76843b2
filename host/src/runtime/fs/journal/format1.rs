//! Rewrites a journal of format 1 in today's format, in one step, when it is first needed.
//!
//! That format knew how files were left only for a run that had ended, and then only for those that it made or changed.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, BufWriter, Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::super::copy::Likeness;
use super::super::tree::{FileKind, Time, Traits, moved_along};
use super::blocks::write_piece;
use super::mark::{Left, Mark};
use super::record::{FORMAT, Header, Record, Saved};
use crate::base::os_text::to_path;

const BLOCKS_FILE: &str = "blocks";
/// A write followed its record within this many seconds.
const WRITE_DELAY: i64 = 60;

/// A file's place in [`Old::Sealed`].
type Subject = usize;

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Old {
    /// A file that the run had made was removed again.
    Discarded {
        path: String,
    },
    Created {
        path: String,
        subject: Subject,
    },
    Linked {
        path: String,
        source: String,
    },
    MadeFolder {
        path: String,
    },
    RemovedFolder {
        path: String,
        traits: Traits,
    },
    Stashed {
        path: String,
        stash: String,
    },
    Lost {
        path: String,
    },
    Renamed {
        from: String,
        to: String,
    },
    Transferred {
        from: String,
        to: String,
        traits: Traits,
    },
    /// A file was first written in place, and had this size and time.
    Edited {
        path: String,
        size: u64,
        modified: Time,
        subject: Subject,
    },
    Overwritten {
        path: String,
        offset: u64,
        length: u64,
        saved_at: u64,
    },
    Attributes {
        path: String,
        mode: Option<u32>,
        modified: Option<Time>,
        subject: Subject,
    },
    /// Each subject's kind, mode, size and time at the end of the run, unless it was gone.
    Sealed(Vec<Option<(FileKind, u32, u64, Time)>>),
    Damaged,
}

/// Gives the new journal, locked. It has taken the place of `old` at `path`.
pub(super) fn upgrade(old: &File, path: &Path, folder: &Path) -> io::Result<File> {
    let mut reader = BufReader::new(old);
    reader.rewind()?;
    let mut lines = Vec::new();
    loop {
        let mut line = Vec::new();
        // What follows the last line break was never acted on.
        if reader.read_until(b'\n', &mut line)? == 0 || !line.ends_with(b"\n") {
            break;
        }
        lines.push(line);
    }
    let header: Header = serde_json::from_slice(lines.first().ok_or(io::ErrorKind::InvalidData)?)?;
    let records: Vec<_> = lines[1..].iter().map(|line| serde_json::from_slice(line).unwrap_or(Old::Damaged)).collect();
    let ended = old.metadata().map(|it| Time(it.mtime(), it.mtime_nsec() as u32))?;
    let converted = convert(&records, gather_blocks(&records, folder)?, ended.0);

    let temporary = folder.join("upgraded");
    let new = OpenOptions::new().read(true).write(true).create(true).truncate(true).open(&temporary)?;
    new.lock()?;
    let mut out = BufWriter::new(&new);
    writeln!(out, "{}", serde_json::to_string(&Header { version: FORMAT, ended: Some(ended), ..header })?)?;
    for record in &converted {
        writeln!(out, "{}", serde_json::to_string(record)?)?;
    }
    out.flush()?;
    drop(out);
    new.sync_all()?;
    fs::rename(temporary, path)?;
    let _ = fs::remove_file(folder.join(BLOCKS_FILE));
    Ok(new)
}

/// Sorts the one file of blocks into one for each [`Old::Edited`], by its position. Blocks were noted under whatever
/// name their file had at the time.
fn gather_blocks(records: &[Old], folder: &Path) -> io::Result<HashMap<usize, Saved>> {
    let (mut gathered, mut edited) = (HashMap::<usize, Saved>::new(), HashMap::<PathBuf, usize>::new());
    for (position, record) in records.iter().enumerate() {
        match record {
            Old::Edited { path, .. } => drop(edited.insert(to_path(path), position)),
            Old::Linked { path, source } => edited.extend(edited.get(&to_path(source)).map(|at| (to_path(path), *at))),
            Old::Renamed { from, to } => {
                let (from, to) = (to_path(from), to_path(to));
                let moved: Vec<_> = edited.extract_if(|path, _| path.starts_with(&from)).collect();
                edited.extend(moved.into_iter().map(|(path, at)| (moved_along(&path, &from, &to), at)));
            }
            Old::Overwritten { path, offset, length, saved_at } => {
                // Otherwise it was written through a name that it had got before its first write.
                let at = edited.get(&to_path(path)).or(edited.values().max()).ok_or(io::ErrorKind::InvalidData)?;
                let saved = gathered.entry(*at).or_insert_with(|| Saved {
                    name: format!("blocks-{at}"),
                    length: 0,
                    is_clone: false,
                });
                let mut bytes = vec![0; (*length).min(1 << 20) as usize];
                File::open(folder.join(BLOCKS_FILE))?.read_exact_at(&mut bytes, *saved_at)?;
                let blocks =
                    OpenOptions::new().write(true).create(true).truncate(false).open(folder.join(&saved.name))?;
                saved.length += write_piece(&blocks, saved.length, *offset, &bytes)?;
            }
            _ => {}
        }
    }
    Ok(gathered)
}

/// `last_written` is the journal's own time, in seconds since 1970.
fn convert(records: &[Old], mut blocks: HashMap<usize, Saved>, last_written: i64) -> Vec<Record> {
    let sealed = match records.last() {
        Some(Old::Sealed(subjects)) => Some(subjects),
        _ => None,
    };
    let until_then = Left::Within { inode: None, born: None, size: u64::MAX, until: last_written + WRITE_DELAY };
    let mut met = HashSet::new();
    // Only a file's last record finds it as the run left it.
    let mut left = |subject: &Subject| match sealed.map(|all| all.get(*subject).copied().flatten()) {
        _ if !met.insert(*subject) => (Left::ANYHOW, None),
        Some(Some((kind, mode, size, modified))) => (Left::As(Mark(kind, size, modified, None)), Some(mode)),
        Some(None) => (Left::ANYHOW, None),
        None => (until_then, None),
    };
    // Where the run's own files would be at this point, had it not removed them.
    let mut discarded = BTreeSet::new();
    let like = |traits: &Traits| Likeness { traits: *traits, accessed: traits.modified, attributes: None };

    let mut converted = Vec::new();
    for (position, record) in records.iter().enumerate().rev() {
        converted.push(match record {
            Old::Sealed(_) | Old::Overwritten { .. } => continue,
            Old::Damaged => Record::Damaged,
            Old::Discarded { path } => {
                discarded.insert(to_path(path));
                continue;
            }
            Old::Created { path, .. } if discarded.remove(&to_path(path)) => continue,
            Old::Created { path, subject } => Record::Created { path: to_path(path), left: left(subject).0 },
            Old::Linked { path, source } => Record::Linked { path: to_path(path), source: to_path(source), file: None },
            Old::MadeFolder { path } => Record::MadeFolder { path: to_path(path) },
            Old::RemovedFolder { path, traits } => Record::RemovedFolder { path: to_path(path), like: like(traits) },
            Old::Stashed { path, stash } => Record::Stashed { path: to_path(path), stash: to_path(stash), file: None },
            Old::Lost { path } => Record::Lost { path: to_path(path) },
            Old::Renamed { from, to } => {
                let (from, to) = (to_path(from), to_path(to));
                let moved: Vec<_> = discarded.extract_if(.., |path| path.starts_with(&to)).collect();
                discarded.extend(moved.iter().map(|path| moved_along(path, &to, &from)));
                if moved.contains(&to) {
                    continue;
                }
                Record::Renamed { from, to, file: None, inventory: None, stop: None }
            }
            Old::Transferred { from, to, traits } => Record::Transferred {
                from: to_path(from),
                to: to_path(to),
                original: Mark(
                    FileKind::File,
                    fs::metadata(to_path(to)).map_or(0, |it| it.len()),
                    traits.modified,
                    None,
                ),
                like: like(traits),
                // The copy was given the original's time.
                copy: Left::Within {
                    inode: None,
                    born: None,
                    size: u64::MAX,
                    until: traits.modified.0.max(last_written) + WRITE_DELAY,
                },
                last_name: None,
            },
            Old::Edited { path, size, modified, subject } => Record::Wrote {
                was_lent: false,
                path: to_path(path),
                before: Mark(FileKind::File, *size, *modified, None),
                left: left(subject).0,
                saved: blocks.remove(&position),
                links: None,
            },
            Old::Attributes { path, mode, modified, subject } => {
                let ((left, left_mode), times) = (left(subject), modified.map(|time| (time, time)));
                let left = if sealed.is_some() { left } else { Left::ANYHOW };
                Record::Set {
                    path: to_path(path),
                    left,
                    left_mode,
                    mode: *mode,
                    times,
                    attributes: None,
                    links: None,
                    owners: None,
                }
            }
        });
    }
    converted.reverse();
    converted
}
