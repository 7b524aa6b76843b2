"""Follows the ways through an extension's code that a run can take. Where it cannot tell, it follows them all.

A function counts as called once code that runs has used its name, in any file.
"""

import ast
import collections
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .. import absent, unsupported
from .findings import Findings, Weight
from .loading import Failure, Loader
from .signs import Signs
from .values import GAP, Defined, Named, Names, Values, by_name, truth

Function = ast.FunctionDef | ast.AsyncFunctionDef
_EXITS = {Named(name) for name in ("exit", "os._exit", "quit", "sys.exit")}
# A path, a URL or a name, but not a message.
_TELLING = re.compile(r"^[/~]|^\S+$")
_MAX_CALLS = 500
_ANY_ERROR = {"BaseException", "Exception"}
_IMPORT_ERRORS = {"ImportError", "ModuleNotFoundError", *_ANY_ERROR}


def _stored(nodes: Iterable[ast.AST]) -> Names:
    found = (inner for node in nodes for inner in ast.walk(node) if isinstance(inner, ast.Name | ast.arg))
    stored = (it for it in found if isinstance(it, ast.arg) or not isinstance(it.ctx, ast.Load))
    return {it.arg if isinstance(it, ast.arg) else it.id: GAP for it in stored}


def _catches(handler: ast.ExceptHandler, errors: set[str]) -> bool:
    return not handler.type or any(isinstance(it, ast.Name) and it.id in errors for it in ast.walk(handler.type))


def _merge(names: Names, ways: list[Names]) -> None:
    for name in {name for way in ways for name in way}:
        first, *others = values = [way[name] for way in ways if name in way]
        named = next((value for value in values if isinstance(value, Named)), GAP)
        names[name] = first if all(other == first for other in others) else named


class Walk:
    def __init__(self, loader: Loader, found: Findings, knows_options: bool) -> None:
        self.loader, self.found, self.knows_options = loader, found, knows_options
        self.values = Values(knows_options)
        self._files = {loader.script}
        self._due: collections.deque[tuple[_File, Function | None, Names]] = collections.deque()
        self._used: set[str] = set()
        self._unused: dict[str, list[tuple[_File, Function, Names]]] = {}
        self._calls: set[tuple[Defined, str]] = set()

    def through_all(self) -> None:
        self._queue(self.loader.script)
        while self._due:
            file, function, arguments = self._due.popleft()
            file.walk(function, arguments)
            for path in [] if self._due else self.loader.loaded_files():
                self.add_file(path)

    def add_file(self, path: Path) -> None:
        if path not in self._files and (self.knows_options or self.loader.is_own(path)):
            self._files.add(path)
            self._queue(path)

    def _queue(self, path: Path) -> None:
        if tree := self.loader.parse(path, self.found):
            self._due.append((_File(self, path, tree), None, {}))

    def define(self, file: "_File", function: Function, is_called: bool) -> None:
        if is_called or function.name in self._used or not self.knows_options:
            self._due.append((file, function, {}))
        else:
            self._unused.setdefault(function.name, []).append((file, function, {}))

    def call(self, file: "_File", helper: Defined, arguments: list[Any]) -> None:
        """Goes through a function once more, now that some of its arguments are known."""
        is_telling = any(isinstance(it, Named) or (isinstance(it, str) and _TELLING.search(it)) for it in arguments)
        if is_telling and len(self._calls) < _MAX_CALLS and (helper, repr(arguments)) not in self._calls:
            self._calls.add((helper, repr(arguments)))
            self._due.append((file, helper.function, helper.bind(arguments)))

    def use(self, name: str) -> None:
        self._used.add(name)
        self._due.extend(self._unused.pop(name, ()))


class _File:
    def __init__(self, walk: Walk, path: Path, tree: ast.Module) -> None:
        self._walk, self._path, self._tree = walk, path, tree
        self._is_own, self._is_main = walk.loader.is_own(path), path == walk.loader.script
        self._signs = Signs(path, tree, walk.loader.folder, walk.found)
        self._globals: Names = {"__name__": "__main__" if self._is_main else path.stem, "__file__": str(path)}
        scoped = (node for node in ast.walk(tree) if isinstance(node, ast.Global | ast.Nonlocal))
        self._shared = {name for node in scoped for name in node.names}
        # What the module's names have been so far. A function may run while they have any of these values.
        self._history: list[Names] = []
        self._is_certain = False
        self._handlers: list[ast.ExceptHandler] = []
        self._failed: list[tuple[int, Failure]] = []

    def walk(self, function: Function | None, arguments: Names) -> None:
        self._is_certain = self._is_main and not function
        if function:
            self._block(function.body, self._globals | _stored([function.args]) | arguments)
            self._history.clear()
            return
        self._block(self._tree.body, self._globals)
        _merge(self._globals, [dict(self._globals), *self._history])
        if not self._is_main:
            # Other modules may set these.
            plain = (it for it in self._tree.body if isinstance(it, ast.Assign) and isinstance(it.value, ast.Constant))
            self._globals.update(_stored(plain))

    def _value(self, node: ast.expr, names: Names) -> Any:
        return self._walk.values.of(node, names)

    def _block(self, statements: list[ast.stmt], names: Names) -> str | None:
        """Gives how it ends early, if it is sure to: by "return" or by "exit"."""
        for statement in statements:
            if end := self._statement(statement, names):
                return end
        return None

    def _statement(self, node: ast.stmt, names: Names) -> str | None:
        match node:
            case ast.Import() | ast.ImportFrom():
                return self._import(node, names)
            case ast.FunctionDef() | ast.AsyncFunctionDef():
                self._function(node, names, is_called=bool(node.decorator_list) and self._is_own)
            case ast.ClassDef():
                self._class(node, names)
            case ast.If():
                return self._branch(node, names)
            case ast.Try() | ast.TryStar():
                return self._attempt(node, names)
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, ast.expr() as value):
                self._expression(value, names)
                is_changeable = name in self._shared or isinstance(value, ast.List | ast.Set)
                names[name] = GAP if is_changeable else self._value(value, names)
                self._history.append({name: names[name]})
            case _:
                return self._other(node, names)
        return None

    def _other(self, node: ast.stmt, names: Names) -> str | None:
        names.update(stored := _stored([node]))
        parts = list(ast.iter_child_nodes(node))
        for part in (part for part in parts if not isinstance(part, ast.stmt | ast.match_case)):
            self._expression(part, names)
        blocks = [getattr(node, "body", []), getattr(node, "orelse", [])]
        for block in [*blocks, *(part.body for part in parts if isinstance(part, ast.match_case))]:
            self._perhaps(block, names)
            names.update(stored)
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            return "exit" if self._value(node.value.func, names) in _EXITS else None
        return "exit" if isinstance(node, ast.Raise) else "return" if isinstance(node, ast.Return) else None

    def _perhaps(self, statements: list[ast.stmt], names: Names) -> str | None:
        was_certain, self._is_certain = self._is_certain, False
        end = self._block(statements, names)
        self._is_certain = was_certain
        return end

    def _function(self, node: Function, names: Names, is_called: bool) -> None:
        for part in (*node.decorator_list, *node.args.defaults):
            self._expression(part, names)
        is_plain = self._is_own and not node.decorator_list
        names[node.name] = Defined(node) if is_plain and isinstance(node, ast.FunctionDef) else GAP
        self._walk.define(self, node, is_called)

    def _class(self, node: ast.ClassDef, names: Names) -> None:
        for part in (*node.decorator_list, *node.bases):
            self._expression(part, names)
        names[node.name], inner = GAP, dict(names)
        for statement in node.body:
            if isinstance(statement, Function):
                # A base class may call it by any name.
                self._function(statement, inner, is_called=self._is_own or statement.name.startswith("__"))
            else:
                self._statement(statement, inner)

    def _branch(self, node: ast.If, names: Names) -> str | None:
        names.update(_stored([node.test]))
        self._expression(node.test, names)
        if (known := truth(self._value(node.test, names))) is not None:
            end = self._block(node.body if known else node.orelse, names)
            # A script that stops over an option will go on once that is set.
            return None if end == "exit" else end
        ways = [(self._perhaps(block, way := dict(names)), way) for block in (node.body, node.orelse)]
        _merge(names, [way for end, way in ways if not end] or [way for _, way in ways])
        return min(str(end) for end, _ in ways) if all(end for end, _ in ways) else None

    def _attempt(self, node: ast.Try | ast.TryStar, names: Names) -> str | None:
        outer, before = (self._handlers, self._failed), dict(names)
        self._handlers, self._failed = [*self._handlers, *node.handlers], []
        end, failed = self._block(node.body, names), self._failed
        self._handlers, self._failed = outer
        ways = [] if end or self._block(node.orelse, names) else [dict(names)]
        only_imports = self._is_own and all(isinstance(it, ast.Import | ast.ImportFrom) for it in node.body)
        catcher = next((it for it in node.handlers if _catches(it, _IMPORT_ERRORS)), None)
        for handler in [] if only_imports and not failed else node.handlers:
            way = (before if failed else names) | {
                name: value for name, value in _stored(node.body).items() if not isinstance(names.get(name), Named)
            }
            if not self._perhaps(handler.body, way):
                ways.append(way)
            elif handler is catcher:
                catcher = None
        # With no way on, a guard makes no difference.
        for line, failure in [] if catcher else failed:
            self._fail(line, failure)
        _merge(names, ways)
        return self._block(node.finalbody, names)

    def _import(self, node: ast.Import | ast.ImportFrom, names: Names) -> str | None:
        is_plain, failures = isinstance(node, ast.Import), []
        for alias in node.names:
            module = alias.name if isinstance(node, ast.Import) else "." * node.level + (node.module or "")
            top, meaning = module.partition(".")[0], module if is_plain else f"{module}.{alias.name}"
            names[alias.asname or (top if is_plain else alias.name)] = by_name(
                top if is_plain and not alias.asname else meaning
            )
            self._walk.use(alias.name)
            if not self._is_own or not top or top == "__future__":
                continue
            if sibling := self._walk.loader.sibling(top):
                self._walk.add_file(sibling)
            if top in absent.MODULES and any(_catches(handler, _IMPORT_ERRORS) for handler in self._handlers):
                failures.append(Failure(Weight.STOPS, unsupported.why_missing(top, is_compiled=True)))
            elif failure := self._walk.loader.try_import(module, () if is_plain else (alias.name,)):
                failures.append(failure)
            elif alias.name == "*" and (loaded := sys.modules.get(module)):
                names.update({name: by_name(f"{module}.{name}") for name in getattr(loaded, "__all__", dir(loaded))})
        for failure in failures:
            self._fail(node.lineno, failure)
        return "exit" if self._failed else None

    def _fail(self, line: int, failure: Failure) -> None:
        if failure.is_raised and any(_catches(handler, _IMPORT_ERRORS) for handler in self._handlers):
            self._failed.append((line, failure))
            return
        is_later = failure.weight is Weight.STOPS and not self._is_certain
        self._walk.found.note(Weight.NEEDS_PROCESS if is_later else failure.weight, self._path, line, failure.cause)

    def _expression(self, node: ast.AST, names: Names) -> None:
        match node:
            case ast.Constant(str(text)):
                self._signs.text(node.lineno, text)
                if text.isidentifier():
                    self._walk.use(text)
                return
            case ast.BoolOp(kind, parts):
                for part in parts:
                    self._expression(part, names)
                    if truth(self._value(part, names)) is isinstance(kind, ast.Or):
                        break
                return
            case ast.IfExp(test, yes, no) if (known := truth(self._value(test, names))) is not None:
                self._expression(yes if known else no, names)
                return
            case ast.Name(name, ast.Load()) | ast.Attribute(_, name, ast.Load()):
                self._use(node, name, names)
            case ast.Attribute(ast.Name("sys"), "path"):
                self._walk.loader.searches_deep = True
            case ast.Call(ast.Name(name), arguments) if isinstance(helper := names.get(name), Defined):
                if not any(isinstance(argument, ast.Starred) for argument in arguments):
                    self._walk.call(self, helper, [self._value(argument, names) for argument in arguments])
            case ast.Lambda() | ast.ListComp() | ast.SetComp() | ast.DictComp() | ast.GeneratorExp():
                names = names | _stored([node])
        self._signs.expression(node, lambda inner: self._value(inner, names))
        for child in ast.iter_child_nodes(node):
            self._expression(child, names)

    def _use(self, node: ast.Name | ast.Attribute, name: str, names: Names) -> None:
        self._walk.use(name)
        errors = {"AttributeError", "NameError", *_ANY_ERROR}
        is_guarded = any(_catches(handler, errors) for handler in self._handlers)
        if isinstance(value := self._value(node, names), Named):
            self._walk.loader.searches_deep |= value.name in ("site.addsitedir", "sys.path")
            self._signs.name(node.lineno, value.name, is_guarded)
        elif isinstance(node, ast.Name) and name not in names and self._is_main and not is_guarded:
            self._signs.undefined(node.lineno, name)
