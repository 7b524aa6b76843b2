"""The interpreter's clean-up, by which an archive or a temporary file that is still open gets closed."""

import contextlib
import gc
import io
import sys
from _io import FileIO
from collections.abc import Iterable
from types import FunctionType, GeneratorType, ModuleType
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
    due = [it for it in _finalized if _is_due(type(it))]
    # The script's own objects may use its globals, so they come as early as they can.
    due.sort(key=lambda it: not _is_scripts(type(it)))
    buffers = [it for it in due if type(it) in _BUFFERS]
    for each in _holders_first(due):
        if not issubclass(type(each), io.IOBase):
            _call("__del__", [each])
        elif isinstance(each, _BUFFERS):
            _call("flush", [each])
        else:
            _call("close", [each])
    _call("flush", buffers)


def _is_due(kind: Any) -> bool:
    if issubclass(kind, io.IOBase):
        return not issubclass(kind, FileIO)
    return kind is GeneratorType or type(kind.__del__) is FunctionType


def _is_scripts(kind: type) -> bool:
    is_the_librarys = str(kind.__module__).partition(".")[0] in sys.stdlib_module_names
    return kind is GeneratorType or not (is_the_librarys or issubclass(kind, io.IOBase))


def _holders_first(objects: list[Any]) -> list[Any]:
    """As counting references would order them: an entry before its archive, and that before its file."""
    wanted, seen, done = set(map(id, objects)), set(), []
    waiting = [(it, False) for it in objects]
    while waiting:
        each, is_done = waiting.pop()
        if is_done:
            done.append(each)
        elif id(each) not in seen and not _leads_everywhere(each):
            seen.add(id(each))
            if id(each) in wanted:
                waiting.append((each, True))
            waiting.extend((it, False) for it in gc.get_referents(each) if gc.is_tracked(it))
    return done[::-1]


def _leads_everywhere(each: Any) -> bool:
    return issubclass(type(each), (ModuleType, FunctionType, type)) or (type(each) is dict and "__builtins__" in each)


def _call(method: str, objects: Iterable[Any]) -> None:
    for each in objects:
        # The script may have closed a stream, or put something of its own in its place.
        with contextlib.suppress(BaseException):
            getattr(each, method)()
