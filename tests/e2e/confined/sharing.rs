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
