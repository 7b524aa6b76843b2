//! What an extension asks of the daemon with a `[NZB]` line.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{DupeMode, Kind, Mark, Occasion, QueueEvent};
use crate::base::os_text;

/// A change to a download that an extension asks for.
///
/// In JSON it is `{"name": …, "value": …}`, and it displays as `NAME=value`, both as in the protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "Pair", try_from = "Pair")]
#[non_exhaustive]
pub enum Directive {
    /// `DIRECTORY`: the files are now here. From a queue extension: this is where they should end up.
    Directory(PathBuf),
    /// `FINALDIR`: the files were put into these folders, which may hold other files too.
    FinalDirs(Vec<PathBuf>),
    /// `NZBPR_name`: set a parameter, or remove it with an empty value.
    Parameter {
        /// The name, without `NZBPR_`.
        name: String,
        /// The value.
        value: String,
    },
    /// `MARK`.
    Mark(Mark),
    /// `NZBNAME`.
    Name(String),
    /// `CATEGORY`.
    Category(String),
    /// `PRIORITY`.
    Priority(i32),
    /// `TOP`.
    Top(bool),
    /// `PAUSED`.
    Paused(bool),
    /// `DUPEKEY`.
    DupeKey(String),
    /// `DUPESCORE`.
    DupeScore(i32),
    /// `DUPEMODE`.
    DupeMode(DupeMode),
}

impl Directive {
    /// The part before `=`.
    pub fn name(&self) -> String {
        Pair::from(self.clone()).name
    }

    /// The part after `=`.
    pub fn value(&self) -> String {
        Pair::from(self.clone()).value
    }

    /// Reads what follows `[NZB] `, and says why if it is unknown or out of place.
    pub(crate) fn parse(text: &str, occasion: Occasion) -> Result<Self, String> {
        let takes_bare_words = occasion.dialect.rules().edits_any_download;
        let (name, value) = match text.split_once('=') {
            Some(pair) => pair,
            None if takes_bare_words && text == "TOP" => ("TOP", "1"),
            None if takes_bare_words && text == "PAUSE" => ("PAUSED", "1"),
            None => return Err("a directive has the form NAME=value".into()),
        };
        let directive = Self::try_from(Pair { name: name.into(), value: value.into() })?;
        match (directive.suits(occasion), &directive, occasion.kind) {
            (true, ..) => Ok(directive),
            (false, Self::Directory(_), Kind::Queue) => {
                Err("a queue extension may set it only on NZB_DOWNLOADED".into())
            }
            (false, _, kind) => Err(format!("a {kind} extension cannot ask for that")),
        }
    }

    fn suits(&self, occasion: Occasion) -> bool {
        let kind = occasion.kind;
        let has_download = matches!(kind, Kind::Post | Kind::Scan | Kind::Queue);
        let by_dialect = has_download && occasion.dialect.rules().edits_any_download;
        match self {
            Self::Parameter { .. } => has_download,
            Self::Directory(_) => kind == Kind::Post || occasion.queue_event == Some(QueueEvent::NzbDownloaded),
            Self::FinalDirs(_) => kind == Kind::Post,
            Self::Mark(Mark::Bad) => matches!(kind, Kind::Post | Kind::Queue) || by_dialect,
            Self::Mark(mark) => by_dialect && *mark != Mark::None,
            Self::Name(_) | Self::Category(_) | Self::Top(_) | Self::Paused(_) => kind == Kind::Scan || by_dialect,
            Self::Priority(_) | Self::DupeKey(_) | Self::DupeScore(_) | Self::DupeMode(_) => kind == Kind::Scan,
        }
    }

    /// The same directive with its text rewritten.
    pub(crate) fn map_text(&self, rewrite: impl Fn(&str) -> String) -> Self {
        let Pair { name, value } = self.clone().into();
        Self::try_from(Pair { name: rewrite(&name), value: rewrite(&value) }).unwrap_or_else(|_| self.clone())
    }
}

impl fmt::Display for Directive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Pair { name, value } = self.clone().into();
        write!(f, "{name}={value}")
    }
}

#[derive(Serialize, Deserialize)]
struct Pair {
    name: String,
    value: String,
}

impl From<Directive> for Pair {
    fn from(directive: Directive) -> Self {
        let (name, value) = match directive {
            Directive::Parameter { name, value } => return Self { name: format!("NZBPR_{name}"), value },
            Directive::Directory(path) => ("DIRECTORY", os_text::encode(&path).into()),
            Directive::FinalDirs(paths) => ("FINALDIR", join_paths(&paths)),
            Directive::Mark(mark) => ("MARK", mark.to_string()),
            Directive::Name(name) => ("NZBNAME", name),
            Directive::Category(category) => ("CATEGORY", category),
            Directive::Priority(priority) => ("PRIORITY", priority.to_string()),
            Directive::Top(top) => ("TOP", u8::from(top).to_string()),
            Directive::Paused(paused) => ("PAUSED", u8::from(paused).to_string()),
            Directive::DupeKey(key) => ("DUPEKEY", key),
            Directive::DupeScore(score) => ("DUPESCORE", score.to_string()),
            Directive::DupeMode(mode) => ("DUPEMODE", mode.to_string()),
        };
        Self { name: name.into(), value }
    }
}

impl TryFrom<Pair> for Directive {
    type Error = String;

    fn try_from(Pair { name, value }: Pair) -> Result<Self, String> {
        Ok(match name.as_str() {
            "DIRECTORY" if value.is_empty() => return Err("it names no folder".into()),
            "DIRECTORY" => Self::Directory(os_text::to_path(&value)),
            "FINALDIR" => {
                Self::FinalDirs(value.split('|').filter(|path| !path.is_empty()).map(os_text::to_path).collect())
            }
            "MARK" => Self::Mark(value.parse().map_err(|error: crate::Error| error.to_string())?),
            "NZBNAME" => Self::Name(value),
            "CATEGORY" => Self::Category(value),
            "PRIORITY" => Self::Priority(leading_number(&value)?),
            "TOP" => Self::Top(leading_number(&value)? != 0),
            "PAUSED" => Self::Paused(leading_number(&value)? != 0),
            "DUPEKEY" => Self::DupeKey(value),
            "DUPESCORE" => Self::DupeScore(leading_number(&value)?),
            "DUPEMODE" => Self::DupeMode(value.parse().map_err(|error: crate::Error| error.to_string())?),
            other => match other.strip_prefix("NZBPR_").filter(|name| !name.is_empty()) {
                Some(name) => Self::Parameter { name: name.into(), value },
                None => return Err("there is no such directive".into()),
            },
        })
    }
}

/// NZBGet reads the digits at the start, so `50.0` is 50.
fn leading_number(text: &str) -> Result<i32, String> {
    let text = text.trim();
    let end = text.char_indices().find(|(at, c)| !c.is_ascii_digit() && (*at > 0 || !"+-".contains(*c)));
    text[..end.map_or(text.len(), |(at, _)| at)].parse().map_err(|_| "it needs a whole number".into())
}

pub(super) fn join_paths(paths: &[PathBuf]) -> String {
    paths.iter().map(os_text::encode).collect::<Vec<_>>().join("|")
}
