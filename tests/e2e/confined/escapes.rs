//! What a process could try and a guest cannot.

use std::fs;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram, UnixListener};
use std::process::Command;

use serde_json::json;

use super::{command, confined, expect, expect_denial, lines, shell};
use crate::support::server::Server;
use crate::support::{CommandExt, World, full_snapshot, guest, write};

#[test]
fn a_call_that_is_not_listed_fails() {
    use libc::*;
    #[rustfmt::skip]
    let calls = [
        SYS_ptrace, SYS_process_vm_readv, SYS_process_vm_writev, SYS_pidfd_open, SYS_pidfd_getfd, SYS_mount, SYS_umount2,
        SYS_chroot, SYS_pivot_root, SYS_unshare, SYS_setns, SYS_clone3, SYS_openat2, SYS_open_by_handle_at,
        SYS_name_to_handle_at, SYS_open_tree, SYS_io_uring_setup, SYS_io_setup, SYS_userfaultfd, SYS_bpf, SYS_seccomp,
        SYS_perf_event_open, SYS_keyctl, SYS_add_key, SYS_shmget, SYS_semget, SYS_msgget, SYS_mq_open, SYS_inotify_init1,
        SYS_fanotify_init, SYS_syslog, SYS_acct, SYS_quotactl, SYS_personality, SYS_vmsplice, SYS_accept4,
        SYS_memfd_create,
        463, 469, 999,
    ];
    let mut table: Vec<_> = calls.iter().map(|call| format!("fails({call}, -1, 0, 0, 0, 0, 0)")).collect();
    // A namespace, a filter of its own, and a call of the x32 kind.
    table.push(format!("fails({SYS_clone}, {}, 0, 0, 0, 0)", CLONE_NEWUSER | SIGCHLD));
    table.push(format!("fails({SYS_prctl}, {PR_SET_SECCOMP}, 2, 0, 0, 0)"));
    table.push(format!("fails({})", 0x4000_0000 | SYS_getpid));
    // Had it reached the kernel, these arguments would give another error. A container's refusal comes first.
    let start = "def fails(number, *args):\n try: call(number, *args)\n except OSError as error: return error.errno in (\
                 errno.ENOSYS, errno.EPERM) or (number, error.errno) == (SYS_prctl, errno.EINVAL)";
    let table: Vec<_> = table.iter().map(|code| (code.as_str(), "True")).collect();
    expect(&World::new(), &[], &start.replace("SYS_prctl", &SYS_prctl.to_string()), &table);
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_call_for_another_processor_ends_the_run() {
    // `mov eax, 20; int 0x80; ret` asks for the process's id, as a 32-bit program would.
    let start = "code = mmap.mmap(-1, 4096, prot=7); code.write(bytes([0xb8, 20, 0, 0, 0, 0xcd, 0x80, 0xc3]))\n\
                 print(ctypes.CFUNCTYPE(ctypes.c_int)(ctypes.addressof(ctypes.c_char.from_buffer(code)))())";
    let report = expect(&World::new(), &[], start, &[]);
    // A kernel without 32-bit calls gives a fault.
    assert!([libc::SIGSYS, libc::SIGSEGV].iter().any(|signal| report["abort"]["signal"] == *signal), "{report}");
}

#[test]
fn a_second_thread_that_rewrites_an_argument_gains_nothing() {
    let world = World::new();
    let (secret, film) =
        (write(world.root.join("secret/file"), "the secret"), write(world.root.join("lib/film"), "film"));
    write(world.download.join("file"), "-");
    fs::copy("/bin/echo", world.root.join("secret/echo")).unwrap();
    fs::copy(guest("race"), world.download.join("race")).unwrap();
    let state = || ["secret", "lib"].map(|folder| full_snapshot(&world.root.join(folder), true, &[]));
    let (before, allowed, forbidden) = (state(), Server::tcp(drop), Server::tcp(drop));

    let (root, secret, film) = (world.root.display(), secret.display(), film.display());
    let script = format!(
        "for call in read stat write chmod remove; do ./race $call $PWD/file {secret}; done; printf - > file
         ./race chdir $PWD {root}/secret; ./race fchmod file {film}; ./race reopen file {film}; ./race list . {root}
         ./race connect {} {}; ./race exec /bin/true {root}/secret/echo",
        allowed.port, forbidden.port
    );
    let report = confined(&world, &shell(&world, &script), &["--allow-read", "lib", "--allow-net", &allowed.address()]);
    assert!(
        lines(&report).len() == 11 && lines(&report).iter().all(|line| line.ends_with(" times")),
        "{}",
        report["log"]
    );
    assert_eq!((state(), forbidden.connections()), (before, 0));
    expect_denial(&report, &secret.to_string());
}

#[test]
fn a_descriptor_for_reading_changes_nothing() {
    let world = World::new();
    write(world.root.join("lib/film"), "film");
    write(world.download.join("own"), "own");
    let before = full_snapshot(&world.root.join("lib"), true, &[]);
    let start = "film, folder, above = [os.open(it, os.O_RDONLY) for it in ['../../lib/film', '../../lib', '../..']]
way = f'/proc/self/fd/{film}'; by_path = os.open(way, os.O_PATH); own = os.open('own', os.O_RDONLY)";
    let link = format!("call({}, film, b'', -100, b'alias', {})", libc::SYS_linkat, libc::AT_EMPTY_PATH);
    expect(
        &world,
        &["--allow-read", "lib"],
        start,
        &[
            ("open(way).read()", "film"),
            ("os.fchmod(film, 0o777)", "EACCES"),
            ("os.fchmod(above, 0o777)", "EACCES"),
            ("os.fchown(film, -1, 1)", "EACCES"),
            ("os.utime(film, (1, 1))", "EACCES"),
            ("os.setxattr(film, 'user.tag', b'x')", "EACCES"),
            ("os.removexattr(folder, 'user.tag')", "EACCES"),
            ("os.chmod(f'/proc/self/fd/{by_path}', 0o777)", "EACCES"),
            ("os.ftruncate(film, 0)", "EINVAL"),
            ("os.truncate(way, 0)", "EACCES"),
            ("open(way, 'a')", "EACCES"),
            ("open(f'/dev/fd/{film}', 'w')", "EACCES"),
            ("open(f'/proc/{os.getpid()}/fd/{folder}/film', 'r+')", "EACCES"),
            ("open(f'/proc/self/fd/{above}/nzbget.conf')", "EACCES"),
            ("os.open('nzbget.conf', os.O_RDONLY, dir_fd=above)", "EACCES"),
            ("os.unlink('film', dir_fd=folder)", "EACCES"),
            ("os.link(way, 'alias', src_dir_fd=folder, follow_symlinks=True)", "EACCES"),
            (&link, "EACCES"),
            ("mmap.mmap(film, 0)", "EACCES"),
            // It sets a file's flags, such as that it cannot be changed.
            ("fcntl.ioctl(film, 0x40086602, bytes(8))", "ENOTTY"),
            ("fcntl.fcntl(film, fcntl.F_SETLEASE, fcntl.F_RDLCK)", "EINVAL"),
            ("sorted(os.listdir(above))", "['dst', 'lib', 'nzbox', 'scripts']"),
            ("os.fchmod(own, 0o600), open(f'/dev/fd/{own}', 'w').write('new')", "(None, 3)"),
            ("os.fchmod(own, 0o4755)", "EPERM"),
            ("os.setxattr('own', 'security.capability', bytes(20))", "ENOTSUP"),
        ],
    );
    assert_eq!(full_snapshot(&world.root.join("lib"), true, &[]), before);
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!(fs::read_to_string(world.download.join("own")).unwrap(), "own");
}

#[test]
fn no_other_process_is_within_reach() {
    let world = World::new();
    let mut other = Command::new("sleep").arg("1000").start();
    let abstract_name = format!("nzbox-test-{}", other.0.id());
    let listeners = [
        UnixListener::bind(world.download.join("stream")).unwrap(),
        UnixListener::bind_addr(&SocketAddr::from_abstract_name(&abstract_name).unwrap()).unwrap(),
    ];
    let _datagrams = UnixDatagram::bind(world.download.join("datagrams")).unwrap();
    std::os::unix::fs::symlink("/proc/self", world.download.join("own-process")).unwrap();
    let start = format!("import resource; other, keeper, name = {}, os.getppid(), b'\\0{abstract_name}'", other.0.id());
    let to_thread = |call, args| format!("call({call}, {args}, 9)");
    let report = expect(
        &world,
        &["--allow-read", "/"],
        &start,
        &[
            ("os.kill(other, 9)", "EPERM"),
            ("os.kill(keeper, 9)", "EPERM"),
            ("os.killpg(keeper, 9)", "ESRCH"),
            ("os.kill(-1, 0)", "ESRCH"),
            (&to_thread(libc::SYS_tgkill, "other, other"), "EPERM"),
            (&to_thread(libc::SYS_tkill, "other"), "ESRCH"),
            ("os.setpgid(0, keeper)", "EPERM"),
            ("fcntl.fcntl(os.pipe()[0], fcntl.F_SETOWN, other)", "EINVAL"),
            ("resource.prlimit(other, resource.RLIMIT_CPU, (0, 0))", "EPERM"),
            ("os.setpriority(os.PRIO_PROCESS, other, 19)", "EPERM"),
            ("os.sched_setaffinity(other, [0])", "EPERM"),
            ("open(f'/proc/{other}/environ')", "ENOENT"),
            ("open(f'/proc/{keeper}/mem')", "ENOENT"),
            ("open(f'/proc/self/../{keeper}/environ')", "ENOENT"),
            ("open(f'//proc/{keeper}/environ')", "EACCES"),
            ("open('own-process/environ')", "EACCES"),
            ("open('/proc/self/mem')", "EACCES"),
            ("os.listdir('/proc')", "EACCES"),
            ("socket.socket(socket.AF_UNIX).connect('stream')", "EACCES"),
            ("socket.socket(socket.AF_UNIX).connect(name)", "EACCES"),
            ("socket.socket(socket.AF_UNIX).bind('new')", "EACCES"),
            ("socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)", "EAFNOSUPPORT"),
            ("socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)", "EAFNOSUPPORT"),
            ("socket.socket(socket.AF_NETLINK, socket.SOCK_RAW)", "EAFNOSUPPORT"),
            // It would hold a pipe while it sleeps, and nzbox could wait for that pipe for ever.
            ("os.splice(socket.socketpair()[0].detach(), os.pipe()[1], 1)", "EINVAL"),
            ("os.mkfifo('pipe')", "EPERM"),
            ("os.mknod('disk', 0o60600, os.makedev(8, 0))", "EPERM"),
        ],
    );
    assert!(other.0.try_wait().unwrap().is_none());
    assert!(listeners.iter().all(|it| it.set_nonblocking(true).and_then(|()| it.accept()).is_err()));
    ["a signal to another process", "looking into /proc", "the socket stream"]
        .iter()
        .for_each(|it| expect_denial(&report, it));
}

#[test]
fn it_reads_of_the_system_only_what_programs_need() {
    let report = expect(
        &World::new(),
        &[],
        "import resource\nstatus = dict(line.split(':\\t') for line in open('/proc/self/status').read().splitlines() if ':\\t' in line)",
        &[
            ("'root:' in open('/etc/passwd').read()", "True"),
            ("open('/etc/shadow')", "ENOENT"),
            ("os.stat('/etc/ssl/private')", "ENOENT"),
            ("open('/usr/bin/env', 'a')", "EACCES"),
            ("open('/dev/kmsg')", "ENOENT"),
            ("open('/dev/tty')", "ENXIO"),
            ("len(open('/dev/urandom', 'rb').read(4))", "4"),
            // At most the two by which root enters other users' folders.
            ("int(status['CapPrm'], 16) & ~6, status['NoNewPrivs']", "(0, '1')"),
            // In a user namespace, that user may not exist.
            ("libc.setuid(os.getuid() + 1), ctypes.get_errno() in (errno.EPERM, errno.EINVAL)", "(-1, True)"),
            ("resource.getrlimit(resource.RLIMIT_CORE)", "(0, 0)"),
        ],
    );
    expect_denial(&report, "reading /etc/shadow");
}

#[test]
fn it_inherits_no_descriptor_and_no_variable() {
    let world = World::new();
    world.configure("Server1.Password=news-secret");
    let script = shell(&world, "cat <&7; env; ls /proc/self/fd | wc -l");
    let nzbox = command(&world, &script, &["--sandbox"]);
    let mut daemon = Command::new("sh");
    daemon.args(["-c", r#"exec "$@" 7< "$0""#]).arg(&world.config).arg(nzbox.get_program()).args(nzbox.get_args());
    let report = daemon.env("TOKEN", "daemon-secret").env("TZ", "Asia/Tokyo").finish().json();
    assert!(!report.to_string().contains("-secret") && lines(&report).contains(&"TZ=Asia/Tokyo"), "{report:#}");
    assert!(lines(&report).contains(&"4"), "{report:#}");
}

#[test]
fn a_system_that_cannot_confine_runs_nothing_and_says_why() {
    let world = World::new();
    let script = shell(&world, "touch ran");
    for (call, error, lack) in [
        (libc::SYS_seccomp, libc::ENOSYS, "has no seccomp"),
        (libc::SYS_seccomp, libc::EINVAL, "Linux 5.19"),
        (libc::SYS_process_vm_readv, libc::EPERM, "process_vm_readv is refused"),
        (libc::SYS_close_range, libc::ENOSYS, "cannot confine"),
        (libc::SYS_capset, libc::EPERM, "cannot confine"),
    ] {
        let mut nzbox = world.nzbox_refused(vec![(call, error)]);
        let report =
            nzbox.args(["run", "--json", "--sandbox", "--dir"]).args([&world.download, &script]).finish().json();
        assert_eq!(report["abort"]["reason"], json!("not-started"));
        assert!(report["abort"]["message"].as_str().unwrap().contains(lack), "{report}");
    }
    command(&world, &script, &["--sandbox", "--dry-run"]).finish().expect_code(2).expect_text("cannot have a dry run");
    assert!(!world.download.join("ran").exists());
}

#[test]
fn a_program_cannot_name_a_forbidden_one_as_its_loader() {
    let world = World::new();
    fs::create_dir(world.root.join("secret")).unwrap();
    fs::copy(guest("lookup"), world.root.join("secret/loader")).unwrap();
    let source = write(world.download.join("empty.c"), "int main(void) { return 0; }");
    let loader = format!("-Wl,--dynamic-linker={}", world.path("secret/loader"));
    Command::new("cc").arg(source).args([&loader, "-o", &world.path("dst/Film/outer")]).finish().expect_code(0);
    assert!(!Command::new(world.download.join("outer")).finish().stdout.is_empty());
    assert_eq!(lines(&confined(&world, &shell(&world, "exec 2> /dev/null; ./outer"), &[])), [""; 0]);
}

#[test]
fn a_first_line_leads_to_no_forbidden_program() {
    let world = World::new();
    fs::copy("/bin/true", world.root.join("secret")).unwrap();
    let start =
        "def start(line): open('script', 'w').write(line); os.chmod('script', 0o755); subprocess.run('./script')";
    let table = [("start('#!../../secret')", "ENOENT"), ("start('#!../../missing')", "ENOENT")];
    expect(&world, &[], start, &table);
}
