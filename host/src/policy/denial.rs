//! Tells the operator what an extension was refused, and how to allow it.

use std::fmt;

use serde::{Deserialize, Serialize};

pub(super) const WAY_TO_CONFINE: &str = "To run this extension as a confined process: ";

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

#[cfg(feature = "cli")]
impl Denial {
    /// The same for denials that have the same remedy, or the same cause.
    pub(crate) fn kind(&self) -> &str {
        let command = self.grant.as_deref().map(|grant| grant.split_once(" --config ").map_or(grant, |it| it.0));
        command.or(self.cause()).unwrap_or(&self.what)
    }

    /// The reason, without the command that it may end in.
    pub(crate) fn cause(&self) -> Option<&str> {
        self.reason.as_deref().map(|reason| reason.split(WAY_TO_CONFINE).next().unwrap_or(reason).trim_end())
    }

    /// What its command grants. `None` if there is no command, or if a part of it is masked or escaped.
    pub(crate) fn remedy(&self) -> Option<super::Grants> {
        let mut grants = super::Grants::default();
        let Some(command) = &self.grant else {
            return self.reason.as_ref()?.contains(WAY_TO_CONFINE).then(|| grants.set_confined().clone());
        };
        for pair in shlex::split(command)?.get(3..)?.chunks_exact(2) {
            if let Some(capability) = pair[0].strip_prefix("--allow-") {
                let is_plain = ["********", "\\"].iter().all(|mark| !pair[1].contains(mark));
                grants.allow(capability.parse().ok().filter(|_| is_plain)?, &pair[1]).ok()?;
            }
        }
        Some(grants).filter(|grants| !grants.is_empty())
    }

    pub(crate) fn is_lifted_by(&self, grants: &super::Grants) -> bool {
        let has = |remedy: super::Grants| {
            remedy.allowed().all(|(capability, value)| grants.cover(capability, value))
                && (grants.is_confined() || !remedy.is_confined())
        };
        grants.sandbox() == Some(false) || self.remedy().is_some_and(has)
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "denied {}", self.what)?;
        self.reason.iter().try_for_each(|reason| write!(f, ": {reason}"))?;
        self.grant.iter().try_for_each(|grant| write!(f, ". To allow it: {grant}"))
    }
}
