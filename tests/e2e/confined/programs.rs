//! Real programs do real work, with the same result as natively, and undo takes it back.

use std::process::Command;

use serde_json::json;

use super::{command, confined, lines, shell};
use crate::support::{CommandExt, World, full_snapshot, snapshot};

/// An archive that stores one file as it is. No free program makes these.
pub(super) const MAKE_RAR: &str = r#"python3 - <<'END'
import struct, zlib
def block(kind, flags, rest):
    head = struct.pack("<BHH", kind, flags, 7 + len(rest)) + rest
    return struct.pack("<H", zlib.crc32(head) & 0xFFFF) + head
name, data = b"film.mkv", b"frames" * 1000
file = struct.pack("<IIBIIBBHI", len(data), len(data), 3, zlib.crc32(data), 0x5A210000, 20, 0x30, len(name), 0o100644)
open("film.rar", "wb").write(b"Rar!\x1a\x07\0" + block(0x73, 0, bytes(6)) + block(0x74, 0x8000, file + name) + data)
END"#;

/// `prepare` fills the download. The last line that `work` prints must be `expected`.
#[track_caller]
fn same_as_natively(prepare: &str, work: &str, expected: &str) {
    let [native, world] = [World::new(), World::new()];
    Command::new("bash").args(["-ec", prepare]).current_dir(&world.download).finish().expect_code(0);
    Command::new("cp").arg("-aT").args([&world.download, &native.download]).finish().expect_code(0);
    let (before, work) = (full_snapshot(&world.download, true, &[]), format!("set -e; exec 2>&1\n{work}"));

    let wanted = command(&native, &shell(&native, &work), &[]).finish().json();
    let got = confined(&world, &shell(&world, &work), &[]);
    assert_eq!((&wanted["runtime"], lines(&wanted).last()), (&json!("native"), Some(&expected)), "{}", wanted["log"]);
    assert_eq!((lines(&got), &got["exit_code"], &got["denied"]), (lines(&wanted), &json!(93), &json!([])));
    assert_eq!(snapshot(&world.download, false), snapshot(&native.download, false));

    world.nzbox(&["undo"]).finish().expect_code(0);
    assert_eq!(full_snapshot(&world.download, true, &[]), before);
}

const TREE: &str =
    "mkdir -p a/b; seq 1000 > a/b/list; echo old > log; seq 900000 > big; ln log second; ln -s a/b/list link";

const HOUSEKEEPING: &str = r#"
cp -a a copy; cp big a; mv copy/b/list copy/moved; ln -s moved copy/link; chmod -R go-r copy; touch -d 2001-01-01 big
(umask 0; mkdir open; : > open/file); (umask 77; mkdir -p closed/deep); stat -c '%a %n' open open/file closed/deep
echo new >> log; printf XX | dd of=big bs=1 seek=70000 conv=notrunc 2> /dev/null; truncate -s 100 a/big; sed -i s/1/x/ a/b/list
tar -cf - a copy | (mkdir out && cd out && tar -xf -); gzip -c big | gunzip | md5sum; sort -r big | tail -1
find . -name list -exec wc -l {} \; | sort; readlink link; ls -R out; df . > /dev/null; id -u; nice ionice -c3 true
scratch=$(mktemp -d); cp log "$scratch"; cat "$scratch/log" /dev/null; rm -r "$scratch"; timeout 0.1 sleep 100 || echo stopped
mkdir many; (cd many; seq 3000 | xargs touch; ls | wc -l); rm -r many a; cat second; ls | wc -l
"#;

#[test]
fn bash_with_coreutils() {
    let more = "install -D -m 750 big bin/tool; diff <(seq 2) <(seq 2); cat /dev/stdin <<< done > /dev/stdout";
    same_as_natively(TREE, &format!("{HOUSEKEEPING}{more}"), "done");
}

#[test]
fn busybox() {
    same_as_natively(TREE, &format!("busybox sh -e <<'END'\n{HOUSEKEEPING}\nEND"), "8");
}

#[test]
fn a_shell_whose_children_end_all_the_time() {
    let pipelines = "for round in $(seq 150); do true | true | true | cat > out; test -f out; done; echo done";
    same_as_natively("", &format!("sh -ec '{pipelines}'; busybox sh -ec '{pipelines}'"), "done");
}

#[test]
fn seven_zip() {
    let prepare = format!("{TREE}; 7z a -psecret -v200k all.7z a big; rm -r a");
    same_as_natively(&prepare, "7z x -y -bso0 -psecret all.7z.001; rm all.7z.*; wc -l < a/b/list", "1000");
}

#[test]
fn unrar() {
    same_as_natively(MAKE_RAR, "unrar x film.rar > /dev/null; rm film.rar; wc -c < film.mkv", "6000");
}

#[test]
fn ffprobe() {
    let work = "ffmpeg -nostdin -v error -i in.mkv -c copy -bitexact out.avi; rm in.mkv
                ffprobe -v error -show_entries stream=width -of csv out.avi";
    same_as_natively("ffmpeg -nostdin -v error -f lavfi -i testsrc=d=1 -c mpeg4 in.mkv", work, "stream,320");
}

#[test]
fn sqlite() {
    let prepare = "sqlite3 seen.db 'create table t(a); insert into t values (zeroblob(3000000))'";
    let work = "sqlite3 seen.db 'pragma journal_mode=wal' > /dev/null
                for n in 1 2 3; do sqlite3 -cmd '.timeout 60000' seen.db 'insert into t values (1)' & done; wait
                sqlite3 seen.db 'select count(*) from t; pragma integrity_check'";
    same_as_natively(prepare, work, "ok");
}

#[test]
fn python_with_threads_sqlite_and_subprocesses() {
    let work = r#"cat > work.py <<'END'
import concurrent.futures, mmap, multiprocessing, os, shutil, sqlite3, subprocess, tempfile
def work(number):
    shutil.copytree("a", f"copy-{number}")
    return subprocess.check_output(["wc", "-l", "list"], cwd=f"copy-{number}/b", text=True).split()[0]
if __name__ == "__main__":
    print(list(concurrent.futures.ThreadPoolExecutor(4).map(work, range(8))))
    print(multiprocessing.get_context("fork").Pool(2).map(abs, [-1, -2]))
    with sqlite3.connect("new.db") as database:
        database.execute("create table t(a)")
    with open("big", "r+b") as file, mmap.mmap(file.fileno(), 0) as memory:
        memory[100:103] = b"new"
    with tempfile.TemporaryFile() as file:
        file.write(b"x")
    sleeper = subprocess.Popen(["sleep", "100"], start_new_session=True)
    os.killpg(sleeper.pid, 15)
    shutil.rmtree("a")
    print(sleeper.wait())
END
python3 work.py"#;
    same_as_natively(TREE, work, "-15");
}

#[test]
fn node() {
    let work = r#"node - <<'END'
const fs = require("fs"), { execSync } = require("child_process");
(async () => {
  await Promise.all([1, 2, 3].map((number) => fs.promises.copyFile("big", `copy-${number}`)));
  await fs.promises.appendFile("log", "more\n");
  await fs.promises.rm("a", { recursive: true });
  fs.renameSync("big", "renamed");
  console.log(execSync("cat log").length, fs.readdirSync(".").length);
})();
END"#;
    same_as_natively(TREE, work, "9 7");
}

#[test]
fn perl_goes_back_in_a_listing() {
    let work = r#"perl -e 'opendir D, "."; readdir D; $at = telldir D; @a = readdir D; seekdir D, $at; @b = readdir D; mkdir "new"; print "@a" eq "@b"'"#;
    same_as_natively(TREE, work, "1");
}

#[test]
fn a_program_may_be_deleted_as_soon_as_it_has_started() {
    let start = "import shutil
def status(name): shutil.copy('/bin/true', name); child = subprocess.Popen([name]); os.unlink(name); return child.wait()";
    super::expect(&World::new(), &[], start, &[("{status(f'./true{number}') for number in range(100)}", "{0}")]);
}
