"""The optional primitives of a sparse cost. The Array API cannot scatter, so these use the host."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import from_host, precision, to_host
from .._base.types import Array
from ._reference import KERNEL_FLOOR, exp_above, row_factors


def along_runs(reduction: np.ufunc, values: np.ndarray, starts: np.ndarray, empty: float) -> Array:
    """Reduce each row's run of the last axis. A row with no entries gets ``empty``."""
    filled = np.flatnonzero(np.diff(starts))
    reduced = np.full((*values.shape[:-1], len(starts) - 1), empty, values.dtype)
    reduced[..., filled] = reduction.reduceat(values, starts[filled], axis=-1)
    return reduced


class Runs:
    """Row i has the entries from ``starts[i]`` to ``starts[i + 1]``, in rising columns ``heads``.

    The first is int64 and the second int32. Values on the entries are (items, entries).
    """

    def __init__(self, starts: np.ndarray, heads: np.ndarray, m: int) -> None:
        self._starts = starts
        self._heads = heads
        self._m = m

    def absorb(self, costs: Array, reg: float, g: Array) -> tuple[Array, Array]:
        """``exp(g_j - M_ij / reg - shift_i)``, whose rows peak at 1, and the shift."""
        logits = to_host(g)[:, self._heads] - to_host(costs) * (1 / reg)
        shift = along_runs(np.maximum, logits, self._starts, -np.inf)
        logits -= np.repeat(shift, np.diff(self._starts), axis=1)
        entries = exp_above(logits, KERNEL_FLOOR * precision(g).lowest)
        return from_host(entries, g), from_host(shift, g)

    def multiplier(self, entries: Array) -> Callable[[Array, Array, int], tuple[Array, Array]]:
        """The backends' `product`, with the matrices that have these entries."""
        from scipy.sparse import csr_array

        # The items lie along the diagonal of one matrix.
        items, count = entries.shape
        n = len(self._starts) - 1
        m = self._m
        item = np.arange(items)[:, None]
        starts = np.append(self._starts[:-1] + count * item, items * count)
        heads = (self._heads + m * item).ravel()
        matrix = csr_array((to_host(entries).ravel(), heads, starts), shape=(items * n, items * m))
        transposed = matrix.T

        def times(matrix: csr_array, x: Array) -> Array:
            return from_host((matrix @ to_host(x).ravel()).reshape(items, -1), entries)

        def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            rows = None if v is None else times(matrix, v)
            columns = None if w is None else times(transposed, row_factors(rows, w, power))
            return rows, columns

        return product
