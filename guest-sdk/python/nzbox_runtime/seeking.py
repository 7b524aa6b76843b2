"""Keeps the place in an open file, where WASI's C library would lose it.

It jumps to the end when a seek from there fails. In a file that is open for appending it does so on every relative
seek, and Python's buffer makes one before it reads.
"""

import functools
import io
import operator
import os
import posix
from collections.abc import Callable
from types import MethodType
from typing import Any


def lseek(fd: int, position: int, whence: int = os.SEEK_SET, /) -> int:
    if whence == os.SEEK_END and operator.index(position) < 0:
        position, whence = posix.fstat(fd).st_size + position, os.SEEK_SET
    return posix.lseek(fd, position, whence)


class Appending(io.FileIO):
    # None after a write, which saves asking for the end each time.
    _place: int | None
    _write: Callable[[Any, Any], int]

    def tell(self) -> int:
        return self.seek(0, os.SEEK_CUR)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        if whence == os.SEEK_CUR and self._place is not None:
            offset, whence = self._place + operator.index(offset), os.SEEK_SET
        self._place = lseek(self.fileno(), offset, whence)
        return self._place

    def write(self, data: Any, /) -> int:
        count = self._write(self, data)
        self._place = None if count else self._place
        return count

    def truncate(self, size: int | None = None, /) -> int:
        place = self.tell()
        return io.FileIO.truncate(self, place if size is None else size)

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            return self.readall()
        place, data = self.tell(), io.FileIO.read(self, size)
        self._place = place + len(data)
        return data

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(1 << 20), b""))

    def readinto(self, buffer: Any, /) -> int:
        place, count = self.tell(), io.FileIO.readinto(self, buffer) or 0
        self._place = place + count
        return count


def keep(raw: io.FileIO, write: Callable[[Any, Any], int], appends: bool) -> None:
    """A buffer looks its file's methods up on each use, and closes the file when it goes."""
    own = vars(raw)
    if not appends:
        own.update(seek=functools.partial(lseek, raw.fileno()))
        if raw.writable():
            own.update(write=functools.partial(write, raw))
        return
    own.update(_place=None, _write=write)
    if not isinstance(raw, Appending):
        for name in ("tell", "seek", "write", "truncate", "read", "readall", "readinto"):
            own[name] = MethodType(vars(Appending)[name], raw)
