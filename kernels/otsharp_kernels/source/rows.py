"""One row of a cost at a time, whatever the cost is stored as.

Every kernel that reads a cost takes a *source*: a float64 matrix, a float32 matrix and two
point clouds, of which ``kind`` selects one. A single compiled kernel then serves them all.
"""

import numpy as np
from numba import types

from .._types import Array, Value
from ..layout import DOUBLE, EUCLIDEAN, SINGLE, TILE
from .declare import helper, reads
from .lanes import WIDTH, larger, largest, load, row, splat, sqrt, store
from .routines import inlined

HUGE = 1e300  # stands in for a forbidden cost, whose weight is exactly 0

SOURCE = types.Tuple(
    (
        types.intp,
        reads(3, layout="A"),
        reads(3, types.float32, layout="A"),
        reads(3),
        reads(3),
        reads(1),
    )
)


@inlined
def offset_of(source: Value, item: int) -> float:
    offsets = source[5]
    return offsets[min(item, len(offsets) - 1)]


@inlined
def _gather(matrix: Array, item: int, i: int, fresh: bool, tile: Array) -> Value:
    count, n, m = matrix.shape
    item = min(item, count - 1)
    if matrix.strides[2] == matrix.itemsize:
        entries = row(matrix, (item, i))
        out = row(tile, (0,))
        for j in range(0, m, WIDTH):
            store(out, j, m, load(entries, j, m, 0.0))
        return out
    first = i - i % TILE
    if fresh or i == first:
        height = min(TILE, n - first)
        for j in range(m):
            for k in range(height):
                tile[k, j] = matrix[item, first + k, j]
    return row(tile, (i - first,))


@inlined
def cost_row(source: Value, item: int, i: int, fresh: bool, tile: Array) -> Value:
    """Point to row ``i`` as float64. ``fresh`` is false only right after row ``i - 1``."""
    kind, double, single, x, y, _ = source
    if kind == DOUBLE:
        if double.strides[2] == 8:
            return row(double, (min(item, len(double) - 1), i))
        return _gather(double, item, i, fresh, tile)
    if kind == SINGLE:
        return _gather(single, item, i, fresh, tile)
    x_item = min(item, len(x) - 1)
    y_item = min(item, len(y) - 1)
    m = y.shape[2]
    out = row(tile, (0,))
    for j in range(0, m, WIDTH):
        square = splat(0.0)
        for axis in range(y.shape[1]):
            gap = load(row(y, (y_item, axis)), j, m, 0.0) - x[x_item, axis, i]
            square += gap * gap
        store(out, j, m, sqrt(square) if kind == EUCLIDEAN else square)
    return out


@helper
def logits(costs: Value, offset: float, inverse_reg: float, g: Array, j: int, m: int) -> Array:
    """``g - (costs - offset) * inverse_reg``, and -inf past the end of the row."""
    return load(g, j, m, -np.inf) - (load(costs, j, m, 0.0) - offset) * inverse_reg


@inlined
def top_logit(costs: Value, offset: float, inverse_reg: float, g: Array, m: int) -> float:
    # Two running maxima take turns, so that neither waits for its last comparison.
    top = other = splat(-np.inf)
    for j in range(0, m, WIDTH):
        top, other = other, larger(logits(costs, offset, inverse_reg, g, j, m), top)
    return largest(larger(top, other))
