//! Where NZBGet and bergamot truly conflict.

use super::Outcome;
use crate::base::words::word_enum;

word_enum! {
    /// Whose reading of the extension contract applies.
    #[derive(Default)]
    Dialect, "a dialect" {
        /// NZBGet's, which real extensions are written for.
        #[default]
        Nzbget = "nzbget",
        /// bergamot's.
        Bergamot = "bergamot",
    }
}

pub(crate) struct Rules {
    pub(crate) unknown_exit_code: Outcome,
    pub(crate) scan_prefixes: &'static [&'static str],
    pub(crate) scan_exit_code_decides: bool,
    /// Name, category, top, pause and every mark, wherever there is a download.
    pub(crate) edits_any_download: bool,
    pub(crate) unpack_write_error: u8,
    pub(crate) unpack_wrong_password: u8,
    /// `1-5;08:00` is week days and a time, not a list of times.
    pub(crate) task_time_has_days: bool,
}

impl Dialect {
    pub(crate) fn rules(self) -> &'static Rules {
        match self {
            Self::Nzbget => &Rules {
                unknown_exit_code: Outcome::Failure,
                scan_prefixes: &["NZBNP_"],
                scan_exit_code_decides: false,
                edits_any_download: false,
                unpack_write_error: 3,
                unpack_wrong_password: 4,
                task_time_has_days: false,
            },
            Self::Bergamot => &Rules {
                unknown_exit_code: Outcome::None,
                scan_prefixes: &["NZBNP_", "NZBNA_"],
                scan_exit_code_decides: true,
                edits_any_download: true,
                unpack_write_error: 1,
                unpack_wrong_password: 3,
                task_time_has_days: true,
            },
        }
    }
}
