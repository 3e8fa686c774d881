"""Descend from several starts, and keep each item's best. The result is a local minimum."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from .._base.arrays import finite_or, from_host, namespace, norm1, take, to_host
from .._base.types import COLUMNS, SIDES, Array, Pair, Shape
from .._base.warnings import warn_short
from .._costs import COST
from .._engine import Chunk, Field, Form, Quantity, parted, state_shape, variables
from .._inputs import Layout, Problem
from ._descent import Descent, Limits, Outcome
from ._kind import FIRST_CLOUD, FIRST_PLAN, GromovKind
from ._linear import Linear
from ._quadratic import OnMoments, OnPlan, Quadratic, on_moments, quadratic_of
from ._sides import recovered, settled
from ._starts import descriptions, sampled
from ._steps import Point, Steps, entropy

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
    problem, layout = chunk.problem, chunk.problem.layout
    kind, nodes = cast(GromovKind, layout.kind), variables(chunk, set())
    masses = layout.masses.map(nodes.__getitem__)
    form = quadratic_of(chunk, nodes, masses, kind.features(layout.cores) is not None)
    if not isinstance(form, OnPlan):
        return form
    large = math.prod(layout.bins) >= problem.device.backend.policy.recover_points_from
    if large and len(chunk.items) == 1 and not kind.across:
        points = [recovered(*pair, problem.rounding.eps) for pair in zip(form.within, masses)]
        if all(points):
            problem.device.backend.note(("cost", "recovered points", 0))
            return on_moments(Pair(*points), masses, kind.alpha, None)  # type: ignore[arg-type]
    return form._replace(within=form.within.map(settled))


def _on_cloud(steps: Steps, points: Array) -> tuple[Point, np.ndarray, np.ndarray]:
    """The start, its penalty as a `Descent` takes that, and about its objective."""
    point, solved, _ = steps.on(points, True, _START_TOL, None, None)
    # With entropy it is solved so roughly that it is no plan to compare with.
    penalty = np.full(points.shape[0], math.inf if steps.linear.chunk.reg else 0.0)
    return point, penalty, to_host(steps.sharp(point) + solved.summary[1] - solved.summary[0])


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
        self, chunk: Chunk, steps: Steps, limits: Limits, starts: int, to_the_end: bool
    ) -> Iterator[Outcome]:
        """Start k of item i has the id ``k * items + i``."""
        problem, count = chunk.problem, len(chunk.items)
        policy, pairs = problem.device.backend.policy, math.prod(problem.layout.bins)
        opening, bar = np.empty((2, count))
        for outcome in Descent(steps, *_first(chunk, steps), np.arange(count), limits).run():
            opening[outcome.ids] = [history[0] for history in outcome.histories]
            bar[outcome.ids] = outcome.numbers[0] - _WORTHWHILE * abs(outcome.numbers[1])
            yield outcome
        together = max(int(policy.starts_together // (count * pairs)), 1)
        for first in range(1, starts, together):
            ids = np.arange(first * count, min(first + together, starts) * count)
            own = steps if len(ids) == count else steps.take(ids % count)
            points = descriptions(own.form.within, own.linear.shares, ids // count - 1)
            weight = 2 * cast(GromovKind, problem.layout.kind).alpha * own.linear.mass
            start, penalty, objective = _on_cloud(own, points * weight**0.5)
            descent = Descent(own, start, penalty, ids, limits)
            if to_the_end:
                yield from descent.run()
            else:
                # Finding the start took a step. If that has left it behind the first, it gives up.
                descent.keep(np.flatnonzero(objective < opening[ids % count]))
                yield from descent.run(np.tile(bar, starts))

    def _search(self, chunk: Chunk, limits: Limits) -> Iterator[Outcome]:
        """Large clouds try their starts on a sample, whose moments are near the whole's."""
        problem, count = chunk.problem, len(chunk.items)
        policy, bins = problem.device.backend.policy, problem.layout.bins
        linear = Linear(chunk, chunk.task.masses, to_host(chunk.mass).astype(float))
        steps = Steps(_form(chunk), linear)
        usual, to_the_end = policy.gromov_starts(math.prod(bins))
        if {FIRST_PLAN, FIRST_CLOUD} & {*problem.extras}:
            usual = 1
        elif isinstance(steps.form, OnMoments) and min(bins) >= policy.gromov_samples_from:
            few = Pair(*map(sampled, steps.form.within, linear.shares))
            # At any reg, the simplex is the quickest on so few points.
            exact = Chunk(problem._replace(reg=0.0, regs=None), chunk.items, chunk.settings, None)
            sample = Steps(steps.form, Linear(exact, few, linear.totals))
            found = self._outcomes(exact, sample, _ON_SAMPLE, self.starts or _SAMPLE_STARTS, True)
            start = steps.at(_gathered(_best(found, count))[0])
            ids, limits = np.arange(count), limits._replace(is_near=True)
            return Descent(steps, start, np.full(count, math.inf), ids, limits).run()
        starts = self.starts or usual
        return self._outcomes(chunk, steps, limits, starts, to_the_end or bool(self.starts))

    def quantity(self, problem: Problem) -> Quantity:
        layout, xp = problem.layout, problem.device.xp
        tol = self.tol or problem.tol
        limits = Limits(
            tol, self.max_iter, not cast(GromovKind, layout.kind).stores_moments(layout.cores)
        )

        def compute(chunk: Chunk) -> Iterator[Array]:
            chosen = _best(self._search(chunk, limits), len(chunk.items))
            for item, (outcome, place) in zip(chunk.items.tolist(), chosen):
                self.histories[item] = outcome.histories[place]
            numbers = np.array([outcome.numbers[:, place] for outcome, place in chosen]).T
            numbers = from_host(numbers.copy(), chunk.mass)
            regularized, sharp, steps, error = (numbers[k, :] for k in range(4))
            z, cost, *summary, state = _gathered(chosen)
            summary = [xp.astype(x, sharp.dtype) for x in summary]
            yield from (sharp, regularized, *summary[:3], error, steps, z, cost, *summary[3:])
            yield parted(state, problem.rounding.double)

        def warned(errors: Array) -> Array:
            measure = "last step's relative gain" if self.exact else "last change in the plan"
            advice = f"It may take max_iter={self.max_iter} steps: raise max_iter, reg or tol."
            warn_short("The Gromov descent", measure, to_host(errors), tol, advice)
            return xp.astype(errors == 0, errors.dtype)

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
