"""The plan at given potentials, which is all that the solver and the adjoint know of a cost.

The unknown is the columns' potential ``psi``, in units of reg. The rows' is always the one that
makes their marginal exact: ``T = diag(a) P`` with ``P = softmax_j(psi_j + log b_j - M_ij / reg)``.
``psi`` is finite at empty bins, and nothing is divided by a mass.
"""

import copy
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._backends import Sparse, plain_weighting
from .._base import (
    Array,
    Pair,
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
from .._costs import Cost, Kernel
from ._sparse_factor import SparseFactor, grouped, shares_of
from ._two_level import BlockCorrection, CoarseCorrection

_DEEP = 1.5e4  # the range over reg, from which a plan may be thin
_THIN = 2.5  # the mean of the rows' sums over their largest entries, up to which it is
_FAINT_LINK, _GROUPED_LINK = 1e-20, 1e-3  # of a row's largest entry

Correction: TypeAlias = CoarseCorrection | BlockCorrection | SparseFactor


@dataclass(slots=True)
class Iterate:
    """What an ascent needs to know about ``psi``."""

    psi: Array
    residual: Array  # the plain Sinkhorn step
    error: Array
    objective: Array  # the dual, less a constant that holds until the next absorption
    drift: Array  # the range of psi's move since the last absorption


@dataclass(slots=True)
class Sweep(Iterate):
    """All that one scaling sweep tells."""

    scaling: Array  # of the kernel's columns
    row_sums: Array  # of the scaled kernel
    marginal: Array  # Tᵀ1
    rows: Array  # T1
    wanted: Array  # what the marginal should be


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
    """A batch of problems at one ``reg``, with a kernel of the given ``accuracy``."""

    def __init__(self, cost: Cost, a: Array, b: Array, reg: float, accuracy: float) -> None:
        self.cost, self.a, self.b, self.reg, self.accuracy = cost, a, b, reg, accuracy
        self.xp, self.limits = namespace(a), precision(a)
        self.kernel: Kernel | None = None
        self.anchor: Array = None
        self._last: Sweep | None = None
        self._correction: Correction | None = None
        self._entries: dict[float, Sparse | None] = {}
        self._width: float | None = None
        self.was_thin = False
        self.is_stiff = False  # whether Anderson's method has been slow
        self.rarest: float | None = None  # a bound under the log of the masses in b
        self.effort = 0  # the passes that the last ascent took

    @cached_property
    def log_b(self) -> Array:
        return self.xp.log(self.b)

    @property
    def rates(self) -> Pair[float]:
        """``reg / rho`` on each side."""
        return Pair(0.0, 0.0)

    @property
    def faint(self) -> float:
        """The marginal under which a column is left as it is."""
        return 0.0

    @property
    def leak(self) -> float:
        """The share of a change in psi that does not come back through the rows."""
        first, second = self.rates
        return (first + second + first * second) / (1 + first) / (1 + second)

    @property
    def range(self) -> float:
        """About that of the potentials, in the cost's units."""
        return self.cost.spread

    def like(self, cost: Cost, a: Array, b: Array, reg: float, accuracy: float) -> "PlanOperator":
        return PlanOperator(cost, a, b, reg, accuracy)

    def marginals(self, log_sums: Array, psi: Array) -> tuple[Pair[Array], Pair[Array]]:
        """Those that the potentials call for, and the logs of what they were divided by."""
        return Pair(self.a, self.b), Pair(*[0.0 * psi[:, 0]] * 2)

    def norm(self) -> Array:
        """The weight of each column in a step."""
        return self.b

    def release(self) -> None:
        """Give up the kernel. It must go whenever the potentials move on without it."""
        self.kernel = None

    def at(self, reg: float, accuracy: float) -> "PlanOperator":
        """The same problems at another ``reg``. This operator gives up its kernel's memory."""
        self.release()
        other = copy.copy(self)
        other.reg, other.accuracy = reg, accuracy
        return other

    def take(self, items: np.ndarray) -> "PlanOperator":
        """Some of the problems."""
        a, b = take(self.a, items), take(self.b, items)
        return self.like(self.cost.take(items), a, b, self.reg, self.accuracy)

    def _floor(self) -> float:
        """What a new kernel drops under this is at most `accuracy` of any row or column."""
        if self.rarest is None:
            self.rarest = float(to_host(self.xp.min(finite_or(self.log_b, 0.0), axis=(0, 1))))
        # The blocks of a thin plan drift apart until an entry that was negligible stops them.
        return math.log(self.accuracy) + self.rarest - 1 - self.limits.reach * self.was_thin

    def build(self, psi: Array) -> Kernel:
        """The kernel at ``psi``, in place of the last."""
        floor = self._floor()
        self.kernel, self._last, self._correction, self.anchor = None, None, None, psi
        self._entries, self._width = {}, None
        self.kernel = self.cost.kernel(self.reg, psi + self.log_b, self.a, self.accuracy, floor)
        return self.kernel

    def absorb(self, psi: Array) -> Sweep:
        self.build(psi)
        return self.sweep(psi)

    def sweep(self, psi: Array) -> Sweep:
        if self.kernel is None:
            return self.absorb(psi)
        if self._last is not None and self._last.psi is psi:
            return self._last
        move = psi - self.anchor
        self._last = self._swept(self.kernel, psi, move - self.xp.max(move, axis=1, keepdims=True))
        return self._last

    def _step(self, marginal: Array) -> Array:
        return _sinkhorn_step(self.b, marginal, math.exp(-self.limits.reach), self.limits.tiny)

    def _swept(self, kernel: Kernel, psi: Array, move: Array) -> Sweep:
        xp, a, b, scaling = self.xp, self.a, self.b, self.xp.exp(move)
        row_sums, columns = kernel.product(scaling, a, -1)
        marginal, drift = scaling * columns, -xp.min(move, axis=1)
        objective = xp.vecdot(b, move) - _mean_log(a, row_sums, self.limits.tiny)
        return Sweep(
            psi,
            self._step(marginal),
            distance1(marginal, b),
            objective,
            drift,
            scaling,
            row_sums,
            marginal,
            a,
            b,
        )

    def rescaled(self, psi: Array, count: int) -> Array:
        """``psi`` after ``count`` plain Sinkhorn steps, which need no safeguard and no report."""
        xp, scaling, reach = self.xp, self.absorb(psi).scaling, self.limits.reach
        assert self.kernel is not None
        wanted, least = self.b + self.limits.tiny, self.b * math.exp(-reach) + self.limits.tiny
        for _ in range(count):
            columns = self.kernel.product(scaling, self.a, -1)[1]
            scaling = wanted / xp.maximum(columns, least)
        return psi + xp.maximum(finite_or(xp.log(scaling), 0.0), -reach)

    def push(self, psi: Array, w: Array, roughly: bool = False) -> Array:
        """``Pᵀ w``, right to rounding, or ``roughly`` to the kernel's accuracy."""
        if self.kernel is not None and (roughly or self.kernel.exact):
            here = self.sweep(psi)
            size = self.xp.max(self.xp.abs(w), axis=1, keepdims=True)
            weights = ratio(ratio(w, size), here.row_sums)
            return size * here.scaling * self.kernel.product(None, weights, 0)[1]
        sums = self.cost.reduce(self.reg, psi + self.log_b, w=w[:, None, :])
        return sums.columns[:, 0, :]

    def log_sums(self, here: Sweep) -> Array:
        """The logs of the rows' sums before they are normalised."""
        assert self.kernel is not None
        top = self.xp.max(here.psi - self.anchor, axis=1, keepdims=True)
        return _log_sums(self.kernel.shift, here.row_sums, top)

    def round_trip(self, here: Sweep, x: Array, weights: Array) -> tuple[Array, Array]:
        """``row_sums * P x`` and ``Pᵀ diag(a) P x``, given ``weights = a / row_sums**2``."""
        assert self.kernel is not None
        rows, columns = self.kernel.product(here.scaling * x, weights, 1)
        return rows, here.scaling * columns

    @property
    def is_built(self) -> bool:
        return self.kernel is not None

    @property
    def is_local(self) -> bool:
        """Whether the kernel links only near bins, and so has a `correction`."""
        return self.kernel is not None and bool(self.kernel.flows or self.kernel.blocks)

    @property
    def width(self) -> float:
        """About the number of columns that a row sends its mass to."""
        if self._width is None:
            assert self.kernel is not None
            sums = self.kernel.product(1 + 0 * self.b, None, 0)[0]
            self._width = float(to_host(self.xp.max(self.xp.vecdot(self.a, sums), axis=0)))
        return self._width

    def _sparse(self, least: float) -> Sparse | None:
        if self.kernel is None or self.kernel.sparse is None:
            return None
        if least not in self._entries:
            self._entries[least] = self.kernel.sparse(least)
        return self._entries[least]

    @property
    def is_thin(self) -> bool:
        """Whether each row has so few entries that a sparse factor is a cheap direct solve."""
        if not (self.kernel and self.kernel.sparse):
            return False
        likely = self.is_stiff or self.range > _DEEP * self.reg
        return likely and self.width <= _THIN and self._sparse(_FAINT_LINK) is not None

    @property
    def has_groups(self) -> bool:
        return self.a.shape[0] == 1 and self._sparse(_GROUPED_LINK) is not None

    def correction(self, here: Sweep) -> Correction | None:
        """One on groups changes little with the potentials, and lasts as long as the kernel."""
        if self.is_thin and (entries := self._sparse(_FAINT_LINK)):
            least = max(1e-3 * float(to_host(here.error).min()), 1e-13)
            shares = shares_of(entries, to_host(here.scaling), least)
            return SparseFactor(shares, to_host(here.rows).ravel(), here.marginal)
        if self.kernel is None or self._correction is not None:
            return self._correction
        if self.kernel.flows:
            flows = self.kernel.flows(ratio(here.rows, here.row_sums))
            amounts = flows.amounts * to_host(here.scaling)[0, flows.columns]
            self._correction = CoarseCorrection(flows._replace(amounts=amounts))
        elif self.kernel.blocks:
            weights = ratio(ratio(here.rows, here.row_sums), here.row_sums)
            self._correction = BlockCorrection(
                self.kernel.blocks,
                here.marginal,
                lambda x: here.marginal * x - self.round_trip(here, x, weights)[1],
            )
        elif self.is_stiff and self.has_groups and (entries := self._sparse(_GROUPED_LINK)):
            shares, masses = shares_of(entries, to_host(here.scaling), 0.0), to_host(here.rows)[0]
            self._correction = CoarseCorrection(
                grouped(shares, masses, self.b.shape[1], self.width)
            )
        return self._correction

    def gram(self, here: Sweep) -> Array:
        """``Pᵀ diag(a) P`` as a matrix."""
        f, g = finite_or(-self.log_sums(here), -math.inf), here.psi + self.log_b
        floor = self.limits.lowest * 0.4  # no product of two entries is denormal
        halved = plain_weighting(f, g, self.xp.sqrt(here.rows))
        root = self.cost.explicit().weigh(self.reg, halved, floor)
        return root.mT @ root
