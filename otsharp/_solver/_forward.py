"""Find the potentials. Each way is checked, and what it leaves undone goes on to a surer one."""

import math
from collections.abc import Callable

import numpy as np

from .._backends import WholeOptions
from .._base import Array, Pair, merge, take, to_host
from .._costs import Cost
from ._adjoint import Adjoint
from ._exact import Exact
from ._operator import PlanOperator
from ._route import Route, Solved
from ._settings import Settings
from ._unbalanced import Penalty, UnbalancedOperator

_FLATTEST = 1e4  # reg over the cost's range, beyond which the potentials' rounding swamps the cost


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
    arguments = cost, *masses, reg, min(settings.tol / 2, 1e-4)
    operator = UnbalancedOperator(*arguments, penalty) if penalty else PlanOperator(*arguments)
    operator.rarest = math.log(lightest) if lightest else None
    solved = _by_whole_kernel(operator, start, guess, settings, symmetric)
    if solved is None:
        return _by_steps(operator, start, settings, symmetric)
    if solved.error.max() <= settings.tol:
        return solved
    return _again(
        solved,
        ~(solved.error <= settings.tol),
        settings,
        lambda part, rest: _by_steps(part, None, rest, symmetric),
    )


def _by_whole_kernel(
    operator: PlanOperator, start: Array, guess: Array, settings: Settings, symmetric: bool
) -> Solved | None:
    cost, reg, steps = operator.cost, operator.reg, operator.cost.backend.steps
    if not steps or not 1e-250 < cost.spread / reg < 1e250 or reg > _FLATTEST * cost.spread:
        return None
    if (source := cost.whole(operator.a.shape[0])) is None or (
        operator.leak and not settings.max_iter
    ):
        return None
    limits, extra = (
        (settings.tol, settings.aim, settings.max_iter),
        (operator.range - cost.spread) / reg,
    )
    options = WholeOptions(
        1 / reg,
        *limits,
        *operator.rates,
        operator.faint,
        extra,
        start is not None,
        symmetric,
        settings.adjoint,
    )
    rows, columns, numbers = steps.solve_whole(
        source, operator.a, operator.b, start, None if guess is None else guess / reg, options
    )
    xp, psi, (passes, error, _, residual) = operator.xp, columns[0], to_host(numbers)
    passes = np.minimum(passes.astype(int), settings.max_iter)
    if settings.report is not None:
        settings.report(float(error.max()))
    if operator.leak:
        route = Route(operator, psi, settings)
        route.n_iter = passes
        return route.check()
    live, zeros = rows[0] > 0, 0.0 * numbers[2]
    rows_reg, columns_reg = reg * rows[1:], reg * columns
    shifts, excess = Pair(-rows_reg[0], columns_reg[0]), Pair(rows_reg[1], columns_reg[2])
    sums = (
        xp.where(live, rows[1], -math.inf),
        xp.astype(live, psi.dtype),
        columns[1],
        Pair(operator.a, operator.b),
    )
    exact = Exact(*sums, Pair(zeros, zeros), reg * numbers[2], shifts, excess, True, 0.0)
    adjoint = Adjoint(columns_reg[3], rows_reg[2], residual) if settings.adjoint else None
    return Solved(operator, psi, exact, error, passes, adjoint)


def _by_steps(operator: PlanOperator, start: Array, settings: Settings, symmetric: bool) -> Solved:
    route = Route(operator, 0.0 * operator.b if start is None else start, settings)
    if start is None and symmetric:
        route.mirror()
    elif start is None:
        route.approach()
        route.warm_up()
    solved, short = route.finish()
    return _again(solved, short, settings, _surely) if short.any() else solved


def _surely(operator: PlanOperator, settings: Settings) -> Solved:
    """Follow the whole path from a large reg, where Newton's method stays near the solution."""
    route = Route(operator, 0.0 * operator.b, settings)
    route.anneal(operator.range / operator.reg / 4, settings.tol / 2, rescue=True)
    return route.finish()[0]


def _again(
    solved: Solved,
    short: np.ndarray,
    settings: Settings,
    attempt: Callable[[PlanOperator, Settings], Solved],
) -> Solved:
    """Try the ``short`` items again with the passes that are left, and keep what is better."""
    operator, items = solved.operator, np.flatnonzero(short)
    if (budget := settings.max_iter - int(solved.n_iter[items].max())) <= 0:
        return solved
    operator.release()
    second = attempt(operator.take(items), settings._replace(max_iter=budget))
    second.operator.release()
    better = np.flatnonzero(second.error < np.nan_to_num(solved.error[items], nan=math.inf))
    route = Route(
        operator,
        merge(solved.psi, items[better], take(second.psi, better)) if len(better) else solved.psi,
        settings,
    )
    route.n_iter = solved.n_iter.copy()
    route.n_iter[items] += second.n_iter
    return route.check()
