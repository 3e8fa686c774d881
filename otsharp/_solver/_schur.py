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
from typing import cast

import numpy as np

from .._backends import FusedSteps
from .._base.arrays import fused, identity, norm1, ratio, to_host
from .._base.caching import cached_property
from .._base.types import Array
from .._costs import Kernel
from ._ascent import is_due
from ._iterates import Sweep
from ._operator import PlanOperator
from ._two_level import Precondition

_QUICKER = 0.85  # conjugate gradients seldom take more than this share of Anderson's steps


@fused
def _less(x: Array, first: Array, second: Array) -> Array:
    return x - first * second


class Schur:
    """S at the sweep ``here``, with each item's ``damping`` in [0, 1]."""

    def __init__(self, operator: PlanOperator, here: Sweep, damping: Array = None) -> None:
        self.operator, self.here = operator, here
        self._kernel = cast(Kernel, operator.kernel)
        if operator.leak:
            damping = 0.0 * here.error if damping is None else damping
            damping = operator.leak + (1 - operator.leak) * damping
        self.damping = damping
        self.passes = 0
        self.plain = False  # set it to iterate with only the diagonal, and no fused step
        self._finite: Callable[[], bool] | None = None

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
        return _less(right, self.here.marginal, self.operator.xp.sum(right, axis=1, keepdims=True))

    def solve_directly(self, right: Array, ridge: Array | float = 0.0) -> Array:
        """By LU, scaled to a unit diagonal, with a ``ridge`` of more damping to keep it regular."""
        xp, gram = self.operator.xp, self.operator.gram(self.here)
        self.operator.cost.backend.note("preconditioners", "direct solve")
        # The Gram matrix's own sums make the diagonal, so that it is dominant despite rounding.
        degree = xp.sum(gram, axis=2)
        scale = ratio(1.0, xp.sqrt(degree))
        ridge = ridge if self.damping is None else ridge + self.damping[:, None]
        ridge = ridge + 8 * math.sqrt(degree.shape[1]) * self.operator.limits.eps
        gram *= (scale * (ridge - 1))[:, :, None]
        gram *= scale[:, None, :]
        gram += identity(degree.shape[1], gram)
        return scale * xp.linalg.solve(gram, (scale * right)[:, :, None])[:, :, 0]

    def solve_iteratively(self, right: Array, target: Array, budget: int) -> Array:
        """Conjugate gradients from 0, until the residual's 1-norm is within ``target``."""
        policy, xp = self.operator.cost.backend.policy, self.operator.xp
        coarse = None if self.plain else self._coarse
        if policy.fused and not self.plain:
            return self._solve_fused(right, target, budget)

        def precondition(residual: Array) -> Array:
            z = ratio(residual, self.here.marginal)
            return z + coarse(residual) if coarse else z

        x, residual = 0.0 * right, right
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
            previous, rz = rz, xp.vecdot(residual, z)
            # A finished item restarts, or its direction would grow without bound.
            beta = ratio(rz, xp.where(alpha[:, 0] > 0, previous, 0.0))
            direction = z + beta[:, None] * direction
        return x

    @cached_property
    def _coarse(self) -> Precondition | None:
        """What the preconditioner adds to the diagonal's step."""
        operator = self.operator
        found = operator.structure.preconditioner(self.here, operator.is_tree)
        operator.cost.backend.note("preconditioners", found.name if found else "diagonal")
        if found is None:
            return None
        items = self.here.marginal.shape[0]
        return found.damped(np.zeros(items) if self.damping is None else to_host(self.damping))

    @property
    def has_coarse(self) -> bool:
        return self._coarse is not None

    def _solve_fused(self, right: Array, target: Array, budget: int) -> Array:
        operator, here = self.operator, self.here
        steps = cast(FusedSteps, operator.cost.backend.steps)
        run = steps.conjugate_gradients(here.scaling, here.marginal, right, target, self._coarse)
        if not (self.passes or self._coarse):
            run.expect(_QUICKER * operator.anderson_passes)
        for _ in range(budget):
            if is_due(operator, run) and not run.busy().any():
                break
            self.passes += 1
            run.step(self._kernel.product(run.scaled, self._weights, 1)[1])
        self._finite = run.is_finite
        return run.found()

    def is_finite(self, found: Array) -> bool:
        """Of the last iterative solve. A fused one has its answer on the host already."""
        xp = self.operator.xp
        return self._finite() if self._finite else bool(xp.all(xp.isfinite(found)))
