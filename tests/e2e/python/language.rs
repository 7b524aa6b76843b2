//! The interpreter and its library, as scripts expect them.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::json;

use super::{compare, compare_success, sandboxed, script, texts, world};
use crate::support::{CommandExt, snapshot, write};

#[test]
fn a_script_starts_as_main_and_is_cleaned_up_after() {
    let world = world();
    let report = compare_success(&world, &script(&world, "life_cycle.py"), &["--option", "Word=Grüße 日本"], |_| ());
    assert_eq!(report["directives"], json!([{"name": "NZBPR_Word", "value": "Grüße 日本"}]));
    assert_eq!(fs::read_to_string(world.download.join("unclosed.txt")).unwrap(), "never flushed");
    assert!(texts(&report).ends_with(&["second handler", "first handler", "finalized"]));
}

#[test]
fn an_archive_that_is_left_open_is_whole() {
    let world = world();
    for keeps_globals in [
        "pass",
        "def unused(): pass",
        "signal.signal(15, lambda *_: 0)",
        "import logging\nlogging.root.addFilter(lambda _: 1)",
    ] {
        let source = format!(
            "import gzip, os, signal, sys, zipfile\nos.chdir(os.environ['NZBPP_DIRECTORY'])\n{keeps_globals}\n\
            bytes, text, zip = gzip.open('b.gz', 'wb'), gzip.open('t.gz', 'wt'), zipfile.ZipFile('z.zip', 'w')\n\
            bytes.write(b'one')\ntext.write('two')\nzip.writestr('in', 'three')\nsys.exit(93)"
        );
        assert_eq!(texts(&sandboxed(&world, &write(world.scripts.join("Open.py"), source), &[])), [""; 0]);
        let source = "import gzip, os, zipfile\nos.chdir(os.environ['NZBPP_DIRECTORY'])\n\
            print(gzip.open('b.gz').read() + gzip.open('t.gz').read() + zipfile.ZipFile('z.zip').read('in'))";
        let report = sandboxed(&world, &write(world.scripts.join("Read.py"), source), &[]);
        assert_eq!(texts(&report)[0], "b'onetwothree'", "{keeps_globals}");
    }
}

#[test]
fn what_is_left_open_ends_before_what_it_writes_into() {
    let world = world();
    let start = "import dbm.dumb, io, os, shelve, signal, zipfile\nos.chdir(os.environ['NZBPP_DIRECTORY'])\n";
    let source = format!(
        "{start}signal.signal(15, lambda *_: 0)
zip = zipfile.ZipFile('z.zip', 'w'); entry = io.TextIOWrapper(zip.open('in', 'w')); entry.write('text')
shelf = shelve.Shelf(dbm.dumb.open('shelf'), writeback=True); shelf['seen'] = []; shelf['seen'].append('film')
def locked():
    os.mkdir('lock')
    try: yield
    finally: os.rmdir('lock')
holder = locked(); next(holder)
class Last:
    def __del__(self): entry.write(' and more')
last = Last()
class Report:
    def __init__(self): self.lines = self.sink(); next(self.lines)
    def sink(self):
        with open('report', 'w') as file:
            while True: file.write((yield))
    def __del__(self): self.lines.send('summary ')
class Stream(io.TextIOBase):
    def __del__(self): os.mkdir('stream')
report, stream = Report(), Stream()
exit(93)"
    );
    assert_eq!(texts(&sandboxed(&world, &write(world.scripts.join("Open.py"), source), &[])), [""; 0]);
    let source = format!(
        "{start}print(zipfile.ZipFile('z.zip').read('in'), shelve.Shelf(dbm.dumb.open('shelf'))['seen'], os.path.exists('lock'), \
        open('report').read(), os.path.exists('stream'))"
    );
    let report = sandboxed(&world, &write(world.scripts.join("Read.py"), source), &[]);
    assert_eq!(texts(&report)[0], "b'text and more' ['film'] False summary  True");
}

#[test]
fn the_clean_up_needs_no_memory_for_a_scripts_data() {
    let world = world();
    let source = "import signal\nsignal.signal(15, lambda *_: 0)\nrows = [[] for _ in range(1_000_000)]\n\
        unread = (row for row in rows)\nnext(unread)\nexit(93)";
    assert_eq!(sandboxed(&world, &write(world.scripts.join("Big.py"), source), &["--memory", "128"])["exit_code"], 93);
}

#[test]
fn what_the_script_has_put_in_place_of_its_output_is_emptied() {
    let world = world();
    let source = "import io, os, sys\nlog = io.TextIOWrapper(io.BufferedWriter(io.FileIO(os.environ['NZBPP_DIRECTORY'] + '/log', 'w')))\n\
        class Late(list):\n    write = list.append\n    def flush(self):\n        while self: log.write(self[0]), out.write(self.pop(0))\n\
        out, sys.stdout = sys.stdout, Late()\nprint('[NZB] MARK=BAD')\nsys.exit(93)";
    let report = sandboxed(&world, &write(world.scripts.join("Late.py"), source), &[]);
    assert_eq!(report["directives"][0]["name"], "MARK");
    assert_eq!(fs::read_to_string(world.download.join("log")).unwrap(), "[NZB] MARK=BAD\n");
}

#[test]
fn every_way_to_end_gives_the_native_exit_code() {
    let world = world();
    for (ending, code) in [
        ("pass", 0),
        ("sys.exit()", 0),
        ("sys.exit(95)", 95),
        ("exit(94)", 94),
        ("sys.exit(256 + 93)", 93),
        ("sys.exit(-1)", 255),
        ("sys.exit('went wrong')", 1),
        ("print('no line end', end=''); sys.stdout.close(); sys.exit(93)", 93),
        ("sys.excepthook = lambda *error: sys.exit(94)\n1 / 0", 94),
        ("try:\n    os._exit(93)\nexcept BaseException:\n    print('caught')", 93),
    ] {
        let script = write(world.scripts.join("end.py"), format!("import os, sys\n{ending}\n"));
        assert_eq!(compare(&world, &script, &[], |_| ())["exit_code"], code, "{ending}");
    }
}

#[test]
fn a_traceback_shows_only_the_script_and_its_files_are_kept() {
    let world = world();
    let source =
        "import os\nos.mkdir(os.environ['NZBPP_DIRECTORY'] + '/made')\ndef fail():\n    os.stat('missing')\nfail()\n";
    let script = write(world.scripts.join("fail.py"), source);
    // Newer versions of Python underline more.
    let lines = |flags: &[&str]| {
        let report = world.run(&script, flags).finish().json();
        assert_eq!(report["exit_code"], 1);
        fs::remove_dir(world.download.join("made")).unwrap();
        let lines = texts(&report).into_iter().filter(|line| !line.trim_matches([' ', '~', '^']).is_empty());
        lines.map(|line| line.split("[Errno").next().unwrap().to_owned()).collect::<Vec<_>>()
    };
    let traceback = lines(&["--sandbox"]);
    assert!(traceback.contains(&format!("  File \"{}\", line 4, in fail", script.display())));
    assert_eq!(traceback, lines(&[]));
}

#[test]
fn each_line_arrives_while_the_script_runs() {
    let world = world();
    let source = "import os, time\nprint('wartet…')\nwhile not os.listdir(os.environ['NZBPP_DIRECTORY']):\n    time.sleep(0.01)\nexit(93)\n";
    let mut running = world.launcher(&write(world.scripts.join("wait.py"), source)).stdout(Stdio::piped()).start();
    let mut lines = BufReader::new(running.0.stdout.take().unwrap()).lines();
    assert_eq!(lines.next().unwrap().unwrap(), "[INFO] wartet…");
    write(world.download.join("go"), "");
    assert_eq!(running.exit_code(), Some(93));
}

#[test]
fn the_standard_library_is_there() {
    let world = world();
    compare_success(&world, &script(&world, "library.py"), &[], |_| ());
}

#[test]
fn modules_beside_the_script_are_found_and_cached_for_this_extension_alone() {
    let world = world();
    write(world.scripts.join("lib/vendored/__init__.py"), "from .inner import WORD\n");
    write(world.scripts.join("lib/vendored/inner.py"), "WORD = 'vendored'\n");
    write(world.scripts.join("colorsys.py"), "WORD = 'not the standard one'\n");
    let source = "import os, sys\nsys.path.insert(0, os.path.dirname(__file__) + '/lib')\nimport colorsys, vendored\n\
        print(vendored.WORD, colorsys.WORD)\nsys.exit(93)\n";
    let script = write(world.scripts.join("Own.py"), source);
    let report = compare_success(&world, &script, &[], |run| _ = run.env("PYTHONDONTWRITEBYTECODE", "1"));
    assert_eq!((texts(&report), &report["changes"]), (vec!["vendored not the standard one"], &json!([])));

    let cache = world.home.join("bytecode/own");
    let cached = snapshot(&cache, true);
    let inner = cached.keys().find(|path| path.to_str().unwrap().contains("inner.cpython")).unwrap();
    sandboxed(&world, &script, &[]);
    let other = write(world.scripts.join("Other.py"), format!("open({:?}, 'wb')", cache.join(inner)));
    let report = sandboxed(&world, &other, &["--allow-write", world.root.to_str().unwrap()]);
    assert!(texts(&report).iter().any(|line| line.starts_with("PermissionError")));
    assert_eq!(snapshot(&cache, true), cached);
}

#[test]
fn an_edit_to_a_script_counts_at_once() {
    let world = world();
    for word in ["one", "one", "two"] {
        let script = write(world.scripts.join("Edited.py"), format!("print('{word}')"));
        fs::File::open(&script).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        assert_eq!(texts(&sandboxed(&world, &script, &[]))[0], word);
    }
    assert!(world.home.join("bytecode/edited/__main__.Edited.py").is_file());
}

#[test]
fn a_module_that_is_replaced_counts_whatever_its_size_and_time() {
    let world = world();
    let script = write(world.scripts.join("Uses.py"), "import version");
    for word in ["one", "two"] {
        let module = write(world.scripts.join("version.py"), format!("print('{word}')"));
        fs::File::open(&module).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        assert_eq!(texts(&sandboxed(&world, &script, &[]))[0], word);
    }
}

#[test]
fn patterns_that_are_kept_between_runs_act_like_fresh_ones() {
    let world = world();
    let (script, kept) = (script(&world, "patterns.py"), world.home.join("bytecode/patterns/patterns"));
    for word in ["one", "one", "two"] {
        compare_success(&world, &script, &["--option", &format!("Word={word}")], |_| ());
        let stored = String::from_utf8_lossy(&fs::read(&kept).unwrap()).into_owned();
        assert_eq!(["^one", "^two"].map(|it| stored.contains(it)), [word == "one", word == "two"]);
    }
    let whole = fs::read(&kept).unwrap();
    for damaged in [&whole[..whole.len() / 2], b"", b"N"] {
        write(&kept, damaged);
        compare_success(&world, &script, &["--option", "Word=two"], |_| ());
    }
}

#[test]
fn an_import_hook_from_before_python_3_12_still_works() {
    let world = world();
    let report = sandboxed(&world, &script(&world, "old_hook.py"), &[]);
    assert_eq!(texts(&report), ["made by the hook"]);
}

#[test]
fn local_time_is_the_hosts() {
    let world = world();
    let script = script(&world, "local_time.py");
    for (zone, first_line) in [
        ("CET-1CEST,M3.5.0,M10.5.0/3", "2024-01-15 13:00:00 +0100 CET"),
        ("NST3:30NDT,M3.2.0,M11.1.0", "2024-01-15 08:30:00 -0330 NST"),
        ("AEST-10AEDT,M10.1.0,M4.1.0/3", "2024-01-15 23:00:00 +1100 AEDT"),
        ("UTC0", "2024-01-15 12:00:00 +0000 UTC"),
    ] {
        assert_eq!(texts(&compare_success(&world, &script, &[], |run| _ = run.env("TZ", zone)))[0], first_line);
    }
}

#[test]
fn randomness_is_fresh_on_each_run() {
    let world = world();
    let source = "import os, random, secrets, tempfile, uuid\n\
        for value in random.random(), os.urandom(16), secrets.token_hex(), uuid.uuid4(), tempfile.mktemp():\n    print(value)\nexit(93)";
    let script = write(world.scripts.join("dice.py"), source);
    let (first, second) = (sandboxed(&world, &script, &[]), sandboxed(&world, &script, &[]));
    assert_eq!(texts(&first).iter().zip(texts(&second)).filter(|(first, second)| *first != second).count(), 5);
}

#[test]
fn modes_and_temporary_files_are_as_they_are_natively() {
    let world = world();
    let report = compare_success(&world, &script(&world, "modes.py"), &[], |_| ());
    assert_eq!(texts(&report)[0], "chmod 0o100640");
}

#[test]
fn reading_writing_and_seeking_in_any_order_give_the_native_file() {
    let world = world();
    compare_success(&world, &script(&world, "positions.py"), &[], |_| ());
}

#[test]
fn shutil_moves_and_copies_to_another_disk() {
    let world = world();
    let disk = world.other_disk();
    let library = disk.path().join("library");
    let args = ["--option", &format!("Library={}", library.display()), "--allow-write", library.to_str().unwrap()];
    let native_library = std::cell::RefCell::default();
    compare_success(&world, &script(&world, "other_disk.py"), &args, |_| {
        native_library.replace(snapshot(&library, true));
        let _ = fs::remove_dir_all(&library);
        fs::create_dir(&library).unwrap();
    });
    assert!(library.join("season/extras/c.mkv").is_file());
    assert_eq!(snapshot(&library, true), native_library.into_inner());
}

#[test]
fn a_name_that_is_not_utf_8_can_be_used_and_handed_to_the_daemon() {
    use std::os::unix::ffi::OsStrExt;

    let world = world();
    let source = "import os\nfolder = os.environ['NZBPP_DIRECTORY']\nold = os.path.join(folder, *os.listdir(folder))\n\
        os.rename(old, old + '.new')\nprint('[NZB] FINALDIR=' + old + '.new')\nexit(93)";
    let stray = world.download.join(std::ffi::OsStr::from_bytes(b"caf\xe9"));
    let script = write(world.scripts.join("Stray.py"), source);
    let report = compare_success(&world, &script, &[], |_| fs::create_dir(&stray).unwrap());
    assert_eq!(report["directives"][0]["name"], "FINALDIR");
}

#[test]
fn runaway_recursion_through_c_is_an_exception() {
    let world = world();
    let source = "class Endless:\n    def __getattr__(self, name):\n        return self.other\n\
        try:\n    Endless().name\nexcept RecursionError:\n    exit(93)";
    compare_success(&world, &write(world.scripts.join("Deep.py"), source), &[], |_| ());
}
