"""Safeguarded ascent of the dual objective at one ``reg``."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._arrays import Array, clamp, from_host, merge, take, to_host
from .._costs import PlanOperator, Point
from ._schur import worth_narrowing
from ._steps import Anderson, Newton


class Ascent(NamedTuple):
    psi: Array
    error: np.ndarray
    passes: np.ndarray


def _choose(plan: PlanOperator, accepted: Array, trial: Point, point: Point) -> Point:
    if plan.cost.backend.check_every == 1 and to_host(accepted).all():
        return trial
    masks = {1: accepted, 2: accepted[:, None]}
    return Point(*(plan.xp.where(masks[new.ndim], new, old) for new, old in zip(trial, point)))


def ascend(
    plan: PlanOperator,
    psi: Array,
    method: Anderson | Newton,
    target: np.ndarray,
    budget: int,
    report: Callable[[float], None] | None = None,
) -> Ascent:
    """Step until each item is within its ``target`` or has stalled, or ``budget`` passes are spent.

    A step stands only if the dual objective does not fall. All else is decided on the host, from
    one read of the errors every few passes.
    """
    xp, reach, stride = plan.xp, plan.limits.reach, plan.cost.backend.check_every
    goal, noise = from_host(target, psi), 64 * plan.limits.eps
    passes, busy = np.zeros(len(target), int), np.ones(len(target), bool)
    milestone, deadline = np.full(len(target), np.inf), np.zeros(len(target), int)
    point, spent, counted, steps = plan.sweep(psi), 1, 0, 0
    while True:
        if steps % stride == 0 or spent >= budget:
            # A kernel too far from the potentials may have lost entries that now matter.
            error = to_host(xp.where(point.drift > reach, -1.0, point.error))
            if error.min() < 0:
                point = plan.absorb(point.psi)
                error = to_host(point.error)
            if report is not None:
                report(float(error.max()))
            passes, counted = passes + busy * (spent - counted), spent
            advanced = error < milestone
            milestone[advanced], deadline[advanced] = error[advanced] / 2, steps + method.patience
            busy = (error > target) & (steps < deadline)
            if spent >= budget or not busy.any():
                return Ascent(point.psi, error, passes)
            if len(busy) > 1 and worth_narrowing(plan, busy):
                items = np.flatnonzero(busy)
                plan.release()
                narrowed = plan.take(items), take(point.psi, items), method.take(items)
                rest = ascend(*narrowed, target[items], budget - spent, report)
                error = error.copy()
                error[items], passes[items] = rest.error, passes[items] + rest.passes
                return Ascent(merge(point.psi, items, rest.psi), error, passes)
        step, extra = method.propose(plan, point, budget - spent - 1)
        trial = plan.sweep(point.psi + clamp(step, -reach / stride, reach / stride))
        rose = trial.objective >= point.objective - noise * (1 + point.drift)
        accepted = xp.where(point.error > goal, rose, trial.error < point.error)
        method.observe(point, trial, accepted)
        point = _choose(plan, accepted, trial, point)
        spent, steps = spent + 1 + extra, steps + 1
