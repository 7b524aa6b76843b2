"""Lets threads take turns on the one stack that the sandbox has.

A thread starts when another waits or sleeps, and runs on top of it until it ends. It cannot be put aside, so one that
goes on waiting while a thread below it could continue is ended, with a warning.
"""

import math
import os
import sys
import time
from collections.abc import Callable
from types import CodeType
from typing import NoReturn

from . import unsupported
from .patch import replace

# How long a thread may keep others waiting, in seconds. It may be about to finish its work.
_PATIENCE = 60.0
# The same for a daemon thread that nobody has joined, which most likely never ends.
_PATIENCE_WITH_DAEMON = 5.0
_SIDE_BY_SIDE = "run threads side by side, and a thread that kept waiting was ended"
# A thread's own clean-up may wait too. One that is told to end this often has a bare `except` in a loop.
_TIMES_BEFORE_FORCE = 3
_MONITORING_ID = 4
_OWN_CODE = tuple(os.path.dirname(path) + "/" for path in (__file__, os.__file__))
_sleep = time.sleep


class Abandoned(BaseException):
    """Unwinds a thread that cannot go on."""


class Turn:
    def __init__(self, work: Callable[[], object], is_daemon: bool, delay: float = 0) -> None:
        self.work, self.is_daemon, self.due, self.is_over = work, is_daemon, time.monotonic() + delay, False
        self.is_awaited, self.slept, self.times_abandoned = not is_daemon, 0.0, 0
        _pending.append(self)

    def patience(self) -> float:
        return _PATIENCE if self.is_awaited else _PATIENCE_WITH_DAEMON

    def is_pending(self) -> bool:
        return self in _pending

    def join(self, timeout: float | None) -> bool:
        return wait(lambda: self.is_over, timeout, self)

    def take(self) -> None:
        global _has_abandoned
        _pending.remove(self)
        _taken.append(self)
        try:
            self.work()
        except Abandoned:
            _has_abandoned = True
        finally:
            self.is_over = True
            _taken.pop()
            if self.times_abandoned >= _TIMES_BEFORE_FORCE:
                sys.monitoring.set_events(_MONITORING_ID, 0)

    def abandon(self) -> NoReturn:
        self.times_abandoned += 1
        if self.times_abandoned >= _TIMES_BEFORE_FORCE:
            if sys.monitoring.get_tool(_MONITORING_ID) is None:
                sys.monitoring.use_tool_id(_MONITORING_ID, "nzbox")
            sys.monitoring.register_callback(_MONITORING_ID, sys.monitoring.events.LINE, self._refuse_line)
            sys.monitoring.set_events(_MONITORING_ID, sys.monitoring.events.LINE)
        raise Abandoned

    def _refuse_line(self, code: CodeType, line: int) -> None:
        if _taken[-1:] == [self] and not code.co_filename.startswith(_OWN_CODE):
            raise Abandoned


class _Wait:
    def __init__(self, is_over: Callable[[], object], timeout: float | None) -> None:
        self.is_over = is_over
        self.deadline = math.inf if timeout is None else time.monotonic() + timeout

    def end_of_patience(self, now: float) -> float:
        if self.deadline > now and self.is_over():
            self.deadline = now
        return self.deadline + _taken[-1].patience()


_pending: list[Turn] = []
_taken: list[Turn] = []
_waits: list[_Wait] = []
_has_abandoned = False
_is_ending = False


def wait(is_over: Callable[[], object], timeout: float | None, first: Turn | None = None) -> bool:
    """Gives other threads their turns until the wait is over, or the time is up."""
    own, below = _Wait(is_over, timeout), list(_waits)
    deadline = own.deadline
    _waits.append(own)
    try:
        while not is_over():
            now = time.monotonic()
            if ready := next((turn for turn in _pending if turn.due <= now), None):
                (first if first and first.is_pending() and first.due <= now else ready).take()
            elif now >= deadline:
                return False
            else:
                _pause(now, min([deadline, *(turn.due for turn in _pending)]), below)
        return True
    finally:
        _waits.pop()


def _pause(now: float, until: float, below: list[_Wait]) -> None:
    if _is_ending and _taken and all(turn.is_daemon for turn in (*_taken, *_pending)):
        _taken[-1].abandon()
    if below and (until == math.inf or until > min(it.end_of_patience(now) for it in below)):
        # Natively too, the end of the script would have ended it.
        if not (_is_ending and _taken[-1].is_daemon):
            unsupported.warn(_SIDE_BY_SIDE)
        _taken[-1].abandon()
    if until == math.inf and _has_abandoned:
        raise RuntimeError(unsupported.cannot(_SIDE_BY_SIDE))
    _sleep(min(until - now, 3600))


def sleep(seconds: float, /) -> None:
    if _taken and seconds >= 0 and _taken[-1].slept + seconds <= _taken[-1].patience():
        # It keeps its turn. One that started on top of it could not wait for it, such as for a lock that it holds.
        _taken[-1].slept += seconds
        _pause(now := time.monotonic(), now + seconds, _waits)
    elif (_pending or _waits) and seconds >= 0:
        wait(bool, seconds)
    else:
        _sleep(seconds)


def has_main_thread_ended() -> bool:
    return _is_ending


def finish() -> None:
    """Python waits for its threads as it ends. A daemon thread gets as far as it can without waiting."""
    global _is_ending
    if not _pending:
        return
    _is_ending = True
    while turn := next((turn for turn in _pending if not turn.is_daemon), None):
        turn.join(None)
    if _pending:
        wait(bool, 0)
    _is_ending = False


def install() -> None:
    replace(time, sleep)
