"""The linear system behind Newton's step and every derivative.

Eliminating the rows from [[diag(a), T], [Tᵀ, diag(Tᵀ1)]] leaves the (m, m) Schur complement

    S = diag(Tᵀ1) - (1 - damping) Pᵀ diag(a) P

Undamped, it is a graph Laplacian on the columns: singular along constants, and nearly so along each
block that the plan falls into. It is solved directly, or by preconditioned conjugate gradients
(Hestenes and Stiefel 1952) at one pass a step. The kernels' versions of those are `cg_direction`
and `cg_update` in ``source/vectors.py`` and ``cuda/steps.cu``.
"""

import math
from collections.abc import Callable

import numpy as np

from .._base.arrays import fused, identity, norm1, ratio, to_host
from .._base.caching import cached_property
from .._base.types import Array
from ._ascent import is_due
from ._iterates import Sweep
from ._operator import PlanOperator
from ._two_level import Precondition

_QUICKER = 0.85  # conjugate gradients seldom take more than this share of Anderson's steps


@fused
def _minus_product(x: Array, first: Array, second: Array) -> Array:
    return x - first * second


class Schur:
    """S at the sweep ``here``, with each item's ``damping`` in [0, 1]."""

    def __init__(self, operator: PlanOperator, here: Sweep, damping: Array = None) -> None:
        assert operator.kernel is not None
        self.operator = operator
        self.here = here
        self._kernel = operator.kernel
        if operator.leak:
            damping = 0.0 * here.error if damping is None else damping
            damping = operator.leak + (1 - operator.leak) * damping
        self.damping = damping
        self.passes = 0
        self.plain = False  # set it to iterate with only the diagonal, and no fused step
        self._fused_is_finite: Callable[[], bool] | None = None

    @cached_property
    def _weights(self) -> Array:
        """``(1 - damping) a / row_sums²``, which stands between the two products with K."""
        weights = ratio(ratio(self.here.rows, self.here.row_sums), self.here.row_sums)
        return weights if self.damping is None else weights * (1 - self.damping[:, None])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """``S x``, and ``row_sums * P x``."""
        self.passes += 1
        rows, columns = self._kernel.product(self.here.scaling * x, self._weights, 1)
        return self.here.marginal * x - self.here.scaling * columns, rows

    def consistent(self, right: Array) -> Array:
        """``right`` without its part along the null direction."""
        total = self.operator.xp.sum(right, axis=1, keepdims=True)
        return _minus_product(right, self.here.marginal, total)

    def solve_directly(self, right: Array, ridge: Array | float = 0.0) -> Array:
        """By LU, scaled to a unit diagonal, with a ``ridge`` of more damping to keep it regular."""
        xp = self.operator.xp
        matrix = self.operator.gram(self.here)
        self.operator.cost.backend.note("preconditioners", "direct solve")
        # The diagonal is the Gram matrix's own row sums, so that it is dominant despite rounding.
        degree = xp.sum(matrix, axis=2)
        m = degree.shape[1]
        scale = ratio(1.0, xp.sqrt(degree))
        if self.damping is not None:
            ridge = ridge + self.damping[:, None]
        ridge = ridge + 8 * math.sqrt(m) * self.operator.limits.eps  # the rounding of those sums
        # In place, the Gram matrix G becomes I - (1 - ridge) diag(scale) G diag(scale).
        matrix *= (scale * (ridge - 1))[:, :, None]
        matrix *= scale[:, None, :]
        matrix += identity(m, matrix)
        return scale * xp.linalg.solve(matrix, (scale * right)[:, :, None])[:, :, 0]

    def solve_iteratively(self, right: Array, target: Array, budget: int) -> Array:
        """Conjugate gradients from 0, until the residual's 1-norm is within ``target``."""
        xp = self.operator.xp
        policy = self.operator.cost.backend.policy
        coarse = None if self.plain else self._coarse
        if policy.fused and not self.plain:
            return self._solve_fused(right, target, budget)

        def precondition(residual: Array) -> Array:
            z = ratio(residual, self.here.marginal)
            return z + coarse(residual) if coarse else z

        x = 0.0 * right
        residual = right
        direction = precondition(residual)
        rz = xp.vecdot(residual, direction)
        for step in range(budget):
            active = norm1(residual) > target
            if step % policy.check_every == 0 and not to_host(active).any():
                break
            image, _ = self(direction)
            alpha = ratio(rz, xp.where(active, xp.vecdot(direction, image), 0.0))[:, None]
            x = x + alpha * direction
            residual = residual - alpha * image
            z = precondition(residual)
            previous_rz = rz
            rz = xp.vecdot(residual, z)
            # A finished item restarts, or its direction would grow without bound.
            beta = ratio(rz, xp.where(alpha[:, 0] > 0, previous_rz, 0.0))
            direction = z + beta[:, None] * direction
        return x

    @cached_property
    def _coarse(self) -> Precondition | None:
        """What the preconditioner adds to the diagonal's step."""
        operator = self.operator
        preconditioner = operator.structure.preconditioner(self.here, operator.is_tree)
        if preconditioner is None:
            operator.cost.backend.note("preconditioners", "diagonal")
            return None
        operator.cost.backend.note("preconditioners", preconditioner.name)
        items = self.here.marginal.shape[0]
        dampings = np.zeros(items) if self.damping is None else to_host(self.damping)
        return preconditioner.damped(dampings)

    @property
    def has_coarse(self) -> bool:
        return self._coarse is not None

    def _solve_fused(self, right: Array, target: Array, budget: int) -> Array:
        operator = self.operator
        here = self.here
        steps = operator.cost.backend.steps
        assert steps is not None
        run = steps.conjugate_gradients(here.scaling, here.marginal, right, target, self._coarse)
        if self.passes == 0 and self._coarse is None:
            run.expect(_QUICKER * operator.anderson_passes)
        for _ in range(budget):
            if is_due(operator, run) and not run.busy().any():
                break
            self.passes += 1
            _, columns = self._kernel.product(run.scaled, self._weights, 1)
            run.step(columns)
        self._fused_is_finite = run.is_finite
        return run.found()

    def is_finite(self, solution: Array) -> bool:
        """Whether the last iterative solve's ``solution`` is. A fused run knows without a wait."""
        if self._fused_is_finite is not None:
            return self._fused_is_finite()
        xp = self.operator.xp
        return bool(xp.all(xp.isfinite(solution)))
