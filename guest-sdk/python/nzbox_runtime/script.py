"""Runs a script as `python FILE` would, from its first line to the interpreter's clean-up.

Every run comes through here, and each object of the snapshot that it touches costs it the copy of a page.
"""

import atexit
import builtins
import contextlib
import os
import posix
import sys
from importlib.machinery import SourceFileLoader
from types import CodeType, ModuleType, TracebackType

from wit_world.imports import environment
from wit_world.imports import exit as host_exit

from . import databases, ending, imports, patterns, stash, turns, unsupported
from .patch import replace

_RUNTIME_FOLDER = os.path.dirname(__file__)


def _exit(status: int) -> None:
    databases.close_all()
    host_exit.exit_with_code(status & 0xFF)


replace(os, _exit)
# Each run adds its own, so that it and all that the script imports come last in sys.modules.
del sys.modules["__main__"]


def run(path: str) -> int:
    code = _execute(path)
    turns.finish()
    atexit._run_exitfuncs()
    patterns.save()
    ending.finalize_objects()
    return code


def _execute(path: str) -> int:
    main = sys.modules["__main__"] = ModuleType("__main__")
    loader = SourceFileLoader("__main__", path)
    vars(main).update(__file__=path, __cached__=None, __loader__=loader, __builtins__=builtins)
    try:
        posix.chdir(environment.initial_cwd() or "/")
        imports.search_in(path.rpartition("/")[0] or "/")
        exec(_compile(path), vars(main))
    except SystemExit as request:
        return _exit_code(request)
    except BaseException as error:
        return _report(error)
    return 0


def _compile(path: str) -> CodeType:
    # Python never caches the main script, so an edit must count at once, whatever the file's size and time.
    name, source = f"__main__.{path.rpartition('/')[2]}", stash.read(path)
    cached = stash.load(name)
    if isinstance(cached, tuple) and cached[:-1] == (path, source) and isinstance(cached[-1], CodeType):
        return cached[-1]
    code = compile(source, path, "exec", dont_inherit=True)
    stash.save(name, (path, source, code))
    return code


def _exit_code(request: SystemExit) -> int:
    if request.code is None or isinstance(request.code, int):
        return (request.code or 0) & 0xFF
    with contextlib.suppress(Exception):
        print(request.code, file=sys.stderr)
    return 1


def _without_runtime(traceback: TracebackType | None) -> TracebackType | None:
    """Natively these frames are C, and do not show."""
    kept = []
    while traceback is not None:
        if not traceback.tb_frame.f_code.co_filename.startswith(_RUNTIME_FOLDER):
            kept.append(traceback)
        traceback = traceback.tb_next
    for frame in reversed(kept):
        frame.tb_next, traceback = traceback, frame
    return traceback


def _report(error: BaseException) -> int:
    error.__traceback__ = _without_runtime(error.__traceback__)
    try:
        sys.excepthook(type(error), error, error.__traceback__)
    except SystemExit as request:
        return _exit_code(request)
    except BaseException as failure:
        sys.__excepthook__(type(failure), failure, failure.__traceback__)
    # An exception from here on would be a trap, and would roll back the script's work.
    with contextlib.suppress(Exception):
        if cause := unsupported.explain(error):
            unsupported.log("ERROR", unsupported.with_way_out(cause))
    return 1
