"""Products with a batch of small kernels that gather and scatter their vectors, by placed.cu."""

from collections.abc import Callable, Sequence

import cupy

from .._types import Array
from ._tiles import THREADS, by_precision, contiguous
from .device import launch
from .sweeps import Stored

_MOST_ROWS = 1024  # as in placed.cu
_MOST_EACH = 1 << 18  # entries of a kernel, which one block must read
_MOST_IN_ALL = 1 << 25  # beyond which the sweep's one read gains more than the launches cost


def placed(
    pieces: Sequence[tuple[Stored, Array, Array]],
    sizes: tuple[int, int],
    shared_columns: bool,
) -> Callable[[Array, Array, int], tuple[Array, Array]] | None:
    """With shared columns it adds by atomics, so the sums have no fixed order."""
    shapes = [kernel.matrix.shape for kernel, _, _ in pieces]
    if any(n > _MOST_ROWS or n * m > _MOST_EACH for _, n, m in shapes):
        return None
    if sum(kernel.matrix.size for kernel, _, _ in pieces) > _MOST_IN_ALL:
        return None

    def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
        items = len(w if v is None else v)
        rows = None if v is None else cupy.empty((items, sizes[0]))
        allocate = cupy.zeros if shared_columns else cupy.empty
        columns = None if w is None else allocate((items, sizes[1]))
        v = contiguous(v)
        w = contiguous(w)
        for kernel, row_places, column_places in pieces:
            count, n, m = kernel.matrix.shape
            launch(
                "placed_product",
                count,
                THREADS,
                n,
                m,
                *by_precision(kernel.matrix),
                row_places,
                column_places,
                int(shared_columns),
                v,
                w,
                power,
                rows,
                columns,
            )
        return rows, columns

    return product
