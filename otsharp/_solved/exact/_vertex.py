"""A solved batch of exact problems of mass 1, on the host.

The *nodes* are the n rows and then the m columns. A vertex is a forest on them, so it is held as
each node's parent and the mass between the two. Its duals f and g have ``f_i + g_j ≤ M_ij``, with
equality along the forest.
"""

import math

import numpy as np

from ..._backends import Found
from ..._base.arrays import from_host, precision, to_host
from ..._base.caching import cached_property
from ..._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Side
from ..._costs import Cost, offsets_on_host, oriented
from ..._inputs import Problem
from ._forest import Entries, entries_of
from ._line import duals_on_line

_PROVEN = 2.0**17 * 2.0**-52  # so many roundings of its own terms
_PROVEN_SINGLE = 1e-5
_LONG_LINE = 1 << 20  # pairs, from which halving the rows of a line is quicker than a pass over all


def masses_on_host(problem: Problem) -> Pair[np.ndarray]:
    """The shares in float64, summing to 1 at that precision."""
    a, b = problem.masses
    if precision(a.shares).eps < 1e-10:
        return Pair(to_host(a.shares), to_host(b.shares))
    wide = (to_host(side.shares).astype(float) for side in (a, b))
    return Pair(*(side / side.sum(axis=1, keepdims=True) for side in wide))


def c_transform(cost: Cost, g: np.ndarray, like: Array) -> tuple[np.ndarray, np.ndarray]:
    """``min_j M_ij - g_j`` for each row, which is inf if it has no pair, and that j."""
    columns, costs = (to_host(x)[:, 0, :] for x in cost.cheapest(from_host(g, like), 1))
    columns = columns.astype(np.int64)
    return costs - np.take_along_axis(g, columns, axis=1) + offsets_on_host(cost, like)[
        :, None
    ], columns


def _c_transform_on_line(x: np.ndarray, y: np.ndarray, g: np.ndarray, power: int) -> np.ndarray:
    """The best j for each of the points x, for one item.

    Under a convex cost the best column moves right as the row does. So the middle row of a run
    splits the columns between the rows on either side (Aggarwal and others 1987).
    """
    rows, columns = np.argsort(x), np.argsort(y)
    columns = columns[g[columns] > -math.inf]
    x, y, g = x[rows], y[columns], g[columns]
    # Row k's best column is at k + 1, between two that bound all rows'.
    best = np.full(len(x) + 2, len(y) - 1)
    best[0] = 0
    step = 1 << len(x).bit_length()
    while step := step // 2:
        middles = np.arange(step, len(x) + 1, 2 * step)
        low, high = best[middles - step], best[np.minimum(middles + step, len(x) + 1)]
        counts = high - low + 1
        starts = np.cumsum(counts) - counts
        tried = np.arange(counts.sum()) + np.repeat(low - starts, counts)
        reduced = abs(np.repeat(x[middles - 1], counts) - y[tried]) ** power - g[tried]
        is_least = reduced == np.repeat(np.minimum.reduceat(reduced, starts), counts)
        best[middles] = np.minimum.reduceat(np.where(is_least, tried, len(y) - 1), starts)
    return columns[best[1:-1]][np.argsort(rows)]


class Vertex:
    """The duals are -inf at an empty bin until they are `completed`."""

    def __init__(
        self, problem: Problem, found: Found, masses: Pair[np.ndarray] | None = None
    ) -> None:
        self.problem = problem
        self.found = found  # of which the arrays below are views
        self.like = problem.masses.rows.shares
        self.masses = masses or masses_on_host(problem)
        self.n = self.like.shape[1]
        self.parents, self.flows = found.parents, found.flows
        self.value, self.error, self.gap, self.pivots = found.numbers
        # The duality gap, up to which it is only rounding.
        self.proven_gap = _PROVEN if precision(self.like).eps < 1e-10 else _PROVEN_SINGLE

    @cached_property
    def duals(self) -> np.ndarray:
        if self.found.duals is not None:
            return self.found.duals
        line = self.problem.line
        assert line is not None
        return duals_on_line(line, self.masses, self.parents)

    @property
    def entries(self) -> Entries:
        return entries_of(self.parents, self.flows, self.n)

    def is_real(self, parents: np.ndarray) -> np.ndarray:
        """Which nodes' arcs to these parents are between the caller's bins, and not to a border."""
        rows, columns, _ = entries_of(parents, self.flows, self.n)
        n, m = self.problem.bins
        return (rows < n) & (columns < m)

    def split(self, on_nodes: np.ndarray) -> Pair[np.ndarray]:
        return Pair(on_nodes[:, : self.n], on_nodes[:, self.n :])

    def transform(self, side: Side) -> tuple[np.ndarray, np.ndarray]:
        """The `c_transform` of the other side's duals, for every bin of this one."""
        other = self.split(self.duals).on(side.other)
        return c_transform(oriented(self.problem.cost, side), other, self.like)

    def _at_empty_bins(self, side: Side, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `c_transform` of the duals ``other``. It may leave out the bins that have mass."""
        line = self.problem.line
        if line is None or math.prod(self.problem.cost.shape) < _LONG_LINE:
            return c_transform(oriented(self.problem.cost, side), other, self.like)
        masses, power = self.masses.on(side), line.power
        own_points, other_points = line.points.oriented(side)
        duals, partners = np.zeros(masses.shape), np.zeros(masses.shape, np.int64)
        for item, g in enumerate(other):
            empty = np.flatnonzero(masses[item] == 0)
            x, y = (z[min(item, len(z) - 1)] for z in (own_points, other_points))
            partners[item, empty] = best = _c_transform_on_line(x[empty], y, g, power)
            duals[item, empty] = abs(x[empty] - y[best]) ** power - g[best]
        return duals, partners

    @cached_property
    def _transforms(self) -> dict[Side, tuple[np.ndarray, np.ndarray]]:
        """For the sides that have empty bins, from the other side's bins with mass."""
        duals = self.split(self.duals)
        lacking = (side for side in SIDES if not self.masses.on(side).all())
        return {side: self._at_empty_bins(side, duals.on(side.other)) for side in lacking}

    def completed(self, side: Side) -> np.ndarray:
        """The gradient in a side's masses: at an empty bin the c-transform, which may be inf."""
        own = self.split(self.duals).on(side)
        if side not in self._transforms:
            return own
        return np.where(self.masses.on(side) > 0, own, self._transforms[side][0])

    def feasible(self) -> Pair[np.ndarray]:
        """Finite duals that hold between two empty bins too, and whose means are equal."""
        f, g = (np.nan_to_num(self.completed(side), posinf=0.0) for side in SIDES)
        if len(self._transforms) == 2:
            lowered = self._at_empty_bins(COLUMNS, f)[0]
            g = np.where(self.masses.columns > 0, g, np.minimum(g, lowered))
        shift = (np.vecdot(self.masses.columns, g) - np.vecdot(self.masses.rows, f))[:, None] / 2
        return Pair(f + shift, g - shift)

    def spanning(self) -> np.ndarray:
        """The parents, with each empty bin under the bin that would take its first mass."""
        parents = self.split(self.parents.copy())
        for side, (duals, partners) in self._transforms.items():
            joins = (self.masses.on(side) == 0) & (duals < math.inf)
            parents.on(side)[joins] = partners[joins] + self.n * (side is ROWS)
        return np.concatenate(parents, axis=1)
