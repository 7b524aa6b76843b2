"""Loads the standard library. Its files are not in the component, so a run has only what the snapshot holds."""

import atexit
import importlib
import os
import pkgutil
import sys
import warnings

from .patch import assign, replace

# Tools for a terminal or a desktop, and modules that act when they are imported.
_LEFT_OUT = {"__main__", "_pyrepl", "antigravity", "ensurepip", "idlelib", "pydoc_data", "this", "turtledemo", "venv"}
# Parts of multiprocessing that fail to import with another error than ImportError.
_LEFT_OUT |= {"popen_fork", "popen_spawn_posix"}


def load() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in sorted(sys.stdlib_module_names):
            _load_with_submodules(name)
    _keep_off_the_host()
    _pass_for_linux()
    _spare_each_run_the_clean_up()


def _load_with_submodules(name: str) -> None:
    if name.rpartition(".")[2] in _LEFT_OUT:
        return
    try:
        module = importlib.import_module(name)
    except ImportError:
        # It is for another system, or needs C code that this build of CPython lacks.
        return
    for found in pkgutil.iter_modules(getattr(module, "__path__", [])):
        _load_with_submodules(f"{name}.{found.name}")


def _spare_each_run_the_clean_up() -> None:
    """There are no child processes to end, and the handler that logging starts with keeps nothing back."""
    import logging
    import multiprocessing.util

    atexit.unregister(vars(multiprocessing.util)["_exit_function"])
    vars(logging)["_handlerList"].clear()


class _Platform(str):
    """It is also equal to "wasi", by which scripts know the sandbox."""

    def __eq__(self, other: object) -> bool:
        return other in ("linux", "wasi") if type(other) is str else self is other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def _pass_for_linux() -> None:
    """A script would skip in silence what it does on Linux. The library has made its own choices by now."""
    import platform

    _, *rest = os.uname()
    system = os.uname_result(("Linux", *rest))
    assign(sys, platform=_Platform("linux"))
    replace(os, uname=lambda: system)
    assign(platform, _uname_cache=None)


def _keep_off_the_host() -> None:
    """A look at a file outside the grants is logged as a denial, so the library must not look by itself."""
    import mimetypes
    import platform
    import sysconfig
    import uuid
    import zoneinfo

    mimetypes.knownfiles.clear()
    mimetypes.init()
    # This imports a module of build settings.
    sysconfig.get_config_vars()
    assign(uuid, _GETTERS=[])
    assign(vars(platform)["_Processor"], from_subprocess=str)
    # Only a script that asks for a zone by name looks here, and the denial then says what to grant.
    zoneinfo.reset_tzpath(["/usr/share/zoneinfo"])
