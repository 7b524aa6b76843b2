//! What works natively works in the sandbox.

use std::fs;
use std::os::unix::fs::MetadataExt;

use serde_json::json;

use super::{compare_success, sandboxed, script, texts, world};
use crate::support::server::{Server, response};
use crate::support::{CommandExt, disks, write};

#[test]
fn paths_and_links_are_as_they_are_natively() {
    let world = world();
    compare_success(&world, &script(&world, "paths.py"), &[], |_| ());
}

#[test]
fn what_imports_natively_imports() {
    let world = world();
    compare_success(&world, &script(&world, "imports.py"), &[], |_| ());
}

#[test]
fn a_script_that_is_ready_for_a_missing_module_takes_its_other_way() {
    let world = world();
    write(world.scripts.join("locks.py"), "import fcntl");
    let source = "import importlib.util\ntry:\n    import ctypes\nexcept:\n    print('a')\n\
        try:\n    import locks\nexcept ImportError:\n    print('b')\nprint(importlib.util.find_spec('lzma'))";
    assert_eq!(texts(&sandboxed(&world, &write(world.scripts.join("Try.py"), source), &[]))[..3], ["a", "b", "None"]);
}

#[test]
fn what_newer_pythons_have_dropped_is_there() {
    let world = world();
    let source = "import asynchat, asyncore, cgi, cgitb, chunk, collections, configparser, imghdr, imp, inspect\n\
        import mailcap, nntplib, pipes, smtpd, sndhdr, telnetlib, uu, xdrlib\n\
        from distutils.version import LooseVersion\n\
        print(cgi.parse_header('a; filename=b'), pipes.quote('a b'), imghdr.what(None, b'GIF89a'), '\\d')\n\
        print(imp.new_module('m').__name__, isinstance([], collections.MutableSequence), inspect.getargspec(lambda a: 0).args)\n\
        print(configparser.SafeConfigParser().sections(), LooseVersion('1.10') > LooseVersion('1.9'))\nexit(93)";
    let report = sandboxed(&world, &write(world.scripts.join("Old.py"), source), &[]);
    assert_eq!(texts(&report), ["('a', {'filename': 'b'}) 'a b' gif \\d", "m True ['a']", "[] True"]);
}

#[test]
fn requests_is_bundled_and_a_copy_beside_the_script_wins() {
    let (world, server) = (world(), Server::http(None, |_| response("200 OK", "{\"a\": 1}")));
    let source = format!(
        "import requests\nsession = requests.Session()\nreply = session.get('http://{}/', stream=True)\nprint(requests.get(reply.url).json())\nexit(93)",
        server.address()
    );
    let script = write(world.scripts.join("Get.py"), source);
    let report = sandboxed(&world, &script, &["--allow-net", &server.address()]);
    assert_eq!((texts(&report), &report["denied"]), (vec!["{'a': 1}"], &json!([])));

    write(world.scripts.join("lib/requests/__init__.py"), "print('own')");
    write(&script, "import sys\nsys.path.append('lib')\nimport requests\nimport requests.api");
    let report = sandboxed(&world, &script, &[]);
    assert_eq!(texts(&report)[0], "own");
    assert!(texts(&report).iter().any(|line| line.contains("No module named 'requests.api'")));
}

#[test]
fn threads_and_pools_do_their_work() {
    let world = world();
    compare_success(&world, &script(&world, "threads.py"), &[], |_| ());
}

#[test]
fn a_thread_that_has_to_be_ended_is_named_and_no_run_hangs() {
    let world = world();
    let start = "import queue, threading, time\nwork = queue.Queue()\n\
        def serve():\n    while True:\n        print(work.get())\n        work.task_done()\n\
        threading.Thread(target=serve, daemon=True).start()\nwork.put('first')\nwork.join()\n";
    for (rest, code) in [("exit(93)", 93), ("work.put('second')\nwork.join()", 1)] {
        let report = sandboxed(&world, &write(world.scripts.join("Serve.py"), format!("{start}{rest}")), &[]);
        assert_eq!((texts(&report)[0], &report["exit_code"]), ("first", &json!(code)));
        assert!(texts(&report)[1].contains("cannot run threads side by side"), "{report:#}");
    }
}

#[test]
fn a_thread_that_catches_everything_is_ended_all_the_same() {
    let world = world();
    let source = "import queue, threading\nwork = queue.Queue()\n\
        def serve():\n    while True:\n        try:\n            work.get()\n            work.task_done()\n        except: pass\n\
        threading.Thread(target=serve, daemon=True).start()\nwork.put(1)\nwork.join()\nexit(93)";
    assert_eq!(sandboxed(&world, &write(world.scripts.join("Serve.py"), source), &[])["exit_code"], 93);
}

#[test]
fn users_and_groups_are_the_hosts() {
    let world = world();
    let source = "import getpass, grp, os, pwd\nroot = pwd.getpwnam('root')\n\
        print(root.pw_uid, root.pw_dir, grp.getgrgid(root.pw_gid).gr_name, os.getuid(), os.getgid(), sorted(os.getgroups()))\n\
        try:\n    pwd.getpwnam('no such user')\nexcept KeyError as error:\n    print(error)\nexit(93)";
    compare_success(&world, &write(world.scripts.join("Who.py"), source), &[], |_| ());
}

#[test]
fn an_owner_is_changed_as_far_as_the_user_may_and_changed_back() {
    if !disks::has_own_mounts() {
        return;
    }
    let world = world();
    let (film, seeded) = (write(world.download.join("Sub/film"), "film"), write(world.root.join("seed"), "seeded"));
    fs::hard_link(&seeded, world.download.join("linked")).unwrap();
    let source = "import os, pwd, shutil\nos.chdir(os.environ['NZBPP_DIRECTORY'])\n\
        for name in ('Sub', 'Sub/film', 'linked'):\n    os.chown(name, pwd.getpwnam('daemon').pw_uid, 77)\n\
        print(os.stat('Sub/film').st_gid)\ntry:\n    os.chown('../../seed', 5, 5)\nexcept PermissionError:\n    exit(93)";
    let script = write(world.scripts.join("Own.py"), source);
    let owners =
        || [film.parent().unwrap(), &film, &seeded].map(|it| it.metadata().map(|it| (it.uid(), it.gid())).unwrap());

    assert_eq!(texts(&sandboxed(&world, &script, &["--dry-run"]))[0], "77");
    assert_eq!(owners(), [(0, 0); 3]);
    assert_eq!(sandboxed(&world, &script, &[])["exit_code"], 93);
    assert_eq!(owners(), [(1, 77), (1, 77), (0, 0)], "a name outside the grants keeps its owner");
    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!(owners(), [(0, 0); 3]);
    world.nzbox(&["redo"]).finish().expect_code(0);
    std::os::unix::fs::chown(&film, Some(9), None).unwrap();
    world.nzbox(&["undo"]).finish().expect_code(1).expect_text("film has changed");
}
