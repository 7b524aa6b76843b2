"""Keeps compiled regular expressions from one run to the next, beside the bytecode.

Compiling is done in Python, and can take a third of a run. Its result depends on the pattern and the flags alone.
"""

import _sre  # type: ignore[import-not-found]
import contextlib
import marshal
import re
import sys
import types
from typing import Any

from . import stash
from .patch import assign

_FILE = "patterns"
_MAX_BYTES = 8 << 20
# Compiling these may warn, and must do so in each run.
_SET_OPERATORS = re.compile(r"\[\[|--|&&|~~|\|\|")

_Key = tuple[str | bytes, int]


class _Known(dict[tuple[type, Any, int], Any]):
    """Stands in for the cache of `re`, which asks it just before it compiles. So no frame is added to a warning."""

    stored: dict[_Key, bytes] | None = None
    missed: _Key | None = None
    has_news = False

    def pop(self, key: tuple[type, Any, int], default: Any = None, /) -> Any:
        self.missed = None
        kind, pattern, flags = key
        if key in self or kind not in (str, bytes) or type(flags) is not int or flags & re.DEBUG.value:
            return super().pop(key, default)
        if self.stored is None:
            found = stash.load(_FILE)
            self.stored = found if isinstance(found, dict) else {}
        with contextlib.suppress(KeyError, EOFError, ValueError, TypeError, RuntimeError, OverflowError):
            compiled = _sre.compile(pattern, *marshal.loads(self.stored[pattern, flags]))
            _used[pattern, flags] = self.stored[pattern, flags]
            return compiled
        self.missed = pattern, flags
        return default


_known = _Known()
_used: dict[_Key, bytes] = {}


def _compile_and_note(pattern: Any, flags: int, code: list[int], *groups: Any) -> Any:
    compiled, key, _known.missed = _sre.compile(pattern, flags, code, *groups), _known.missed, None
    # Others call the compiler too, past the cache.
    is_for_cache = sys._getframe(2).f_code is vars(re)["_compile"].__code__
    if is_for_cache and key and key[0] is pattern and len(_used) < 10_000 and not _may_warn(pattern):
        _used[key], _known.has_news = marshal.dumps((int(flags), list(map(int, code)), *groups)), True
    return compiled


def _may_warn(pattern: str | bytes) -> bool:
    return bool(_SET_OPERATORS.search(pattern if isinstance(pattern, str) else pattern.decode("latin-1")))


def install() -> None:
    _known.update(vars(re)["_cache"])
    assign(re, _cache=_known)
    assign(vars(re)["_compiler"], _sre=types.SimpleNamespace(**{**vars(_sre), "compile": _compile_and_note}))


def save() -> None:
    """Only this run's are kept, so those that are made from a download's name do not pile up."""
    if _known.has_news and sum(len(pattern) + len(code) for (pattern, _), code in _used.items()) <= _MAX_BYTES:
        stash.save(_FILE, _used)
