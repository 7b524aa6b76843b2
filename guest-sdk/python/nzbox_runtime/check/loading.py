"""Reads an extension's files, and tries its imports."""

import ast
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .. import absent, imports, unsupported
from .findings import Findings, Weight

# How far below the script's folder packages are looked for, as in `lib/python/requests`.
_PACKAGE_DEPTH = 3


class Failure(NamedTuple):
    weight: Weight
    cause: str
    #: Whether the import statement would raise.
    is_raised: bool = True


def _entries(folder: Path, depth: int) -> Iterator[Path]:
    try:
        entries = sorted(os.scandir(folder), key=lambda entry: entry.name)
    except OSError:
        return
    yield from (Path(entry.path) for entry in entries)
    for entry in entries:
        if depth > 1 and not entry.name.startswith(".") and entry.is_dir(follow_symlinks=False):
            yield from _entries(Path(entry.path), depth - 1)


class Loader:
    def __init__(self, script: Path) -> None:
        self.script, self.folder = script, script.parent
        self.files = list(_entries(self.folder, _PACKAGE_DEPTH))
        #: Whether the code has changed `sys.path`. Its packages may then be anywhere in its folder.
        self.searches_deep = False
        self._trees: dict[Path, ast.Module | Failure] = {}
        self._lines: dict[Path, int | None] = {}
        self._failures: dict[tuple[str, tuple[str, ...]], Failure | None] = {}
        self._loaded: set[Path] = set()
        warnings.simplefilter("ignore")
        os.chdir(self.folder)
        imports.search_in(str(self.folder))
        sys.argv[:] = [str(script)]

    def is_own(self, path: Path) -> bool:
        """A package is full of code that never runs, so less can be said of it."""
        return path.parent == self.folder

    def parse(self, path: Path, found: Findings) -> ast.Module | None:
        if path not in self._trees:
            try:
                self._trees[path] = ast.parse(path.read_bytes())
            except SyntaxError as error:
                cause, self._lines[path] = unsupported.why_unreadable(error), error.lineno
                self._trees[path] = Failure(Weight.STOPS, cause) if cause else Failure(Weight.BROKEN, error.msg)
            except (OSError, ValueError, RecursionError, MemoryError) as error:
                self._trees[path] = Failure(Weight.BROKEN, f"it cannot be read: {error}")
        tree = self._trees[path]
        if isinstance(tree, ast.Module):
            return tree
        if path == self.script:
            found.note(tree.weight, path, self._lines.get(path) or 1, tree.cause)
        return None

    def loaded_files(self) -> list[Path]:
        return sorted(self._loaded)

    def sibling(self, module: str) -> Path | None:
        return path if (path := self.folder / f"{module}.py") in self.files else None

    def try_import(self, module: str, names: tuple[str, ...]) -> Failure | None:
        if (module, names) not in self._failures:
            self._failures[module, names] = self._import(module, names)
        return self._failures[module, names]

    def _import(self, module: str, names: tuple[str, ...]) -> Failure | None:
        top, before, refused = module.partition(".")[0], set(sys.modules), unsupported.refused_so_far()
        if top in absent.MODULES and not self.sibling(top):
            return None
        if self.searches_deep:
            self._add_folder_of(top)
        try:
            exec(f"from {module} import {', '.join(names)}" if names else f"import {module}", {})
        except BaseException as error:
            return self._judge(module, error)
        finally:
            files = (vars(sys.modules[name]).get("__file__") for name in set(sys.modules) - before if sys.modules[name])
            self._loaded.update(Path(os.path.normpath(file)) for file in files if isinstance(file, str))
            self._loaded = {path for path in self._loaded if path.is_relative_to(self.folder) and path.suffix == ".py"}
        if (actions := unsupported.refused_so_far() - refused) and not self.sibling(top):
            return Failure(Weight.NEEDS_PROCESS, f"{module} tries to {min(actions)}, which the sandbox cannot", False)
        return None

    def _add_folder_of(self, top: str) -> None:
        places = [path.parent for path in self.files if path.name in (top, f"{top}.py")]
        # One inside a package is most likely a part of that.
        places.sort(key=lambda folder: (len(folder.parts), folder / "__init__.py" in self.files))
        if places and str(places[0]) not in sys.path and top not in sys.modules:
            sys.path.insert(0, str(places[0]))

    def _judge(self, module: str, error: BaseException) -> Failure | None:
        if cause := unsupported.explain(error):
            return Failure(Weight.STOPS, cause)
        if isinstance(error, ImportError) and (error.name or "").partition(".")[0] in sys.stdlib_module_names:
            return Failure(Weight.STOPS, f"the sandbox's Python has no {error.name}.{error.name_from}")
        # There is no event and no grant here. What it does with them is seen by reading it.
        if self.sibling(module) and not isinstance(error, ImportError | SyntaxError):
            return None
        cause = f"importing {module} has failed with {type(error).__name__}: {str(error)[:200]}"
        return Failure(Weight.DOUBT, cause, is_raised=isinstance(error, ImportError))

    def note_compiled_modules(self, found: Findings) -> None:
        folders = {path.parent for path in self._loaded}
        for path in self.files:
            has_stand_in = path.with_name(f"{path.name.partition('.')[0]}.py") in self.files
            if path.suffix in (".so", ".pyd") and path.parent in folders and not has_stand_in:
                found.note(Weight.DOUBT, path, None, "is a C module, which the sandbox cannot load")
