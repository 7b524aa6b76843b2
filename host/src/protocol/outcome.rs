//! What an exit code means.

use super::{Kind, Level, LogEntry, Occasion};
use crate::base::words::word_enum;

const PAR_CHECK: i32 = 92;
pub(crate) const SUCCESS: i32 = 93;
pub(crate) const FAILURE: i32 = 94;
const NONE: i32 = 95;

word_enum! {
    /// How a run went.
    #[derive(Default)]
    Outcome, "an outcome" {
        /// Exit code 93.
        Success = "success",
        /// Exit code 94, a code that the kind does not know, or a run that was stopped.
        Failure = "failure",
        /// Exit code 95: there was nothing to do.
        #[default]
        None = "none",
        /// Exit code 92: the download should be par-checked, and then post-processed again.
        ParCheck = "par-check",
    }
}

/// The outcome for an exit code, and a line for the log where the author may not expect that outcome.
pub(crate) fn judge(code: i32, occasion: Occasion) -> (Outcome, Option<LogEntry>) {
    let rules = occasion.dialect.rules();
    let is_ignored = match occasion.kind {
        Kind::Scan => !rules.scan_exit_code_decides,
        Kind::Queue | Kind::Scheduler => true,
        Kind::Post | Kind::Feed | Kind::Command => false,
    };
    let noted = |outcome, text: String| {
        let level = if outcome == Outcome::Failure { Level::Error } else { Level::Warning };
        (outcome, Some(LogEntry::new(level, &text)))
    };
    let counts_as = |outcome| {
        let word = if outcome == Outcome::Failure { "a failure" } else { "nothing done" };
        noted(outcome, format!("exit code {code} counts as {word}; exit with 93 for success"))
    };
    match (code, occasion.kind) {
        (SUCCESS, _) => (Outcome::Success, None),
        (FAILURE, _) => (Outcome::Failure, None),
        (_, Kind::Command) => counts_as(Outcome::Failure),
        (NONE, _) => (Outcome::None, None),
        (PAR_CHECK, Kind::Post) if occasion.is_par_checked => {
            noted(Outcome::Failure, "exit code 92 asks for a par-check, but the download was already checked".into())
        }
        (PAR_CHECK, Kind::Post) => (Outcome::ParCheck, None),
        (0, _) if is_ignored => (Outcome::Success, None),
        _ if is_ignored => {
            noted(Outcome::None, format!("exit code {code} is ignored for a {} extension", occasion.kind))
        }
        _ => counts_as(rules.unknown_exit_code),
    }
}
