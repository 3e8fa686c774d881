"""A problem as the solver sees it: without its empty bins, and with a much longer side as rows."""

import math

from ..._base.arrays import namespace, precision, ratio, to_host
from ..._base.caching import cached_property
from ..._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Side
from ..._costs import WIDE, Cost, oriented
from ..._inputs import Problem

_WIDER = 1.25  # a transposed matrix is slower to read, so a nearly square one stays as it is
_NOTHING_LOST = Pair(0.0, 0.0)


class Support:
    """The bins of one side that are solved for: those with more than a negligible mass."""

    bins: Array = None  # each item's, once they have been made `compact`
    whole = True  # whether every item has all bins

    def __init__(self, masses: Array, negligible: float, lightest: float = 0.0) -> None:
        """``lightest`` is a bound under the masses, which saves a look at them."""
        self.masses = masses
        self.width = masses.shape[1]  # the most bins that an item has
        self._negligible = negligible
        if lightest <= 2 * negligible:
            xp = namespace(masses)
            counts = to_host(xp.sum(xp.astype(self.live, masses.dtype), axis=1))
            self.whole = int(counts.min()) == self.width
            self.width = max(int(counts.max()), 1)

    @cached_property
    def live(self) -> Array:
        return self.masses > self._negligible

    def compact(self) -> Array:
        """From now on, keep each item's live bins first and cut off what no item needs."""
        xp = namespace(self.masses)
        order = xp.argsort(xp.astype(~self.live, xp.int8), axis=1, stable=True)[:, : self.width]
        self._is_live = xp.take_along_axis(self.live, order, axis=1)
        # An item with fewer repeats its first, so that no padding widens the cost's range.
        self.bins = xp.where(self._is_live, order, order[:, :1])
        return self.bins

    def gather(self, vectors: Array) -> Array:
        """Vectors over all bins as the solver takes them, with 0 off the support."""
        if self.whole:
            return vectors
        xp = namespace(self.masses)
        if self.bins is None:
            return xp.where(self.live, vectors, 0.0)
        return xp.where(self._is_live, xp.take_along_axis(vectors, self.bins, axis=1), 0.0)

    def scatter(self, vectors: Array, fill: Array | float = -math.inf) -> Array:
        """The solver's vectors over all bins, with ``fill`` off the support."""
        if self.whole:
            return vectors
        xp = namespace(self.masses)
        if self.bins is not None:
            places = xp.cumulative_sum(xp.astype(self.live, self.bins.dtype), axis=1)
            vectors = xp.take_along_axis(vectors, xp.maximum(places - 1, 0), axis=1)
        return xp.where(self.live, vectors, fill)


def _reachable(problem: Problem, masses: Pair[Array]) -> tuple[Pair[Array], Pair[Array]]:
    """The masses without the bins that can send nowhere, at mass 1 again, and the shares lost."""
    xp = namespace(masses.rows)
    reachable, lost = [], []
    for side in SIDES:
        own, other = masses.oriented(side)
        sums = oriented(problem.cost, side).reduce(problem.cost.range + problem.reg, xp.log(other))
        rest = xp.where(sums.log_sums > -math.inf, own, 0.0)
        share = xp.sum(rest, axis=1)
        reachable.append(ratio(rest, share[:, None]))
        lost.append(xp.where(share > 0, xp.sum(own - rest, axis=1), 1.0))
    return Pair(*reachable), Pair(*lost)


class Reduction:
    """With ``as_it_is``, the solver gets all the bins, and ``a`` as its rows."""

    leading = ROWS  # the side that is the solver's rows
    lost: Pair = _NOTHING_LOST  # the share of each side that has nowhere to go

    def __init__(self, problem: Problem, as_it_is: bool = False) -> None:
        a, b = problem.masses
        cost = problem.cost
        self.masses = Pair(a.shares, b.shares)  # on the caller's bins
        self.lightest = Pair(a.lightest, b.lightest)
        if problem.penalty and problem.penalty.forbids:
            self.masses, self.lost = _reachable(problem, self.masses)
            self.lightest = Pair(0.0, 0.0)

        # Where marginals give way, the lightest bin may get any share of the plan.
        self._negligible = 0.0 if problem.penalty else precision(a.shares).negligible
        self.has_all_bins = min(self.lightest) > 2 * self._negligible or all(
            support.whole for support in self.supports
        )
        if not as_it_is:
            if not self.has_all_bins:
                cost = self._on_supports(cost, problem.reg)
            elif cost.is_cheaper_on(*cost.shape):
                cost = cost.explicit()
            if cost.shape[1] > _WIDER * cost.shape[0]:
                self.leading = COLUMNS
                cost = cost.transposed()
        self.cost = cost  # the solver's

    def _on_supports(self, cost: Cost, reg: float) -> Cost:
        """With the empty bins cut out, if that pays."""
        rows, columns = self.supports
        # A very wide range may be all in the empty bins, and would slow the annealing.
        is_padded = cost.can_gather and cost.range > WIDE * reg
        if is_padded or cost.is_cheaper_on(rows.width, columns.width):
            return cost.explicit().restricted(rows.compact(), columns.compact())
        return cost

    @cached_property
    def supports(self) -> Pair[Support]:
        """Those of the caller's sides."""
        rows = Support(self.masses.rows, self._negligible, self.lightest.rows)
        columns = Support(self.masses.columns, self._negligible, self.lightest.columns)
        return Pair(rows, columns)

    @property
    def rows(self) -> Support:
        """The solver's."""
        return self.supports.on(self.leading)

    @property
    def columns(self) -> Support:
        return self.supports.on(self.leading.other)

    def is_whole(self, side: Side) -> bool:
        """Whether every item has all the bins of that side."""
        return self.has_all_bins or self.supports.on(side).whole

    def gathered(self, vectors: Pair[Array]) -> Pair[Array]:
        """Vectors on the caller's bins, as those on the solver's rows and columns."""
        vectors = vectors.oriented(self.leading)
        if self.has_all_bins:
            return vectors
        return Pair(self.rows.gather(vectors.rows), self.columns.gather(vectors.columns))

    def scattered(self, rows: Array, columns: Array, fill: float = 0.0) -> Pair[Array]:
        """The reverse of `gathered`, with ``fill`` off the supports."""
        if not self.has_all_bins:
            rows, columns = self.rows.scatter(rows, fill), self.columns.scatter(columns, fill)
        return Pair(rows, columns) if self.leading is ROWS else Pair(columns, rows)
