"""Keeps the place in an open file, and writes it whole, where WASI's C library would not.

It jumps to the end when a seek from there fails. In a file that is open for appending it does so on every relative
seek, and Python's buffer makes one before it reads.
"""

import abc
import errno
import functools
import operator
import os
import posix
import weakref
from _io import FileIO as BuiltIn
from collections.abc import Callable
from types import MethodType
from typing import Any

from wit_world.imports import parity

_MOST_AT_ONCE = 1 << 20
# Of the descriptors that append. None is the end, which saves asking for that after each write.
_places: dict[int, int | None] = {}
_written: weakref.WeakSet[Any] = weakref.WeakSet()


def exact_code(rough: int) -> int:
    return int(getattr(errno, parity.last_error() or "", rough))


def note_opened(fd: int, appends: bool) -> None:
    if appends:
        _places[fd] = 0
    else:
        _places.pop(fd, None)


def lseek(fd: int, position: int, whence: int = os.SEEK_SET, /) -> int:
    if whence == os.SEEK_END and operator.index(position) < 0:
        position, whence = posix.fstat(fd).st_size + position, os.SEEK_SET
    elif whence == os.SEEK_CUR and (place := _places.get(fd)) is not None:
        position, whence = place + operator.index(position), os.SEEK_SET
    place = posix.lseek(fd, position, whence)
    if fd in _places:
        _places[fd] = place
    return place


def read(fd: int, length: int, /) -> bytes:
    if fd not in _places:
        return posix.read(fd, length)
    place, data = lseek(fd, 0, os.SEEK_CUR), posix.read(fd, length)
    _places[fd] = place + len(data)
    return data


def write(fd: int, data: Any, /) -> int:
    count = _write_whole(posix.write, fd, data)
    if count and fd in _places:
        _places[fd] = posix.lseek(fd, 0, os.SEEK_END)
    return count


def _write_whole(write: Callable[[Any, Any], int], target: Any, data: Any) -> int:
    """WASI's C library writes at most 1 MiB, and calls every failure an I/O error, also on a full disk."""
    count = 0
    try:
        count = last = write(target, data)
        while last == _MOST_AT_ONCE and (rest := memoryview(data).cast("B")[count:]):
            count += (last := write(target, rest))
        return count
    except OSError as error:
        if count:
            return count
        if error.errno != errno.EIO:
            raise
    code = exact_code(errno.EIO)
    raise OSError(code, os.strerror(code))


def open_for_writing() -> list[Any]:
    return [stream for stream in _written if _is_open(stream)] if _written else []


def _is_open(stream: Any) -> bool:
    try:
        return not stream.closed
    except ValueError:
        # Its buffer has been detached.
        return False


def _start(stream: Any, raw: BuiltIn, file: Any, mode: str, opener: Any) -> bool:
    """Notes a file that has just been made, and tells whether it appends."""
    fd = raw.fileno()
    if raw.writable():
        _written.add(stream)
    if not isinstance(file, int) and not opener:
        note_opened(fd, "a" in mode)
    if "a" in mode and fd in _places:
        _places[fd] = posix.lseek(fd, 0, os.SEEK_END) if raw.readable() else None
    return fd in _places


class _StandsIn(abc.ABCMeta):
    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, BuiltIn) if cls is FileIO else super().__instancecheck__(instance)


class FileIO(BuiltIn, metaclass=_StandsIn):
    def __init__(self, file: Any, mode: str = "r", closefd: bool = True, opener: Any = None) -> None:
        super().__init__(file, mode, closefd, opener)
        _start(self, self, file, mode, opener)

    def tell(self) -> int:
        return lseek(self.fileno(), 0, os.SEEK_CUR)

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        return lseek(self.fileno(), offset, whence)

    def write(self, data: Any, /) -> int:
        count = _write_whole(BuiltIn.write, self, data)
        if count and (fd := self.fileno()) in _places:
            _places[fd] = posix.lseek(fd, 0, os.SEEK_END) if self.readable() else None
        return count

    def truncate(self, size: int | None = None, /) -> int:
        place = FileIO.tell(self)
        return BuiltIn.truncate(self, place if size is None else size)

    def read(self, size: int | None = -1, /) -> bytes:
        if size is None or size < 0:
            return FileIO.readall(self)
        return read(self.fileno(), size) if self.readable() else BuiltIn.read(self, size)

    def readall(self) -> bytes:
        if self.fileno() not in _places:
            return BuiltIn.readall(self)
        return b"".join(iter(lambda: FileIO.read(self, _MOST_AT_ONCE), b""))

    def readinto(self, buffer: Any, /) -> int:
        if self.fileno() not in _places:
            return BuiltIn.readinto(self, buffer) or 0
        place, count = FileIO.tell(self), BuiltIn.readinto(self, buffer) or 0
        _places[self.fileno()] = place + count
        return count


def keep_under(stream: Any, file: Any, mode: str, opener: Any) -> None:
    """A buffer looks its file's methods up on each use, and closes the file when it goes."""
    raw = getattr(stream, "buffer", stream).raw
    own = vars(raw)
    if not _start(stream, raw, file, mode, opener):
        own.update(seek=functools.partial(lseek, raw.fileno()))
        if raw.writable():
            own.update(write=functools.partial(_write_whole, BuiltIn.write, raw))
        return
    for name in ("tell", "seek", "write", "truncate", "read", "readall", "readinto"):
        own[name] = MethodType(vars(FileIO)[name], raw)
    if "a" not in mode:
        # The buffer has asked for the place, and so lost it.
        getattr(stream, "buffer", stream).seek(raw.tell())
