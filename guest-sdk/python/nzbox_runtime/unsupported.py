"""What the sandbox cannot do, said in words that name the cause and the way out."""

import contextlib
import errno
import os
import re
import sys
import traceback
from collections.abc import Callable
from typing import Any, NoReturn

from .patch import assign, replace

_PYTHON_2_MODULES = {
    *("BaseHTTPServer", "ConfigParser", "Cookie", "HTMLParser", "Queue", "SocketServer", "StringIO", "__builtin__"),
    *("cPickle", "cStringIO", "commands", "cookielib", "httplib", "thread", "urllib2", "urlparse", "xmlrpclib"),
}
PYTHON_2_NAMES = {"basestring", "execfile", "long", "raw_input", "reload", "unichr", "unicode", "xrange"}
_PYTHON_2_SYNTAX = ("Missing parentheses in call", "multiple exception types must be", "leading zeros in decimal")
_REMOVED_MODULES = {"audioop", "crypt", "lib2to3", "nis", "ossaudiodev", "spwd"}
_SYSTEM_MODULES = {"hashlib", "os", "select", "shutil", "signal", "socket", "ssl", "time"}
_PROCESS_STARTERS = (
    *("execl", "execle", "execlp", "execv", "execve", "execvp", "execvpe", "popen", "posix_spawn", "posix_spawnp"),
    "system",
)
# What native Python has, by what a use of it would do.
REFUSED = {
    "start a subprocess": (
        *("os.fork", "os.forkpty", "os.spawnl", "os.spawnlp", "os.spawnv", "os.spawnvp", "os.wait", "os.waitpid"),
        *("os.setsid", "os.setpgrp", "os.setpgid", "os.getpgid"),
    ),
    "signal a process": ("os.kill", "os.killpg"),
    "get a signal": ("signal.alarm", "signal.pause", "signal.setitimer"),
    "change its user": ("os.setuid", "os.seteuid", "os.setgid", "os.setegid", "os.setgroups"),
    "duplicate a file descriptor": ("os.dup", "os.dup2"),
    "make a pipe or a device": ("os.pipe", "os.mkfifo", "os.mknod"),
    "see the machine's load": ("os.getloadavg",),
}
_COMPRESSED = {"bz2": b"BZh", "xz": b"\xfd7zXZ"}
_VERSION = f"Python {sys.version_info.major}.{sys.version_info.minor}"
PYTHON_2 = f"it seems to be written for Python 2, and the sandbox has {_VERSION}"

_warned: set[str] = set()


def with_way_out(cause: str) -> str:
    way_out = os.environ.get("NZBOX_WAY_OUT", "To run this extension as a confined process: nzbox grant NAME --confine")
    return f"{cause}. {way_out}"


def cannot(action: str) -> str:
    return with_way_out(f"a sandboxed script cannot {action}")


def refused_so_far() -> set[str]:
    return set(_warned)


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
    # Libraries that look for a program expect this error, and no other.
    raise FileNotFoundError(errno.ENOENT, warn(f"start a subprocess ({name})" if name else "start a subprocess"))


def _refusing(action: str) -> Callable[..., NoReturn]:
    def refuse(*arguments: object, **options: object) -> NoReturn:
        raise OSError(errno.ENOTSUP, warn(action))

    return refuse


def _find_program(cmd: Any, *arguments: object, **options: object) -> None:
    warn(f"start a subprocess ({os.path.basename(os.fsdecode(cmd))})")


def _signal(pid: int, number: int, /) -> None:
    """Scripts ask in this way whether the process in a lock file lives."""
    if (pid, number) != (os.getpid(), 0):
        _refusing("signal a process")()


def _opening_tar(kind: str) -> Any:
    """tarfile tries each kind in turn, and would take such an archive for some other file."""
    import tarfile

    def refuse(cls: object, /, name: Any, mode: str = "r", fileobj: Any = None, **options: object) -> NoReturn:
        if mode == "r":
            with contextlib.nullcontext(fileobj) if fileobj else open(name, "rb") as file:
                if not file.read(5).startswith(_COMPRESSED[kind]):
                    raise tarfile.ReadError(f"not a {kind} file")
        raise tarfile.CompressionError(warn(f"use {kind} compression"))

    return classmethod(refuse)


def install() -> None:
    replace(os, **dict.fromkeys(_PROCESS_STARTERS, _start_program))


def install_in_library() -> None:
    """The library is loaded by now. It would have taken these names as a sign that all which goes with them works."""
    import multiprocessing.pool
    import multiprocessing.process
    import shutil
    import subprocess
    import tarfile
    import zipfile

    for action, names in REFUSED.items():
        for module, _, name in (name.partition(".") for name in names):
            replace(sys.modules[module], **{name: _refusing(action)})
    replace(os, kill=_signal, nice=lambda step: 0, sync=lambda: None, getppid=lambda: 1)
    replace(os, register_at_fork=lambda **handlers: None)
    assign(os, WNOHANG=1, P_WAIT=0, P_NOWAIT=1)
    assign(subprocess.Popen, __init__=lambda self, args, *arguments, **options: _start_program(args))
    assign(multiprocessing.process.BaseProcess, start=lambda self: _start_program())
    assign(multiprocessing.pool.Pool, __init__=lambda self, *arguments, **options: _start_program(), _state=None)
    assign(shutil, which=_find_program)
    assign(tarfile.TarFile, bz2open=_opening_tar("bz2"), xzopen=_opening_tar("xz"))
    check_compression = vars(zipfile)["_check_compression"]

    def check_zip(method: int) -> None:
        if kind := {zipfile.ZIP_BZIP2: "bz2", zipfile.ZIP_LZMA: "xz"}.get(method):
            warn(f"use {kind} compression")
        check_compression(method)

    assign(zipfile, _check_compression=check_zip)


def why_missing(name: str, is_compiled: bool) -> str:
    top = name.partition(".")[0]
    if top in _PYTHON_2_MODULES:
        return PYTHON_2
    if top in _REMOVED_MODULES:
        return f"the sandbox has {_VERSION}, which no longer has the module {name}"
    if top == "_multiprocessing":
        return "a sandboxed script cannot start a subprocess"
    if is_compiled or top in sys.stdlib_module_names:
        return f"the module {name} needs a C module, which the sandbox cannot load"
    return (
        f"the module {name} is not in the standard library or beside the script, and the sandbox does not see "
        "installed packages. If it is pure Python, copy it there with `pip install --target`"
    )


def why_unreadable(error: SyntaxError) -> str | None:
    line = (error.text or "").lstrip()
    is_python_2 = isinstance(error, TabError) or error.msg.startswith(_PYTHON_2_SYNTAX) or line.startswith("print ")
    return PYTHON_2 if is_python_2 else None


def has_c_module(name: str) -> bool:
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
            return why_missing(name, has_c_module(name))
        case ImportError(name=str(package), name_from=str(name)) if has_c_module(f"{package}.{name}"):
            return why_missing(f"{package}.{name}", is_compiled=True)
        case SyntaxError():
            return why_unreadable(error)
        # Python 3.14 reads `except OSError, e:` as two kinds of exception, and then misses `e`.
        case NameError(name=name) if name in PYTHON_2_NAMES or _is_in_old_except(error):
            return PYTHON_2
        case AttributeError(obj=module) if any(module is sys.modules.get(name, ...) for name in _SYSTEM_MODULES):
            return f"the sandbox's Python has no {getattr(module, '__name__', '')}.{error.name}"
    return explain(error.__context__) if error.__context__ else None
