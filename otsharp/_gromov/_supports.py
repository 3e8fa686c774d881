"""Search on the bins that have mass, so that padding changes neither the starts nor the work."""

import math
from dataclasses import replace

import numpy as np

from .._base.arrays import clamp, finite_or, from_host, live_places, pick, to_host
from .._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Side
from .._costs import MATRIX, CloudKind, GridKind, Operand
from .._graph import constant
from .._inputs import Histograms
from ._costs import Part
from ._problem import Alignment
from ._quadratic import OnMoments, gradient_at, quadratic_of

_LARGEST = 1e90  # linear cost of an empty bin, which is then far from overflowing


def _rows_at(values: Array, places: Array) -> Array:
    return pick(values.mT, None, places).mT


class Supports:
    """``problem`` is the same one without the empty bins.

    An item with fewer bins than its neighbours repeats its first, at the mass 0.
    """

    def __init__(self, whole: Alignment) -> None:
        self._whole = whole
        self._xp = whole.device.xp
        self._live = whole.shares.map(lambda shares: shares > 0)
        is_full = all(side.lightest for side in whole.masses) or all(map(self._xp.all, self._live))
        self._is_padded = not is_full
        self.problem = whole
        if self._is_padded:
            self._bins = self._live.map(live_places)
            self.problem = self._without_empty_bins()

    def _part_on_supports(self, part: Part, bins: Pair[Array]) -> tuple[Part, dict[Operand, Array]]:
        """A grid with gaps is a cloud of the nodes that are left."""
        if isinstance(part.kind, GridKind):
            arrays = [part.kind.points(self._whole.device.like).value] * 2
            part = Part(part.name, CloudKind(part.kind.grid.metric), part.dimension)
        else:
            arrays = [*part.select(self._whole.arrays).values()]
        gathered = [pick(arrays[0], *bins)] if part.kind is MATRIX else map(_rows_at, arrays, bins)
        return part, dict(zip(part.operands.values(), gathered))

    def _masses_on_support(self, side: Side) -> Histograms:
        xp, bins, whole = self._xp, self._bins.on(side), self._whole.masses.on(side)
        is_repeat = (bins == bins[:, :1]) & from_host(np.arange(bins.shape[1]) > 0, bins)
        shares = xp.where(is_repeat, 0.0, xp.take_along_axis(whole.shares, bins, axis=1))
        return Histograms(shares, whole.totals, whole.batch)

    def _without_empty_bins(self) -> Alignment:
        whole, xp = self._whole, self._xp
        rows, columns = self._bins
        parts = []
        arrays: dict[Operand, Array] = {}
        bins_of_parts = [Pair(rows, rows), Pair(columns, columns), Pair(rows, columns)]
        for part, bins in zip(whole.costs.parts, bins_of_parts):
            part, part_arrays = self._part_on_supports(part, bins)
            parts.append(part)
            arrays |= part_arrays
        across = parts[2] if whole.costs.across else None
        problem = replace(
            whole,
            costs=replace(whole.costs, within=Pair(parts[0], parts[1]), across=across),
            arrays=arrays,
            masses=SIDES.map(self._masses_on_support),
        )
        if whole.first_plan is not None:
            a, b = problem.shares
            has_mass = (a > 0)[:, :, None] & (b > 0)[:, None, :]
            problem.first_plan = xp.where(has_mass, pick(whole.first_plan, rows, columns), 0.0)
        if whole.first_cloud is not None:
            nodes = xp.concat([rows, whole.bins.rows + columns], axis=1)
            problem.first_cloud = _rows_at(whole.first_cloud, nodes)
        return problem

    def _spread(self, values: Array, side: Side, fill: float) -> Array:
        """(items, bins, k) values on a support, on all of that side's bins."""
        xp, live = self._xp, self._live.on(side)
        places = xp.cumulative_sum(xp.astype(live, self._bins.rows.dtype), axis=1)
        return xp.where(live[:, :, None], _rows_at(values, xp.maximum(places - 1, 0)), fill)

    def _spread_matrix(self, matrix: Array) -> Array:
        return self._spread(self._spread(matrix, ROWS, 0.0).mT, COLUMNS, 0.0).mT

    def _spread_nodes(self, values: Array, fill: float) -> Array:
        """Those of the rows, and then of the columns."""
        n = self._bins.rows.shape[1]
        sides = (
            self._spread(values[:, :n, :], ROWS, fill),
            self._spread(values[:, n:, :], COLUMNS, fill),
        )
        return self._xp.concat(sides, axis=1)

    def restore(self, z: Array, cost: Array, state: Array) -> tuple[Array, Array, Array]:
        """A descent's z, linear cost and its solution's state, on all the caller's bins.

        An empty bin gets the cost that it would have had, from which its gradient follows.
        """
        if not self._is_padded:
            return z, cost, state
        whole, xp, shares = self._whole, self._xp, self._whole.shares
        nodes, masses = whole.constants()
        by_moments = whole.costs.stores_moments(whole.bins)
        form = quadratic_of(whole, nodes, masses, by_moments)
        if isinstance(form, OnMoments):
            clouds = form.clouds(gradient_at(form, constant(z)), shares)
            everywhere = xp.concat([x.value for x in clouds], axis=1)
            is_solved = xp.concat(self._live, axis=1)[:, :, None]
            cost = self._spread_nodes(cost, 0.0)
        else:
            z, cost = self._spread_matrix(z), self._spread_matrix(cost)
            everywhere = gradient_at(form, constant(z)).value
            is_solved = self._live.rows[:, :, None] & self._live.columns[:, None, :]
            # The cost that was solved differs from the gradient by terms in one index.
            excess = xp.where(is_solved, cost - everywhere, 0.0)
            by_row = excess @ shares.columns[:, :, None]
            by_column = shares.rows[:, None, :] @ (excess - by_row)
            everywhere = everywhere + by_row + by_column
        everywhere = clamp(finite_or(everywhere, 0.0), -_LARGEST, _LARGEST)
        return z, xp.where(is_solved, cost, everywhere), self._restore_state(state)

    def _restore_state(self, state: Array) -> Array:
        """An empty bin has the potential -inf, no parent and no flow. See `_solved/_state.py`."""
        xp, size = self._xp, sum(bins.shape[1] for bins in self._bins)
        parts = [self._spread_nodes(state[:, :size, None], -math.inf)]
        if not self._whole.reg:
            n = self._live.rows.shape[1]
            nodes = np.concatenate([to_host(self._bins.rows), n + to_host(self._bins.columns)], 1)
            parents = to_host(state[:, size : 2 * size]).astype(np.int64)
            parents = np.where(parents < 0, -1.0, np.take_along_axis(nodes, parents, axis=1))
            parts.append(self._spread_nodes(from_host(parents, state)[:, :, None], -1.0))
            parts.append(self._spread_nodes(state[:, 2 * size : 3 * size, None], 0.0))
        cost_and_error = state[:, -2:]
        return xp.concat([*(x[:, :, 0] for x in parts), cost_and_error], axis=1)
