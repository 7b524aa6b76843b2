"""What the sandbox cannot do, said in words that name the cause and the way out."""

import _thread
import contextlib
import errno
import os
import re
import sys
import traceback
from typing import Any, NoReturn

from .patch import assign, replace

_PYTHON_2_MODULES = {
    *("BaseHTTPServer", "ConfigParser", "Cookie", "HTMLParser", "Queue", "SocketServer", "StringIO", "__builtin__"),
    *("cPickle", "cStringIO", "commands", "cookielib", "httplib", "thread", "urllib2", "urlparse", "xmlrpclib"),
}
_PYTHON_2_NAMES = {"basestring", "execfile", "long", "raw_input", "reload", "unichr", "unicode", "xrange"}
_PYTHON_2_SYNTAX = ("Missing parentheses in call", "multiple exception types must be", "leading zeros in decimal")
_REMOVED_MODULES = {
    *("asynchat", "asyncore", "cgi", "cgitb", "crypt", "distutils", "imghdr", "imp", "lib2to3", "nntplib", "pipes"),
    *("smtpd", "sndhdr", "telnetlib", "uu", "xdrlib"),
}
_SYSTEM_MODULES = {"hashlib", "os", "select", "shutil", "signal", "socket", "ssl", "time"}
# Not `fork`: libraries take it as a sign that all which goes with it is there.
_PROCESS_STARTERS = ("execl", "execlp", "execv", "execve", "execvp", "popen", "posix_spawn", "posix_spawnp", "system")
_VERSION = f"Python {sys.version_info.major}.{sys.version_info.minor}"
_PYTHON_2 = f"it seems to be written for Python 2, and the sandbox has {_VERSION}"

_warned: set[str] = set()


def with_way_out(cause: str) -> str:
    command = os.environ.get("NZBOX_NATIVE_COMMAND", "nzbox grant NAME --native")
    return f"{cause}. To run this extension natively: {command}"


def cannot(action: str) -> str:
    return with_way_out(f"a sandboxed script cannot {action}")


def warn(action: str) -> str:
    """Logs the message once as well as returning it, because scripts often swallow the exception."""
    message = cannot(action)
    if action not in _warned:
        _warned.add(action)
        log("WARNING", message)
    return message


def log(level: str, message: str) -> None:
    # The script may have replaced or closed sys.stderr.
    with contextlib.suppress(OSError):
        os.write(2, f"[{level}] nzbox: {message}\n".encode(errors="replace"))


def _start_program(command: Any = "", *arguments: object, **options: object) -> NoReturn:
    # The rest of a command line may hold a password.
    words = os.fsdecode(command).split() if isinstance(command, str | bytes | os.PathLike) else list(command)
    name = os.path.basename(os.fsdecode(words[0])) if words else ""
    raise OSError(errno.ENOTSUP, warn(f"start a subprocess ({name})" if name else "start a subprocess"))


def _start_thread(*arguments: object, **options: object) -> NoReturn:
    raise RuntimeError(warn("start a thread"))


def _measure_disk(path: object) -> NoReturn:
    raise OSError(errno.ENOTSUP, warn("see how full a disk is"))


def _find_program(cmd: Any, *arguments: object, **options: object) -> None:
    warn(f"start a subprocess ({os.path.basename(os.fsdecode(cmd))})")


def install() -> None:
    replace(os, **dict.fromkeys(_PROCESS_STARTERS, _start_program), statvfs=_measure_disk)
    replace(_thread, start_new_thread=_start_thread, start_joinable_thread=_start_thread)


def install_in_library() -> None:
    import multiprocessing.pool
    import multiprocessing.process
    import shutil
    import subprocess
    import threading

    assign(subprocess.Popen, __init__=lambda self, args, *arguments, **options: _start_program(args))
    assign(multiprocessing.process.BaseProcess, start=lambda self: _start_program())
    assign(multiprocessing.pool.Pool, __init__=lambda self, *arguments, **options: _start_program(), _state=None)
    assign(multiprocessing.pool.ThreadPool, __init__=_start_thread)
    assign(threading.Thread, start=_start_thread)
    assign(shutil, which=_find_program)


def why_missing(name: str, has_c_module: bool) -> str:
    top = name.partition(".")[0]
    if top in _PYTHON_2_MODULES:
        return _PYTHON_2
    if top in _REMOVED_MODULES:
        return f"the sandbox has {_VERSION}, which no longer has the module {name}"
    if top == "_multiprocessing":
        return "a sandboxed script cannot start a subprocess"
    if has_c_module or top in sys.stdlib_module_names:
        return f"the module {name} needs a C module, which the sandbox cannot load"
    return (
        f"the module {name} is not in the standard library or beside the script, and the sandbox does not see "
        "installed packages. If it is pure Python, copy it there with `pip install --target`"
    )


def why_unreadable(error: SyntaxError) -> str | None:
    line = (error.text or "").lstrip()
    is_python_2 = isinstance(error, TabError) or error.msg.startswith(_PYTHON_2_SYNTAX) or line.startswith("print ")
    return _PYTHON_2 if is_python_2 else None


def _has_c_module(name: str) -> bool:
    package, _, last = name.rpartition(".")
    # A package whose import has failed is no longer in sys.modules.
    folders = [os.path.join(folder, *package.split(".")) for folder in sys.path]
    entries = (entry for folder in folders if os.path.isdir(folder) for entry in os.listdir(folder))
    return any(entry.startswith(f"{last}.") and entry.endswith((".so", ".pyd")) for entry in entries)


def _is_in_old_except(error: NameError) -> bool:
    frames = traceback.extract_tb(error.__traceback__)
    return any(re.match(rf"except\b.*, *{error.name} *:", frame.line or "") for frame in frames[-1:])


def explain(error: BaseException) -> str | None:
    """Why an exception that ended the script is the sandbox's doing, if it is."""
    match error:
        case ModuleNotFoundError(name=str(name)):
            return why_missing(name, _has_c_module(name))
        case ImportError(name=str(package), name_from=str(name)) if _has_c_module(f"{package}.{name}"):
            return why_missing(f"{package}.{name}", has_c_module=True)
        case SyntaxError():
            return why_unreadable(error)
        # Python 3.14 reads `except OSError, e:` as two kinds of exception, and then misses `e`.
        case NameError(name=name) if name in _PYTHON_2_NAMES or _is_in_old_except(error):
            return _PYTHON_2
        case AttributeError(name="fork" | "pipe", obj=module) if module is os:
            return "a sandboxed script cannot start a subprocess"
        case AttributeError(obj=module) if any(module is sys.modules.get(name, ...) for name in _SYSTEM_MODULES):
            return f"the sandbox's Python has no {getattr(module, '__name__', '')}.{error.name}"
    return explain(error.__context__) if error.__context__ else None
