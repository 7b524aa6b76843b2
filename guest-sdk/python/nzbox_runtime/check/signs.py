"""Tells from one expression what the code needs."""

import ast
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import absent, unsupported
from .findings import Findings, Weight
from .places import Places
from .values import ENVIRON, GAP, Named, is_exact, resolve

_SUBPROCESS = "start a subprocess"
_LIMITS = {
    r"subprocess\.(Popen|run|call|check_call|check_output|get\w*output)|shutil\.which": _SUBPROCESS,
    r"os\.(system|popen|exec\w+|spawn\w+|posix_spawnp?)|multiprocessing\.(Process|Pool)": _SUBPROCESS,
    r"concurrent\.futures\.ProcessPoolExecutor|distutils\.spawn\.\w+": _SUBPROCESS,
    r"socket\.(SOCK_DGRAM|AF_UNIX)": "use any socket but TCP",
    r"asyncio\.(run|get_event_loop|new_event_loop)": "run an asyncio loop",
    r"socket\.create_server|(http\.server|socketserver)\.\w*Server": "listen for connections",
    **{"|".join(map(re.escape, names)): action for action, names in unsupported.REFUSED.items()},
    **{rf"{module}\.[\w.]+": f"use the module {module}, which needs C code" for module in absent.MODULES},
}
_ANY_LIMIT = re.compile("|".join(f"(?:{pattern})" for pattern in _LIMITS))
_RPC_IN_TEXT = re.compile(r"""/(?:json|xml)rpc/(\w+)|["']method["']\s*:\s*["'](\w+)|<methodName>(\w+)""")
# Names that can be nothing but a method of the daemon.
_RPC_NAME = re.compile(r"(listgroups|listfiles|editqueue|postqueue|loadlog|pausedownload|resumedownload)(\?.*)?")
# These are one, where a file makes a proxy and calls them on something unknown.
_RPC_WORDS = re.compile(r"rate|status|history|version|scan|(pause|resume)\w*|writelog|servervolumes|scheduleresume")
_PLACE_KEYWORDS = {"dst", "file", "filename", "path", "src", "url"}
_COMPRESSED = re.compile(r"[rwx][:|](xz|bz2)|(xz|bz)tar")


def _last_name(node: ast.AST) -> str:
    return node.attr if isinstance(node, ast.Attribute) else node.id if isinstance(node, ast.Name) else ""


def _is_call_of(node: ast.AST | None, names: set[str]) -> bool:
    return isinstance(node, ast.Call) and _last_name(node.func) in names


class Signs:
    """For one file."""

    def __init__(self, path: Path, tree: ast.Module, folder: Path, found: Findings) -> None:
        self._path, self._is_own, self._found = path, path.parent == folder, found
        source = path.read_text(errors="replace")
        self._knows_daemon = bool(re.search("NZBOP_CONTROL|CONTROLPORT", source, re.IGNORECASE))
        self._makes_proxy = self._knows_daemon and "ServerProxy" in source
        self._places = Places(path, folder, source, found)
        self._proxies: set[str] = set()
        self._rpc_callers: set[str] = set()
        if self._knows_daemon:
            self._find_ways_to_daemon(tree)

    def _find_ways_to_daemon(self, tree: ast.Module) -> None:
        makers = {"ServerProxy", "Server"}
        for function in (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)):
            inner = list(ast.walk(function))
            if any(_is_call_of(node, {"ServerProxy"}) for node in inner):
                makers.add(function.name)
            if any(isinstance(node, ast.Constant) and re.search("/jsonrpc", str(node.value)) for node in inner):
                self._rpc_callers.add(function.name)
        assignments = (node for node in ast.walk(tree) if isinstance(node, ast.Assign))
        self._proxies = {_last_name(it.targets[0]) for it in assignments if _is_call_of(it.value, makers)} - {""}

    def _limit(self, line: int, cause: str, detail: str = "") -> None:
        if self._is_own:
            self._found.note(Weight.NEEDS_PROCESS, self._path, line, cause, detail)
        else:
            self._found.note(Weight.DOUBT, self._path, line, cause, detail.replace("it uses", "it may use"))

    def name(self, line: int, name: str, is_guarded: bool) -> None:
        """Something imported is used. It is guarded if an AttributeError would be caught."""
        if _ANY_LIMIT.fullmatch(name):
            action = next(action for pattern, action in _LIMITS.items() if re.fullmatch(pattern, name))
            self._limit(line, f"a sandboxed script cannot {action}", f"it uses {name}, and ")
        elif name in ("threading.Thread", "_thread.start_new_thread"):
            self._found.note(
                Weight.DOUBT, self._path, line, "it starts a thread, and in the sandbox threads take turns"
            )
        elif self._is_own and not is_guarded and name.partition(".")[0] in sys.stdlib_module_names:
            found, value = resolve(name)
            if found != name and isinstance(value, types.ModuleType):
                self._found.note(Weight.DOUBT, self._path, line, f"the sandbox's Python has no {name}")

    def undefined(self, line: int, name: str) -> None:
        if name in unsupported.PYTHON_2_NAMES:
            self._found.note(Weight.DOUBT, self._path, line, f"it uses {name}, which only Python 2 has")

    def text(self, line: int, text: str) -> None:
        if self._is_own and _COMPRESSED.fullmatch(text):
            self._limit(line, "a sandboxed script cannot use bz2 or xz compression")
        if re.fullmatch(r"NZBOP_[\w.]+", text):
            self._found.need("env", text)
        if self._knows_daemon:
            for match in [*_RPC_IN_TEXT.finditer(text), _RPC_NAME.fullmatch(text)]:
                if match:
                    self._found.need("rpc", next(filter(None, match.groups())))

    def _variable(self, name: Any) -> None:
        # With less to go by, it could be any of the daemon's passwords.
        if isinstance(name, str) and (re.match(r"NZBOP_\w", name) or (self._is_own and is_exact(name))):
            self._found.need("env", name)

    def expression(self, node: ast.AST, value_of: Callable[[ast.expr], Any]) -> None:
        match node:
            case ast.Subscript(base, key, ast.Load()) | ast.Compare(key, [_], [base]) if value_of(base) == ENVIRON:
                self._variable(value_of(key))
            case ast.Attribute(base, method) if _last_name(base) in self._proxies and method != "system":
                self._found.need("rpc", method)
            case ast.Attribute(_, method) if _RPC_NAME.fullmatch(method):
                self._found.need("rpc", method)
            case ast.Dict(keys, values) if self._knows_daemon:
                for method in (
                    value_of(it) for key, it in zip(keys, values, strict=True) if key and value_of(key) == "method"
                ):
                    self._method(method)
            case ast.Call():
                self._call(node, value_of)

    def _call(self, node: ast.Call, value_of: Callable[[ast.expr], Any]) -> None:
        named = {option.arg: value_of(option.value) for option in node.keywords}
        mode, called, last = named.pop("mode", None), value_of(node.func), _last_name(node.func)
        values = [*map(value_of, node.args), *(value for key, value in named.items() if key in _PLACE_KEYWORDS)]
        name = called.name if isinstance(called, Named) else ""
        if isinstance(node.func, ast.Attribute) and not name:
            base = value_of(node.func.value)
            if base == GAP and self._makes_proxy and (_RPC_WORDS.fullmatch(last) or last == "append" and values[2:]):
                self._found.need("rpc", last)
            elif isinstance(base, str) and base != GAP:
                name, values = f".{last}", [base, *values]
        if last in self._rpc_callers and values:
            self._method(values[0])
        if name in ("os.environ.get", "os.getenv") and values:
            self._variable(values[0])
        self._places.call(node.lineno, name, values, mode)

    def _method(self, value: Any) -> None:
        if isinstance(value, str) and (match := re.fullmatch(r"([a-zA-Z]+)(\?.*)?", value)):
            self._found.need("rpc", match[1])
