//! A stand-in for a container: a chroot with busybox and no C library or shell, under seccomp filters.

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};

use super::archive;
use crate::support::disks::{self, GROUP, Mount, USER};
use crate::support::server::{Server, Tls, response};
use crate::support::setting::REFUSED_IN_A_CONTAINER;
use crate::support::{CommandExt, Finished, snapshot, write};

const NZBOX: &str = "/config/nzbox-app/bin/nzbox";
const SERVER: &str = "media.lan";
const CONFIG: &str = "MainDir=/downloads\nDestDir=${MainDir}/completed\nNzbDir=${MainDir}/nzb\n\
                      QueueDir=${MainDir}/queue\nScriptDir=~/scripts\n";
const SCRIPT: &str = r#"### NZBGET POST-PROCESSING SCRIPT ###
# Fetches a note.
### OPTIONS ###
#Url=
### NZBGET POST-PROCESSING SCRIPT ###
import os, shutil, time, urllib.request
folder = os.environ["NZBPP_DIRECTORY"]
with open(folder + "/note.txt", "wb") as note:
    note.write(urllib.request.urlopen(os.environ["NZBPO_URL"]).read())
shutil.move(folder + "/film.mkv", "/library/film.mkv")
print(time.strftime("Noon UTC is %H:%M %Z", time.localtime(1751371200)))
exit(93)
"#;

/// The last call that Linux 4.4 has, `mlock2`. Later ones have higher numbers.
const LAST_OLD_CALL: i64 = libc::SYS_mlock2;

/// Whose files are in `/etc`.
#[derive(Clone, Copy, PartialEq)]
enum System {
    Alpine,
    Debian,
}

struct Container {
    root: PathBuf,
    has_old_kernel: bool,
    _mounts: Vec<Mount>,
}

/// From now on, these calls fail for this thread and all that it starts.
fn refuse(calls: impl IntoIterator<Item = i64>, error: i32) {
    let rules = calls.into_iter().map(|call| (call, Vec::new())).collect();
    let (processor, answer) = (std::env::consts::ARCH.try_into().unwrap(), SeccompAction::Errno(error as u32));
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, answer, processor).unwrap();
    seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
}

/// A name server on loopback, for which every name has the address 127.0.0.1 and no other.
fn name_server() -> Ipv4Addr {
    let [.., high, low] = std::process::id().to_be_bytes();
    let socket = UdpSocket::bind((Ipv4Addr::new(127, 53, high, low), 53)).unwrap();
    std::thread::spawn(move || {
        let mut packet = [0; 512];
        while let Ok((_, client)) = socket.recv_from(&mut packet) {
            let question_end = 12 + packet[12..].iter().position(|byte| *byte == 0).unwrap() + 5;
            let wants_ipv4 = packet[question_end - 3] == 1;
            let mut reply = packet[..question_end].to_vec();
            reply[2..12].copy_from_slice(&[0x81, 0x80, 0, 1, 0, wants_ipv4.into(), 0, 0, 0, 0]);
            if wants_ipv4 {
                reply.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 127, 0, 0, 1]);
            }
            socket.send_to(&reply, client).unwrap();
        }
    });
    Ipv4Addr::new(127, 53, high, low)
}

impl Container {
    fn new(folder: &Path, system: System, has_old_kernel: bool, authority: &str) -> Self {
        let root = folder.join("root");
        let put = |path: &str, bytes: &[u8]| write(root.join(path), bytes);
        fs::copy("/bin/busybox", put("bin/busybox", b"")).unwrap();
        fs::copy(archive(), put("tmp/nzbox.tar.gz", b"")).unwrap();
        disks::give(root.join("tmp"), 0, 0o1777);
        put("etc/passwd", format!("root:x:0:0::/root:/bin/sh\nabc:x:{USER}:{GROUP}::/config:/bin/false\n").as_bytes());
        put("etc/group", format!("root:x:0:\nusers:x:{GROUP}:abc\n").as_bytes());
        let berlin = fs::read("/usr/share/zoneinfo/Europe/Berlin").unwrap();
        if system == System::Alpine {
            put("etc/resolv.conf", format!("nameserver {}\n", name_server()).as_bytes());
            put("etc/ssl/cert.pem", authority.as_bytes());
            put("usr/share/zoneinfo/Europe/Berlin", &berlin);
        } else {
            put("etc/nsswitch.conf", b"passwd: files systemd\nhosts: files mdns4_minimal [NOTFOUND=return] dns\n");
            put("etc/hosts", format!("127.0.0.1 localhost {SERVER}\n").as_bytes());
            put("etc/ssl/certs/ca-certificates.crt", authority.as_bytes());
            put("etc/localtime", &berlin);
        }
        // Each volume is a mount of its own, so a move between two has to copy.
        let volumes = ["config", "downloads", "library"].map(|name| Mount::bind(&folder.join(name), root.join(name)));
        volumes.iter().for_each(|volume| _ = disks::give(&volume.path, USER, 0o755));
        let system_mounts = ["proc", "dev"].map(|name| Mount::view_of(&Path::new("/").join(name), root.join(name)));
        Self { root, has_old_kernel, _mounts: volumes.into_iter().chain(system_mounts).collect() }
    }

    fn run_as(&self, user: u32, variables: &[(&str, &str)], words: &[&str]) -> Finished {
        let mut command = Command::new("/usr/sbin/chroot");
        command.arg(format!("--userspec={user}:{GROUP}")).arg(&self.root).args(words).env_clear();
        command.env("NZBOX_CONFIG", "/config/nzbget.conf").envs(variables.iter().copied());
        if !self.root.join("etc/localtime").exists() {
            command.env("TZ", "Europe/Berlin");
        }
        let in_a_thread_of_its_own = || {
            refuse(REFUSED_IN_A_CONTAINER, libc::EPERM);
            refuse([libc::SYS_clone3], libc::ENOSYS);
            if self.has_old_kernel {
                refuse(LAST_OLD_CALL + 1..600, libc::ENOSYS);
                let (flags, how) = (rustix::fs::OFlags::RDONLY, rustix::fs::ResolveFlags::empty());
                let opened = rustix::fs::openat2(rustix::fs::CWD, "/", flags, rustix::fs::Mode::empty(), how);
                assert_eq!(opened.err(), Some(rustix::io::Errno::NOSYS));
            }
            command.finish()
        };
        std::thread::scope(|scope| scope.spawn(in_a_thread_of_its_own).join().unwrap())
    }

    #[track_caller]
    fn run(&self, line: &str) -> Finished {
        self.run_as(USER, &[], &line.split(' ').collect::<Vec<_>>()).expect_code(0)
    }

    /// Starts an installed extension as NZBGet does.
    fn post_process(&self, name: &str, url: &str) -> Finished {
        let variables = [
            ("NZBOP_CONFIGFILE", "/config/nzbget.conf"),
            ("NZBOP_MAINDIR", "/downloads"),
            ("NZBOP_DESTDIR", "/downloads/completed"),
            ("NZBOP_SCRIPTDIR", "/config/scripts"),
            ("NZBPP_DIRECTORY", "/downloads/completed/Film"),
            ("NZBPP_TOTALSTATUS", "SUCCESS"),
            ("NZBPO_URL", url),
        ];
        self.run_as(USER, &variables, &[&format!("/config/scripts/{name}/{name}.nzbox")]).expect_code(93)
    }

    fn add(&self, path: &str, text: &str) {
        let file = write(self.root.join(path), text);
        for folder in file.ancestors().skip(1).take_while(|folder| *folder != self.root) {
            disks::give(folder, USER, 0o755);
        }
        disks::give(file, USER, 0o644);
    }
}

fn install_run_and_undo(system: System, has_old_kernel: bool) {
    archive();
    if !disks::has_own_mounts() {
        return;
    }
    let (folder, tls) = (tempfile::tempdir().unwrap(), Tls::for_name(SERVER));
    let container = Container::new(folder.path(), system, has_old_kernel, &tls.authority_pem);
    let server = Server::http(Some(tls), |_| response("200 OK", "fetched"));
    container.add("config/nzbget.conf", CONFIG);
    container.add("config/Fetch.py", SCRIPT);
    for name in ["film.mkv", "film.nfo"] {
        container.add(&format!("downloads/completed/Film/{name}"), name);
    }
    let files = || ["downloads/completed", "library"].map(|folder| snapshot(&container.root.join(folder), true));
    let before = files();

    container.run("/bin/busybox mkdir /tmp/new");
    container.run("/bin/busybox tar -xzf /tmp/nzbox.tar.gz -C /tmp/new --strip-components=1");
    container.run("/tmp/new/bin/nzbox setup app /config/nzbox-app").expect_text("Installed");
    container.run("/bin/busybox rm -r /tmp/new");
    container.run(&format!("{NZBOX} install /config/nzbox-app/examples/cleanup.wasm"));
    container.run(&format!("{NZBOX} install /config/Fetch.py"));
    // As `docker exec` does it. nzbox finds the home's owner, and that user's `~`, in /etc/passwd.
    let (address, home) = (format!("{SERVER}:{}", server.port), container.root.join("downloads/nzbox"));
    let grant = [NZBOX, "grant", "Fetch", "--allow-write", "/library", "--allow-net", &address];
    assert_eq!(container.run_as(0, &[], &grant).expect_code(0).stderr, "");
    assert_eq!(home.join("grants.json").metadata().unwrap().uid(), USER);

    container.post_process("Cleanup", "").expect_text("Removed film.nfo");
    container.post_process("Fetch", &format!("https://{address}/note")).expect_text("Noon UTC is 14:00 CEST");
    let [downloads, library] = files();
    assert!(downloads.keys().eq(["Film", "Film/note.txt"]) && library.keys().eq(["film.mkv"]), "{downloads:?}");
    assert_eq!(fs::read_to_string(container.root.join("downloads/completed/Film/note.txt")).unwrap(), "fetched");
    let compiled =
        home.join("cache").read_dir().unwrap().flatten().filter(|it| it.path().extension().unwrap() == "cwasm");
    assert_eq!(compiled.count(), 1, "only Cleanup was compiled here, and not Python");

    container.run(&format!("{NZBOX} undo")).expect_text("of Fetch's run");
    container.run(&format!("{NZBOX} undo")).expect_text("of Cleanup's run");
    assert_eq!(files(), before);
}

#[test]
fn on_alpines_files() {
    install_run_and_undo(System::Alpine, false);
}

#[test]
fn on_alpines_files_with_an_old_kernel() {
    install_run_and_undo(System::Alpine, true);
}

#[test]
fn on_debians_files_with_an_old_kernel() {
    install_run_and_undo(System::Debian, true);
}
