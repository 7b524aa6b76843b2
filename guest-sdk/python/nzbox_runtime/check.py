"""Reads a script without running it, for `nzbox check`. Prints what it finds as one JSON object."""

import ast
import json
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from . import unsupported

_SUBPROCESS = "start a subprocess"
_LIMITS = {
    r"subprocess\.(Popen|run|call|check_call|check_output|get\w*output)": _SUBPROCESS,
    r"os\.(system|popen|fork|exec\w+|spawn\w+|posix_spawnp?)|multiprocessing\.(Process|Pool)": _SUBPROCESS,
    r"concurrent\.futures\.ProcessPoolExecutor": _SUBPROCESS,
    r"threading\.(Thread|Timer)|_thread\.start_new_thread|concurrent\.futures\.ThreadPoolExecutor": "start a thread",
    r"(os|shutil)\.[lf]?chown": "change a file's owner",
    r"os\.statvfs|shutil\.disk_usage": "see how full a disk is",
    r"socket\.(SOCK_DGRAM|AF_UNIX)": "use any socket but TCP",
    r"asyncio\.(run|get_event_loop|new_event_loop)": "run an asyncio loop",
}
# A method in a URL, or a name that can only be a method.
_RPC_IN_TEXT = re.compile(r"/(?:json|xml)rpc/(\w+)|^(listgroups|listfiles|editqueue|postqueue|loadlog)$")
# How far below the script's folder packages are looked for, as in `lib/python/requests`.
_PACKAGE_DEPTH = 3


class _Survey:
    def __init__(self, script: Path) -> None:
        self.folder = script.parent
        self.files = list(_walk(self.folder, _PACKAGE_DEPTH))
        self.importable = {path.stem for path in self.files if path.suffix in ("", ".py")}
        self.compiled = {path.name.partition(".")[0]: path for path in self.files if path.suffix in (".so", ".pyd")}
        self.problems: list[str] = []
        self.warnings: list[str] = []
        self.rpc_methods: set[str] = set()
        self.seen: set[Path] = set()
        self.read(script, is_needed=True)
        for name, path in self.compiled.items():
            if not path.with_name(f"{name}.py").exists():
                self.warnings.append(f"{self.name(path)} is a C module, which the sandbox cannot load")

    def name(self, path: Path) -> str:
        return str(path.relative_to(self.folder))

    def note(self, path: Path, line: int | None, text: str, is_fatal: bool) -> None:
        (self.problems if is_fatal else self.warnings).append(f"{self.name(path)}:{line or 1}: {text}")

    def read(self, path: Path, is_needed: bool) -> None:
        """Follows imports only to single files beside the script. Packages are full of paths that never run."""
        if path in self.seen:
            return
        self.seen.add(path)
        try:
            tree = ast.parse(path.read_bytes())
        except SyntaxError as error:
            self.note(path, error.lineno, unsupported.why_unreadable(error) or error.msg, is_needed)
        except (OSError, ValueError, RecursionError, MemoryError) as error:
            self.note(path, None, f"it cannot be read: {error}", is_needed)
        else:
            self.check_imports(path, tree, is_needed)
            self.check_calls(path, tree)
            self.rpc_methods.update(_rpc_methods(tree))

    def check_imports(self, path: Path, tree: ast.Module, is_needed: bool) -> None:
        guarded = {inner for node in ast.walk(tree) if isinstance(node, ast.Try) for inner in ast.walk(node)}
        for statement, module, _, _ in _imports(tree):
            top, is_fatal = module.partition(".")[0], is_needed and statement in tree.body
            if (sibling := self.folder / f"{top}.py") in self.files:
                self.read(sibling, is_fatal)
            elif top not in sys.modules and top not in self.importable and statement not in guarded:
                self.note(path, statement.lineno, unsupported.why_missing(top, top in self.compiled), is_fatal)

    def check_calls(self, path: Path, tree: ast.Module) -> None:
        meanings = {alias: meaning for _, _, alias, meaning in _imports(tree)}
        first_uses: dict[str, tuple[int, str]] = {}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name | ast.Attribute) and (name := _full_name(node, meanings)):
                for action in (action for pattern, action in _LIMITS.items() if re.fullmatch(pattern, name)):
                    first_uses[action] = min(first_uses.get(action, (node.lineno, name)), (node.lineno, name))
        for action, (line, name) in first_uses.items():
            self.note(path, line, f"it uses {name}, and a sandboxed script cannot {action}", is_fatal=False)


def _walk(folder: Path, depth: int) -> Iterator[Path]:
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError:
        return
    for entry in entries:
        yield Path(entry.path)
        if depth > 1 and not entry.name.startswith(".") and entry.is_dir(follow_symlinks=False):
            yield from _walk(Path(entry.path), depth - 1)


def _imports(tree: ast.Module) -> Iterator[tuple[ast.stmt, str, str, str]]:
    """Each import's statement, its module, the name that it binds, and what that name means."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                yield node, alias.name, alias.asname or top, alias.name if alias.asname else top
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            for alias in node.names:
                yield node, node.module, alias.asname or alias.name, f"{node.module}.{alias.name}"


def _full_name(node: ast.expr, meanings: dict[str, str]) -> str | None:
    attributes: list[str] = []
    while isinstance(node, ast.Attribute):
        attributes.insert(0, node.attr)
        node = node.value
    is_imported = isinstance(node, ast.Name) and node.id in meanings
    return ".".join([meanings[ast.unparse(node)], *attributes]) if is_imported else None


def _last_name(node: ast.expr) -> str:
    return node.attr if isinstance(node, ast.Attribute) else node.id if isinstance(node, ast.Name) else ""


def _rpc_methods(tree: ast.Module) -> Iterator[str]:
    nodes = list(ast.walk(tree))
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    if not any(re.search("NZBOP_CONTROL|CONTROLPORT", text, re.I) for text in texts):
        return
    yield from (match[1] or match[2] for text in texts for match in _RPC_IN_TEXT.finditer(text))
    proxies = {
        _last_name(node.targets[0])
        for node in nodes
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Call)
        if _last_name(node.value.func) == "ServerProxy"
    } - {""}
    for node in nodes:
        if isinstance(node, ast.Attribute) and _last_name(node.value) in proxies:
            yield node.attr


def report(script: str) -> int:
    survey = _Survey(Path(script))
    problems, warnings = (list(dict.fromkeys(texts)) for texts in (survey.problems, survey.warnings))
    print(json.dumps({"problems": problems, "warnings": warnings, "rpc_methods": sorted(survey.rpc_methods)}))
    return 0
