"""Sums over the whole cost, from which the marginal error, every value and the adjoint start.

The kernel that the solver iterates on may have dropped entries, so these come from a pass over the
cost itself, or over a kernel that is known to have all of it.

The adjoint needs sums of T ⊙ M, but M may be far larger than the differences that matter. So they
are taken of the *excess* W = M - shifts_i - shifts_j, whose shifts are near the potentials. Then W
is of the size of reg wherever T has mass.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from .._backends import Logged
from .._base.arrays import clamp, finite_or, full, fused, mean_size, namespace, ratio
from .._base.fetcher import fetched
from .._base.types import Array, Pair
from .._costs import Kernel
from ._operator import PlanOperator, Sweep


class CostSums(NamedTuple):
    log_sums: Array  # of each row, before it is normalised
    rows: Array  # P 1, which is 0 where a row has nowhere to send mass
    columns: Array  # Tᵀ1
    wanted: Pair[Array]  # the marginals that the potentials call for. The rows have theirs
    levels: Pair[Array]  # as `PlanOperator.marginals` gives them
    cost: Array  # <T, M>
    shifts: Pair[Array]
    excess: Pair[Array]  # (P⊙W) 1 and (T⊙W)ᵀ1
    shifted: bool = True  # whether the rows' shift was known. If not, it is 0
    error: float = 0.0  # a bound on the relative error of the plan that all these are of


def cost_sums(operator: PlanOperator, psi: Array) -> CostSums:
    return measured_sums(operator, psi, lambda sums: ())[0]


def measured_sums(
    operator: PlanOperator, psi: Array, measure: Callable[[CostSums], Sequence[Array]]
) -> tuple[CostSums, list[np.ndarray]]:
    """The sums, and on the host what ``measure`` makes of them. That takes one wait, as a rule."""
    kernel, reg, backend = operator.kernel, operator.reg, operator.cost.backend
    here = None if kernel is None else operator.sweep(psi)
    large = operator.cost.work >= backend.policy.check_on_kernel_from
    # In a nearly flat kernel, the cost is all in the last digits.
    if kernel and here and kernel.logged and large and 8 * reg <= operator.cost.range:
        backend.note("cost", "checked on the kernel")
        sums = _from_kernel(operator, kernel, kernel.logged, here)
        size = mean_size(here.wanted, psi)
        cost, size, drift, *measures = fetched([sums.cost, size, here.drift, *measure(sums)])
        # A value far under reg, or under the potentials, would lose its digits.
        noise = reg * (sums.error + 16 * operator.limits.eps * (1 + size))
        if ((cost * operator.accuracy > noise) & (drift <= operator.limits.max_drift)).all():
            return sums, measures
    sums = _from_cost(operator, psi, None if here is None else operator.log_sums(here))
    return sums, fetched(measure(sums))


def _from_cost(operator: PlanOperator, psi: Array, log_sums: Array | None) -> CostSums:
    """``log_sums`` are the kernel's, which are near enough to serve as the rows' shifts."""
    xp, cost, reg = operator.xp, operator.cost, operator.reg
    g = psi + operator.log_b
    lossless = operator.kernel is not None and operator.kernel.lossless
    if operator.kappa.rows and not lossless:  # whose marginal depends on them
        log_sums = cost.reduce(reg, g).log_sums
    wanted, levels = operator.marginals(0.0 * operator.a if log_sums is None else log_sums, psi)
    a = wanted.rows
    # Without the rows' shifts, the adjoint needs one more pass that is right to rounding.
    shifted = operator.kernel is not None and not lossless
    phi = finite_or(-cast(Array, log_sums), 0.0) * reg if shifted else 0.0 * a
    # At a large reg, a potential may be mostly the solver's error.
    bound = operator.potential_range * psi.shape[1]
    phi = clamp(phi, -bound, bound) if reg > operator.potential_range else phi
    shifts = Pair(phi, clamp(psi * reg, -bound, bound))
    # One pass multiplies P and P⊙M by 1 and by the shifts, on both sides.
    x = xp.stack([full(psi.shape, 1.0, psi), shifts.columns], axis=1)
    w = xp.stack([a, a * shifts.rows], axis=1) if shifted else a[:, None, :]
    found = cost.reduce(reg, g, x, w)
    rows, columns, row_costs = (x[:, 0, :] for x in (found.rows, found.columns, found.rows_costed))
    by_row = row_costs - found.rows[:, 1, :] - shifts.rows * rows
    by_column = found.columns_costed[:, 0, :] - shifts.columns * columns
    excess = Pair(by_row, by_column - found.columns[:, 1, :] if shifted else by_column)
    marginals = found.log_sums, rows, columns, wanted, levels
    return CostSums(*marginals, xp.vecdot(a, row_costs), shifts, excess, shifted, cost.dropped)


@fused
def _row_factors(rows: Array, sums: Array) -> tuple[Array, Array, Array]:
    weights = ratio(rows, sums)
    logs = finite_or(namespace(sums).log(sums), 0.0)
    return weights, logs, -weights * logs


@fused
def _column_factors(scaling: Array, log_b: Array) -> tuple[Array, Array]:
    tilt = finite_or(namespace(scaling).log(scaling) - log_b, 0.0)
    return tilt, scaling * tilt


@fused
def _by_row(
    first: Array, second: Array, logs: Array, sums: Array, log_sums: Array, reg: float
) -> tuple[Array, Array]:
    """The excess and the shift."""
    return reg * (logs - ratio(first + second, sums)), finite_or(-reg * log_sums, 0.0)


@fused
def _by_column(
    first: Array, second: Array, tilt: Array, scaling: Array, marginal: Array, reg: float
) -> Array:
    return -reg * (scaling * (first + second) + tilt * marginal)


def _from_kernel(operator: PlanOperator, kernel: Kernel, logged: Logged, here: Sweep) -> CostSums:
    """Without reading the cost, where a stored kernel has all of it.

    With the potentials as shifts, ``-W / reg = log(P / b) = log K + tilt_j - log(row_sums_i)``,
    where ``tilt = log(scaling / b)``. So its sums are one product with K log K, and one with K.
    """
    xp, reg = operator.xp, operator.reg
    multiply, error = logged
    weights, logs, logged_weights = _row_factors(here.rows, here.row_sums)
    tilt, tilted = _column_factors(here.scaling, operator.log_b)
    rows, columns = zip(multiply(here.scaling, weights), kernel.product(tilted, logged_weights, 0))
    log_sums = operator.log_sums(here)
    by_row, row_shifts = _by_row(rows[0], rows[1], logs, here.row_sums, log_sums, reg)
    by_column = _by_column(columns[0], columns[1], tilt, here.scaling, here.marginal, reg)
    shifts = Pair(row_shifts, reg * here.psi)
    cost = xp.vecdot(here.rows, by_row + shifts.rows) + xp.vecdot(here.marginal, shifts.columns)
    sums = log_sums, xp.astype(here.row_sums > 0, logs.dtype), here.marginal
    wanted, levels = operator.marginals(log_sums, here.psi)
    return CostSums(*sums, wanted, levels, cost, shifts, Pair(by_row, by_column), error=error)
