"""How a function of the potentials responds to the masses, the cost and reg: one adjoint solve.

The function depends on ``log T``, through a cotangent ``T ⊙ C``, and on ``f / reg`` and ``g / reg``
themselves. Here ``T`` has mass 1, and ``C`` carries the plan's mass.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

from ..._backends import Weighting
from ..._base import SIDES, Array, Pair, Side, clamp, finite_or, ratio
from ..batch._chunk import Chunk
from ..solved._light import handed_on, light_bins, settle_adjoint


class Seeds(NamedTuple):
    """All that the adjoint needs of the cotangents."""

    means: Pair[Array] | None = None  # of C, under each bin's share of the plan
    direct: Pair[Array] | None = None  # on f / reg and g / reg: not in proportion to the masses
    imbalance: Array | float = 0.0  # the sum of the first of those, less that of the second
    # For a C that terms for each row or column may dwarf: the mean size of C - u - v.
    size: Callable[[Pair[Array]], Array] | None = None


class PlanAdjoint:
    def __init__(self, chunk: Chunk, seeds: Seeds) -> None:
        transport = self._transport = chunk.transport
        self._chunk, self._seeds, xp = chunk, seeds, transport.xp
        first, second = transport.kappa
        zeros = transport.masses.map(lambda masses: 0.0 * masses)
        means = seeds.means or zeros
        marginals = SIDES.map(transport.marginal)
        totals = Pair(
            *(xp.vecdot(x, y) * k / (1 + k) for x, y, k in zip(marginals, means, (first, second)))
        )
        if seeds.direct:
            self._sent = Pair(*(x / (1 + k) for x, k in zip(seeds.direct, (first, second))))
            sums = self._sent.map(lambda x: xp.sum(x, axis=1))
            totals = Pair(
                totals.rows - (seeds.imbalance + second * sums.columns) / (1 + first),
                totals.columns + (seeds.imbalance - first * sums.rows) / (1 + second),
            )
            self._light = light_bins(transport)
            if self._light:
                direct = self._sent
                self._sent = settle_adjoint(transport, self._light, self._sent)
                extra = Pair(*(xp.sum(x - y, axis=1) for x, y in zip(self._sent, direct)))
                both = first + second + first * second
                totals = Pair(
                    totals.rows - extra.columns * both / (1 + first),
                    totals.columns - extra.rows * both / (1 + second),
                )
            means = Pair(*(x - self._received(side) for x, side in zip(means, SIDES)))
        self._means = means
        size = sum(xp.vecdot(x, xp.abs(y)) for x, y in zip(marginals, means))
        before = original = seeds.size(zeros) if seeds.size else size
        self._solved = zeros
        total = totals.on(transport.leading)
        # Solve again for what is left, for as long as that is far smaller.
        for _ in range(4 if seeds.size and not chunk.problem.penalty else 1):
            if self._solved is not zeros:
                means = Pair(*(self._limit(side) - self._solved.on(side) for side in SIDES))
            self._solved = Pair(
                *map(operator.add, self._solved, self._solve(means, total, before, original))
            )
            after = seeds.size(self._solved) if seeds.size else before
            if not xp.any((after < before / 10) & (after > transport.settings.tol * original)):
                break
            before = after
        self.duals = SIDES.map(self._everywhere)

    def _received(self, side: Side) -> Array:
        """What the other side's direct cotangent adds to this one's bins, over its marginal."""
        transport = self._transport
        xp = self._transport.xp
        sent = self._sent.on(side.other)
        found = finite_or(ratio(handed_on(transport, side, sent), transport.marginal(side)), 0.0)
        found = xp.where(self._light.on(side), 0.0, found) if self._light else found
        if (support := transport.supports.on(side)).whole:
            return found
        shares = finite_or(ratio(sent, transport.marginal(side.other)), 0.0)
        return xp.where(
            support.live, found, transport.average(side, shares[:, None, :]).rows[:, 0, :]
        )

    def _solve(self, means: Pair[Array], total: Array, size: Array, original: Array) -> Pair[Array]:
        transport = self._transport
        solver, psi, sums, *_ = self._transport.solved
        rows, columns = transport.gathered(means)
        share = 1 / (1 + solver.kappa.rows)
        right = sums.columns * columns - solver.push(psi, share * sums.wanted.rows * rows)
        v, averaged = transport.solve_linear(
            right, total, None, size / 100, 16 * solver.limits.eps * original
        )
        return transport.scattered(share * (rows - averaged), v)

    def _limit(self, side: Side) -> Array:
        """One side's duals, from the other's."""
        others = self._transport.average(side, self._solved.on(side.other)[:, None, :]).rows[
            :, 0, :
        ]
        return (self._means.on(side) - others) / (1 + self._transport.kappa.on(side))

    def _everywhere(self, side: Side) -> Array:
        solved = self._transport.solved_on(side)
        own = self._solved.on(side)
        return own if solved is None else self._transport.xp.where(solved, own, self._limit(side))

    def in_masses(self, side: Side) -> Array:
        """For a balanced problem, only up to a constant."""
        transport = self._transport
        xp = self._transport.xp
        totals = self._chunk.totals.on(side)
        gradient = self.duals.on(side)
        stiffness = 1 + transport.kappa.on(side)
        if penalty := self._chunk.problem.penalty:
            totals = transport.levels.totals.on(side)
            gradient = gradient * stiffness * xp.exp(xp.minimum(transport.growth(side), 500.0))
        if self._seeds.direct:
            gradient = gradient + stiffness * ratio(self._sent.on(side), transport.masses.on(side))
        gradient = ratio(gradient, totals[:, None])
        if not penalty:
            return gradient
        # Beside mass that is being thrown away, an empty bin's is beyond any float.
        most = 1e217 if self._chunk.problem.rounding.double else 1e34
        return xp.where(transport.masses.on(side) > 0, gradient, clamp(gradient, -most, most))

    def weightings(self) -> list[Weighting]:
        """Their sum is reg times the part of the gradient in the cost that goes through f and g."""
        transport = self._transport
        plan = transport.plan(1 + 0.0 * self._chunk.mass)._replace(
            u=self.duals.rows, v=self.duals.columns
        )
        return [
            plan,
            *(
                transport.conditional(side, self._sent.on(side))
                for side in SIDES
                if self._seeds.direct
            ),
        ]

    def moment(self) -> Array:
        """The sum of those matrices times ``W / reg``."""
        transport = self._transport
        xp = self._transport.xp
        total = 0.0
        for side in SIDES:
            weights = transport.marginal(side) * self.duals.on(side)
            weights = weights + self._sent.on(side) if self._seeds.direct else weights
            ones = 1 + 0.0 * transport.masses.on(side.other)[:, None, :]
            total = total + xp.vecdot(weights, excess_means(self._chunk, side, ones)[:, 0, :])
        return total


def excess_means(chunk: Chunk, side: Side, stack: Array) -> Array:
    """For each bin of ``side``, the means of ``W / reg`` times each vector on the other side."""
    transport = chunk.transport
    xp = chunk.transport.xp
    count = stack.shape[1]
    own, other = (finite_or(transport.log_scaling(x), 0.0)[:, None, :] for x in (side, side.other))
    _, rows, costed, *_ = transport.average(side, xp.concat([stack, stack * other], axis=1))
    constant = transport.levels.excess if chunk.problem.penalty else xp.log(chunk.mass)
    return (
        costed[:, :count, :] / transport.reg
        - (own - constant[:, None, None]) * rows[:, :count, :]
        - rows[:, count:, :]
    )
