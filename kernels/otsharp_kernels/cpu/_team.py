"""Share a short product between threads without waking them each time.

Waking a thread takes as long as a pass over a kernel in the cache. So between passes a helper stays
in compiled code and watches a board, until that has been quiet for a moment. The caller takes any
part that no helper has claimed, so it never waits for one to arrive.
"""

import functools
import weakref

import numpy as np
from numba import types

from .._types import Array, Value
from . import threads
from ._atomics import fetch_add, give_way, nanoseconds, observe, pause, swap_if
from ._compile import Kernel, helper, kernel, reads, writes
from ._lanes import at, row
from ._stabilized import FORMS, multiply

_PATIENCE = 500_000  # nanoseconds of quiet, which outlast the solver's work between two passes
_SPINS = 256  # between two calls to the system, which then take a small part of the wait
_LINE = 16  # entries of the board between two that different threads write
_ROUND = 0
_POWER = 1
_HAS_V = 2
_HAS_W = 3
_FINISHED = _LINE
_PARTS = 2 * _LINE


@helper
def _wait(spins: int) -> bool:
    """One turn of a wait. Now and then it lets another thread have the core, and says so."""
    pause()
    if spins % _SPINS:
        return False
    give_way()
    return True


def _share(
    matrix: Value,
    v: Array,
    w: Array,
    power: int,
    rows: Array,
    sums: Array,
    notes: Array,
    role: int,
    start: int,
    stop: int,
) -> None:
    """With no ``notes``, a plain product over these rows. Or else a member's share of all."""
    board = row(notes, ())
    parts = len(sums)
    seen = 0
    idle = 0
    alone = len(notes) == 0
    if role == 0 and not alone:
        fetch_add(at(board, _ROUND), 1)
    since = 0  # when the board fell quiet
    while True:
        current = 1 if alone else observe(at(board, _ROUND))
        if current == seen:
            idle += 1
            if _wait(idle):
                since = nanoseconds() if idle == _SPINS else since
                if abs(nanoseconds() - since) > _PATIENCE:
                    return
            continue
        seen = current
        idle = 0
        for step in range(parts):
            part = (role + step) % parts
            has_v = len(v)
            has_w = len(w)
            if not alone:
                if not swap_if(at(board, _PARTS + _LINE * part), current - 1, current):
                    continue
                power, has_v, has_w = board[_POWER], board[_HAS_V], board[_HAS_W]
                start = rows.size * part // parts
                stop = rows.size * (part + 1) // parts
                flat = row(sums, (part, 0))
                for j in range(sums.size // parts):
                    flat[j] = 0.0
            multiply(matrix, (v[:has_v], w[:has_w], power, rows), sums[part], start, stop)
            if alone:
                return
            fetch_add(at(board, _FINISHED), 1)
        if role == 0:
            while observe(at(board, _FINISHED)) < current * parts:
                idle += 1
                _wait(idle)
            return


_ARGUMENTS = (
    reads(2),
    reads(2),
    types.intp,
    writes(2),
    writes(3),
    writes(1, types.int64),
    types.intp,
)
products = {form: kernel(stored, *_ARGUMENTS)(_share) for form, stored in FORMS.items()}
NO_BOARD = np.zeros(0, np.int64)


class Team:
    """For the products with one stored kernel, which one thread calls for."""

    def __init__(self, product: Kernel, stored: Value, shape: tuple[int, ...], parts: int) -> None:
        items, n, m = shape
        self._v = np.empty((items, m))
        self._w = np.empty((items, n))
        self._rows = np.empty((items, n))
        self._sums = np.empty((parts, items, m))
        self._board = np.zeros(_PARTS + _LINE * parts, np.int64)
        arguments = stored, self._v, self._w, 0, self._rows, self._sums, self._board
        self._work = functools.partial(product.compiled(), *arguments)
        self._absent = list(range(1, parts))

    def product(self, v: Array, w: Array, power: int) -> tuple[np.ndarray, np.ndarray]:
        if v is not None:
            self._v[:] = v
        if w is not None:
            self._w[:] = w
        self._board[_POWER:4] = (
            power,
            (v is not None) * len(self._v),
            (w is not None) * len(self._w),
        )
        while self._absent:
            threads.submit(functools.partial(_help, weakref.ref(self), self._absent.pop()))
        self._work(0, 0, 0)
        return self._rows.copy(), self._sums.sum(axis=0)


def _help(reference: "weakref.ref[Team]", role: int) -> None:
    """On a busy machine this may wait long in the queue, where it must keep no kernel alive."""
    if (team := reference()) is not None:
        team._work(role, 0, 0)
        team._absent.append(role)
