"""The interpreter's clean-up, by which an archive or a temporary file that is still open gets closed."""

import contextlib
import gc
import io
import sys
from _io import FileIO
from collections.abc import Container, Iterable, Iterator
from types import FunctionType, GeneratorType, ModuleType
from typing import Any

from . import databases, seeking

_BUFFERS = (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom)
# Bounds on the search for what an object writes into, which must not take much time or memory.
_MOST_STEPS, _MOST_ATTRIBUTES, _MOST_LAYERS = 3, 100, 8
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
    streams = [it for it in _finalized if issubclass(type(it), io.IOBase) and not issubclass(type(it), FileIO)]
    written_in_python = [it for it in _finalized if type(type(it).__del__) is FunctionType]
    others = [it for it in written_in_python if not issubclass(type(it), io.IOBase)]
    # From the outside in: the script's own, which may use anything, and then the library's archives and streams.
    _call("__del__", [it for it in others if not _is_the_librarys(it)])
    _call("__del__", [it for it in _finalized if type(it) is GeneratorType])
    for each in _holders_first([*filter(_is_the_librarys, others), *streams]):
        _call("flush" if type(each) in _BUFFERS else "__del__", [each])
    _call("flush", [it for it in streams if type(it) in _BUFFERS])


def _is_the_librarys(each: Any) -> bool:
    return str(type(each).__module__).partition(".")[0] in sys.stdlib_module_names


def _holders_first(objects: list[Any]) -> list[Any]:
    """As counting references would order them: an entry before its archive, and that before its file."""
    layers = dict.fromkeys(map(id, objects), 0)
    links = [(id(holder), held) for holder in objects for held in _held_by(holder, layers)]
    mutual = {(held, holder) for holder, held in links}
    links = [link for link in links if link not in mutual]
    for _ in range(_MOST_LAYERS):
        for holder, held in links:
            layers[held] = max(layers[held], layers[holder] + 1)
    return sorted(objects, key=lambda it: layers[id(it)])


def _held_by(holder: Any, wanted: Container[int]) -> Iterator[int]:
    reached = [holder]
    for _ in range(_MOST_STEPS):
        attributes = gc.get_referents(*reached)[:_MOST_ATTRIBUTES]
        yield from (id(it) for it in attributes if id(it) in wanted)
        reached = [it for it in attributes if id(it) not in wanted and _may_be_a_wrapper(it)]


def _may_be_a_wrapper(each: Any) -> bool:
    if type(each) is dict:
        return len(each) <= _MOST_ATTRIBUTES and "__builtins__" not in each
    return not (issubclass(type(each), (ModuleType, FunctionType, type)) or hasattr(type(each), "__len__"))


def _call(method: str, objects: Iterable[Any]) -> None:
    for each in objects:
        # The script may have closed a stream, or put something of its own in its place.
        with contextlib.suppress(BaseException):
            getattr(each, method)()
