"""The plan operator whose marginals are only drawn towards the masses, at the prices rho.

The best constant shift of the potentials has a closed form (Séjourné, Vialard and Peyré 2022).
With it, the plan over its mass depends only on the masses over theirs, so the solver still works at
mass 1. With κ = reg / rho on each side, the marginals that the potentials call for are

    rows ∝ a · exp(log_sums · κ_a / (1 + κ_a))        columns ∝ b · exp(-psi · κ_b)

The log of what makes each sum to 1 is its *level*. The dual objective is
``-level_b / κ_b - level_a (1 + κ_a) / κ_a``, which tends to the balanced one as κ falls.
"""

import math
from typing import NamedTuple, Self

from .._base.arrays import clamp, finite_or, namespace, norm1, ratio
from .._base.types import Array, Pair
from .._costs import Cost, Kernel
from ._iterates import Sweep
from ._operator import PlanOperator

_FLOOR_SHARE = 0.1  # of the accuracy: what all the columns under the marginal floor may hold
_CUT_OFF = 256  # times rho: the potentials' range in a block that forbidden pairs cut off
_FLOOR_MARGIN = 5  # a kernel keeps entries e⁵ under the marginal floor, to give it two digits


class Penalty(NamedTuple):
    rho: Pair[float]  # inf holds a side exactly
    forbids: bool = False  # whether some bin may have no partner


class _Tilted(NamedTuple):
    """Masses times the exponential of a potential, scaled to sum to 1 again."""

    logs: Array
    masses: Array
    level: Array  # the log of what they were divided by

    def by(self, kappa: float, potential: Array) -> "_Tilted":
        """Times ``exp(kappa * potential)``."""
        xp = namespace(potential)
        if not kappa:
            return self._replace(level=0.0 * self.level)
        exponent = xp.where(self.logs > -math.inf, kappa * potential, 0.0)
        logs = self.logs + exponent
        top = finite_or(xp.max(logs, axis=1, keepdims=True), 0.0)
        masses = xp.exp(logs - top)
        total = xp.sum(masses, axis=1, keepdims=True)
        # The level is divided by a small kappa, so near 0 it needs all its digits.
        change = xp.vecdot(self.masses, xp.expm1(exponent))
        small = (xp.abs(change) < 0.5) & (xp.max(exponent, axis=1) < 30)
        level = xp.where(small, xp.log1p(change), finite_or(top + xp.log(total), 0.0)[:, 0])
        return _Tilted(logs=logs - level[:, None], masses=ratio(masses, total), level=level)


class UnbalancedOperator(PlanOperator):
    def __init__(
        self,
        cost: Cost,
        a: Array,
        b: Array,
        reg: float,
        accuracy: float,
        penalty: Penalty,
    ) -> None:
        super().__init__(cost, a, b, reg, accuracy)
        self._penalty = penalty
        zeros = 0.0 * a[:, 0]
        self._untilted = Pair(
            rows=_Tilted(logs=self.xp.log(a), masses=a, level=zeros),
            columns=_Tilted(logs=self.log_b, masses=b, level=zeros),
        )
        self._anchored: Pair[_Tilted] | None = None  # tilted by the kernel's own potentials
        if penalty.forbids:
            self.potential_range += _CUT_OFF * sum(filter(math.isfinite, penalty.rho))
        self._follow_reg()

    def _follow_reg(self) -> None:
        """Set all that depends on reg and the accuracy."""
        self.kappa = self._penalty.rho.map(lambda rho: self.reg / rho)
        kappa_a, kappa_b = self.kappa
        # This is 1 - 1 / ((1 + κ_a) (1 + κ_b)), in a form that keeps its digits at a small κ.
        self.leak = (kappa_a + kappa_b + kappa_a * kappa_b) / (1 + kappa_a) / (1 + kappa_b)
        self.marginal_floor = _FLOOR_SHARE * self.accuracy / self.b.shape[1] if kappa_b else 0.0

    def like(self, cost: Cost, a: Array, b: Array, reg: float, accuracy: float) -> Self:
        return type(self)(cost, a, b, reg, accuracy, self._penalty)

    def at(self, reg: float, accuracy: float) -> Self:
        other = super().at(reg, accuracy)
        other._follow_reg()
        return other

    def release(self) -> None:
        super().release()
        self._anchored = None

    def _log_floor(self) -> float:
        return min(super()._log_floor(), math.log(self.marginal_floor or 1) - _FLOOR_MARGIN)

    def _tilted(self, bases: Pair[_Tilted], log_sums: Array, psi: Array) -> Pair[_Tilted]:
        kappa_a, kappa_b = self.kappa
        return Pair(
            rows=bases.rows.by(kappa_a / (1 + kappa_a), log_sums),
            columns=bases.columns.by(-kappa_b, psi),
        )

    def marginals(self, log_sums: Array, psi: Array) -> tuple[Pair[Array], Pair[Array]]:
        rows, columns = self._tilted(self._untilted, log_sums, psi)
        levels = Pair(rows.level * (1 + self.kappa.rows), columns.level)
        return Pair(rows.masses, columns.masses), levels

    def _swept(self, kernel: Kernel, psi: Array, move: Array) -> Sweep:
        xp = self.xp
        kappa_a, kappa_b = self.kappa
        scaling = xp.exp(move)
        # Levels count from the kernel's own potentials, so that the objective keeps its digits.
        if self._anchored is None:
            self._anchored = self._tilted(self._untilted, kernel.shift, self.anchor)
        row_sums, _ = kernel.product(scaling, None, 0)
        log_sums = xp.log(row_sums + self.limits.tiny)
        rows, wanted = self._tilted(self._anchored, log_sums, move)
        _, columns = kernel.product(None, ratio(rows.masses, row_sums), 0)
        marginal = scaling * columns

        if kappa_b:
            # Under the floor, the kernel may have dropped most of a marginal.
            floor = self.marginal_floor
            step = (wanted.logs - xp.log(xp.maximum(marginal, floor))) / (1 + kappa_b)
            over_floor = (xp.maximum(marginal, wanted.masses) > floor) & (self.b > 0)
            residual = xp.where(over_floor, step, 0.0)
            objective = -wanted.level / kappa_b
        else:
            residual = self._step(marginal)
            objective = xp.vecdot(self.b, move)
        if kappa_a:
            objective -= rows.level * (1 + kappa_a) / kappa_a
        else:
            objective -= xp.vecdot(self.a, log_sums)

        return Sweep(
            psi=psi,
            residual=residual,
            error=norm1(marginal - wanted.masses),
            objective=objective,
            drift=-xp.min(move, axis=1),
            scaling=scaling,
            row_sums=row_sums,
            marginal=marginal,
            rows=rows.masses,
            wanted=wanted.masses,
        )

    def norm(self) -> Array:
        if self._last_sweep is None:
            return self.b
        return (self._last_sweep.wanted + self._last_sweep.marginal) / 2

    def sinkhorn(self, psi: Array, count: int) -> Array:
        longest = self.limits.max_drift
        for _ in range(count // 4):  # each takes about the time of four balanced steps
            psi = psi + clamp(self.stable_sweep(psi).residual, -longest, longest)
        self.release()
        return psi
