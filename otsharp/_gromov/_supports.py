"""Search on the bins that have mass, so that padding changes neither the starts nor the work."""

import dataclasses
import math
from typing import cast

import numpy as np

from .._base.arrays import clamp, finite_or, from_host, live_places, pick, to_host
from .._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Side
from .._costs import MATRIX, CloudKind, GridKind, Loaded, Operand
from .._engine import Chunk, variables
from .._graph import constant
from .._inputs import MASSES, Arguments, Histograms, layout_of
from ._kind import FIRST_CLOUD, FIRST_PLAN, GromovKind, Part, Unsolved
from ._quadratic import OnMoments, gradient_at, quadratic_of

_LARGEST = 1e90  # linear cost of an empty bin, which is then far from overflowing


def _rows_at(values: Array, places: Array) -> Array:
    return pick(values.mT, None, places).mT


class Supports:
    """``chunk`` is the same problem without the empty bins.

    An item with fewer bins than its neighbours repeats its first, at the mass 0.
    """

    def __init__(self, whole: Chunk) -> None:
        self._whole, self._xp = whole, whole.xp
        self._live = whole.task.masses.map(lambda shares: shares > 0)
        known = all(side.mass_range.lightest for side in whole.problem.masses)
        self._is_padded = not (known or all(map(self._xp.all, self._live)))
        self.chunk = whole
        if self._is_padded:
            self._bins = self._live.map(live_places)
            self.chunk = self._without_empty_bins()

    def _part_on_supports(self, part: Part, bins: Pair[Array]) -> tuple[Part, dict[Operand, Array]]:
        """A grid with gaps is a cloud of the nodes that are left."""
        if isinstance(part.kind, GridKind):
            given = [part.kind.points(self._whole.task.masses.rows).value] * 2
            part = Part(part.name, CloudKind(part.kind.grid.metric))
        else:
            given = [self._whole.variable(key).value for key in part.operands.values()]
        gathered = [pick(given[0], *bins)] if part.kind is MATRIX else map(_rows_at, given, bins)
        return part, dict(zip(part.operands.values(), gathered))

    def _without_empty_bins(self) -> Chunk:
        whole, xp, (rows, columns) = self._whole, self._xp, self._bins
        problem, count = whole.problem, len(whole.items)
        kind = cast(GromovKind, problem.layout.kind)
        parts, arrays = [], {}
        for part, bins in zip(kind.parts, [(rows, rows), (columns, columns), (rows, columns)]):
            part, own = self._part_on_supports(part, Pair(*bins))
            parts.append(part)
            arrays |= own
        kind = dataclasses.replace(
            kind,
            within=Pair(*parts[:2]),
            across=parts[2] if kind.across else None,
            has_few_features=kind.features(problem.layout.cores) is not None,
        )

        masses = []
        for key, side, bins in zip(MASSES, SIDES, self._bins):
            is_repeat = (bins == bins[:, :1]) & from_host(np.arange(bins.shape[1]) > 0, bins)
            shares = xp.take_along_axis(whole.task.masses.on(side), bins, axis=1)
            arrays[key] = xp.where(is_repeat, 0.0, shares)
            given = problem.masses.on(side)
            totals = whole.rows_of(given.totals.reshape(-1), given.totals.shape)
            masses.append(Histograms(arrays[key], totals, given.rounding))

        extras = {}
        if FIRST_PLAN in problem.extras:
            has_mass = (arrays[MASSES.rows] > 0)[:, :, None] & (arrays[MASSES.columns] > 0)[
                :, None, :
            ]
            extras[FIRST_PLAN] = xp.where(
                has_mass, pick(whole.extra(FIRST_PLAN), rows, columns), 0.0
            )
        if FIRST_CLOUD in problem.extras:
            places = xp.concat([rows, problem.layout.bins.rows + columns], axis=1)
            extras[FIRST_CLOUD] = _rows_at(whole.extra(FIRST_CLOUD), places)

        layout = layout_of(Arguments(kind, MASSES, arrays | extras))
        problem = problem._replace(
            arrays=arrays,
            layout=layout,
            masses=Pair(*masses),
            costs=Loaded(Unsolved.of(layout.bins, footprint=0)),
            extras=extras,
            reg=whole.reg,
            regs=None,
        )
        return Chunk(problem, np.arange(count), whole.settings, None)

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

    def restored(self, z: Array, cost: Array, state: Array) -> tuple[Array, Array, Array]:
        """A descent's z, linear cost and its solution's state, on all the caller's bins.

        An empty bin gets the cost that it would have had, from which its gradient follows.
        """
        if not self._is_padded:
            return z, cost, state
        whole, xp, shares = self._whole, self._xp, self._whole.task.masses
        layout, nodes = whole.problem.layout, variables(whole, set())
        by_moments = cast(GromovKind, layout.kind).stores_moments(layout.cores)
        form = quadratic_of(whole, nodes, layout.masses.map(nodes.__getitem__), by_moments)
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
        return z, xp.where(is_solved, cost, everywhere), self._restored_state(state)

    def _restored_state(self, state: Array) -> Array:
        xp, size = self._xp, sum(bins.shape[1] for bins in self._bins)
        parts = [self._spread_nodes(state[:, :size, None], -math.inf)]
        if not self._whole.reg:
            n = self._live.rows.shape[1]
            nodes = np.concatenate([to_host(self._bins.rows), n + to_host(self._bins.columns)], 1)
            parents = to_host(state[:, size : 2 * size]).astype(np.int64)
            parents = np.where(parents < 0, -1.0, np.take_along_axis(nodes, parents, axis=1))
            parts.append(self._spread_nodes(from_host(parents, state)[:, :, None], -1.0))
            parts.append(self._spread_nodes(state[:, 2 * size : 3 * size, None], 0.0))
        return xp.concat([*(x[:, :, 0] for x in parts), state[:, -2:]], axis=1)
