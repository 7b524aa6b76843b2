//! The few files of `/proc`, `/dev` and `/etc` that nzbox serves itself. To the `Vfs`, all of `/proc` is hidden.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::call::{Call, fail};
use super::paths::Target;
use super::supervisor::Supervisor;
use crate::base::text::shown;
use crate::runtime::fs::View;

/// Every other name is asked of nzbox, under the network policy.
const TEXTS: [(&str, &str); 3] = [
    ("/etc/hosts", "127.0.0.1 localhost\n"),
    ("/etc/resolv.conf", "nameserver 127.0.0.1\noptions timeout:15\n"),
    ("/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\nservices: files\nprotocols: files\n"),
];

const LINKS: [(&str, &str); 5] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
    ("/etc/mtab", "/proc/self/mounts"),
];

#[rustfmt::skip]
const ABOUT_THE_MACHINE: &[&str] = &[
    "cpuinfo", "meminfo", "stat", "loadavg", "uptime", "version", "filesystems", "sys/kernel/osrelease",
    "sys/kernel/ngroups_max", "sys/kernel/random/uuid", "sys/vm/overcommit_memory",
];
const ABOUT_THE_CALLER: &[&str] =
    &["", "fd", "task", "maps", "stat", "statm", "status", "cmdline", "comm", "limits", "auxv", "mounts", "mountinfo"];

impl Supervisor {
    /// Any other path comes back as it is.
    pub(super) fn special(&self, call: &Call, path: PathBuf, follow: bool) -> io::Result<Target> {
        let bytes = path.as_os_str().as_bytes();
        if ![&b"/proc"[..], b"/dev/", b"/etc/", b"/sys/"].iter().any(|start| bytes.starts_with(start)) {
            return Ok(Target::File(path));
        }
        if let Some((_, text)) = TEXTS.iter().find(|(name, _)| path == Path::new(name)) {
            return Ok(Target::Text(text));
        }
        for (link, target) in LINKS {
            if let Ok(rest) = path.strip_prefix(link) {
                return self.pass_link(call, target.into(), rest, follow);
            }
        }
        match path.strip_prefix("/proc") {
            Ok(rest) => self.in_proc(call, rest, follow),
            // It has no terminal, and programs know what to do then.
            Err(_) if path == Path::new("/dev/tty") => fail(Errno::NXIO),
            // Libraries look around there, and do without. A denial would only puzzle.
            Err(_) if path.starts_with("/sys") && self.files.ask(|vfs| vfs.view(&path)) == Some(View::Ungranted) => {
                fail(Errno::NOENT)
            }
            Err(_) => Ok(Target::File(path)),
        }
    }

    fn pass_link(&self, call: &Call, target: PathBuf, rest: &Path, follow: bool) -> io::Result<Target> {
        match rest.as_os_str().is_empty() {
            true if !follow => Ok(Target::Link(target)),
            true => self.special(call, target, follow),
            false => self.special(call, target.join(rest), follow),
        }
    }

    fn in_proc(&self, call: &Call, below: &Path, follow: bool) -> io::Result<Target> {
        let (first, rest) = split_first(below);
        if below.as_os_str().is_empty() || ABOUT_THE_MACHINE.iter().any(|name| below == Path::new(name)) {
            return Ok(Target::Kernel(Path::new("/proc").join(below)));
        }
        let own = PathBuf::from(format!("/proc/{}", call.process()?));
        match first {
            "self" | "thread-self" if rest.as_os_str().is_empty() && !follow => {
                Ok(Target::Link(own.iter().skip(2).collect()))
            }
            "self" | "thread-self" => self.about_caller(call, &own, rest, follow),
            "mounts" => self.about_caller(call, &own, below, follow),
            _ if own.ends_with(first) && !first.is_empty() => self.about_caller(call, &own, rest, follow),
            _ if first.parse::<u32>().is_ok() => {
                self.refuse("looking into /proc".into(), "an extension sees no other process");
                fail(Errno::NOENT)
            }
            _ => fail(Errno::NOENT),
        }
    }

    fn about_caller(&self, call: &Call, own: &Path, below: &Path, follow: bool) -> io::Result<Target> {
        if let Some(name) = ABOUT_THE_CALLER.iter().find(|name| below == Path::new(name)) {
            return Ok(Target::Kernel(own.join(name)));
        }
        let (target, rest) = match split_first(below) {
            ("exe", rest) => (own.join("exe").read_link()?, rest),
            ("cwd", rest) => (self.working_folder(call)?, rest),
            ("fd", rest) => {
                let (number, rest) = split_first(rest);
                let descriptor = number.parse().map_err(|_| Errno::NOENT)?;
                let name = call.name_of(descriptor).map_err(|_| Errno::NOENT)?;
                if follow && rest.as_os_str().is_empty() {
                    return Ok(Target::Held(descriptor));
                }
                (name, rest)
            }
            ("environ" | "mem" | "root", _) => {
                self.refuse(format!("opening {}", shown(&Path::new("/proc/self").join(below))), "no extension may");
                return fail(Errno::ACCESS);
            }
            _ => return fail(Errno::NOENT),
        };
        match rest.as_os_str().is_empty() {
            true if !follow => Ok(Target::Link(target)),
            true => Ok(Target::File(target)),
            false if target.is_absolute() && !target.starts_with("/proc") => Ok(Target::File(target.join(rest))),
            false => fail(Errno::NOTDIR),
        }
    }
}

fn split_first(path: &Path) -> (&str, &Path) {
    let mut names = path.iter();
    (names.next().and_then(|name| name.to_str()).unwrap_or_default(), names.as_path())
}
