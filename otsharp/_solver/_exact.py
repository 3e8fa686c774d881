"""Sums over the whole cost, from which the marginal error and every value come."""

from typing import NamedTuple, cast

from .._backends import Logged
from .._base import Array, Pair, clamp, finite_or, full, ratio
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
    kernel, reg = operator.kernel, operator.reg
    here = None if kernel is None else operator.sweep(psi)
    if (
        kernel
        and here
        and kernel.logged
        and operator.cost.work >= _READ_UP_TO
        and 8 * reg <= operator.cost.spread
    ):
        found = _from_kernel(operator, kernel, kernel.logged, here)
        if found is not None:
            return found
    return _from_cost(operator, psi, None if here is None else operator.log_sums(here))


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


def _from_kernel(
    operator: PlanOperator, kernel: Kernel, logged: Logged, here: Sweep
) -> Exact | None:
    """Without reading the cost, where a stored kernel has all of it: W is -reg log(P / b)."""
    xp, reg, (multiply, error) = operator.xp, operator.reg, logged
    weights, logs = ratio(here.rows, here.row_sums), finite_or(xp.log(here.row_sums), 0.0)
    tilt = finite_or(xp.log(here.scaling) - operator.log_b, 0.0)
    first = multiply(here.scaling, weights)
    second = kernel.product(here.scaling * tilt, -weights * logs, 0)
    by_row = reg * (logs - ratio(first[0] + second[0], here.row_sums))
    by_column = -reg * (here.scaling * (first[1] + second[1]) + tilt * here.marginal)
    log_sums = operator.log_sums(here)
    shifts = Pair(finite_or(-reg * log_sums, 0.0), reg * here.psi)
    cost = xp.vecdot(here.rows, by_row + shifts.rows) + xp.vecdot(here.marginal, shifts.columns)
    # A value far under reg, or under the potentials, would lose its digits.
    noise = reg * (
        error + 16 * operator.limits.eps * (1 + xp.vecdot(here.wanted, xp.abs(here.psi)))
    )
    if not xp.all((cost * operator.accuracy > noise) & (here.drift <= operator.limits.reach)):
        return None
    sums = log_sums, xp.astype(here.row_sums > 0, logs.dtype), here.marginal
    wanted, levels = operator.marginals(log_sums, here.psi)
    return Exact(*sums, wanted, levels, cost, shifts, Pair(by_row, by_column), True, error)
