"""Local time, in the host's zone. WASI's C library knows only UTC."""

import re
import sys
import time
from typing import Any

from wit_world.imports import time_zone

from .patch import assign, replace

_DAY = 24 * 3600
_ZONE_NAMES = ("timezone", "altzone", "daylight", "tzname")
_ZONE_DIRECTIVE = re.compile("%[%zZs]")
_utc_mktime, _utc_strftime, _utc_asctime = time.mktime, time.strftime, time.asctime
_has_host = False
_started = 0

Moment = time.struct_time | tuple[int, ...]


def _offset_at(seconds: float) -> time_zone.Offset:
    return time_zone.offset_at(int(seconds // 1)) if _has_host else time_zone.Offset(0, False, "UTC")


def localtime(seconds: float | None = None, /) -> time.struct_time:
    seconds = time.time() if seconds is None else seconds
    # This rejects what is not a time, in Python's own words.
    time.gmtime(seconds)
    offset = _offset_at(seconds)
    fields = time.gmtime(seconds // 1 + offset.seconds)[:8]
    return time.struct_time((*fields, int(offset.daylight_saving), offset.abbreviation, offset.seconds))


def _standard_and_summer(seconds: float) -> tuple[time_zone.Offset, time_zone.Offset]:
    year = time.gmtime(seconds).tm_year
    january, july = (_offset_at(_utc_mktime((year, month, 1, 0, 0, 0, 0, 0, 0))) for month in (1, 7))
    return (july, january) if january.seconds > july.seconds else (january, july)


def mktime(moment: Moment, /) -> float:
    if not isinstance(moment, tuple) or len(moment) != 9:
        raise TypeError("Tuple or struct_time argument required")
    wall, is_summer = _utc_mktime((*moment[:8], 0)), moment[8]  # type: ignore[arg-type]
    # When the clocks change, a time on the wall has two readings or none.
    around = [_offset_at(wall - _DAY), _offset_at(wall + _DAY)]
    readings = [offset for offset in around if _offset_at(wall - offset.seconds) == offset] or around
    if is_summer >= 0:
        candidates = (*readings, *_standard_and_summer(wall))
        readings = [offset for offset in candidates if offset.daylight_saving == bool(is_summer)] or readings
    return wall - readings[0].seconds


def strftime(pattern: str, moment: Moment | None = None, /) -> str:
    fields: Any = localtime() if moment is None else moment

    def fill(match: re.Match[str]) -> str:
        if match[0] == "%%":
            return "%%"
        if match[0] == "%s":
            return str(int(mktime(fields)))
        if match[0] == "%Z":
            return getattr(fields, "tm_zone", None) or (time.tzname[fields[8] > 0] if fields[8] >= 0 else "")
        east = getattr(fields, "tm_gmtoff", None) or 0
        return "" if fields[8] < 0 else f"{'-' if east < 0 else '+'}{abs(east) // 3600:02}{abs(east) // 60 % 60:02}"

    return _utc_strftime(_ZONE_DIRECTIVE.sub(fill, pattern), fields)


def asctime(moment: Any = None, /) -> str:
    return _utc_asctime(localtime() if moment is None else moment)


def ctime(seconds: float | None = None, /) -> str:
    return _utc_asctime(localtime(seconds))


def process_time_ns() -> int:
    """WASI has no clock for the processor, so this is the time since the run began."""
    return time.monotonic_ns() - _started


def process_time() -> float:
    return process_time_ns() / 1e9


def _zone_attribute(name: str) -> object:
    """Asks the host only once a script wants one of these."""
    if name not in _ZONE_NAMES:
        raise AttributeError(f"module 'time' has no attribute {name!r}", name=name, obj=time)
    standard, summer = _standard_and_summer(time.time())
    assign(time, timezone=-standard.seconds, altzone=-summer.seconds, daylight=int(standard.seconds != summer.seconds))
    assign(time, tzname=(standard.abbreviation, summer.abbreviation))
    return getattr(time, name)


def install() -> None:
    replace(time, localtime, mktime, strftime, asctime, ctime, process_time, process_time_ns)
    # The C versions would ask the C library for the zone. Those in Python ask the functions above.
    for name in ("_datetime", "_zoneinfo"):
        sys.modules[name] = None  # type: ignore[assignment]
    sys.modules.pop("datetime", None)
    import datetime

    for kind in (datetime.date, datetime.datetime, datetime.time, datetime.timedelta, datetime.timezone):
        # Pickles then load natively too.
        kind.__module__ = "datetime"


def use_host_zone() -> None:
    """A call to the host before the snapshot would trap."""
    global _has_host
    _has_host = True
    for name in _ZONE_NAMES:
        delattr(time, name)
    assign(time, __getattr__=_zone_attribute)


def start() -> None:
    global _started
    _started = time.monotonic_ns()
    assign(sys.modules["logging"], _startTime=time.time_ns())
