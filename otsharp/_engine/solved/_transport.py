"""A solved batch of problems of mass 1, in the caller's bins.

With a (n) and b (m) of sum 1, and M less its offset, the plan is

    T = a_i b_j exp(F_i + G_j - M_ij / reg)

F and G are the *log-scalings*. Unlike the potentials f / reg = F + log a and g / reg = G + log b,
they are finite at an empty bin, where a half step of Sinkhorn's gives them. So a value at an empty
bin is the mean of its neighbours' under the row that it would have, which is its one-sided limit.

The solver sees only the supports. Its rows are the `leading` side, which is the longer one.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._backends import Weighting, plain_weighting
from ..._base.arrays import finite_or, greatest, namespace, precision, ratio
from ..._base.caching import cached_property
from ..._base.libraries import Rounding
from ..._base.types import COLUMNS, ROWS, SIDES, Array, DType, Pair, Side
from ..._costs import WIDE, Cost, Sums, oriented, table_of
from ..._inputs import MassRange
from ..._solver import Adjoint, Penalty, Settings, find_potentials, solve_adjoint
from ._centring import HEAVY, ordinary
from ._levels import Levels, levels_of
from ._support import Support

_SETTLED = 1e-4  # the relative error of a marginal beyond which its potential is computed anew
_UNKNOWN = Pair(MassRange(), MassRange())


def solver_rows(n: int, m: int) -> Side:
    """The solver's rows. A transposed matrix is slower to read, so nearly square ones stay."""
    return COLUMNS if m > 1.25 * n else ROWS


class Task(NamedTuple):
    cost: Cost
    masses: Pair[Array]
    reg: float
    penalty: Penalty | None = None
    totals: Pair[Array] | None = None  # the masses' own, which only a penalty needs
    symmetric: bool = False
    mass_range: Pair[MassRange] = _UNKNOWN


def _reachable(task: Task) -> tuple[Pair[Array], Pair[Array]]:
    """The masses without the bins that can send nowhere, at mass 1 again, and the shares lost."""
    xp = namespace(task.masses.rows)

    def reaches(side: Side) -> Array:
        log_masses = xp.log(task.masses.on(side.other))
        sums = oriented(task.cost, side).reduce(task.cost.range + task.reg, log_masses)
        return sums.log_sums > -math.inf

    kept = Pair(*(xp.where(reaches(side), x, 0.0) for side, x in zip(SIDES, task.masses)))
    shares = kept.map(lambda x: xp.sum(x, axis=1))
    lost = (xp.sum(before - after, axis=1) for before, after in zip(task.masses, kept))
    lost = (xp.where(share > 0, x, 1.0) for share, x in zip(shares, lost))
    return Pair(*(ratio(x, y[:, None]) for x, y in zip(kept, shares))), Pair(*lost)


class Transport:
    """Solves on construction.

    ``start`` holds the `potentials` of an earlier one, which ``frozen`` takes as the solution.
    Unless ``reduced``, the solver gets the problem as it stands: all bins, and ``a`` as its rows.
    ``hint`` is how far the `Duals` were from the potentials in a nearby problem.
    """

    def __init__(
        self,
        task: Task,
        settings: Settings,
        start: Pair[Array] | None = None,
        frozen: bool = False,
        reduced: bool = True,
        hint: Pair[Array] | None = None,
    ) -> None:
        cost, masses, reg, penalty, *_ = self.task = task
        self.xp = namespace(masses.rows)
        self.kappa = penalty.rho.map(lambda rho: reg / rho) if penalty else Pair(0.0, 0.0)
        self.lost = Pair(0.0, 0.0)  # the share of each side that has nowhere to go
        self._mass_range = task.mass_range
        if penalty and penalty.forbids:
            masses, self.lost = _reachable(task)
            self._mass_range = _UNKNOWN
        self.cost, self.masses, self.reg, self.settings = cost, masses, reg, settings
        # Where marginals give way, the lightest bin may get any share of the plan.
        negligible = 0.0 if penalty else precision(masses.rows).negligible
        first = Support(masses.rows, negligible, self._mass_range.rows.lightest)
        second = Support(masses.columns, negligible, self._mass_range.columns.lightest)
        self.supports = Pair(first, second)
        whole = first.whole and second.whole
        # A very wide range may be all in the empty bins, where it would only slow the annealing.
        padded = not whole and cost.range > WIDE * reg and cost.explicit() is cost
        if reduced and (padded or cost.is_cheaper_on(first.width, second.width)):
            cost = cost.explicit()
            if not whole:
                cost = cost.restricted(first.compact(), second.compact())
        self.leading = solver_rows(*cost.shape) if reduced else ROWS
        self._rows, self._columns = self.supports.oriented(self.leading)
        self.guess = None if hint is None else self._columns.gather(hint.on(self.leading.other))
        self.solved = find_potentials(
            oriented(cost, self.leading),
            self.gathered(masses),
            reg,
            None if start is None else self._warm(start),
            settings._replace(max_iter=0) if frozen else settings,
            penalty and penalty._replace(rho=penalty.rho.oriented(self.leading)),
            task.symmetric,
            self.guess,
            self._mass_range.on(self.leading.other).lightest * self._columns.whole,
        )
        self.adjoint_error = np.zeros(len(self.solved.error))
        self._log_scalings: dict[Side, Array] = {}
        self._normalisers = self.solved.sums.levels.oriented(self.leading)

    def gathered(self, vectors: Pair[Array]) -> tuple[Array, Array]:
        """Vectors on the caller's bins, as those on the solver's rows and columns."""
        rows, columns = vectors.oriented(self.leading)
        return self._rows.gather(rows), self._columns.gather(columns)

    def scattered(self, rows: Array, columns: Array, fill: float = 0.0) -> Pair[Array]:
        """The reverse of `gathered`, with ``fill`` off the supports."""
        pair = Pair(self._rows.scatter(rows, fill), self._columns.scatter(columns, fill))
        return pair.oriented(self.leading)

    def _warm(self, start: Pair[Array]) -> Array:
        """The solver's psi. A column that was empty before gets it by a half step."""
        xp = self.xp
        phi, psi = start.oriented(self.leading).map(lambda x: x / self.reg)
        if not xp.all(xp.isfinite(psi) | ~self._columns.live):
            cost = oriented(self.cost, self.leading.other)
            sums = cost.reduce(self.reg, phi + xp.log(self._rows.masses))
            psi = finite_or(psi, -sums.log_sums / (1 + self.kappa.on(self.leading.other)))
        return self._columns.gather(finite_or(psi, 0.0))

    @property
    def sharp(self) -> Array:
        """``<T, M>``."""
        return self.solved.sums.cost + self.cost.offset

    @cached_property
    def levels(self) -> Levels:
        """What takes an unbalanced plan from mass 1 to its own."""
        assert self.task.totals is not None
        totals = Pair(*(x * (1 - lost) for x, lost in zip(self.task.totals, self.lost)))
        return levels_of(totals, self._normalisers, self.kappa, self.cost.offset / self.reg)

    def _from_sums(self, side: Side, log_sums: Array) -> Array:
        """The scalings that a half step gives."""
        if self.task.penalty:
            log_sums = (log_sums + self._normalisers.on(side)[:, None]) / (1 + self.kappa.on(side))
        return finite_or(-log_sums, -math.inf)

    def half_step(self, side: Side, other: Array) -> Array:
        """The scalings of ``side`` that meet its marginal, given the ``other`` side's."""
        logs = other + self.xp.log(self.masses.on(side.other))
        return self._from_sums(side, oriented(self.cost, side).reduce(self.reg, logs).log_sums)

    def adopt(self, scalings: Pair[Array]) -> None:
        """Take these in place of the solver's on the supports. The other bins follow from them."""
        live = self.supports.map(lambda support: support.live)
        self._scalings = Pair(*(self.xp.where(x, y, -math.inf) for x, y in zip(live, scalings)))
        for side in SIDES:
            own = self._scalings.on(side)
            if not self.supports.on(side).whole:
                empty = self.half_step(side, self._scalings.on(side.other))
                own = self.xp.where(live.on(side), own, empty)
            self._log_scalings[side] = own

    @cached_property
    def _solver_rows(self) -> Array:
        return self._from_sums(self.leading, self.solved.sums.log_sums)

    @cached_property
    def _scalings(self) -> Pair[Array]:
        """F and G as the solver left them; -inf off the supports."""
        return self.scattered(self._solver_rows, self.solved.psi, -math.inf)

    @property
    def solver_scalings(self) -> Pair[Array]:
        """The same on the solver's rows and columns, and finite."""
        return Pair(finite_or(self._solver_rows, 0.0), self.solved.psi)

    def mean_scalings(self) -> Pair[Array]:
        """Under the marginals that they call for."""
        wanted, xp = self.solved.sums.wanted, self.xp
        return Pair(*map(xp.vecdot, wanted, self.solver_scalings)).oriented(self.leading)

    @property
    def potentials(self) -> Pair[Array]:
        """What a later solve can start from, in the cost's units."""
        return self._scalings.map(lambda logs: logs * self.reg)

    def solved_logs(self, side: Side) -> Array:
        """`logs`, but as the solver left them, which takes no pass."""
        return self._scalings.on(side) + self.xp.log(self.masses.on(side))

    def average(self, side: Side, stack: Array = None) -> Sums:
        """Means over the other side for every bin of this one, empty or not."""
        return oriented(self.cost, side).reduce(self.reg, self.solved_logs(side.other), stack)

    def mean(self, side: Side, vector: Array) -> Array:
        """The `average` of one vector."""
        return self.average(side, vector[:, None, :]).rows[:, 0, :]

    def _settled(self, side: Side) -> tuple[Array, Array]:
        """The scalings, and the bins on which they hold. ``tol`` lets a light column be far off."""
        xp, scalings, live = self.xp, self._scalings.on(side), self.supports.on(side).live
        if side is self.leading:
            return scalings, live
        wanted, got = self.solved.sums.wanted.columns, self.solved.sums.columns
        missing = xp.abs(got - wanted)
        overlooked = (missing > _SETTLED * wanted) & (missing <= self.settings.tol)
        # The check has its marginal, unless the kernel or a route dropped most of that.
        known = got > wanted / 4
        if floor := self.solved.operator.marginal_floor:
            overlooked = overlooked | (wanted < 100 * floor)
            known = known & (wanted >= 100 * floor)
        step = xp.where(overlooked & known, xp.log(wanted / got), 0.0) / (1 + self.kappa.on(side))
        unknown = self._columns.scatter(overlooked & ~known, False)
        return scalings + self._columns.scatter(step, 0.0), live & ~unknown

    def _is_resolved(self, side: Side) -> bool:
        """Whether no bin is empty, or so light that ``tol`` lets it be far off."""
        if side is self.leading or self.task.penalty:
            return side is self.leading and self.supports.on(side).whole
        bearable = _SETTLED * self._mass_range.on(side).lightest
        return self.supports.on(side).whole and greatest(self.solved.error) < bearable

    def _completed(self, side: Side) -> Array:
        if self._is_resolved(side):
            return self._scalings.on(side)
        scalings, settled = self._settled(side)
        if self.xp.all(settled):
            return scalings
        # One side after the other, or two negligible bins could swap any mass at all.
        other = self._scalings.columns if side is ROWS else self.log_scaling(ROWS)
        return self.xp.where(settled, scalings, self.half_step(side, other))

    def log_scaling(self, side: Side) -> Array:
        """F or G on every bin; -inf if it can send mass nowhere."""
        if side not in self._log_scalings:
            self._log_scalings[side] = self._completed(side)
        return self._log_scalings[side]

    def solved_on(self, side: Side) -> Array | None:
        """The bins that a linear solve resolves, or None if that is all of them."""
        support = self.supports.on(side)
        if side is not self.leading and self.solved.operator.marginal_floor:
            settled = self._settled(side)[1]
            return None if self.xp.all(settled) else settled
        return None if support.whole else support.live

    def growth(self, side: Side) -> Array:
        """The log of each bin's marginal over its mass, both at mass 1."""
        if not self.task.penalty:
            return 0.0 * self.masses.on(side)
        log_scaling = self.log_scaling(side)
        logs = -self.kappa.on(side) * log_scaling - self._normalisers.on(side)[:, None]
        return self.xp.where(log_scaling > -math.inf, logs, -math.inf)

    def kept(self, side: Side, rounding: Rounding) -> Array:
        """The log of each bin's marginal over its mass, at their own masses.

        Beside mass that is being thrown away, an empty bin's is beyond any float, and is capped.
        """
        logs = self.growth(side) + self.levels.log_ratios.on(side)[:, None]
        return self.xp.minimum(logs, 500.0 if rounding.double else 50.0)

    def marginal(self, side: Side) -> Array:
        masses = self.masses.on(side)
        return self.xp.exp(self.xp.log(masses) + self.growth(side)) if self.task.penalty else masses

    def logs(self, side: Side) -> Array:
        """``f`` or ``g`` in units of reg, for the cost less its offset."""
        return self.log_scaling(side) + self.xp.log(self.masses.on(side))

    def plan(self, scale: Array | None = None) -> Weighting:
        """``scale`` times the plan."""
        factor = 1.0 if scale is None else scale[:, None]
        return plain_weighting(self.logs(ROWS), self.logs(COLUMNS), factor)

    def conditional(self, side: Side, scale: Array | float = 1.0) -> Weighting:
        """The plan with each bin of ``side``, empty or not, at the mass ``scale``."""
        own = finite_or(-self.average(side).log_sums, -math.inf)
        weighting = plain_weighting(own, self.solved_logs(side.other), scale)
        return weighting if side is ROWS else weighting.transposed()

    def matrix(self, weighting: Weighting, dtype: DType = None) -> Array:
        """As one of the cost's tables."""
        return table_of(self.cost).weigh(self.reg, weighting, dtype)

    def solve_linear(
        self, right: Array, total: Array | float, guess: Array, scale: Array, noise: Array
    ) -> Pair[Array]:
        """``P x`` and ``x`` for the Schur system on the solver's columns.

        ``total`` is the sum of ``right``, in a form that keeps its digits when the kappa are small.
        """
        operator, psi, *_ = self.solved
        adjoint = solve_adjoint(operator, psi, right, guess, scale, self.settings, noise)
        self.adjoint_error = np.maximum(self.adjoint_error, adjoint.error)
        return self.with_constant(adjoint, total)

    def with_constant(self, adjoint: Adjoint, total: Array | float) -> Pair[Array]:
        operator, (x, averaged, _) = self.solved.operator, adjoint
        if not self.task.penalty:
            return Pair(averaged, x)
        # S is damped by the leak, so the mean of x is the sum of the right-hand side over that.
        constant = (total / (operator.leak * (1 + operator.kappa.columns)) + 0.0 * x[:, 0])[:, None]
        return Pair(averaged + constant, x + constant)

    def all_heavy(self, side: Side) -> bool:
        """Whether it is known that every bin's digits count."""
        lightest, heaviest = self._mass_range.on(side)
        return lightest > HEAVY * heaviest

    def ordinary(self, side: Side, gradient: Array, eps: float) -> Array:
        """The bins to centre a gradient over, for results of the relative spacing ``eps``."""
        if self.all_heavy(side):
            return self.xp.isfinite(gradient)
        scale = self.reg + self.sharp - self.cost.offset
        if not self.supports.on(side).whole:
            # At a reg far over the costs in use, the dual tells the gradient's size.
            dual = self.reg * sum(self.mean_scalings())
            scale = self.xp.where(dual > 1e-7 * self.reg, self.xp.minimum(dual, scale), scale)
        return ordinary(gradient, self.masses.on(side), scale, eps)
