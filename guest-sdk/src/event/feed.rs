//! Feeds, whole or item by item.

use std::path::PathBuf;

use super::{Event, Variables};
use crate::{Daemon, Result};

/// A feed has been fetched, and is about to be filtered. An error drops this fetch. There are no directives:
///
/// ```compile_fail,E0599
/// fn refile(feed: &nzbox_sdk::Feed) {
///     feed.set_category("tv");
/// }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Feed {
    /// The number of the feed in the daemon's config.
    pub id: u32,
    /// The feed's XML. The extension may rewrite it in place.
    pub file: PathBuf,
    /// The daemon.
    pub daemon: Daemon,
}

/// One item of a feed awaits a [`Verdict`](crate::Verdict). An error rejects it.
///
/// Stock NZBGet sends only a whole [`Feed`], and bergamot only items. Handle both to run under either.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FeedItem {
    /// The item's title.
    pub title: String,
    /// Where its NZB is.
    pub url: String,
    /// Empty if there is none.
    pub category: String,
    /// The size in bytes, if the feed tells.
    pub size: Option<u64>,
    /// The IMDb ID, if the feed tells.
    pub imdb_id: Option<String>,
    /// The daemon.
    pub daemon: Daemon,
}

impl Event for Feed {
    fn read(daemon: &Daemon) -> Result<Self> {
        let variables = Variables { daemon, prefix: "NZBFP_" };
        Ok(Self {
            id: variables.number("FEEDID").unwrap_or(0),
            file: variables.required_path("FILENAME")?,
            daemon: daemon.clone(),
        })
    }
}

impl Event for FeedItem {
    fn read(daemon: &Daemon) -> Result<Self> {
        let variables = Variables { daemon, prefix: "NZBFP_" };
        Ok(Self {
            title: variables.text("TITLE"),
            url: variables.text("URL"),
            category: variables.text("CATEGORY"),
            size: variables.number("SIZE").filter(|&size| size > 0),
            imdb_id: variables.optional("IMDBID"),
            daemon: daemon.clone(),
        })
    }
}
