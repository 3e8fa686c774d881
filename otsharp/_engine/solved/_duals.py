"""The adjoint's solution for the sharp value, from which each of its gradients follows."""

import math

from ..._backends import Weighting
from ..._base import ROWS, SIDES, Array, Pair, Side, finite_or, full, fused, mean_size, precision
from ._transport import Transport


@fused
def _information(excess: Array, shifts: Array, log_sums: Array, reg: float) -> Array:
    return finite_or((excess + shifts) / reg + log_sums, 0.0)


class Duals:
    """``U`` and ``V``: the adjoint's ``u`` and ``v`` plus the potentials.

    So ``W - u - v`` is ``M - U - V``.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        _, _, sums, _, _, adjoint = transport.solved
        if adjoint is not None and adjoint.error.max() <= transport.settings.tol:
            u = sums.excess.rows - adjoint.averaged
            v = adjoint.x
        else:
            # What a solve that broke down has left is no guess.
            usable = adjoint is not None and adjoint.error.max() < 1
            u, v = self._solve(adjoint.x if adjoint and usable else transport.guess)
        self._columns = sums.shifts.columns + v
        self.solved = transport.scattered(sums.shifts.rows + u, self._columns)  # 0 off the supports
        self._on: dict[Side, Array] = {}

    @property
    def marginal_term(self) -> Array:
        """What the balanced value lacks, to first order, for the marginal being off."""
        sums = self._transport.solved.sums
        return self._transport.xp.vecdot(self._columns, sums.wanted.columns - sums.columns)

    def _solve(self, guess: Array | None) -> tuple[Array, Array]:
        """For them less the shifts.

        That system's right-hand side is of the size of reg, however large the terms that the cost
        has for each row or column.
        """
        transport = self._transport
        xp = transport.xp
        reg = transport.reg
        operator, psi, sums, *_ = transport.solved
        first, second = operator.kappa
        p, q = sums.wanted
        rows, right = sums.excess
        information = _information(rows, sums.shifts.rows, sums.log_sums, reg)
        scale = reg * (1 + mean_size(p, information))
        total = 0.0
        noise = 16 * operator.limits.eps * (sums.cost + mean_size(q, sums.shifts.columns))
        if transport.task.penalty:
            above = Pair(*(x - y for x, y in zip(sums.shifts, self._solver_bases)))
            total = first / (1 + first) * xp.vecdot(p, rows + above.rows)
            total -= second * xp.vecdot(sums.columns, above.columns)
            rows = (rows - first * above.rows) / (1 + first)
            right = right - second * sums.columns * above.columns
            noise = noise * (1 + second)
        else:
            scale = xp.minimum(scale, operator.cost.range)
        right = right - operator.push(psi, p * rows, roughly=sums.shifted)
        v, averaged = transport.solve_linear(right, total, guess, scale, noise)
        return rows - averaged / (1 + first), v

    @property
    def _solver_bases(self) -> Pair[Array]:
        transport = self._transport
        rows, columns = transport.solver_scalings
        return Pair(
            transport.reg * (rows - transport.levels.excess[:, None]), transport.reg * columns
        )

    def base(self, side: Side) -> Array:
        """``U - u`` or ``V - v``, for an unbalanced problem."""
        transport = self._transport
        log_scaling = transport.log_scaling(side)
        return transport.reg * (
            log_scaling - transport.levels.excess[:, None]
            if side is transport.leading
            else log_scaling
        )

    def on(self, side: Side) -> Array:
        """One side's on every bin, and NaN where a bin has nowhere to send mass."""
        if side not in self._on:
            transport = self._transport
            own, other = self.solved.oriented(side)
            xp = transport.xp
            kappa = transport.kappa.on(side)
            if (solved := transport.solved_on(side)) is not None:
                stack = xp.stack([full(other.shape, 1.0, other), other], axis=1)
                _, rows, costed, *_ = transport.average(side, stack)
                limit = xp.where(rows[:, 0, :] > 0, costed[:, 0, :] - rows[:, 1, :], math.nan)
                own = xp.where(
                    solved, own, (limit + kappa * self.base(side)) / (1 + kappa) if kappa else limit
                )
            self._on[side] = own
        return self._on[side]

    def weighting(self, scale: Array) -> Weighting:
        """``scale`` times the gradient in the cost."""
        reg = self._transport.reg
        scales = scale[:, None]
        u, v = (finite_or(self.on(side), 0.0) / reg for side in SIDES)
        f, g = SIDES.map(self._transport.logs)
        return Weighting(f, g, (1 + u) * scales, v * scales, scale / reg)

    def in_reg(self) -> Array:
        """The derivative in reg of the value at mass 1, which is ``<T, W (W - u - v)> / reg²``."""
        transport = self._transport
        u, v = SIDES.map(lambda side: finite_or(self.on(side), 0.0))
        xp = transport.xp
        reg = transport.reg
        log_scaling = SIDES.map(transport.log_scaling)
        stack = xp.stack([full(v.shape, 1.0, v), v], axis=1)

        def tilted(by: float) -> Array:
            """``<T exp(-by W / reg), W - u - v>``."""
            f, g = (
                (1 + by) * x + xp.log(masses) for x, masses in zip(log_scaling, transport.masses)
            )
            log_sums, rows, costed, *_ = transport.cost.reduce(reg / (1 + by), g, stack)
            return xp.vecdot(
                xp.exp(f + log_sums), costed[:, 0, :] - rows[:, 1, :] - u * rows[:, 0, :]
            )

        # No primitive has second moments, so this one is a central difference of first moments.
        step = 4 * math.cbrt(precision(u).eps)
        moment = (tilted(-step) - tilted(step)) / (2 * step)
        if transport.task.penalty:
            own = finite_or(self.on(ROWS) - self.base(ROWS), 0.0)
            moment += (
                transport.levels.excess
                * transport.kappa.rows
                * xp.vecdot(transport.marginal(ROWS), own)
            )
        return moment / reg
