"""A solved entropic problem as a function of its masses, its cost, reg and the prices ρ.

With κ = reg / ρ, which is 0 on a side that is held, the log-scalings F and G are the root of

    exp(κ_a F_i) Σ_j b_j E_ij = 1        exp(κ_b G_j) Σ_i a_i E_ij = 1

where E = exp(F_i + G_j - M_ij / reg), and the plan is T = a_i b_j E_ij. These hold at an empty bin
too, so its derivatives are the one-sided ones. Their Jacobian is the `PlanAdjoint`'s matrix.

So that nothing overflows, the graph has a, b and T over their totals at the solution, and its
unknown z is F and G less the constants that this takes. That is what a `Transport` holds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._base.arrays import finite_or, ratio
from ..._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Side
from ..._graph import (
    Node,
    Space,
    constant,
    envelope,
    exp,
    expm1,
    joined,
    log,
    part,
    power,
    root,
    total,
    xlogx,
)
from ..batch._chunk import Chunk
from ..fields._adjoint import PlanAdjoint, Seeds
from ..fields._losses import Term


class Parameters(NamedTuple):
    """All that the solution depends on. A side that is held has a price that is not used."""

    a: Node
    b: Node
    cost: Node
    reg: Node
    price_a: Node
    price_b: Node


def column(values: Array) -> Node:
    """(items,) or (items, bins) values as a constant."""
    return constant(values[:, None, None] if values.ndim == 1 else values[:, :, None])


class Entropic:
    def __init__(
        self,
        chunk: Chunk,
        masses: Pair[Node],
        formula: Callable[[Space], Node],
        numbers: tuple[Node, Node, Node],
    ) -> None:
        """The ``numbers`` are reg and the two prices."""
        self._chunk, self._transport = chunk, chunk.transport
        transport, xp = chunk.transport, chunk.xp
        self.space = space = chunk.table.space(transport.masses.rows)
        self._least = 2.0**-1022 if chunk.problem.rounding.double else 2.0**-126
        zeros = 0.0 * chunk.mass
        if chunk.problem.penalty:
            self._totals, shifts = transport.levels.totals, transport.levels.shifts
        else:
            self._totals = chunk.totals
            shifts = Pair(-finite_or(xp.log(chunk.mass), 0.0), zeros)
        self._shifts = shifts.map(column)
        self._mass = column(chunk.mass)
        logs = SIDES.map(transport.log_scaling)
        sends = logs.map(lambda x: (x > -math.inf) & (chunk.mass > 0)[:, None])
        self._sends = sends.map(lambda x: column(xp.astype(x, zeros.dtype)))

        stacked = Pair(*(xp.where(x, y, -math.inf)[:, :, None] for x, y in zip(sends, logs)))
        self._stacked, self._kernel = stacked, space.kernel(stacked, chunk.reg)
        self._kernels = Pair(self._kernel, self._kernel)  # E times exp(κ F), and times exp(κ G)
        if chunk.problem.penalty:
            growths = SIDES.map(lambda side: finite_or(transport.growth(side), 0.0)[:, :, None])
            rows, columns = (x - y for x, y in zip(stacked, growths))
            self._kernels = Pair(
                space.kernel(stacked._replace(rows=rows), chunk.reg),
                space.kernel(stacked._replace(columns=columns), chunk.reg),
            )

        self.masses = masses
        shares = (x * column(ratio(1.0, y)) for x, y in zip(masses, self._totals))
        self._at = Parameters(*shares, formula(space), *numbers)  # type: ignore[call-arg]
        self._found = column(xp.concat([finite_or(x, 0.0) for x in logs], axis=1))

    def _root(self) -> Node:
        """z. It refers to this object, so keeping it would make a cycle that holds the arrays."""
        return root(self._found, self._residual, self._at, self._solve, self._solve_transposed)

    def _split(self, z: Node) -> Pair[Node]:
        n, m = self.space.bins
        return Pair(part(z, 1, 0, n), part(z, 1, n, n + m))

    def _scalings(self, z: Node) -> Pair[Node]:
        """F and G. If the problem is balanced, they are for M less its offset."""
        return Pair(*(x + y for x, y in zip(self._split(z), self._shifts)))

    def _decay(self, z: Node, at: Parameters, side: Side) -> Node | None:
        """κ F or κ G, or None on a side that is held."""
        if not self._transport.kappa.on(side):
            return None
        return self._scalings(z).on(side) * at.reg / Pair(at.price_a, at.price_b).on(side)

    def _logs(self, z: Node, at: Parameters) -> Pair[Node]:
        f, g = self._split(z)
        if self._chunk.problem.penalty:  # where the cost's offset changes the plan's mass
            f = f - self.space.offset * (power(at.reg, -1) - 1 / self._chunk.reg)
        return Pair(f, g)

    def _gibbs(self, z: Node, at: Parameters) -> Node:
        return self.space.gibbs(self._kernel, self._logs(z, at), at.cost, power(at.reg, -1))

    def _residual(self, z: Node, *parameters: Node) -> Node:
        at, space = Parameters(*parameters), self.space
        plain = self._gibbs(z, at)

        def on(side: Side) -> Node:
            kernel = plain
            if (decay := self._decay(z, at, side)) is not None:
                own, other = self._logs(z, at).oriented(side)
                logs = Pair(own + decay, other).oriented(side)
                kernel = space.gibbs(self._kernels.on(side), logs, at.cost, power(at.reg, -1))
            return space.product(kernel, Pair(at.a, at.b).on(side.other), side) - 1.0

        return joined(on(ROWS), on(COLUMNS), 1)

    def _solved(self, right: Array, solve: Callable[[Pair[Array]], Pair[Array]]) -> Array:
        xp, n = self._chunk.xp, self.space.bins.rows
        sends = self._sends.map(lambda x: x.value[:, :, 0] > 0)
        given = (xp.where(x, y, 0.0) for x, y in zip(sends, (right[:, :n, 0], right[:, n:, 0])))
        found = (xp.where(x, y, 0.0) for x, y in zip(sends, solve(Pair(*given))))
        return xp.concat([*found], axis=1)[:, :, None]

    def _solve(self, right: Array) -> Array:
        def solve(means: Pair[Array]) -> Pair[Array]:
            sums = [*map(self._chunk.xp.vecdot, SIDES.map(self._transport.marginal), means)]
            return PlanAdjoint(self._chunk, Seeds(means, gap=sums[0] - sums[1])).duals

        return self._solved(right, solve)

    def _solve_transposed(self, right: Array) -> Array:
        def solve(direct: Pair[Array]) -> Pair[Array]:
            first, second = (self._chunk.xp.sum(x, axis=1) for x in direct)
            return PlanAdjoint(self._chunk, Seeds(None, direct, first - second)).multipliers()

        return self._solved(right, solve)

    def _mean(self, pairs: Node, at: Parameters) -> Node:
        """The sum of a function of pairs times a⊗b, at the plan's own mass."""
        return total(at.a * self.space.product(pairs, at.b), 1) * self._mass

    def _side_terms(self, z: Node, at: Parameters, sharp: bool) -> Node:
        """ρ (Σa - ΣT) on each side, which for the sharp loss becomes ρ KL(T1 | a)."""
        found = self.space.one * 0.0
        for side, scaling, sends in zip(SIDES, self._scalings(z), self._sends):
            masses = Pair(at.a, at.b).on(side) * column(self._totals.on(side))
            potential = at.reg * scaling * sends
            if (decay := self._decay(z, at, side)) is None:
                found += 0.0 if sharp else total(masses * potential, 1)  # the limit as ρ grows
                continue
            each = Pair(at.price_a, at.price_b).on(side) * (1.0 - sends - sends * expm1(-decay))
            found += total(masses * (each - potential * exp(-decay) if sharp else each), 1)
        return found

    def _dual(self, z: Node, *parameters: Node) -> Node:
        at = Parameters(*parameters)
        return self._side_terms(z, at, False) - at.reg * self._mean(self._gibbs(z, at), at)

    def value(self, loss: Term) -> Node:
        z, at = self._root(), self._at
        balanced = not self._chunk.problem.penalty
        if loss == "sharp":
            kernel = self._gibbs(z, at)
            found = self._mean(kernel * at.cost, at) + self._side_terms(z, at, True)
            mass = total(self.masses.rows, 1) if balanced else self._mean(kernel, at)
            return found + self.space.offset * mass
        found = envelope(self._dual, z, at)
        found += self.space.offset * total(self.masses.rows, 1) if balanced else 0.0
        for masses in self.masses if loss == "regularized" else ():
            found += at.reg * total(xlogx(masses, self._least), 1)
        return found

    def plan(self) -> Node:
        """As a function of pairs."""
        at = self._at
        return self._gibbs(self._root(), at) * self.space.outer(at.a * self._mass, at.b)

    def _counts(self, side: Side) -> Node:
        """1 where a potential is finite. The others have no derivative."""
        masses = self._transport.masses.on(side)
        return column(self._chunk.xp.astype(masses > 0, masses.dtype)) * self._sends.on(side)

    def potentials(self) -> Pair[Node]:
        sides = zip(SIDES, self._scalings(self._root()), self.masses)
        f, g = (self._at.reg * (x + log(y, self._least)) * self._counts(k) for k, x, y in sides)
        if self._chunk.problem.penalty:
            return Pair(f, g)
        # They share their free constant so that their means under the masses agree.
        first, second = (total(x * y, 1) / total(y, 1) for x, y in zip((f, g), self.masses))
        half = (second - first) * 0.5
        return Pair((f + half) * self._counts(ROWS), (g - half) * self._counts(COLUMNS))

    def log_plan(self) -> Node:
        """As a function of pairs. Where it is -inf, it stands for nothing."""
        at, space = self._at, self.space
        f, g = (x + log(y, self._least) for x, y in zip(self._logs(self._root(), at), (at.a, at.b)))
        return (
            space.spread(f) + space.spread(g, COLUMNS) - at.cost * space.spread(power(at.reg, -1))
        )

    def averages(self, space: Space, cost: Node, log_sums: Array, places: Node) -> Node:
        """Of the columns' places, for new rows that have this cost and these log-sums."""
        at, rows = self._at, finite_or(-log_sums, -math.inf)[:, :, None]
        value = space.kernel(self._stacked._replace(rows=rows), self._chunk.reg)
        logs = Pair(space.one, self._split(self._root()).columns)
        kernel = space.gibbs(value, logs, cost, power(at.reg, -1))
        return space.product(kernel, at.b * places) / space.product(kernel, at.b)
