"""A solved entropic problem as a function of its masses, its cost, reg and the prices ρ.

With κ = reg / ρ, which is 0 on a side that is held, the log-scalings F and G are the root of

    exp(κ_a F_i) Σ_j b_j E_ij = 1        exp(κ_b G_j) Σ_i a_i E_ij = 1

where E = exp(F_i + G_j - M_ij / reg), and the plan is T = a_i b_j E_ij. These hold at an empty bin
too, so its derivatives are the one-sided ones. Their Jacobian is the `PlanAdjoint`'s matrix.

So that nothing overflows, the graph has a, b and T over their totals at the solution, and its
unknown z is F and G less the constants that this takes. That is what a `Transport` holds.

A function of pairs has only the caller's bins. The border of a partial problem is added as vectors.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._base.arrays import finite_or, ratio
from ..._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Side
from ..._costs import Table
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
from .._interface import Formula, NewPoints, Term, Variables
from ._adjoint import Seeds, solve_plan_adjoint
from ._light import settle_potentials
from ._transport import Transport


class Parameters(NamedTuple):
    """The `Variables` as `root` takes them, with the masses over their totals at the solution."""

    a: Node
    b: Node
    cost: Node
    reg: Node
    price_a: Node
    price_b: Node

    def masses(self, side: Side) -> Node:
        return self.a if side is ROWS else self.b

    def price(self, side: Side) -> Node:
        return self.price_a if side is ROWS else self.price_b


def column(values: Array) -> Node:
    """(items,) or (items, bins) values as a constant."""
    return constant(values[:, None, None] if values.ndim == 1 else values[:, :, None])


class EntropicFormula(Formula):
    def __init__(self, transport: Transport, table: Table, variables: Variables) -> None:
        if variables.needs_light_bins:
            settle_potentials(transport)
        xp, mass = transport.xp, transport.mass
        zeros = 0.0 * mass
        self._transport = transport
        self._has_border = transport.problem.has_border
        self._least = 2.0**-1022 if transport.problem.accuracy.rounding.double else 2.0**-126
        self._masses = variables.masses
        self._mass = column(mass)
        self.space = space = table.space(transport.masses.rows)

        if transport.penalty:
            self._totals, shifts = transport.levels.totals, transport.levels.shifts
        else:
            self._totals, shifts = transport.totals, Pair(-finite_or(xp.log(mass), 0.0), zeros)
        self._shifts = shifts.map(column)
        self._at = Parameters(
            a=variables.masses.rows * column(ratio(1.0, self._totals.rows)),
            b=variables.masses.columns * column(ratio(1.0, self._totals.columns)),
            cost=variables.cost(space),
            reg=variables.reg,
            price_a=variables.prices.rows,
            price_b=variables.prices.columns,
        )

        # The solver's cost is less this offset. The space's is less its own, which is `_lift` more.
        self._offset = column(transport.cost.offset + zeros)
        self._lift = table.cost.offset - transport.cost.offset + zeros

        scalings = SIDES.map(transport.log_scaling)
        self._z = column(xp.concat([finite_or(x, 0.0) for x in scalings], axis=1))
        can_send = scalings.map(lambda x: (x > -math.inf) & (mass > 0)[:, None])
        self._can_send = can_send.map(lambda x: column(xp.astype(x, zeros.dtype)))
        n, m = space.bins
        f, g = (xp.where(x, y, -math.inf)[:, :, None] for x, y in zip(can_send, scalings))
        f, g = f[:, :n, :] - (self._lift / transport.reg)[:, None, None], g[:, :m, :]
        self._column_logs = g
        self._kernel = space.kernel(Pair(f, g), transport.reg)
        self._kernels = Pair(self._kernel, self._kernel)  # E times exp(κ F), and times exp(κ G)
        if transport.penalty:
            rows, columns = (finite_or(transport.growth(side), 0.0)[:, :, None] for side in SIDES)
            self._kernels = Pair(
                space.kernel(Pair(f - rows, g), transport.reg),
                space.kernel(Pair(f, g - columns), transport.reg),
            )

    def _root(self) -> Node:
        """z. It refers to this object, so keeping it would make a cycle that holds the arrays."""
        return root(self._z, self._residual, self._at, self._solve, self._solve_transposed)

    def _split(self, z: Node) -> Pair[Node]:
        n, m = self._transport.cost.shape
        return Pair(part(z, 1, 0, n), part(z, 1, n, n + m))

    def _real(self, values: Node, side: Side) -> Node:
        """Without the border."""
        return part(values, 1, 0, self.space.bins.on(side)) if self._has_border else values

    def _scalings(self, z: Node) -> Pair[Node]:
        """F and G. If the problem is balanced, they are for M less its offset."""
        return Pair(*(x + shift for x, shift in zip(self._split(z), self._shifts)))

    def _decay(self, z: Node, at: Parameters, side: Side) -> Node | None:
        """κ F or κ G, or None on a side that is held."""
        if not self._transport.kappa.on(side):
            return None
        return self._scalings(z).on(side) * at.reg / at.price(side)

    def _logs(self, z: Node, at: Parameters) -> Pair[Node]:
        """The terms in one index of log E, beside the space's cost."""
        f, g = self._split(z)
        if self._transport.penalty:  # where the cost's offset changes the plan's mass
            f = f - self._offset * (power(at.reg, -1) - 1 / self._transport.reg)
        if self._has_border:
            f = self._real(f, ROWS) - column(self._lift) * power(at.reg, -1)
        return Pair(f, self._real(g, COLUMNS))

    def _gibbs(self, z: Node, at: Parameters) -> Node:
        return self.space.gibbs(self._kernel, self._logs(z, at), at.cost, power(at.reg, -1))

    def _sums(self, z: Node, at: Parameters, kernel: Node, side: Side) -> Node:
        """For each bin of ``side``, the sum of ``kernel`` times the other side's masses."""
        masses = at.masses(side.other)
        real_masses = self._real(masses, side.other)
        sums = self.space.product(kernel, real_masses, side)
        if not self._has_border:
            return sums
        # A pair with the border costs 0, which is minus the offset for the solver.
        own, other = self._split(z).oriented(side)
        n, m = self.space.bins.oriented(side)
        gain = self._offset * power(at.reg, -1)
        to_border = exp(self._real(own, side) + part(other, 1, m, m + 1) + gain)
        from_border = exp(part(own, 1, n, n + 1) + self._real(other, side.other) + gain)
        sums = sums + to_border * part(masses, 1, m, m + 1)
        return joined(sums, total(from_border * real_masses, 1), 1)

    def _residual(self, z: Node, *parameters: Node) -> Node:
        at = Parameters(*parameters)
        plain = self._gibbs(z, at)

        def on(side: Side) -> Node:
            kernel = plain
            if (decay := self._decay(z, at, side)) is not None:
                own, other = self._logs(z, at).oriented(side)
                logs = Pair(own + decay, other).oriented(side)
                kernel = self.space.gibbs(self._kernels.on(side), logs, at.cost, power(at.reg, -1))
            return self._sums(z, at, kernel, side) - 1.0

        return joined(on(ROWS), on(COLUMNS), 1)

    def _on_senders(self, right: Array, solve: Callable[[Pair[Array]], Pair[Array]]) -> Array:
        """A linear solve, on the bins that can send mass."""
        xp, n = self._transport.xp, self._transport.cost.shape[0]
        can_send = self._can_send.map(lambda x: x.value[:, :, 0] > 0)

        def masked(vectors: Pair[Array]) -> Pair[Array]:
            return Pair(*(xp.where(x, y, 0.0) for x, y in zip(can_send, vectors)))

        solution = masked(solve(masked(Pair(right[:, :n, 0], right[:, n:, 0]))))
        return xp.concat([*solution], axis=1)[:, :, None]

    def _solve(self, right: Array) -> Array:
        transport = self._transport

        def solve(means: Pair[Array]) -> Pair[Array]:
            first, second = map(transport.xp.vecdot, SIDES.map(transport.marginal), means)
            return solve_plan_adjoint(transport, Seeds(means=means, gap=first - second)).duals

        return self._on_senders(right, solve)

    def _solve_transposed(self, right: Array) -> Array:
        def solve(direct: Pair[Array]) -> Pair[Array]:
            return solve_plan_adjoint(self._transport, Seeds(direct=direct)).multipliers()

        return self._on_senders(right, solve)

    def _mean(self, pairs: Node, at: Parameters) -> Node:
        """The sum of a function of pairs times a⊗b, at the plan's own mass."""
        a, b = self._real(at.a, ROWS), self._real(at.b, COLUMNS)
        return total(a * self.space.product(pairs, b), 1) * self._mass

    def _side_terms(self, z: Node, at: Parameters, is_sharp: bool) -> Node:
        """ρ (Σa - ΣT) on each side, which for the sharp loss becomes ρ KL(T1 | a)."""
        terms = self.space.one * 0.0
        for side, scaling, can_send in zip(SIDES, self._scalings(z), self._can_send):
            masses = at.masses(side) * column(self._totals.on(side))
            potential = at.reg * scaling * can_send
            decay = self._decay(z, at, side)
            if decay is None:
                terms += 0.0 if is_sharp else total(masses * potential, 1)  # the limit as ρ grows
                continue
            each = at.price(side) * (1.0 - can_send - can_send * expm1(-decay))
            terms += total(masses * (each - potential * exp(-decay) if is_sharp else each), 1)
        return terms

    def _dual(self, z: Node, *parameters: Node) -> Node:
        at = Parameters(*parameters)
        mass = total(at.a * self._sums(z, at, self._gibbs(z, at), ROWS), 1) * self._mass
        return self._side_terms(z, at, is_sharp=False) - at.reg * mass

    def loss(self, term: Term) -> Node:
        z, at, penalty = self._root(), self._at, self._transport.penalty
        if term == "sharp":
            kernel = self._gibbs(z, at)
            is_all_moved = not (penalty or self._has_border)
            moved = total(self._masses.rows, 1) if is_all_moved else self._mean(kernel, at)
            cost = self._mean(kernel * at.cost, at) + self.space.offset * moved
            return cost + self._side_terms(z, at, is_sharp=True)
        loss = envelope(self._dual, z, at)
        if not penalty:
            loss += self._offset * total(self._masses.rows, 1)
        if term == "regularized":
            for masses in self._masses:
                loss += at.reg * total(xlogx(masses, self._least), 1)
        return loss

    def plan(self) -> Node:
        at = self._at
        a, b = self._real(at.a, ROWS), self._real(at.b, COLUMNS)
        return self._gibbs(self._root(), at) * self.space.outer(a * self._mass, b)

    def log_plan(self) -> Node:
        at, space = self._at, self.space
        f, g = self._logs(self._root(), at)
        f = f + log(self._real(at.a, ROWS), self._least)
        g = g + log(self._real(at.b, COLUMNS), self._least)
        return (
            space.spread(f) + space.spread(g, COLUMNS) - at.cost * space.spread(power(at.reg, -1))
        )

    def _is_finite(self, side: Side) -> Node:
        """1 where a potential is finite. The others have no derivative."""
        masses = self._transport.masses.on(side)
        return column(self._transport.xp.astype(masses > 0, masses.dtype)) * self._can_send.on(side)

    def potential(self, side: Side) -> Node:
        scalings = self._scalings(self._root())

        def unshared(side: Side) -> Node:
            logs = scalings.on(side) + log(self._masses.on(side), self._least)
            return self._at.reg * logs * self._is_finite(side)

        own = unshared(side)
        if self._transport.penalty:
            return own
        # The two share their free constant so that their means under the masses agree.
        masses, other_masses = self._masses.oriented(side)
        mean = total(own * masses, 1) / total(masses, 1)
        other_mean = total(unshared(side.other) * other_masses, 1) / total(other_masses, 1)
        return self._real((own + (other_mean - mean) * 0.5) * self._is_finite(side), side)

    def map(self, new: NewPoints, cost: Callable[[Space], Node], places: Node) -> Node:
        transport, at = self._transport, self._at
        space = Table(new.cost).space(transport.masses.rows)
        g = transport.logs(COLUMNS)[:, : self.space.bins.columns]
        f = finite_or(-new.cost.reduce(transport.reg, g).log_sums, -math.inf)
        value = space.kernel(Pair(f[:, :, None], self._column_logs), transport.reg)
        logs = Pair(space.one, self._real(self._split(self._root()).columns, COLUMNS))
        kernel = space.gibbs(value, logs, cost(space), power(at.reg, -1))
        b = self._real(at.b, COLUMNS)
        return space.product(kernel, b * places) / space.product(kernel, b)
