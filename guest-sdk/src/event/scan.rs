//! Scanning.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use super::{Event, Variables};
use crate::{Daemon, DupeMode, Duplicate, Result, output};

/// A file has appeared in the incoming folder and is about to be queued. It need not be an NZB.
///
/// ```
/// fn hold(file: &nzbox_sdk::Scan) {
///     file.set_paused(true);
/// }
/// ```
///
/// There is no download to mark yet:
///
/// ```compile_fail,E0599
/// fn reject(file: &nzbox_sdk::Scan) {
///     file.mark_bad();
/// }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scan {
    /// The file. The extension may rewrite, rename or delete it.
    pub file: PathBuf,
    /// The folder that holds it.
    pub directory: PathBuf,
    /// The name that the download will get, often still with `.nzb`.
    pub name: String,
    /// Where the file was fetched from.
    pub url: Option<String>,
    /// Empty if there is none.
    pub category: String,
    /// 0 is normal. From 900 up, the download runs even while the daemon is paused.
    pub priority: i32,
    /// Whether it goes to the top of the queue.
    pub top: bool,
    /// Whether it is added paused.
    pub paused: bool,
    /// What the duplicate check will be told.
    pub duplicate: Duplicate,
    /// The daemon.
    pub daemon: Daemon,
}

impl Scan {
    /// One of the download's parameters, as it was when this run began.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.daemon.prefixed("NZBPR_", name)
    }

    /// Stores a parameter with the download, such as `*Unpack:Password`. An empty value removes it.
    pub fn set_parameter(&self, name: &str, value: impl Display) -> Result {
        output::parameter(name, value)
    }

    /// Renames the download.
    pub fn set_name(&self, name: &str) -> Result {
        output::directive("NZBNAME", name)
    }

    /// Puts the download in a category.
    pub fn set_category(&self, category: &str) -> Result {
        output::directive("CATEGORY", category)
    }

    /// Sets the [`priority`](Self::priority).
    pub fn set_priority(&self, priority: i32) {
        output::plain_directive("PRIORITY", priority);
    }

    /// Adds the download at the top of the queue, or at the bottom.
    pub fn set_top(&self, top: bool) {
        output::plain_directive("TOP", u8::from(top));
    }

    /// Adds the download paused, or not.
    pub fn set_paused(&self, paused: bool) {
        output::plain_directive("PAUSED", u8::from(paused));
    }

    /// Sets [`Duplicate::key`].
    pub fn set_dupe_key(&self, key: &str) -> Result {
        output::directive("DUPEKEY", key)
    }

    /// Sets [`Duplicate::score`].
    pub fn set_dupe_score(&self, score: i32) {
        output::plain_directive("DUPESCORE", score);
    }

    /// Sets [`Duplicate::mode`].
    pub fn set_dupe_mode(&self, mode: DupeMode) {
        output::plain_directive("DUPEMODE", mode.word());
    }
}

impl Event for Scan {
    fn read(daemon: &Daemon) -> Result<Self> {
        // bergamot uses the queue's prefix for scans.
        let prefix = if daemon.variable("NZBNP_FILENAME").is_some() { "NZBNP_" } else { "NZBNA_" };
        let variables = Variables { daemon, prefix };
        let file = variables.required_path("FILENAME")?;
        Ok(Self {
            directory: variables.path("DIRECTORY").or_else(|| file.parent().map(Path::to_owned)).unwrap_or_default(),
            file,
            name: variables.text("NZBNAME"),
            url: variables.optional("URL"),
            category: variables.text("CATEGORY"),
            priority: variables.number("PRIORITY").unwrap_or(0),
            top: variables.flag("TOP"),
            paused: variables.flag("PAUSED"),
            duplicate: Duplicate::read(&variables),
            daemon: daemon.clone(),
        })
    }
}
