"""Keeps the place in a file that is open for appending.

WASI's C library jumps to its end on every relative seek, and Python's buffer makes one before it reads.
"""

import io
import operator
import os
import posix
from typing import Any

from .patch import assign


class _Place:
    def __init__(self, raw: io.FileIO) -> None:
        self._raw, self._write = raw, raw.write
        # None at the end, which saves asking for it after each write.
        self._offset: int | None = None

    def tell(self) -> int:
        return self.seek(0, os.SEEK_CUR)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        if whence == os.SEEK_CUR and self._offset is not None:
            offset, whence = self._offset + operator.index(offset), os.SEEK_SET
        self._offset = io.FileIO.seek(self._raw, offset, whence)
        return self._offset

    def write(self, data: Any, /) -> int:
        count = self._write(data)
        self._offset = None if count else self._offset
        return count

    def truncate(self, size: int | None = None, /) -> int:
        place = self.tell()
        return io.FileIO.truncate(self._raw, place if size is None else size)

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            return self.readall()
        place = self.tell()
        data = posix.pread(self._raw.fileno(), size, place)
        self._offset = place + len(data)
        return data

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(1 << 20), b""))

    def readinto(self, buffer: Any, /) -> int:
        view = memoryview(buffer).cast("B")
        data = self.read(len(view))
        view[: len(data)] = data
        return len(data)


def keep_place(raw: io.FileIO) -> None:
    """The buffer looks these methods up on each use."""
    place = _Place(raw)
    assign(raw, tell=place.tell, seek=place.seek, write=place.write, truncate=place.truncate)
    if raw.readable():
        assign(raw, read=place.read, readall=place.readall, readinto=place.readinto)
