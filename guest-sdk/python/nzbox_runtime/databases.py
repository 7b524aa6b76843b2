"""SQLite. Here it locks by making a folder beside the database, and knows no write-ahead log."""

import contextlib
import functools
import gc
import os
import sqlite3
import urllib.parse
from typing import Any

from . import sql_dates, unsupported
from .patch import assign, replace

_connect, _Connection = sqlite3.connect, sqlite3.Connection
# Their places among the arguments that follow the database.
_FACTORY, _URI = 4, 6
_has_connected = False


def _start_of(path: str, length: int) -> bytes:
    try:
        with open(path, "rb", 0) as file:
            return file.read(length)
    except OSError:
        return b""


def _obstacle(database: Any, is_uri: bool) -> str | None:
    path = os.fsdecode(database)
    if is_uri and path.startswith("file:"):
        parts = urllib.parse.urlsplit(path)
        path = "" if "mode=memory" in parts.query or "immutable=1" in parts.query else urllib.parse.unquote(parts.path)
    if path in ("", ":memory:") or not (header := _start_of(path, 20)).startswith(b"SQLite format 3"):
        return None
    if header[18:19] == b"\2":
        return "open an SQLite database that has a write-ahead log"
    # A journal lies beside the file itself, and not beside a link to it.
    path = os.path.realpath(path)
    is_own = path.startswith(os.path.realpath(os.environ.get("TMPDIR", "/")) + "/") or os.path.exists(path + ".lock")
    # SQLite would take that journal for what a crash has left, and undo the other's work.
    if not is_own and any(_start_of(path + "-journal", 28)):
        return "open an SQLite database that another program is writing"
    return None


class Connection(sqlite3.Connection):
    __module__, __slots__ = "sqlite3", ()

    def __init__(self, database: Any, *arguments: Any, **options: Any) -> None:
        global _has_connected
        if obstacle := _obstacle(database, bool(arguments[_URI] if len(arguments) > _URI else options.get("uri"))):
            raise sqlite3.OperationalError(unsupported.warn(obstacle))
        super().__init__(database, *arguments, **options)
        _has_connected = True
        sql_dates.add_to(self)
        # It would sort large tables in /tmp.
        sqlite3.Cursor(self).execute("pragma temp_store = memory").close()


@functools.wraps(_connect)
def connect(database: Any, *arguments: Any, **options: Any) -> Any:
    if len(arguments) <= _FACTORY:
        options.setdefault("factory", Connection)
    return _connect(database, *arguments, **options)


def close_all() -> None:
    """No lock of this kind ends with the run."""
    objects = gc.get_objects() if _has_connected else []
    for kind in (sqlite3.Cursor, _Connection):
        for each in (it for it in objects if issubclass(type(it), kind)):
            with contextlib.suppress(sqlite3.Error):
                kind.close(each)


def install() -> None:
    for module in (sqlite3, sqlite3.dbapi2):
        replace(module, connect)
        assign(module, Connection=Connection)
