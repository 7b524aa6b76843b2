//! A process writes through descriptors of its own, and the way back still holds.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use proptest::prelude::*;
use serde_json::json;

use super::{command, confined, lines, python, shell};
use crate::support::stage::check;
use crate::support::{CommandExt, World, entries_below, snapshot, write};

pub(super) fn pattern(size: usize) -> Vec<u8> {
    (0..size).map(|at| (at % 251) as u8).collect()
}

fn undo_bytes(world: &World) -> u64 {
    entries_below(&world.home.join("undo")).iter().map(|entry| entry.metadata().unwrap().len()).sum()
}

#[test]
fn a_large_file_that_is_hardly_changed_costs_little_undo_data() {
    for work in [
        "printf XX | dd of=big bs=1 seek=70000 conv=notrunc status=none",
        "echo more >> big; echo more | tee -a big; touch big",
        "python3 -c \"file = open('big', 'r+b'); file.seek(9); file.write(b'x'); file.truncate(19999000)\"",
        // For these the file is kept whole at first.
        "python3 -c \"import mmap; file = open('big', 'r+b'); mmap.mmap(file.fileno(), 0)[9] = 0\"",
        "exec 5<> big; flock 5; echo new >&5",
    ] {
        let world = World::new();
        write(world.download.join("big"), pattern(20_000_000));
        let (before, report) = (snapshot(&world.download, true), confined(&world, &shell(&world, work), &[]));
        let change = json!([{"action": "modified", "path": world.download.join("big"), "reversible": true}]);
        assert!(report["changes"] == change && undo_bytes(&world) < 300_000, "{work}: {report}");
        assert_ne!(snapshot(&world.download, false), before);
        world.nzbox(&["undo"]).finish().expect_code(0);
        assert_eq!(snapshot(&world.download, true), before, "{work}");
    }
}

#[test]
fn a_file_that_is_only_opened_is_no_change() {
    let world = World::new();
    [("big", 2_000_000), ("small", 9)]
        .iter()
        .for_each(|(name, size)| _ = write(world.download.join(name), pattern(*size)));
    let report = confined(&world, &shell(&world, "exec 5<> big 6<> small 7>> small; head -c 1 <&5"), &[]);
    assert_eq!((&report["changes"], &report["can_undo"]), (&json!([]), &json!(false)));
}

#[test]
fn a_shared_file_is_not_written_through_its_link_in_the_download() {
    let world = World::new();
    for (name, size) in [("big", 2_000_000), ("small", 9), ("log", 9)] {
        fs::hard_link(write(world.root.join("lib").join(name), pattern(size)), world.download.join(name)).unwrap();
    }
    let before = snapshot(&world.root.join("lib"), true);
    let work = "for name in ['big', 'small']:\n file = open(name, 'r+b', 0); file.write(b'a'); file.write(b'b'); file.seek(0)\n \
                print(file.read(3), open(name, 'rb').read(3))\nopen('log', 'a').write('x')";
    let report = confined(&world, &python(&world, work), &[]);
    assert_eq!(lines(&report).iter().filter(|line| **line == r"b'ab\x02' b'ab\x02'").count(), 2, "{}", report["log"]);
    assert_eq!(snapshot(&world.root.join("lib"), true), before);
}

#[test]
fn a_file_is_moved_about_while_another_process_writes_it() {
    for opening in ["> a/new", ">> a/old"] {
        let world = World::new();
        write(world.download.join("a/old"), "old");
        let before = snapshot(&world.download, true);
        let work = format!(
            "exec 5{opening}; while :; do echo x; done >&5 & name=$(basename {})
             for round in $(seq 15); do mv a b; chmod 600 b/$name; ln b/$name link; touch link; mv link b/$name.2; rm b/$name.2; mv b a; done
             mv a/$name moved; kill $!",
            opening.trim_start_matches('>')
        );
        assert_eq!(lines(&confined(&world, &shell(&world, &work), &[])), [""; 0]);
        world.nzbox(&["undo"]).finish().expect_code(0);
        assert_eq!(snapshot(&world.download, true), before, "{opening}");
    }
}

pub(super) fn check_changes_through_a_second_name(world: &World, real_download: &Path, are_links_found: bool) {
    let changes = "os.utime('link'); os.chmod('link', 0o600 + round % 2); os.close(os.open('link', os.O_WRONLY))";
    let changes = if are_links_found { changes } else { "pass" };
    // nzbox sees none of these writes, so they go on while it works.
    let work = format!(
        "file = os.open('new', os.O_CREAT | os.O_WRONLY); os.link('new', 'link'); writer = os.fork()
while not writer: os.write(file, b'x')
try:
 for round in range(5): {changes}; os.rename('new', 'link')
finally: os.kill(writer, 9); os.wait()
print(sorted(os.listdir()))"
    );
    assert_eq!(lines(&confined(world, &python(world, &work), &[])), ["['link', 'new']"]);
    assert_eq!(real_download.join("link").metadata().unwrap().nlink(), 2);
    if are_links_found {
        world.nzbox(&["undo"]).finish().expect_code(0);
        assert!(snapshot(real_download, false).is_empty());
    }
}

#[test]
fn a_file_is_changed_through_its_second_name_while_another_process_writes_it() {
    let world = World::new();
    check_changes_through_a_second_name(&world, &world.download, true);
}

/// Statements on three descriptors, which stay open while their files are renamed, linked and removed.
fn statements() -> impl Strategy<Value = Vec<String>> {
    let name = || prop::sample::select(&["'big'", "'small'", "'new'", "'a/big'", "'a/new'", "'b/big'"][..]);
    let (file, size) =
        (|| (0..3).prop_map(|at| format!("file({at})")), || prop::sample::select(&[0, 5, 70_000, 1_500_000][..]));
    let flags = prop::sample::select(&["0", "os.O_CREAT", "os.O_CREAT | os.O_TRUNC", "os.O_CREAT | os.O_APPEND"][..]);
    let on_file = prop::sample::select(
        &[
            "os.write({}, b'text')",
            "os.writev({}, [b'a', b'bc'])",
            "os.read({}, 3)",
            "os.fstat({}).st_size",
            "fcntl.flock({}, fcntl.LOCK_SH)",
            "fcntl.fcntl({}, fcntl.F_GETFL) & 0o2003",
            "has_name({0}) and os.fchmod({0}, 0o640)",
        ][..],
    );
    let statement = prop_oneof![
        4 => (0..3, name(), flags).prop_map(|(at, name, flags)| format!("reopen({at}, {name}, {flags})")),
        6 => (on_file, file()).prop_map(|(code, file)| code.replace("{0}", &file).replace("{}", &file)),
        2 => (file(), size()).prop_map(|(file, at)| format!("os.pwrite({file}, b'patch', {at})")),
        1 => (file(), size()).prop_map(|(file, size)| format!("os.ftruncate({file}, {size})")),
        1 => (file(), size()).prop_map(|(file, at)| format!("os.lseek({file}, {at}, 0)")),
        2 => (name(), name()).prop_map(|(from, to)| format!("os.rename({from}, {to})")),
        1 => (name(), name()).prop_map(|(from, to)| format!("links.append(os.link({from}, {to}))")),
        1 => name().prop_map(|name| format!("os.unlink({name})")),
        1 => name().prop_map(|name| format!("os.utime({name}, (5, 5))")),
        1 => prop::sample::select(&["os.rename('a', 'b')", "os.rename('b', 'a')"][..]).prop_map(String::from),
    ];
    prop::collection::vec(statement, 1..60)
}

#[test]
fn random_work_on_open_files_is_as_natively_and_can_be_taken_back() {
    const START: &str = "files = [os.open(name, os.O_RDWR) for name in ['big', 'small', 'a/big']]
def has_name(file): return file != 900 and os.readlink(f'/dev/fd/{file}').endswith(('big', 'small', 'new'))
links = []
# In the sandbox, a file with several names cannot be written through one that has been removed.
def file(at): return files[at] if has_name(files[at]) or not links else 900
def reopen(at, name, flags):\n new = os.open(name, os.O_RDWR | flags, 0o644); os.close(files[at]); files[at] = new\n";
    let stage = |statements: &[String], end: &str| {
        let world = World::new();
        for (name, size) in [("big", 1_300_000), ("small", 100_000), ("a/big", 1_300_000)] {
            write(world.download.join(name), pattern(size));
        }
        let attempts: String = statements.iter().map(|code| format!("attempt({})\n", json!(code))).collect();
        (python(&world, &format!("{START}{attempts}{end}")), snapshot(&world.download, true), world)
    };
    check(20, statements(), |statements| {
        let ((script, _, native), (own_script, before, world)) = (stage(&statements, ""), stage(&statements, ""));
        let (wanted, got) = (command(&native, &script, &[]).finish().json(), confined(&world, &own_script, &[]));
        prop_assert_eq!(lines(&got), lines(&wanted));
        prop_assert_eq!(snapshot(&world.download, false), snapshot(&native.download, false));
        let after = snapshot(&world.download, true);
        for (way, state) in
            [("undo", &before), ("redo", &after), ("undo", &before)].into_iter().filter(|_| got["can_undo"] == true)
        {
            let finished = world.nzbox(&[way]).finish();
            prop_assert_eq!(
                (finished.code, &snapshot(&world.download, true)),
                (Some(0), state),
                "{}: {}",
                way,
                finished.stderr
            );
        }
        prop_assert_eq!(snapshot(&world.download, true), before);

        let (script, before, world) = stage(&statements, "os.abort()");
        let report = confined(&world, &script, &[]);
        prop_assert_eq!(
            (&report["fate"], snapshot(&world.download, true)),
            (&json!("rolled-back"), before),
            "{}",
            report["log"]
        );
        Ok(())
    });
}

#[test]
fn no_line_is_lost_among_many_short_appends() {
    let world = World::new();
    write(world.download.join("log"), "");
    let work = r#"for job in 1 2 3 4; do (for n in $(seq 200); do { /bin/echo x & } >> log; done; wait) & done; wait
        perl -e 'close STDOUT; open(STDOUT, ">>", "log"); system("echo", "child")'; wc -l < log"#;
    assert_eq!(lines(&confined(&world, &shell(&world, work), &[])), ["801"]);
}

#[test]
fn what_no_folder_shows_counts_as_written_too() {
    for work in [
        "open(os.environ['TMPDIR'] + '/big', 'wb').write(bytes(9_000_000))",
        "file = open('big', 'wb', 0); os.unlink('big'); file.write(bytes(9_000_000)); time.sleep(1000)",
        "subprocess.run('touch big; fallocate --keep-size -l 9M big', shell=True)",
    ] {
        let world = World::new();
        let report = confined(&world, &python(&world, work), &["--max-written", "2", "--timeout", "100"]);
        assert_eq!(report["abort"]["limit"], "max-written", "{work}: {report}");
    }
}

#[test]
fn a_write_through_a_mapping_is_listed_though_the_files_time_stays() {
    let world = World::new();
    let disk = world.other_disk();
    let file = write(disk.path().join("file"), "old old");
    let work = format!("pages = mmap.mmap(os.open({file:?}, os.O_RDWR), 0); pages[0]; pages[:3] = b'new'");
    let report = confined(&world, &super::python(&world, &work), &["--allow-write", disk.path().to_str().unwrap()]);
    assert_eq!(report["changes"][0]["path"].as_str(), file.to_str(), "{report}");
}

#[test]
fn a_file_can_be_opened_so_that_each_write_reaches_the_disk() {
    let world = World::new();
    write(world.download.join("old"), "old");
    let start =
        "def is_synced(file): return os.write(file, b'x'), fcntl.fcntl(file, fcntl.F_GETFL) & os.O_SYNC == os.O_SYNC";
    let open = |name: &str| format!("is_synced(os.open('{name}', os.O_WRONLY | os.O_CREAT | os.O_SYNC))");
    super::expect(&world, &[], start, &[(&open("old"), "(1, True)"), (&open("new"), "(1, True)")]);
}
