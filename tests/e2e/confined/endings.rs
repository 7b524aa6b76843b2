//! A run is over only when each of its processes is.

use std::fs;
use std::os::unix::process::CommandExt as _;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::Value;

use super::{command, confined, lines, shell};
use crate::support::{CommandExt, Running, World, snapshot, wait_for, write};

/// Leaves processes that ignore signals, have left its group and its session, keep forking, and keep writing.
const STUBBORN: &str = r#"rm old; echo new >> log; trap '' INT TERM HUP
setsid sh -c 'exec 3>> log 4> new; (while :; do echo x >&3; echo y >&4; done &)'
setsid sh -c 'hop() { hop & exit; }; hop' 2> /dev/null
(sleep 1000 &); sleep 1000 & kill -STOP $!; touch ready; sleep 1000"#;

/// Each has the download among its variables.
fn survivors(world: &World) -> Vec<String> {
    let mark = format!("NZBPP_DIRECTORY={}", world.download.display());
    let is_ours = |entry: &fs::DirEntry| {
        fs::read(entry.path().join("environ")).is_ok_and(|it| String::from_utf8_lossy(&it).contains(&mark))
    };
    fs::read_dir("/proc").unwrap().flatten().filter(is_ours).map(|entry| entry.path().display().to_string()).collect()
}

fn ends_cleanly(args: &[&str], end: impl FnOnce(&Running)) -> Value {
    let world = World::new();
    ["old", "log"].iter().for_each(|name| _ = write(world.download.join(name), name));
    let before = snapshot(&world.download, true);
    let mut nzbox = command(&world, &shell(&world, STUBBORN), args);
    let mut nzbox = nzbox.args(["--sandbox", "--max-processes", "0"]).process_group(0).stdout(Stdio::null()).start();
    if args.is_empty() {
        wait_for("the script", || world.download.join("ready").exists().then_some(()));
        assert!(survivors(&world).len() >= 4);
    }
    end(&nzbox);
    nzbox.exit_code();
    let run = wait_for("the run", || world.nzbox(&["history", "--json"]).finish().json().get(0).cloned());
    assert_eq!((survivors(&world), &run["fate"]), (Vec::new(), &"rolled-back".into()), "{run}");
    assert_eq!(snapshot(&world.download, true), before);
    assert_eq!(world.home.join("tmp").read_dir().unwrap().count(), 0);
    run
}

#[test]
fn after_a_timeout() {
    assert_eq!(ends_cleanly(&["--timeout", "2"], |_| {})["abort"]["limit"], "timeout");
}

#[test]
fn after_a_cancel() {
    assert_eq!(ends_cleanly(&[], |nzbox| nzbox.signal(Signal::TERM))["abort"]["reason"], "cancelled");
}

#[test]
fn after_nzbox_is_killed_with_its_process_group() {
    let kill = |nzbox: &Running| kill_process_group(Pid::from_child(&nzbox.0), Signal::KILL).unwrap();
    assert_eq!(ends_cleanly(&[], kill)["abort"]["reason"], "interrupted");
}

#[test]
fn work_that_goes_on_after_the_script_is_part_of_the_run() {
    let world = World::new();
    let script = shell(&world, "setsid sh -c 'sleep 4; echo late > file' > /dev/null 2>&1 &");
    let report = confined(&world, &script, &[]);
    assert_eq!(
        (&report["exit_code"], &report["changes"][0]["path"]),
        (&93.into(), &world.path("dst/Film/file").into())
    );
    assert!(lines(&report)[0].contains("the run goes on"));
}

#[test]
fn too_many_processes_at_once_stop_the_run() {
    let (world, limit) = (World::new(), ["--max-processes", "20"]);
    assert_eq!(confined(&world, &shell(&world, "for n in $(seq 60); do sleep 0; done"), &limit)["exit_code"], 93);
    let report = confined(&world, &shell(&world, "for n in $(seq 60); do sleep 1000 & done"), &limit);
    assert_eq!((&report["abort"]["limit"], survivors(&world)), (&"max-processes".into(), Vec::new()));
}

#[test]
fn memory_counts_after_the_first_thread_has_ended() {
    let world = World::new();
    let work = format!(
        "def hog(): time.sleep(0.1); held = b'x' * 200_000_000; time.sleep(1000)\nthreading.Thread(target=hog).start(); call({}, 0)",
        libc::SYS_exit
    );
    let report = confined(&world, &super::python(&world, &work), &["--memory", "64", "--timeout", "100"]);
    assert_eq!(report["abort"]["limit"], "memory");
}

#[test]
fn memory_that_forks_share_counts_once() {
    let world = World::new();
    for (work, code) in [
        ("os.fork(), os.fork(), time.sleep(1)", Some(93)),
        ("[subprocess.run('/bin/true') for _ in range(200)]", Some(93)),
        ("os.fork(); own = b'y' * 60_000_000 + bytes(os.getpid() % 100 * 9000); time.sleep(60)", None),
    ] {
        let script = super::python(&world, &format!("held = b'x' * 120_000_000\n{work}"));
        assert_eq!(confined(&world, &script, &["--memory", "200"])["exit_code"].as_i64(), code, "{work}");
    }
}

#[test]
fn forks_that_hold_just_as_much_as_their_parent_all_count() {
    let world = World::new();
    // Both do the same work, so their figures are often the same.
    let work =
        "held = mmap.mmap(-1, 150 << 20, mmap.MAP_PRIVATE)\nos.fork()\nheld[::4096] = bytes(150 << 8)\ntime.sleep(20)";
    for _ in 0..3 {
        let report = confined(&world, &super::python(&world, work), &["--memory", "200"]);
        assert_eq!(report["abort"]["limit"], "memory");
    }
}
