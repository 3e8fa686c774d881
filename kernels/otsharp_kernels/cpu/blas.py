"""Hold BLAS to one thread while a call runs, and give its limit back.

BLAS's threads spin after a product and starve ours: left alone, they make calls on grids and on
clouds of many dimensions take 1.3 to 2.1 times as long.

The limits are set through the libraries' own functions. threadpoolctl only finds them, since its
setter makes the first thread that uses it the only one that has any effect.
"""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy  # noqa: F401  (which loads its BLAS)
import threadpoolctl

from .._types import Value


class _Limit(NamedTuple):
    """One library's number of threads."""

    get: Callable[[], int]
    swap: Callable[[int], int]  # sets it, and returns what would set it back
    per_thread: bool  # or else one limit holds for the whole process


def _limit_of(library: Value) -> _Limit | None:
    """None for a library whose limit we cannot be sure to give back."""
    functions = library.dynlib
    if library.internal_api == "mkl":
        return _Limit(
            get=functions.MKL_Get_Max_Threads,
            swap=functions.MKL_Set_Num_Threads_Local,
            per_thread=True,
        )
    if library.internal_api != "openblas":
        return None
    per_thread = library.threading_layer == "openmp"
    getters = ["omp_get_max_threads"] if per_thread else library.check_symbols
    getter = next((name for name in getters if hasattr(functions, name)), None)
    if getter is None:
        return None
    get = getattr(functions, getter)
    set_ = getattr(functions, "omp_set_num_threads" if per_thread else getter.replace("get", "set"))

    def swap(threads: int) -> int:
        previous = get()
        set_(threads)
        return previous

    return _Limit(get=get, swap=swap, per_thread=per_thread)


class _Hold:
    """Limits that stay at 1 from when the first call enters until the last one leaves."""

    def __init__(self, limits: list[_Limit]) -> None:
        self.limits = limits
        self.lock = threading.RLock()
        self.calls: set[object] = set()
        self.before: dict[int, tuple[int, int]] = {}  # each limit's value, and what sets it back

    def enter(self, call: object) -> None:
        with self.lock:
            self.calls.add(call)
            for k, limit in enumerate(self.limits):
                if k in self.before:
                    continue
                threads = limit.get()
                if threads > 1:
                    self.before[k] = threads, threads  # in case of an interrupt on the next line
                    self.before[k] = threads, limit.swap(1)

    def leave(self, call: object) -> None:
        with self.lock:
            self.calls.discard(call)
            if self.calls:
                return
            for k, (_, setting) in list(self.before.items()):
                if self.limits[k].get() == 1:  # or else the program has set its own meanwhile
                    self.limits[k].swap(setting)
                del self.before[k]

    def allowed(self) -> list[int]:
        """Each limit as it would be without this hold."""
        with self.lock:
            limits = [limit.get() for limit in self.limits]
            for k, (threads, _) in list(self.before.items()):
                if limits[k] == 1:
                    limits[k] = threads
            return limits


_LIBRARIES = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
_LIMITS = [limit for limit in map(_limit_of, _LIBRARIES) if limit]


class _Local(threading.local):
    def __init__(self) -> None:
        self.hold = _Hold([limit for limit in _LIMITS if limit.per_thread])


_shared = _Hold([limit for limit in _LIMITS if not limit.per_thread])
_local = _Local()


@contextlib.contextmanager
def serial() -> Iterator[None]:
    """Keep this thread's matrix products on this thread."""
    call = object()
    holds = [hold for hold in (_shared, _local.hold) if hold.limits]
    try:
        for hold in holds:
            hold.enter(call)
        yield
        for hold in holds:
            hold.leave(call)
    except BaseException:  # Unlike `finally`, this also covers an interrupt while leaving.
        for hold in holds:
            hold.leave(call)
        raise


def enlist() -> None:
    """Make the calling thread, which is one of our own, serial for good."""
    _local.hold.enter(None)


def allowed() -> list[int]:
    """The program's own limit on each library."""
    return _shared.allowed() + _local.hold.allowed()


def _after_fork() -> None:
    """The calls that other threads were making do not exist in the child."""
    _shared.lock = threading.RLock()
    _shared.calls.clear()
    _shared.leave(None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
