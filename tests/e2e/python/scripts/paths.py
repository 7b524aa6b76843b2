"""The empty path, links, and what a stat tells."""

import errno
import glob
import os
import shutil
from pathlib import Path

os.chdir(os.environ["NZBPP_DIRECTORY"])
Path("a").write_text("text")


def attempt(name, work):
    try:
        print(name, work())
    except OSError as error:
        print(name, type(error).__name__, errno.errorcode[error.errno], repr(error.filename))


for empty in ("", b""):
    for ask in (os.path.exists, os.path.isdir, os.path.isfile, os.path.lexists, os.path.islink, glob.glob):
        print(ask(empty))
    print(os.access(empty, os.F_OK), list(os.walk(empty)))
    for work in (os.stat, os.lstat, os.listdir, os.scandir, os.chdir, os.mkdir, os.rmdir, os.remove, os.readlink, open):
        attempt("one", lambda: work(empty))
for work in (os.makedirs, os.path.getsize, shutil.rmtree, shutil.disk_usage):
    attempt("more", lambda: work(""))
for work in (os.rename, os.replace, os.link, shutil.copy, shutil.move):
    attempt("from", lambda: work("", "b"))
    attempt("to", lambda: work("a", ""))
attempt("truncate", lambda: os.truncate("", 0))
attempt("chmod", lambda: os.chmod("", 0o700))
attempt("chown", lambda: os.chown("", -1, -1))
attempt("by name", lambda: os.listdir(path=""))

Path(os.devnull).write_text("nothing")
os.link("a", "hard")
os.link("a", "harder", follow_symlinks=False)
os.symlink("a", "soft")
found = os.stat("soft")
print(found.st_nlink, found.st_uid, found.st_gid, found.st_size, os.path.samefile("a", "hard"), os.readlink("soft"))
print(found.st_dev == os.stat("..").st_dev, os.path.ismount("."), shutil.disk_usage(".").total)
with open("a") as file:
    print(os.path.samestat(os.fstat(file.fileno()), found), os.access("a", os.W_OK), os.access("a", os.X_OK))


def leave_open():
    file = open("unclosed", "w")
    file.write("flushed as the function returns")
    os.path.exists("missing")


leave_open()
print(Path("unclosed").read_text())

os.makedirs("Show/One/Extras")
os.symlink("Show/One", "shortcut")
for step in ("shortcut", "Extras/", "./..", "missing/..", "Extras"):
    attempt(step, lambda: os.chdir(step))
    print(os.getcwd())
os.rmdir(os.getcwd())
os.chdir("..")
Path("episode").touch()
os.rename(os.path.dirname(os.getcwd()), os.path.dirname(os.getcwd()) + " (2024)")
os.makedirs("../../Show/One")
os.replace("../One/", "../Season 1")
shutil.move(os.getcwd(), os.getcwd() + " (HD)")
Path("subtitles").touch()
print(os.getcwd(), sorted(os.listdir()), os.listdir("../../Show/One"))

os.makedirs("Gone/Inner")
gone = os.path.abspath("Gone")
os.chdir("Gone/Inner")
os.rmdir(gone + "/Inner")
os.chdir("../../../../Show/One")
for number in range(150):
    Path(f"{number:046}").touch()
for entry in os.scandir():
    os.rename(entry.name, "S" + entry.name)
print({len(name) for name in os.listdir()})
os.mkdir(gone + "/Inner")
os.chdir(gone + "/Inner")
os.rmdir(gone + "/Inner")
os.rename(gone, gone + " too")
print("appended", file=open("/dev/stderr", "a", 1))
exit(93)
