//! What the undo data holds, for a run that has to know all of a file's names.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use super::log::Log;
use super::record::Record;
use super::store::{self, JOURNAL_FILE, REDO_FILE};

pub(in super::super) struct KeptFiles {
    home: PathBuf,
    /// The run that asks.
    run: String,
    /// Where other runs' kept files would come back to. Read at the first need.
    origins: Option<HashMap<PathBuf, PathBuf>>,
}

/// A folder with kept files.
pub(in super::super) struct KeptPlace {
    /// How their paths start.
    pub(in super::super) start: PathBuf,
    pub(in super::super) is_own: bool,
}

impl KeptFiles {
    pub(in super::super) fn new(home: &Path, run: &str) -> Self {
        Self { home: home.into(), run: run.into(), origins: None }
    }

    /// The latest come last.
    pub(in super::super) fn places(&self) -> Vec<(PathBuf, KeptPlace)> {
        let of_part = |part: store::StoredPart| {
            let is_own = part.run == self.run;
            let places = store::all_places(&part.folder);
            places.map(|it| (it.folder().into(), KeptPlace { start: it.path_for(""), is_own })).collect::<Vec<_>>()
        };
        store::parts(&self.home).into_iter().flat_map(of_part).collect()
    }

    pub(in super::super) fn origin(&mut self, kept: &Path) -> Option<&Path> {
        let read = || {
            let parts = store::parts(&self.home).into_iter().filter(|part| part.run != self.run);
            let files = parts.flat_map(|it| [it.folder.join(JOURNAL_FILE), it.folder.join(REDO_FILE), it.running]);
            let records = files.filter_map(|file| Log::peek(&file).and_then(|log| log.records_back_to(0)).ok());
            let stashed = |(_, record)| match record {
                Record::Stashed { path, stash, .. } => Some((stash, path)),
                _ => None,
            };
            records.flat_map(|records| records.map_while(Result::ok)).filter_map(stashed).collect()
        };
        self.origins.get_or_insert_with(read).get(kept).map(PathBuf::as_path)
    }
}
