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
from .._base import (
    Array,
    Pair,
    clamp,
    finite_or,
    full,
    namespace,
    norm1,
    precision,
    ratio,
    take,
    to_host,
)
from .._costs import Cost, Kernel
from ._two_level import CoarseCorrection

_READ_UP_TO = 1 << 16  # entries; a smaller cost is read again as quickly as its kernel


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
    """What the whole cost tells about ``psi``. ``W`` is ``M`` less the two ``shifts``."""

    log_sums: Array  # of each row, before it is normalised
    rows: Array  # P 1, which is 0 where a row has nowhere to send mass
    columns: Array  # Tᵀ1
    cost: Array  # <T, M>
    shifts: Pair[Array]  # near the potentials, so that W is of the size of reg where T has mass
    rows_excess: Array  # (P⊙W) 1
    columns_excess: Array  # (T⊙W)ᵀ1
    shifted: bool  # whether the rows' shift was known. If not, it is 0
    error: float  # a bound on the relative error of the plan that all these are of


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
        self._correction: CoarseCorrection | None = None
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
        self._kernel, self._last, self._correction, self._anchor = None, None, None, psi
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

    def push(self, psi: Array, w: Array, roughly: bool = False) -> Array:
        """``Pᵀ (a * w)``, right to rounding, or ``roughly`` to the kernel's accuracy."""
        if self._kernel is not None and (roughly or self._kernel.exact):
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

    @property
    def is_local(self) -> bool:
        """Whether the kernel links only near points, and so has a `correction`."""
        return self._kernel is not None and self._kernel.flows is not None

    def correction(self, here: Sweep) -> CoarseCorrection | None:
        """It changes little with the potentials, so one serves for as long as the kernel does."""
        if self._kernel is None or self._kernel.flows is None:
            return None
        if self._correction is None:
            flows = self._kernel.flows(ratio(self.a, here.row_sums))
            amounts = flows.amounts * to_host(here.scaling)[0, flows.columns]
            self._correction = CoarseCorrection(flows._replace(amounts=amounts))
        return self._correction

    def gram(self, here: Sweep) -> Array:
        """``Pᵀ diag(a) P`` as a matrix."""
        f, g = finite_or(-self.log_sums(here), -math.inf), here.psi + self.log_b
        floor = self.limits.lowest * 0.4  # no product of two entries is denormal
        halved = plain_weighting(f, g, self.xp.sqrt(self.a))
        root = self.cost.explicit().weigh(self.reg, halved, floor)
        return root.mT @ root

    def _in_cost(self, logs: Array) -> Array:
        # At a large reg, a potential may be mostly the solver's error.
        bound = self.cost.spread * self.b.shape[1]
        return clamp(logs * self.reg, -bound, bound)

    def exact(self, psi: Array) -> Exact:
        xp, a, here = self.xp, self.a, None if self._kernel is None else self.sweep(psi)
        if here is not None and (found := self._from_kernel(here)) is not None:
            return found
        shifted = here is not None and not (self._kernel and self._kernel.exact)
        phi = finite_or(-self.log_sums(here), 0.0) if here and shifted else 0.0 * a
        shifts = Pair(phi * self.reg, self._in_cost(psi))
        if shifted and self.reg > self.cost.spread:
            shifts = shifts._replace(rows=self._in_cost(phi))
        x = xp.stack([full(psi.shape, 1.0, psi), shifts.columns], axis=1)
        w = xp.stack([a, a * shifts.rows], axis=1) if shifted else a[:, None, :]
        log_sums, rows, costed, columns, costs = self.cost.reduce(self.reg, psi + self.log_b, x, w)
        excess = costs[:, 0, :] - shifts.columns * columns[:, 0, :]
        return Exact(
            log_sums,
            rows[:, 0, :],
            columns[:, 0, :],
            xp.vecdot(a, costed[:, 0, :]),
            shifts,
            costed[:, 0, :] - rows[:, 1, :] - shifts.rows * rows[:, 0, :],
            excess - columns[:, 1, :] if shifted else excess,
            shifted,
            self.cost.dropped,
        )

    def _from_kernel(self, here: Sweep) -> Exact | None:
        """Without reading the cost, where a stored kernel has all of it: W is -reg log(P / b)."""
        xp, kernel, reg = self.xp, self._kernel, self.reg
        if (
            kernel is None
            or kernel.logged is None
            or self.cost.work < _READ_UP_TO
            or 8 * reg > self.cost.spread
        ):
            return None
        multiply, error = kernel.logged
        live, weights = here.row_sums > 0, ratio(self.a, here.row_sums)
        logs, tilt = (
            finite_or(xp.log(here.row_sums), 0.0),
            finite_or(xp.log(here.scaling) - self.log_b, 0.0),
        )
        rows, columns = (
            x + y
            for x, y in zip(
                multiply(here.scaling, weights),
                kernel.product(here.scaling * tilt, -weights * logs, 0),
            )
        )
        log_sums, rows = self.log_sums(here), reg * (logs - ratio(rows, here.row_sums))
        shifts = Pair(finite_or(-reg * log_sums, 0.0), reg * here.psi)
        cost = xp.vecdot(self.a, rows + shifts.rows) + xp.vecdot(here.marginal, shifts.columns)
        # A value far under reg, or under the potentials, would lose its digits.
        noise = reg * (error + 16 * self.limits.eps * (1 + xp.vecdot(self.b, xp.abs(here.psi))))
        if not xp.all((cost * self.accuracy > noise) & (here.drift <= self.limits.reach)):
            return None
        columns = -reg * (here.scaling * columns + tilt * here.marginal)
        return Exact(
            log_sums,
            xp.astype(live, rows.dtype),
            here.marginal,
            cost,
            shifts,
            rows,
            columns,
            True,
            error,
        )
