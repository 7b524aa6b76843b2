"""The interpreter's clean-up, by which an archive or a temporary file that is still open gets closed."""

import contextlib
import gc
import io
import sys
from _io import FileIO
from collections.abc import Iterable
from types import FunctionType
from typing import Any

from . import databases, seeking

_BUFFERS = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
# What has been finalized by hand must not be finalized again by being dropped.
_finalized: list[Any] = []


def finalize_objects() -> None:
    _call("flush", (sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__))
    # The collector closes in any order. Held here, a file outlives what writes into it.
    held = seeking.open_for_writing()
    if held:
        # It also cuts the weak link by which gzip's buffer writes.
        _call("flush", [it for it in gc.get_objects() if type(it) in _BUFFERS])
    _forget_modules()
    gc.collect()
    _finalize_survivors()
    databases.close_all()
    _call("flush", (*seeking.open_for_writing(), sys.stdout, sys.stderr, sys.__stdout__, sys.__stderr__))


def _forget_modules() -> None:
    own = []
    for name in reversed(sys.modules):
        own.append(name)
        if name == "__main__":
            break
    for name in own:
        del sys.modules[name]


def _finalize_survivors() -> None:
    """Something like a signal handler or a logger keeps them alive. Natively that goes too."""
    objects = gc.get_objects()
    kinds = {kind for kind in set(map(type, objects)) if hasattr(kind, "__del__")}
    if not kinds:
        return
    _finalized.extend(it for it in objects if type(it) in kinds and not gc.is_finalized(it))
    streams = [it for it in _finalized if issubclass(type(it), io.IOBase)]
    others = [it for it in _finalized if type(type(it).__del__) is FunctionType and not issubclass(type(it), io.IOBase)]
    # From the outside in: the script's own, the library's archives, the buffers, and the compressors.
    _call("__del__", sorted(others, key=lambda it: type(it).__module__ in sys.stdlib_module_names))
    _call("flush", [it for it in streams if type(it) in _BUFFERS])
    _call("close", [it for it in streams if not isinstance(it, (*_BUFFERS, FileIO))])
    _call("flush", [it for it in streams if type(it) in _BUFFERS])


def _call(method: str, objects: Iterable[Any]) -> None:
    for each in objects:
        # The script may have closed a stream, or put something of its own in its place.
        with contextlib.suppress(BaseException):
            getattr(each, method)()
