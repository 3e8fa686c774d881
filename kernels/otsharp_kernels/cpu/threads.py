"""A thread pool of our own.

Numba's threading layers either abort on concurrent calls or hang after a fork. Kernels that
release the GIL, run on plain threads, do neither.
"""

import contextlib
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from . import blas

_T = TypeVar("_T")
_R = TypeVar("_R")


class _Local(threading.local):
    stop: threading.Event | None = None  # set while this thread runs a share of some `run_all`
    alone = False


class _Pool:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self.size = 0

    def submit(self, job: Callable[[], None], copies: int, size: int = 0) -> None:
        """Queue so many ``copies`` of the job, with a thread for each and ``size`` at least."""
        with self.lock:
            while self.size < max(copies, size):
                threading.Thread(target=self._serve, name="otsharp", daemon=True).start()
                self.size += 1
        for _ in range(copies):
            self.jobs.put(job)

    def _serve(self) -> None:
        blas.enlist()
        while True:
            self.jobs.get()()  # in no variable, which would keep the job alive while idle


class _Abandoned(Exception):
    """Unwinds a thread whose caller has failed or was interrupted."""


_local = _Local()
_pool = _Pool()


def _after_fork() -> None:
    global _pool
    _pool = _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _setting(name: str) -> int:
    setting = os.environ.get(name, "").split(",")[0].strip()
    return int(setting) if setting.isdigit() else 0


def count() -> int:
    """How many threads a call from this thread may use."""
    if _local.stop is not None or _local.alone:
        return 1
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    numba_threads = _setting("NUMBA_NUM_THREADS")
    omp_threads = _setting("OMP_NUM_THREADS")
    limit = numba_threads or omp_threads or cores
    # `threadpool_limits` shows in BLAS, and PyTorch's limit in PyTorch. What they only took from
    # the cores or the environment gives way to NUMBA_NUM_THREADS.
    other_limits = blas.allowed()
    torch = sys.modules.get("torch")
    if torch is not None and hasattr(torch, "get_num_threads"):
        other_limits.append(torch.get_num_threads())
    inherited = (cores, omp_threads, _setting("OPENBLAS_NUM_THREADS")) if numba_threads else ()
    for threads in other_limits:
        if threads and threads not in inherited:
            limit = min(limit, threads)
    # `numba.get_num_threads` would start Numba's own pool, so ask only if the user has.
    layer = sys.modules.get("numba.np.ufunc.parallel")
    if layer is not None and getattr(layer, "_is_initialized", False):
        limit = min(limit, layer.get_num_threads())
    return limit


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Keep the calls that this thread makes on this thread."""
    previous = _local.alone
    _local.alone = True
    try:
        yield
    finally:
        _local.alone = previous


def submit(job: Callable[[], None]) -> None:
    """Have the pool run a job that nobody waits for."""
    _pool.submit(job, copies=1, size=count() - 1)


def checkpoint() -> None:
    """Leave work whose result nobody waits for any more."""
    if _local.stop is not None and _local.stop.is_set():
        raise _Abandoned


def run_all(function: Callable[[_T], _R], tasks: Sequence[_T]) -> list[_R]:
    """``[function(task) for task in tasks]`` on this thread and the pool's.

    The caller takes tasks too, so a busy pool delays nobody.
    """
    helpers = min(count(), len(tasks)) - 1 if len(tasks) > 1 else 0
    if helpers == 0:
        return [function(task) for task in tasks]
    pending = iter(range(len(tasks)))
    stop = threading.Event()
    results: list[Any] = [None] * len(tasks)
    outcomes: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def work() -> None:
        try:
            _local.stop = stop
            for index in pending:
                checkpoint()
                results[index] = function(tasks[index])
                outcomes.put(None)
        except _Abandoned:
            pass
        except BaseException as error:  # raised again below, in the caller
            outcomes.put(error)
            stop.set()
        finally:
            _local.stop = None

    # A helper may come long after the end, and until then must keep none of the work alive.
    wanted = [work]

    def help_if_wanted() -> None:
        for job in wanted[:]:
            job()

    try:
        _pool.submit(help_if_wanted, copies=helpers)
        work()
        for _ in tasks:
            error = outcomes.get()
            if error is not None:
                raise error
    finally:
        stop.set()
        wanted.clear()
    return results
