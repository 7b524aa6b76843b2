"""Threads, locks and pools that do their work one piece at a time."""

import _thread
import _threading_local
import concurrent.futures.thread
import functools
import itertools
import multiprocessing.pool
import queue
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any

from . import turns
from .patch import assign, replace

_idents = itertools.count(_thread.get_ident() + 1)
# The thread that has its turn is the last.
_running = [_thread.get_ident()]
_active: dict[int, Any] = vars(threading)["_active"]


class Lock:
    def __init__(self) -> None:
        self._is_locked = False

    def acquire(self, blocking: bool = True, timeout: float = -1) -> bool:
        if self._is_locked and not (blocking and turns.wait(self._is_free, None if timeout < 0 else timeout)):
            return False
        self._is_locked = True
        return True

    def _is_free(self) -> bool:
        return not self._is_locked

    def release(self) -> None:
        if not self._is_locked:
            raise RuntimeError("release unlocked lock")
        self._is_locked = False

    def locked(self) -> bool:
        return self._is_locked

    __enter__ = acquire

    def __exit__(self, *error: object) -> None:
        self.release()


class _Handle:
    """What a `Thread` asks whether it has ended."""

    def __init__(self, turn: turns.Turn) -> None:
        self._turn = turn

    def join(self, timeout: float | None = None) -> bool:
        self._turn.is_awaited = True
        return self._turn.join(timeout)

    def is_done(self) -> bool:
        # A script may do nothing but ask.
        return self._turn.is_over or (self._turn.is_pending() and self._turn.join(0))


class _MainHandle:
    is_done = staticmethod(turns.has_main_thread_ended)

    def join(self, timeout: float | None = None) -> bool:
        return turns.wait(self.is_done, timeout)


def _run(thread: Any) -> None:
    _running.append(thread.ident)
    try:
        thread.run()
    except turns.Abandoned:
        raise
    except BaseException:
        thread._invoke_excepthook(thread)
    finally:
        del _active[_running.pop()]


def _start(thread: Any) -> None:
    if thread._started.is_set():
        raise RuntimeError("threads can only be started once")
    delay = 0
    if isinstance(thread, threading.Timer) and type(thread).run is threading.Timer.run:
        # It must not take its turn only to wait.
        delay, thread.interval = thread.interval, 0  # type: ignore[assignment]
    turn = turns.Turn(functools.partial(_run, thread), thread.daemon, delay)
    assign(thread, _ident=next(_idents), _os_thread_handle=_Handle(turn))
    _active[thread.ident] = thread
    thread._started.set()


def _cancel(timer: Any) -> None:
    timer.finished.set()
    if isinstance(timer._os_thread_handle, _Handle):
        timer._os_thread_handle._turn.due = time.monotonic()


def _count_active() -> int:
    # A script may do nothing but ask.
    turns.wait(bool, 0)
    return len(_active)


def start_new_thread(function: Callable[..., object], args: tuple[Any, ...], kwargs: Any = None) -> int | None:
    thread = threading.Thread(target=function, args=args, kwargs=kwargs, daemon=True)
    thread.start()
    return thread.ident


class ThreadPoolExecutor(concurrent.futures.Executor):
    """Each piece of work is done as it is handed in."""

    def __init__(
        self, max_workers: int | None = None, thread_name_prefix: str = "", initializer: Any = None, initargs: Any = ()
    ) -> None:
        if max_workers is not None and max_workers <= 0:
            raise ValueError("max_workers must be greater than 0")
        self._max_workers, self._shutdown = max_workers or 1, False
        if initializer:
            initializer(*initargs)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> concurrent.futures.Future[Any]:
        if self._shutdown:
            raise RuntimeError("cannot schedule new futures after shutdown")
        future: concurrent.futures.Future[Any] = concurrent.futures.Future()

        def work() -> None:
            try:
                future.set_result(fn(*args, **kwargs))
            except turns.Abandoned:
                future.set_exception(RuntimeError("it waited for work that can only come after it"))
            except BaseException as error:
                future.set_exception(error)

        turns.Turn(work, is_daemon=False).join(None)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._shutdown = True


class _Result:
    def __init__(self, future: concurrent.futures.Future[Any], callback: Any, error_callback: Any) -> None:
        self.get, self.ready, self.successful = future.result, future.done, lambda: not future.exception()
        self.wait = lambda timeout=None: None
        if handler := error_callback if future.exception() else callback:
            handler(future.exception() or future.result())


class ThreadPool(ThreadPoolExecutor):
    """That of `multiprocessing`."""

    def __init__(self, processes: int | None = None, initializer: Any = None, initargs: Any = ()) -> None:
        super().__init__(processes, "", initializer, initargs)

    def apply_async(
        self, func: Any, args: Any = (), kwds: Any = None, callback: Any = None, error_callback: Any = None
    ) -> _Result:
        return _Result(self.submit(func, *args, **kwds or {}), callback, error_callback)

    def apply(self, func: Any, args: Any = (), kwds: Any = None) -> Any:
        return self.apply_async(func, args, kwds).get()

    def starmap(self, func: Any, iterable: Iterable[Any], chunksize: int | None = None) -> list[Any]:
        return [future.result() for future in [self.submit(func, *each) for each in iterable]]

    def map(self, func: Any, iterable: Iterable[Any], chunksize: int | None = None) -> Any:  # type: ignore[override]
        return self.starmap(func, zip(iterable))

    def map_async(
        self, func: Any, iterable: Iterable[Any], chunksize: int | None = None, *how: Any, **named: Any
    ) -> Any:
        return self.apply_async(self.map, (func, iterable), None, *how, **named)

    def imap(self, func: Any, iterable: Iterable[Any], chunksize: int = 1) -> Any:
        return super().map(func, iterable)

    imap_unordered = imap
    close = terminate = join = ThreadPoolExecutor.shutdown


def install() -> None:
    # The library has made its own locks by now. It never waits for one of those.
    assign(threading, Lock=Lock, _allocate_lock=Lock, _CRLock=None, local=_threading_local.local)
    replace(threading, get_ident=lambda: _running[-1], active_count=_count_active)
    assign(threading.Thread, start=_start)
    assign(threading.main_thread(), _os_thread_handle=_MainHandle())
    assign(threading.Timer, cancel=_cancel)
    replace(_thread, start_new_thread, start_new=start_new_thread)
    assign(queue, SimpleQueue=vars(queue)["_PySimpleQueue"])
    for module in (concurrent.futures, concurrent.futures.thread):
        assign(module, ThreadPoolExecutor=ThreadPoolExecutor)
    assign(multiprocessing.pool, ThreadPool=ThreadPool)
