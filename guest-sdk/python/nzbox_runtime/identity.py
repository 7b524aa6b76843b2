"""The host's users and groups, which WASI does not tell."""

import functools
import operator
import os
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from typing import Any, NamedTuple

from wit_world.imports import owners, parity

from . import unsupported
from .patch import assign, replace

_has_host = False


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


def _current() -> owners.Identity:
    return owners.current() if _has_host else owners.Identity(0, 0, [])


@functools.cache
def _users() -> list[User]:
    return [User(it.name, "x", it.id, it.group, "", it.folder, "") for it in owners.users()]


@functools.cache
def _groups() -> list[Group]:
    return [Group(it.name, "x", it.id, it.members) for it in owners.groups()]


def _lookup(function: str, entries: Callable[[], Sequence[Any]], key_name: str) -> Callable[[Any], Any]:
    is_by_name = key_name == "name"

    def look_up(key: Any) -> Any:
        if is_by_name and not isinstance(key, str):
            raise TypeError(f"{function}() argument must be str, not {type(key).__name__}")
        key = key if is_by_name else operator.index(key)
        for entry in entries() if _has_host else ():
            if entry[0 if is_by_name else 2] == key:
                return entry
        if _has_host and parity.has_other_accounts():
            unsupported.warn(f"see users and groups that are not in /etc/passwd or /etc/group ({key!r})")
        raise KeyError(f"{function}(): {key_name} not found: {key!r}")

    return look_up


def getgrouplist(user: str, group: int, /) -> list[int]:
    return list(dict.fromkeys([group, *(it.gr_gid for it in _groups() if user in it.gr_mem)]))


def install() -> None:
    pwd, grp = (module_from_spec(ModuleSpec(name, None)) for name in ("pwd", "grp"))
    replace(pwd, getpwuid=_lookup("getpwuid", _users, "uid"), getpwnam=_lookup("getpwnam", _users, "name"))
    replace(grp, getgrgid=_lookup("getgrgid", _groups, "gid"), getgrnam=_lookup("getgrnam", _groups, "name"))
    assign(pwd, struct_passwd=User, getpwall=lambda: list(_users()))
    assign(grp, struct_group=Group, getgrall=lambda: list(_groups()))
    sys.modules.update(pwd=pwd, grp=grp)

    replace(os, **dict.fromkeys(("getuid", "geteuid"), lambda: _current().user))
    replace(os, **dict.fromkeys(("getgid", "getegid"), lambda: _current().group))
    replace(os, getgrouplist, getgroups=lambda: _current().groups, getlogin=lambda: pwd.getpwuid(os.getuid()).pw_name)


def use_host_accounts() -> None:
    """A call to the host before the snapshot would trap."""
    global _has_host
    _has_host = True
