"""A solved batch of problems of mass 1, in the caller's bins.

With a (n) and b (m) of sum 1, and M less its offset, the plan is

    T = a_i b_j exp(F_i + G_j - M_ij / reg)

    F, G       the *log-scalings*. The solver calls its columns' psi
    `logs`     F + log a and G + log b. Times reg, and but for a constant, the public f and g
    `start`    reg F and reg G, which is what a later solve starts from

Unlike f and g, the log-scalings are finite at an empty bin, where a half step of Sinkhorn's gives
them. So a value at an empty bin is the mean of its neighbours' under the row that it would have,
which is its one-sided limit.

The solver sees only the supports, as ``_support.py`` says. Its rows are the `leading` side.
"""

import math

import numpy as np

from ..._backends import Weighting, plain_weighting
from ..._base.arrays import finite_or, from_host, greatest
from ..._base.caching import cached_property
from ..._base.libraries import Rounding
from ..._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Side
from ..._costs import Sums, oriented
from ..._inputs import Problem
from ..._solver import (
    Adjoint,
    Fit,
    Penalty,
    PlanOperator,
    Settings,
    find_potentials,
    plan_operator,
    solve_adjoint,
)
from .._centring import HEAVY, ordinary
from ._levels import Levels, levels_of
from ._support import Reduction, Support

_SETTLED = 1e-4  # the relative error of a marginal beyond which its potential is computed anew


def operator_for(problem: Problem, reduction: Reduction, tol: float) -> PlanOperator:
    leading, penalty = reduction.leading, problem.penalty
    columns = COLUMNS if leading is ROWS else ROWS
    return plan_operator(
        cost=reduction.cost,
        masses=reduction.gathered(reduction.masses),
        reg=problem.reg,
        tol=tol,
        penalty=penalty and Penalty(penalty.rho.oriented(leading), penalty.forbids),
        lightest=reduction.lightest.on(columns) if reduction.is_whole(columns) else 0.0,
    )


def _warm(problem: Problem, reduction: Reduction, operator: PlanOperator, start: Pair) -> Array:
    """The solver's psi. A column that was empty before gets it by a half step."""
    xp, reg = operator.xp, problem.reg
    phi, psi = start.oriented(reduction.leading).map(lambda x: x / reg)
    if not xp.all(xp.isfinite(psi) | ~reduction.columns.live):
        cost = oriented(problem.cost, reduction.leading.other)
        sums = cost.reduce(reg, phi + xp.log(reduction.rows.masses))
        psi = finite_or(psi, -sums.log_sums / (1 + operator.kappa.columns))
    return reduction.columns.gather(finite_or(psi, 0.0))


def solve_transport(
    problem: Problem,
    settings: Settings,
    start: Pair[Array] | None = None,
    *,
    only_evaluate: bool = False,
    as_it_is: bool = False,
    hint: Pair[Array] | None = None,
) -> "Transport":
    """``start`` has the `Transport.start` of an earlier solve.

    With ``only_evaluate`` they are taken as the solution. ``as_it_is`` is the `Reduction`'s.
    ``hint`` is how far the `Duals` were from the potentials in a nearby problem.
    """
    reduction = Reduction(problem, as_it_is)
    operator = operator_for(problem, reduction, settings.tol)
    guess = None if hint is None else reduction.gathered(hint).columns
    fit = find_potentials(
        operator,
        settings._replace(max_iter=0) if only_evaluate else settings,
        start=None if start is None else _warm(problem, reduction, operator, start),
        guess=guess,
        symmetric=problem.is_symmetric,
    )
    return Transport(problem, settings, reduction, fit, guess)


class Transport:
    has_adopted = False  # whether the scalings are no longer the solver's own
    adjoint_error: Array = 0.0  # for each item, the worst of all its linear solves

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        reduction: Reduction,
        fit: Fit,
        guess: Array = None,
    ) -> None:
        self.problem = problem
        self.settings = settings
        self.reduction = reduction
        self.fit = fit
        self.guess = guess  # at the adjoint
        self.xp = fit.operator.xp
        self.cost = problem.cost
        self.reg = problem.reg
        self.penalty = problem.penalty
        self.masses = reduction.masses
        self.leading = reduction.leading
        self._log_scalings: dict[Side, Array] = {}

    @property
    def kappa(self) -> Pair[float]:
        """reg / rho, or 0 on a side that is held."""
        return self.fit.operator.kappa.oriented(self.leading)

    @property
    def supports(self) -> Pair[Support]:
        return self.reduction.supports

    @property
    def unit_cost(self) -> Array:
        """``<T, M>`` for the plan at mass 1."""
        return self.fit.sums.cost + self.cost.offset

    @cached_property
    def totals(self) -> Pair[Array]:
        """The masses of ``a`` and ``b``. Where they must be equal, that of ``a`` counts."""
        a, b = self.problem.masses
        rows = from_host(a.totals, a.shares)
        return Pair(rows, from_host(b.totals, b.shares) if self.penalty else rows)

    @cached_property
    def mass(self) -> Array:
        """That of the caller's plan."""
        a = self.problem.masses.rows
        return self.levels.mass if self.penalty else from_host(a.totals, a.shares)

    @cached_property
    def log_mass(self) -> Array:
        """For a balanced problem. A partial one may move no mass at all, and then this is 0."""
        logs = self.xp.log(self.mass)
        return finite_or(logs, 0.0) if self.problem.has_border else logs

    @property
    def excess(self) -> Array:
        """``M / reg - F - G`` for the plan at its own mass, less that at mass 1."""
        return self.levels.excess if self.penalty else self.xp.log(self.mass)

    @property
    def _normalisers(self) -> Pair[Array]:
        return self.fit.sums.levels.oriented(self.leading)

    @cached_property
    def levels(self) -> Levels:
        """What takes an unbalanced plan from mass 1 to its own."""
        totals = Pair(*(x * (1 - lost) for x, lost in zip(self.totals, self.reduction.lost)))
        return levels_of(totals, self._normalisers, self.kappa, self.cost.offset / self.reg)

    def _from_sums(self, side: Side, log_sums: Array) -> Array:
        """The scalings that a half step gives."""
        if self.penalty:
            log_sums = (log_sums + self._normalisers.on(side)[:, None]) / (1 + self.kappa.on(side))
        return finite_or(-log_sums, -math.inf)

    def half_step(self, side: Side, other: Array) -> Array:
        """The scalings of ``side`` that meet its marginal, given the ``other`` side's."""
        logs = other + self.xp.log(self.masses.on(side.other))
        return self._from_sums(side, oriented(self.cost, side).reduce(self.reg, logs).log_sums)

    def adopt(self, scalings: Pair[Array]) -> None:
        """Take these in place of the solver's on the supports. The other bins follow from them."""
        self.has_adopted = True
        live = self.supports.map(lambda support: support.live)
        self._scalings = Pair(*(self.xp.where(x, y, -math.inf) for x, y in zip(live, scalings)))
        for side in SIDES:
            own = self._scalings.on(side)
            if not self.reduction.is_whole(side):
                empty = self.half_step(side, self._scalings.on(side.other))
                own = self.xp.where(live.on(side), own, empty)
            self._log_scalings[side] = own

    @cached_property
    def _solver_rows(self) -> Array:
        return self._from_sums(self.leading, self.fit.sums.log_sums)

    @cached_property
    def _scalings(self) -> Pair[Array]:
        """F and G as the solver left them; -inf off the supports."""
        return self.reduction.scattered(self._solver_rows, self.fit.psi, -math.inf)

    @property
    def solver_scalings(self) -> Pair[Array]:
        """The same on the solver's rows and columns, and finite."""
        return Pair(finite_or(self._solver_rows, 0.0), self.fit.psi)

    def mean_scalings(self) -> Pair[Array]:
        """Under the marginals that they call for."""
        wanted, xp = self.fit.sums.wanted, self.xp
        return Pair(*map(xp.vecdot, wanted, self.solver_scalings)).oriented(self.leading)

    @property
    def start(self) -> Pair[Array]:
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
        wanted, marginal = self.fit.sums.wanted.columns, self.fit.sums.columns
        missing = xp.abs(marginal - wanted)
        overlooked = (missing > _SETTLED * wanted) & (missing <= self.settings.tol)
        # The check has its marginal, unless the kernel or a route dropped most of that.
        known = marginal > wanted / 4
        if floor := self.fit.operator.marginal_floor:
            overlooked = overlooked | (wanted < 100 * floor)
            known = known & (wanted >= 100 * floor)
        step = xp.where(overlooked & known, xp.log(wanted / marginal), 0.0) / (
            1 + self.kappa.on(side)
        )
        unknown = self.reduction.columns.scatter(overlooked & ~known, False)
        return scalings + self.reduction.columns.scatter(step, 0.0), live & ~unknown

    def _is_resolved(self, side: Side) -> bool:
        """Whether no bin is empty, or so light that ``tol`` lets it be far off."""
        if side is self.leading or self.penalty:
            return side is self.leading and self.reduction.is_whole(side)
        bearable = _SETTLED * self.reduction.lightest.on(side)
        return self.reduction.is_whole(side) and greatest(self.fit.error) < bearable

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
        if side is not self.leading and self.fit.operator.marginal_floor:
            settled = self._settled(side)[1]
            return None if self.xp.all(settled) else settled
        return None if self.reduction.is_whole(side) else self.supports.on(side).live

    def growth(self, side: Side) -> Array:
        """The log of each bin's marginal over its mass, both at mass 1."""
        if not self.penalty:
            return 0.0 * self.masses.on(side)
        log_scaling = self.log_scaling(side)
        logs = -self.kappa.on(side) * log_scaling - self._normalisers.on(side)[:, None]
        return self.xp.where(log_scaling > -math.inf, logs, -math.inf)

    def log_marginal_ratio(self, side: Side, rounding: Rounding) -> Array:
        """The log of each bin's marginal over its mass, at their own masses.

        Beside mass that is being thrown away, an empty bin's is beyond any float, and is capped.
        """
        logs = self.growth(side) + self.levels.log_ratios.on(side)[:, None]
        return self.xp.minimum(logs, 500.0 if rounding.double else 50.0)

    def marginal(self, side: Side) -> Array:
        """The one that the potentials call for, which the plan has to within its error."""
        masses = self.masses.on(side)
        return self.xp.exp(self.xp.log(masses) + self.growth(side)) if self.penalty else masses

    def logs(self, side: Side) -> Array:
        """``f`` or ``g`` in units of reg, for the cost less its offset."""
        return self.log_scaling(side) + self.xp.log(self.masses.on(side))

    def plan_weighting(self, scale: Array | None = None) -> Weighting:
        """What `Explicit.weigh` turns into ``scale`` times the plan."""
        factor = 1.0 if scale is None else scale[:, None]
        return plain_weighting(self.logs(ROWS), self.logs(COLUMNS), factor)

    def conditional(self, side: Side, scale: Array | float = 1.0) -> Weighting:
        """The plan with each bin of ``side``, empty or not, at the mass ``scale``."""
        own = finite_or(-self.average(side).log_sums, -math.inf)
        weighting = plain_weighting(own, self.solved_logs(side.other), scale)
        return weighting if side is ROWS else weighting.transposed()

    def solve_linear(
        self, right: Array, total: Array | float, guess: Array, scale: Array, noise: Array
    ) -> Pair[Array]:
        """``P x`` and ``x`` for the Schur system on the solver's columns.

        ``total`` is the sum of ``right``, in a form that keeps its digits when the kappa are small.
        """
        adjoint = solve_adjoint(
            self.fit.operator, self.fit.psi, right, guess, scale, self.settings, noise
        )
        self.adjoint_error = np.maximum(self.adjoint_error, adjoint.error)
        return self.with_constant(adjoint, total)

    def with_constant(self, adjoint: Adjoint, total: Array | float) -> Pair[Array]:
        """``P x`` and ``x``, with the constant that an unbalanced system's solution lacks."""
        operator, x, averaged = self.fit.operator, adjoint.x, adjoint.averaged
        if not self.penalty:
            return Pair(averaged, x)
        # S is damped by the leak, so the mean of x is the sum of the right-hand side over that.
        constant = (total / (operator.leak * (1 + operator.kappa.columns)) + 0.0 * x[:, 0])[:, None]
        return Pair(averaged + constant, x + constant)

    def all_heavy(self, side: Side) -> bool:
        """Whether it is known that every bin's digits count."""
        return self.reduction.lightest.on(side) > HEAVY * self.problem.masses.on(side).heaviest

    def ordinary(self, side: Side, gradient: Array, eps: float) -> Array:
        """The bins to centre a gradient over, for results of the relative spacing ``eps``."""
        if self.all_heavy(side):
            return self.xp.isfinite(gradient)
        scale = self.reg + self.unit_cost - self.cost.offset
        if not self.reduction.is_whole(side):
            # At a reg far over the costs in use, the dual tells the gradient's size.
            dual = self.reg * sum(self.mean_scalings())
            scale = self.xp.where(dual > 1e-7 * self.reg, self.xp.minimum(dual, scale), scale)
        return ordinary(gradient, self.masses.on(side), scale, eps)
