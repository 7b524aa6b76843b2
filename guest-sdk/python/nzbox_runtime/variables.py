"""`os.environ`. The host is told when a script looks for a variable that is not there."""

import os
import sys
from typing import NoReturn

from wit_world.imports import parity

from .patch import assign, replace

# For scripts that look for a program by themselves. The host then sees what they were after.
_PATH = "/usr/local/bin:/usr/bin:/bin"


class _Variables(dict[str, str]):
    has_host = False

    def __missing__(self, name: str) -> NoReturn:
        if self.has_host and name.isascii() and (name.startswith("NZB") or _is_asked_by_script()):
            parity.missed_variable(name)
        raise KeyError(name)


def _is_asked_by_script() -> bool:
    """Libraries look for many settings that make no difference."""
    frame = sys._getframe(2)
    while frame.f_back and frame.f_globals.get("__name__") in ("os", "collections.abc", "posixpath"):
        frame = frame.f_back
    script: str = getattr(sys.modules.get("__main__"), "__file__", "")
    return os.path.dirname(frame.f_code.co_filename) == os.path.dirname(script)


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError(f"str expected, not {type(value).__name__}")
    return value


_variables = _Variables()
_environ = os._Environ(_variables, _text, str, _text, str)


def install() -> None:
    environb = os._Environ(_variables, os.fsdecode, os.fsencode, os.fsdecode, os.fsencode)  # type: ignore[arg-type]
    assign(os, environ=_environ, environb=environb)
    # There is no other copy that could be newer.
    replace(os, reload_environ=lambda: None)


def seal() -> None:
    """componentize-py fills `os.environ` on each run. Filling a dict costs a fraction of the real thing."""
    assign(os, environ=_variables)
    _Variables.has_host = True


def resume() -> None:
    vars(os)["environ"] = _environ
    _variables.setdefault("HOME", _variables.get("TMPDIR", "/"))
    _variables.setdefault("PATH", _PATH)
    sys.pycache_prefix = _variables.get("PYTHONPYCACHEPREFIX")
