//! The files, hosts and amounts that one run gets, from its variables and its grants.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::Grants;
use super::system::system_files;
use crate::base::os_text;
use crate::base::paths::{has_ending, lies_in, this_program};
use crate::catalog::{Extension, MANIFEST_FILE, Runtime};
use crate::config::{Config, backups_of};
use crate::protocol::{Capability, Environment, Kind};
use crate::runtime::fs::{Mount, Mounts, Role};
use crate::runtime::net::{Daemon, NetPolicy};
use crate::runtime::{Limit, Limits};
use crate::store::home::Home;
use crate::store::{app, pages, python};

/// The daemon runs, serves or trusts the files that these options name.
const READ_ONLY_OPTIONS: &[&str] = &["QueueDir", "WebDir", "ConfigTemplate", "AppBin", "CertStore"];
/// The files that these name hold passwords.
const HIDDEN_OPTIONS: &[&str] = &["ConfigFile", "SecureKey", "UnpackPassFile"];

/// The host's own places, which no grant opens.
pub(crate) struct Places<'a> {
    pub(crate) home: &'a Home,
    pub(crate) script_dirs: &'a [PathBuf],
    pub(crate) config: &'a Config,
}

/// What a job reaches without any grant.
#[derive(Clone, Default)]
pub(crate) struct Belongings {
    pub(crate) event: Vec<Mount>,
    /// Such as its private folder.
    pub(crate) own: Vec<Mount>,
    /// It reads this extension's files, and cannot change them.
    pub(crate) extension: Option<Extension>,
    /// A process also reads the system's programs.
    pub(crate) is_process: bool,
}

impl Belongings {
    pub(crate) fn downloads(&self) -> impl Iterator<Item = PathBuf> {
        self.event.iter().filter(|mount| is_download(mount)).map(|mount| mount.path.clone())
    }
}

fn is_download(mount: &Mount) -> bool {
    matches!(mount.role, Role::Download | Role::MovableDownload)
}

/// `protected` is what else the host keeps from every job.
pub(crate) fn mounts(belongings: Belongings, grants: &Grants, places: &Places, protected: Mounts) -> Mounts {
    let (Belongings { event, own, extension, is_process }, Mounts { mut hidden, mut read_only, .. }) =
        (belongings, protected);
    let holds_event =
        |folder: &Path| event.iter().any(|mount| mount.role != Role::Read && mount.path.starts_with(folder));
    let configured = |keys: &'static [&str]| keys.iter().filter_map(|key| places.config.known_folder(key));
    // By the config, not by this download's folder, which is named by a stranger.
    let holds_downloads = |folder: &Path| places.config.path("DestDir").is_some_and(|all| lies_in(&all, folder));

    let own_files = extension.as_ref().map(own_files).unwrap_or_default();
    hidden.extend(configured(HIDDEN_OPTIONS).chain(places.home.hidden()));
    hidden.extend(places.config.path("ConfigFile").map(|file| backups_of(&file)));
    read_only.extend(configured(READ_ONLY_OPTIONS).filter(|path| !holds_downloads(path)));
    read_only.extend(places.config.programs());
    read_only.extend(own_files.iter().cloned().chain(places.home.read_only()).filter(|path| !holds_event(path)));
    read_only.extend(places.script_dirs.iter().cloned().chain(this_program()));
    read_only.extend(python::places_beside_program().into_iter().chain(app::folder().filter(|it| !holds_event(it))));
    if let Some(extension) = &extension {
        read_only.push(extension.main().into());
        read_only.extend(extension.folder().map(|folder| folder.join(MANIFEST_FILE)));
    }

    let mut mounts = [event, own].concat();
    mounts.extend(own_files.into_iter().chain(grants.paths(Capability::Read)).map(|path| Mount::new(path, Role::Read)));
    if is_process {
        mounts.extend(system_files(grants, places.config).into_iter().map(|path| Mount::new(path, Role::Read)));
        // There nzbox would open its own files, and other processes', whatever the process meant.
        hidden.push("/proc".into());
    }
    mounts.extend(grants.paths(Capability::Write).map(|path| Mount::new(path, Role::Write)));
    Mounts { mounts, hidden, read_only, incoming: places.config.known_folder("NzbDir"), start: None }
}

/// What an event of each kind brings with it. The names in these paths may be a stranger's choice.
pub(crate) fn event_mounts(kind: Kind, variables: &Environment) -> Vec<Mount> {
    let usable = |path: PathBuf| Some(path).filter(|path| path.is_absolute() && path.parent().is_some());
    let path = |name: &str| usable(os_text::to_path(variables.get(name)?));
    let download = |prefix: &str, role| {
        let folder = path(&format!("{prefix}DIRECTORY")).map(|folder| Mount::new(folder, role));
        // A merged download lists its NZBs with | between them, but a name can hold that character too.
        let listed = variables.get(&format!("{prefix}QUEUEDFILE")).unwrap_or_default();
        let is_queued = |file: &PathBuf| {
            let is_incoming = path("NZBOP_NZBDIR").is_some_and(|folder| file.starts_with(folder));
            is_incoming && has_ending(file, "queued") && !file.iter().any(|part| part == "..")
        };
        let merged = listed.split('|').map(os_text::to_path).filter(|file| listed.contains('|') && is_queued(file));
        let files = usable(os_text::to_path(listed)).into_iter().chain(merged);
        folder.into_iter().chain(files.map(|file| Mount::new(file, Role::Read))).collect()
    };
    match kind {
        Kind::Post => download("NZBPP_", Role::MovableDownload),
        Kind::Queue => download("NZBNA_", Role::Download),
        Kind::Scan => {
            let file = path("NZBNP_FILENAME").or_else(|| path("NZBNA_FILENAME"));
            Vec::from_iter(
                file.and_then(|file| usable(file.parent()?.into())).map(|folder| Mount::new(folder, Role::Incoming)),
            )
        }
        Kind::Feed => Vec::from_iter(path("NZBFP_FILENAME").map(|file| Mount::new(file, Role::Write))),
        Kind::Scheduler | Kind::Command => Vec::new(),
    }
}

/// The user's own folder, if a grant leads into it. Otherwise `~` is the private folder.
pub(crate) fn granted_home(grants: &Grants) -> Option<PathBuf> {
    let mut granted = grants.paths(Capability::Read).chain(grants.paths(Capability::Write)).peekable();
    let home = granted.peek().and_then(|_| std::env::home_dir()).filter(|home| home.is_absolute())?;
    granted.any(|path| path.starts_with(&home) || home.starts_with(&path)).then_some(home)
}

/// Why a run gets no access to a download's folder, whose name a stranger may have chosen.
pub(crate) fn objection_to(mount: &Mount, config: &Config) -> Option<&'static str> {
    if !is_download(mount) {
        return None;
    }
    if mount.path.iter().any(|part| part == "..") {
        return Some("its category or its name leads out of the folder for downloads");
    }
    // An NZB that is named like a category leads to that category's folder.
    let others = ["QueueDir", "TempDir"].into_iter().filter_map(|key| config.known_folder(key));
    let mut shared = config.download_folders().into_iter().chain(others);
    shared.any(|shared| lies_in(&shared, &mount.path)).then_some("it holds other downloads too")
}

/// An extension's folder. A loose script shares its folder with others, so it gets only the code that it could import.
fn own_files(extension: &Extension) -> Vec<PathBuf> {
    if let Some(folder) = extension.folder() {
        return vec![folder.into()];
    }
    let is_importable = |path: &Path| {
        has_ending(path, "py")
            || path.join("__init__.py").is_file()
            || ["lib", "libs", "vendor"].iter().any(|name| path.ends_with(name))
    };
    let siblings = extension.main().parent().filter(|_| !extension.is_wasm()).and_then(|folder| folder.read_dir().ok());
    // A mount follows links, and these links are a stranger's.
    let siblings =
        siblings.into_iter().flatten().flatten().filter(|entry| entry.file_type().is_ok_and(|it| !it.is_symlink()));
    siblings.map(|entry| entry.path()).filter(|path| is_importable(path)).chain([extension.main().into()]).collect()
}

pub(crate) fn limits(kind: Kind, runtime: Runtime, grants: &Grants) -> Limits {
    let time = match kind {
        _ if !runtime.is_sandboxed() => Some(0),
        Kind::Scheduler => Some(0),
        // Enough to move 100 GB at 5 MB/s.
        Kind::Post => Some(6 * 3600),
        Kind::Queue | Kind::Scan | Kind::Feed | Kind::Command => None,
    };
    runtime_limits(time, runtime, grants)
}

/// The operator's limits win over these seconds, and over the runtime's own defaults.
pub(crate) fn runtime_limits(seconds: Option<u64>, runtime: Runtime, grants: &Grants) -> Limits {
    // An unpacker keeps its dictionary in memory, and each volume of an archive open.
    let for_programs =
        [(Limit::Memory, 4096), (Limit::OpenFiles, 4096)].into_iter().filter(|_| runtime == Runtime::Confined);
    Limits(
        seconds.map(|seconds| (Limit::Time, seconds)).into_iter().chain(for_programs).chain(grants.limits()).collect(),
    )
}

pub(crate) fn control_port(config: &Config) -> u16 {
    config.text("ControlPort").trim().parse().unwrap_or(6789)
}

pub(crate) fn daemon(config: &Config) -> Daemon {
    let is_known = ["ConfigFile", "ControlPort", "ControlPassword"].iter().any(|key| config.is_set(key));
    let is_secure = crate::base::text::is_yes(&config.text("SecureControl"));
    Daemon {
        host: is_known.then(|| config.text("ControlIP")),
        port: control_port(config),
        secure_port: config.text("SecurePort").trim().parse().ok().filter(|_| is_secure),
        login: format!("{}:{}", config.text("ControlUsername"), config.text("ControlPassword")),
    }
}

pub(crate) fn network(grants: &Grants, config: &Config, home: &Home, rpc_secret: String) -> NetPolicy {
    let (methods, home) = (grants.values(Capability::Rpc).chain(grants.values(Capability::RpcAdmin)), home.clone());
    NetPolicy {
        hosts: grants.values(Capability::Net).filter_map(|host| host.parse().ok()).collect(),
        rpc_methods: methods.map(String::from).collect(),
        rpc_secret,
        daemon: daemon(config),
        is_pages_port: Arc::new(move |port| pages::is_served_on(&home, port)),
    }
}
