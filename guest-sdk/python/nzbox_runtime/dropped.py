"""Names that the standard library had when many extensions were written, and has dropped since."""

import base64
import collections
import collections.abc
import configparser
import functools
import html
import html.parser
import importlib.util
import inspect
import locale
import pkgutil
import sqlite3
import threading
import time
import urllib.request
import warnings
from typing import Any, NamedTuple

from .patch import assign, replace

_urlopen = urllib.request.urlopen


class ArgSpec(NamedTuple):
    args: list[str]
    varargs: str | None
    keywords: str | None
    defaults: tuple[Any, ...] | None


def getargspec(func: Any) -> ArgSpec:
    return ArgSpec(*inspect.getfullargspec(func)[:4])


def find_loader(fullname: str) -> object:
    return getattr(importlib.util.find_spec(fullname), "loader", None)


def get_loader(module: Any) -> object:
    return find_loader(module) if isinstance(module, str) else getattr(module, "__loader__", None)


@functools.wraps(_urlopen)
def urlopen(*arguments: Any, cafile: object = None, capath: object = None, cadefault: bool = False, **how: Any) -> Any:
    return _urlopen(*arguments, **how)


class ImpImporter:
    """Older copies of pkg_resources name it as they are imported."""


def install() -> None:
    assign(collections, **{name: getattr(collections.abc, name) for name in collections.abc.__all__})
    assign(inspect, getargspec=getargspec, ArgSpec=ArgSpec)
    assign(base64, encodestring=base64.encodebytes, decodestring=base64.decodebytes)
    assign(configparser, SafeConfigParser=configparser.ConfigParser)
    assign(configparser.RawConfigParser, readfp=configparser.RawConfigParser.read_file)
    assign(html.parser.HTMLParser, unescape=staticmethod(html.unescape))
    assign(locale, format=locale.format_string)
    assign(pkgutil, find_loader=find_loader, get_loader=get_loader, ImpImporter=ImpImporter)
    assign(sqlite3, version="2.6.0", version_info=(2, 6, 0))
    assign(threading.Thread, isAlive=threading.Thread.is_alive)
    assign(urllib.request, urlopen=urlopen)
    replace(time, clock=time.process_time)
    # These strings mean what they always did. Before Python 3.12 nothing was said of them.
    warnings.filterwarnings("ignore", ".*invalid escape sequence", SyntaxWarning)
