//! Tells the operator what an extension was refused, and how to allow it.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Something that the sandbox refused. It displays as one line for a log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Denial {
    /// What was refused, such as "writing /srv/library/film.mkv".
    pub what: String,
    /// Why no grant can allow it, if none can.
    pub reason: Option<String>,
    /// Otherwise, the `nzbox grant` command that allows it.
    pub grant: Option<String>,
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "denied {}", self.what)?;
        self.reason.iter().try_for_each(|reason| write!(f, ": {reason}"))?;
        self.grant.iter().try_for_each(|grant| write!(f, ". To allow it: {grant}"))
    }
}
