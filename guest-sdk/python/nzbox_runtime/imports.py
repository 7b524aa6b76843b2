"""Where a script's own modules come from."""

import importlib.machinery as machinery
import os
import posix
import sys
import zipimport
from collections.abc import Sequence
from types import ModuleType

from . import absent, packed
from .patch import assign

# Python imports these before it looks at the script's folder, so no file there stands in for them.
_NEVER_SHADOWED = {*sys.builtin_module_names, "abc", "codecs", "encodings", "io", "os", "site", "stat", "posixpath"}


class _OldFinders:
    """Serves import hooks from before Python 3.12, such as that of the `six` in many vendored packages."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> machinery.ModuleSpec | None:
        for finder in sys.meta_path:
            find_module = None if hasattr(finder, "find_spec") else getattr(finder, "find_module", None)
            if find_module and (loader := find_module(name, path)):
                return machinery.ModuleSpec(name, loader)
        return None


def _stamp(loader: object, path: str) -> dict[str, int]:
    """Bytecode outlives the folder of its source, and an update may bring a file of the same size and time."""
    found = posix.stat(path)
    return {"mtime": hash((found.st_mtime_ns, found.st_ctime_ns)), "size": found.st_size}


def install() -> None:
    """Forgets the folders of the build, which would be looked for on the host."""
    for module in list(sys.modules.values()):
        if isinstance(module, ModuleType) and "__path__" in vars(module):
            module.__path__ = []
    sources = (machinery.SourceFileLoader, [".py"]), (machinery.SourcelessFileLoader, [".pyc"])
    sys.path_hooks[:] = [machinery.FileFinder.path_hook(*sources), zipimport.zipimporter]
    assign(machinery.SourceFileLoader, path_stats=_stamp)
    sys.path_importer_cache.clear()
    sys.path.clear()
    sys.meta_path.extend([_OldFinders, packed.Finder, absent.Finder])


def search_in(folder: str) -> None:
    """A module beside the script wins over the standard library's, though that one is already loaded."""
    sys.path.append(folder)
    for entry in posix.listdir(folder):
        name = entry.removesuffix(".py")
        is_taken = name in sys.modules and name not in _NEVER_SHADOWED
        if is_taken and (name != entry or os.path.isfile(f"{folder}/{entry}/__init__.py")):
            for loaded in [loaded for loaded in sys.modules if loaded.partition(".")[0] == name]:
                del sys.modules[loaded]
