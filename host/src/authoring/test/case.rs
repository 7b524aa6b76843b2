//! The case file. Every later release must read what this one does.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::values::{Hex, Mode, Moment, Setting, Size, Zone};
use crate::{Dialect, Download, Error, FeedItem, Outcome, QueueEvent, Result, ScanFile, printable};

pub(super) const MAX_MIB: u64 = 4;
const VERSION: i64 = 1;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Case {
    #[serde(skip)]
    pub(super) file: PathBuf,
    #[serde(rename = "version")]
    _version: Option<i64>,
    pub(super) dialect: Option<Dialect>,

    pub(super) post: Option<Download>,
    pub(super) scan: Option<ScanFile>,
    pub(super) queue: BTreeMap<QueueEvent, Download>,
    pub(super) scheduler: Option<Task>,
    pub(super) feed: Option<Feed>,
    pub(super) feed_item: Option<FeedItem>,
    pub(super) command: Option<Button>,

    pub(super) options: BTreeMap<String, Setting>,
    pub(super) config: BTreeMap<String, Setting>,
    pub(super) grants: Granted,
    pub(super) limits: BTreeMap<crate::Limit, u64>,
    pub(super) clock: Clock,
    pub(super) files: Files,
    pub(super) http: Vec<HttpReply>,
    pub(super) rpc: Vec<RpcReply>,
    pub(super) expect: Expect,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Task {
    pub(super) task: u32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Feed {
    pub(super) file: String,
    pub(super) feed: Option<u32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Button {
    pub(super) name: String,
}

pub(super) type Granted = BTreeMap<crate::Capability, Vec<String>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Clock {
    pub(super) now: Moment,
    pub(super) time_zone: Zone,
    pub(super) seed: u64,
}

pub(super) type Files = BTreeMap<String, FileEntry>;

/// A file's text alone, or a table.
pub(super) struct FileEntry(pub(super) FileSpec);

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct FileSpec {
    pub(super) text: Option<String>,
    pub(super) hex: Option<Hex>,
    pub(super) from: Option<String>,
    pub(super) link: Option<String>,
    pub(super) size: Option<Size>,
    pub(super) mode: Option<Mode>,
    pub(super) modified: Option<Moment>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct HttpReply {
    pub(super) url: String,
    pub(super) method: Option<String>,
    pub(super) status: Option<u16>,
    #[serde(default)]
    pub(super) headers: BTreeMap<String, String>,
    #[serde(default)]
    pub(super) body: String,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RpcReply {
    pub(super) method: String,
    pub(super) result: Option<toml::Value>,
    pub(super) error: Option<String>,
}

/// What is left out is not checked, but for `outcome` and `denied`.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Expect {
    pub(super) outcome: Option<Outcome>,
    pub(super) exit_code: Option<i32>,
    pub(super) directives: Option<Vec<String>>,
    pub(super) log: Option<Vec<String>>,
    pub(super) log_contains: Vec<String>,
    pub(super) requests: Option<Vec<String>>,
    pub(super) denied: Vec<String>,
    pub(super) files: Option<Files>,
}

impl Case {
    pub(super) fn parse(text: &str, file: &Path) -> Result<Self> {
        Ok(Self { file: file.into(), ..parse_versioned(text, file)? })
    }

    pub(super) fn mistake(&self, message: impl Into<String>) -> Error {
        Error::malformed(&self.file, None, message)
    }
}

/// Reads a case, an extension's or a plugin's.
pub(super) fn parse_versioned<T: DeserializeOwned>(text: &str, file: &Path) -> Result<T> {
    #[derive(Deserialize)]
    struct Versioned {
        version: Option<i64>,
    }

    let malformed = |error: toml::de::Error| {
        let line = error.span().map(|span| text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1);
        let message = error.message().trim();
        Error::malformed(file, line, printable(&message[..message.floor_char_boundary(1000)]))
    };
    // A later format's keys are no mistakes, so the version comes first.
    match toml::from_str::<Versioned>(text).map_err(malformed)?.version.unwrap_or(1) {
        1..=VERSION => toml::from_str(text).map_err(malformed),
        ..1 => Err(Error::malformed(file, None, "version counts from 1")),
        newer => Err(Error::malformed(file, None, format!("this case has version {newer}; update nzbox to run it"))),
    }
}
