"""Works out what an expression is, as far as that follows from the code and the options."""

import ast
import builtins
import operator
import os
import platform
import posixpath
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

#: Stands for any value, and in a text for any part of it. The host puts it in the place of passwords too.
GAP = "\ufffd"
#: The folder that holds the download, which the host fills in.
DOWNLOADS = "/\ufffc"
DOWNLOAD = f"{DOWNLOADS}/\ufffb"


@dataclass(frozen=True)
class Named:
    """Something that was imported, by its full name."""

    name: str


@dataclass(frozen=True)
class Defined:
    """A function of the file's own."""

    function: ast.FunctionDef

    def result(self) -> ast.expr | None:
        """What it returns, if it does nothing else."""
        match self.function.body:
            case [ast.Return(value)] | [ast.Expr(ast.Constant()), ast.Return(value)]:
                return value
        return None

    def bind(self, arguments: list[Any]) -> "Names":
        parameters = self.function.args
        unknown = {it.arg: GAP for it in ast.walk(parameters) if isinstance(it, ast.arg)}
        return unknown | {
            it.arg: value for it, value in zip(parameters.posonlyargs + parameters.args, arguments, strict=False)
        }


Names = dict[str, Any]

_FOLDER_VARIABLES = {"NZBPP_DIRECTORY": DOWNLOAD, "NZBNA_DIRECTORY": DOWNLOAD}
_SAME = ("str", "os.fspath", "os.path.expanduser", "os.path.abspath", "os.path.realpath", "urllib.request.Request")
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(_SAME, lambda value, *rest: str(value)),
    **dict.fromkeys(("os.path.join", "pathlib.Path"), posixpath.join),
    "os.path.dirname": posixpath.dirname,
    "os.path.normpath": posixpath.normpath,
    "bool": lambda value: GAP if (known := truth(value)) is None else known,
    "int": int,
    "platform.system": platform.system,
}
_TEXT_METHODS = {"format", "lower", "lstrip", "rstrip", "strip", "upper"}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    **{ast.Add: operator.add, ast.Div: posixpath.join, ast.Eq: operator.eq, ast.NotEq: operator.ne},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
    **{
        ast.Is: operator.is_,
        ast.IsNot: operator.is_not,
        ast.In: lambda a, b: a in b,
        ast.NotIn: lambda a, b: a not in b,
    },
}
_PLACEHOLDER = re.compile(r"%[-0-9.]*[sdif]")
ENVIRON = Named("os.environ")


def is_exact(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(is_exact, value))
    return not isinstance(value, Named | Defined) and not (
        isinstance(value, str) and re.search("[\ufffb-\ufffd]", value)
    )


def truth(value: Any) -> bool | None:
    return bool(value) if is_exact(value) else None


def resolve(name: str) -> tuple[str, Any]:
    """The longest start of a full name that stands for something, and that thing."""
    first, *rest = name.split(".")
    found, value = first, sys.modules.get(first)
    for part in rest:
        if not hasattr(value, part):
            break
        found, value = f"{found}.{part}", getattr(value, part)
    return found, value


def by_name(name: str) -> Any:
    if name.partition(".")[0] in ("os", "six", "sys") or ".six." in name:
        found, value = resolve(name)
        if found == name and isinstance(value, str | int | tuple) and name != "sys.executable":
            return value
    return Named(name)


class Values:
    def __init__(self, knows_options: bool) -> None:
        self._knows_options = knows_options

    def of(self, node: ast.expr, names: Names) -> Any:
        try:
            return self._of(node, names)
        except (TypeError, ValueError, LookupError, AttributeError):
            return GAP

    def _variable(self, name: Any, default: Any) -> Any:
        if not is_exact(name):
            return GAP
        if name.startswith("NZBPO_") and self._knows_options:
            return os.environ.get(name, default)
        if name.startswith("NZBOP_") and name.upper() != "NZBOP_TEMPDIR" and os.environ.get(name, "").startswith("/"):
            return os.environ[name]
        return _FOLDER_VARIABLES.get(name, GAP)

    def _of(self, node: ast.expr, names: Names) -> Any:
        def of(inner: ast.expr) -> Any:
            return self.of(inner, names)

        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return names.get(name, Named(name) if name in vars(builtins) else GAP)
            case ast.Attribute(base, attribute):
                value = of(base)
                if isinstance(value, Named):
                    return by_name(f"{value.name}.{attribute}")
                if attribute == "parent" and isinstance(value, str) and not value.endswith(GAP):
                    return posixpath.dirname(value)
                return getattr(value, attribute) if value is sys.version_info else GAP
            case ast.Tuple(parts) | ast.List(parts) | ast.Set(parts):
                return tuple(map(of, parts))
            case ast.Slice(lower, upper, None):
                return slice(*(of(part) if part else None for part in (lower, upper)))
            case ast.Subscript(base, key):
                value = of(base)
                return self._variable(of(key), GAP) if value == ENVIRON else value[of(key)] if is_exact(value) else GAP
            case ast.JoinedStr(parts):
                return "".join(
                    _as_text(of(part.value if isinstance(part, ast.FormattedValue) else part)) for part in parts
                )
            case ast.UnaryOp(ast.Not(), operand):
                return GAP if (known := truth(of(operand))) is None else not known
            case ast.BoolOp(kind, parts):
                decides, values = isinstance(kind, ast.Or), list(map(of, parts))
                for at, value in enumerate(values[:-1]):
                    if truth(value) is None:
                        # Whatever it is, a later part may settle whether the whole is true.
                        return decides if any(value is decides for value in values[at:]) else GAP
                    if truth(value) == decides:
                        return value
                return values[-1]
            case ast.IfExp(test, yes, no):
                return GAP if (known := truth(of(test))) is None else of(yes if known else no)
            case ast.Compare(left, [kind], [right]):
                both = (of(left), of(right))
                if both[1] == ENVIRON and (value := self._variable(both[0], None)) != GAP and is_exact(value):
                    return (value is None) == isinstance(kind, ast.NotIn)
                return _OPERATORS[type(kind)](*both) if is_exact(both) else GAP
            case ast.BinOp(left, ast.Mod(), right):
                value = of(right)
                fillers = iter(value if isinstance(value, tuple) else (value,))
                return _PLACEHOLDER.sub(lambda _: _as_text(next(fillers, GAP)), of(left))
            case ast.BinOp(left, kind, right):
                return _OPERATORS[type(kind)](of(left), of(right))
            case ast.Call(function, arguments):
                return self._call(function, list(map(of, arguments)), names)
        return GAP

    def _call(self, function: ast.expr, arguments: list[Any], names: Names) -> Any:
        if isinstance(function, ast.Attribute) and isinstance(text := self.of(function.value, names), str):
            if function.attr == "format":
                return text.format(*map(_as_text, arguments))
            if function.attr in ("absolute", "expanduser", "joinpath", "resolve"):
                return posixpath.join(text, *arguments)
            is_question = function.attr in ("endswith", "startswith") and is_exact((text, *arguments))
            return getattr(text, function.attr)(*arguments) if is_question or function.attr in _TEXT_METHODS else GAP
        match self.of(function, names), arguments:
            case Named("os.environ.get" | "os.getenv"), [name, *default]:
                return self._variable(name, default[0] if default else None)
            case Defined() as helper, _ if result := helper.result():
                return self.of(result, names | {helper.function.name: GAP} | helper.bind(arguments))
            case Named("hasattr"), [Named(name), str(attribute)] if name in sys.modules and is_exact(attribute):
                return hasattr(sys.modules[name], attribute)
            case Named(name), _ if not any(isinstance(argument, Named) for argument in arguments[:1]):
                return _FUNCTIONS[name](*arguments)
        return GAP


def _as_text(value: Any) -> str:
    return str(value) if isinstance(value, str | int) else GAP
