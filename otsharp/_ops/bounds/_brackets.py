"""Three ways to the exact cost between proven bounds: a sort, the simplex, or lowering reg.

In the last, each level solves the entropic problem roughly. Its plan gives the upper bound, and its
sharp gradient, which is near the exact duals, the lower one. Their gap has three parts: the *bias*
that reg causes, the plan's marginal error, and rounding. The next level aims at the first two.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._base.arrays import finite_or, precision, take, to_host
from ..._base.types import Array, Pair
from ..._costs import Costs, offsets_on_host
from ..._inputs import EXACT, Line, Problem
from ..._solved import find_vertex, solve_duals, solve_transport
from ..._solver import Settings
from ._certificate import bounds_of, short_move
from ._lines import along

_FIRST = 128.0  # the cost's range over the first reg, which needs no annealing
_SCALING_FACTOR = 4.0  # at most, between two levels
_ADJOINT_TOL, _ADJOINT_PASSES = 1e-4, 200  # for the duals, which no bound relies on
_ROUGH = 1e-4  # the marginal error of a level, at most
_LOOSE = 1e-4  # the rtol under which the simplex is quicker at any size
_ROUNDED = 1e-8  # of a value or a short move: a gap that no entropic level would close further
_IN_USE = 1e6  # times reg or a short move: no dearer pair carries mass
_PATIENCE = 10  # levels in which the gap must shrink by a tenth


@dataclass(kw_only=True)
class Bracket:
    """On the host, at mass 1, and for the cost less its offset. Each has a row for each item."""

    lower: np.ndarray
    upper: np.ndarray
    value: np.ndarray  # the estimate between them
    rounding: np.ndarray  # the part of their gap that no solve could close
    reg: np.ndarray  # at which the entropic value is about as near
    potentials: np.ndarray | None = None  # at that reg, the rows' and then the columns'


def by_sorting(problem: Problem, line: Line, rtol: float) -> Bracket:
    cost = problem.cost
    value, error = along(line, problem.masses.map(lambda side: to_host(side.shares)))
    return Bracket(
        lower=np.maximum(value - error, 0),
        upper=value + error,
        value=value,
        rounding=2 * error,
        # The sharp value is over the exact one by at most reg times either entropy.
        reg=np.maximum(rtol * value, 1e-9 * (cost.range or 1.0)) / np.log(1 + min(cost.shape)),
    )


def by_simplex(problem: Problem, costs: Costs, rtol: float) -> Bracket | None:
    """If that is the quicker way, and rounding lets its bounds meet."""
    cost, like = problem.cost, problem.masses.rows.shares
    bins = sum(cost.shape)
    # Between forbidden pairs, rounding an entropic plan has too high a price.
    if bins > cost.backend.policy.simplex_bounds_up_to and rtol >= _LOOSE and not problem.forbids:
        return None
    vertex = find_vertex(problem, EXACT.default_max_iter)
    offset = offsets_on_host(cost, like)
    masses, duals = np.concatenate(vertex.masses, axis=1), finite_or(vertex.duals, 0.0)
    value = vertex.value - offset

    # Sums of `bins` terms, as in `_certificate.py`, and each dual is within a few roundings.
    noise = (32 + 2 * bins) * precision(like).eps
    rounding = noise * (np.vecdot(masses, abs(duals)) + abs(offset) + abs(value))
    if costs.entry_error:
        rounding += costs.entry_error(cost.range + abs(value).max())
    price = cost.range * (min(cost.shape) if problem.forbids else 1)
    lower = np.maximum(np.vecdot(masses, duals) - offset - rounding, 0.0)
    above = (vertex.error + noise) * price + rounding

    gap, wanted = value + above - lower, rtol * abs(vertex.value)
    if not (gap <= wanted).all():
        scale = np.maximum(abs(vertex.value), short_move(cost, like))
        if not (gap <= np.maximum(wanted, _ROUNDED * scale)).all():
            return None
    return Bracket(
        lower=lower,
        upper=value + above,
        value=np.maximum(value, lower),
        rounding=above + rounding,
        reg=np.ones(len(value)),
    )


class _Level(NamedTuple):
    reg: float
    tol: float = _ROUGH
    start: Pair[Array] | None = None


def _next_level(level: _Level, bias: np.ndarray, wanted: np.ndarray, price: np.ndarray) -> _Level:
    """The next level, given the part of each gap that reg causes and the gap that would do."""
    # That part is about in proportion to reg, until it falls much faster.
    share = float((0.7 * wanted / (bias + 1e-300)).min())
    step = 1.0 if share >= 1 else min(max(share, 1 / _SCALING_FACTOR), 0.7)
    tol = float((0.25 * np.maximum(wanted, bias * step / 16) / (price + 1e-300)).min())
    return _Level(level.reg * step, min(tol, level.tol / 2 if step == 1 else _ROUGH))


def _is_nothing(bias: np.ndarray, problem: Problem, price: np.ndarray, reg: float) -> np.ndarray:
    """Whether it is far under the rounding of any cost in use, as it is where the value is 0."""
    like = problem.masses.rows.shares
    tiny = precision(like).eps ** 2
    is_nothing = bias <= tiny * np.minimum(price, _IN_USE * reg)
    if is_nothing.any():  # the first reg may be that of a huge cost which no mass takes
        is_nothing &= bias <= tiny * _IN_USE * short_move(problem.cost, like)
    return is_nothing


def by_lowering_reg(problem: Problem, costs: Costs, rtol: float, settings: Settings) -> Bracket:
    like = problem.masses.rows.shares
    offset = offsets_on_host(problem.cost, like)
    eps = precision(like).eps
    count = len(offset)
    all_potentials = np.zeros((count, sum(problem.cost.shape)))
    best = Bracket(
        lower=np.zeros(count),
        upper=np.full(count, np.inf),
        value=np.zeros(count),
        rounding=np.zeros(count),
        reg=np.zeros(count),
        potentials=all_potentials,
    )

    items = np.arange(count)  # whose bounds have yet to meet
    wanted = np.zeros(count)  # the gaps that would do
    budget = settings.max_iter
    level = _Level((problem.cost.range or 1.0) / _FIRST)
    gaps_to_beat = np.full(2, np.inf)
    idle = 0
    while True:
        reg = level.reg
        rough = Settings(max(level.tol, 4 * eps), budget, settings.report)
        transport = solve_transport(replace(problem, reg=reg), rough, level.start)
        transport.settings = Settings(_ADJOINT_TOL, min(budget, _ADJOINT_PASSES), settings.report)
        duals, potentials = solve_duals(transport).on_supports, transport.start
        transport.fit.operator.release()
        budget -= max(int(transport.fit.n_iter.max()), 1)

        bounds = bounds_of(transport, duals, costs, wanted)
        lower = best.lower[items] = np.fmax(best.lower[items], bounds.lower)
        upper = best.upper[items] = np.fmin(best.upper[items], bounds.upper)
        bias = np.fmin(np.fmax(bounds.cost, lower), upper) - lower
        # A lower bound that rounding has spoiled says nothing, and then the plan is the best guess.
        best.value[items] = lower + np.where(bounds.rounding > bias, bias, bias / 2)
        best.rounding[items] = bounds.rounding
        best.reg[items] = reg
        all_potentials[items] = to_host(transport.xp.concat(potentials, axis=1))

        wanted = rtol * abs(best.value[items] + offset[items])
        # Where the range is mostly unused, the value improves even within the bounds' rounding.
        is_settled = (bias <= wanted) | _is_nothing(bias, problem, bounds.price, reg)
        enough = np.where(is_settled, np.maximum(wanted, 4 * bounds.rounding), wanted)
        is_open = ~(upper - lower <= enough)
        gaps = np.array([(upper - lower)[is_open].sum(), bias[is_open].sum()])
        idle = 0 if (gaps < gaps_to_beat).any() else idle + 1
        gaps_to_beat = np.where(gaps < gaps_to_beat, 0.9 * gaps, gaps_to_beat)
        if not is_open.any() or budget <= 0 or idle >= _PATIENCE:
            return best

        rest = np.flatnonzero(is_open)
        wanted = wanted[rest]
        level = _next_level(level, bias[rest], wanted, bounds.price[rest])
        plans_cost = float((lower + bias)[rest].max())
        if plans_cost < 1e-3 * level.reg < 1e-3 * reg:  # the range is that of costs not in use
            level = _Level(max(plans_cost, 1e-280 * problem.cost.range, 1e-290), level.tol)
        else:
            # The duals are where the potentials' tangent meets reg = 0.
            start = (x + (y - x) * (level.reg / reg) for x, y in zip(duals, potentials))
            level = _Level(level.reg, level.tol, Pair(*(take(x, rest) for x in start)))
        if len(rest) < len(items):
            items = items[rest]
            problem = problem.take(rest)
