"""The cost of a partial problem: any other cost M, with one more row and one more column.

    M' = [[M, 0],
          [0, inf]]

The new bins are the *border*, and take the mass that is not moved. No matrix is formed. Each method
asks the inner cost about the real pairs, and adds the border's row and column as vectors.
"""

import copy
import math

import numpy as np

from .._backends import Matrix, Weighting, row_factors
from .._base.arrays import (
    finite_or,
    from_host,
    full,
    live_places,
    namespace,
    ratio,
    take_shared,
    to_host,
    with_zeros,
)
from .._base.types import Array, DType, Pair, Side
from .._graph import Space
from ._cost import Cost, Explicit, Kernel, Sums
from ._kind import Kind
from ._matrix import Stored, stored_with_border
from ._table import Table


def with_border(kind: Kind, cost: Cost, like: Array, has_mass: Pair[Array] | None) -> Cost:
    """In its quickest form. ``has_mass`` is given if empty bins may have set the cost's range."""
    if (quicker := kind.with_border(cost, like)) is not None:
        return quicker
    if math.prod(cost.shape) <= cost.backend.policy.stored_border_up_to:
        cost.backend.note("cost", "stored border")
        return stored_with_border(cost, like)
    return Bordered(cost, like, _ceiling(cost, like, has_mass))


def _ceiling(cost: Cost, like: Array, has_mass: Pair[Array] | None) -> float:
    """A bound on the finite entries less the offset. Between far clouds it is over the range."""
    part = cost.explicit()
    if has_mass is not None and part.can_gather:
        part = part.restricted(*has_mass.map(live_places))
    first = from_host(np.zeros((like.shape[0], 1), int), like)
    entry = part.restricted(first, first).matrices(like)[:, 0, 0] - cost.offset
    return part.range + max(float(to_host(finite_or(entry, 0.0)).max()), 0.0)


def _softmax(logits: Array) -> tuple[Array, Array]:
    """Of each item's vector, and its log-sum as (items, 1)."""
    xp = namespace(logits)
    top = finite_or(xp.max(logits, axis=1, keepdims=True), 0.0)
    weights = xp.exp(logits - top)
    total = xp.sum(weights, axis=1, keepdims=True)
    return ratio(weights, total), top + xp.log(total)


class Bordered(Explicit):
    """Less its offset, the real pairs cost the inner's plus ``lift``, and the border ``edge``."""

    offset: Array

    def __init__(self, inner: Cost, like: Array, ceiling: float) -> None:
        xp = namespace(like)
        n, m = inner.shape
        inner_offset = inner.offset + full((1,), 0.0, like)
        self.backend = inner.backend
        self.shape = n + 1, m + 1
        self.offset = xp.minimum(inner_offset, 0.0)
        self.dropped = inner.dropped
        self.work = 2 * inner.work  # a product reads the inner kernel once for each side
        self.footprint = inner.footprint
        self._inner = inner
        self._lift = (inner_offset - self.offset)[:, None]
        self._edge = -self.offset[:, None]
        self.range = float(to_host(xp.maximum(self._lift + ceiling, self._edge)).max())

    def transposed(self) -> "Bordered":
        other = copy.copy(self)
        other._inner = self._inner.transposed()
        other.shape = self.shape[1], self.shape[0]
        return other

    def take(self, *items: np.ndarray) -> "Bordered":
        other = copy.copy(self)
        other._inner = self._inner.take(*items)
        other.offset = take_shared(self.offset, items[0])
        other._lift = take_shared(self._lift, items[0])
        other._edge = take_shared(self._edge, items[0])
        return other

    def is_cheaper_on(self, n: int, m: int) -> bool:
        return n * m <= self.backend.policy.stored_border_up_to

    def _split(self, reg: float, g: Array, inner_logs: Array) -> tuple[Array, Array, Array]:
        """Each real row's weight on the real columns and on the border, and their log-scale."""
        xp = namespace(g)
        real = inner_logs - self._lift / reg
        border = g[:, -1:] - self._edge / reg
        scale = xp.maximum(real, border)
        origin = finite_or(scale, 0.0)
        return xp.exp(real - origin), xp.exp(border - origin), scale

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        xp = namespace(g)
        lift, edge = self._lift[:, :, None], self._edge[:, :, None]
        inner = self._inner.reduce(reg, g[:, :-1], None if x is None else x[:, :, :-1])
        real, border, scale = self._split(reg, g, inner.log_sums)
        last_row, last_log_sum = _softmax(g[:, :-1])
        log_sums = xp.concat(
            [scale + xp.log(real + border), last_log_sum - self._edge / reg], axis=1
        )

        # The shares of each real row, in the shape of a stack.
        real, border = (ratio(part, real + border)[:, None, :] for part in (real, border))
        last_row = last_row[:, None, :]
        rows = rows_costed = columns = columns_costed = None
        if x is not None:
            to_border = border * x[:, :, -1:]
            from_border = xp.sum(last_row * x[:, :, :-1], axis=2, keepdims=True)
            costed = real * (inner.rows_costed + lift * inner.rows) + edge * to_border
            rows = xp.concat([real * inner.rows + to_border, from_border], axis=2)
            rows_costed = xp.concat([costed, edge * from_border], axis=2)
        if w is not None:
            inner = self._inner.reduce(reg, g[:, :-1], w=real * w[:, :, :-1])
            to_border = xp.sum(border * w[:, :, :-1], axis=2, keepdims=True)
            from_border = last_row * w[:, :, -1:]
            costed = inner.columns_costed + lift * inner.columns + edge * from_border
            columns = xp.concat([inner.columns + from_border, to_border], axis=2)
            columns_costed = xp.concat([costed, edge * to_border], axis=2)
        return Sums(log_sums, rows, rows_costed, columns, columns_costed)

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        xp = namespace(g)
        inner = self._inner.kernel(reg, g[:, :-1], a[:, :-1], accuracy, floor)
        real, border, shift = self._split(reg, g, inner.shift)
        last_row, last_shift = _softmax(g[:, :-1])

        def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            rows = columns = None
            if v is not None:
                real_rows = real * inner.product(v[:, :-1], None, 0)[0] + border * v[:, -1:]
                rows = xp.concat([real_rows, xp.vecdot(last_row, v[:, :-1])[:, None]], axis=1)
            if w is not None:
                w = row_factors(rows, w, power)
                real_columns = inner.product(None, real * w[:, :-1], 0)[1] + last_row * w[:, -1:]
                columns = xp.concat([real_columns, xp.vecdot(border, w[:, :-1])[:, None]], axis=1)
            return rows, columns

        return Kernel(
            shift=xp.concat([shift, last_shift - self._edge / reg], axis=1),
            product=product,
            lossless=inner.lossless,
            nbytes=inner.nbytes,
        )

    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        """On the host, like the simplex that asks."""
        m = self._inner.shape[1]
        columns, costs = (to_host(part) for part in self._inner.cheapest(g[:, :-1], k))
        lift, edge = (to_host(part)[:, :, None] for part in (self._lift, self._edge))
        duals = to_host(g)
        items, count, n = costs.shape

        # Each real row has the border as one more candidate, and the last row has the best duals.
        all_columns = np.zeros((items, count + 1, n + 1), np.int64)
        all_costs = np.full(all_columns.shape, math.inf)
        all_columns[:, :count, :n], all_costs[:, :count, :n] = columns, costs + lift
        all_columns[:, count:, :n], all_costs[:, count:, :n] = m, edge
        best = np.argsort(-duals[:, :-1], axis=1, kind="stable")[:, :count, None]
        all_columns[:, : best.shape[1], n:], all_costs[:, : best.shape[1], n:] = best, edge

        reduced = all_costs - duals[np.arange(items)[:, None, None], all_columns]
        order = np.argsort(reduced, axis=1, kind="stable")[:, :count]
        return (
            from_host(np.take_along_axis(all_columns, order, axis=1), g),
            from_host(np.take_along_axis(all_costs, order, axis=1), g),
        )

    def restricted(self, rows: Array, columns: Array) -> Stored:
        """As a matrix."""
        xp = namespace(rows)
        n, m = self._inner.shape
        like = full((rows.shape[0], 1), 0.0, self.offset)
        # A real bin stands in for the border, and its entries are then replaced.
        real = self._inner.explicit().restricted(rows % n, columns % m)
        is_last_row = (rows == n)[:, :, None]
        is_last_column = (columns == m)[:, None, :]
        values = xp.where(is_last_row | is_last_column, 0.0, real.matrices(like))
        values = xp.where(is_last_row & is_last_column, math.inf, values)
        return Stored(self.backend, Matrix(values, self.offset + like[:, 0]), self.range)

    def _between(self, rows: slice, items: int) -> Stored:
        n, m = self.shape
        chosen = np.tile(np.arange(n)[rows], (items, 1))
        every = np.tile(np.arange(m), (items, 1))
        return self.restricted(from_host(chosen, self.offset), from_host(every, self.offset))

    def band(self, rows: slice) -> Stored:
        return self._between(rows, self.offset.shape[0])

    def matrices(self, like: Array) -> Array:
        return self._between(slice(None), like.shape[0]).source.values

    def weigh(
        self, reg: float, weighting: Weighting, floor: float | None = None, dtype: DType = None
    ) -> Array:
        return self._between(slice(None), weighting.f.shape[0]).weigh(reg, weighting, floor, dtype)


class BorderedTable(Table):
    """The table of a partial problem has only the real pairs. Its vectors have the border too."""

    def __init__(self, inner: Table, bordered: Cost) -> None:
        self.cost = inner.cost
        self.shape = inner.shape
        self.is_listed = inner.is_listed
        self._inner = inner
        lift: Array = inner.cost.offset - bordered.offset
        self._lift = lift[:, None]

    @property
    def size_here(self) -> int:
        return self._inner.size_here

    def for_cost(self, reg: float, weighting: Weighting) -> Weighting:
        return Weighting(
            f=weighting.f[:, :-1] - self._lift / reg,
            g=weighting.g[:, :-1],
            u=weighting.u[:, :-1] - weighting.slope[:, None] * self._lift,
            v=weighting.v[:, :-1],
            slope=weighting.slope,
        )

    def weigh(self, reg: float, weighting: Weighting, dtype: DType = None) -> Array:
        return self._inner.weigh(reg, self.for_cost(reg, weighting), dtype)

    def sums(self, table: Array, side: Side) -> Array:
        return with_zeros(self._inner.sums(table, side), axis=1)

    def spread(self, values: Array, side: Side) -> Array:
        return self._inner.spread(values[:, :-1], side)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._inner.places(rows, columns)

    def pairs(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._inner.pairs(places)

    def scattered(self, places: np.ndarray, values: np.ndarray, like: Array, dtype: DType) -> Array:
        return self._inner.scattered(places, values, like, dtype)

    def space(self, like: Array) -> Space:
        return self._inner.space(like)
