"""SQLite. Here it locks by making a folder beside the database, and knows no write-ahead log."""

import contextlib
import functools
import gc
import os
import sqlite3
import urllib.parse
from typing import Any

from . import sql_dates, unsupported
from .patch import replace

_connect = sqlite3.connect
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
    is_own = path.startswith(os.environ.get("TMPDIR", "") + "/") or os.path.exists(path + ".lock")
    # SQLite would take that journal for what a crash has left, and undo the other's work.
    if not is_own and any(_start_of(path + "-journal", 28)):
        return "open an SQLite database that another program is writing"
    return None


@functools.wraps(_connect)
def connect(database: Any, *arguments: Any, **options: Any) -> Any:
    global _has_connected
    if obstacle := _obstacle(database, bool(options.get("uri"))):
        raise sqlite3.OperationalError(unsupported.warn(obstacle))
    connection, _has_connected = _connect(database, *arguments, **options), True
    sql_dates.add_to(connection)
    # It would sort large tables in /tmp.
    sqlite3.Cursor(connection).execute("pragma temp_store = memory").close()
    return connection


def close_all() -> None:
    """No lock of this kind ends with the run."""
    objects = gc.get_objects() if _has_connected else []
    for kind in (sqlite3.Cursor, sqlite3.Connection):
        for each in (it for it in objects if issubclass(type(it), kind)):
            with contextlib.suppress(sqlite3.Error):
                kind.close(each)


def install() -> None:
    replace(sqlite3, connect)
    replace(sqlite3.dbapi2, connect)
