import io
import os
import random
from pathlib import Path

path = os.environ["NZBPP_DIRECTORY"] + "/file"
dice = random.Random(1)


def seek_in_vain(file):
    try:
        file.seek(-1000, os.SEEK_END)
    except OSError:
        return "refused"


STEPS = {
    "read": lambda file, count: file.read(count),
    "rest": lambda file, count: file.read(),
    "line": lambda file, count: file.readline(count),
    "cut here": lambda file, count: file.flush() or file.truncate(),
    "write": lambda file, count: file.write(b"%d" % count * count),
    "seek": lambda file, count: file.seek(3 * count),
    "skip": lambda file, count: file.seek(count, os.SEEK_CUR),
    "end": lambda file, count: file.seek(0, os.SEEK_END),
    "before the start": lambda file, count: file.flush() or seek_in_vain(file),
    "tell": lambda file, count: file.tell(),
    "size": lambda file, count: file.flush() or os.fstat(file.fileno()).st_size,
    "flush": lambda file, count: file.flush(),
    "cut": lambda file, count: file.flush() or file.truncate(3 * count),
}


def by_descriptor(name, mode, buffer):
    flags = {"r": 0, "w": os.O_TRUNC, "a": os.O_APPEND}[mode[0]]
    descriptor = os.open(name, os.O_RDWR | flags)
    print(os.read(descriptor, 4), os.lseek(descriptor, 1, os.SEEK_CUR))
    return os.fdopen(descriptor, "r+b", buffer)


WAYS = [open, lambda name, *how: Path(name).open(*how), by_descriptor, lambda name, mode, _: io.FileIO(name, mode)]
for number in range(1000):
    with open(path, "wb") as file:
        file.write(bytes(range(65, 91)))
    mode = dice.choice(["r+b", "w+b", "a+b", "a+b"])
    # When a small buffer is emptied depends on the version of Python, and shows in an appending file's place.
    buffer = dice.choice([0, 4096] if "a" in mode else [0, 4, 4096])
    names = [*STEPS, *["read", "write"] * 4]
    steps = [(names[int(dice.random() * len(names))], int(dice.random() * 8) + 1) for _ in range(7)]
    with WAYS[number % len(WAYS)](path, mode, buffer) as file:
        results = [STEPS[name](file, count) for name, count in steps]
    with open(path, "rb") as file:
        print(mode, buffer, steps, results, file.read())
with open(path, "a+") as text:
    print(text.write("line\n" * 30_000), text.seek(0), text.readline(), text.tell(), len(text.read()))
for flags, mode in [(os.O_RDWR, "r+"), (os.O_RDONLY, "r")]:
    with os.fdopen(os.open(path, flags | os.O_APPEND), mode) as text:
        print(len(text.read()))
with os.fdopen(os.open(path, os.O_RDWR), "a+") as not_appending:
    print(not_appending.seek(0), [not_appending.write(it) + (not_appending.flush() or 0) for it in "yz"])
print(open(path).read(5))
with open(path, "a+") as follower, open(path, "a", 1) as other:
    print(other.write("new\n"), follower.read(), follower.write("own\n"), follower.flush())
    print(other.write("newer\n"), follower.read(), isinstance(other.buffer.raw, io.FileIO))
print([way(path, "wb", 0).write(bytes(3 << 20)) for way in WAYS], os.write(os.open(path, os.O_WRONLY), bytes(5 << 20)))
print(sum(open(path, "ab", 0).write(b"x") for _ in range(600)), os.path.getsize(path))
exit(93)
