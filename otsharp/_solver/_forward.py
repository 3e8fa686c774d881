"""Find the potentials. Each driver is checked, and what it leaves undone goes on to a surer one.

1. A small problem is solved by one fused kernel, from start to end.
2. Any other takes a start, and then the steps of an `Attempt`.
3. The last resort follows the whole path from a large reg, solving each level to ``tol``.
"""

import math
from collections.abc import Callable

import numpy as np

from .._backends import WholeColumns, WholeNumbers, WholeOptions, WholeRows
from .._base.arrays import greatest, merge, take, to_host
from .._base.types import Array, Pair
from .._costs import Cost
from ._adjoint import Adjoint
from ._attempt import Attempt, Fit
from ._iterates import Settings
from ._operator import PlanOperator
from ._starts import start_cold, start_symmetric
from ._sums import CostSums
from ._unbalanced import Penalty, UnbalancedOperator

_FLATTEST = 1e-4  # the depth under which the fused kernel's rounding of psi swamps the cost
_DEEPEST = 1e250  # and over which its M / reg would be taken for a forbidden pair
_ROUGHEST = 1e-4  # the accuracy of a kernel, whatever tol is, since the gradient uses it too


def plan_operator(
    cost: Cost,
    masses: Pair[Array],
    reg: float,
    tol: float,
    penalty: Penalty | None,
    lightest: float,
) -> PlanOperator:
    """For masses that sum to 1. ``lightest`` is a bound under the columns', or 0."""
    a, b = masses
    accuracy = min(tol / 2, _ROUGHEST)
    if penalty:
        operator: PlanOperator = UnbalancedOperator(cost, a, b, reg, accuracy, penalty)
    else:
        operator = PlanOperator(cost, a, b, reg, accuracy)
    operator.log_least_mass = math.log(lightest) if lightest else None
    return operator


def find_potentials(
    operator: PlanOperator,
    settings: Settings,
    start: Array = None,
    guess: Array = None,
    symmetric: bool = False,
) -> Fit:
    """Solve, from the columns' log-scalings ``start`` if given.

    ``guess`` is for the adjoint, in case that is solved at the same time.
    """
    cost = operator.cost
    symmetric = symmetric and cost.backend.policy.symmetric_start
    origin = "warm" if start is not None else "symmetric" if symmetric else "cold"
    cost.backend.note("start", origin)
    fit = _by_whole_kernel(operator, start, guess, settings, symmetric)
    if fit is None:
        return _by_steps(operator, start, settings, symmetric)
    if greatest(fit.error) <= settings.tol:
        return fit

    def by_steps(part: PlanOperator, rest: Settings) -> Fit:
        return _by_steps(part, None, rest, symmetric)

    return _again("steps", fit, ~(fit.error <= settings.tol), settings, by_steps)


def _by_whole_kernel(
    operator: PlanOperator, start: Array, guess: Array, settings: Settings, symmetric: bool
) -> Fit | None:
    cost, reg = operator.cost, operator.reg
    backend = cost.backend
    if not (backend.steps and _FLATTEST <= cost.range / reg < _DEEPEST):
        return None
    source = cost.whole(operator.a.shape[0])
    if source is None:
        return None
    options = WholeOptions(
        inverse_reg=1 / reg,
        tol=settings.tol,
        stop_share=settings.stop_share,
        max_iter=settings.max_iter,
        kappa_a=operator.kappa.rows,
        kappa_b=operator.kappa.columns,
        marginal_floor=operator.marginal_floor,
        extra_range=(operator.potential_range - cost.range) / reg,
        warm=start is not None,
        symmetric=symmetric,
        adjoint_budget=settings.adjoint,
    )
    guess = None if guess is None else guess / reg
    on_rows, on_columns, numbers = backend.steps.solve_whole(
        source, operator.a, operator.b, start, guess, options
    )
    rows, columns = WholeRows(*on_rows), WholeColumns(*on_columns)
    on_host = to_host(numbers)
    error = on_host[WholeNumbers.error]
    passes = on_host[WholeNumbers.passes].astype(int)
    backend.note("route", "whole-problem kernel")
    backend.note("passes", "whole-problem kernel", greatest(passes))
    if settings.report is not None:
        settings.report(greatest(error))

    # The kernel has made the check too.
    wanted, levels = operator.marginals(rows.log_sums, columns.psi)
    sums = CostSums(
        log_sums=rows.log_sums,
        rows=rows.can_send,
        columns=columns.marginal,
        wanted=wanted,
        levels=levels,
        cost=numbers[WholeNumbers.value],
        shifts=Pair(rows.shift, columns.shift),
        excess=Pair(rows.excess, columns.excess),
    )
    adjoint = None
    if settings.adjoint:
        x, averaged = columns.adjoint, rows.averaged
        if operator.leak:  # as `solve_adjoint` leaves it
            mean = operator.xp.vecdot(columns.marginal, x)[:, None]
            x = (x - mean) / (1 + operator.kappa.columns)
            averaged = (averaged - mean) / (1 + operator.kappa.columns)
        adjoint = Adjoint(x, averaged, on_host[WholeNumbers.residual])
    return Fit(operator, columns.psi, sums, error, passes, adjoint)


def _by_steps(operator: PlanOperator, start: Array, settings: Settings, symmetric: bool) -> Fit:
    attempt = Attempt(operator, 0.0 * operator.b if start is None else start, settings)
    route = "fused steps" if attempt.backend.policy.fused else "generic steps"
    attempt.backend.note("route", route)
    if start is None:
        (start_symmetric if symmetric else start_cold)(attempt)
    fit, short = attempt.finish()
    return _again("whole path", fit, short, settings, _by_whole_path) if short.any() else fit


def _by_whole_path(operator: PlanOperator, settings: Settings) -> Fit:
    """From a depth of 4, so that Newton's method is always near the solution."""
    attempt = Attempt(operator, 0.0 * operator.b, settings)
    attempt.anneal(attempt.depth / 4, settings.tol / 2, must_finish=True)
    return attempt.finish()[0]


def _checked(operator: PlanOperator, psi: Array, n_iter: np.ndarray, settings: Settings) -> Fit:
    return Attempt(operator, psi, settings).check()._replace(n_iter=n_iter)


def _again(
    name: str,
    fit: Fit,
    short: np.ndarray,
    settings: Settings,
    driver: Callable[[PlanOperator, Settings], Fit],
) -> Fit:
    """Try the ``short`` items again with the passes that are left, and keep what is better."""
    operator, items = fit.operator, np.flatnonzero(short)
    if (budget := settings.max_iter - int(fit.n_iter[items].max())) <= 0:
        return fit
    operator.cost.backend.note("fallbacks", name)
    operator.release()
    second = driver(operator.take(items), settings._replace(max_iter=budget))
    second.operator.release()
    better = np.flatnonzero(second.error < np.nan_to_num(fit.error[items], nan=math.inf))
    psi = merge(fit.psi, items[better], take(second.psi, better)) if len(better) else fit.psi
    n_iter = merge(fit.n_iter, items, fit.n_iter[items] + second.n_iter)
    return _checked(operator, psi, n_iter, settings)
