"""SQLite's modifiers `localtime` and `utc`. It is built without them, and would give NULL."""

import _sqlite3
import functools
import re
import sqlite3
import time
from typing import Any

# Each function, and which of its arguments is the time. The modifiers follow that.
_FUNCTIONS = {"date": 0, "time": 0, "datetime": 0, "julianday": 0, "unixepoch": 0, "strftime": 1}
_HAS_ZONE = re.compile(r"(?i)^now$|:\d\d(\.\d+)?\s*(z|[-+]\d\d:\d\d)\s*$")


@functools.cache
def _untouched() -> sqlite3.Connection:
    return _sqlite3.Connection(":memory:")


def _built_in(name: str, arguments: list[Any]) -> Any:
    return _untouched().execute(f"select {name}({','.join('?' * len(arguments))})", arguments).fetchone()[0]


def _with_zone(name: str, *given: Any) -> Any:
    start, arguments = _FUNCTIONS[name], list(given)
    zone = "utc" if len(given) > start and _HAS_ZONE.search(str(given[start])) else None
    for at in range(start + 1, len(arguments)):
        if (wanted := str(arguments[at]).lower()) not in ("localtime", "utc"):
            continue
        if (seconds := _built_in("unixepoch", arguments[start:at])) is None:
            return None
        shift = 0
        if wanted != zone and wanted == "localtime":
            shift = time.localtime(seconds).tm_gmtoff
        elif wanted != zone:
            shift = int(time.mktime((*time.gmtime(seconds)[:8], -1))) - seconds
        arguments[at], zone = f"{shift} seconds", wanted
    return _built_in(name, arguments)


def add_to(connection: sqlite3.Connection) -> None:
    for name in _FUNCTIONS:
        # A subclass's own method is not ready to be called yet.
        function = functools.partial(_with_zone, name)
        _sqlite3.Connection.create_function(connection, name, -1, function, deterministic=True)
