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
    factors: Sequence[Array], by_row: tuple[Array, Array], by_column: tuple[Array, Array]
) -> Callable[[Array, Array, int], tuple[Array, Array]] | None:
    """The product is for one stream at a time."""
    sides = [len(factor) for factor in factors]
    shape = by_row[0].shape
    if len(sides) != 2 or sides[1] > _LONGEST_LINE or by_row[0].size * sum(sides) > _MOST_TERMS:
        return None
    grid = (*sides, *map(contiguous, factors))
    blocks = shape[0] * sides[0]
    scalings = tuple(map(contiguous, (*by_row, *by_column)))
    at_once = by_row[0].size * sides[0] <= _MOST_PARTS
    tickets = cupy.zeros(blocks, cupy.int32) if at_once else None

    def half(pair: Sequence[Array], x: Array, known: Array, power: int) -> Array:
        out = cupy.empty(shape)
        launch("separable", blocks, threads_for(sides[1]), *grid, *pair, x, known, power, out)
        return out

    def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
        v, w = contiguous(v), contiguous(w)
        if at_once and v is not None and w is not None:
            rows, parts = cupy.empty(shape), cupy.empty((sides[0], *shape))
            given = *grid, *scalings, v, w, power
            launch("separable_sweep", blocks, THREADS, *given, rows, parts, tickets)
            return rows, parts[0]
        rows = None if v is None else half(scalings[:2], v, None, 0)
        return rows, None if w is None else half(scalings[2:], w, rows, power)

    return product
