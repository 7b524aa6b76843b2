//! A Python script is held like any other guest, and is told plainly what it cannot do.

use serde_json::json;

use super::{sandboxed, texts, world};
use crate::support::server::{Server, response};
use crate::support::{CommandExt, snapshot, write};

const REARRANGE: &str = "import os, shutil\nos.chdir(os.environ['NZBPP_DIRECTORY'])\nos.remove('junk.txt')\n\
    os.mkdir('sorted')\nshutil.move('film.mkv', 'sorted')\nos.chmod('sorted/film.mkv', 0o600)\n\
    shutil.copy2('sorted/film.mkv', 'copy.mkv')\nprint(oct(os.stat('copy.mkv').st_mode))\n";

#[test]
fn changes_are_simulated_rolled_back_and_undone() {
    let world = world();
    ["junk.txt", "film.mkv"].iter().for_each(|name| drop(write(world.download.join(name), name)));
    let before = snapshot(&world.download, true);
    let ending_with = |ending: &str| write(world.scripts.join("Sort.py"), format!("{REARRANGE}{ending}"));

    for (ending, flags, fate) in [
        ("exit(93)", &["--dry-run"][..], "simulated"),
        ("os.abort()", &[], "rolled-back"),
        ("bytearray(200 << 20)", &["--memory", "128"], "rolled-back"),
        ("while True: print('x' * 1000)", &["--max-log", "1"], "rolled-back"),
    ] {
        let report = sandboxed(&world, &ending_with(ending), flags);
        assert_eq!((texts(&report)[0], &report["fate"]), ("0o100600", &json!(fate)), "{ending}");
        assert_eq!(snapshot(&world.download, true), before, "{ending}");
    }
    let report = sandboxed(&world, &ending_with("while True: pass"), &["--timeout", "1"]);
    assert_eq!((&report["fate"], snapshot(&world.download, true)), (&json!("rolled-back"), before.clone()));

    assert_eq!(sandboxed(&world, &ending_with("exit(93)"), &[])["exit_code"], 93);
    assert!(world.download.join("sorted/film.mkv").is_file());
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!(snapshot(&world.download, true), before);
}

#[test]
fn files_outside_the_grants_are_out_of_reach() {
    let world = world();
    let outside = write(world.root.join("library/film.mkv"), "kept");
    let before = snapshot(&world.root.join("library"), true);
    write(world.download.join("own.mkv"), "own");
    for attempt in [
        "open(it).read()",
        "os.chmod(it, 0)",
        "shutil.copy2(it, '.')",
        "shutil.move(it, '.')",
        "shutil.copy('own.mkv', it)",
    ] {
        let source = format!("import os, shutil\nos.chdir(os.environ['NZBPP_DIRECTORY'])\nit = {outside:?}\n{attempt}");
        let report = sandboxed(&world, &write(world.scripts.join("Reach.py"), source), &[]);
        assert_eq!((&report["exit_code"], &report["changes"]), (&json!(1), &json!([])), "{attempt}");
        assert!(report["denied"][0]["grant"].as_str().unwrap().starts_with("nzbox grant Reach --allow-"));
    }
    assert_eq!(snapshot(&world.root.join("library"), true), before);
}

#[test]
fn a_dry_run_sends_nothing() {
    let (world, server) = (world(), Server::http(None, |_| response("200 OK", "")));
    let source = format!("import urllib.request\nurllib.request.urlopen('http://{}/')", server.address());
    let script = write(world.scripts.join("Ping.py"), source);
    let report = sandboxed(&world, &script, &["--dry-run", "--allow-net", &server.address()]);
    assert_eq!((&report["contacted"], server.connections()), (&json!([server.address()]), 0));
}

#[test]
fn what_cannot_work_names_its_cause_and_the_way_out() {
    let world = world();
    write(world.scripts.join("fast/__init__.py"), "from . import _core\n");
    write(world.scripts.join("fast/_core.cpython-311-x86_64-linux-gnu.so"), "\x7fELF");
    let way_out = format!(
        "To run this extension as a confined process: nzbox grant Try --confine --config {}",
        world.config.display()
    );
    for (source, cause) in [
        ("import subprocess\nsubprocess.run(['/usr/bin/unrar', '-psecret'])", "cannot start a subprocess (unrar)."),
        (
            "import os\ntry:\n    os.system('unrar x')\nexcept OSError:\n    exit(1)",
            "cannot start a subprocess (unrar).",
        ),
        ("import shutil\nassert shutil.which('ffprobe')", "cannot start a subprocess (ffprobe)."),
        ("import multiprocessing\nmultiprocessing.Process().start()", "cannot start a subprocess"),
        ("import multiprocessing\nmultiprocessing.Pool()", "cannot start a subprocess"),
        ("import os\nos.fork()", "cannot start a subprocess"),
        ("from os import kill\nkill(1, 9)", "cannot signal a process"),
        ("import ctypes\nctypes.CDLL('libc.so.6')", "cannot use the module ctypes"),
        ("import fcntl\nfcntl.flock(1, fcntl.LOCK_EX | fcntl.LOCK_NB)", "cannot use the module fcntl"),
        ("import fast._core", "fast._core needs a C module"),
        ("import fast", "fast._core needs a C module"),
        ("import yaml", "yaml is not in the standard library or beside the script"),
        ("import lib2to3", "no longer has the module lib2to3"),
        ("print 'hello'", "written for Python 2"),
        ("try:\n    1 / 0\nexcept Exception, error:\n    pass", "written for Python 2"),
        ("try:\n    import urllib2\nexcept ImportError:\n    raise RuntimeError", "written for Python 2"),
        ("unicode('a')", "written for Python 2"),
        ("import socket\nsocket.socket(type=socket.SOCK_DGRAM)", "cannot use any socket but TCP"),
        ("import signal\nsignal.alarm(5)", "cannot get a signal"),
        ("import os\nos.sendfile", "has no os.sendfile"),
    ] {
        let report = sandboxed(&world, &write(world.scripts.join("Try.py"), source), &[]);
        let is_told = texts(&report).iter().any(|line| line.contains(cause) && line.ends_with(&way_out));
        assert!(is_told, "{source}\n{:#?}", texts(&report));
        assert_eq!((&report["exit_code"], &report["denied"]), (&json!(1), &json!([])), "{source}");
    }
}

#[test]
fn nzbox_test_gives_a_script_its_replies_and_its_clock() {
    let world = world();
    let folder = world.scripts.join("Tell");
    write(folder.join("manifest.json"), json!({"main": "main.py", "kind": "POST-PROCESSING"}).to_string());
    let source = std::fs::read_to_string(super::script(&world, "Tidy.py")).unwrap().replace(
        "sys.exit(93)",
        "import time, urllib.request\n\
         urllib.request.urlopen('https://hooks.example.org/done', time.strftime('%F %H:%M').encode())\nsys.exit(93)",
    );
    write(folder.join("main.py"), source);
    let case = r#"
        post = {}
        files = { "junk.txt" = "junk" }
        clock = { now = 2024-07-15T12:00:00Z, time_zone = "Europe/Berlin" }
        grants = { rpc = ["listgroups"], net = ["hooks.example.org:443"] }
        rpc = [{ method = "listgroups", result = [{ NZBID = 1 }, { NZBID = 2 }] }]
        http = [{ url = "https://hooks.example.org/done" }]
        [expect]
        outcome = "success"
        files = { "./" = {} }
        directives = ["NZBPR_Groups=2", "NZBPR_SeesPassword=False"]
        requests = [
            "RPC listgroups <param><value><int>0</int></value></param>",
            "POST https://hooks.example.org/done 2024-07-15 14:00",
        ]
    "#;
    write(folder.join("cases/tell.toml"), case);
    world.nzbox(&["test"]).arg(&folder).finish().expect_code(0).expect_text("1 passed");
}
