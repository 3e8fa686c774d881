"""How a result with one number for each pair is laid out: the plan, or a gradient in the cost.

Such a *table* is an (items, n, m) array, unless a cost has registered another form.
"""

import functools
import math

import numpy as np

from .._backends import Matrix, Weighting
from .._base.arrays import from_host, full, namespace, precision, to_host, with_zeros
from .._base.fetcher import fetched
from .._base.types import ROWS, Array, DType, Pair, Shape, Side
from .._graph import AllPairs, Source, Space
from ._cost import Cost, Explicit, Sums, oriented
from ._matrix import Stored


@functools.singledispatch
def dense_costs(cost: Explicit, like: Array) -> Array:
    """The matrices themselves, on the cost's device, for one item or for as many as ``like``."""
    if isinstance(cost, Stored):
        return cost.source.values
    f, g = (full((like.shape[0], size), 0.0, like) for size in cost.shape)
    # Each entry times exp(-entry / huge), which is 1. A range is 0, or over an entry's rounding.
    huge = min(1e40 * cost.range or math.inf, 1e305 if precision(like).eps < 1e-10 else 1e37)
    found = cost.weigh(huge, Weighting(f, g, f, g, f[:, 0] - 1))
    return found if isinstance(cost.offset, float) else found + cost.offset[:, None, None]


def with_border(values: Array, last_row: bool = True) -> Array:
    """Matrices with a column and a row more, which cost 0 but are forbidden to each other."""
    xp, (count, _, m) = namespace(values), values.shape
    border = xp.concat(
        [full((count, 1, m), 0.0, values), full((count, 1, 1), math.inf, values)], axis=2
    )
    return xp.concat([with_zeros(values, 2), *[border] * last_row], axis=1)


class Table:
    """Every pair, in this process. A pair's *place* is its index in one item's flattened table."""

    border: Shape = 1, 1  # what `bordered` appends along the table's two axes
    is_listed = False  # whether it has only some of the pairs

    def __init__(self, cost: Cost) -> None:
        self.cost = cost
        self.shape: Shape = cost.shape

    @property
    def held(self) -> int:
        """The numbers of one item's table that this process holds."""
        return math.prod(self.shape)

    def weigh(self, reg: float, weighting: Weighting, dtype: DType = None) -> Array:
        return self.cost.explicit().weigh(reg, weighting, dtype=dtype)

    def sums(self, table: Array, side: Side) -> Array:
        """One for each bin of ``side``."""
        return namespace(table).sum(table, axis=2 if side is ROWS else 1)

    def spread(self, values: Array, side: Side) -> Array:
        """From (items, bins), as a table or what broadcasts to one."""
        return values[:, :, None] if side is ROWS else values[:, None, :]

    def outer(self, factors: Pair[Array]) -> Array:
        """``Σ_k rows_ki columns_kj``."""
        return factors.rows.mT @ factors.columns

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return rows * self.shape[1] + columns

    def pairs(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(places, self.shape[1])

    def scattered(self, places: np.ndarray, values: np.ndarray, like: Array, dtype: DType) -> Array:
        """From each item's values on the host. Only places whose values are 0 may repeat."""
        xp, items, size = namespace(like), len(places), math.prod(self.shape)
        kept = values != 0
        places, values = (places + size * np.arange(items)[:, None])[kept], values[kept]
        if type(like) is np.ndarray:
            flat = np.zeros(items * size, dtype)
            flat[places] = values
        else:
            zeros, add_at = full((1, items * size), 0.0, like), self.cost.backend.clouds.add_at
            flat = add_at(zeros, from_host(places, like), from_host(values[None], like))
        return xp.reshape(xp.astype(flat, dtype, copy=False), (items, *self.shape))

    def allowed(self, item: int, like: Array) -> Array:
        """On the host, which pairs are not forbidden: a boolean matrix, dense or SciPy's CSR."""
        return to_host(dense_costs(self.cost.explicit(), like)[item, ...] < math.inf)

    def bordered(self, like: Array) -> Cost:
        """The cost `with_border`, for as many items as ``like`` has or for one."""
        backend, values = self.cost.backend, with_border(dense_costs(self.cost.explicit(), like))
        lowest, highest, _ = fetched(backend.extent(values))
        source = Matrix(values, from_host(lowest, like))
        return Stored(backend, source, float((highest - lowest).max()))

    def space(self, like: Array) -> Space:
        """The pairs that a formula runs over, for as many items as ``like`` has."""
        cost = self.cost
        offset = cost.offset + full(like.shape[:1], 0.0, like)

        def tile(rows: slice) -> Array:
            return dense_costs(cost.explicit().band(rows), like) - offset[:, None, None]

        def reduce(side: Side, reg: float, g: Array, x: Array) -> Sums:
            return oriented(cost, side).reduce(reg, g, x)

        source = Source(cost.backend, cost.range, offset, cost.explicit() is not cost, tile, reduce)
        return AllPairs(source, like.shape[0], Pair(*cost.shape), like)


@functools.singledispatch
def table_of(cost: Cost) -> Table:
    return Table(cost)
