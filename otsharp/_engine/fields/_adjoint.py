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
from ..._base.types import SIDES, Array, Pair, Side
from ..batch._chunk import Chunk
from ..solved._light import handed_on, light_bins, settle_adjoint

_REFINEMENTS = 4


class Seeds(NamedTuple):
    """All that the adjoint needs of the cotangents."""

    means: Pair[Array] | None = None  # (T⊙C) 1 / p and (T⊙C)ᵀ1 / q
    direct: Pair[Array] | None = None
    imbalance: Array | float = 0.0  # Σ c_a - Σ c_b, without the rounding of those sums
    # For a C that terms for each row or column may dwarf: the mean size of C - u - v.
    size: Callable[[Pair[Array]], Array] | None = None
    gap: Array | float = 0.0  # <p, the rows' means> - <q, the columns'>, which is 0 for any C


class PlanAdjoint:
    def __init__(self, chunk: Chunk, seeds: Seeds) -> None:
        transport = self._transport = chunk.transport
        xp = self._xp = transport.xp
        self._chunk = chunk
        self._marginals = SIDES.map(transport.marginal)
        self._solved = zeros = transport.masses.map(lambda masses: 0.0 * masses)
        means = seeds.means or zeros
        # The sum of the Schur system's right-hand side, in terms that are small where κ is.
        kappa, other = transport.kappa.oriented(lead := transport.leading)
        total = xp.vecdot(self._marginals.on(lead), means.on(lead)) * kappa / (1 + kappa)
        total = total - seeds.gap if lead is SIDES.rows else total + seeds.gap
        sent = (x / (1 + kappa) for x, kappa in zip(seeds.direct or (), transport.kappa))
        self._sent = seeds.direct and Pair(*sent)
        if self._sent:
            plain = self._sent.on(lead.other)
            imbalance = seeds.imbalance if lead is SIDES.rows else -seeds.imbalance
            total = total - (imbalance + other * xp.sum(plain, axis=1)) / (1 + kappa)
            if light := light_bins(transport):
                self._sent = settle_adjoint(transport, light, self._sent)
                extra = xp.sum(self._sent.on(lead.other) - plain, axis=1)
                total = total - extra * (kappa + other + kappa * other) / (1 + kappa)
            received = [self._received(x, self._sent.on(x.other), light) for x in SIDES]
            means = Pair(means.rows - received[0], means.columns - received[1])
        self._means = means
        size = sum(xp.vecdot(x, xp.abs(y)) for x, y in zip(self._marginals, means))
        size = first = seeds.size(zeros) if seeds.size else size
        # Solve again for what is left, for as long as that is far smaller.
        for step in range(_REFINEMENTS if seeds.size and not chunk.problem.penalty else 1):
            left = SIDES.map(lambda x: self._limit(x) - self._solved.on(x)) if step else means
            more = self._solve(left, total, size, first)
            self._solved = Pair(*(x + y for x, y in zip(self._solved, more)))
            before, size = size, seeds.size(self._solved) if seeds.size else size
            if not xp.any((size < before / 10) & (size > transport.settings.tol * first)):
                break
        self.duals = SIDES.map(self._everywhere)

    def _received(self, side: Side, sent: Array, light: Pair[Array] | None) -> Array:
        """What the other side's ``sent`` adds to the equations of this one, over its marginal."""
        transport, xp = self._transport, self._xp
        found = finite_or(ratio(handed_on(transport, side, sent), self._marginals.on(side)), 0.0)
        found = xp.where(light.on(side), 0.0, found) if light else found  # which are settled
        if (support := transport.supports.on(side)).whole:
            return found
        shares = finite_or(ratio(sent, self._marginals.on(side.other)), 0.0)
        return xp.where(support.live, found, transport.mean(side, shares))

    def _solve(self, means: Pair[Array], total: Array, size: Array, first: Array) -> Pair[Array]:
        """Eliminate the solver's rows, and solve on its columns."""
        operator, psi, sums, *_ = self._transport.solved
        rows, columns = self._transport.gathered(means)
        share = 1 / (1 + operator.kappa.rows)
        right = sums.columns * columns - operator.push(psi, share * sums.wanted.rows * rows)
        noise = 16 * operator.limits.eps * first
        averaged, v = self._transport.solve_linear(right, total, None, size / 100, noise)
        return self._transport.scattered(share * (rows - averaged), v)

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
        """``(1 + κ) λ / a``. For a balanced problem it is right only up to a constant."""
        transport, xp, problem = self._transport, self._xp, self._chunk.problem
        gradient, masses = self.duals.on(side), transport.masses.on(side)
        if problem.penalty:
            gradient = gradient * xp.exp(xp.minimum(transport.growth(side), 500.0))
        if self._sent:
            gradient = gradient + ratio(self._sent.on(side), masses)
        if not problem.penalty:
            return ratio(gradient, self._chunk.totals.on(side)[:, None])
        totals = transport.levels.totals.on(side)[:, None]
        gradient = ratio(gradient * (1 + transport.kappa.on(side)), totals)
        # Beside mass that is being thrown away, an empty bin's is beyond any float.
        most = 1e217 if problem.rounding.double else 1e34
        return xp.where(masses > 0, gradient, clamp(gradient, -most, most))

    def weightings(self) -> list[Weighting]:
        """Their sum is reg times the part of the gradient in the cost that goes through f and g."""
        plan = self._transport.plan()._replace(u=self.duals.rows, v=self.duals.columns)
        return [plan, *map(self._transport.conditional, SIDES, self._sent or ())]

    def moment(self) -> Array:
        """The sum of those matrices times ``W / reg``."""
        total = 0.0
        for side in SIDES:
            weights = self._marginals.on(side) * self.duals.on(side)
            weights = weights + self._sent.on(side) if self._sent else weights
            ones = 1 + 0.0 * self._transport.masses.on(side.other)[:, None, :]
            total = total + self._xp.vecdot(weights, excess_means(self._chunk, side, ones)[:, 0, :])
        return total


def excess_means(chunk: Chunk, side: Side, stack: Array) -> Array:
    """For each bin of ``side``, the means of ``W / reg`` times each vector on the other side."""
    transport, count = chunk.transport, stack.shape[1]
    own, other = (finite_or(transport.log_scaling(x), 0.0)[:, None, :] for x in (side, side.other))
    _, rows, costed, *_ = transport.average(side, chunk.xp.concat([stack, stack * other], axis=1))
    scalings = (own - chunk.excess[:, None, None]) * rows[:, :count, :] + rows[:, count:, :]
    return costed[:, :count, :] / chunk.reg - scalings
