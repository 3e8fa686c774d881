"""The adjoint of the sharp value <T, M>, from which each of its gradients follows.

With p and q the plan's marginals, and W = M - reg F - reg G, the adjoint's u (n) and v (m) solve

    (1 + κ_a) p u + T v = (T⊙W) 1        Tᵀ u + (1 + κ_b) q v = (T⊙W)ᵀ1

The *duals* are U = u + reg F and V = v + reg G. If the problem is balanced they are the gradients
in a and b, and that in M is T ⊙ (1 - (M - U - V) / reg). This is the implicit gradient of Luise,
Rudi, Pontil and Ciliberto (2018); docs/method.md says how it differs from their algorithm as
printed.
"""

import math

from ..._backends import Weighting
from ..._base.arrays import finite_or, full, fused, greatest, mean_size
from ..._base.types import COLUMNS, ROWS, SIDES, Array, Pair, Side
from ..._costs import Stored, Table
from ..._graph import Node, constant, lazy
from ._transport import Transport

_BAND = 1 << 19  # entries: enough for the threads, and still near the cache


@fused
def _mean_excess(excess: Array, shifts: Array, log_sums: Array, reg: float) -> Array:
    """Of each row, over reg, with its log-sum in the place of its shift."""
    return finite_or((excess + shifts) / reg + log_sums, 0.0)


def solve_duals(transport: Transport) -> "Duals":
    """The whole-problem kernel may have solved the linear system already."""
    sums, adjoint = transport.fit.sums, transport.fit.adjoint
    rows, right, total = _right_sides(transport)
    if adjoint is not None and greatest(adjoint.error) <= transport.settings.tol:
        averaged, v = transport.with_constant(adjoint, total)
    else:
        # What a solve that broke down has left is no guess.
        guess = adjoint.x if adjoint and adjoint.error.max() < 1 else transport.guess
        averaged, v = _solve_schur(transport, rows, right, total, guess)
    kappa = transport.fit.operator.kappa.rows
    u = rows - (averaged / (1 + kappa) if kappa else averaged)
    return Duals(transport, sums.shifts.rows + u, sums.shifts.columns + v)


def _right_sides(transport: Transport) -> tuple[Array, Array, Array | float]:
    """For the duals less the shifts of the `CostSums`, on the solver's rows and columns.

    They are the first over ``(1 + κ_a) p``, the second, and the sum of the Schur system's.
    """
    sums = transport.fit.sums
    rows, right = sums.excess
    if not transport.penalty:
        return rows, right, 0.0
    xp, reg = transport.xp, transport.reg
    kappa_a, kappa_b = transport.fit.operator.kappa
    # The shifts are off reg F and reg G by these, which only the terms in κ feel.
    f, g = transport.solver_scalings
    off_a = sums.shifts.rows - reg * (f - transport.levels.excess[:, None])
    off_b = sums.columns * (sums.shifts.columns - reg * g)
    total = kappa_a / (1 + kappa_a) * xp.vecdot(sums.wanted.rows, rows + off_a)
    total -= kappa_b * xp.sum(off_b, axis=1)
    return (rows - kappa_a * off_a) / (1 + kappa_a), right - kappa_b * off_b, total


def _solve_schur(
    transport: Transport, rows: Array, right: Array, total: Array, guess: Array
) -> Pair[Array]:
    """Eliminate the rows, and give ``P v`` and ``v``."""
    reg, sums, operator = transport.reg, transport.fit.sums, transport.fit.operator
    p, q = sums.wanted
    excess = _mean_excess(sums.excess.rows, sums.shifts.rows, sums.log_sums, reg)
    scale = reg * (1 + mean_size(p, excess))
    noise = 16 * operator.limits.eps * (sums.cost + mean_size(q, sums.shifts.columns))
    if transport.penalty:
        noise = noise * (1 + operator.kappa.columns)
    else:
        scale = transport.xp.minimum(scale, operator.cost.range)
    right = right - operator.push(transport.fit.psi, p * rows, roughly=sums.shifted)
    return transport.solve_linear(right, total, guess, scale, noise)


class Duals:
    """U and V, from those on the solver's rows and columns."""

    def __init__(self, transport: Transport, rows: Array, columns: Array) -> None:
        self._transport = transport
        self._xp = transport.xp
        self._reg = transport.reg
        self._columns = columns
        self._on: dict[Side, Array] = {}
        self.on_supports = transport.reduction.scattered(rows, columns)  # and 0 at the other bins

    @property
    def marginal_term(self) -> Array:
        """What the balanced value lacks, to first order, for the marginal being off."""
        sums = self._transport.fit.sums
        return self._xp.vecdot(self._columns, sums.wanted.columns - sums.columns)

    def base(self, side: Side) -> Array:
        """``U - u`` or ``V - v``, for an unbalanced problem."""
        transport = self._transport
        constant = transport.levels.excess[:, None] if side is transport.leading else 0.0
        return self._reg * (transport.log_scaling(side) - constant)

    def on(self, side: Side) -> Array:
        """One side's on every bin, and NaN where a bin has nowhere to send mass."""
        if side not in self._on:
            duals = self.on_supports.on(side)
            is_solved = self._transport.solved_on(side)
            if is_solved is not None:
                duals = self._xp.where(is_solved, duals, self._limit(side))
            self._on[side] = duals
        return self._on[side]

    def _limit(self, side: Side) -> Array:
        """From that side's equation over its marginal, which holds at an empty bin too."""
        other, kappa = self.on_supports.on(side.other), self._transport.kappa.on(side)
        stack = self._xp.stack([full(other.shape, 1.0, other), other], axis=1)
        sums = self._transport.average(side, stack)
        limit = sums.rows_costed[:, 0, :] - sums.rows[:, 1, :]
        limit = self._xp.where(sums.rows[:, 0, :] > 0, limit, math.nan)
        return (limit + kappa * self.base(side)) / (1 + kappa) if kappa else limit

    def weighting(self, scale: Array) -> Weighting:
        """``scale`` times the gradient in the cost."""
        u, v = (finite_or(self.on(side), 0.0) / self._reg for side in SIDES)
        f, g = SIDES.map(self._transport.logs)
        return Weighting(f, g, (1 + u) * scale[:, None], v * scale[:, None], scale / self._reg)

    def in_reg(self, table: Table) -> Array:
        """The derivative in reg of the value at mass 1, which is ``<T, W (W - u - v)> / reg²``."""
        transport, xp, reg = self._transport, self._xp, self._reg
        u, v = SIDES.map(lambda side: finite_or(self.on(side), 0.0))
        excess = SIDES.map(lambda side: reg * finite_or(transport.log_scaling(side), 0.0))
        if isinstance(transport.cost, Stored):
            moment = self._stored_moment(transport.cost, Pair(u, v), excess) / reg
        else:
            moment = self._moment(table, Pair(u, v), excess) / reg
        if transport.penalty:
            adjoint = finite_or(self.on(ROWS) - self.base(ROWS), 0.0)
            mean = xp.vecdot(transport.marginal(ROWS), adjoint)
            moment += transport.levels.excess * transport.kappa.rows * mean
        return moment / reg

    def _stored_moment(self, cost: Stored, duals: Pair[Array], shifts: Pair[Array]) -> Array:
        """`_moment` by the compiled `weigh`, in half the time."""
        xp = self._xp
        n, m = cost.shape
        f, g = SIDES.map(self._transport.logs)
        height = max(_BAND // (m * f.shape[0]), 1)
        total = 0.0
        for first in range(0, n, height):
            rows = slice(first, min(first + height, n))
            band = cost.band(rows)
            weighting = Weighting(
                f=f[:, rows],
                g=g,
                u=-duals.rows[:, rows],
                v=-duals.columns,
                slope=full(f.shape[:1], -1.0, f),
            )
            weights = band.weigh(self._reg, weighting)
            excess = band.source.values - (shifts.rows[:, rows] + cost.offset[:, None])[:, :, None]
            excess -= shifts.columns[:, None, :]
            sums = xp.vecdot(weights, excess)
            if not xp.all(xp.isfinite(sums)):  # a forbidden pair
                sums = xp.vecdot(weights, finite_or(excess, 0.0))
            total = total + xp.sum(sums, axis=1)
        return total

    def _moment(self, table: Table, duals: Pair[Array], shifts: Pair[Array]) -> Array:
        """``<T, (M - duals) (M - shifts)>``."""
        transport, reg = self._transport, self._reg
        space = table.space(duals.rows)
        cost = transport.problem.cost_formula(space)

        def less(rows: Array, columns: Array) -> Node:
            first, second = (constant(x[:, :, None]) for x in (rows, columns))
            return cost - space.spread(first) - space.spread(second, COLUMNS)

        logs = SIDES.map(lambda side: transport.logs(side)[:, :, None])
        plan = lazy(cost.shape, lambda: space.kernel(logs, reg))
        sums = space.product(plan * less(*shifts) * less(*duals), space.one).value
        return self._xp.sum(sums, axis=(1, 2))
