//! How much a run may use.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::words::word_enum;

word_enum! {
    /// A bound on a sandboxed run. Its word is also its command-line flag. A value of 0 means no bound.
    ///
    /// Only [`Limit::Time`] applies to a native extension, and only when it is set.
    Limit, "a limit" {
        /// Seconds from start to end, sleeps and host calls included.
        Time = "timeout",
        /// MiB of memory, over all of a guest's memories and tables, or all of a confined run's processes.
        Memory = "memory",
        /// MiB of output in one day.
        Log = "max-log",
        /// KiB in one line of output.
        Line = "max-line",
        /// Files and folders open at once.
        OpenFiles = "max-open-files",
        /// MiB written to files in one day, undo data included.
        BytesWritten = "max-written",
        /// Files created, changed, moved or deleted in one day.
        FilesWritten = "max-changes",
        /// MiB in the `.wasm` file.
        ModuleSize = "max-module",
        /// Seconds to compile it.
        CompileTime = "compile-timeout",
        /// Network connections open at once.
        Connections = "max-connections",
        /// Seconds that a server may stay silent. Passing it fails the call, not the run.
        NetworkTime = "net-timeout",
        /// Processes and threads of a confined run at once.
        Processes = "max-processes",
    }
}

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

impl Limit {
    /// What it bounds, its unit, that unit's size, and its default.
    fn facts(self) -> (&'static str, &'static str, u64, u64) {
        match self {
            Self::Time => ("time", "s", 1, 30 * 60),
            Self::Memory => ("memory", "MiB", MIB, 512),
            Self::Log => ("log", "MiB", MIB, 16),
            Self::Line => ("line length", "KiB", KIB, 1024),
            // A process commonly gets 1,024 descriptors in all.
            Self::OpenFiles => ("open file", "files", 1, 256),
            Self::BytesWritten => ("write", "MiB", MIB, 1 << 20),
            Self::FilesWritten => ("file change", "changes", 1, 1_000_000),
            Self::ModuleSize => ("module size", "MiB", MIB, 128),
            // The Python runtime takes minutes on a small NAS.
            Self::CompileTime => ("compile time", "s", 1, 600),
            Self::Connections => ("connection", "connections", 1, 32),
            Self::NetworkTime => ("network time", "s", 1, 60),
            // ffmpeg starts several threads for each core.
            Self::Processes => ("process", "processes and threads", 1, 1024),
        }
    }

    /// The unit of its values, such as "MiB".
    pub fn unit(self) -> &'static str {
        self.facts().1
    }

    pub(crate) fn noun(self) -> &'static str {
        self.facts().0
    }
}

/// The limits of one run. Those that are not set have their defaults.
#[derive(Clone, Debug, Default)]
pub(crate) struct Limits(pub(crate) BTreeMap<Limit, u64>);

impl Limits {
    /// The value in the limit's own unit.
    pub(crate) fn setting(&self, limit: Limit) -> u64 {
        self.0.get(&limit).copied().unwrap_or(limit.facts().3)
    }

    /// The value in bytes or as a count.
    pub(crate) fn amount(&self, limit: Limit) -> u64 {
        match self.setting(limit) {
            0 => u64::MAX,
            value => value.saturating_mul(limit.facts().2),
        }
    }

    pub(crate) fn duration(&self, limit: Limit) -> Option<Duration> {
        // A clock cannot add much more than this, and nobody will wait for it.
        const CENTURY: u64 = 100 * 365 * 24 * 3600;
        Some(self.amount(limit)).filter(|seconds| *seconds < CENTURY).map(Duration::from_secs)
    }
}
