"""A solved batch of problems of mass 1, in the caller's bins.

The solver sees only the supports, with the shorter side as its columns. A value at an empty bin is
the mean of its neighbours' under the row that the bin would have, which is its one-sided limit.
"""

import math
from functools import cached_property

import numpy as np

from .._backends import Weighting, plain_weighting
from .._base import COLUMNS, ROWS, Array, DType, Pair, Side, finite_or, namespace
from .._costs import Cost, Sums, facing
from .._solver import Settings, find_potentials, solve_adjoint
from ._centring import ordinary
from ._support import Support

_SETTLED = 1e-4  # the relative error of a marginal beyond which its potential is computed anew
_PADDED = 1e5  # the cost's range over reg


class Transport:
    """Solves on construction.

    ``start`` holds the `potentials` of an earlier one. Unless ``reduced``, the solver gets the
    problem as it stands: all bins, and ``a`` as its rows.
    """

    def __init__(
        self,
        cost: Cost,
        masses: Pair[Array],
        reg: float,
        settings: Settings,
        start: Pair[Array] | None = None,
        frozen: bool = False,
        reduced: bool = True,
    ) -> None:
        self.cost, self.masses, self.reg, self.settings = cost, masses, reg, settings
        self.xp = namespace(masses.rows)
        self.supports = first, second = masses.map(Support)
        whole = first.whole and second.whole
        # A very wide range may be all in the empty bins, where it would only slow the annealing.
        padded = not whole and cost.spread > _PADDED * reg and cost.explicit() is cost
        if reduced and (padded or cost.gains_from(first.width, second.width)):
            cost = cost.explicit()
            if not whole:
                cost = cost.restricted(first.compact(), second.compact())
        # The side that the solver has as its rows. A transposed matrix is slower to read, so nearly
        # square ones stay as they are.
        self.leading = COLUMNS if reduced and cost.shape[1] > 1.25 * cost.shape[0] else ROWS
        self._rows, self._columns = self.supports.facing(self.leading)
        self.solved = find_potentials(
            facing(cost, self.leading),
            *self.gathered(masses),
            reg,
            None if start is None else self._warm(start),
            settings._replace(max_iter=0) if frozen else settings,
        )
        self.adjoint_error = np.zeros(len(self.solved.error))
        self._soft: dict[Side, Array] = {}

    def gathered(self, vectors: Pair[Array]) -> tuple[Array, Array]:
        """Vectors on the caller's bins, as those on the solver's rows and columns."""
        rows, columns = vectors.facing(self.leading)
        return self._rows.gather(rows), self._columns.gather(columns)

    def scattered(self, rows: Array, columns: Array, fill: float = 0.0) -> Pair[Array]:
        """The reverse of `gathered`, with ``fill`` off the supports."""
        pair = Pair(self._rows.scatter(rows, fill), self._columns.scatter(columns, fill))
        return pair.facing(self.leading)

    def _warm(self, start: Pair[Array]) -> Array:
        xp, (phi, psi) = self.xp, start.facing(self.leading)
        psi = psi / self.reg
        if not xp.all(xp.isfinite(psi) | ~self._columns.live):
            logs = phi / self.reg + xp.log(self._rows.masses)
            psi = finite_or(psi, -facing(self.cost, self.leading.other).reduce(self.reg, logs)[0])
        return self._columns.gather(finite_or(psi, 0.0))

    @property
    def sharp(self) -> Array:
        return self.solved.sums.cost + self.cost.offset

    @property
    def regularized(self) -> Array:
        xp, (operator, psi, sums, *_) = self.xp, self.solved
        f, g = xp.log(operator.a) - sums.log_sums, operator.log_b + psi
        dual = xp.vecdot(operator.a, finite_or(f, 0.0)) + xp.vecdot(operator.b, finite_or(g, 0.0))
        return self.reg * (dual - 1) + self.cost.offset

    @cached_property
    def _scalings(self) -> Pair[Array]:
        """The logs of the plan's scalings over the masses; -inf off the supports."""
        rows = finite_or(-self.solved.sums.log_sums, -math.inf)
        return self.scattered(rows, self.solved.psi, -math.inf)

    @property
    def potentials(self) -> Pair[Array]:
        """What a later solve can start from, in the cost's units."""
        return self._scalings.map(lambda logs: logs * self.reg)

    def solved_logs(self, side: Side) -> Array:
        return self._scalings.on(side) + self.xp.log(self.masses.on(side))

    def average(self, side: Side, stack: Array = None) -> Sums:
        """Means over the other side for every bin of this one, empty or not."""
        return facing(self.cost, side).reduce(self.reg, self.solved_logs(side.other), stack)

    def _settled(self, side: Side) -> tuple[Array, Array]:
        """The scalings, and the bins on which they hold. ``tol`` lets a light column be far off."""
        xp, soft, live = self.xp, self._scalings.on(side), self.supports.on(side).live
        if side is self.leading:
            return soft, live
        wanted, got = self.solved.operator.b, self.solved.sums.columns
        missing = xp.abs(got - wanted)
        overlooked = (missing > _SETTLED * wanted) & (missing <= self.settings.tol)
        # The check has its marginal, unless the kernel or a route dropped most of that.
        known = got > wanted / 4
        step = self._columns.scatter(xp.where(overlooked & known, xp.log(wanted / got), 0.0), 0.0)
        return soft + step, live & ~self._columns.scatter(overlooked & ~known, False)

    def soft(self, side: Side) -> Array:
        """The log of the scaling over the mass on every bin; -inf if it can send mass nowhere."""
        if side not in self._soft:
            soft, settled = self._settled(side)
            if not self.xp.all(settled):
                # One side after the other, or two negligible bins could swap any mass at all.
                other = self.solved_logs(COLUMNS) if side is ROWS else self.logs(ROWS)
                sums = facing(self.cost, side).reduce(self.reg, other)
                soft = self.xp.where(settled, soft, finite_or(-sums.log_sums, -math.inf))
            self._soft[side] = soft
        return self._soft[side]

    def logs(self, side: Side) -> Array:
        """``f`` or ``g`` in units of reg, for the cost less its offset."""
        return self.soft(side) + self.xp.log(self.masses.on(side))

    def plan(self, scale: Array) -> Weighting:
        """``scale`` times the plan."""
        return plain_weighting(self.logs(ROWS), self.logs(COLUMNS), scale[:, None])

    def matrix(self, weighting: Weighting, dtype: DType = None) -> Array:
        return self.cost.explicit().weigh(self.reg, weighting, dtype=dtype)

    def solve_linear(
        self, right: Array, guess: Array, scale: Array, noise: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """``x`` and ``P x`` for the Schur system on the solver's columns."""
        operator, psi, *_ = self.solved
        x, averaged, error = solve_adjoint(operator, psi, right, guess, scale, self.settings, noise)
        self.adjoint_error = np.maximum(self.adjoint_error, error)
        return x, averaged

    def ordinary(self, side: Side, gradient: Array, eps: float) -> Array:
        """The bins to centre a gradient over, for results of the relative spacing ``eps``."""
        scale = self.reg + self.sharp - self.cost.offset
        return ordinary(gradient, self.masses.on(side), scale, eps)
