"""The entropic plan as a function of one potential: all that the solver knows of a cost.

For masses a (n) and b (m) of sum 1 and a cost M (n, m), the unknown is the columns' potential psi
(m), in units of reg. The rows' potential is always the one that makes their marginal exact:

    P = softmax_j(psi_j + log b_j - M_ij / reg)        T = diag(a) P

The solver maximises the concave semi-dual (Cuturi and Peyré 2016), whose gradient is b - Tᵀ1:

    <b, psi> - <a, log_sums>        log_sums_i = log Σ_j exp(psi_j + log b_j - M_ij / reg)

Sinkhorn's step is psi += log(b / Tᵀ1). To take no exponentials of M in a pass, and never overflow,
the potential at some *anchor* is absorbed into a kernel K = exp(anchor + log b - M / reg - shift),
whose rows peak at 1 (Schmitzer 2019). A pass then scales its columns by exp(psi - anchor).

Every array has a leading axis of items. psi is finite at empty bins; nothing is divided by a mass.
"""

import copy
import math
from typing import Self

import numpy as np

from .._backends import plain_weighting
from .._base.arrays import (
    distance1,
    finite_or,
    fused,
    namespace,
    precision,
    ratio,
    summed,
    take,
    to_host,
)
from .._base.caching import cached_property
from .._base.types import Array, Pair
from .._costs import Cost, Kernel
from ._iterates import Sweep
from ._preconditioners import Structure

# Of the least exponent of a normal float. Under a half, so that no product of two is denormal.
_GRAM_FLOOR = 0.4


@fused
def _sinkhorn_step(b: Array, marginal: Array, least: float, tiny: float) -> Array:
    """``log(b / marginal)``, with the marginal taken to be at least ``least`` times b."""
    xp = namespace(b)
    return xp.log((b + tiny) / xp.maximum(marginal, b * least + tiny))


@summed
def _mean_log(a: Array, sums: Array, tiny: float) -> Array:
    return a * namespace(a).log(sums + tiny)


@fused
def _log_sums(shift: Array, sums: Array, top: Array) -> Array:
    return shift + namespace(sums).log(sums) + top


_NO_LEVELS = Pair(0.0, 0.0)


class PlanOperator:
    """A `DualProblem`: a batch of balanced problems at one ``reg``."""

    kappa = Pair(0.0, 0.0)
    marginal_floor = 0.0  # the marginal under which a column is left as it is
    # The share of a change in psi that does not come back through the rows. An unbalanced problem's
    # Schur complement is a balanced one's with this much damping.
    leak = 0.0
    structure: Structure  # of the present kernel

    def __init__(self, cost: Cost, a: Array, b: Array, reg: float, accuracy: float) -> None:
        self.cost = cost
        self.a = a
        self.b = b
        self.reg = reg
        self.accuracy = accuracy
        self.xp = namespace(a)
        self.limits = precision(a)
        self.potential_range = cost.range
        self.kernel: Kernel | None = None
        self.anchor: Array = None  # the psi at which the kernel was built
        self._last_sweep: Sweep | None = None
        self.log_least_mass: float | None = None  # a bound under the logs of b's positive masses
        self.stalled = False  # whether Anderson's method has been slow
        self.was_tree = False  # whether the plan has been found to be nearly a tree
        self.anderson_passes = 0  # of the last ascent, if it was by that method

    @cached_property
    def log_b(self) -> Array:
        return self.xp.log(self.b)

    @property
    def direct_passes(self) -> float:
        """The time of one direct solve of the Schur system, in passes."""
        cost = self.cost
        n, m = cost.shape
        return cost.backend.policy.direct_passes(n, m, self.a.shape[0], cost.work)

    @property
    def is_tree(self) -> bool:
        """Whether each row has so few entries that a sparse factor is a cheap direct solve."""
        deep = self.potential_range > self.cost.backend.policy.tree_from_depth * self.reg
        return self.kernel is not None and (self.stalled or deep) and self.structure.is_tree

    def like(self, cost: Cost, a: Array, b: Array, reg: float, accuracy: float) -> Self:
        """Other problems, whose marginals are held in the same way."""
        return type(self)(cost, a, b, reg, accuracy)

    def marginals(self, log_sums: Array, psi: Array) -> tuple[Pair[Array], Pair[Array]]:
        """The marginals that the potentials call for, and their levels. See `_unbalanced`."""
        return Pair(self.a, self.b), _NO_LEVELS

    def norm(self) -> Array:
        return self.b

    def release(self) -> None:
        self.kernel = None
        vars(self).pop("structure", None)

    def at(self, reg: float, accuracy: float) -> Self:
        self.release()
        other = copy.copy(self)
        other.reg = reg
        other.accuracy = accuracy
        return other

    def take(self, items: np.ndarray) -> Self:
        return self.like(
            cost=self.cost.take(items),
            a=take(self.a, items),
            b=take(self.b, items),
            reg=self.reg,
            accuracy=self.accuracy,
        )

    def _log_floor(self) -> float:
        """The log of the least entry that a new kernel must keep.

        Those under it add up to at most `accuracy` of any row or column.
        """
        if self.log_least_mass is None:
            least = self.xp.min(finite_or(self.log_b, 0.0), axis=(0, 1))
            self.log_least_mass = float(to_host(least))
        margin = 1.0
        if self.was_tree:
            # The branches of a tree drift apart until an entry that was negligible stops them.
            margin += self.limits.max_drift
        return math.log(self.accuracy) + self.log_least_mass - margin

    def build(self, psi: Array) -> Kernel:
        """The kernel at ``psi``, in place of the last."""
        self.release()
        self._last_sweep = None
        self.anchor = psi
        g = psi + self.log_b
        kernel = self.cost.kernel(self.reg, g, self.a, self.accuracy, self._log_floor())
        self.kernel = kernel
        self.structure = Structure(kernel, self.a, self.b, self.cost.backend)
        return kernel

    def absorb(self, psi: Array) -> Sweep:
        self.build(psi)
        return self.sweep(psi)

    def sweep(self, psi: Array) -> Sweep:
        kernel = self.kernel or self.build(psi)
        if self._last_sweep is None or self._last_sweep.psi is not psi:
            move = psi - self.anchor
            move = move - self.xp.max(move, axis=1, keepdims=True)
            self._last_sweep = self._swept(kernel, psi, move)
        return self._last_sweep

    def stable_sweep(self, psi: Array) -> Sweep:
        """`sweep`, or `absorb` if ``psi`` has moved so far that the kernel may lack entries."""
        here = self.sweep(psi)
        return self.absorb(psi) if self.xp.any(here.drift > self.limits.max_drift) else here

    def _step(self, marginal: Array) -> Array:
        """Sinkhorn's step, but no longer than the kernel can follow."""
        return _sinkhorn_step(self.b, marginal, math.exp(-self.limits.max_drift), self.limits.tiny)

    def _swept(self, kernel: Kernel, psi: Array, move: Array) -> Sweep:
        """``move`` is psi less the anchor, with its maximum at 0."""
        xp = self.xp
        scaling = xp.exp(move)
        row_sums, columns = kernel.product(scaling, self.a, -1)
        marginal = scaling * columns
        return Sweep(
            psi=psi,
            residual=self._step(marginal),
            error=distance1(marginal, self.b),
            objective=xp.vecdot(self.b, move) - _mean_log(self.a, row_sums, self.limits.tiny),
            drift=-xp.min(move, axis=1),
            scaling=scaling,
            row_sums=row_sums,
            marginal=marginal,
            rows=self.a,
            wanted=self.b,
        )

    def sinkhorn(self, psi: Array, count: int) -> Array:
        """``psi`` after ``count`` plain steps, which need no safeguard and take no logarithm."""
        xp = self.xp
        limits = self.limits
        kernel = self.build(psi)
        scaling = 1 + 0.0 * psi
        wanted = self.b + limits.tiny
        least = self.b * math.exp(-limits.max_drift) + limits.tiny
        for _ in range(count):
            _, columns = kernel.product(scaling, self.a, -1)
            scaling = wanted / xp.maximum(columns, least)
        return psi + xp.maximum(finite_or(xp.log(scaling), 0.0), -limits.max_drift)

    def push(self, psi: Array, w: Array, roughly: bool = False) -> Array:
        """``Pᵀ w``, right to rounding, or ``roughly`` to the kernel's accuracy."""
        if self.kernel is None or not (roughly or self.kernel.lossless):
            return self.cost.reduce(self.reg, psi + self.log_b, w=w[:, None, :]).columns[:, 0, :]
        here = self.sweep(psi)
        size = self.xp.max(self.xp.abs(w), axis=1, keepdims=True)  # so that no product overflows
        weights = ratio(ratio(w, size), here.row_sums)
        _, columns = self.kernel.product(None, weights, 0)
        return size * here.scaling * columns

    def mean(self, psi: Array, x: Array) -> Array:
        """``P x`` on the rows that have mass, to the kernel's accuracy."""
        here = self.sweep(psi)
        assert self.kernel is not None
        size = self.xp.max(self.xp.abs(x), axis=1, keepdims=True)
        sums, _ = self.kernel.product(here.scaling * ratio(x, size), None, 0)
        return size * ratio(sums, here.row_sums)

    def log_sums(self, here: Sweep) -> Array:
        """The rows' ``log_sums``, with what the kernel and the scaling had taken out put back."""
        assert self.kernel is not None
        top = self.xp.max(here.psi - self.anchor, axis=1, keepdims=True)
        return _log_sums(self.kernel.shift, here.row_sums, top)

    def gram(self, here: Sweep) -> Array:
        """``Pᵀ diag(a) P`` as an (m, m) matrix, from its root ``diag(√a) P``."""
        f = finite_or(-self.log_sums(here), -math.inf)
        weighting = plain_weighting(f, here.psi + self.log_b, self.xp.sqrt(here.rows))
        root = self.cost.explicit().weigh(self.reg, weighting, self.limits.lowest * _GRAM_FLOOR)
        return root.mT @ root
