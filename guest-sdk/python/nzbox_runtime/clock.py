"""Local time, in the host's zone. WASI's C library knows only UTC."""

import re
import sys
import time
from typing import Any

from wit_world.imports import time_zone

from .patch import assign, replace

_DAY = 24 * 3600
_ZONE_NAMES = ("timezone", "altzone", "daylight", "tzname")
# What WASI's C library gets right. One directive that it does not know makes it drop the whole text.
_PLAIN = "aAbBcCdDeFgGhHIjmMnprRStTuUVwWxXyY"
_OTHER_DIRECTIVE = re.compile(rf"%(?![{_PLAIN}])([-_0^#]*)([0-9]{{0,3}})[EO]?(.?)", re.DOTALL)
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
    return _utc_strftime(_OTHER_DIRECTIVE.sub(lambda match: _fill(match, fields).replace("%", "%%"), pattern), fields)


def _fill(directive: re.Match[str], fields: Any) -> str:
    """As glibc does it."""
    flags, width, letter = directive.groups()
    text = _field(letter, fields)
    if text is None:
        return directive[0]
    padding = flags.replace("^", "").replace("#", "")[-1:] or ("_" if letter in "ekl" else "")
    if text.strip().isdigit():
        size = max(int(width or 0), 0 if padding == "-" else len(text))
        return str(int(text)).rjust(size, " " if padding in ("_", "-") else "0")
    if letter == "P" or ("#" in flags and letter in "pZ"):
        text = text.lower()
    elif "^" in flags or ("#" in flags and letter in "aAbBh"):
        text = text.upper()
    return text.rjust(int(width or 0), "0" if padding == "0" else " ")


def _field(letter: str, fields: Any) -> str | None:
    if letter == "%":
        return "%"
    if letter == "s":
        return str(int(mktime(fields)))
    if letter == "Z":
        return getattr(fields, "tm_zone", None) or (time.tzname[fields[8] > 0] if fields[8] >= 0 else "")
    if letter == "z":
        east = getattr(fields, "tm_gmtoff", None) or 0
        return "" if fields[8] < 0 else f"{'-' if east < 0 else '+'}{abs(east) // 3600:02}{abs(east) // 60 % 60:02}"
    letter = {"k": "H", "l": "I", "P": "p"}.get(letter, letter)
    return _utc_strftime(f"%{letter}", fields) if letter and letter in _PLAIN else None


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
