"""The primitives of a sparse cost, with the contracts of otsharp's generic `Runs`."""

import functools
from collections.abc import Callable

import cupy
import numpy as np

from .._types import Array
from ._tiles import THREADS, WARP, contiguous, item_stride, over
from .device import launch

_LOWEST = -650.0  # under exp of which an entry is dropped


class Runs:
    def __init__(self, starts: np.ndarray, heads: np.ndarray, m: int) -> None:
        self._hosted, self._shape = (starts, heads), (len(starts) - 1, m)
        self._by_row = cupy.asarray(starts), cupy.asarray(heads)

    @functools.cached_property
    def _by_column(self) -> tuple[Array, ...]:
        """So that the columns' sums need no atomics, and have a fixed order."""
        from scipy.sparse import csr_array

        starts, heads = self._hosted
        flipped = csr_array((np.arange(len(heads)), heads, starts), self._shape).tocsc()
        parts = zip((flipped.indptr, flipped.indices, flipped.data), ("i8", "i4", "i8"))
        return tuple(cupy.asarray(x.astype(dtype, copy=False)) for x, dtype in parts)

    def absorb(self, costs: Array, reg: float, g: Array) -> tuple[Array, Array]:
        items, (n, m), costs = len(g), self._shape, contiguous(costs)
        out, shift = cupy.empty((items, costs.shape[1])), cupy.empty((items, n))
        given = *self._by_row, costs, item_stride(costs), 1 / reg, _LOWEST, contiguous(g)
        blocks = over(items * n * WARP, THREADS)
        launch("absorb_runs", blocks, THREADS, items, n, m, *given, out, shift)
        return out, shift

    def multiplier(self, entries: Array) -> Callable[[Array, Array, int], tuple[Array, Array]]:
        items, (n, m) = len(entries), self._shape

        def sums(size: int, lists: tuple[Array, ...], x: Array, known: Array, power: int) -> Array:
            out = cupy.empty((items, size))
            given = items, size, x.shape[1], *lists, entries, contiguous(x), known, power, out
            launch("sum_runs", over(items * size * WARP, THREADS), THREADS, *given)
            return out

        def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            rows = None if v is None else sums(n, (*self._by_row, None), v, None, 0)
            return rows, None if w is None else sums(m, self._by_column, w, rows, power)

        return product
