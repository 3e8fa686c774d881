"""The plan operator whose marginals are only drawn towards the masses.

The best constant shift of the potentials has a closed form (Séjourné, Vialard and Peyré 2022).
With it, the plan over its mass depends only on the masses over theirs, so the solver still works at
mass 1. With the `rates` κ = reg / ρ, its marginals are the masses tilted by the potentials:

    rows ∝ a · exp(log_sums · κ₁ / (1 + κ₁))        columns ∝ b · exp(-psi · κ₂)
"""

import math
from typing import NamedTuple

from .._base import Array, Pair, clamp, finite_or, namespace, norm1, ratio
from .._costs import Cost, Kernel
from ._operator import PlanOperator, Sweep

_FAINT = 0.1  # of the accuracy, over the columns: a lighter marginal is left to the last step


class Penalty(NamedTuple):
    rho: Pair[float]  # inf holds a side exactly
    forbids: bool = False  # whether the cost has a forbidden pair


class _Tilted(NamedTuple):
    logs: Array
    masses: Array  # of mass 1
    level: Array  # the log of what they were divided by

    def by(self, rate: float, potential: Array) -> "_Tilted":
        """Times ``exp(rate * potential)``."""
        xp = namespace(potential)
        if not rate:
            return self._replace(level=0.0 * self.level)
        exponent = xp.where(self.logs > -math.inf, rate * potential, 0.0)
        logs = self.logs + exponent
        top = finite_or(xp.max(logs, axis=1, keepdims=True), 0.0)
        masses = xp.exp(xp.maximum(logs - top, -math.inf))
        total = xp.sum(masses, axis=1, keepdims=True)
        # At a small rate the level is divided by it, so it needs all its digits.
        slight = xp.vecdot(self.masses, xp.expm1(exponent))
        small = (xp.abs(slight) < 0.5) & (xp.max(exponent, axis=1) < 30)
        level = xp.where(small, xp.log1p(slight), finite_or(top + xp.log(total), 0.0)[:, 0])
        return _Tilted(logs - level[:, None], ratio(masses, total), level)


class UnbalancedOperator(PlanOperator):
    def __init__(
        self, cost: Cost, a: Array, b: Array, reg: float, accuracy: float, penalty: Penalty
    ) -> None:
        super().__init__(cost, a, b, reg, accuracy)
        self._penalty, zeros = penalty, 0.0 * a[:, 0]
        self._given = Pair(_Tilted(self.xp.log(a), a, zeros), _Tilted(self.log_b, b, zeros))
        self._anchored: Pair[_Tilted] | None = None

    @property
    def rates(self) -> Pair[float]:
        return self._penalty.rho.map(lambda rho: self.reg / rho)

    @property
    def range(self) -> float:
        # Forbidden pairs can cut a block off, whose potentials then go by rho.
        rho = sum(rho for rho in self._penalty.rho if rho < math.inf)
        return self.cost.spread + 256 * rho * self._penalty.forbids

    def like(self, cost: Cost, a: Array, b: Array, reg: float, accuracy: float) -> PlanOperator:
        return UnbalancedOperator(cost, a, b, reg, accuracy, self._penalty)

    @property
    def faint(self) -> float:
        return _FAINT * self.accuracy / self.b.shape[1] if self.rates.columns else 0.0

    def _floor(self) -> float:
        self._anchored = None
        return min(super()._floor(), math.log(self.faint or 1) - 5)

    def _tilted(self, bases: Pair[_Tilted], log_sums: Array, psi: Array) -> Pair[_Tilted]:
        first, second = self.rates
        return Pair(bases.rows.by(first / (1 + first), log_sums), bases.columns.by(-second, psi))

    def marginals(self, log_sums: Array, psi: Array) -> tuple[Pair[Array], Pair[Array]]:
        rows, columns = self._tilted(self._given, log_sums, psi)
        return Pair(rows.masses, columns.masses), Pair(
            rows.level * (1 + self.rates.rows), columns.level
        )

    def _swept(self, kernel: Kernel, psi: Array, move: Array) -> Sweep:
        xp, (first, second), scaling = self.xp, self.rates, self.xp.exp(move)
        # From the kernel's own potentials on, so that the objective keeps its digits.
        self._anchored = self._anchored or self._tilted(self._given, kernel.shift, self.anchor)
        row_sums = kernel.product(scaling, None, 0)[0]
        log_sums = xp.log(row_sums + self.limits.tiny)
        rows, wanted = self._tilted(self._anchored, log_sums, move)
        marginal = scaling * kernel.product(None, ratio(rows.masses, row_sums), 0)[1]
        if second:
            # Under `faint`, the kernel may have dropped most of a marginal.
            step = (wanted.logs - xp.log(xp.maximum(marginal, self.faint))) / (1 + second)
            seen = (xp.maximum(marginal, wanted.masses) > self.faint) & (self.b > 0)
            residual, gain = xp.where(seen, step, 0.0), -wanted.level / second
        else:
            residual, gain = self._step(marginal), xp.vecdot(self.b, move)
        loss = rows.level * (1 + first) / first if first else xp.vecdot(self.a, log_sums)
        error, drift = norm1(marginal - wanted.masses), -xp.min(move, axis=1)
        return Sweep(
            psi,
            residual,
            error,
            gain - loss,
            drift,
            scaling,
            row_sums,
            marginal,
            rows.masses,
            wanted.masses,
        )

    def norm(self) -> Array:
        return self.b if self._last is None else (self._last.wanted + self._last.marginal) / 2

    def rescaled(self, psi: Array, count: int) -> Array:
        for _ in range(count // 4):
            here = self.sweep(psi)
            here = self.absorb(psi) if self.xp.any(here.drift > self.limits.reach) else here
            psi = psi + clamp(here.residual, -self.limits.reach, self.limits.reach)
        self.release()
        return psi
