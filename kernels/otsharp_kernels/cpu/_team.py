"""Share a short product between threads that stay in the kernel of ``source/team.py``."""

import functools
import weakref

import numpy as np

from .._types import Array, Value
from ..layout import HAS_V, HAS_W, LINE, PARTS, POWER
from . import threads
from .kernels import Kernel

NO_BOARD = np.zeros(0, np.int64)


class Team:
    """For the products with one stored kernel, which one thread calls for."""

    def __init__(self, product: Kernel, stored: Value, shape: tuple[int, ...], parts: int) -> None:
        items, n, m = shape
        self._v = np.empty((items, m))
        self._w = np.empty((items, n))
        self._rows = np.empty((items, n))
        self._sums = np.empty((parts, items, m))
        self._board = np.zeros(PARTS + LINE * parts, np.int64)
        self._work = functools.partial(
            product, stored, self._v, self._w, 0, self._rows, self._sums, self._board
        )
        self._absent = list(range(1, parts))  # the roles that no helper is in the kernel for

    def product(self, v: Array, w: Array, power: int) -> tuple[np.ndarray, np.ndarray]:
        if v is not None:
            self._v[:] = v
        if w is not None:
            self._w[:] = w
        self._board[POWER] = power
        self._board[HAS_V] = 0 if v is None else len(self._v)
        self._board[HAS_W] = 0 if w is None else len(self._w)
        while self._absent:
            threads.submit(functools.partial(_help, weakref.ref(self), self._absent.pop()))
        self._work(0, 0, 0)
        return self._rows.copy(), self._sums.sum(axis=0)


def _help(reference: "weakref.ref[Team]", role: int) -> None:
    """On a busy machine this may wait long in the queue, where it must keep no kernel alive."""
    team = reference()
    if team is not None:
        team._work(role, 0, 0)
        team._absent.append(role)
