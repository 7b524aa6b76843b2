"""The one user and group that the sandbox shows. WASI has none, and the host's are not told."""

import errno
import os
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any, NamedTuple

from . import unsupported
from .patch import assign, replace

# No real account has this id, so a script that names one is never told by accident that it got its way.
OWNER = 65533
_NAME = "nzbox"


class User(NamedTuple):
    pw_name: str
    pw_passwd: str
    pw_uid: int
    pw_gid: int
    pw_gecos: str
    pw_dir: str
    pw_shell: str


class Group(NamedTuple):
    gr_name: str
    gr_passwd: str
    gr_gid: int
    gr_mem: list[str]


def _user() -> User:
    return User(_NAME, "x", OWNER, OWNER, "", os.environ.get("HOME", "/"), "")


def _group() -> Group:
    return Group(_NAME, "x", OWNER, [])


def _lookup(known: object, entry: Callable[[], object]) -> Callable[[object], object]:
    def look_up(key: object) -> object:
        if key != known:
            raise KeyError(f"{key!r} not found: the sandbox shows no users or groups")
        return entry()

    return look_up


def _owner() -> int:
    return OWNER


def chown(path: Any, uid: int, gid: int, *, dir_fd: int | None = None, follow_symlinks: bool = True) -> None:
    os.stat(path, dir_fd=dir_fd, follow_symlinks=follow_symlinks)
    if not {uid, gid} <= {-1, OWNER}:
        raise PermissionError(errno.EPERM, unsupported.warn("change a file's owner"), path)


def lchown(path: Any, uid: int, gid: int) -> None:
    chown(path, uid, gid, follow_symlinks=False)


def install() -> None:
    replace(os, chown, lchown, fchown=chown, getuid=_owner, geteuid=_owner, getgid=_owner, getegid=_owner)
    replace(os, getgroups=lambda: [OWNER], getlogin=lambda: _NAME)
    pwd, grp = (module_from_spec(ModuleSpec(name, None)) for name in ("pwd", "grp"))
    replace(pwd, getpwuid=_lookup(OWNER, _user), getpwnam=_lookup(_NAME, _user), getpwall=lambda: [_user()])
    replace(grp, getgrgid=_lookup(OWNER, _group), getgrnam=_lookup(_NAME, _group), getgrall=lambda: [_group()])
    assign(pwd, struct_passwd=User)
    assign(grp, struct_group=Group)
    sys.modules.update(pwd=pwd, grp=grp)
