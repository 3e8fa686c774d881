"""How a result with one number for each pair is laid out: the plan, or a gradient in the cost.

Such a *table* is an (items, n, m) array, unless the cost's kind has another form.
"""

import math

import numpy as np

from .._backends import Weighting
from .._base.arrays import from_host, full, namespace
from .._base.types import ROWS, Array, DType, Pair, Shape, Side
from .._graph import AllPairs, Source, Space
from ._cost import Cost, Operand, Sums, oriented


class Table:
    """Every pair, in this process. A pair's *place* is its index in one item's flattened table."""

    is_listed = False  # whether it has only some of the pairs

    def __init__(self, cost: Cost) -> None:
        self.cost = cost  # between the caller's bins
        self.shape: Shape = cost.shape

    @property
    def size_here(self) -> int:
        """The numbers of one item's table that this process holds."""
        return math.prod(self.shape)

    def for_cost(self, reg: float, weighting: Weighting) -> Weighting:
        """A weighting of the problem that was solved, as one of `cost`."""
        return weighting

    def weigh(self, reg: float, weighting: Weighting, dtype: DType = None) -> Array:
        return self.cost.explicit().weigh(reg, weighting, dtype=dtype)

    def vjp(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        """The gradient, in one of the cost's arrays, of the cost times the weighting's table."""
        return self.cost.explicit().vjp(operand, reg, self.for_cost(reg, weighting))

    def sums(self, table: Array, side: Side) -> Array:
        """One for each bin of ``side``."""
        return namespace(table).sum(table, axis=2 if side is ROWS else 1)

    def spread(self, values: Array, side: Side) -> Array:
        """From (items, bins), as a table or what broadcasts to one."""
        return values[:, :, None] if side is ROWS else values[:, None, :]

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return rows * self.shape[1] + columns

    def pairs(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(places, self.shape[1])

    def scattered(self, places: np.ndarray, values: np.ndarray, like: Array, dtype: DType) -> Array:
        """From each item's values on the host. Only places whose values are 0 may repeat."""
        items = len(places)
        size = math.prod(self.shape)
        if items > 1:
            places = places + size * np.arange(items)[:, None]
        is_entry = values != 0
        places, values = places[is_entry], values[is_entry]
        if type(like) is np.ndarray:
            flat = np.zeros(items * size, dtype)
            flat[places] = values
            return flat.reshape(items, *self.shape)
        xp = namespace(like)
        zeros = full((1, items * size), 0.0, like)
        add_at = self.cost.backend.clouds.add_at
        flat = add_at(zeros, from_host(places, like), from_host(values[None], like))
        return xp.reshape(xp.astype(flat, dtype, copy=False), (items, *self.shape))

    def space(self, like: Array) -> Space:
        """The pairs that a formula runs over, for as many items as ``like`` has."""
        cost = self.cost
        offset = cost.offset + full(like.shape[:1], 0.0, like)

        def tile(rows: slice) -> Array:
            return cost.explicit().band(rows).matrices(like) - offset[:, None, None]

        def reduce(side: Side, reg: float, g: Array, x: Array) -> Sums:
            return oriented(cost, side).reduce(reg, g, x)

        source = Source(
            backend=cost.backend,
            range=cost.range,
            offset=offset,
            separable=not cost.can_gather,
            tile=tile,
            reduce=reduce,
        )
        return AllPairs(source, like.shape[0], Pair(*cost.shape), like)
