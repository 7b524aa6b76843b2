"""Stand-ins for modules that need C code. A script can import them, and fails only where it uses one."""

import dis
import errno
import sys
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec
from types import FrameType, ModuleType
from typing import Any, NoReturn

from . import unsupported

MODULES = {
    *("bz2", "crypt", "ctypes", "curses", "fcntl", "lzma", "mmap", "pty", "readline", "resource", "syslog"),
    *("termios", "tty"),
}
_SUBMODULES = {"ctypes.util", "ctypes.wintypes"}
# Scripts look for these to learn whether they are on Windows.
_ONLY_ON_WINDOWS = {"FormatError", "OleDLL", "WINFUNCTYPE", "WinDLL", "WinError", "oledll", "windll"}
_IMPORT_ERRORS = {"ImportError", "ModuleNotFoundError"}


class _Absent(type):
    """A class, so that it can be a base class or be named in an `except`."""

    def _refuse(cls, *arguments: object, **options: object) -> NoReturn:
        module = getattr(cls, "_absent_module", "")
        raise OSError(errno.ENOTSUP, unsupported.warn(f"use the module {module}, which needs C code"))

    __call__ = __or__ = __ror__ = __and__ = __add__ = __mul__ = __index__ = _refuse

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return cls


def _callers() -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe(1)
    while frame:
        yield frame
        frame = frame.f_back


def _is_in_try(frame: FrameType) -> bool:
    entries, position = dis._parse_exception_table(frame.f_code), frame.f_lasti  # type: ignore[attr-defined]
    for _ in entries:
        entry = next((entry for entry in entries if entry.start <= position < entry.end), None)
        if not entry or not entry.lasti:
            return bool(entry)
        # That was a `with`, or a clean-up that raises again.
        position = entry.target
    return False


def _expects_failure() -> bool:
    """Code that is ready for an ImportError has a way on that works, and must take it."""
    frames = [frame for frame in _callers() if frame.f_globals.get("__package__") != __package__]
    # Otherwise it only asks whether the module is there.
    if not any(frame.f_code.co_name == "_find_and_load" for frame in frames[:4]):
        return True
    importer, *outer = (frame for frame in frames if "importlib" not in frame.f_code.co_filename)
    return _is_in_try(importer) or any(_IMPORT_ERRORS & {*it.f_code.co_names} and _is_in_try(it) for it in outer)


class Finder:
    @classmethod
    def find_spec(cls, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if (name not in MODULES and name not in _SUBMODULES) or _expects_failure():
            return None
        return ModuleSpec(name, cls, is_package=True)  # type: ignore[arg-type]

    @staticmethod
    def create_module(spec: ModuleSpec) -> None:
        return None

    @staticmethod
    def exec_module(module: ModuleType) -> None:
        def stand_in(name: str) -> type:
            if name.startswith("__") or name in _ONLY_ON_WINDOWS:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            return _Absent(name, (Exception,), {"_absent_module": module.__name__})

        vars(module)["__getattr__"] = stand_in
