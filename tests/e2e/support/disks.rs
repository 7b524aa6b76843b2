//! Stand-ins for users' disks and accounts: small disks, pools, bind mounts and an ordinary user. They need root.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::{CommandExt, Running, guest, scratch, wait_for};

/// nzbox's user, another program's, and the group that they share.
pub(crate) const USER: u32 = 1500;
pub(crate) const OTHER_USER: u32 = 1700;
pub(crate) const GROUP: u32 = 1600;

const INSIDE: &str = "NZBOX_TEST_HAS_OWN_MOUNTS";

/// Starts this test again in a process with mounts of its own, and gives true only in that one. Without root and FUSE
/// it says that the test is left out, and in CI it fails.
pub(crate) fn has_own_mounts() -> bool {
    if std::env::var_os(INSIDE).is_some() {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o002));
        open_the_way_to(scratch().parent().unwrap());
        add_account();
        return true;
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let is_possible = rustix::process::geteuid().is_root()
        && fs::File::open("/dev/fuse").is_ok()
        && Command::new("unshare").args(["-m", "true"]).status().is_ok_and(|status| status.success());
    if !is_possible {
        assert!(std::env::var_os("CI").is_none(), "this test needs root, mount namespaces and FUSE");
        // Past the harness, which shows nothing that a passing test prints.
        let _ = writeln!(std::io::stderr(), "LEFT OUT: {name} needs root, mount namespaces and FUSE");
        return false;
    }
    guest("probe.wasm");
    let mut again = Command::new("unshare");
    again.arg("-m").arg(std::env::current_exe().unwrap()).args(["--exact", &name, "--nocapture"]).env(INSIDE, "1");
    again.finish().expect_code(0).expect_text("1 passed");
    false
}

/// Whether the guests have been built by the process that started this one.
pub(crate) fn is_inside() -> bool {
    std::env::var_os(INSIDE).is_some()
}

/// The checkout may lie in a folder that only root can enter. This covers that with one that holds nothing else.
fn open_the_way_to(folder: &Path) {
    let Some(closed) = folder.ancestors().filter(|it| it.metadata().unwrap().mode() & 1 == 0).last() else { return };
    let holder = tempfile::tempdir().unwrap();
    run("mount", &["--bind".as_ref(), folder, holder.path()]);
    run("mount", &["-t".as_ref(), "tmpfs".as_ref(), "-omode=755".as_ref(), "none".as_ref(), closed]);
    fs::create_dir_all(folder).unwrap();
    run("mount", &["--move".as_ref(), holder.path(), folder]);
}

/// mergerfs looks a user's groups up by name. Only this process and its children see the new lines.
fn add_account() {
    let folder = tempfile::tempdir().unwrap();
    for (file, line) in
        [("passwd", format!("tester:x:{USER}:{USER}::/:/bin/false")), ("group", format!("media:x:{GROUP}:tester"))]
    {
        let (real, copy) = (Path::new("/etc").join(file), folder.path().join(file));
        fs::write(&copy, format!("{line}\n{}", fs::read_to_string(&real).unwrap())).unwrap();
        run("mount", &["--bind".as_ref(), &copy, &real]);
    }
}

#[track_caller]
pub(crate) fn run(program: &str, args: &[&Path]) {
    Command::new(program).args(args).finish().expect_code(0);
}

/// A command that runs as [`USER`], in [`GROUP`] too.
pub(crate) fn as_user(program: impl AsRef<Path>) -> Command {
    let mut command = Command::new("setpriv");
    command.args([format!("--reuid={USER}"), format!("--regid={USER}"), format!("--groups={GROUP}")]);
    command.arg(program.as_ref()).env("PATH", "/usr/bin:/bin");
    command
}

/// Gives a file to a user and [`GROUP`].
pub(crate) fn give(path: impl AsRef<Path>, user: u32, mode: u32) -> PathBuf {
    lchown(&path, Some(user), Some(GROUP)).unwrap();
    fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
    path.as_ref().into()
}

/// Makes a folder in which [`GROUP`] works.
pub(crate) fn shared_folder(path: impl AsRef<Path>, user: u32) -> PathBuf {
    fs::create_dir_all(&path).unwrap();
    give(path, user, 0o2775)
}

/// `entry` is as for `setfacl -m`.
pub(crate) fn add_acl(path: &Path, entry: &str) {
    run("setfacl", &["-m".as_ref(), entry.as_ref(), path]);
}

pub(crate) fn add_attribute(path: &Path, name: &str, value: &[u8]) {
    rustix::fs::setxattr(path, name, value, rustix::fs::XattrFlags::empty()).unwrap();
}

/// Takes all of a disk's free space but `left` bytes, and gives the file that does so.
pub(crate) fn fill_up(folder: &Path, left: u64) -> PathBuf {
    let (path, disk) = (folder.join("filler"), rustix::fs::statvfs(folder).unwrap());
    fs::write(&path, vec![1; (disk.f_bavail * disk.f_frsize - left) as usize]).unwrap();
    path
}

/// Something that is mounted until this is dropped.
pub(crate) struct Mount {
    pub(crate) path: PathBuf,
    _server: Option<Running>,
    /// A pool's branches, or what a view shows.
    pub(crate) below: Vec<Mount>,
}

impl Mount {
    /// A disk of so many MiB, which the shared group may write.
    pub(crate) fn disk(path: impl AsRef<Path>, mib: u64) -> Self {
        let (path, options) = (path.as_ref(), format!("-osize={mib}m,mode=2775,uid={OTHER_USER},gid={GROUP}"));
        fs::create_dir_all(path).unwrap();
        run("mount", &["-ttmpfs".as_ref(), options.as_ref(), "none".as_ref(), path]);
        Self { path: path.into(), _server: None, below: Vec::new() }
    }

    pub(crate) fn bind(source: &Path, path: impl AsRef<Path>) -> Self {
        fs::create_dir_all(&path).unwrap();
        run("mount", &["--bind".as_ref(), shared_folder(source, OTHER_USER).as_path(), path.as_ref()]);
        Self { path: path.as_ref().into(), _server: None, below: Vec::new() }
    }

    /// The file system in a file.
    pub(crate) fn image(file: &Path, path: &Path) -> Self {
        fs::create_dir_all(path).unwrap();
        run("mount", &["-oloop".as_ref(), file, path]);
        Self { path: path.into(), _server: None, below: Vec::new() }
    }

    /// One of the system's own folders, such as `/proc`, in another place.
    pub(crate) fn view_of(source: &Path, path: PathBuf) -> Self {
        fs::create_dir_all(&path).unwrap();
        run("mount", &["--bind".as_ref(), source, &path]);
        Self { path, _server: None, below: Vec::new() }
    }

    /// mergerfs over two branches. The first is the smaller, so by default new things go to the second.
    pub(crate) fn pool(path: impl AsRef<Path>, options: &str) -> Self {
        let path = path.as_ref();
        let below = vec![Self::disk(path.with_extension("1"), 1000), Self::disk(path.with_extension("2"), 3000)];
        let mut pool = Self::pool_of(&below, path, options);
        pool.below = below;
        pool
    }

    /// The same pool, mounted over itself with other options.
    pub(crate) fn again(&self, options: &str) -> Self {
        Self::pool_of(&self.below, &self.path, options)
    }

    fn pool_of(branches: &[Self], path: &Path, options: &str) -> Self {
        let branches = format!("{}:{}", branches[0].path.display(), branches[1].path.display());
        let options = format!("allow_other,nonempty,minfreespace=1M,{options}");
        Self::fuse("mergerfs", &options, branches.as_ref(), path, Vec::new())
    }

    pub(crate) fn bindfs(path: impl AsRef<Path>, options: &str) -> Self {
        let source = path.as_ref().with_extension("source");
        Self::fuse("bindfs", &format!("allow_other,{options}"), &source, path.as_ref(), vec![Self::disk(&source, 1000)])
    }

    fn fuse(program: &str, options: &str, source: &Path, path: &Path, below: Vec<Self>) -> Self {
        fs::create_dir_all(path).unwrap();
        let (before, mut command) = (path.metadata().unwrap().dev(), Command::new(program));
        command.args(["-f", "-o", options.trim_end_matches(',')]).args([source, path]).stdout(Stdio::null());
        let server = command.start();
        wait_for(program, || (path.metadata().ok()?.dev() != before).then_some(()));
        Self { path: path.into(), _server: Some(server), below }
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(&self.path).status();
    }
}
