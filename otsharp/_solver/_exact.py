"""Sums over the whole cost, from which the marginal error and every value come."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from .._backends import Logged
from .._base import Array, Pair, clamp, fetched, finite_or, full, fused, mean_size, namespace, ratio
from .._costs import Kernel
from ._operator import PlanOperator, Sweep

_READ_UP_TO = 1 << 16  # entries; a smaller cost is read again as quickly as its kernel


class Exact(NamedTuple):
    """What the whole cost tells about ``psi``. ``W`` is ``M`` less the two ``shifts``."""

    log_sums: Array  # of each row, before it is normalised
    rows: Array  # P 1, which is 0 where a row has nowhere to send mass
    columns: Array  # Tᵀ1
    wanted: Pair[Array]  # the marginals that the potentials call for. The rows have theirs
    levels: Pair[Array]  # as `PlanOperator.marginals` gives them
    cost: Array  # <T, M>
    shifts: Pair[Array]  # near the potentials, so that W is of the size of reg where T has mass
    excess: Pair[Array]  # (P⊙W) 1 and (T⊙W)ᵀ1
    shifted: bool  # whether the rows' shift was known. If not, it is 0
    error: float  # a bound on the relative error of the plan that all these are of


def exact_sums(operator: PlanOperator, psi: Array) -> Exact:
    return measured_sums(operator, psi, lambda sums: ())[0]


def measured_sums(
    operator: PlanOperator, psi: Array, measure: Callable[[Exact], Sequence[Array]]
) -> tuple[Exact, list[np.ndarray]]:
    """The sums, and on the host what ``measure`` makes of them. That takes one wait, as a rule."""
    kernel, reg = operator.kernel, operator.reg
    here = None if kernel is None else operator.sweep(psi)
    if (
        kernel
        and here
        and kernel.logged
        and operator.cost.work >= _READ_UP_TO
        and 8 * reg <= operator.cost.spread
    ):
        sums = _from_kernel(operator, kernel, kernel.logged, here)
        size = mean_size(here.wanted, psi)
        cost, size, drift, *measures = fetched([sums.cost, size, here.drift, *measure(sums)])
        # A value far under reg, or under the potentials, would lose its digits.
        noise = reg * (sums.error + 16 * operator.limits.eps * (1 + size))
        if ((cost * operator.accuracy > noise) & (drift <= operator.limits.reach)).all():
            return sums, measures
    sums = _from_cost(operator, psi, None if here is None else operator.log_sums(here))
    return sums, fetched(measure(sums))


def _from_cost(operator: PlanOperator, psi: Array, log_sums: Array | None) -> Exact:
    """``log_sums`` are the kernel's."""
    xp, cost, reg, g = operator.xp, operator.cost, operator.reg, psi + operator.log_b
    faithful = operator.kernel is not None and operator.kernel.exact
    if operator.rates.rows and not faithful:
        log_sums = cost.reduce(reg, g).log_sums
    wanted, levels = operator.marginals(0.0 * operator.a if log_sums is None else log_sums, psi)
    # Without a shift, the adjoint needs one more pass that is right to rounding.
    shifted, a = operator.kernel is not None and not faithful, wanted.rows
    phi = finite_or(-cast(Array, log_sums), 0.0) * reg if shifted else 0.0 * a
    # At a large reg, a potential may be mostly the solver's error.
    bound = operator.range * psi.shape[1]
    shifts = Pair(
        clamp(phi, -bound, bound) if reg > operator.range else phi, clamp(psi * reg, -bound, bound)
    )
    x = xp.stack([full(psi.shape, 1.0, psi), shifts.columns], axis=1)
    w = xp.stack([a, a * shifts.rows], axis=1) if shifted else a[:, None, :]
    log_sums, rows, costed, columns, costs = cost.reduce(reg, g, x, w)
    by_row = costed[:, 0, :] - rows[:, 1, :] - shifts.rows * rows[:, 0, :]
    by_column = costs[:, 0, :] - shifts.columns * columns[:, 0, :]
    excess = Pair(by_row, by_column - columns[:, 1, :] if shifted else by_column)
    sums = log_sums, rows[:, 0, :], columns[:, 0, :]
    return Exact(
        *sums, wanted, levels, xp.vecdot(a, costed[:, 0, :]), shifts, excess, shifted, cost.dropped
    )


@fused
def _row_factors(rows: Array, sums: Array) -> tuple[Array, Array, Array]:
    weights, logs = ratio(rows, sums), finite_or(namespace(sums).log(sums), 0.0)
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


def _from_kernel(operator: PlanOperator, kernel: Kernel, logged: Logged, here: Sweep) -> Exact:
    """Without reading the cost, where a stored kernel has all of it: W is -reg log(P / b)."""
    xp, reg, (multiply, error) = operator.xp, operator.reg, logged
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
    return Exact(*sums, wanted, levels, cost, shifts, Pair(by_row, by_column), True, error)
