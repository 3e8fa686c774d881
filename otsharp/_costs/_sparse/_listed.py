"""The `Cost` of listed pairs, and its tables, which are (items, entries, 1).

The entries are sorted so that each row's are one run, as in CSR. Every sum over a row of
``exp(g_j - M_ij / reg)`` is then a sum over a run, which the backend's `Runs` computes.
"""

import copy
import functools
import math
from collections.abc import Callable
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
_DENSE_BYTES = 40  # for each entry of a dense part, with the arrays of the search for it


class _SortedCosts(NamedTuple):
    """One side's runs on the backend, and the costs less their offset in that order."""

    runs: Runs
    costs: Array


class Listed(Explicit):
    """Its rows are the pattern's ``side``. ``values`` is (items, entries)."""

    offset: Array

    def __init__(
        self, backend: Backend, pattern: Pattern, values: Array, offset: Array, cost_range: float
    ) -> None:
        self.backend = backend
        self.pattern = pattern
        self.values = values
        self.offset = offset
        self.range = cost_range
        self.side = ROWS
        self.shape = pattern.shape.rows, pattern.shape.columns
        self.work = float(_ENTRY_WORK * pattern.count)
        self.footprint = 2 * pattern.count
        self._sorted: dict[Side, _SortedCosts] = {}  # which the transpose shares

    def transposed(self) -> "Listed":
        other = copy.copy(self)
        other.side = self.side.other
        other.shape = self.shape[::-1]
        return other

    def take(self, *items: np.ndarray) -> "Listed":
        if self.values.shape[0] == 1:
            return self
        other = copy.copy(self)
        other.values = take_shared(self.values, items[0])
        other.offset = take_shared(self.offset, items[0])
        other._sorted = {}
        return other

    def sorted_by(self, side: Side) -> _SortedCosts:
        if side not in self._sorted:
            pairs = self.pattern.by(side)
            runs = self.backend.runs(pairs.starts, pairs.heads, self.pattern.shape.on(side.other))
            costs = self.in_runs(self.values, side) - self.offset[:, None]
            self._sorted[side] = _SortedCosts(runs, costs)
        return self._sorted[side]

    def in_runs(self, values: Array, side: Side) -> Array:
        """(items, entries) values, from the user's order to that of this side's runs."""
        order = self.pattern.by(side).order
        if order is None:
            return values
        return namespace(values).take(values, from_host(order, values), axis=1)

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        xp = namespace(g)
        runs, costs = self.sorted_by(self.side)
        entries, shift = runs.absorb(costs, reg, g)
        plain = runs.multiplier(entries)
        sums, _ = plain(full(g.shape, 1.0, g), None, 0)
        log_sums = shift + xp.log(sums)
        if x is None and w is None:
            return Sums(log_sums, rows=None, rows_costed=None, columns=None, columns_costed=None)
        normaliser = ratio(1.0, sums)
        costed = runs.multiplier(entries * finite_or(costs, 0.0))

        def times_x(product: Callable[..., tuple[Array, Array]]) -> Array:
            results = []
            for q in range(x.shape[1]):
                rows, _ = product(xp.broadcast_to(x[:, q, :], g.shape), None, 0)
                results.append(rows * normaliser)
            return xp.stack(results, axis=1)

        def times_w(product: Callable[..., tuple[Array, Array]]) -> Array:
            results = []
            for q in range(w.shape[1]):
                _, columns = product(None, w[:, q, :] * normaliser, 0)
                results.append(columns)
            return xp.stack(results, axis=1)

        return Sums(
            log_sums=log_sums,
            rows=None if x is None else times_x(plain),
            rows_costed=None if x is None else times_x(costed),
            columns=None if w is None else times_w(plain),
            columns_costed=None if w is None else times_w(costed),
        )

    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        """On the host, like the simplex that asks. A row with too few pairs ends in inf."""
        pairs = self.pattern.by(self.side)
        starts, heads = pairs.starts, pairs.heads
        lengths = np.diff(starts)
        n, count = self.shape[0], len(heads)
        costs = np.broadcast_to(to_host(self.sorted_by(self.side).costs), (g.shape[0], count))
        reduced = costs - to_host(g)[:, heads]

        # Each row starts elsewhere, so that among ties they do not all choose the same columns.
        turns = np.arange(n) * tuning.SCATTER % np.maximum(lengths, 1)
        past_turn = np.arange(count) - np.repeat(starts[:-1] + turns, lengths)
        ranks = past_turn % np.repeat(lengths, lengths)

        best_columns = np.zeros((g.shape[0], k, n))
        best_costs = np.full((g.shape[0], k, n), math.inf)
        for q in range(k):
            least = along_runs(np.minimum, reduced, starts, math.inf)
            ranks_of_ties = np.where(reduced == np.repeat(least, lengths, axis=1), ranks, count)
            items, rows = np.nonzero(least < math.inf)
            first = along_runs(np.minimum, ranks_of_ties, starts, 0)[items, rows]
            entries = starts[rows] + (first + turns[rows]) % lengths[rows]
            best_columns[items, q, rows] = heads[entries]
            best_costs[items, q, rows] = costs[items, entries]
            reduced[items, entries] = math.inf
        return from_host(best_columns, g), from_host(best_costs, g)

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        n, m = self.shape
        pairs = self.pattern.by(self.side)
        runs, costs = self.sorted_by(self.side)
        entries, shift = runs.absorb(costs, reg, g)
        self.backend.note("cost", "listed pairs")

        def sparse(least: float) -> Triplets:
            host_entries = to_host(entries)
            items, places = np.nonzero(host_entries > least)
            return Triplets(
                rows=pairs.tails[places] + n * items,
                columns=pairs.heads[places] + m * items,
                values=host_entries[items, places].astype(float),
            )

        def flows(groups: np.ndarray, w: Array) -> Flows:
            tails = pairs.tails
            amounts = to_host(entries)[0] * to_host(w)[0, tails]
            return Flows(sources=tails, columns=pairs.heads, amounts=amounts, groups=groups)

        may_be_mesh = n * m >= self.backend.policy.mesh_from * self.pattern.count
        groups = self.pattern.groups(self.side.other) if g.shape[0] == 1 and may_be_mesh else None
        return Kernel(
            shift=shift,
            product=runs.multiplier(entries),
            lossless=True,
            flows=None if groups is None else functools.partial(flows, groups),
            sparse=sparse,
        )

    def restricted(self, rows: Array, columns: Array) -> Stored:
        """As a matrix, with inf at the pairs that are not listed."""
        size = _DENSE_BYTES * rows.shape[0] * rows.shape[1] * columns.shape[1]
        require_memory(size, self.backend.free_bytes, "A dense part of cost", "Use fewer bins.")
        ends = Pair(to_host(rows)[:, :, None], to_host(columns)[:, None, :]).oriented(self.side)
        entries = self.pattern.entries_at(ends.rows, ends.columns)
        values = to_host(self.values)
        costs = values[np.arange(len(values))[:, None, None], entries]
        matrix = from_host(np.where(entries < 0, math.inf, costs), self.values)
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

        pairs = self.pattern.by(ROWS)
        is_finite = to_host(self.in_runs(self.values[item : item + 1, :] < math.inf, ROWS))[0]
        allowed = csr_array(
            (is_finite, pairs.heads, pairs.starts), self.shape, copy=not is_finite.all()
        )
        if not is_finite.all():
            allowed.eliminate_zeros()
        return allowed

    def on_supports(self, has_mass: Pair[Array]) -> "Listed":
        xp, ends = namespace(self.values), self.pattern.ends
        rows = xp.take(has_mass.rows, from_host(ends.rows, self.values), axis=1)
        columns = xp.take(has_mass.columns, from_host(ends.columns, self.values), axis=1)
        between = xp.where(rows & columns, self.values, math.inf)
        lowest, highest, _ = self.backend.extent(between[:, None, :])
        lowest, highest = fetched([lowest, highest])
        lowest, highest = extent_or_zero(lowest, highest)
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
        xp = self._xp
        f, g, u, v, slope = weighting
        costs = self._excess()
        logits = self.spread(g, COLUMNS) - costs * (1 / reg) + self.spread(f, ROWS)
        plan = exp_above(xp.minimum(logits, 0.0), precision(g).lowest)
        factors = self.spread(u, ROWS) + self.spread(v, COLUMNS) - slope[:, None, None] * costs
        table = xp.where(plan > 0, plan * factors, 0.0)
        return xp.astype(table, g.dtype if dtype is None else dtype, copy=False)

    def sums(self, table: Array, side: Side) -> Array:
        entries = self.cost.in_runs(table[:, :, 0], side) + 0.0
        ones = full((table.shape[0], self._pattern.shape.on(side.other)), 1.0, table)
        product = self.cost.sorted_by(side).runs.multiplier(entries)
        sums, _ = product(ones, None, 0)
        return sums

    def spread(self, values: Array, side: Side) -> Array:
        bins = from_host(self._pattern.ends.on(side), values)
        return self._xp.take(values, bins, axis=1)[:, :, None]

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
