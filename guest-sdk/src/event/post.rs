//! Post-processing.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use super::{Event, Variables};
use crate::{Daemon, Duplicate, Result, ensure, output};

/// A download has finished, and has been repaired and unpacked if it could be. Failed downloads come here too.
///
/// ```
/// fn reject(download: &nzbox_sdk::PostProcess) {
///     download.mark_bad();
/// }
/// ```
///
/// It is too late to change the category:
///
/// ```compile_fail,E0599
/// fn refile(download: &nzbox_sdk::PostProcess) {
///     download.set_category("tv");
/// }
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PostProcess {
    /// The download's ID in RPC calls.
    pub id: u32,
    /// The name that the user sees.
    pub name: String,
    /// The folder that holds the files. After a failure it may not exist.
    pub directory: PathBuf,
    /// Where earlier extensions have put the files.
    pub final_dirs: Vec<PathBuf>,
    /// The name under which the NZB was added.
    pub nzb_filename: String,
    /// The daemon's copy of the NZB.
    pub queued_file: Option<PathBuf>,
    /// Where the NZB was fetched from.
    pub url: Option<String>,
    /// Empty if there is none.
    pub category: String,
    /// How much arrived, per mille.
    pub health: u16,
    /// The least health that can be repaired, per mille.
    pub critical_health: u16,
    /// Whether the download was given up for its low health.
    pub health_deleted: bool,
    /// What the duplicate check knows.
    pub duplicate: Duplicate,
    /// The result in one word.
    pub total_status: TotalStatus,
    /// The result with its cause, such as `SUCCESS/UNPACK` or `WARNING/PASSWORD`.
    pub status: String,
    /// How the extensions before this one did.
    pub script_status: ScriptStatus,
    /// The result of the par-check.
    pub par_status: ParStatus,
    /// The result of unpacking.
    pub unpack_status: UnpackStatus,
    /// How many articles the NZB lists.
    pub total_articles: u32,
    /// Articles from all servers together.
    pub articles: Articles,
    /// Articles by the number of the news server.
    pub server_articles: BTreeMap<u32, Articles>,
    /// The daemon.
    pub daemon: Daemon,
}

/// How many articles arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Articles {
    /// Those that did.
    pub succeeded: u32,
    /// Those that did not.
    pub failed: u32,
}

/// The result of a download in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TotalStatus {
    /// All is well.
    Success,
    /// The user has to step in, perhaps with a password.
    Warning,
    /// Downloading, repair or unpacking failed.
    Failure,
    /// The download was deleted.
    Deleted,
    /// The daemon gave no status, or one newer than this SDK.
    Unknown,
}

/// How the earlier extensions in the chain did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ScriptStatus {
    /// None ran, or all skipped.
    None,
    /// At least one succeeded, and none failed.
    Success,
    /// At least one failed.
    Failure,
}

/// The result of the par-check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ParStatus {
    /// There was none.
    NotChecked,
    /// The damage is beyond repair.
    Failure,
    /// The files are whole, or were repaired.
    Success,
    /// Repair is possible, but turned off.
    Repairable,
    /// A check is needed, and waits for the user.
    Manual,
}

/// The result of unpacking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum UnpackStatus {
    /// Nothing was unpacked.
    Skipped,
    /// It failed.
    Failure,
    /// It worked.
    Success,
    /// Writing failed, most often on a full disk. bergamot reports a wrong password with the same number.
    WriteError,
    /// The password was wrong.
    WrongPassword,
}

impl PostProcess {
    /// Whether [`total_status`](Self::total_status) is success.
    pub fn succeeded(&self) -> bool {
        self.total_status == TotalStatus::Success
    }

    /// One of the download's parameters, as it was when this run began.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.daemon.prefixed("NZBPR_", name)
    }

    /// Stores a parameter with the download. An empty value removes it.
    pub fn set_parameter(&self, name: &str, value: impl Display) -> Result {
        output::parameter(name, value)
    }

    /// Says that the download now lives in `path`. Later extensions take all that is in there for the download's, and
    /// the daemon may delete it: for a folder with other files, use [`set_final_dirs`](Self::set_final_dirs).
    pub fn set_directory(&self, path: impl AsRef<Path>) -> Result {
        output::directive("DIRECTORY", output::path_text(path.as_ref())?)
    }

    /// Says in which folders the files have ended up.
    pub fn set_final_dirs(&self, paths: impl IntoIterator<Item: AsRef<Path>>) -> Result {
        let mut texts = Vec::new();
        for path in paths {
            let text = output::path_text(path.as_ref())?;
            ensure!(!text.contains('|'), "Cannot pass \"{text}\" to the daemon: it would be split at \"|\"");
            texts.push(text.to_owned());
        }
        output::directive("FINALDIR", texts.join("|"))
    }

    /// Marks the download as bad, so that the daemon tries a duplicate.
    pub fn mark_bad(&self) {
        output::plain_directive("MARK", "BAD");
    }
}

impl Event for PostProcess {
    fn read(daemon: &Daemon) -> Result<Self> {
        let variables = Variables { daemon, prefix: "NZBPP_" };
        let servers =
            daemon.names().filter_map(|name| name.strip_prefix("NZBPP_SERVER")?.split_once('_')?.0.parse().ok());
        let mut server_articles = BTreeMap::new();
        for server in servers {
            server_articles.insert(server, Articles::read(&variables, &format!("SERVER{server}_")));
        }
        Ok(Self {
            id: variables.number("NZBID").unwrap_or(0),
            name: variables.text("NZBNAME"),
            directory: variables.required_path("DIRECTORY")?,
            final_dirs: variables
                .str("FINALDIR")
                .split('|')
                .filter(|path| !path.is_empty())
                .map(PathBuf::from)
                .collect(),
            nzb_filename: variables.text("NZBFILENAME"),
            queued_file: variables.path("QUEUEDFILE"),
            url: variables.optional("URL"),
            category: variables.text("CATEGORY"),
            health: variables.number("HEALTH").unwrap_or(1000),
            critical_health: variables.number("CRITICALHEALTH").unwrap_or(1000),
            health_deleted: variables.flag("HEALTHDELETED"),
            duplicate: Duplicate::read(&variables),
            total_status: match variables.str("TOTALSTATUS") {
                "SUCCESS" => TotalStatus::Success,
                "WARNING" => TotalStatus::Warning,
                "FAILURE" => TotalStatus::Failure,
                "DELETED" => TotalStatus::Deleted,
                _ => TotalStatus::Unknown,
            },
            status: variables.text("STATUS"),
            script_status: match variables.str("SCRIPTSTATUS") {
                "SUCCESS" => ScriptStatus::Success,
                "FAILURE" => ScriptStatus::Failure,
                _ => ScriptStatus::None,
            },
            par_status: match variables.str("PARSTATUS") {
                "1" => ParStatus::Failure,
                "2" => ParStatus::Success,
                "3" => ParStatus::Repairable,
                "4" => ParStatus::Manual,
                _ => ParStatus::NotChecked,
            },
            unpack_status: match variables.str("UNPACKSTATUS") {
                "1" => UnpackStatus::Failure,
                "2" => UnpackStatus::Success,
                "3" => UnpackStatus::WriteError,
                "4" => UnpackStatus::WrongPassword,
                _ => UnpackStatus::Skipped,
            },
            total_articles: variables.number("TOTALARTICLES").unwrap_or(0),
            articles: Articles::read(&variables, ""),
            server_articles,
            daemon: daemon.clone(),
        })
    }
}

impl Articles {
    fn read(variables: &Variables, server: &str) -> Self {
        let count = |name| variables.number(&[server, name].concat()).unwrap_or(0);
        Self { succeeded: count("SUCCESSARTICLES"), failed: count("FAILEDARTICLES") }
    }
}
