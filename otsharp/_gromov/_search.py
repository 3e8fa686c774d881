"""Descend from several starts, and keep each item's best. The result is a local minimum.

A descent has an *id*: that of item i from its start k is ``k * items + i``.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import finite_or, namespace, norm1, take, to_host
from .._base.fetcher import fetched
from .._base.types import Array, Pair
from .._inputs import Histograms
from ._descent import ITERATE_RESULT, Descent, Limits, Outcome
from ._linear import LinearProblems
from ._problem import Alignment
from ._quadratic import OnMoments, OnPlan, Quadratic, on_moments, quadratic_of
from ._sides import EXACT_FIT, Within, recover_points, with_symmetry
from ._starts import descriptions, sample_masses
from ._steps import Iterate, Stepper, entropy

_WORTHWHILE = 1e-3  # of `sharp`: the gain over the first start that another must promise
_START_TOL = 1e-3  # of the linear problem that gives a start
_FEASIBLE_ROUNDINGS = 16  # of the marginals, within which an exact plan is feasible
_TIE = 1e-12  # of the objective: the rounding by which two descents to one minimum differ
_SAMPLE_STARTS = 4  # which together take less than one step on all the points
# Steps enough, since a sample's moments are a few percent off anyway.
_ON_SAMPLE = Limits(tol=0.0, max_iter=30, keeps_plan=False)


class Best(NamedTuple):
    """One item's best descent."""

    outcome: Outcome
    place: int  # in that

    @property
    def id(self) -> int:
        return int(self.outcome.ids[self.place])

    @property
    def objective(self) -> float:
        return float(self.outcome.objective[self.place])


class _Start(NamedTuple):
    iterate: Iterate
    penalty: np.ndarray  # reg times its entropy, or inf where it is no plan to compare with


class _Budget(NamedTuple):
    """For each item."""

    starts: np.ndarray
    to_the_end: np.ndarray  # whether each is followed to its end, or else given up if it lags

    @classmethod
    def fixed(cls, starts: int, items: int) -> "_Budget":
        return cls(starts=np.full(items, starts), to_the_end=np.ones(items, bool))


def search(problem: Alignment, starts: int | None, limits: Limits) -> list[Best]:
    """``starts`` is their number for each item, or None to leave that to the policy."""
    linear = LinearProblems.of(problem)
    stepper = Stepper(_form(problem), linear)
    on_points, misfit = _on_points(problem, stepper.form)
    if on_points is None:
        return _from_starts(stepper, starts, limits)
    best = _from_starts(Stepper(on_points, linear), starts, limits)
    if misfit <= EXACT_FIT:
        return best
    # Points that only nearly have the matrices' distances give no more than a start.
    return _from_near(stepper, stepper.at_plan(gather(best, ITERATE_RESULT)), limits)


def _form(problem: Alignment) -> Quadratic:
    nodes, masses = problem.constants()
    form = quadratic_of(problem, nodes, masses, by_moments=problem.has_features)
    if isinstance(form, OnPlan):
        return form._replace(within=form.within.map(with_symmetry))
    return form


def _on_points(problem: Alignment, form: Quadratic) -> tuple[OnMoments | None, float]:
    """Large matrices that are about squared distances, as those, and their misfit."""
    backend = problem.device.backend
    is_large = math.prod(problem.bins) >= backend.policy.recover_points_from
    if not isinstance(form, OnPlan) or form.linear or not is_large or problem.items > 1:
        return None, math.inf
    _, masses = problem.constants()
    x, x_misfit = recover_points(form.within.rows, masses.rows)
    y, y_misfit = recover_points(form.within.columns, masses.columns)
    if x is None or y is None:
        return None, math.inf
    backend.note("cost", "recovered points")
    return on_moments(Pair(x, y), masses, form.alpha, across=None), max(x_misfit, y_misfit)


def _from_starts(stepper: Stepper, starts: int | None, limits: Limits) -> list[Best]:
    problem = stepper.linear.problem
    policy = problem.device.backend.policy
    has_init = problem.first_plan is not None or problem.first_cloud is not None
    is_large = (
        isinstance(stepper.form, OnMoments) and min(problem.bins) >= policy.gromov_samples_from
    )
    if is_large and not has_init:
        return _by_sample(stepper, starts or _SAMPLE_STARTS, limits)
    if starts or has_init:
        budget = _Budget.fixed(starts or 1, problem.items)
    else:
        budget = _usual_budget(problem)
    return _best(_descents(stepper, limits, budget), problem.items)


def _usual_budget(problem: Alignment) -> _Budget:
    """`Policy.gromov_starts` for each item, by its own bins."""
    policy, xp = problem.device.backend.policy, problem.device.xp
    n, m = fetched([xp.sum(xp.astype(x > 0, x.dtype), axis=1) for x in problem.shares])
    counts, to_the_end = zip(*(policy.gromov_starts(int(pairs)) for pairs in n * m))
    return _Budget(starts=np.array(counts), to_the_end=np.array(to_the_end))


def _by_sample(stepper: Stepper, starts: int, limits: Limits) -> list[Best]:
    """Large clouds try their starts on a sample, whose moments are near the whole's."""
    problem = stepper.linear.problem

    def sample_of(within: Within, side: Histograms) -> Histograms:
        return Histograms(sample_masses(within, side.shares), side.totals, side.batch)

    # At any reg, the simplex is the quickest on so few points.
    sample = replace(
        problem, masses=Pair(*map(sample_of, stepper.form.within, problem.masses)), reg=0.0
    )
    budget = _Budget.fixed(starts, problem.items)
    outcomes = _descents(Stepper(stepper.form, LinearProblems.of(sample)), _ON_SAMPLE, budget)
    moments = gather(_best(outcomes, problem.items), ITERATE_RESULT)
    return _from_near(stepper, stepper.at(moments), limits)


def _from_near(stepper: Stepper, start: Iterate, limits: Limits) -> list[Best]:
    """From the minima of nearly the same problems."""
    items = start.z.shape[0]
    limits = limits._replace(is_near=True)
    penalty = np.full(items, math.inf)
    descent = Descent(stepper, start, penalty, ids=np.arange(items), limits=limits)
    return _best(descent.run(), items)


def _from_cloud(stepper: Stepper, points: Array) -> tuple[_Start, np.ndarray]:
    """The plan between two clouds, and about its objective."""
    trial = stepper.solve_on_cost(points, is_cloud=True, tol=_START_TOL)
    # With entropy it is solved so roughly that it is no plan to compare with.
    penalty = np.full(points.shape[0], math.inf if stepper.reg else 0.0)
    objective = to_host(stepper.sharp(trial.iterate) + trial.solution.penalty)
    return _Start(trial.iterate, penalty), objective


def _from_plan(stepper: Stepper, plan: Array) -> _Start:
    xp, linear = namespace(plan), stepper.linear
    totals = xp.sum(plan, axis=(1, 2), keepdims=True)
    if not (xp.all(plan >= 0) and xp.all(totals > 0)):
        raise ValueError("init must be a plan, with some mass and no negative entry.")
    plan = plan / totals
    a, b = linear.shares
    error = to_host(norm1(xp.sum(plan, axis=2) - a) + norm1(xp.sum(plan, axis=1) - b))
    accuracy = linear.problem.accuracy
    is_feasible = error <= (accuracy.tol if stepper.reg else _FEASIBLE_ROUNDINGS * accuracy.unmoved)
    plan = plan * linear.mass
    penalty = np.where(is_feasible, stepper.reg * to_host(entropy(plan)), math.inf)
    return _Start(stepper.at_plan(plan), penalty)


def _first_start(stepper: Stepper) -> _Start:
    """The user's, or else the product plan."""
    linear, problem = stepper.linear, stepper.linear.problem
    if problem.first_cloud is not None:
        start, _ = _from_cloud(stepper, problem.first_cloud)
        return start
    if problem.first_plan is not None:
        return _from_plan(stepper, problem.first_plan)
    xp = problem.device.xp
    logs = to_host(sum(xp.vecdot(x, finite_or(xp.log(x), 0.0)) for x in linear.shares))
    penalty = stepper.reg * linear.totals * (logs + np.log(linear.totals) - 1)
    return _Start(stepper.at_product_plan(), penalty)


def _descents(stepper: Stepper, limits: Limits, budget: _Budget) -> Iterator[Outcome]:
    items = stepper.linear.problem.items

    # The first descent sets what the others must beat: after one step, and in the end.
    after_one_step = np.empty(items)
    in_the_end = np.empty(items)
    first = _first_start(stepper)
    for outcome in Descent(stepper, first.iterate, first.penalty, np.arange(items), limits).run():
        after_one_step[outcome.ids] = [history[0] for history in outcome.histories]
        in_the_end[outcome.ids] = outcome.objective - _WORTHWHILE * abs(outcome.sharp)
        yield outcome
    after_one_step[budget.to_the_end] = math.inf
    in_the_end[budget.to_the_end] = math.inf
    to_beat = None if budget.to_the_end.all() else np.tile(in_the_end, budget.starts.max())

    for ids in _later_ids(stepper.linear.problem, budget.starts):
        start_numbers, owners = np.divmod(ids, items)
        is_each_once = np.array_equal(owners, np.arange(items))
        group = stepper if is_each_once else stepper.take(owners)
        points = descriptions(group.form.within, group.linear.shares, seeds=start_numbers - 1)
        scale = (2 * group.form.alpha * group.linear.mass) ** 0.5  # to the units of a gradient
        start, objective = _from_cloud(group, points * scale)
        descent = Descent(group, start.iterate, start.penalty, ids, limits)
        # Finding the start took a step, so it is compared with the first descent after one.
        descent.keep(np.flatnonzero(objective < after_one_step[owners]))
        yield from descent.run(to_beat)


def _later_ids(problem: Alignment, starts: np.ndarray) -> Iterator[np.ndarray]:
    """The descents after each item's first, in groups, each of which is one batch."""
    items = problem.items
    pairs = items * math.prod(problem.bins)
    together = max(int(problem.device.backend.policy.starts_together // pairs), 1)
    most = int(starts.max())
    for first in range(1, most, together):
        ids = np.arange(first * items, min(first + together, most) * items)
        yield ids[ids // items < starts[ids % items]]


def _is_better(new: Best, old: Best) -> bool:
    """Of two that differ only by rounding, the earlier start wins, as it would in any batch."""
    if math.isclose(new.objective, old.objective, rel_tol=_TIE):
        return new.id < old.id
    return new.objective < old.objective


def _best(outcomes: Iterator[Outcome], items: int) -> list[Best]:
    best: dict[int, Best] = {}
    for outcome in outcomes:
        for place, item in enumerate((outcome.ids % items).tolist()):
            candidate = Best(outcome, place)
            if item not in best or _is_better(candidate, best[item]):
                best[item] = candidate
    return [best[item] for item in range(items)]


def gather(best: list[Best], name: str) -> Array:
    """One of the outcomes' arrays, with each item's row from its own outcome."""
    parts = []
    first_rows: dict[int, int] = {}  # of each outcome among the joined parts, by its identity
    rows = 0
    for outcome, _ in best:
        if id(outcome) not in first_rows:
            first_rows[id(outcome)] = rows
            parts.append(outcome.arrays[name])
            rows += len(outcome.ids)
    joined = parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts)
    return take(joined, np.array([first_rows[id(outcome)] + place for outcome, place in best]))
