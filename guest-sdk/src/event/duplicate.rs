//! How the daemon tells duplicates apart.

use super::Variables;

/// What the duplicate check knows about a download.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Duplicate {
    /// Downloads with the same key are duplicates. If it is empty, names are compared.
    pub key: String,
    /// Among duplicates, the highest score wins.
    pub score: i32,
    /// Which duplicates are downloaded.
    pub mode: DupeMode,
}

/// Which duplicates are downloaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DupeMode {
    /// Only one with a higher score.
    Score,
    /// All, whatever their score.
    All,
    /// This one, with no check at all.
    Force,
}

impl Duplicate {
    pub(super) fn read(variables: &Variables) -> Self {
        let text = variables.str("DUPEMODE");
        let mode = [DupeMode::All, DupeMode::Force].into_iter().find(|mode| mode.word().eq_ignore_ascii_case(text));
        Self {
            key: variables.text("DUPEKEY"),
            score: variables.number("DUPESCORE").unwrap_or(0),
            mode: mode.unwrap_or(DupeMode::Score),
        }
    }
}

impl DupeMode {
    pub(super) fn word(self) -> &'static str {
        match self {
            Self::Score => "SCORE",
            Self::All => "ALL",
            Self::Force => "FORCE",
        }
    }
}
