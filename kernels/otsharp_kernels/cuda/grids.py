"""The kernel of a small grid of two axes, by grids.cu."""

from collections.abc import Callable, Sequence

import cupy

from .._types import Array
from ._tiles import THREADS, contiguous, threads_for
from .device import launch

_LONGEST_LINE = 256  # as in grids.cu
_MOST_TERMS = 1 << 24  # beyond which cuBLAS gains more than its launches cost
_MOST_PARTS = 1 << 19  # numbers, beyond which their sum takes longer than a second launch


def separable(
    factors: Sequence[Array],
    by_row: tuple[Array, Array],
    by_column: tuple[Array, Array],
) -> Callable[[Array, Array, int], tuple[Array, Array]] | None:
    """A product with the kernel, for one stream at a time. None unless the grid is small."""
    if len(factors) != 2:
        return None
    height, width = map(len, factors)
    shape = by_row[0].shape
    size = by_row[0].size
    if width > _LONGEST_LINE or size * (height + width) > _MOST_TERMS:
        return None
    grid = height, width, *map(contiguous, factors)
    blocks = shape[0] * height
    row_scalings = tuple(map(contiguous, by_row))
    column_scalings = tuple(map(contiguous, by_column))
    at_once = size * height <= _MOST_PARTS
    tickets = cupy.zeros(blocks, cupy.int32) if at_once else None

    def half(scalings: Sequence[Array], x: Array, row_sums: Array, power: int) -> Array:
        out = cupy.empty(shape)
        launch("separable", blocks, threads_for(width), *grid, *scalings, x, row_sums, power, out)
        return out

    def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
        v = contiguous(v)
        w = contiguous(w)
        if at_once and v is not None and w is not None:
            rows = cupy.empty(shape)
            parts = cupy.empty((height, *shape))  # which the kernel sums into the first
            launch(
                "separable_sweep",
                blocks,
                THREADS,
                *grid,
                *row_scalings,
                *column_scalings,
                v,
                w,
                power,
                rows,
                parts,
                tickets,
            )
            return rows, parts[0]
        rows = None if v is None else half(row_scalings, v, None, 0)
        columns = None if w is None else half(column_scalings, w, rows, power)
        return rows, columns

    return product
