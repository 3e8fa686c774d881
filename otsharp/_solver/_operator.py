"""The plan at given potentials, which is all that the solver and the adjoint know of a cost.

The unknown is the columns' potential ``psi``, in units of reg. The rows' is always the one that
makes their marginal exact: ``T = diag(a) P`` with ``P = softmax_j(psi_j + log b_j - M_ij / reg)``.
``psi`` is finite at empty bins, and nothing is divided by a mass.
"""

import copy
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._backends import plain_weighting
from .._base import Array, clamp, finite_or, full, namespace, norm1, precision, ratio, take, to_host
from .._costs import Cost, Kernel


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


class Exact(NamedTuple):
    """What one pass over the cost itself tells about ``psi``."""

    log_sums: Array  # of each row, before it is normalised
    rows: Array  # P 1, which is 0 where a row has nowhere to send mass
    rows_costed: Array  # (P⊙M) 1
    rows_shifted: Array  # P shift
    columns: Array  # Tᵀ1
    columns_costed: Array  # (T⊙M)ᵀ1


class PlanOperator:
    """A batch of problems at one ``reg``, with a kernel of the given ``accuracy``."""

    def __init__(self, cost: Cost, a: Array, b: Array, reg: float, accuracy: float) -> None:
        self.cost, self.a, self.b, self.reg, self.accuracy = cost, a, b, reg, accuracy
        self.xp = xp = namespace(a)
        self.limits = limits = precision(a)
        self.log_b = xp.log(b)
        self._wanted = b + limits.tiny
        self._least_marginal = b * math.exp(-limits.reach) + limits.tiny
        self._kernel: Kernel | None = None
        self._anchor: Array = None
        self._last: Sweep | None = None
        self._rarest: float | None = None

    def release(self) -> None:
        """Give up the kernel. It must go whenever the potentials move on without it."""
        self._kernel = None

    def at(self, reg: float, accuracy: float) -> "PlanOperator":
        """The same problems at another ``reg``. This operator gives up its kernel's memory."""
        self.release()
        other = copy.copy(self)
        other.reg, other.accuracy = reg, accuracy
        return other

    def take(self, items: np.ndarray) -> "PlanOperator":
        """Some of the problems."""
        a, b = take(self.a, items), take(self.b, items)
        return PlanOperator(self.cost.take(items), a, b, self.reg, self.accuracy)

    def absorb(self, psi: Array) -> Sweep:
        """Build the kernel at ``psi``, and sweep there."""
        if self._rarest is None:
            self._rarest = float(to_host(self.xp.min(finite_or(self.log_b, 0.0), axis=(0, 1))))
        # What is dropped under this floor is at most `accuracy` of any row or column.
        floor = math.log(self.accuracy) + self._rarest - 1
        self._kernel, self._last, self._anchor = None, None, psi
        self._kernel = self.cost.kernel(self.reg, psi + self.log_b, self.a, self.accuracy, floor)
        return self.sweep(psi)

    def sweep(self, psi: Array) -> Sweep:
        if self._kernel is None:
            return self.absorb(psi)
        if self._last is not None and self._last.psi is psi:
            return self._last
        xp, move = self.xp, psi - self._anchor
        move = move - xp.max(move, axis=1, keepdims=True)
        scaling = xp.exp(move)
        row_sums, columns = self._kernel.product(scaling, self.a, -1)
        marginal = scaling * columns
        self._last = Sweep(
            psi,
            scaling=scaling,
            row_sums=row_sums,
            marginal=marginal,
            residual=xp.log(self._wanted / xp.maximum(marginal, self._least_marginal)),
            error=norm1(marginal - self.b),
            objective=xp.vecdot(self.b, move)
            - xp.vecdot(self.a, xp.log(row_sums + self.limits.tiny)),
            drift=-xp.min(move, axis=1),
        )
        return self._last

    def rescaled(self, psi: Array, count: int) -> Array:
        """``psi`` after ``count`` plain Sinkhorn steps, which need no safeguard and no report."""
        xp, scaling, reach = self.xp, self.absorb(psi).scaling, self.limits.reach
        assert self._kernel is not None
        for _ in range(count):
            columns = self._kernel.product(scaling, self.a, -1)[1]
            scaling = self._wanted / xp.maximum(columns, self._least_marginal)
        return psi + xp.maximum(finite_or(xp.log(scaling), 0.0), -reach)

    def push(self, psi: Array, w: Array) -> Array:
        """``Pᵀ (a * w)``, right to rounding."""
        if self._kernel is not None and self._kernel.exact:
            here = self.sweep(psi)
            size = self.xp.max(self.xp.abs(w), axis=1, keepdims=True)
            weights = ratio(self.a * ratio(w, size), here.row_sums)
            return size * here.scaling * self._kernel.product(None, weights, 0)[1]
        sums = self.cost.reduce(self.reg, psi + self.log_b, w=(self.a * w)[:, None, :])
        return sums.columns[:, 0, :]

    def log_sums(self, here: Sweep) -> Array:
        """The logs of the rows' sums before they are normalised."""
        assert self._kernel is not None
        top = self.xp.max(here.psi - self._anchor, axis=1, keepdims=True)
        return self._kernel.shift + self.xp.log(here.row_sums) + top

    def round_trip(self, here: Sweep, x: Array, weights: Array) -> tuple[Array, Array]:
        """``row_sums * P x`` and ``Pᵀ diag(a) P x``, given ``weights = a / row_sums**2``."""
        assert self._kernel is not None
        rows, columns = self._kernel.product(here.scaling * x, weights, 1)
        return rows, here.scaling * columns

    def gram(self, here: Sweep) -> Array:
        """``Pᵀ diag(a) P`` as a matrix."""
        f, g = finite_or(-self.log_sums(here), -math.inf), here.psi + self.log_b
        floor = self.limits.lowest * 0.4  # no product of two entries is denormal
        halved = plain_weighting(f, g, self.xp.sqrt(self.a))
        root = self.cost.explicit().weigh(self.reg, halved, floor)
        return root.mT @ root

    def shift(self, psi: Array) -> Array:
        """The columns' potential in the cost's units, the sharp gradient's limit at small reg."""
        # At a large reg it may be mostly the solver's error.
        bound = self.cost.spread * psi.shape[1]
        return clamp(psi * self.reg, -bound, bound)

    def exact(self, psi: Array) -> Exact:
        x = self.xp.stack([full(psi.shape, 1.0, psi), self.shift(psi)], axis=1)
        log_sums, rows, costed, *columns = self.cost.reduce(
            self.reg, psi + self.log_b, x, self.a[:, None, :]
        )
        return Exact(
            log_sums,
            rows[:, 0, :],
            costed[:, 0, :],
            rows[:, 1, :],
            *(part[:, 0, :] for part in columns),
        )
