//! SQLite, which is built with less than it has natively.

use std::process::Command;

use super::{sandboxed, texts, world};
use crate::support::{CommandExt, World, snapshot, write};

const START: &str = "import os, sqlite3\nos.chdir(os.environ['NZBPP_DIRECTORY'])\ndb = sqlite3.connect('db')\n";

fn run(world: &World, work: &str) -> serde_json::Value {
    sandboxed(world, &write(world.scripts.join("Data.py"), format!("{START}{work}")), &[])
}

#[test]
fn no_lock_outlives_a_run() {
    let world = world();
    run(&world, "db.executescript('create table t (a); insert into t values (1), (2), (3)')");
    for ending in ["os._exit(93)", "import logging\nlogging.root.addFilter(lambda _: 1)\nexit(93)"] {
        let work = format!(
            "rows = db.execute('select a from t')\nnext(rows)\ndb.execute('insert into t values (4)')\n{ending}"
        );
        assert_eq!(run(&world, &work)["exit_code"], 93);
        assert!(snapshot(&world.download, false).keys().eq(["db"]));
    }
}

#[test]
fn a_large_table_is_sorted() {
    let work = "db.execute('create table t (a)')\ndb.executemany('insert into t values (randomblob(999))', [()] * 5000)\n\
        db.executescript('create index i on t (a); vacuum')\nexit(93)";
    assert_eq!(run(&world(), work)["exit_code"], 93);
}

#[test]
fn one_that_it_could_damage_or_misjudge_is_refused() {
    for (left, why) in [
        ("db.execute('pragma journal_mode = wal')", "write-ahead log"),
        ("db.execute('insert into t values (1)')\nos._exit(0)", "another program is writing"),
    ] {
        let world = world();
        let source = format!("{START}db.execute('create table t (a)')\n{left}");
        Command::new("python3").args(["-c", &source]).env("NZBPP_DIRECTORY", &world.download).finish().expect_code(0);
        let (before, report) = (snapshot(&world.download, true), run(&world, "db.execute('select * from t')"));
        assert!(texts(&report)[0].contains(why) && texts(&report)[0].contains("--confine"), "{report:#}");
        assert_eq!(snapshot(&world.download, true), before);
    }
}

#[test]
fn no_way_to_open_it_takes_back_anothers_write() {
    let world = world();
    let source =
        format!("{START}db.execute('create table t (a)')\ndb.execute('insert into t values (1)')\nos._exit(0)");
    Command::new("python3").args(["-c", &source]).env("NZBPP_DIRECTORY", &world.download).finish().expect_code(0);
    std::os::unix::fs::symlink("db", world.download.join("link")).unwrap();
    for opening in [
        "sqlite3.connect('link')",
        "sqlite3.Connection('db')",
        "type('Own', (sqlite3.Connection,), {})('db')",
        "sqlite3.connect('db', factory=sqlite3.dbapi2.Connection)",
        "sqlite3.connect('file:db', 5, 0, None, True, sqlite3.Connection, 9, True)",
    ] {
        let source = START.replace("sqlite3.connect('db')", opening) + "db.execute('select * from t')";
        let report = sandboxed(&world, &write(world.scripts.join("Data.py"), source), &[]);
        assert!(texts(&report).concat().contains("another program is writing"), "{opening}: {report:#}");
        assert!(world.download.join("db-journal").exists());
    }
}

#[test]
fn a_subclass_is_not_called_before_it_is_ready() {
    let work = "class Own(sqlite3.Connection):\n def create_function(self, *_, **__): self.later\nOwn('db')\nexit(93)";
    assert_eq!(run(&world(), work)["exit_code"], 93);
}
