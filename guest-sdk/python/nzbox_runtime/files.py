"""File modes, which WASI lacks, and the rest that `open` and `os` need in order to act as they do natively."""

import builtins
import contextlib
import errno
import functools
import io
import operator
import os
import posix
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from componentize_py_types import Err
from wit_world.imports import files as host
from wit_world.imports import owners, parity

from . import seeking
from .patch import assign, replace
from .paths import for_host, not_found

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
_opened_paths: dict[int, str] = {}
# None while the host's own umask applies.
_umask: int | None = None
_has_host = False


def absolute(path: Any, dir_fd: int | None = None) -> str:
    """Unlike `os.path.abspath`, this leaves `..` to the host, which knows about links."""
    if isinstance(path, int):
        return _path_of(path)
    text = for_host(path)
    if text[0] == "/":
        return text
    return f"{os.getcwd() if dir_fd is None else _path_of(dir_fd)}/{text}"


def _path_of(descriptor: int) -> str:
    inode = posix.fstat(descriptor).st_ino
    if descriptor in _opened_paths:
        path = _opened_paths[descriptor]
        if posix.stat(path).st_ino == inode:
            return path
    raise FileNotFoundError(errno.ENOENT, "the open file has no name any more")


def as_os_error(error: Err[host.Error], path: Any) -> OSError:
    # Its traceback is a cycle. That would keep the script's frames alive, and the files in them open.
    error.__traceback__ = None
    code = seeking.exact_code(_ERRNO[error.value])
    return OSError(code, os.strerror(code), path if isinstance(path, int) else os.fspath(path))


def stat(path: Any, *, dir_fd: int | None = None, follow_symlinks: bool = True) -> os.stat_result:
    if isinstance(path, int):
        return fstat(path)
    if not _has_host:
        return posix.stat(path, dir_fd=dir_fd, follow_symlinks=follow_symlinks)
    try:
        fields, times = parity.stat(absolute(path, dir_fd), bool(follow_symlinks))
    except Err as error:
        raise as_os_error(error, path) from None
    accessed, modified, changed = times[0] * 10**9 + times[1], times[2] * 10**9 + times[3], times[4] * 10**9 + times[5]
    exact = (accessed / 1e9, modified / 1e9, changed / 1e9, accessed, modified, changed)
    return os.stat_result((*fields, *times[::2], *exact, 4096, (fields[6] + 511) // 512, 0))


def lstat(path: Any, *, dir_fd: int | None = None) -> os.stat_result:
    return stat(os.fspath(path), dir_fd=dir_fd, follow_symlinks=False)


def fstat(fd: int) -> os.stat_result:
    found = posix.fstat(fd)
    # A standard stream has no name, nor has an open file that has been deleted.
    with contextlib.suppress(OSError):
        return stat(_path_of(fd)) if _has_host else found
    reduced: Any = found.__reduce__()
    fields, named = reduced[1]
    return os.stat_result((fields[0] | 0o600, *fields[1:4], os.geteuid(), os.getegid(), *fields[6:]), named)


def chown(path: Any, uid: int, gid: int, *, dir_fd: int | None = None, follow_symlinks: bool = True) -> None:
    try:
        owners.set_owner(absolute(path, dir_fd), bool(follow_symlinks), _id_or_none(uid), _id_or_none(gid))
    except Err as error:
        raise as_os_error(error, path) from None


def _id_or_none(number: int) -> int | None:
    if not -1 <= operator.index(number) <= 0xFFFF_FFFF:
        raise OverflowError("the id is out of range")
    return None if number in (-1, 0xFFFF_FFFF) else number


def lchown(path: Any, uid: int, gid: int) -> None:
    chown(path, uid, gid, follow_symlinks=False)


class statvfs_result(NamedTuple):
    f_bsize: int
    f_frsize: int
    f_blocks: int
    f_bfree: int
    f_bavail: int
    f_files: int
    f_ffree: int
    f_favail: int
    f_flag: int
    f_namemax: int

    @property
    def f_fsid(self) -> int:
        return 0


def statvfs(path: Any) -> statvfs_result:
    try:
        return statvfs_result(*parity.measure_disk(absolute(path)))
    except Err as error:
        raise as_os_error(error, path) from None


def chmod(path: Any, mode: int, *, dir_fd: int | None = None, follow_symlinks: bool = True) -> None:
    whole = absolute(path, dir_fd)
    if not follow_symlinks and os.path.islink(whole):
        raise NotImplementedError("chmod: follow_symlinks unavailable on this platform")
    try:
        host.set_mode(whole, mode & 0o7777)
    except Err as error:
        raise as_os_error(error, path) from None


def access(path: Any, mode: int, *, dir_fd: int | None = None, follow_symlinks: bool = True, **how: bool) -> bool:
    if not _has_host:
        return posix.access(path, mode)
    wishes = (bool(mode & wish) for wish in (os.R_OK, os.W_OK, os.X_OK))
    try:
        return parity.access(absolute(os.fspath(path), dir_fd), bool(follow_symlinks), *wishes)
    except OSError:
        return False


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
    with contextlib.suppress(OSError):
        by_acl = parity.default_mode(os.path.dirname(path.rstrip("/")))
        allowed = ~_umask_in_force() if by_acl is None else by_acl
        chmod(path, stat(path).st_mode & 0o7000 | wanted & allowed & 0o777)


def mkdir(path: Any, mode: int = 0o777, *, dir_fd: int | None = None) -> None:
    if not os.fspath(path):
        raise not_found(path)
    posix.mkdir(path, mode, dir_fd=dir_fd)
    if mode != 0o777 or _umask is not None:
        _give_first_mode(absolute(path, dir_fd), mode)


def _open_descriptor(path: Any, flags: int, mode: int = 0o777, *, dir_fd: int | None = None) -> int:
    if not os.fspath(path):
        raise not_found(path)
    is_new = flags & os.O_CREAT and (flags & os.O_EXCL or not os.path.exists(absolute(path, dir_fd)))
    # On WASI, O_RDWR has this bit too.
    if not flags & os.O_WRONLY:
        flags &= ~os.O_APPEND
    descriptor = posix.open(path, flags, mode, dir_fd=dir_fd)
    seeking.note_opened(descriptor, bool(flags & os.O_APPEND))
    _opened_paths[descriptor] = whole = absolute(path, dir_fd)
    if is_new:
        _give_first_mode(whole, mode)
    return descriptor


def _open_stream(
    file: Any,
    mode: str,
    buffering: int = -1,
    encoding: str | None = None,
    errors: str | None = None,
    newline: str | None = None,
    closefd: bool = True,
    opener: Any = None,
) -> Any:
    if buffering == 0 and "b" in mode and encoding is errors is newline is None:
        return seeking.FileIO(file, mode, closefd, opener)
    stream = _wasi_open(file, mode, buffering, encoding, errors, newline, closefd, opener)
    seeking.keep_under(stream, file, mode, opener)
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
    file = os.fspath(file) if isinstance(file, os.PathLike) else file
    if isinstance(file, str | bytes) and not file:
        raise not_found(file)
    if file == os.devnull:
        return _Nothing() if "b" in mode else io.TextIOWrapper(_Nothing(), "utf-8", "replace")
    if isinstance(file, str) and file in _STANDARD_STREAMS:
        file, options["closefd"] = _STANDARD_STREAMS[file], False
    if file in _STANDARD_STREAMS.values():
        # Appending begins with a seek, and WASI refuses that with an error that Python does not expect.
        mode = mode.replace("a", "w")
    is_named = not isinstance(file, int) and not options.get("opener")
    needs_mode = _umask is not None and is_named and "r" not in mode and not os.path.exists(file)
    stream = _open_stream(file, mode, *arguments, **options)
    if is_named:
        _opened_paths[stream.fileno()] = absolute(file)
    if needs_mode:
        _give_first_mode(absolute(file), 0o666)
    return stream


class DirEntry:
    """`os.DirEntry`, with a mode in its `stat`. Without one, `shutil.copytree` would make unreadable files."""

    __slots__ = ("_entry", "_folder", "_seen", "name", "path")
    __class_getitem__ = classmethod(type(list[int]))  # type: ignore[var-annotated]

    def __init__(self, entry: Any, folder: int | None) -> None:
        self._entry, self._folder, self.name, self.path = entry, folder, entry.name, entry.path
        self._seen: dict[bool, os.stat_result] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._entry, name)

    def __fspath__(self) -> Any:
        return self.path

    def __repr__(self) -> str:
        return repr(self._entry)

    def is_dir(self, *, follow_symlinks: bool = True) -> Any:
        return self._entry.is_dir(follow_symlinks=follow_symlinks)

    def stat(self, *, follow_symlinks: bool = True) -> os.stat_result:
        follows = follow_symlinks and self._entry.is_symlink()
        if follows not in self._seen:
            self._seen[follows] = stat(self.path, dir_fd=self._folder, follow_symlinks=follows)
        return self._seen[follows]


class _Listing(Iterator[DirEntry]):
    def __init__(self, path: Any = None) -> None:
        if isinstance(path, str | bytes) and not path:
            raise not_found(path)
        # All at once, or a file that the script renames on the way would come up again.
        self._entries, self._folder = iter(list(posix.scandir(path))), path if isinstance(path, int) else None

    def __next__(self) -> DirEntry:
        return DirEntry(next(self._entries), self._folder)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def close(self) -> None:
        self._entries = iter(())


def install() -> None:
    replace(os, stat, lstat, fstat, chmod, access, umask, mkdir, fchmod=chmod, open=_open_descriptor)
    replace(os, chown, lchown, statvfs, fchown=chown, fstatvfs=statvfs)
    replace(os, seeking.lseek, seeking.read, seeking.write)
    assign(os, DirEntry=DirEntry, scandir=_Listing, statvfs_result=statvfs_result)
    os.supports_follow_symlinks.update((os.stat, os.chown, os.access))
    replace(builtins, open)
    assign(io, open=builtins.open, FileIO=seeking.FileIO)


def use_host_modes() -> None:
    """A call to the host before the snapshot would trap."""
    global _has_host
    _has_host = True
    _opened_paths.clear()
    # Only now, or `shutil.rmtree` would have chosen its slower way, by descriptors.
    for functions in (os.supports_dir_fd, os.supports_fd):
        functions.update([getattr(os, function.__name__) for function in functions])
