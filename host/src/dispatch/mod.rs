//! Turns a daemon's events into jobs: in chains, a queue, a schedule and a scanner.

mod chain;
mod check;
mod daemon_start;
mod delivery;
mod interpreter;
mod queue;
mod scanner;
mod schedule;
mod survey;
mod timetable;

pub use chain::Chain;
pub(crate) use chain::{feed, feed_item, post_process, scan};
pub(crate) use check::check;
pub use check::{Checked, Verdict};
#[cfg(feature = "cli")]
pub(crate) use check::{Outlook, doubts_about_grant, outlook, outlooks, stated_reason};
#[cfg(feature = "cli")]
pub(crate) use daemon_start::starts_nzbox;
pub(crate) use delivery::Delivery;
#[cfg(feature = "cli")]
pub(crate) use delivery::choose_runtime;
#[cfg(feature = "cli")]
pub(crate) use interpreter::command;
pub use queue::Queue;
pub(crate) use scanner::scan_incoming;
pub(crate) use schedule::run_schedule;
