//! Random file operations, and the kinds of disk that property tests try them on.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestCaseError, TestError, TestRunner};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::disks::{Mount, OTHER_USER, USER, add_acl, add_attribute, give, shared_folder};
use super::{Probe, World, guest, setting, write};

pub(crate) fn relative() -> impl Strategy<Value = String> + Clone {
    prop::collection::vec(prop::sample::select(&["a", "b", "c", "d"][..]), 1..3).prop_map(|names| names.join("/"))
}

fn path() -> impl Strategy<Value = String> {
    let root = prop_oneof![3 => Just("$NZBPP_DIRECTORY"), 1 => Just("$NZBPO_OTHER")];
    (root, relative()).prop_map(|(root, relative)| format!("{root}/{relative}"))
}

/// Steps for the probe, with files of these sizes.
pub(crate) fn steps(sizes: &'static [u64], most: usize) -> impl Strategy<Value = Vec<Value>> {
    let one = |names: &'static [&str]| (prop::sample::select(names), path()).prop_map(|step| vec![json!(step)]);
    let two = |names: &'static [&str]| (prop::sample::select(names), path(), path()).prop_map(|step| vec![json!(step)]);
    let size = move || prop::sample::select(sizes);
    let step = prop_oneof![
        6 => one(&["read", "stat", "list", "readlink", "mode", "create", "mkdir", "mkdir", "remove", "rmdir", "remove-all"]),
        6 => two(&["rename", "rename", "rename", "link", "move", "copy"]),
        2 => (prop::sample::select(&["write", "append"][..]), path(), "[a-z]{1,5}").prop_map(|step| vec![json!(step)]),
        2 => (prop::sample::select(&["resize", "fill"][..]), path(), size()).prop_map(|step| vec![json!(step)]),
        2 => (path(), size(), "[a-z]{1,5}").prop_map(|(path, at, text)| vec![json!(["patch", path, at, text])]),
        1 => (relative(), path()).prop_map(|(target, path)| vec![json!(["symlink", target, path])]),
        1 => (path(), prop::sample::select(&["700", "750", "777"][..])).prop_map(|(path, mode)| vec![json!(["chmod", path, mode])]),
        1 => path().prop_map(|path| vec![json!(["touch", path, 1_000_000])]),
        1 => (path(), path(), size(), any::<u32>()).prop_map(|(from, to, at, name)| {
            let (write, read) = (json!(["write-open", name, at, "open"]), json!(["read-open", name]));
            vec![json!(["open", name, from]), json!(["rename", from, to]), write, read, json!(["close", name])]
        }),
    ];
    prop::collection::vec(step, 1..most).prop_map(|steps| steps.concat())
}

/// Tries `cases` inputs from a fixed seed, unless `PROPTEST_CASES` or `PROPTEST_RNG_SEED` say otherwise.
pub(crate) fn check<S: Strategy<Value: serde::Serialize>>(
    cases: u64,
    inputs: S,
    test: impl Fn(S::Value) -> Result<(), TestCaseError>,
) {
    let variable = |name, default| std::env::var(name).map_or(default, |value: String| value.parse().unwrap());
    // Each test gets other inputs.
    let own_seed = std::thread::current().name().unwrap_or_default().bytes().map(u64::from).sum();
    let (cases, rng_seed) =
        (variable("PROPTEST_CASES", cases) as u32, RngSeed::Fixed(variable("PROPTEST_RNG_SEED", own_seed)));
    let config = ProptestConfig {
        cases,
        rng_seed,
        failure_persistence: None,
        max_shrink_iters: 150,
        ..ProptestConfig::default()
    };
    match TestRunner::new(config).run(&inputs, test) {
        Ok(()) => {}
        Err(TestError::Fail(why, input)) => panic!("{why}\nwith {}", json!(input)),
        Err(TestError::Abort(why)) => panic!("{why}"),
    }
}

/// Where a download and a library lie.
pub(crate) struct Disks {
    downloads: PathBuf,
    library: PathBuf,
    /// Whether nzbox runs as an ordinary user, among another's files.
    is_shared: bool,
    pub(crate) mounts: Vec<Mount>,
    _folders: Vec<TempDir>,
}

impl Disks {
    /// Two disks that are there anyway, for whoever runs the tests.
    pub(crate) fn plain() -> Self {
        let folders = vec![tempfile::tempdir().unwrap(), World::with_empty_home().other_disk()];
        let (downloads, library) = (folders[0].path().into(), folders[1].path().into());
        Self { downloads, library, is_shared: false, mounts: Vec::new(), _folders: folders }
    }

    /// `mount` gets a folder to mount things in. The download is on the first of them, and the library on the last.
    pub(crate) fn shared(mount: impl FnOnce(&Path) -> Vec<Mount>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mounts = mount(&give(folder.path(), 0, 0o755));
        let (downloads, library) = (mounts[0].path.clone(), mounts.last().unwrap().path.clone());
        Self { downloads, library, is_shared: true, mounts, _folders: vec![folder] }
    }

    pub(crate) fn two_binds(folder: &Path) -> Vec<Mount> {
        ["downloads", "library"].map(|name| Mount::bind(&folder.join("disk").join(name), folder.join(name))).into()
    }

    pub(crate) fn is_pool(&self) -> bool {
        self.mounts.first().is_some_and(|mount| mount.below.len() > 1)
    }
}

/// A download and a granted library, both with files in them.
pub(crate) struct Stage {
    pub(crate) world: World,
    pub(crate) library: PathBuf,
    own_folders: [PathBuf; 2],
}

impl Stage {
    /// `contents` gives a file's bytes from its path and the size that it should have, at most.
    pub(crate) fn new(disks: &Disks, mut contents: impl FnMut(&Path, usize) -> Vec<u8>) -> Self {
        let mut world = if disks.is_shared { World::of_user() } else { World::new() };
        let name = world.root.file_name().unwrap().to_string_lossy().into_owned();
        let own_folders =
            [disks.downloads.join(format!("downloads{name}")), disks.library.join(format!("library{name}"))];
        world.download = own_folders[0].join("Film");
        let library = own_folders[1].join("tv");
        world.configure("DiskSpace=0");

        // In a pool, the download is on the fuller branch and has a file on the other, and so the other way round.
        let on_branch = |path: &Path, branch: usize| match disks.is_pool() {
            true => disks.mounts[0].below[branch % 2].path.join(path.strip_prefix(&disks.downloads).unwrap()),
            false => path.into(),
        };
        for (branch, root) in [&world.download, &library].into_iter().enumerate() {
            let [a_a, a_b, b] = [("a/a", 5, branch), ("a/b", 1_300_000, branch), ("b", 100_000, branch + 1)].map(
                |(name, size, branch)| write(on_branch(&root.join(name), branch), contents(&root.join(name), size)),
            );
            let [root, other_root] = [branch, branch + 1].map(|branch| on_branch(root, branch));
            fs::create_dir(root.join("c")).unwrap();
            fs::hard_link(&a_a, root.join("a/c")).unwrap();
            if !disks.is_shared {
                continue;
            }
            for root in [&root, &other_root] {
                shared_folder(root.parent().unwrap(), OTHER_USER);
                shared_folder(root, [USER, OTHER_USER][branch]);
            }
            give(&a_a, USER, 0o664);
            add_acl(&give(&a_b, [OTHER_USER, USER][branch], 0o664), "u:1800:rw");
            give(&b, OTHER_USER, [0o664, 0o644][branch]);
            add_acl(&shared_folder(root.join("a"), [OTHER_USER, USER][branch]), "d:u:1800:rx");
            add_acl(&shared_folder(root.join("c"), [USER, OTHER_USER][branch]), "d:g:1600:rwx,d:o:-");
            [a_a, a_b, b, root.join("c")].iter().for_each(|path| add_attribute(path, "user.tag", b"\xff\0tag"));
        }
        Self { world, library, own_folders }
    }

    pub(crate) fn roots(&self) -> [&Path; 2] {
        [&self.world.download, &self.library]
    }

    pub(crate) fn command(&self, probe: Probe, steps: &[Value], args: &[&str]) -> Command {
        let mut command = self.world.nzbox(&["run", "--dir"]);
        match probe {
            Probe::Native => command.arg(&self.world.download).arg(guest("probe")),
            Probe::Sandboxed => command.arg(&self.world.download).arg(setting::probe()).args(setting::flag()),
        };
        command.args(args).arg("--allow-write").arg(&self.library);
        command
            .arg(format!("--option=Steps={}", json!(steps)))
            .arg(format!("--option=Other={}", self.library.display()));
        command
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.own_folders.iter().for_each(|folder| drop(fs::remove_dir_all(folder)));
    }
}
