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
from ._linear import Linear
from ._problem import Alignment
from ._quadratic import OnMoments, OnPlan, Quadratic, on_moments, quadratic_of
from ._sides import EXACT_FIT, Within, recovered, settled
from ._starts import descriptions, sampled
from ._steps import Point, Steps, entropy

_WORTHWHILE = 1e-3  # of `sharp`: the gain over the first start that another must promise
_START_TOL = 1e-3  # of the linear problem that gives a start
_TIE = 1e-12  # of the objective: the rounding by which two descents to one minimum differ
_SAMPLE_STARTS = 4  # which together take less than one step on all the points
# Steps enough, since a sample's moments are a few percent off anyway.
_ON_SAMPLE = Limits(tol=0.0, max_iter=30, keeps_plan=False)


class Best(NamedTuple):
    """One item's best descent."""

    outcome: Outcome
    place: int  # in that


class _Start(NamedTuple):
    point: Point
    penalty: np.ndarray  # reg times its entropy, or inf where it is no plan to compare with


def search(problem: Alignment, starts: int | None, limits: Limits) -> list[Best]:
    linear = Linear.of(problem)
    steps = Steps(_form(problem), linear)
    on_points, misfit = _on_points(problem, steps.form)
    if on_points is None:
        return _from_starts(steps, starts, limits)
    best = _from_starts(Steps(on_points, linear), starts, limits)
    if misfit <= EXACT_FIT:
        return best
    # Points that only nearly have the matrices' distances give no more than a start.
    return _from_near(steps, steps.of_plan(gathered(best, ITERATE_RESULT)), limits)


def _form(problem: Alignment) -> Quadratic:
    form = quadratic_of(problem, *problem.constants(), by_moments=problem.has_features)
    return form._replace(within=form.within.map(settled)) if isinstance(form, OnPlan) else form


def _on_points(problem: Alignment, form: Quadratic) -> tuple[OnMoments | None, float]:
    """Large matrices that are about squared distances, as those, and their misfit."""
    backend = problem.device.backend
    is_large = math.prod(problem.bins) >= backend.policy.recover_points_from
    if not isinstance(form, OnPlan) or form.linear or not is_large or problem.items > 1:
        return None, math.inf
    _, masses = problem.constants()
    (x, first), (y, second) = map(recovered, form.within, masses)
    if x is None or y is None:
        return None, math.inf
    backend.note("cost", "recovered points")
    return on_moments(Pair(x, y), masses, form.alpha, None), max(first, second)


def _from_starts(steps: Steps, starts: int | None, limits: Limits) -> list[Best]:
    problem = steps.linear.problem
    policy = problem.device.backend.policy
    has_init = problem.first_plan is not None or problem.first_cloud is not None
    is_large = isinstance(steps.form, OnMoments) and min(problem.bins) >= policy.gromov_samples_from
    if is_large and not has_init:
        return _by_sample(steps, starts or _SAMPLE_STARTS, limits)
    if starts or has_init:
        counts, to_the_end = np.full(problem.items, starts or 1), np.ones(problem.items, bool)
    else:
        counts, to_the_end = _usual_starts(problem)
    return _best(_descents(steps, limits, counts, to_the_end), problem.items)


def _usual_starts(problem: Alignment) -> tuple[np.ndarray, np.ndarray]:
    """`Policy.gromov_starts` for each item, by its own bins."""
    policy, xp = problem.device.backend.policy, problem.device.xp
    n, m = fetched([xp.sum(xp.astype(x > 0, x.dtype), axis=1) for x in problem.shares])
    counts, to_the_end = zip(*(policy.gromov_starts(int(pairs)) for pairs in n * m))
    return np.array(counts), np.array(to_the_end)


def _by_sample(steps: Steps, starts: int, limits: Limits) -> list[Best]:
    """Large clouds try their starts on a sample, whose moments are near the whole's."""
    problem = steps.linear.problem

    def sample_of(within: Within, side: Histograms) -> Histograms:
        return Histograms(sampled(within, side.shares), side.totals, side.batch)

    # At any reg, the simplex is the quickest on so few points.
    sample = replace(
        problem, masses=Pair(*map(sample_of, steps.form.within, problem.masses)), reg=0.0
    )
    counts, to_the_end = np.full(problem.items, starts), np.ones(problem.items, bool)
    outcomes = _descents(Steps(steps.form, Linear.of(sample)), _ON_SAMPLE, counts, to_the_end)
    moments = gathered(_best(outcomes, problem.items), ITERATE_RESULT)
    return _from_near(steps, steps.at(moments), limits)


def _from_near(steps: Steps, start: Point, limits: Limits) -> list[Best]:
    """From the minima of nearly the same problems."""
    items = start.z.shape[0]
    limits = limits._replace(is_near=True)
    descent = Descent(steps, start, np.full(items, math.inf), np.arange(items), limits)
    return _best(descent.run(), items)


def _from_cloud(steps: Steps, points: Array) -> tuple[_Start, np.ndarray]:
    """The plan between two clouds, and about its objective."""
    trial = steps.on(points, is_cloud=True, tol=_START_TOL, warm=None, last=None)
    # With entropy it is solved so roughly that it is no plan to compare with.
    penalty = np.full(points.shape[0], math.inf if steps.reg else 0.0)
    return _Start(trial.point, penalty), to_host(steps.sharp(trial.point) + trial.solved.penalty)


def _from_plan(steps: Steps, plan: Array) -> _Start:
    xp, linear = namespace(plan), steps.linear
    totals = xp.sum(plan, axis=(1, 2), keepdims=True)
    if not (xp.all(plan >= 0) and xp.all(totals > 0)):
        raise ValueError("init must be a plan, with some mass and no negative entry.")
    plan = plan / totals
    a, b = linear.shares
    error = to_host(norm1(xp.sum(plan, axis=2) - a) + norm1(xp.sum(plan, axis=1) - b))
    accuracy = linear.problem.accuracy
    is_feasible = error <= (accuracy.tol if steps.reg else 16 * accuracy.unmoved)
    plan = plan * linear.mass
    penalty = np.where(is_feasible, steps.reg * to_host(entropy(plan)), math.inf)
    return _Start(steps.of_plan(plan), penalty)


def _first_start(steps: Steps) -> _Start:
    """The user's, or else the product plan."""
    linear, problem = steps.linear, steps.linear.problem
    if problem.first_cloud is not None:
        return _from_cloud(steps, problem.first_cloud)[0]
    if problem.first_plan is not None:
        return _from_plan(steps, problem.first_plan)
    xp = problem.device.xp
    logs = to_host(sum(xp.vecdot(x, finite_or(xp.log(x), 0.0)) for x in linear.shares))
    return _Start(steps.product(), steps.reg * linear.totals * (logs + np.log(linear.totals) - 1))


def _descents(
    steps: Steps, limits: Limits, starts: np.ndarray, to_the_end: np.ndarray
) -> Iterator[Outcome]:
    """From so many ``starts`` for each item. Unless ``to_the_end``, one that lags gives up."""
    problem = steps.linear.problem
    items = problem.items

    # The first descent sets what the others must beat: after one step, and in the end.
    after_one_step, in_the_end = np.empty((2, items))
    first = _first_start(steps)
    for outcome in Descent(steps, first.point, first.penalty, np.arange(items), limits).run():
        after_one_step[outcome.ids] = [history[0] for history in outcome.histories]
        in_the_end[outcome.ids] = outcome.objective - _WORTHWHILE * abs(outcome.sharp)
        yield outcome
    after_one_step[to_the_end] = in_the_end[to_the_end] = math.inf

    # The others go in groups, each of which is one batch.
    pairs = items * math.prod(problem.bins)
    group = max(int(problem.device.backend.policy.starts_together // pairs), 1)
    most = int(starts.max())
    for k in range(1, most, group):
        ids = np.arange(k * items, min(k + group, most) * items)
        ids = ids[ids // items < starts[ids % items]]
        is_each_once = np.array_equal(ids % items, np.arange(items))
        own = steps if is_each_once else steps.take(ids % items)
        points = descriptions(own.form.within, own.linear.shares, seeds=ids // items - 1)
        start, objective = _from_cloud(own, points * (2 * own.form.alpha * own.linear.mass) ** 0.5)
        descent = Descent(own, start.point, start.penalty, ids, limits)
        # Finding the start took a step, so it is compared with the first descent after one.
        descent.keep(np.flatnonzero(objective < after_one_step[ids % items]))
        yield from descent.run(None if to_the_end.all() else np.tile(in_the_end, most))


def _is_better(new: Best, old: Best) -> bool:
    """Of two that differ only by rounding, the earlier start wins, as it would in any batch."""
    first, second = (float(x.outcome.objective[x.place]) for x in (new, old))
    if math.isclose(first, second, rel_tol=_TIE):
        return new.outcome.ids[new.place] < old.outcome.ids[old.place]
    return first < second


def _best(outcomes: Iterator[Outcome], items: int) -> list[Best]:
    best: dict[int, Best] = {}
    for outcome in outcomes:
        for place, item in enumerate((outcome.ids % items).tolist()):
            candidate = Best(outcome, place)
            if item not in best or _is_better(candidate, best[item]):
                best[item] = candidate
    return [best[item] for item in range(items)]


def gathered(best: list[Best], name: str) -> Array:
    """One of the outcomes' arrays, with each item's row from its own outcome."""
    outcomes = [*{id(x.outcome): x.outcome for x in best}.values()]
    firsts = dict(zip(map(id, outcomes), np.cumsum([0, *(len(x.ids) for x in outcomes)])))
    parts = [outcome.arrays[name] for outcome in outcomes]
    joined = parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts)
    return take(joined, np.array([firsts[id(x.outcome)] + x.place for x in best]))
