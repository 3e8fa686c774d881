"""The primitives of a sparse cost, with the contracts of otsharp's generic `Runs`."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import cupy
import numpy as np

from .._types import Array
from ._tiles import THREADS, WARP, contiguous, item_stride, over
from .device import launch

_LOWEST = -650.0  # under exp of which an entry is dropped


class _Lists(NamedTuple):
    """The entries by the bins of one side."""

    starts: Array
    heads: Array
    order: Array = None  # where each entry's value is, unless they are in this order already


class Runs:
    def __init__(self, starts: np.ndarray, heads: np.ndarray, m: int) -> None:
        self._starts = starts
        self._heads = heads
        self._shape = len(starts) - 1, m
        self._by_row = _Lists(starts=cupy.asarray(starts), heads=cupy.asarray(heads))

    @functools.cached_property
    def _by_column(self) -> _Lists:
        """So that the columns' sums need no atomics, and have a fixed order."""
        from scipy.sparse import csr_array

        numbers = np.arange(len(self._heads))
        flipped = csr_array((numbers, self._heads, self._starts), shape=self._shape).tocsc()
        return _Lists(
            starts=cupy.asarray(flipped.indptr.astype(np.int64, copy=False)),
            heads=cupy.asarray(flipped.indices.astype(np.int32, copy=False)),
            order=cupy.asarray(flipped.data.astype(np.int64, copy=False)),
        )

    def absorb(self, costs: Array, reg: float, g: Array) -> tuple[Array, Array]:
        items = len(g)
        n, m = self._shape
        costs = contiguous(costs)
        entries = cupy.empty((items, costs.shape[1]))
        shift = cupy.empty((items, n))
        launch(
            "absorb_runs",
            over(items * n * WARP, THREADS),  # a warp for each row
            THREADS,
            items,
            n,
            m,
            self._by_row.starts,
            self._by_row.heads,
            costs,
            item_stride(costs),
            1 / reg,
            _LOWEST,
            contiguous(g),
            entries,
            shift,
        )
        return entries, shift

    def multiplier(self, entries: Array) -> Callable[[Array, Array, int], tuple[Array, Array]]:
        items = len(entries)
        n, m = self._shape

        def sums(size: int, lists: _Lists, x: Array, row_sums: Array, power: int) -> Array:
            out = cupy.empty((items, size))
            launch(
                "sum_runs",
                over(items * size * WARP, THREADS),
                THREADS,
                items,
                size,
                x.shape[1],
                lists.starts,
                lists.heads,
                lists.order,
                entries,
                contiguous(x),
                row_sums,
                power,
                out,
            )
            return out

        def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            rows = None if v is None else sums(n, self._by_row, v, None, 0)
            columns = None if w is None else sums(m, self._by_column, w, rows, power)
            return rows, columns

        return product
