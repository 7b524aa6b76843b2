//! An extension host for NZBGet-style download managers.
//!
//! Native extensions run as child processes. WebAssembly ones, and any other on request, run in a sandbox
//! that reaches only the download and what the operator grants. Both speak NZBGet's protocol.
//!
//! ```no_run
//! use nzbox::{Config, Download, Host};
//!
//! # async fn daemon() -> nzbox::Result<()> {
//! let host = Host::builder().config(Config::load("/etc/nzbget.conf")?).build()?;
//!
//! let download = Download::new(1, "Some.Film", "/downloads/Some.Film");
//! let chain = host.post_process(download).on_log(|extension, line| println!("{extension}: {}", line.text)).await?;
//! println!("{}: the files are in {}", chain.outcome, chain.subject.directory.display());
//! # Ok(())
//! # }
//! ```
//!
//! Start at [`Host`]. It needs a tokio runtime with time and I/O on, and does its work on blocking threads.

#[cfg(not(unix))]
compile_error!("nzbox runs on Unix systems only");

#[cfg(feature = "cli")]
mod authoring;
mod base;
mod catalog;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
mod config;
mod dispatch;
#[cfg(feature = "fylr")]
pub mod fylr;
mod host;
#[cfg(feature = "cli")]
mod install;
mod manifest;
mod policy;
mod protocol;
mod run;
mod runtime;
#[cfg(feature = "cli")]
mod server;
mod store;

pub use base::error::{Error, Result};
pub use base::text::printable;
pub use catalog::{Catalog, Extension, Runtime, Skipped};
pub use config::Config;
pub use dispatch::{Chain, Checked, Queue, Verdict};
pub use host::{Host, HostBuilder};
pub use manifest::{CommandSpec, Manifest, OptionSpec, OptionType, Permission, Section};
pub use policy::{Denial, Grants, Request, Settings};
pub use protocol::{
    Capability, DeleteStatus, Dialect, Directive, Download, DupeMode, Event, FeedItem, Kind, Level, LogEntry, Mark,
    Outcome, ParStatus, Parameters, QueueEvent, ScanFile, ServerArticles, UnpackStatus, UrlStatus,
};
pub use run::{Call, Fate, Report};
pub use runtime::fs::{Action, Change};
pub use runtime::{Abort, Limit};
