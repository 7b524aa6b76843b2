"""What the runtime keeps for an extension's next run. It may be missing or damaged at any time."""

import contextlib
import marshal
import os
import sys
from _io import FileIO
from importlib.util import MAGIC_NUMBER
from typing import Any

# The bytecode's number stays the same within a version of Python, and other formats need not.
_FORMAT = (MAGIC_NUMBER, sys.hexversion)


def read(path: str) -> bytes:
    with FileIO(path) as file:
        return file.readall()


def load(name: str) -> object:
    if not sys.pycache_prefix:
        return None
    try:
        format_, value = marshal.loads(read(f"{sys.pycache_prefix}/{name}"))
    except (OSError, EOFError, ValueError, TypeError):
        return None
    return value if format_ == _FORMAT else None


def save(name: str, value: Any) -> None:
    if not sys.pycache_prefix:
        return
    with contextlib.suppress(OSError):
        temporary = f"{sys.pycache_prefix}/{name}.{os.urandom(8).hex()}"
        with open(temporary, "wb") as file:
            file.write(marshal.dumps((_FORMAT, value)))
        os.replace(temporary, f"{sys.pycache_prefix}/{name}")
