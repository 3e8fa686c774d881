"""A cost's entries as a matrix, and as the pairs that a formula runs over."""

import math

from .._backends import Weighting
from .._base.arrays import full, precision
from .._base.types import Array, Pair, Side
from .._graph import AllPairs, Source
from ._cost import Cost, Explicit, Sums, oriented
from ._matrix import Stored


def dense_costs(cost: Explicit, like: Array) -> Array:
    """The matrices themselves, on the cost's device, for one item or for as many as ``like``."""
    if isinstance(cost, Stored):
        return cost.source.values
    f, g = (full((like.shape[0], size), 0.0, like) for size in cost.shape)
    # Each entry times exp(-entry / huge), which is 1. A range is 0, or over an entry's rounding.
    huge = min(1e40 * cost.range or math.inf, 1e305 if precision(like).eps < 1e-10 else 1e37)
    found = cost.weigh(huge, Weighting(f, g, f, g, f[:, 0] - 1))
    return found if isinstance(cost.offset, float) else found + cost.offset[:, None, None]


def pairs_of(cost: Cost, like: Array) -> AllPairs:
    """For as many items as ``like`` has."""
    offset = cost.offset + full(like.shape[:1], 0.0, like)

    def tile(rows: slice) -> Array:
        return dense_costs(cost.explicit().band(rows), like) - offset[:, None, None]

    def reduce(side: Side, reg: float, g: Array, x: Array) -> Sums:
        return oriented(cost, side).reduce(reg, g, x)

    source = Source(cost.backend, cost.range, offset, cost.explicit() is not cost, tile, reduce)
    return AllPairs(source, like.shape[0], Pair(*cost.shape), like)
