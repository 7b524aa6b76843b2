import os
import shutil
import stat
import sys
import tempfile
from pathlib import Path


def show(label, result):
    print(label, oct(result.st_mode))


os.chdir(os.environ["NZBPP_DIRECTORY"])
Path("a").write_text("a")
os.chmod("a", 0o640)
show("chmod", os.stat("a"))
Path("a").chmod(Path("a").stat().st_mode | stat.S_IXUSR)
show("scandir", next(iter(os.scandir())).stat())
with open("b", "w") as file:
    os.fchmod(file.fileno(), 0o604)
    show("fstat", os.fstat(file.fileno()))
print(os.access("a", os.X_OK), os.access("b", os.X_OK), os.access("b", os.W_OK), os.access("c", os.F_OK))
print(type(os.stat("a").st_mtime), os.stat("a").st_mtime_ns > 0, os.stat("a").st_size)
os.chown("a", os.stat("b").st_uid, -1)

os.makedirs("folder/private", 0o700)
os.close(os.open("folder/program", os.O_CREAT | os.O_WRONLY, 0o750))
os.symlink("program", "folder/link")
show("link", os.lstat("folder/link"))
shutil.copytree("folder", "copy", symlinks=True)
shutil.copy("a", "folder")
shutil.copyfile("a", "plain")

for attempt in (
    lambda: os.chmod("missing", 0o600),
    lambda: shutil.copy2("a", "a"),
    lambda: shutil.copy2("folder", "c"),
    lambda: shutil.move("missing", "c"),
    lambda: shutil.move("a", "folder"),
    lambda: shutil.move("folder", "folder/private"),
):
    try:
        attempt()
    except OSError as error:
        print(type(error).__name__, error.filename)

with tempfile.TemporaryDirectory() as folder, tempfile.NamedTemporaryFile() as named, tempfile.TemporaryFile() as blank:
    show("temporary folder", os.stat(folder))
    show("temporary file", os.stat(named.name))
    Path(folder, "inside").touch()
    blank.write(b"written")
    blank.seek(0)
    print(blank.read())
print(os.path.exists(folder), os.path.exists(named.name))

os.umask(0o007)
Path("masked").write_text("")
os.mkdir("masked folder")
sys.exit(93)
