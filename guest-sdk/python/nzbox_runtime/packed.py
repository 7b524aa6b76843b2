"""Modules whose code is kept in the snapshot, since the component has no files.

The standard library is loaded already, and keeps only its source. A bundled package is loaded when it is imported.
"""

import importlib.abc
import importlib.util
import marshal
import os
import sys
import warnings
import zlib
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import CodeType, ModuleType

from .patch import assign

_BUNDLED = os.path.join(os.path.dirname(os.path.dirname(__file__)), "packages")
# The host checks every certificate. Callers only want a path that exists.
_CERTIFI = b"def where():\n    return '/'\n\ndef contents():\n    return ''\n"


class Packed(importlib.abc.InspectLoader):
    def __init__(self, path: str, source: bytes, is_precompiled: bool) -> None:
        self.path, self._source, self._code = path, zlib.compress(source), b""
        if is_precompiled:
            self._code = marshal.dumps(self.get_code())

    def is_package(self, fullname: str = "") -> bool:
        return self.path.endswith("/__init__.py")

    def get_source(self, fullname: str = "") -> str:
        return importlib.util.decode_source(zlib.decompress(self._source))

    def get_code(self, fullname: str = "") -> CodeType:
        if self._code:
            return marshal.loads(self._code)  # type: ignore[no-any-return]
        return compile(zlib.decompress(self._source), self.path, "exec", dont_inherit=True)


_loaders: dict[str, Packed] = {}


class Finder:
    """It comes after the script's own folders, so that a copy there wins."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        loader, package = _loaders.get(name), name.rpartition(".")[0]
        # The script's own copy of a package gets no parts from this one.
        if not loader or (package and not isinstance(getattr(sys.modules.get(package), "__loader__", None), Packed)):
            return None
        spec = ModuleSpec(name, loader, origin=loader.path, is_package=loader.is_package())
        spec.has_location = True
        return spec


def has(name: str) -> bool:
    return name in _loaders


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def _bundled_modules() -> Iterator[tuple[str, str]]:
    for folder, _, names in os.walk(_BUNDLED):
        for path in (f"{folder}/{name}" for name in names if name.endswith(".py") and "/tests" not in folder):
            yield path[len(_BUNDLED) + 1 : -3].removesuffix("/__init__").replace("/", "."), path


def pack() -> None:
    for name, module in list(sys.modules.items()):
        loader = vars(module).get("__loader__") if isinstance(module, ModuleType) else None
        if isinstance(loader, SourceFileLoader) and name.partition(".")[0] in sys.stdlib_module_names:
            packed = _loaders[loader.name] = Packed(loader.path, _read(loader.path), is_precompiled=False)
            assign(module, __loader__=packed)
            assign(module.__spec__, loader=packed)
    with warnings.catch_warnings(action="ignore"):
        for name, path in _bundled_modules():
            _loaders[name] = Packed(path.replace(_BUNDLED, "/python/bundled"), _read(path), is_precompiled=True)
    _loaders["certifi"] = Packed("/python/bundled/certifi/__init__.py", _CERTIFI, is_precompiled=True)
    # The Python that a script was written for had these modules, and did not warn.
    warnings.filterwarnings("ignore", r".*(was removed in Python|slated for removal in Python) 3\.1[23]")
