"""How paths are spelled: the empty one, relative ones, `~`, and names that are not UTF-8."""

import contextlib
import errno
import functools
import os
import posix
import posixpath
from collections.abc import Callable
from typing import Any

from wit_world.imports import parity

from .patch import replace

# The host spells a byte that is not UTF-8 as a private-use character. Python makes a surrogate of it.
_STRAY_BYTES = {0xDC00 + byte: 0x10FE00 + byte for byte in range(0x80, 0x100)}
_expanduser = posixpath.expanduser
# The names in the working folder's path, once the script has changed it.
_working_names: set[str] = set()


def not_found(path: Any, other: Any = None) -> OSError:
    return OSError(errno.ENOENT, os.strerror(errno.ENOENT), path, None, other)


def for_host(path: Any) -> str:
    text = path if type(path) is str else os.fsdecode(path)
    if not text:
        raise not_found(os.fspath(path))
    if "\0" in text:
        raise ValueError("embedded null character in path")
    # Any other surrogate has to fail here. In a call to the host it would be a trap.
    return text if text.isascii() else text.translate(_STRAY_BYTES).encode().decode()


def _refusing_empty(function: Callable[..., Any], *names: str) -> Callable[..., Any]:
    """WASI's C library takes the empty path for the working folder."""

    @functools.wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        paths = arguments[: len(names)]
        if len(paths) < len(names):
            paths += tuple(options[name] for name in names if name in options)
        for path in paths:
            if isinstance(path, str | bytes) and not path:
                raise not_found(*paths)
        return function(*arguments, **options)

    return checked


def chdir(path: Any) -> None:
    """To WASI's C library the working folder is only a text. It must not lead through what may go away."""
    try:
        posix.chdir(path)
        real = os.path.realpath(posix.getcwd())
    except FileNotFoundError:
        # There is a way up out of a deleted folder.
        if os.fsdecode(path).partition("/")[0] != "..":
            raise
        real = os.path.realpath(os.fsdecode(path))
    posix.chdir(real)
    _working_names.clear()
    _working_names.update(real.split("/"), (".", ".."))


def taking_the_working_folder_along(rename: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(rename)
    def renamed(src: Any, dst: Any, **folders: Any) -> None:
        if not _working_names or os.fsdecode(src).rstrip("/").rpartition("/")[2] not in _working_names:
            return rename(src, dst, **folders)
        old, new = _real_place(src, folders.get("src_dir_fd")), _real_place(dst, folders.get("dst_dir_fd"))
        rename(src, dst, **folders)
        if (working := posix.getcwd() + "/").startswith(old + "/"):
            # It may have been deleted before.
            with contextlib.suppress(OSError):
                chdir(new + working.removeprefix(old))

    return renamed


def _real_place(path: Any, dir_fd: int | None) -> str:
    from .files import absolute

    folder, name = os.path.split(absolute(path, dir_fd).rstrip("/"))
    return os.path.join(os.path.realpath(folder), name)


def link(src: Any, dst: Any, *, follow_symlinks: bool = False, **folders: Any) -> None:
    """WASI cannot follow a symbolic link here. Nor did Linux before Python 3.14, unless it was told to."""
    if follow_symlinks and folders.get("src_dir_fd") is None and os.path.islink(src):
        src = os.path.realpath(src)
    posix.link(src, dst, **folders)


def expanduser(path: Any) -> Any:
    """`~` is the user's folder where that is granted, and elsewhere the extension's private one."""
    expanded, rest = _expanduser(path), os.fsdecode(path)[1:]
    if expanded == os.fspath(path) or not rest.startswith("/") or not parity.is_ungranted_in_home(for_host(expanded)):
        return expanded
    private = os.environ.get("TMPDIR", "") + rest
    return private if isinstance(expanded, str) else os.fsencode(private)


def install() -> None:
    for name in ("listdir", "readlink", "remove", "rmdir", "truncate", "unlink", "utime"):
        replace(os, **{name: _refusing_empty(getattr(posix, name), "path")})
    replace(os, _refusing_empty(chdir, "path"))
    for rename in (posix.rename, posix.replace):
        replace(os, _refusing_empty(taking_the_working_folder_along(rename), "src", "dst"))
    for function in (posix.symlink, link):
        replace(os, _refusing_empty(function, "src", "dst"))
    os.supports_follow_symlinks.update((os.link, os.utime))
    replace(posixpath, expanduser)
