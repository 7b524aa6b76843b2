"""The interpreter's clean-up, by which an archive or a temporary file that is still open gets closed."""

import contextlib
import gc
import io
import sys
import weakref
from collections.abc import Iterable
from types import FunctionType, ModuleType
from typing import Any

from . import files

# A `__del__` may need these, and none of them holds a file.
_CLEARED_LAST = (ModuleType, FunctionType, type, str, bytes, int, float)


class _Marker:
    """Lies among the script's globals, to show whether they are gone."""


def finalize_objects() -> None:
    # The collector closes in any order. Held here, a file outlives what writes into it.
    held = files.open_for_writing()
    if held:
        # It also cuts the weak link by which gzip's buffer writes.
        _flush(it for it in gc.get_objects() if type(it) in (io.TextIOWrapper, io.BufferedWriter))
        _flush(held)
    marker = _forget_modules()
    gc.collect()
    if marker():
        # Something like a signal handler keeps them alive.
        for names in gc.get_referrers(marker()):
            if type(names) is dict:
                _clear(names)
        gc.collect()
    _flush(files.open_for_writing())


def _forget_modules() -> weakref.ref[_Marker]:
    marker, own = _Marker(), []
    for name in reversed(sys.modules):
        own.append(name)
        if name == "__main__":
            with contextlib.suppress(TypeError):
                vars(sys.modules[name])["__nzbox_marker__"] = marker
            break
    for name in own:
        del sys.modules[name]
    return weakref.ref(marker)


def _clear(names: dict[str, Any]) -> None:
    # The latest first, since it may use the earlier ones.
    for name in reversed(list(names)):
        if name != "__builtins__" and not issubclass(type(names.get(name)), _CLEARED_LAST):
            names[name] = None


def _flush(streams: Iterable[Any]) -> None:
    for stream in streams:
        with contextlib.suppress(Exception):
            stream.flush()
