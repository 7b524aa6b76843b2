//! What a handler returns, and the exit code that it becomes.

use std::fmt::Display;

use crate::{Command, Feed, FeedItem, PostProcess, Queue, Result, Scan, Scheduler, anyhow};

const PAR_CHECK: u8 = 92;
pub(crate) const SUCCESS: u8 = 93;
pub(crate) const FAILURE: u8 = 94;
pub(crate) const NONE: u8 = 95;

/// How post-processing ended. Only a [`PostProcess`] handler can return it:
///
/// ```
/// #[nzbox_sdk::extension]
/// fn repair(_: &nzbox_sdk::PostProcess) -> nzbox_sdk::Outcome {
///     nzbox_sdk::Outcome::ParCheck
/// }
/// ```
///
/// ```compile_fail,E0277
/// #[nzbox_sdk::extension]
/// fn repair(_: &nzbox_sdk::Scheduler) -> nzbox_sdk::Outcome {
///     nzbox_sdk::Outcome::ParCheck
/// }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The work is done (93).
    Success,
    /// It failed, and the handler has logged why (94).
    Failure,
    /// There was nothing to do (95).
    Skipped,
    /// Asks for a par-check and ends the chain (92). A failure if the download was already checked.
    ParCheck,
}

/// A decision on a [`FeedItem`] or a [`Scan`]. NZBGet ignores it for a scan; bergamot obeys it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Take it (93).
    Accept,
    /// Leave it out (94).
    Reject,
    /// Let the feed's filter or the next extension decide (95).
    Undecided,
}

/// What a handler of the event `E` may return.
#[diagnostic::on_unimplemented(
    message = "a handler of `{E}` cannot return `{Self}`",
    note = "return `Outcome` for `PostProcess`, `Verdict` for `Scan` or `FeedItem`, or else `()`; bare or in a `Result`"
)]
pub trait Answer<E> {
    /// The exit code, or the error to log.
    fn exit_code(self) -> Result<u8>;
}

impl<E, T: Answer<E>, Problem: Display> Answer<E> for Result<T, Problem> {
    fn exit_code(self) -> Result<u8> {
        self.map_err(|problem| anyhow!("{problem:#}"))?.exit_code()
    }
}

macro_rules! unit_is_success {
    ($($event:ty),+) => {$(
        impl Answer<$event> for () {
            fn exit_code(self) -> Result<u8> {
                Ok(SUCCESS)
            }
        }
    )+};
}

unit_is_success!(PostProcess, Scan, Queue, Scheduler, Feed, Command);

impl Answer<PostProcess> for Outcome {
    fn exit_code(self) -> Result<u8> {
        Ok(match self {
            Self::Success => SUCCESS,
            Self::Failure => FAILURE,
            Self::Skipped => NONE,
            Self::ParCheck => PAR_CHECK,
        })
    }
}

impl Answer<FeedItem> for Verdict {
    fn exit_code(self) -> Result<u8> {
        Ok(match self {
            Self::Accept => SUCCESS,
            Self::Reject => FAILURE,
            Self::Undecided => NONE,
        })
    }
}

impl Answer<Scan> for Verdict {
    fn exit_code(self) -> Result<u8> {
        Answer::<FeedItem>::exit_code(self)
    }
}
