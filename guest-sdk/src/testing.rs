//! Runs an extension inside `cargo test`, with no daemon and no sandbox. Native builds only.
//!
//! ```
//! use nzbox_sdk::{Result, Scan, testing::Test};
//!
//! #[nzbox_sdk::extension]
//! fn hurry(file: &Scan) -> Result {
//!     if file.category == "tv" {
//!         file.set_priority(100);
//!     }
//!     Ok(())
//! }
//!
//! let report = Test::scan("/nzb/Show.S01E01.nzb").variable("NZBNP_CATEGORY", "tv").run(EXTENSION);
//! assert_eq!(report.directives, ["PRIORITY=100"]);
//! assert_eq!(report.exit_code, 93);
//! ```

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;

use crate::{Daemon, Extension, Options, QueueEvent, Result};

thread_local! {
    static CAPTURED: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

/// One event, as the variables that a daemon would set. The process's own environment plays no part.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Test {
    variables: BTreeMap<OsString, OsString>,
}

/// What an extension answered. It holds what the SDK wrote on the test's thread, and nothing from `println!`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// 93 success, 94 failure, 95 nothing to do, 92 par-check.
    pub exit_code: u8,
    /// Such as `[INFO] Removed a.url`.
    pub log: Vec<String>,
    /// Such as `MARK=BAD`.
    pub directives: Vec<String>,
}

impl Test {
    /// A successful download, named after its folder.
    pub fn post_process(directory: impl AsRef<Path>) -> Self {
        let directory = directory.as_ref();
        Self::default()
            .variable("NZBPP_DIRECTORY", directory)
            .variable("NZBPP_NZBNAME", directory.file_name().unwrap_or_default())
            .variable("NZBPP_NZBID", "1")
            .variable("NZBPP_TOTALSTATUS", "SUCCESS")
            .variable("NZBPP_STATUS", "SUCCESS/ALL")
    }

    /// A file in the incoming folder.
    pub fn scan(file: impl AsRef<Path>) -> Self {
        let file = file.as_ref();
        Self::default().variable("NZBNP_FILENAME", file).variable("NZBNP_NZBNAME", file.file_name().unwrap_or_default())
    }

    /// A queue event for a download that is named after its folder.
    pub fn queue(event: QueueEvent, directory: impl AsRef<Path>) -> Self {
        let directory = directory.as_ref();
        Self::default()
            .variable("NZBNA_EVENT", event.as_str())
            .variable("NZBNA_DIRECTORY", directory)
            .variable("NZBNA_NZBNAME", directory.file_name().unwrap_or_default())
            .variable("NZBNA_NZBID", "1")
    }

    /// The extension's own schedule.
    pub fn scheduler() -> Self {
        Self::default().variable("NZBSP_TASKID", "0")
    }

    /// A fetched feed.
    pub fn feed(file: impl AsRef<Path>) -> Self {
        Self::default().variable("NZBFP_FILENAME", file.as_ref()).variable("NZBFP_FEEDID", "1")
    }

    /// One item of a feed.
    pub fn feed_item(title: &str) -> Self {
        Self::default().variable("NZBFP_TITLE", title)
    }

    /// A press of a button.
    pub fn command(name: &str) -> Self {
        Self::default().variable("NZBCP_COMMAND", name)
    }

    /// Sets one of the extension's options. The others keep their defaults.
    pub fn option(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.variable(&format!("NZBPO_{name}"), value)
    }

    /// Sets any variable, such as `NZBPP_CATEGORY`, `NZBPR_Seen` or `NZBOP_DESTDIR`.
    pub fn variable(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.variables.insert(name.into(), value.as_ref().to_owned());
        self
    }

    /// Reads the options alone, to test a function that takes them.
    pub fn options<T: Options>(&self) -> Result<T> {
        T::read(&self.daemon(), "")
    }

    /// Runs the extension. A panic is not caught, so it fails the test.
    pub fn run(&self, extension: Extension) -> Report {
        CAPTURED.set(Some(Vec::new()));
        let mut report =
            Report { exit_code: extension.handle(&self.daemon()), log: Vec::new(), directives: Vec::new() };
        for line in CAPTURED.take().unwrap_or_default() {
            match line.strip_prefix("[NZB] ") {
                Some(directive) => report.directives.push(directive.to_owned()),
                None => report.log.push(line),
            }
        }
        report
    }

    fn daemon(&self) -> Daemon {
        Daemon::new(self.variables.clone())
    }
}

/// Keeps the line if a test is running on this thread, and says whether it did.
pub(crate) fn capture(line: &str) -> bool {
    let Some(()) = CAPTURED.with_borrow_mut(|lines| lines.as_mut().map(|lines| lines.push(line.to_owned()))) else {
        return false;
    };
    // The test harness shows this when a test fails.
    println!("{line}");
    true
}
