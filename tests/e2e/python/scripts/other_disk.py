import errno
import os
import shutil
import sys
from pathlib import Path

library = Path(os.environ["NZBPO_LIBRARY"])
os.chdir(os.environ["NZBPP_DIRECTORY"])
os.makedirs("season/extras")
for name in "a.mkv", "b.mkv", "newer.mkv", "season/extras/c.mkv":
    Path(name).write_text(name * 50_000)
    os.chmod(name, 0o640)
    os.utime(name, (1_000_000_000, 1_100_000_000))

try:
    os.rename("a.mkv", library / "a.mkv")
except OSError as error:
    print(error.errno == errno.EXDEV)
print(shutil.move("a.mkv", library))
print(shutil.copy2("b.mkv", library / "copy.mkv"))
print(shutil.copytree("season", library / "copied"))
print(shutil.move("season", library / "season"))
print(shutil.move("newer.mkv", library / "a.mkv"))
sys.exit(93)
