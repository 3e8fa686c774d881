"""A solved batch of problems of mass 1, and every quantity that follows from it.

The solver sees only the supports, with the shorter side as its columns. Here results return to
the caller's bins: side 0 is ``a`` and side 1 is ``b``. A value at an empty bin is the mean of its
neighbours' under the row that the bin would have, which is its one-sided limit.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ._arrays import Array, finite_or, full, namespace, precision
from ._backends import Weighting
from ._centring import centred, ordinary
from ._costs import Cost, Sums
from ._solver import Settings, solve, solve_adjoint
from ._support import Support

Pair = Sequence[Array]
_SETTLED = 1e-4  # the relative error of a marginal beyond which its potential is computed anew
_PADDED = 1e5  # the cost's range over reg


class Transport:
    """Solves on construction.

    ``start`` holds the `potentials` of an earlier one, which ``frozen`` takes as the solution.
    Unless ``reduced``, the solver gets the problem as it stands: all bins, and ``a`` as its rows.
    """

    def __init__(
        self,
        cost: Cost,
        masses: Pair,
        reg: float,
        settings: Settings,
        start: Pair | None = None,
        frozen: bool = False,
        reduced: bool = True,
    ) -> None:
        self.cost, self.masses, self.reg, self.settings = cost, masses, reg, settings
        self.xp = namespace(masses[0])
        self.supports = first, second = Support(masses[0]), Support(masses[1])
        # A very wide range may be all in the empty bins, where it would only slow the annealing.
        padded = (
            not (first.whole and second.whole)
            and cost.spread > _PADDED * reg
            and cost.explicit() is cost
        )
        if reduced and (padded or cost.gains_from(first.width, second.width)):
            cost = cost.explicit()
            if not (first.whole and second.whole):
                cost = cost.restricted(first.compact(), second.compact())
        # A transposed matrix is slower to read, so nearly square ones stay as they are.
        self._flipped = reduced and cost.shape[1] > 1.25 * cost.shape[0]
        self._rows, self._columns = rows, columns = self._orient(self.supports)
        self.solved = solve(
            cost.transposed() if self._flipped else cost,
            rows.gather(rows.masses),
            columns.gather(columns.masses),
            reg,
            None if start is None else self._warm(start),
            settings._replace(max_iter=0) if frozen else settings,
        )
        self.adjoint_error = np.zeros(len(self.solved.error))
        self._memo: dict[Any, Any] = {}

    def _orient(self, pair: Sequence[Any]) -> Sequence[Any]:
        """Between the caller's order and the solver's, either way."""
        return pair[::-1] if self._flipped else pair

    def _facing(self, side: int) -> Cost:
        return self.cost.transposed() if side else self.cost

    def _warm(self, start: Pair) -> Array:
        xp, (phi, psi) = self.xp, self._orient(start)
        psi = psi / self.reg
        if not xp.all(xp.isfinite(psi) | ~self._columns.live):
            logs = phi / self.reg + xp.log(self._rows.masses)
            psi = finite_or(psi, -self._facing(0 if self._flipped else 1).reduce(self.reg, logs)[0])
        return self._columns.gather(finite_or(psi, 0.0))

    @property
    def sharp(self) -> Array:
        solved = self.solved
        return self.xp.vecdot(solved.plan.a, solved.sums.rows_costed) + self.cost.offset

    @property
    def regularized(self) -> Array:
        xp, (plan, psi, sums, *_) = self.xp, self.solved
        f, g = xp.log(plan.a) - sums.log_sums, plan.log_b + psi
        dual = xp.vecdot(plan.a, finite_or(f, 0.0)) + xp.vecdot(plan.b, finite_or(g, 0.0))
        return self.reg * (dual - 1) + self.cost.offset

    def _soft(self, side: int) -> Array:
        """The log of the plan's scaling over the mass; -inf off the support."""
        solved = self.solved
        if side == self._flipped:
            return self._rows.scatter(finite_or(-solved.sums.log_sums, -math.inf))
        return self._columns.scatter(solved.psi)

    @property
    def potentials(self) -> Pair:
        """What a later solve can start from, in the cost's units."""
        return self._soft(0) * self.reg, self._soft(1) * self.reg

    def _solved_logs(self, side: int) -> Array:
        return self._soft(side) + self.xp.log(self.masses[side])

    def average(self, side: int, stack: Array = None) -> Sums:
        """Means over the other side for every bin of this one, empty or not."""
        return self._facing(side).reduce(self.reg, self._solved_logs(1 - side), stack)

    def _settled(self, side: int) -> Array:
        """The bins whose potentials the solver found. ``tol`` lets a light column be far off."""
        live = self.supports[side].live
        if side == self._flipped:
            return live
        wanted = self.solved.plan.b
        missing = self.xp.abs(self.solved.sums.columns - wanted)
        overlooked = (missing > _SETTLED * wanted) & (missing <= self.settings.tol)
        return live & ~self._columns.scatter(overlooked, False)

    def soft(self, side: int) -> Array:
        """`_soft` on every bin, and -inf where a bin has nowhere to send mass."""
        if ("soft", side) not in self._memo:
            soft, settled = self._soft(side), self._settled(side)
            if not self.xp.all(settled):
                # One side after the other, or two negligible bins could swap any mass at all.
                other = self.logs(0) if side else self._solved_logs(1)
                limit = finite_or(-self._facing(side).reduce(self.reg, other).log_sums, -math.inf)
                soft = self.xp.where(settled, soft, limit)
            self._memo["soft", side] = soft
        return self._memo["soft", side]

    def logs(self, side: int) -> Array:
        """``f`` or ``g`` in units of reg, for the cost less its offset."""
        return self.soft(side) + self.xp.log(self.masses[side])

    def solve_linear(
        self, right: Array, guess: Array, scale: Any, noise: Any = 0.0
    ) -> tuple[Array, Array]:
        """``x`` and ``P x`` for the Schur system on the solver's columns."""
        solved = self.solved
        x, averaged, error = solve_adjoint(
            solved.plan, solved.psi, right, guess, scale, self.settings, noise
        )
        self.adjoint_error = np.maximum(self.adjoint_error, error)
        return x, averaged

    def _scattered(self, u: Array, v: Array) -> Pair:
        return self._orient((self._rows.scatter(u, 0.0), self._columns.scatter(v, 0.0)))

    def duals(self, hint: Pair | None = None) -> Pair:
        """``u`` and ``v`` of the sharp value on the supports, and 0 off them.

        ``hint`` is how far they were from the `potentials` in a nearby problem.
        """
        if "duals" not in self._memo:
            # Solve for v less the potential. That system's right-hand side is of the size of
            # reg, however large the terms that the cost has for each row or column.
            xp, (plan, psi, sums, *_) = self.xp, self.solved
            shift = plan.shift(psi)
            rows = sums.rows_costed - sums.rows_shifted
            right = sums.columns_costed - shift * sums.columns - plan.push(psi, rows)
            information = xp.vecdot(plan.a, xp.abs(finite_or(rows / self.reg + sums.log_sums, 0.0)))
            scale = xp.minimum(self.reg * (1 + information), plan.cost.spread)
            size = xp.vecdot(plan.a, sums.rows_costed) + xp.vecdot(plan.b, xp.abs(shift))
            guess = 0.0 * psi if hint is None else self._columns.gather(self._orient(hint)[1])
            v, averaged = self.solve_linear(right, guess, scale, 16 * plan.limits.eps * size)
            # What the sharp value lacks, to first order, for the marginal being off.
            self.correction = xp.vecdot(shift + v, plan.b - sums.columns)
            self._memo["duals"] = self._scattered(rows - averaged, shift + v)
        return self._memo["duals"]

    def dual(self, side: int) -> Array:
        """One of `duals` on every bin, and NaN where a bin has nowhere to send mass."""
        xp, duals, support = self.xp, self.duals(), self.supports[side]
        if support.whole:
            return duals[side]
        other = duals[1 - side]
        sums = self.average(side, xp.stack([full(other.shape, 1.0, other), other], axis=1))
        limit = xp.where(
            sums.rows[:, 0, :] > 0, sums.rows_costed[:, 0, :] - sums.rows[:, 1, :], math.nan
        )
        return xp.where(support.live, duals[side], limit)

    def _ordinary(self, side: int, gradient: Array, eps: float) -> Array:
        scale = self.reg + self.sharp - self.cost.offset
        return ordinary(gradient, self.masses[side], scale, eps)

    def gradient(self, side: int, loss: str, eps: float) -> Array:
        """The gradient in one side's masses, centred for results of the spacing ``eps``."""
        gradient = self.dual(side) if loss == "sharp" else self.logs(side) * self.reg
        gradient = centred(gradient, self._ordinary(side, gradient, eps))
        return finite_or(gradient, 0.0) if loss == "sharp" else gradient

    def weighting(self, loss: str, scale: Array) -> Weighting:
        """``scale`` times the loss's gradient in the cost, which for "regularized" is the plan."""
        f, g, scales = self.logs(0), self.logs(1), scale[:, None]
        if loss == "regularized":
            return Weighting(f, g, full(f.shape, 1.0, f) * scales, full(g.shape, 0.0, g), 0 * scale)
        u, v = (finite_or(self.dual(side), 0.0) / self.reg for side in (0, 1))
        return Weighting(f, g, (1 + u) * scales, v * scales, scale / self.reg)

    def matrix(self, weighting: Weighting, dtype: Any = None) -> Array:
        entries, g = self.cost.explicit(), weighting.g
        dtype = g.dtype if dtype is None else dtype
        return entries.backend.weigh(
            entries.source, self.reg, weighting, precision(g).lowest, dtype
        )

    def apply(self, stack: Array) -> Array:
        """``T x`` for each of the (items, k, m) vectors."""
        rows = self.cost.reduce(self.reg, self.logs(1), stack).rows
        return rows * self.masses[0][:, None, :]

    def plan_duals(self, cotangent: Array) -> Pair:
        """``u`` and ``v`` of ``<T, cotangent>`` on every bin, as `dual` has them.

        One `Transport` serves one cotangent.
        """
        if "plan" not in self._memo:
            self._memo["plan"] = self._solve_plan_duals(cotangent)
        return self._memo["plan"]

    def _solve_plan_duals(self, cotangent: Array) -> Pair:
        xp, conditionals = self.xp, []
        for side in 0, 1:
            own, other = (
                finite_or(-self.average(side).log_sums, -math.inf),
                self._solved_logs(1 - side),
            )
            f, g = (other, own) if side else (own, other)
            plain = Weighting(f, g, full(f.shape, 1.0, f), full(g.shape, 0.0, g), 0 * self.sharp)
            conditionals.append(self.matrix(plain).mT if side else self.matrix(plain))
        plan, duals = self.solved.plan, [0.0 * masses for masses in self.masses]

        def means(weights: Array) -> Pair:
            return xp.vecdot(conditionals[0], weights), xp.vecdot(conditionals[1], weights.mT)

        def size(weights: Array) -> Array:
            return xp.vecdot(self.masses[0], xp.vecdot(conditionals[0], xp.abs(weights)))

        # Terms for each row or column can dwarf what the plan responds to. So solve again for what
        # is left of the cotangent, for as long as that is far smaller.
        weights, first = cotangent, size(cotangent)
        before = first
        for _ in range(4):
            gathered = [s.gather(m) for s, m in zip(self.supports, means(weights))]
            row_mean, column_mean = self._orient(gathered)
            right = plan.b * column_mean - plan.push(self.solved.psi, row_mean)
            v, averaged = self.solve_linear(
                right, 0.0 * right, before / 100, 16 * plan.limits.eps * first
            )
            duals = [x + dx for x, dx in zip(duals, self._scattered(row_mean - averaged, v))]
            weights = cotangent - duals[0][:, :, None] - duals[1][:, None, :]
            after = size(weights)
            if not xp.any((after < before / 10) & (after > self.settings.tol * first)):
                break
            before = after
        result = []
        for side, (mean, support) in enumerate(zip(means(weights), self.supports)):
            limit = xp.where(xp.isfinite(self.soft(side)), mean, math.nan)
            result.append(xp.where(support.live, duals[side], limit))
        return result

    def hvp(self, direction: Array, loss: str, eps: float) -> Array:
        """The Hessian in ``a`` times ``direction``."""
        # The direction may reach into empty bins, so they must be among the solver's rows.
        whole = Transport(
            self.cost, self.masses, self.reg, self.settings, self.potentials, reduced=False
        )
        product = whole._second_order(direction, loss, eps)
        self.adjoint_error = np.maximum(whole.adjoint_error, self.adjoint_error)
        return product

    def _second_order(self, direction: Array, loss: str, eps: float) -> Array:
        xp, a, reg, g = self.xp, self.masses[0], self.reg, self._solved_logs(1)

        def mean(vectors: Array) -> Array:
            return self.average(0, vectors[:, None, :]).rows[:, 0, :]

        right = -self.cost.reduce(reg, g, w=direction[:, None, :]).columns[:, 0, :]
        g_move, _ = self.solve_linear(right, 0.0 * right, xp.sum(xp.abs(direction), axis=1) / 100)
        mean_move = mean(g_move)
        if loss == "regularized":
            own = xp.where(direction == 0, 0.0, direction / a)
            # Centred over the bins with mass, like the gradient.
            move = own - mean_move
            return reg * centred(move, a > 0)
        # Differentiate the adjoint system: its right-hand side moves by δT ⊙ (M - u - v).
        u, v = finite_or(self.dual(0), 0.0), self.duals()[1]
        row_move = direction - a * mean_move
        x, w = xp.stack([g_move, v * g_move], axis=1), xp.stack([row_move, u * row_move], axis=1)
        sums = self.cost.reduce(reg, g, x, w)
        rows = sums.rows_costed[:, 0, :] - u * sums.rows[:, 0, :] - sums.rows[:, 1, :]
        columns = sums.columns_costed[:, 0, :] - v * sums.columns[:, 0, :] - sums.columns[:, 1, :]
        right = columns - self.solved.plan.push(self.solved.psi, rows)
        scale = min(reg, self.cost.spread) * xp.sum(xp.abs(direction), axis=1)
        product = rows - mean(self.solve_linear(right, 0.0 * right, scale)[0])
        return centred(product, self._ordinary(0, u, eps))
