"""The adjoint's solution for the sharp value, from which each of its gradients follows."""

import math

from .._backends import Weighting
from .._base import SIDES, Array, Pair, Side, finite_or, full
from ._transport import Transport


class Duals:
    """``u`` and ``v``. ``hint`` is how far they were from the potentials in a nearby problem."""

    def __init__(self, transport: Transport, hint: Pair[Array] | None = None) -> None:
        # Solve for v less the potential. That system's right-hand side is of the size of reg,
        # however large the terms that the cost has for each row or column.
        self._transport, xp, reg = transport, transport.xp, transport.reg
        operator, psi, sums, *_ = transport.solved
        (row_shift, shift), rows = sums.shifts, sums.rows_excess
        right = sums.columns_excess - operator.push(psi, rows, roughly=sums.shifted)
        rows = rows + row_shift
        information = xp.vecdot(operator.a, xp.abs(finite_or(rows / reg + sums.log_sums, 0.0)))
        scale = xp.minimum(reg * (1 + information), operator.cost.spread)
        size = sums.cost + xp.vecdot(operator.b, xp.abs(shift))
        guess = 0.0 * psi if hint is None else transport.gathered(hint)[1]
        v, averaged = transport.solve_linear(right, guess, scale, 16 * operator.limits.eps * size)
        # What the sharp value lacks, to first order, for the marginal being off.
        self.correction = xp.vecdot(shift + v, operator.b - sums.columns)
        self.solved = transport.scattered(rows - averaged, shift + v)  # 0 off the supports

    def on(self, side: Side) -> Array:
        """One side's on every bin, and NaN where a bin has nowhere to send mass."""
        xp, support = self._transport.xp, self._transport.supports.on(side)
        own, other = self.solved.facing(side)
        if support.whole:
            return own
        stack = xp.stack([full(other.shape, 1.0, other), other], axis=1)
        _, rows, costed, *_ = self._transport.average(side, stack)
        limit = xp.where(rows[:, 0, :] > 0, costed[:, 0, :] - rows[:, 1, :], math.nan)
        return xp.where(support.live, own, limit)

    def weighting(self, scale: Array) -> Weighting:
        """``scale`` times the gradient in the cost."""
        reg, scales = self._transport.reg, scale[:, None]
        u, v = (finite_or(self.on(side), 0.0) / reg for side in SIDES)
        f, g = SIDES.map(self._transport.logs)
        return Weighting(f, g, (1 + u) * scales, v * scales, scale / reg)
