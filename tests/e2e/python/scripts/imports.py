"""Imports that older scripts and their libraries make."""

import collections
import importlib.util
import inspect
import sys
import warnings

warnings.simplefilter("ignore", DeprecationWarning)

import bz2, ctypes, ctypes.util, fcntl  # noqa: E401, E402, F401, I001
from ctypes import Structure, c_int  # noqa: E402, F401
from os import getpid, kill  # noqa: E402
from signal import SIGKILL, alarm  # noqa: E402, F401

with warnings.catch_warnings():
    import mmap, platform  # noqa: E401, F401, I001

print(sys.platform, platform.system(), platform.platform()[:5])
print(hasattr(ctypes, "windll"), kill(getpid(), 0))

spec = importlib.util.find_spec("html.parser")
parser = importlib.util.module_from_spec(spec)
spec.loader.exec_module(parser)
print(parser.HTMLParser().convert_charrefs, parser.__name__)
print(inspect.getsource(collections.namedtuple).split("(")[0])

import json  # noqa: E402

del sys.modules["json"]
print(importlib.import_module("json").dumps([1]), sys.modules["json"] is json)
exit(93)
