"""The adjoint of any function of the plan and its potentials: one linear solve for all gradients.

The function has a cotangent T ⊙ C on log T, and *direct* ones c_a and c_b on f / reg and g / reg.
Here T has mass 1, with the marginals p and q, and C carries the plan's mass. By the implicit
function theorem on Sinkhorn's fixed point, the adjoint is λ (n) and μ (m) with

    (1 + κ_a) λ + T (μ / q) = (T⊙C) 1 + c_a        Tᵀ(λ / p) + (1 + κ_b) μ = (T⊙C)ᵀ1 + c_b

A direct cotangent can be large at a bin of almost no mass, so it is not divided by the marginal:
λ = p u + sent_a, where ``sent`` is c / (1 + κ), and likewise μ. The `duals` u and v are what
remains.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._backends import Weighting
from ..._base.arrays import clamp, finite_or, ratio
from ..._base.types import ROWS, SIDES, Array, Pair, Side
from .._centring import largest_gradient
from ._light import handed_on, light_bins, settle_adjoint
from ._transport import Transport

_REFINEMENTS = 4


class Seeds(NamedTuple):
    """All that the adjoint needs of the cotangents."""

    means: Pair[Array] | None = None  # (T⊙C) 1 / p and (T⊙C)ᵀ1 / q
    direct: Pair[Array] | None = None
    # For a C that terms for each row or column may dwarf: the mean size of C - u - v.
    size: Callable[[Pair[Array]], Array] | None = None
    gap: Array | float = 0.0  # <p, the rows' means> - <q, the columns'>, which is 0 for any C


class PlanAdjoint:
    """Make one by `solve_plan_adjoint`."""

    duals: Pair[Array]  # u and v, on every bin

    def __init__(self, transport: Transport, seeds: Seeds) -> None:
        self._transport = transport
        self._xp = xp = transport.xp
        self._seeds = seeds
        self._marginals = SIDES.map(transport.marginal)
        self._solved = transport.masses.map(lambda masses: 0.0 * masses)
        self._means = seeds.means or self._solved
        self._sent: Pair[Array] | None = None

        # The sum of the Schur system's right-hand side, in terms that are small where κ is.
        lead = transport.leading
        kappa = transport.kappa.on(lead)
        total = xp.vecdot(self._marginals.on(lead), self._means.on(lead)) * kappa / (1 + kappa)
        self._total = total - seeds.gap if lead is ROWS else total + seeds.gap
        if seeds.direct:
            self._send(seeds.direct)

    def _send(self, direct: Pair[Array]) -> None:
        """Move the direct cotangents to the right-hand side."""
        transport, xp = self._transport, self._xp
        lead = transport.leading
        kappa, other_kappa = transport.kappa.oriented(lead)
        sent = Pair(*(x / (1 + own) for x, own in zip(direct, transport.kappa)))
        plain = sent.on(lead.other)
        imbalance = xp.sum(direct.on(lead), axis=1) - xp.sum(direct.on(lead.other), axis=1)
        self._total -= (imbalance + other_kappa * xp.sum(plain, axis=1)) / (1 + kappa)
        light = light_bins(transport)
        if light:
            sent = settle_adjoint(transport, light, sent)
            extra = xp.sum(sent.on(lead.other) - plain, axis=1)
            self._total -= extra * (kappa + other_kappa + kappa * other_kappa) / (1 + kappa)
        received = SIDES.map(lambda side: self._received(side, sent.on(side.other), light))
        self._means = Pair(*(mean - more for mean, more in zip(self._means, received)))
        self._sent = sent

    def solve(self) -> None:
        """Solve again for what is left, for as long as that is far smaller."""
        xp, size_of = self._xp, self._seeds.size
        if size_of:
            size = size_of(self._solved)
        else:
            size = sum(xp.vecdot(x, xp.abs(y)) for x, y in zip(self._marginals, self._means))
        first_size = size
        left = self._means
        for step in range(_REFINEMENTS if size_of and not self._transport.penalty else 1):
            if step:
                left = SIDES.map(lambda side: self._limit(side) - self._solved.on(side))
            more = self._solve(left, self._total, size, first_size)
            self._solved = Pair(*(x + y for x, y in zip(self._solved, more)))
            if not size_of:
                break
            before, size = size, size_of(self._solved)
            if not xp.any(
                (size < before / 10) & (size > self._transport.settings.tol * first_size)
            ):
                break
        self.duals = SIDES.map(self._everywhere)

    def _received(self, side: Side, sent: Array, light: Pair[Array] | None) -> Array:
        """What the other side's ``sent`` adds to the equations of this one, over its marginal."""
        transport, xp = self._transport, self._xp
        amounts = finite_or(ratio(handed_on(transport, side, sent), self._marginals.on(side)), 0.0)
        if light:  # which are settled already
            amounts = xp.where(light.on(side), 0.0, amounts)
        support = transport.supports.on(side)
        if support.whole:
            return amounts
        shares = finite_or(ratio(sent, self._marginals.on(side.other)), 0.0)
        return xp.where(support.live, amounts, transport.mean(side, shares))

    def _solve(self, means: Pair[Array], total: Array, size: Array, first: Array) -> Pair[Array]:
        """Eliminate the solver's rows, and solve on its columns."""
        fit = self._transport.fit
        operator, psi, sums = fit.operator, fit.psi, fit.sums
        rows, columns = self._transport.reduction.gathered(means)
        share = 1 / (1 + operator.kappa.rows)
        right = sums.columns * columns - operator.push(psi, share * sums.wanted.rows * rows)
        noise = 16 * operator.limits.eps * first
        averaged, v = self._transport.solve_linear(right, total, None, size / 100, noise)
        return self._transport.reduction.scattered(share * (rows - averaged), v)

    def _limit(self, side: Side) -> Array:
        """One side's duals from its own equation, which holds at an empty bin too."""
        others = self._transport.mean(side, self._solved.on(side.other))
        return (self._means.on(side) - others) / (1 + self._transport.kappa.on(side))

    def _everywhere(self, side: Side) -> Array:
        solved, own = self._transport.solved_on(side), self._solved.on(side)
        return own if solved is None else self._xp.where(solved, own, self._limit(side))

    def multipliers(self) -> Pair[Array]:
        """λ and μ."""
        parts = zip(self._marginals, self.duals, self._sent or (0.0, 0.0))
        return Pair(*(marginal * finite_or(u, 0.0) + sent for marginal, u, sent in parts))

    def in_masses(self, side: Side) -> Array:
        """``(1 + κ) λ / a``, with no direct cotangent. If balanced, only up to a constant."""
        transport, xp, problem = self._transport, self._xp, self._transport.problem
        gradient, masses = self.duals.on(side), transport.masses.on(side)
        if problem.penalty:
            gradient = gradient * xp.exp(xp.minimum(transport.growth(side), 500.0))
        if not problem.penalty:
            return ratio(gradient, transport.totals.on(side)[:, None])
        totals = transport.levels.totals.on(side)[:, None]
        gradient = ratio(gradient * (1 + transport.kappa.on(side)), totals)
        # Beside mass that is being thrown away, an empty bin's is beyond any float.
        most = largest_gradient(problem.accuracy.rounding)
        return xp.where(masses > 0, gradient, clamp(gradient, -most, most))

    def weighting(self) -> Weighting:
        """reg times the part of the gradient in the cost that goes through f and g.

        There must have been no direct cotangent.
        """
        return self._transport.plan_weighting()._replace(u=self.duals.rows, v=self.duals.columns)

    def moment(self) -> Array:
        """The sum of that matrix times ``M / reg - F - G``."""
        return sum(
            self._xp.vecdot(marginal * duals, _mean_excess(self._transport, side))
            for side, marginal, duals in zip(SIDES, self._marginals, self.duals)
        )


def solve_plan_adjoint(transport: Transport, seeds: Seeds) -> PlanAdjoint:
    adjoint = PlanAdjoint(transport, seeds)
    adjoint.solve()
    return adjoint


def _mean_excess(transport: Transport, side: Side) -> Array:
    """For each bin of ``side``, the mean of ``M / reg - F - G`` under its share of the plan."""
    own = finite_or(transport.log_scaling(side), 0.0)
    other = finite_or(transport.log_scaling(side.other), 0.0)
    sums = transport.average(side, transport.xp.stack([1 + 0.0 * other, other], axis=1))
    scalings = (own - transport.excess[:, None]) * sums.rows[:, 0, :] + sums.rows[:, 1, :]
    return sums.rows_costed[:, 0, :] / transport.reg - scalings
