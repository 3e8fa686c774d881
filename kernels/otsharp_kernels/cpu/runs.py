"""The primitives of a sparse cost, with the contracts of otsharp's generic `Runs`."""

import functools
from collections.abc import Callable

import numpy as np

from .._types import Array
from . import primitives
from ._launch import launch
from .kernels import kernel

_ENTRY_WORK = 4  # of an entry with its exponential, over one of a dense product


class Runs:
    def __init__(self, starts: np.ndarray, heads: np.ndarray, m: int) -> None:
        self._starts = starts
        self._heads = heads.view(np.uint32)
        self._n = len(starts) - 1
        self._m = m

    def absorb(self, costs: Array, reg: float, g: Array) -> tuple[Array, Array]:
        items = len(g)
        count = len(self._heads)
        entries = np.empty((items, count))
        shift = np.empty((items, self._n))
        costs = np.ascontiguousarray(costs)
        g = np.ascontiguousarray(g)
        launch(
            kernel("absorb_runs"),
            arguments=(self._starts, self._heads, costs, 1 / reg, g, entries, shift),
            items=items,
            n=self._n,
            work=_ENTRY_WORK * count // self._n + 1,
        )
        return entries, shift

    def multiplier(self, entries: Array) -> Callable[[Array, Array, int], tuple[Array, Array]]:
        items, count = entries.shape
        bounds = np.stack([self._starts[:-1], self._starts[1:]], axis=1)
        bounds = bounds + count * np.arange(items)[:, None, None]
        places = self._heads if items == 1 else np.tile(self._heads, items)
        storage = entries.ravel(), places, bounds
        stored = primitives.Stored(storage, shape=(items, self._n, self._m))
        return functools.partial(primitives.product, stored)
