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


@fused
def _sinkhorn_step(b: Array, marginal: Array, least: float, tiny: float) -> Array:
    xp = namespace(b)
    return xp.log((b + tiny) / xp.maximum(marginal, b * least + tiny))


@summed
def _mean_log(a: Array, sums: Array, tiny: float) -> Array:
    return a * namespace(a).log(sums + tiny)


@fused
def _log_sums(shift: Array, sums: Array, top: Array) -> Array:
    return shift + namespace(sums).log(sums) + top


class PlanOperator:
    """A `DualProblem`: a batch of balanced problems at one ``reg``."""

    kappa = Pair(0.0, 0.0)
    marginal_floor = 0.0  # the marginal under which a column is left as it is
    # The share of a change in psi that does not come back through the rows. It damps the Schur
    # complement of an unbalanced problem, which is all that this differs by.
    leak = 0.0
    structure: Structure  # of the present kernel

    def __init__(self, cost: Cost, a: Array, b: Array, reg: float, accuracy: float) -> None:
        self.cost, self.a, self.b, self.reg, self.accuracy = cost, a, b, reg, accuracy
        self.xp, self.limits = namespace(a), precision(a)
        self.potential_range = cost.range
        self.kernel: Kernel | None = None
        self.anchor: Array = None
        self._last: Sweep | None = None
        self.log_least_mass: float | None = None  # a bound under the logs of b's positive masses
        self.stalled = False  # whether Anderson's method has been slow
        self.was_tree = False  # whether the plan has been found to be nearly a tree
        self.anderson_passes = 0  # of the last ascent, if it was by that method

    @cached_property
    def log_b(self) -> Array:
        return self.xp.log(self.b)

    @property
    def direct_passes(self) -> float:
        """The time of one direct solve of the Schur system."""
        cost = self.cost
        return cost.backend.policy.direct_passes(*cost.shape, self.a.shape[0], cost.work)

    @property
    def is_tree(self) -> bool:
        """Whether each row has so few entries that a sparse factor is a cheap direct solve."""
        deep = self.potential_range > self.cost.backend.policy.tree_from_depth * self.reg
        return self.kernel is not None and (self.stalled or deep) and self.structure.is_tree

    def like(self, cost: Cost, a: Array, b: Array, reg: float, accuracy: float) -> Self:
        return type(self)(cost, a, b, reg, accuracy)

    def marginals(self, log_sums: Array, psi: Array) -> tuple[Pair[Array], Pair[Array]]:
        """Those that the potentials call for, and the logs of what they were divided by."""
        return Pair(self.a, self.b), Pair(0.0, 0.0)

    def norm(self) -> Array:
        return self.b

    def release(self) -> None:
        self.kernel = None
        vars(self).pop("structure", None)

    def at(self, reg: float, accuracy: float) -> Self:
        self.release()
        other = copy.copy(self)
        other.reg, other.accuracy = reg, accuracy
        return other

    def take(self, items: np.ndarray) -> Self:
        a, b = take(self.a, items), take(self.b, items)
        return self.like(self.cost.take(items), a, b, self.reg, self.accuracy)

    def _log_floor(self) -> float:
        """What a new kernel drops under exp of this is at most `accuracy` of any row or column."""
        if self.log_least_mass is None:
            least = self.xp.min(finite_or(self.log_b, 0.0), axis=(0, 1))
            self.log_least_mass = float(to_host(least))
        # The branches of a tree drift apart until an entry that was negligible stops them.
        margin = 1 + self.limits.max_drift * self.was_tree
        return math.log(self.accuracy) + self.log_least_mass - margin

    def build(self, psi: Array) -> Kernel:
        """The kernel at ``psi``, in place of the last."""
        self.release()
        self._last, self.anchor = None, psi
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
        if self._last is None or self._last.psi is not psi:
            move = psi - self.anchor
            self._last = self._swept(kernel, psi, move - self.xp.max(move, axis=1, keepdims=True))
        return self._last

    def stable_sweep(self, psi: Array) -> Sweep:
        """`sweep`, or `absorb` if ``psi`` has moved so far that the kernel may lack entries."""
        here = self.sweep(psi)
        return self.absorb(psi) if self.xp.any(here.drift > self.limits.max_drift) else here

    def _step(self, marginal: Array) -> Array:
        """Sinkhorn's, but no longer than the kernel can follow."""
        return _sinkhorn_step(self.b, marginal, math.exp(-self.limits.max_drift), self.limits.tiny)

    def _swept(self, kernel: Kernel, psi: Array, move: Array) -> Sweep:
        """``move`` is psi less the anchor, with its maximum at 0."""
        xp, a, b = self.xp, self.a, self.b
        scaling = xp.exp(move)
        row_sums, columns = kernel.product(scaling, a, -1)
        marginal = scaling * columns
        objective = xp.vecdot(b, move) - _mean_log(a, row_sums, self.limits.tiny)
        drift = -xp.min(move, axis=1)
        iterate = psi, self._step(marginal), distance1(marginal, b), objective, drift
        return Sweep(*iterate, scaling, row_sums, marginal, rows=a, wanted=b)

    def sinkhorn(self, psi: Array, count: int) -> Array:
        """``psi`` after ``count`` plain steps, which need no safeguard and take no logarithm."""
        xp, limits = self.xp, self.limits
        kernel = self.build(psi)
        scaling = 1 + 0.0 * psi
        wanted = self.b + limits.tiny
        least = self.b * math.exp(-limits.max_drift) + limits.tiny
        for _ in range(count):
            scaling = wanted / xp.maximum(kernel.product(scaling, self.a, -1)[1], least)
        return psi + xp.maximum(finite_or(xp.log(scaling), 0.0), -limits.max_drift)

    def push(self, psi: Array, w: Array, roughly: bool = False) -> Array:
        """``Pᵀ w``, right to rounding, or ``roughly`` to the kernel's accuracy."""
        if self.kernel is None or not (roughly or self.kernel.lossless):
            return self.cost.reduce(self.reg, psi + self.log_b, w=w[:, None, :]).columns[:, 0, :]
        here = self.sweep(psi)
        size = self.xp.max(self.xp.abs(w), axis=1, keepdims=True)  # so that no product overflows
        weights = ratio(ratio(w, size), here.row_sums)
        return size * here.scaling * self.kernel.product(None, weights, 0)[1]

    def mean(self, psi: Array, x: Array) -> Array:
        """``P x`` on the rows that have mass, to the kernel's accuracy."""
        here = self.sweep(psi)
        assert self.kernel is not None
        size = self.xp.max(self.xp.abs(x), axis=1, keepdims=True)
        sums = self.kernel.product(here.scaling * ratio(x, size), None, 0)[0]
        return size * ratio(sums, here.row_sums)

    def log_sums(self, here: Sweep) -> Array:
        assert self.kernel is not None
        top = self.xp.max(here.psi - self.anchor, axis=1, keepdims=True)
        return _log_sums(self.kernel.shift, here.row_sums, top)

    def gram(self, here: Sweep) -> Array:
        """``Pᵀ diag(a) P`` as an (m, m) matrix."""
        f = finite_or(-self.log_sums(here), -math.inf)
        halved = plain_weighting(f, here.psi + self.log_b, self.xp.sqrt(here.rows))
        floor = self.limits.lowest * 0.4  # no product of two entries is denormal
        root = self.cost.explicit().weigh(self.reg, halved, floor)
        return root.mT @ root
