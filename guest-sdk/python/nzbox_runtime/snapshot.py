"""What happens before the snapshot is taken, and the little that must be made fresh after it."""

import gc
import io
import sys
from _io import FileIO

from componentize_py_types import Err

from . import clock, files, identity, imports, library, packed, paths, patterns, sockets, turns, unsupported, variables
from .patch import assign

# Made at its full size, since a list that grows leaves new gaps.
_fillers: list[object] = [None] * 50_000


def prepare() -> None:
    """Adapts the lowest modules first, because the rest of the library copies names out of them."""
    # It is a frozen dataclass. As the context of another exception, it has to take a traceback like any other.
    assign(Err, __setattr__=BaseException.__setattr__)
    variables.install()
    clock.install()
    turns.install()
    identity.install()
    paths.install()
    files.install()
    unsupported.install()
    sockets.install()

    from . import copying, tls

    sys.modules["ssl"] = tls
    copying.install()
    library.load()
    unsupported.install_in_library()

    from . import databases, dropped, threads

    threads.install()
    dropped.install()
    databases.install()
    packed.pack()


def seal() -> None:
    clock.use_host_zone()
    files.use_host_modes()
    identity.use_host_accounts()
    imports.install()
    patterns.install()
    stdout, stderr = _line_buffered(1, "stdout", "surrogateescape"), _line_buffered(2, "stderr", "backslashreplace")
    assign(sys, stdout=stdout, __stdout__=stdout, stderr=stderr, __stderr__=stderr, executable="")
    variables.seal()
    # The collector would otherwise write to every page of the snapshot, and each write copies a page.
    gc.collect()
    gc.freeze()
    _fill_gaps_in_heap()


def _fill_gaps_in_heap() -> None:
    """A run's objects then lie side by side on a few new pages. Each one put in a gap would copy a page."""
    # No gap is this large, so it lands at the end of the heap.
    end = id(bytes(4 << 20))
    slots = iter(range(len(_fillers)))
    for power in range(20, -1, -1):
        for slot in slots:
            filler = bytes(1 << power) if power else object()
            if id(filler) >= end:
                break
            _fillers[slot] = filler


def resume() -> None:
    variables.resume()
    clock.start()


def _line_buffered(descriptor: int, name: str, errors: str) -> io.TextIOWrapper:
    raw = FileIO(descriptor, "w", closefd=False)
    raw.name = f"<{name}>"
    stream = io.TextIOWrapper(io.BufferedWriter(raw), "utf-8", errors, line_buffering=True)
    assign(stream, mode="w")
    return stream
