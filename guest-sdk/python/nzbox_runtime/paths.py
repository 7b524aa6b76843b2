"""How paths are spelled: the empty one, `~`, and names that are not UTF-8."""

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
    for name in ("chdir", "listdir", "readlink", "remove", "rmdir", "truncate", "unlink", "utime"):
        replace(os, **{name: _refusing_empty(getattr(posix, name), "path")})
    for function in (posix.rename, posix.replace, posix.symlink, link):
        replace(os, _refusing_empty(function, "src", "dst"))
    os.supports_follow_symlinks.update((os.link, os.utime))
    replace(posixpath, expanduser)
