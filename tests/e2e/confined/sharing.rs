//! Files that other programs have open, or write, while a process does.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use super::writes::pattern;
use super::{command, confined, lines, shell};
use crate::support::{CommandExt, World, wait_for, write};

/// Runs `work`, in which `pause` waits until the test has done `meanwhile`.
fn with_pause(world: &World, work: &str, meanwhile: impl FnOnce()) -> Value {
    let (signals, pause) =
        (world.root.join("signals"), "touch $signals/paused; until test -e $signals/go; do sleep 0.01; done");
    fs::create_dir_all(&signals).unwrap();
    let script = shell(
        world,
        &format!("export signals={}; export pause='{pause}'; pause() {{ eval $pause; }}\n{work}", signals.display()),
    );
    let mut nzbox = command(world, &script, &["--sandbox", "--allow-write", "signals"]);
    let nzbox = nzbox.stdout(Stdio::piped()).spawn().unwrap();
    wait_for("the pause", || signals.join("paused").exists().then_some(()));
    meanwhile();
    write(signals.join("go"), "");
    serde_json::from_slice(&nzbox.wait_with_output().unwrap().stdout).unwrap()
}

fn sql(world: &World, statements: &str) -> crate::support::Finished {
    Command::new("sqlite3").arg(world.download.join("db")).arg(statements).finish()
}

fn append(path: &std::path::Path, text: &str) {
    fs::File::options().append(true).open(path).unwrap().write_all(text.as_bytes()).unwrap();
}

#[test]
fn a_database_that_is_only_read_is_no_part_of_a_rollback() {
    let world = World::new();
    sql(&world, "create table t(a)").expect_code(0);
    let work = "sqlite3 db 'select count(*) from t' '.shell eval $pause'; kill -9 $$";
    let report = with_pause(&world, work, || _ = sql(&world, "insert into t values (1)").expect_code(0));
    assert_eq!((&report["fate"], sql(&world, "select count(*) from t").stdout), (&json!("rolled-back"), "1\n".into()));
}

#[test]
fn a_lock_for_reading_holds_on_when_the_file_is_lent() {
    let world = World::new();
    write(world.download.join("file"), pattern(100));
    let work = "python3 -c \"import fcntl, os; file = open('file', 'r+'); fcntl.lockf(file, fcntl.LOCK_SH, 10, 0)
fcntl.lockf(file, fcntl.LOCK_EX, 1, 50); os.system('sleep 1; eval \\$pause'); fcntl.lockf(file, fcntl.LOCK_EX, 10, 0); print('upgraded')\"";
    let report = with_pause(&world, work, || {
        let take = "import fcntl; fcntl.lockf(open('file', 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB, 1, 5)";
        Command::new("python3").args(["-c", take]).current_dir(&world.download).finish().expect_text("BlockingIOError");
    });
    assert_eq!((lines(&report), report["changes"].to_string().contains("Film/file")), (vec!["upgraded"], false));
}

#[test]
fn a_lock_ends_when_the_process_closes_its_file() {
    let world = World::new();
    write(world.download.join("lock"), "");
    let report = confined(&world, &shell(&world, "for n in 1 2 3; do (flock -n 9 && echo locked) 9>> lock; done"), &[]);
    assert_eq!(lines(&report), ["locked"; 3]);
}

#[test]
fn a_rollback_keeps_anothers_lines_in_a_log_or_says_that_it_could_not() {
    for (work, is_kept) in [("exec >> log 2>&1; echo own >&2", true), ("exec 3>> log; echo own >&3", false)] {
        let world = World::new();
        let log = write(world.download.join("log"), "old\n");
        let report = with_pause(&world, &format!("{work}; pause; kill -9 $$"), || append(&log, "other\n"));
        assert_eq!(fs::read_to_string(&log).unwrap().contains("other"), is_kept, "{work}");
        assert_eq!(report["log"].to_string().contains("If another program wrote to it"), !is_kept, "{work}");
    }
}

#[test]
fn a_large_log_that_is_emptied_stays_the_one_that_another_program_has_open() {
    let world = World::new();
    let log = write(world.download.join("log"), pattern(2_000_000));
    let mut other = fs::File::options().append(true).open(&log).unwrap();
    confined(&world, &shell(&world, ": > log"), &[]);
    other.write_all(b"later").unwrap();
    assert_eq!(fs::read_to_string(log).unwrap(), "later");
}

#[test]
fn a_lent_file_is_not_parted_from_its_name() {
    let world = World::new();
    let (file, imported) = (world.download.join("file"), world.root.join("imported"));
    let report = with_pause(&world, "exec 3> file; pause; chmod 600 file; echo new >&3", || {
        fs::hard_link(&file, imported).unwrap()
    });
    assert!(lines(&report)[0].contains("busy") && fs::read_to_string(file).unwrap() == "new\n", "{report}");
}

#[test]
fn copies_of_a_descriptor_go_on_sharing_their_position() {
    for (work, expected) in [
        ("exec > log 2>&1; exec 3>&1; echo first line; echo second >&2; echo third", "first line\nsecond\nthird\n"),
        ("{ echo head; /bin/echo from the child 3>&1; echo tail; } > log", "head\nfrom the child\ntail\n"),
        ("{ /bin/echo 1; /bin/echo 2; /bin/echo 3; } 1<> linked; cp linked log", "1\n2\n3\n"),
    ] {
        let world = World::new();
        let log = write(world.download.join("log"), "old\n");
        fs::hard_link(write(world.root.join("seeded"), "old\n"), world.download.join("linked")).unwrap();
        confined(&world, &shell(&world, work), &[]);
        assert_eq!(fs::read_to_string(log).unwrap(), expected, "{work}");
    }
}

#[test]
fn a_parent_sees_where_its_child_has_left_an_older_file() {
    let world = World::new();
    ["cut", "again", "read"].iter().for_each(|name| _ = write(world.download.join(name), "0123456789"));
    let start = r#"
def after_child(name):
    file = open(name, "r+b", 0)
    subprocess.run(["sh", "-c", "exec 3>&1; printf child >&3"], stdout=file)
    return file
cut, again, read = map(after_child, ["cut", "again", "read"])"#;
    let table = [
        ("cut.truncate(), open('cut').read()", "(5, 'child')"),
        ("again.seek(0), again.write(b'A'), open('again').read()", "(0, 1, 'Ahild56789')"),
        ("os.read(read.fileno(), 2)", "b'56'"),
        ("os.write(os.open('new', os.O_CREAT | os.O_WRONLY | os.O_SYNC, 0o444), b'x')", "1"),
    ];
    super::expect(&world, &[], start, &table);
}

#[test]
fn a_shells_lock_lasts_until_the_shell_closes_it() {
    let world = World::new();
    write(world.download.join("lock"), "");
    let second = "flock -n lock echo taken || echo excluded";
    let work = format!("exec {{held}}> lock; flock -n $held; {second}; exec {{held}}>&-; {second}");
    assert_eq!(lines(&confined(&world, &shell(&world, &work), &[])), ["excluded", "taken"]);
}

#[test]
fn locks_on_ranges_of_an_older_file_are_as_natively() {
    let world = World::new();
    ["two", "upgraded", "closed"].iter().for_each(|name| _ = write(world.download.join(name), pattern(100)));
    let start = r#"
def other(name, kind, stay=""):
    code = f"import fcntl; file = open('{name}', 'r+'); fcntl.lockf(file, {kind | fcntl.LOCK_NB}, 1); print(flush=True); {stay}"
    return subprocess.Popen([sys.executable, "-c", code], stdin=-1, stdout=-1, stderr=subprocess.DEVNULL)
is_free = lambda name: other(name, fcntl.LOCK_EX).wait() == 0
first, second, upgraded, closed = (os.open(name, os.O_RDWR) for name in ["two", "two", "upgraded", "closed"])
fcntl.lockf(first, fcntl.LOCK_EX, 1); fcntl.lockf(second, fcntl.LOCK_EX, 1, 5)
fcntl.lockf(closed, fcntl.LOCK_SH, 1); fcntl.lockf(closed, fcntl.LOCK_EX, 1, 5); os.close(closed)
was_free = is_free("closed")
fcntl.lockf(upgraded, fcntl.LOCK_SH, 1)
reader = other("upgraded", fcntl.LOCK_SH, "open(0).read()"); reader.stdout.readline()"#;
    let table = [
        ("was_free, is_free('two')", "(True, False)"),
        ("fcntl.lockf(upgraded, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)", "EAGAIN"),
        ("reader.communicate() and is_free('upgraded')", "False"),
    ];
    super::expect(&world, &[], start, &table);
}

#[test]
fn a_parent_sees_the_copy_that_its_child_has_caused() {
    let world = World::new();
    for name in ["shared", "own"] {
        fs::hard_link(write(world.root.join(name), "0123"), world.download.join(name)).unwrap();
    }
    let start = "shared, own = open('shared', 'r+b', 0), os.open('own', os.O_WRONLY | os.O_APPEND)\n\
        subprocess.run('printf child >> shared', shell=True)\nshared.seek(0, 2), shared.write(b'!'), os.write(own, b'4')\n\
        sys.exit(93 if (open('shared').read(), os.lseek(own, 0, 1)) == ('0123child!', 5) else 94)";
    assert_eq!(confined(&world, &super::python(&world, start), &[])["exit_code"], 93);
}

#[test]
fn an_older_file_can_be_read_and_written_as_the_standard_input() {
    let world = World::new();
    let file = write(world.download.join("old"), "one\ntwo\nsix\n");
    let script = shell(&world, "{ (exec 3<&0; read x <&3); head -c4; echo TEN >&0; } <> old");
    assert_eq!(lines(&confined(&world, &script, &[])), ["two"]);
    assert_eq!(fs::read_to_string(file).unwrap(), "one\ntwo\nTEN\n");
}

#[test]
fn a_script_that_is_written_over_can_be_started() {
    let world = World::new();
    let script = shell(&world, r"printf '#!/bin/sh\necho ran\n' > helper; chmod +x helper; ./helper");
    (0..2).for_each(|_| assert_eq!(lines(&confined(&world, &script, &[])), ["ran"]));
}

#[test]
fn no_swap_ends_a_lock() {
    let world = World::new();
    ["written", "read"].iter().for_each(|name| _ = write(world.download.join(name), "old"));
    let start = r#"
def is_free(name):
    code = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    return subprocess.run([sys.executable, "-c", code, name], stderr=subprocess.DEVNULL).returncode == 0
def lend(file):
    subprocess.run(["sh", "-c", "exec 3>&1"], stdout=file)
first = open("written", "ab", 0)
lend(first)
second = open("written", "r+b", 0)
fcntl.lockf(second, fcntl.LOCK_EX)
first.write(b"x")

shared, (ready, tell), (stay, hold) = open("read", "r+b", 0), os.pipe(), os.pipe()
fcntl.lockf(shared, fcntl.LOCK_SH)
if os.fork() == 0:
    fcntl.lockf(shared, fcntl.LOCK_SH), lend(shared), shared.read(1)
    os.close(hold), os.write(tell, b"x"), os.read(stay, 1), os._exit(0)
os.read(ready, 1), shared.read(1), fcntl.lockf(shared, fcntl.LOCK_UN)"#;
    let table = [
        ("is_free('written')", "False"),
        ("is_free('read')", "False"),
        ("os.close(hold), os.wait()[1], is_free('read')", "(None, 0, True)"),
    ];
    super::expect(&world, &[], start, &table);
}
