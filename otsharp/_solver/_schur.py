"""The Schur complement ``diag(Tᵀ1) - Tᵀ diag(1/a) T``, behind the adjoint and Newton's step.

It is a graph Laplacian on the columns: singular along constants, and nearly so along each
block that the plan falls into.
"""

import math
from functools import cached_property
from typing import cast

import numpy as np

from .._backends import FusedRun, FusedSteps
from .._base import Array, fused, identity, merge, norm1, ratio, take, to_host
from .._costs import Kernel
from ._operator import PlanOperator, Sweep
from ._two_level import Correct

_DIRECT_SIDE, _DIRECT_ENTRIES = 1024, 1 << 24  # bound the memory of a direct solve
_LONG_PASS = 1 << 25  # entries, from which one wasted pass costs a GPU more than a wait
_QUICKER = 0.85  # conjugate gradients seldom take more than this share of Anderson's steps
_PASS_OVERHEAD = 2e5  # what the interpreter adds to a pass, in entries of a stored matrix


def direct_price(operator: PlanOperator) -> float:
    """The time of one direct solve, in passes."""
    (n, m), items = operator.cost.shape, operator.a.shape[0]
    if m > _DIRECT_SIDE or items * n * m > max(
        _DIRECT_ENTRIES, operator.cost.backend.chunk_entries
    ):
        return math.inf
    overhead = _PASS_OVERHEAD / (5 if operator.cost.backend.steps else 1)
    direct = n * m * (8 + m / 12) + m * m * (30 + m / 8)
    return items * direct / (items * (operator.cost.work + 30 * (n + m)) + overhead)


def worth_a_look(operator: PlanOperator, run: FusedRun) -> bool:
    if run.due():
        return True
    # A GPU's sweep of a stored kernel skips the items that have finished.
    skips = operator.kernel is not None and operator.kernel.stored is not None
    return not skips and operator.cost.work * operator.a.shape[0] > _LONG_PASS


def worth_narrowing(operator: PlanOperator, busy: np.ndarray) -> bool:
    """Whether to go on with the busy items alone, at the price of a new kernel."""
    idle = len(busy) - int(busy.sum())
    return 2 * idle >= len(busy) and idle * operator.cost.work > _PASS_OVERHEAD / 2


@fused
def _less(x: Array, first: Array, second: Array) -> Array:
    return x - first * second


class Schur:
    """The complement at a sweep. With ``damping`` in (0, 1], that share of it is its diagonal."""

    def __init__(self, operator: PlanOperator, here: Sweep, damping: Array = None) -> None:
        self.operator, self.here, self._own_damping = operator, here, damping
        if operator.leak:  # which is all that an unbalanced complement differs by, up to its scale
            damping = 0.0 * here.error if damping is None else damping
            damping = operator.leak + (1 - operator.leak) * damping
        self.damping = damping
        self.passes = 0
        self.preconditioned = True  # by more than its diagonal, where the kernel allows

    def unpreconditioned(self) -> "Schur":
        other = Schur(self.operator, self.here, self._own_damping)
        other.passes, other.preconditioned = self.passes, False
        return other

    @cached_property
    def _weights(self) -> Array:
        weights = ratio(ratio(self.here.rows, self.here.row_sums), self.here.row_sums)
        return weights if self.damping is None else weights * (1 - self.damping[:, None])

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Its product with ``x``, and ``row_sums * P x``."""
        self.passes += 1
        rows, columns = self.operator.round_trip(self.here, x, self._weights)
        return self.here.marginal * x - columns, rows

    def consistent(self, right: Array) -> Array:
        """``right`` without its part along the null direction."""
        return _less(right, self.here.marginal, self.operator.xp.sum(right, axis=1, keepdims=True))

    def solve_directly(self, right: Array, slack: Array | float = 0.0) -> Array:
        """Solve by factorisation, with a share ``slack`` of the diagonal to keep it regular."""
        xp, gram = self.operator.xp, self.operator.gram(self.here)
        # The Gram matrix's own sums make the diagonal, so that it is dominant despite rounding.
        degree = xp.sum(gram, axis=2)
        scale = ratio(1.0, xp.sqrt(degree))
        slack = slack if self.damping is None else slack + self.damping[:, None]
        slack = slack + 8 * math.sqrt(degree.shape[1]) * self.operator.limits.eps
        gram *= (scale * (slack - 1))[:, :, None]
        gram *= scale[:, None, :]
        gram += identity(degree.shape[1], gram)
        return scale * xp.linalg.solve(gram, (scale * right)[:, :, None])[:, :, 0]

    def solve_iteratively(self, right: Array, target: Array, budget: int) -> Array:
        """Conjugate gradients from 0, until the residual's 1-norm is within ``target``."""
        if self.operator.cost.backend.steps and self.preconditioned:
            return self._iterate_fused(right, target, budget)
        direction = self._precondition(right)
        state = 0.0 * right, right, direction, self.operator.xp.vecdot(right, direction)
        return self._iterate(state, target, budget)

    @cached_property
    def _correct(self) -> Correct | None:
        if not self.preconditioned:
            return None
        coarse, items = self.operator.correction(self.here), self.here.marginal.shape[0]
        damping = np.zeros(items) if self.damping is None else to_host(self.damping)
        return None if coarse is None else coarse.damped(damping)

    def _precondition(self, residual: Array) -> Array:
        step = ratio(residual, self.here.marginal)
        return step + self._correct(residual) if self._correct else step

    def _iterate_fused(self, right: Array, target: Array, budget: int) -> Array:
        operator, here, backend = self.operator, self.here, self.operator.cost.backend
        run = cast(FusedSteps, backend.steps).gradients(
            here.scaling, here.marginal, right, target, self._correct
        )
        if not (self.passes or self._correct):
            run.expect(_QUICKER * operator.effort)
        for done in range(budget):
            if worth_a_look(operator, run):
                if not (busy := run.busy()).any():
                    break
                # Starting afresh loses what the directions have learned, so it must save more.
                if len(busy) > 4 * busy.sum() and worth_narrowing(operator, busy):
                    (x, left), items = run.found(), np.flatnonzero(busy)
                    rest = self._take(items)
                    more = rest._iterate_fused(
                        take(left, items), take(target, items), budget - done
                    )
                    self.passes += rest.passes
                    return merge(x, items, take(x, items) + more)
            self.passes += 1
            run.step(cast(Kernel, operator.kernel).product(run.scaled, self._weights, 1)[1])
        return run.found()[0]

    def _iterate(self, state: tuple[Array, ...], target: Array, budget: int) -> Array:
        operator, xp = self.operator, self.operator.xp
        x, residual, direction, energy = state
        for done in range(budget):
            active = norm1(residual) > target
            if done % operator.cost.backend.check_every == 0:
                busy = to_host(active)
                if not busy.any():
                    break
                if worth_narrowing(operator, busy):
                    items = np.flatnonzero(busy)
                    state = tuple(take(part, items) for part in (x, residual, direction, energy))
                    rest = self._take(items)
                    rest_x = rest._iterate(state, take(target, items), budget - done)
                    self.passes += rest.passes
                    return merge(x, items, rest_x)
            image, _ = self(direction)
            curvature = xp.vecdot(direction, image)
            length = ratio(energy, xp.where(active, curvature, 0.0))[:, None]
            x, residual = x + length * direction, residual - length * image
            preconditioned = self._precondition(residual)
            energy, previous = xp.vecdot(residual, preconditioned), energy
            # A finished item restarts, or its direction would grow without bound.
            carry = ratio(energy, xp.where(length[:, 0] > 0, previous, 0.0))
            direction = preconditioned + carry[:, None] * direction
        return x

    def _take(self, items: np.ndarray) -> "Schur":
        operator = self.operator.take(items)
        damping = None if self._own_damping is None else take(self._own_damping, items)
        other = Schur(operator, operator.absorb(take(self.here.psi, items)), damping)
        other.preconditioned = self.preconditioned
        return other
