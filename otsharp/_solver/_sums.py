"""Sums over the whole cost, from which the marginal error, every value and the adjoint start.

The kernel that the solver iterates on may have dropped entries, so these come from a pass over the
cost itself, or over a kernel that is known to have all of it.

The adjoint needs sums of T ⊙ M, but M may be far larger than the differences that matter. So they
are taken of the *excess* W = M - shifts_i - shifts_j, whose shifts are near the potentials. Then W
is of the size of reg wherever T has mass.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._backends import Logged
from .._base.arrays import clamp, finite_or, full, fused, mean_size, namespace, ratio
from .._base.fetcher import fetched
from .._base.types import Array, Pair
from .._costs import Kernel
from ._iterates import Sweep
from ._operator import PlanOperator

# The cost's range over reg, under which a kernel is so flat that only its last digits tell costs.
_LEAST_DEPTH = 8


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
    sums, _ = measured_sums(operator, psi, lambda sums: ())
    return sums


def measured_sums(
    operator: PlanOperator,
    psi: Array,
    measure: Callable[[CostSums], Sequence[Array]],
) -> tuple[CostSums, list[np.ndarray]]:
    """The sums, and on the host what ``measure`` makes of them. That takes one wait, as a rule."""
    kernel = operator.kernel
    if kernel is None:
        sums = _from_cost(operator, psi, None)
        return sums, fetched(measure(sums))

    backend = operator.cost.backend
    here = operator.sweep(psi)
    large = operator.cost.work >= backend.policy.check_on_kernel_from
    deep = _LEAST_DEPTH * operator.reg <= operator.cost.range
    if kernel.logged and large and deep:
        backend.note("cost", "checked on the kernel")
        sums = _from_kernel(operator, kernel, kernel.logged, here)
        psi_size = mean_size(here.wanted, psi)
        cost, psi_size, drift, *measures = fetched(
            [sums.cost, psi_size, here.drift, *measure(sums)]
        )
        # A value far under reg, or under the potentials, would lose its digits.
        noise = operator.reg * (sums.error + 16 * operator.limits.eps * (1 + psi_size))
        reliable = (cost * operator.accuracy > noise) & (drift <= operator.limits.max_drift)
        if reliable.all():
            return sums, measures
    sums = _from_cost(operator, psi, operator.log_sums(here))
    return sums, fetched(measure(sums))


def _from_cost(operator: PlanOperator, psi: Array, log_sums: Array | None) -> CostSums:
    """``log_sums`` are the kernel's, which are near enough to serve as the rows' shifts."""
    xp = operator.xp
    cost = operator.cost
    reg = operator.reg
    g = psi + operator.log_b
    lossless = operator.kernel is not None and operator.kernel.lossless
    if operator.kappa.rows and not lossless:
        # The rows' marginal depends on them, so they must be exact.
        log_sums = cost.reduce(reg, g).log_sums
    wanted, levels = operator.marginals(0.0 * operator.a if log_sums is None else log_sums, psi)
    a = wanted.rows

    # Without the rows' shifts, the adjoint needs one more pass that is right to rounding. That is
    # cheap on a lossless kernel.
    shifted = operator.kernel is not None and not lossless
    if shifted:
        assert log_sums is not None
        row_shifts = finite_or(-log_sums, 0.0) * reg
    else:
        row_shifts = 0.0 * a
    # At a large reg, a potential may be mostly the solver's error.
    bound = operator.potential_range * psi.shape[1]
    if reg > operator.potential_range:
        row_shifts = clamp(row_shifts, -bound, bound)
    shifts = Pair(rows=row_shifts, columns=clamp(psi * reg, -bound, bound))

    # One pass multiplies P and P⊙M by 1 and by the shifts, on both sides.
    x = xp.stack([full(psi.shape, 1.0, psi), shifts.columns], axis=1)
    w = xp.stack([a, a * shifts.rows], axis=1) if shifted else a[:, None, :]
    products = cost.reduce(reg, g, x, w)
    rows = products.rows[:, 0, :]
    columns = products.columns[:, 0, :]
    row_costs = products.rows_costed[:, 0, :]
    row_excess = row_costs - products.rows[:, 1, :] - shifts.rows * rows
    column_excess = products.columns_costed[:, 0, :] - shifts.columns * columns
    if shifted:
        column_excess = column_excess - products.columns[:, 1, :]
    return CostSums(
        log_sums=products.log_sums,
        rows=rows,
        columns=columns,
        wanted=wanted,
        levels=levels,
        cost=xp.vecdot(a, row_costs),
        shifts=shifts,
        excess=Pair(rows=row_excess, columns=column_excess),
        shifted=shifted,
        error=cost.dropped,
    )


@fused
def _row_factors(rows: Array, sums: Array) -> tuple[Array, Array, Array]:
    """The rows' scaling in T, ``log(row_sums)``, and minus their product."""
    weights = ratio(rows, sums)
    logs = finite_or(namespace(sums).log(sums), 0.0)
    return weights, logs, -weights * logs


@fused
def _column_factors(scaling: Array, log_b: Array) -> tuple[Array, Array]:
    """The tilt, and the scaling times it."""
    tilt = finite_or(namespace(scaling).log(scaling) - log_b, 0.0)
    return tilt, scaling * tilt


@fused
def _row_excess_and_shift(
    by_log: Array,
    by_kernel: Array,
    logs: Array,
    sums: Array,
    log_sums: Array,
    reg: float,
) -> tuple[Array, Array]:
    excess = reg * (logs - ratio(by_log + by_kernel, sums))
    shift = finite_or(-reg * log_sums, 0.0)
    return excess, shift


@fused
def _column_excess(
    by_log: Array,
    by_kernel: Array,
    tilt: Array,
    scaling: Array,
    marginal: Array,
    reg: float,
) -> Array:
    return -reg * (scaling * (by_log + by_kernel) + tilt * marginal)


def _from_kernel(operator: PlanOperator, kernel: Kernel, logged: Logged, here: Sweep) -> CostSums:
    """The sums without reading the cost, where a stored kernel has all of it.

    With the potentials as shifts, ``-W / reg = log(P / b) = log K + tilt_j - log(row_sums_i)``,
    where ``tilt = log(scaling / b)``. So its sums are one product with K log K, and one with K.
    """
    xp = operator.xp
    reg = operator.reg
    log_product, error = logged
    weights, logs, logged_weights = _row_factors(here.rows, here.row_sums)
    tilt, tilted_scaling = _column_factors(here.scaling, operator.log_b)
    rows_by_log, columns_by_log = log_product(here.scaling, weights)
    rows_by_kernel, columns_by_kernel = kernel.product(tilted_scaling, logged_weights, 0)

    log_sums = operator.log_sums(here)
    row_excess, row_shifts = _row_excess_and_shift(
        rows_by_log, rows_by_kernel, logs, here.row_sums, log_sums, reg
    )
    column_excess = _column_excess(
        columns_by_log, columns_by_kernel, tilt, here.scaling, here.marginal, reg
    )
    shifts = Pair(rows=row_shifts, columns=reg * here.psi)
    cost = xp.vecdot(here.rows, row_excess + shifts.rows) + xp.vecdot(here.marginal, shifts.columns)
    wanted, levels = operator.marginals(log_sums, here.psi)
    return CostSums(
        log_sums=log_sums,
        rows=xp.astype(here.row_sums > 0, logs.dtype),
        columns=here.marginal,
        wanted=wanted,
        levels=levels,
        cost=cost,
        shifts=shifts,
        excess=Pair(rows=row_excess, columns=column_excess),
        error=error,
    )
