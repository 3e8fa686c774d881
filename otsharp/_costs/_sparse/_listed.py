"""The `Cost` of listed pairs, and its tables, which are (items, entries, 1)."""

import copy
import functools
import math
from typing import NamedTuple

import numpy as np

from ..._backends import Backend, Matrix, Runs, Triplets, Weighting, along_runs, exp_above, tuning
from ..._base.arrays import (
    finite_or,
    from_host,
    full,
    namespace,
    precision,
    ratio,
    take_shared,
    to_host,
    with_zeros,
)
from ..._base.fetcher import fetched
from ..._base.memory import require_memory
from ..._base.types import COLUMNS, ROWS, Array, DType, Pair, Side
from ..._graph import Listing
from .._cost import Cost, Explicit, Flows, Kernel, Sums
from .._extent import extent_or_zero
from .._matrix import Stored
from .._table import Table
from ._pattern import Pattern

_ENTRY_WORK = 4  # of a listed entry in a pass, over one of a stored matrix


class _Prepared(NamedTuple):
    """One side's runs on the backend, and the costs less their offset in that order."""

    runs: Runs
    costs: Array


class Listed(Explicit):
    """Its rows are the pattern's ``side``. ``values`` is (items, entries)."""

    offset: Array

    def __init__(
        self, backend: Backend, pattern: Pattern, values: Array, offset: Array, cost_range: float
    ) -> None:
        self.backend, self.pattern, self.values = backend, pattern, values
        self.offset, self.range, self.side = offset, cost_range, ROWS
        self.work, self.footprint = float(_ENTRY_WORK * pattern.count), 2 * pattern.count
        self.shape = pattern.shape.rows, pattern.shape.columns
        self._prepared: dict[Side, _Prepared] = {}  # which the transpose shares

    def transposed(self) -> "Listed":
        other = copy.copy(self)
        other.side, other.shape = self.side.other, self.shape[::-1]
        return other

    def take(self, *items: np.ndarray) -> "Listed":
        if self.values.shape[0] == 1:
            return self
        other = copy.copy(self)
        other.values, other.offset = (take_shared(x, items[0]) for x in (self.values, self.offset))
        other._prepared = {}
        return other

    def prepared(self, side: Side) -> _Prepared:
        if side not in self._prepared:
            starts, heads, _ = self.pattern.by(side)
            runs = self.backend.runs(starts, heads, self.pattern.shape.on(side.other))
            costs = self.in_runs(self.values, side) - self.offset[:, None]
            self._prepared[side] = _Prepared(runs, costs)
        return self._prepared[side]

    def in_runs(self, values: Array, side: Side) -> Array:
        order = self.pattern.by(side).order
        return (
            values
            if order is None
            else namespace(values).take(values, from_host(order, values), axis=1)
        )

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        xp, (runs, costs) = namespace(g), self.prepared(self.side)
        entries, shift = runs.absorb(costs, reg, g)
        plain = runs.multiplier(entries)
        sums = plain(full(g.shape, 1.0, g), None, 0)[0]
        rows, columns = [None, None], [None, None]
        if x is not None or w is not None:
            inverse = ratio(1.0, sums)
            for k, product in enumerate((plain, runs.multiplier(entries * finite_or(costs, 0.0)))):
                if x is not None:
                    each = (xp.broadcast_to(x[:, q, :], g.shape) for q in range(x.shape[1]))
                    rows[k] = xp.stack([product(v, None, 0)[0] * inverse for v in each], axis=1)
                if w is not None:
                    each = (w[:, q, :] * inverse for q in range(w.shape[1]))
                    columns[k] = xp.stack([product(None, v, 0)[1] for v in each], axis=1)
        return Sums(shift + xp.log(sums), *rows, *columns)

    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        """On the host, like the simplex that asks."""
        starts, heads, _ = self.pattern.by(self.side)
        lengths, (n, _), count = np.diff(starts), self.shape, len(heads)
        costs = np.broadcast_to(to_host(self.prepared(self.side).costs), (g.shape[0], count))
        reduced = costs - to_host(g)[:, heads]
        # Each row starts elsewhere, so that among ties they do not all choose the same columns.
        turns = np.arange(n) * tuning.SCATTER % np.maximum(lengths, 1)
        ranks = (np.arange(count) - np.repeat(starts[:-1] + turns, lengths)) % np.repeat(
            lengths, lengths
        )
        found = np.zeros((2, g.shape[0], k, n))
        for q in range(k):
            least = along_runs(np.minimum, reduced, starts, math.inf)
            tied = np.where(reduced == np.repeat(least, lengths, axis=1), ranks, count)
            items, rows = np.nonzero(least < math.inf)
            first = along_runs(np.minimum, tied, starts, 0)[items, rows]
            chosen = starts[rows] + (first + turns[rows]) % lengths[rows]
            found[1, :, q] = math.inf
            found[:, items, q, rows] = heads[chosen], costs[items, chosen]
            reduced[items, chosen] = math.inf
        return from_host(found[0], g), from_host(found[1], g)

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        runs, costs = self.prepared(self.side)
        entries, shift = runs.absorb(costs, reg, g)
        listed, (n, m) = self.pattern.by(self.side), self.shape
        self.backend.note("cost", "listed pairs")

        def sparse(least: float) -> Triplets:
            items, kept = np.nonzero((hosted := to_host(entries)) > least)
            places = listed.tails[kept] + n * items, listed.heads[kept] + m * items
            return Triplets(*places, hosted[items, kept].astype(float))

        def flows(groups: np.ndarray, w: Array) -> Flows:
            tails = listed.tails
            return Flows(tails, listed.heads, to_host(entries)[0] * to_host(w)[0, tails], groups)

        wide = g.shape[0] == 1 and n * m >= self.backend.policy.mesh_from * self.pattern.count
        groups = self.pattern.groups(self.side.other) if wide else None
        by_groups = None if groups is None else functools.partial(flows, groups)
        return Kernel(shift, runs.multiplier(entries), True, flows=by_groups, sparse=sparse)

    def restricted(self, rows: Array, columns: Array) -> Stored:
        """As a matrix, with inf at the pairs that are not listed."""
        size = 40 * rows.shape[0] * rows.shape[1] * columns.shape[1]  # with the search's own arrays
        require_memory(size, self.backend.free_bytes, "A dense part of cost", "Use fewer bins.")
        ends = Pair(to_host(rows)[:, :, None], to_host(columns)[:, None, :]).oriented(self.side)
        entries, values = self.pattern.entries_at(*ends), to_host(self.values)
        found = values[np.arange(len(values))[:, None, None], entries]
        matrix = from_host(np.where(entries < 0, math.inf, found), self.values)
        return Stored(self.backend, Matrix(matrix, self.offset), self.range)

    def band(self, rows: slice) -> Stored:
        n, m = self.shape
        return self.restricted(np.arange(n)[None, rows], np.arange(m)[None])

    def weigh(
        self, reg: float, weighting: Weighting, floor: float | None = None, dtype: DType = None
    ) -> Array:
        return self.band(slice(None)).weigh(reg, weighting, floor, dtype)

    def matrices(self, like: Array) -> Array:
        return self.band(slice(None)).source.values

    def allowed(self, item: int, like: Array) -> Array:
        from scipy.sparse import csr_array

        starts, heads, _ = self.pattern.by(ROWS)
        is_finite = to_host(self.in_runs(self.values[item : item + 1, :] < math.inf, ROWS))[0]
        allowed = csr_array((is_finite, heads, starts), self.shape, copy=not is_finite.all())
        if not is_finite.all():
            allowed.eliminate_zeros()
        return allowed

    def on_supports(self, has_mass: Pair[Array]) -> "Listed":
        xp, ends = namespace(self.values), self.pattern.ends
        rows = xp.take(has_mass.rows, from_host(ends.rows, self.values), axis=1)
        columns = xp.take(has_mass.columns, from_host(ends.columns, self.values), axis=1)
        between = xp.where(rows & columns, self.values, math.inf)
        lowest, highest = extent_or_zero(*fetched(self.backend.extent(between[:, None, :])[:2]))
        return Listed(
            backend=self.backend,
            pattern=self.pattern,
            values=xp.broadcast_to(self.values, between.shape),
            offset=from_host(lowest, self.values),
            cost_range=float((highest - lowest).max()),
        )

    def with_border(self) -> "Listed":
        """The cost of a partial problem, which lists the border's pairs after its own."""
        lowest = to_host(self.offset).astype(float)
        highest = np.maximum(lowest + self.range, 0.0)
        lowest = np.minimum(lowest, 0.0)
        return Listed(
            backend=self.backend,
            pattern=self.pattern.bordered(),
            values=with_zeros(self.values, axis=1, count=sum(self.shape)),
            offset=from_host(lowest, self.values),
            cost_range=float((highest - lowest).max()),
        )


class ListedTable(Table):
    """One number for each listed pair, as (items, entries, 1)."""

    is_listed = True
    cost: Listed

    def __init__(self, cost: Cost) -> None:
        assert isinstance(cost, Listed)
        self.cost = cost
        self.shape = cost.pattern.count, 1
        self._pattern = cost.pattern
        self._xp = namespace(cost.values)

    def _excess(self) -> Array:
        return (self.cost.values - self.cost.offset[:, None])[:, :, None]

    def weigh(self, reg: float, weighting: Weighting, dtype: DType = None) -> Array:
        xp, (f, g, u, v, slope), costs = self._xp, weighting, self._excess()
        logits = self.spread(g, COLUMNS) - costs * (1 / reg) + self.spread(f, ROWS)
        plan = exp_above(xp.minimum(logits, 0.0), precision(g).lowest)
        factors = self.spread(u, ROWS) + self.spread(v, COLUMNS) - slope[:, None, None] * costs
        found = xp.where(plan > 0, plan * factors, 0.0)
        return xp.astype(found, g.dtype if dtype is None else dtype, copy=False)

    def sums(self, table: Array, side: Side) -> Array:
        entries = self.cost.in_runs(table[:, :, 0], side) + 0.0
        ones = full((table.shape[0], self._pattern.shape.on(side.other)), 1.0, table)
        return self.cost.prepared(side).runs.multiplier(entries)(ones, None, 0)[0]

    def spread(self, values: Array, side: Side) -> Array:
        return self._xp.take(values, from_host(self._pattern.ends.on(side), values), axis=1)[
            :, :, None
        ]

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Only an arc that has no mass is not listed, and any place will do for it."""
        return np.maximum(self._pattern.entries_at(rows, columns), 0)

    def pairs(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (x[places].astype(np.int64) for x in self._pattern.ends)
        return rows, columns

    def space(self, like: Array) -> Listing:
        offset = self.cost.offset + full(like.shape[:1], 0.0, like)
        add_at = self.cost.backend.clouds.add_at
        return Listing(
            self._pattern.ends, self._pattern.shape, like, add_at, self._excess(), offset
        )
