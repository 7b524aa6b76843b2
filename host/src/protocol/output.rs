//! An extension's output, line by line, and the lines that a launcher prints in its place.

use serde::{Deserialize, Serialize};

use crate::base::text::printable;
use crate::base::words::word_enum;

/// NZBGet cuts a message, with the extension's name before it, at 1,023 bytes.
pub(crate) const MAX_DAEMON_MESSAGE: usize = 1000;

word_enum! {
    /// How much a log line matters.
    Level, "a log level" {
        /// For the extension's author.
        Debug = "debug",
        /// Small steps.
        Detail = "detail",
        /// The level of a line that names none.
        Info = "info",
        /// Something is odd.
        Warning = "warning",
        /// Something failed.
        Error = "error",
    }
}

impl Level {
    fn tag(self) -> &'static str {
        match self {
            Self::Debug => "[DEBUG]",
            Self::Detail => "[DETAIL]",
            Self::Info => "[INFO]",
            Self::Warning => "[WARNING]",
            Self::Error => "[ERROR]",
        }
    }
}

/// One line of a run's log. Its text holds no control characters and no known password.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LogEntry {
    /// How much it matters.
    pub level: Level,
    /// The text, without its level.
    pub text: String,
}

impl LogEntry {
    pub(crate) fn new(level: Level, text: &str) -> Self {
        Self { level, text: printable(text).into_owned() }
    }

    /// The entry as lines that a daemon will log whole, and can never take for a directive.
    #[cfg(feature = "cli")]
    pub(crate) fn protocol_lines(&self) -> String {
        /// Leaves room for the longest name.
        const MAX_LAUNCHER_TEXT: usize = 780;
        let text = self.text.replace("[NZB]", "(NZB)");
        let (mut lines, mut rest) = (String::new(), text.as_str());
        while !rest.is_empty() {
            let piece;
            (piece, rest) = rest.split_at(rest.floor_char_boundary(MAX_LAUNCHER_TEXT));
            lines.extend([self.level.tag(), " ", piece, "\n"]);
        }
        lines
    }
}

/// What one line of output is.
#[derive(Debug, PartialEq)]
pub(crate) enum Line<'a> {
    Blank,
    Log(Level, &'a str),
    /// What follows `[NZB] `.
    Directive(&'a str),
}

impl<'a> Line<'a> {
    pub(crate) fn parse(line: &'a str) -> Self {
        let line = line.trim_end_matches([' ', '\t', '\r']);
        let after = |tag: &str| {
            line.strip_prefix(tag).and_then(|rest| rest.strip_prefix(' ').or(rest.is_empty().then_some("")))
        };
        if let Some(directive) = after("[NZB]") {
            return Self::Directive(directive);
        }
        match Level::ALL.iter().find_map(|level| Some((*level, after(level.tag())?))).unwrap_or((Level::Info, line)) {
            (_, "") => Self::Blank,
            (level, text) => Self::Log(level, text),
        }
    }
}
