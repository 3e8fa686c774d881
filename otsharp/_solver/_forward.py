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
from ._attempt import Attempt, Solved
from ._iterates import Settings
from ._operator import PlanOperator
from ._starts import start_cold, start_symmetric
from ._sums import CostSums
from ._unbalanced import Penalty, UnbalancedOperator

_FLATTEST = 1e-4  # the depth under which the fused kernel's rounding of psi swamps the cost
_DEEPEST = 1e250  # and over which its M / reg would be taken for a forbidden pair
_ROUGHEST = 1e-4  # the accuracy of a kernel, whatever tol is, since the gradient uses it too


def find_potentials(
    cost: Cost,
    masses: tuple[Array, Array],
    reg: float,
    start: Array,
    settings: Settings,
    penalty: Penalty | None = None,
    symmetric: bool = False,
    guess: Array = None,
    lightest: float = 0.0,
) -> Solved:
    """Solve a batch of problems of mass 1, from the columns' potentials ``start`` if given.

    ``guess`` is for the adjoint, in case that is solved at the same time. ``lightest`` is a bound
    under ``b``, if one is known.
    """
    arguments = cost, *masses, reg, min(settings.tol / 2, _ROUGHEST)
    operator = UnbalancedOperator(*arguments, penalty) if penalty else PlanOperator(*arguments)
    operator.log_least_mass = math.log(lightest) if lightest else None
    symmetric = symmetric and cost.backend.policy.symmetric_start
    origin = "warm" if start is not None else "symmetric" if symmetric else "cold"
    cost.backend.note("start", origin)
    solved = _by_whole_kernel(operator, start, guess, settings, symmetric)
    if solved is None:
        return _by_steps(operator, start, settings, symmetric)
    if greatest(solved.error) <= settings.tol:
        return solved
    short = ~(solved.error <= settings.tol)
    return _again(
        "steps", solved, short, settings, lambda x, rest: _by_steps(x, None, rest, symmetric)
    )


def _by_whole_kernel(
    operator: PlanOperator, start: Array, guess: Array, settings: Settings, symmetric: bool
) -> Solved | None:
    cost, reg, backend, xp = operator.cost, operator.reg, operator.cost.backend, operator.xp
    source = cost.whole(operator.a.shape[0]) if _FLATTEST <= cost.range / reg < _DEEPEST else None
    if source is None or not backend.steps:
        return None
    options = WholeOptions(
        1 / reg,
        settings.tol,
        settings.stop_share,
        settings.max_iter,
        *operator.kappa,
        marginal_floor=operator.marginal_floor,
        extra_range=(operator.potential_range - cost.range) / reg,
        warm=start is not None,
        symmetric=symmetric,
        adjoint=settings.adjoint,
    )
    guess = None if guess is None else guess / reg
    solve = backend.steps.solve_whole
    rows, columns, numbers = solve(source, operator.a, operator.b, start, guess, options)
    hosted = to_host(numbers)
    passes, error = hosted[WholeNumbers.passes].astype(int), hosted[WholeNumbers.error]
    if (most := int(greatest(passes))) > settings.max_iter:
        passes = np.minimum(passes, most := settings.max_iter)
    backend.note("route", "whole-problem kernel")
    backend.note("passes", "whole-problem kernel", most)
    if settings.report is not None:
        settings.report(greatest(error))
    # The kernel has made the check too. Those of its results that are costs are in units of reg.
    by_row, by_column = reg * rows, reg * columns
    psi, marginal = columns[WholeColumns.psi], columns[WholeColumns.marginal]
    live = xp.astype(rows[WholeRows.sums] > 0, rows.dtype)
    log_sums = rows[WholeRows.log_sums] + xp.log(live)
    wanted, levels = operator.marginals(log_sums, psi)
    shifts = Pair(-by_row[WholeRows.log_sums], by_column[WholeColumns.psi])
    excess = Pair(by_row[WholeRows.excess], by_column[WholeColumns.excess])
    value = reg * numbers[WholeNumbers.value]
    sums = CostSums(log_sums, live, marginal, wanted, levels, value, shifts, excess)
    adjoint = None
    if settings.adjoint:
        x, averaged = by_column[WholeColumns.adjoint], by_row[WholeRows.averaged]
        if operator.leak:  # as `solve_adjoint` leaves it
            mean = xp.vecdot(marginal, x)[:, None]
            x, averaged = ((z - mean) / (1 + operator.kappa.columns) for z in (x, averaged))
        adjoint = Adjoint(x, averaged, hosted[WholeNumbers.residual])
    return Solved(operator, psi, sums, error, passes, adjoint)


def _by_steps(operator: PlanOperator, start: Array, settings: Settings, symmetric: bool) -> Solved:
    attempt = Attempt(operator, 0.0 * operator.b if start is None else start, settings)
    route = "fused steps" if attempt.backend.policy.fused else "generic steps"
    attempt.backend.note("route", route)
    if start is None:
        (start_symmetric if symmetric else start_cold)(attempt)
    solved, short = attempt.finish()
    return _again("whole path", solved, short, settings, _by_whole_path) if short.any() else solved


def _by_whole_path(operator: PlanOperator, settings: Settings) -> Solved:
    """From a depth of 4, so that Newton's method is always near the solution."""
    attempt = Attempt(operator, 0.0 * operator.b, settings)
    attempt.anneal(attempt.depth / 4, settings.tol / 2, must_finish=True)
    return attempt.finish()[0]


def _checked(operator: PlanOperator, psi: Array, n_iter: np.ndarray, settings: Settings) -> Solved:
    return Attempt(operator, psi, settings).check()._replace(n_iter=n_iter)


def _again(
    name: str,
    solved: Solved,
    short: np.ndarray,
    settings: Settings,
    driver: Callable[[PlanOperator, Settings], Solved],
) -> Solved:
    """Try the ``short`` items again with the passes that are left, and keep what is better."""
    operator, items = solved.operator, np.flatnonzero(short)
    if (budget := settings.max_iter - int(solved.n_iter[items].max())) <= 0:
        return solved
    operator.cost.backend.note("fallbacks", name)
    operator.release()
    second = driver(operator.take(items), settings._replace(max_iter=budget))
    second.operator.release()
    better = np.flatnonzero(second.error < np.nan_to_num(solved.error[items], nan=math.inf))
    psi = merge(solved.psi, items[better], take(second.psi, better)) if len(better) else solved.psi
    n_iter = merge(solved.n_iter, items, solved.n_iter[items] + second.n_iter)
    return _checked(operator, psi, n_iter, settings)
