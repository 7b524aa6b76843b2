"""File modes, which WASI lacks, and the rest that `open` and `os` need in order to act as they do natively."""

import builtins
import contextlib
import errno
import functools
import genericpath
import io
import os
import posix
import stat as kinds
import weakref
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import IO, Any, Self

from componentize_py_types import Err
from wit_world.imports import files as host
from wit_world.imports import parity

from .identity import OWNER
from .patch import assign, replace

_ERRNO = {
    host.Error.NOT_FOUND: errno.ENOENT,
    host.Error.DENIED: errno.EACCES,
    host.Error.ALREADY_EXISTS: errno.EEXIST,
    host.Error.NOT_A_DIRECTORY: errno.ENOTDIR,
    host.Error.IS_A_DIRECTORY: errno.EISDIR,
    host.Error.NO_SPACE: errno.ENOSPC,
    host.Error.INVALID: errno.EINVAL,
    host.Error.IO: errno.EIO,
}
_STANDARD_STREAMS = {"/dev/stdin": 0, "/dev/stdout": 1, "/dev/stderr": 2}

_wasi_open = io.open
# The host's calls take paths, so each descriptor's is kept.
_opened_paths: dict[int, Any] = {}
_written: weakref.WeakSet[IO[Any]] = weakref.WeakSet()
# None while the host's own umask applies.
_umask: int | None = None
_has_host = False


def absolute(path: Any, dir_fd: int | None = None) -> str:
    """Unlike `os.path.abspath`, this leaves `..` to the host, which knows about links."""
    if isinstance(path, int):
        return _path_of(path)
    text = os.fsdecode(path)
    if not text or text[0] == "/":
        return text
    return f"{os.getcwd() if dir_fd is None else _path_of(dir_fd)}/{text}"


def _path_of(descriptor: int) -> str:
    inode = posix.fstat(descriptor).st_ino
    if descriptor in _opened_paths:
        path = absolute(_opened_paths[descriptor])
        if posix.stat(path).st_ino == inode:
            return path
    raise FileNotFoundError(errno.ENOENT, "the open file has no name any more")


def _exact_code(rough: int) -> int:
    return int(getattr(errno, parity.last_error() or "", rough))


def as_os_error(error: Err[host.Error], path: Any) -> OSError:
    code = _exact_code(_ERRNO[error.value]) if path != "" else errno.ENOENT
    return OSError(code, os.strerror(code), path if isinstance(path, int) else os.fspath(path))


def _with_mode(result: os.stat_result, path: Any, dir_fd: int | None = None) -> os.stat_result:
    if not _has_host:
        return result
    try:
        bits = 0o777 if kinds.S_ISLNK(result.st_mode) else host.mode(absolute(path, dir_fd))
    except (Err, OSError):
        # A standard stream, or an open file that has been deleted.
        bits = 0o600
    reduced: Any = result.__reduce__()
    fields, named = reduced[1]
    return os.stat_result((fields[0] | bits, *fields[1:4], OWNER, OWNER, *fields[6:]), named)


def stat(path: Any, *, dir_fd: int | None = None, follow_symlinks: bool = True) -> os.stat_result:
    return _with_mode(posix.stat(path, dir_fd=dir_fd, follow_symlinks=follow_symlinks), path, dir_fd)


def lstat(path: Any, *, dir_fd: int | None = None) -> os.stat_result:
    return stat(path, dir_fd=dir_fd, follow_symlinks=False)


def fstat(fd: int) -> os.stat_result:
    return _with_mode(posix.fstat(fd), fd)


def chmod(path: Any, mode: int, *, dir_fd: int | None = None, follow_symlinks: bool = True) -> None:
    whole = absolute(path, dir_fd)
    if not follow_symlinks and os.path.islink(whole):
        raise NotImplementedError("chmod: follow_symlinks unavailable on this platform")
    try:
        host.set_mode(whole, mode & 0o7777)
    except Err as error:
        raise as_os_error(error, path) from None


def access(path: Any, mode: int, *, effective_ids: bool = False, **how: Any) -> bool:
    try:
        bits = stat(path, **how).st_mode
    except OSError:
        return False
    return all(bits & bit for wish, bit in ((os.R_OK, 0o444), (os.W_OK, 0o222), (os.X_OK, 0o111)) if mode & wish)


def umask(mask: int, /) -> int:
    global _umask
    previous = _umask_in_force()
    _umask = None if mask & 0o777 == _host_umask() else mask & 0o777
    return previous


@functools.cache
def _host_umask() -> int:
    return parity.umask()


def _umask_in_force() -> int:
    return _host_umask() if _umask is None else _umask


def _give_first_mode(path: str, wanted: int) -> None:
    """The host makes everything with the widest mode that its umask allows."""
    # Some drives have no modes, and natively that does not stop a file from being made.
    with contextlib.suppress(Err):
        by_acl = parity.default_mode(os.path.dirname(path.rstrip("/")))
        allowed = ~_umask_in_force() if by_acl is None else by_acl
        host.set_mode(path, host.mode(path) & 0o7000 | wanted & allowed & 0o777)


def mkdir(path: Any, mode: int = 0o777, *, dir_fd: int | None = None) -> None:
    posix.mkdir(path, mode, dir_fd=dir_fd)
    if mode != 0o777 or _umask is not None:
        _give_first_mode(absolute(path, dir_fd), mode)


def _open_descriptor(path: Any, flags: int, mode: int = 0o777, *, dir_fd: int | None = None) -> int:
    is_new = flags & os.O_CREAT and (flags & os.O_EXCL or not os.path.exists(absolute(path, dir_fd)))
    descriptor = posix.open(path, flags, mode, dir_fd=dir_fd)
    _opened_paths[descriptor] = whole = absolute(path, dir_fd)
    if is_new:
        _give_first_mode(whole, mode)
    return descriptor


def _write_exactly(write: Callable[[Any, Any], int], target: Any, data: Any) -> int:
    """WASI's C library calls every failed write an I/O error, also on a full disk."""
    try:
        return write(target, data)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
    code = _exact_code(errno.EIO)
    raise OSError(code, os.strerror(code))


class FileIO(io.FileIO):
    def write(self, data: Any, /) -> int:
        return _write_exactly(io.FileIO.write, self, data)


def _open_stream(file: Any, mode: str, *arguments: Any, **options: Any) -> Any:
    if mode in ("r", "rb", "rt"):
        return _wasi_open(file, mode, *arguments, **options)
    if "b" in mode and options.get("buffering", arguments[0] if arguments else -1) == 0 and len(arguments) < 2:
        name = file if isinstance(file, int) else os.fspath(file)
        return FileIO(name, mode, options.get("closefd", True), options.get("opener"))
    stream = _wasi_open(file, mode, *arguments, **options)
    raw = getattr(getattr(stream, "buffer", stream), "raw", None)
    if raw is not None:
        # The buffer looks the method up on each write.
        raw.write = functools.partial(_write_exactly, io.FileIO.write, raw)
    return stream


class _Nothing(io.RawIOBase):
    """`/dev/null`. The sandbox opens no devices."""

    name = os.devnull

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return 0

    def write(self, data: Any) -> int:
        return memoryview(data).nbytes


def open(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
    if file == os.devnull:
        return _Nothing() if "b" in mode else io.TextIOWrapper(_Nothing(), "utf-8", "replace")
    if isinstance(file, str) and file in _STANDARD_STREAMS:
        file, options["closefd"] = _STANDARD_STREAMS[file], False
    is_named = not isinstance(file, int) and not options.get("opener")
    needs_mode = _umask is not None and is_named and "r" not in mode and not os.path.exists(file)
    stream = _open_stream(file, mode, *arguments, **options)
    if is_named:
        _opened_paths[stream.fileno()] = file
    if needs_mode:
        _give_first_mode(absolute(file), 0o666)
    if "r" not in mode or "+" in mode:
        _written.add(stream)
    return stream


def flush_all() -> None:
    """A process does this as it ends, and scripts rely on it."""
    if _written:
        for stream in list(_written):
            with contextlib.suppress(OSError, ValueError):
                stream.flush()


class DirEntry:
    """`os.DirEntry`, with a mode in its `stat`. Without one, `shutil.copytree` would make unreadable files."""

    __slots__ = ("_entry", "name", "path")
    __class_getitem__ = classmethod(type(list[int]))  # type: ignore[var-annotated]

    def __init__(self, entry: Any) -> None:
        self._entry, self.name, self.path = entry, entry.name, entry.path

    def __getattr__(self, name: str) -> Any:
        return getattr(self._entry, name)

    def __fspath__(self) -> Any:
        return self.path

    def __repr__(self) -> str:
        return repr(self._entry)

    def is_dir(self, *, follow_symlinks: bool = True) -> Any:
        return self._entry.is_dir(follow_symlinks=follow_symlinks)

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        return _with_mode(self._entry.stat(follow_symlinks=follow_symlinks), self.path)


class _Listing(Iterator[DirEntry]):
    def __init__(self, path: Any = None) -> None:
        self._entries = posix.scandir(path)

    def __next__(self) -> DirEntry:
        return DirEntry(next(self._entries))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._entries.close()


def install() -> None:
    # os.path.exists, isdir and getsize need no mode, and are spared the second call to the host.
    assign(genericpath, os=SimpleNamespace(**vars(os)))
    replace(os, stat, lstat, fstat, chmod, access, umask, mkdir, fchmod=chmod, open=_open_descriptor)
    replace(os, write=functools.partial(_write_exactly, posix.write))
    assign(os, DirEntry=DirEntry, scandir=_Listing)
    os.supports_follow_symlinks.add(os.stat)
    replace(builtins, open)
    assign(io, open=builtins.open)


def use_host_modes() -> None:
    """A call to the host before the snapshot would trap."""
    global _has_host
    _has_host = True
    _opened_paths.clear()
