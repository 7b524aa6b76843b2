//! What one run of one extension did.

use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use crate::base::os_text;
use crate::base::words::word_enum;
use crate::catalog::Runtime;
use crate::policy::{Denial, Secrets};
use crate::protocol::{Directive, Kind, LogEntry, Outcome};
use crate::runtime::Abort;
use crate::runtime::fs::Change;

/// A download's name is a stranger's choice, and the history keeps it.
const MAX_SUBJECT_BYTES: usize = 1000;

word_enum! {
    /// What has become of a run's file changes.
    Fate, "a state of changes" {
        /// They stand. A native extension's always do, and are not listed.
        Kept = "kept",
        /// They were never made: this was a dry run.
        Simulated = "simulated",
        /// The run was stopped, and all of them were taken back.
        RolledBack = "rolled-back",
        /// Taking them back has failed so far. Each later run tries again.
        RollbackUnfinished = "rollback-unfinished",
        /// The operator took them back.
        Undone = "undone",
        /// The run was stopped, and some of them stay: others have changed those files since, or they had become
        /// final. The log says which.
        PartlyRolledBack = "partly-rolled-back",
        /// The operator has taken back some of them.
        PartlyUndone = "partly-undone",
    }
}

/// Enough of a post-processing event to try another extension on the same download.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PastDownload {
    #[serde(with = "os_text::path")]
    pub(crate) directory: std::path::PathBuf,
    pub(crate) category: String,
    pub(crate) status: String,
}

/// What one run of one extension did.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The run's id, for [`Host::undo`](crate::Host::undo).
    pub id: String,
    /// The extension's name, or `fylr:NAME` for a fylr plugin.
    pub extension: String,
    /// The kind of event. A call of a fylr plugin is a command.
    pub kind: Kind,
    /// The download, file or command that the event was about.
    pub subject: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) download: Option<PastDownload>,
    /// What ran it.
    pub runtime: Runtime,
    /// When it started. In JSON this is RFC 3339.
    #[serde(with = "rfc_3339")]
    pub started: SystemTime,
    /// How long it took. In JSON this is `seconds`.
    #[serde(rename = "seconds", with = "seconds")]
    pub duration: Duration,
    /// How it went.
    pub outcome: Outcome,
    /// Its exit code, unless it has an `abort`.
    pub exit_code: Option<i32>,
    /// Why it has no exit code.
    pub abort: Option<Abort>,
    /// What it logged, and what nzbox had to say about it.
    pub log: Vec<LogEntry>,
    /// What it asks of the daemon. A sandboxed run's are vetted, and dropped if it was stopped.
    pub directives: Vec<Directive>,
    /// What the sandbox refused.
    pub denied: Vec<Denial>,
    /// What it did to files, in order.
    pub changes: Vec<Change>,
    /// What has become of those changes.
    pub fate: Fate,
    /// Whether they could be undone when this report was made or read.
    #[serde(default)]
    pub can_undo: bool,
    /// How many bytes of undo data the run had then.
    #[serde(default)]
    pub undo_bytes: u64,
    /// From an undo or a redo: what that did to files, in order.
    #[serde(default)]
    pub reverted: Vec<Change>,
    /// The hosts and RPC methods that it used, or in a dry run would have used.
    pub contacted: Vec<String>,
    /// How many log lines and changes are left out, to bound memory or the history.
    pub omitted: u64,
    #[serde(skip)]
    pub(crate) secrets: Secrets,
    /// The part of `duration` that went on compiling and loading.
    #[serde(skip)]
    pub(crate) loading: Duration,
}

impl Report {
    pub(crate) fn begin(extension: &str, kind: Kind, subject: &str, runtime: Runtime) -> Self {
        let now = jiff::Timestamp::now();
        // Ids sort by time.
        let id = format!(
            "{}-{:03x}{:05x}",
            now.strftime("%Y%m%d-%H%M%S"),
            now.subsec_millisecond(),
            rand::random::<u32>() >> 12
        );
        Self {
            id,
            extension: extension.into(),
            kind,
            subject: crate::base::text::printable(&subject[..subject.floor_char_boundary(MAX_SUBJECT_BYTES)]).into(),
            download: None,
            runtime,
            started: now.into(),
            duration: Duration::ZERO,
            outcome: Outcome::Failure,
            exit_code: None,
            abort: None,
            log: Vec::new(),
            directives: Vec::new(),
            denied: Vec::new(),
            changes: Vec::new(),
            fate: Fate::Kept,
            can_undo: false,
            undo_bytes: 0,
            reverted: Vec::new(),
            contacted: Vec::new(),
            omitted: 0,
            secrets: Secrets::default(),
            loading: Duration::ZERO,
        }
    }

    /// The report as it may be shown or stored. The log is always masked; this masks directives and paths too.
    pub fn masked(mut self) -> Self {
        let mut secrets = std::mem::take(&mut self.secrets);
        for directive in &self.directives {
            if let Directive::Parameter { name, value } = directive
                && crate::manifest::sounds_secret(name)
            {
                secrets.add(value);
            }
        }
        if secrets.is_empty() {
            return self;
        }
        let mask = |text: &str| secrets.mask(text).into_owned();
        self.download.take_if(|it| secrets.is_in(&os_text::encode(&it.directory)) || secrets.is_in(&it.category));
        self.subject = mask(&self.subject);
        self.directives.iter_mut().for_each(|directive| *directive = directive.map_text(mask));
        self.log.iter_mut().map(|entry| &mut entry.text).chain(&mut self.contacted).for_each(|text| *text = mask(text));
        for path in
            self.changes.iter_mut().chain(&mut self.reverted).flat_map(|change| [&mut change.path, &mut change.from])
        {
            if secrets.is_in(&os_text::encode(path)) {
                *path = os_text::to_path(&mask(&os_text::encode(path)));
            }
        }
        self
    }
}

mod rfc_3339 {
    use std::time::SystemTime;

    use jiff::Timestamp;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub(super) fn serialize<S: Serializer>(time: &SystemTime, out: S) -> Result<S::Ok, S::Error> {
        Timestamp::try_from(*time).map_err(serde::ser::Error::custom)?.serialize(out)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<SystemTime, D::Error> {
        Timestamp::deserialize(input).map(Into::into)
    }
}

mod seconds {
    use std::time::Duration;

    use serde::{Deserialize, Deserializer, Serializer};

    pub(super) fn serialize<S: Serializer>(duration: &Duration, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_f64(duration.as_micros() as f64 / 1e6)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
        Duration::try_from_secs_f64(f64::deserialize(input)?).map_err(serde::de::Error::custom)
    }
}
