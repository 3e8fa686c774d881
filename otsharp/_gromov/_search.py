"""Descend from several starts, and keep each item's best. The result is a local minimum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from .._base.arrays import finite_or, from_host, namespace, norm1, take, to_host
from .._base.fetcher import fetched
from .._base.types import COLUMNS, SIDES, Array, Pair, Shape
from .._base.warnings import warn, warn_short
from .._costs import COST
from .._engine import Chunk, Field, Form, Quantity, parted, state_shape, variables
from .._inputs import Layout, Problem
from ._descent import Descent, Ending, Limits, Outcome
from ._kind import FIRST_CLOUD, FIRST_PLAN, GromovKind
from ._linear import Linear
from ._quadratic import OnMoments, OnPlan, Quadratic, on_moments, quadratic_of
from ._sides import EXACT_FIT, recovered, settled
from ._starts import descriptions, sampled
from ._steps import Point, Steps, entropy
from ._supports import Supports

_WORTHWHILE = 1e-3  # of `sharp`: the gain over the first start that another must promise
_START_TOL = 1e-3  # of the linear problem that gives a start
_TIE = 1e-12  # of the objective: the rounding by which two descents to one minimum differ
_SAMPLE_STARTS = 4  # which together take less than one step on all the points
_ON_SAMPLE = Limits(0.0, 30, False)  # steps enough, since its moments are a few percent off anyway


def state_shapes(layout: Layout) -> tuple[Shape, Shape]:
    """Of z, and of the linear cost."""
    kind = cast(GromovKind, layout.kind)
    if not kind.stores_moments(layout.cores):
        return (layout.batch + layout.cores[COST],) * 2
    features = cast(Shape, kind.features(layout.cores))
    return (*layout.batch, *features), (*layout.batch, sum(layout.bins), min(features))


def on_device(problem: Problem) -> Problem:
    """With the costs' arrays there once, and not again for each chunk."""
    with problem.device.scope():
        moved = {x: problem.device.receive(problem.arrays[x]) for x in problem.layout.kind.roles}
    return problem._replace(arrays={**problem.arrays, **moved})


def _form(chunk: Chunk) -> Quadratic:
    layout, nodes = chunk.problem.layout, variables(chunk, set())
    by_moments = cast(GromovKind, layout.kind).features(layout.cores) is not None
    form = quadratic_of(chunk, nodes, layout.masses.map(nodes.__getitem__), by_moments)
    return form._replace(within=form.within.map(settled)) if isinstance(form, OnPlan) else form


def _on_points(chunk: Chunk, form: Quadratic) -> tuple[OnMoments | None, float]:
    """Large matrices that are about squared distances, as those, and their misfit."""
    layout, backend = chunk.problem.layout, chunk.problem.device.backend
    large = math.prod(layout.bins) >= backend.policy.recover_points_from
    if not isinstance(form, OnPlan) or form.linear or not large or len(chunk.items) > 1:
        return None, math.inf
    masses = layout.masses.map(variables(chunk, set()).__getitem__)
    (x, first), (y, second) = map(recovered, form.within, masses)
    if x is None or y is None:
        return None, math.inf
    backend.note("cost", "recovered points")
    return on_moments(Pair(x, y), masses, form.alpha, None), max(first, second)


def _usual_starts(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    """`Policy.gromov_starts` for each item, by its own bins."""
    policy, xp = chunk.problem.device.backend.policy, chunk.xp
    n, m = fetched([xp.sum(xp.astype(x > 0, x.dtype), axis=1) for x in chunk.task.masses])
    starts, to_the_end = zip(*(policy.gromov_starts(int(pairs)) for pairs in n * m))
    return np.array(starts), np.array(to_the_end)


def _warn_of(endings: list[Ending], errors: np.ndarray, measure: str, limits: Limits) -> None:
    advice = {
        Ending.OUT_OF_STEPS: f"It took all of max_iter={limits.max_iter} steps: raise max_iter, "
        "reg or tol.",
        Ending.STALLED: "It can make no more progress at this precision: raise reg or tol. If reg "
        "is far under the squares of the costs, reg=0 gives about the same plan.",
    }
    for ending, remedy in advice.items():
        own = errors[[x is ending for x in endings]]
        warn_short("The Gromov descent", measure, own, limits.tol, remedy, len(endings))
    if count := endings.count(Ending.DWARFED):
        which = f" for {count} of {len(endings)} items" if len(endings) > 1 else ""
        warn(
            f"The Gromov descent may have missed a minimum{which}: some costs within a side are so "
            "much larger than the others that their rounding hides its gains. Leave distant points "
            "out, and give unreachable pairs a cost of a few times the largest other one."
        )


def _on_cloud(steps: Steps, points: Array) -> tuple[Point, np.ndarray, np.ndarray]:
    """The start, its penalty as a `Descent` takes that, and about its objective."""
    point, solved, _ = steps.on(points, True, _START_TOL, None, None)
    # With entropy it is solved so roughly that it is no plan to compare with.
    penalty = np.full(points.shape[0], math.inf if steps.linear.chunk.reg else 0.0)
    return point, penalty, to_host(steps.sharp(point) + solved.summary[1] - solved.summary[0])


def _from_near(steps: Steps, start: Point, limits: Limits) -> Iterator[Outcome]:
    """From the minima of nearly the same problems."""
    count = start.z.shape[0]
    limits = limits._replace(is_near=True)
    return Descent(steps, start, np.full(count, math.inf), np.arange(count), limits).run()


def _first(chunk: Chunk, steps: Steps) -> tuple[Point, np.ndarray]:
    """The user's start, or else the product plan."""
    xp, linear, extras = chunk.xp, steps.linear, chunk.problem.extras
    if FIRST_CLOUD in extras:
        return _on_cloud(steps, chunk.extra(FIRST_CLOUD))[:2]
    if FIRST_PLAN not in extras:
        logs = sum(xp.vecdot(x, finite_or(xp.log(x), 0.0)) for x in linear.shares)
        return steps.product(), chunk.reg * linear.totals * (
            to_host(logs) + np.log(linear.totals) - 1
        )
    plan = chunk.extra(FIRST_PLAN)
    totals = xp.sum(plan, axis=(1, 2), keepdims=True)
    if not (xp.all(plan >= 0) and xp.all(totals > 0)):
        raise ValueError("init must be a plan, with some mass and no negative entry.")
    plan = plan / totals
    off = sum(norm1(xp.sum(plan, axis=2 - (x is COLUMNS)) - linear.shares.on(x)) for x in SIDES)
    plan, slack = (
        plan * linear.mass,
        chunk.problem.tol if chunk.reg else chunk.simplex_limits[1] * 16,
    )
    penalty = np.where(to_host(off) <= slack, chunk.reg * to_host(entropy(plan)), math.inf)
    return steps.of_plan(plan), penalty


@dataclass(frozen=True, eq=False)
class Search(Field):
    """Both objectives, and the first three results of the last linear problem's `Summary`. Then
    whether it converged, the steps, z, the linear cost, and the rest of that summary.
    """

    starts: int | None
    tol: float | None
    max_iter: int
    exact: bool
    histories: dict[int, list[float]] = field(default_factory=dict)  # of each item, as it ends

    differentiable, wide = False, 7

    def shapes(self, layout: Layout) -> list[Shape]:
        state = state_shape(layout, self.exact)
        return [*[layout.batch] * 7, *state_shapes(layout), layout.batch, layout.batch, state]

    def posed(self, problem: Problem) -> Problem:
        return on_device(problem)

    def _outcomes(
        self, chunk: Chunk, steps: Steps, limits: Limits, starts: np.ndarray, to_the_end: np.ndarray
    ) -> Iterator[Outcome]:
        """The last two are as in `_usual_starts`. Item i's start k has the id k * items + i."""
        problem, count = chunk.problem, len(chunk.items)
        policy, pairs = problem.device.backend.policy, math.prod(problem.layout.bins)
        opening, bar = np.empty((2, count))
        for outcome in Descent(steps, *_first(chunk, steps), np.arange(count), limits).run():
            opening[outcome.ids] = [history[0] for history in outcome.histories]
            bar[outcome.ids] = outcome.numbers[0] - _WORTHWHILE * abs(outcome.numbers[1])
            yield outcome
        opening[to_the_end] = bar[to_the_end] = math.inf
        together, most = max(int(policy.starts_together // (count * pairs)), 1), int(starts.max())
        for first in range(1, most, together):
            ids = np.arange(first * count, min(first + together, most) * count)
            ids = ids[ids // count < starts[ids % count]]
            is_each_once = np.array_equal(ids % count, np.arange(count))
            own = steps if is_each_once else steps.take(ids % count)
            points = descriptions(own.form.within, own.linear.shares, ids // count - 1)
            weight = 2 * own.form.alpha * own.linear.mass
            start, penalty, objective = _on_cloud(own, points * weight**0.5)
            descent = Descent(own, start, penalty, ids, limits)
            # Finding the start took a step. If that has left it behind the first, it gives up.
            descent.keep(np.flatnonzero(objective < opening[ids % count]))
            yield from descent.run(None if to_the_end.all() else np.tile(bar, most))

    def _from_starts(self, chunk: Chunk, steps: Steps, limits: Limits) -> Iterator[Outcome]:
        """Large clouds try their starts on a sample, whose moments are near the whole's."""
        problem, count = chunk.problem, len(chunk.items)
        policy, bins, linear = problem.device.backend.policy, problem.layout.bins, steps.linear
        every = np.ones(count, bool)
        has_init = bool({FIRST_PLAN, FIRST_CLOUD} & {*problem.extras})
        is_large = isinstance(steps.form, OnMoments) and min(bins) >= policy.gromov_samples_from
        if is_large and not has_init:
            few = Pair(*map(sampled, steps.form.within, linear.shares))
            # At any reg, the simplex is the quickest on so few points.
            exact = Chunk(problem._replace(reg=0.0, regs=None), chunk.items, chunk.settings, None)
            sample = Steps(steps.form, Linear(exact, few, linear.totals))
            starts = np.full(count, self.starts or _SAMPLE_STARTS)
            found = self._outcomes(exact, sample, _ON_SAMPLE, starts, every)
            return _from_near(steps, steps.at(_gathered(_best(found, count))[0]), limits)
        if self.starts or has_init:
            return self._outcomes(chunk, steps, limits, np.full(count, self.starts or 1), every)
        return self._outcomes(chunk, steps, limits, *_usual_starts(chunk))

    def _search(self, chunk: Chunk, limits: Limits) -> Iterator[Outcome]:
        """Points that only nearly have the matrices' distances give no more than a start."""
        linear = Linear(chunk, chunk.task.masses, to_host(chunk.mass).astype(float))
        steps = Steps(_form(chunk), linear)
        on_points, misfit = _on_points(chunk, steps.form)
        if on_points is None:
            return self._from_starts(chunk, steps, limits)
        found = self._from_starts(chunk, Steps(on_points, linear), limits)
        if misfit <= EXACT_FIT:
            return found
        return _from_near(steps, steps.of_plan(_gathered(_best(found, 1))[0]), limits)

    def quantity(self, problem: Problem) -> Quantity:
        layout, xp = problem.layout, problem.device.xp
        tol = self.tol or problem.tol
        limits = Limits(
            tol, self.max_iter, not cast(GromovKind, layout.kind).stores_moments(layout.cores)
        )

        endings: dict[int, Ending] = {}

        def compute(chunk: Chunk) -> Iterator[Array]:
            supports = Supports(chunk)
            chosen = _best(self._search(supports.chunk, limits), len(chunk.items))
            for item, (outcome, place) in zip(chunk.items.tolist(), chosen):
                self.histories[item] = outcome.histories[place]
                endings[item] = outcome.endings[place]
            numbers = np.array([outcome.numbers[:, place] for outcome, place in chosen]).T
            numbers = from_host(numbers.copy(), chunk.mass)
            regularized, sharp, steps, error = (numbers[k, :] for k in range(4))
            z, cost, *summary, state = _gathered(chosen)
            z, cost, state = supports.restored(z, cost, state)
            summary = [xp.astype(x, sharp.dtype) for x in summary]
            yield from (sharp, regularized, *summary[:3], error, steps, z, cost, *summary[3:])
            yield parted(state, problem.rounding.double)

        def warned(errors: Array) -> Array:
            measure = "last step's relative gain" if self.exact else "last change in the plan"
            in_order = [endings[item] for item in range(layout.items)]
            _warn_of(in_order, to_host(errors), measure, limits)
            return from_host(np.array([1.0 * (x is Ending.CONVERGED) for x in in_order]), errors)

        forms = [Form(shape, wide=k >= 5) for k, shape in enumerate(self.shapes(layout))]
        forms[5] = forms[5]._replace(finish=warned)
        return Quantity(compute, forms, self.exact)


def _best(outcomes: Iterator[Outcome], count: int) -> list[tuple[Outcome, int]]:
    """For each item, the outcome with its least objective, and its place there.

    Of two that differ only by rounding, the earlier start wins, as it would in any other batch.
    """
    best: dict[int, tuple[tuple[float, int], Outcome, int]] = {}
    for outcome in outcomes:
        for place, rank in enumerate(zip(outcome.numbers[0].tolist(), outcome.ids.tolist())):
            old = best.setdefault(rank[1] % count, (rank, outcome, place))[0]
            if rank[1] < old[1] if math.isclose(rank[0], old[0], rel_tol=_TIE) else rank < old:
                best[rank[1] % count] = rank, outcome, place
    return [best[k][1:] for k in range(count)]


def _gathered(chosen: list[tuple[Outcome, int]]) -> list[Array]:
    """The arrays of each item, from its place in an outcome."""
    outcomes = [*{id(outcome): outcome for outcome, _ in chosen}.values()]
    firsts = dict(zip(map(id, outcomes), np.cumsum([0, *(len(x.ids) for x in outcomes)])))
    places = np.array([firsts[id(outcome)] + place for outcome, place in chosen])
    parts = zip(*(outcome.arrays for outcome in outcomes))
    return [take(x[0] if len(x) == 1 else namespace(x[0]).concat(x), places) for x in parts]
