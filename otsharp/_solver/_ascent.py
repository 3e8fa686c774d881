"""Safeguarded ascent of the dual objective at one ``reg``."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from .._backends import FusedSteps
from .._base import Array, clamp, from_host, merge, take, to_host
from ._operator import PlanOperator, Sweep
from ._schur import worth_a_look, worth_narrowing
from ._steps import Anderson, Newton

_PACE = 0.04  # of the quicker problems, since a first look that is late may hide a drift


class Ascent(NamedTuple):
    psi: Array
    error: np.ndarray
    passes: np.ndarray


def _choose(operator: PlanOperator, accepted: Array, trial: Sweep, here: Sweep) -> Sweep:
    if not operator.cost.backend.waits and to_host(accepted).all():
        return trial
    masks = {1: accepted, 2: accepted[:, None]}
    pairs = ((getattr(trial, x.name), getattr(here, x.name)) for x in dataclasses.fields(here))
    return type(here)(
        *(old if new is old else operator.xp.where(masks[new.ndim], new, old) for new, old in pairs)
    )


def ascend_fused(
    operator: PlanOperator,
    psi: Array,
    target: np.ndarray,
    budget: int,
    report: Callable[[float], None] | None,
) -> Ascent:
    """`ascend` by Anderson's method, with the backend's fused steps."""
    backend, items, passes = operator.cost.backend, np.arange(len(target)), 0
    run = cast(FusedSteps, backend.steps).ascent(
        (operator.a, operator.b), psi, operator.rates, operator.faint, target
    )
    kernel, tilted = operator.kernel or operator.build(psi), bool(operator.rates.rows)
    run.restart(operator.anchor, kernel.shift)
    # An accelerated method gains a digit in a number of steps that goes as this root.
    run.expect(_PACE * -math.log(target.min()) * math.sqrt(operator.range / operator.reg))
    result = Ascent(psi, np.empty(len(target)), np.zeros(len(target), int))
    while True:
        if tilted:
            weights = run.weights(kernel.product(run.scaling, None, 0)[0])
            run.step(None, kernel.product(None, weights, 0)[1])
        else:
            run.step(*kernel.product(run.scaling, operator.a, -1))
        if (passes := passes + 1) < budget and not worth_a_look(operator, run):
            continue
        busy, drifted = run.busy(), run.drifted()
        over = passes >= budget or not busy.any()
        narrows = len(busy) > 1 and worth_narrowing(operator, busy)
        if not (over or drifted or narrows or report):
            continue
        psi, result.error[items], result.passes[items] = run.found()
        result = result._replace(
            psi=psi if len(items) == len(target) else merge(result.psi, items, psi)
        )
        if report is not None:
            report(float(result.error.max()))
        if over:
            if drifted:
                operator.release()
            return result
        if narrows:
            kept = np.flatnonzero(busy)
            operator.release()
            operator, psi, items = operator.take(kept), take(psi, kept), items[kept]
            run.keep(kept)
        if narrows or drifted:
            del kernel  # before the next is built
            kernel = operator.build(psi)
            run.restart(psi, kernel.shift)


def ascend(
    operator: PlanOperator,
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
    xp, reach, stride = operator.xp, operator.limits.reach, operator.cost.backend.check_every
    goal, noise = from_host(target, psi), 64 * operator.limits.eps
    passes, busy = np.zeros(len(target), int), np.ones(len(target), bool)
    milestone, deadline = np.full(len(target), np.inf), np.zeros(len(target), int)
    here, spent, counted, steps = operator.sweep(psi), 1, 0, 0
    while True:
        if steps % stride == 0 or spent >= budget:
            # A kernel too far from the potentials may have lost entries that now matter.
            error = to_host(xp.where(here.drift > reach, -1.0, here.error))
            if error.min() < 0:
                here = operator.absorb(here.psi)
                error = to_host(here.error)
            if report is not None:
                report(float(error.max()))
            passes, counted = passes + busy * (spent - counted), spent
            advanced = error < milestone
            milestone[advanced], deadline[advanced] = error[advanced] / 2, steps + method.patience
            busy = (error > target) & (steps < deadline)
            if spent >= budget or not busy.any():
                return Ascent(here.psi, error, passes)
            if len(busy) > 1 and worth_narrowing(operator, busy):
                items = np.flatnonzero(busy)
                operator.release()
                narrowed = operator.take(items), take(here.psi, items), method.take(items)
                rest = ascend(*narrowed, target[items], budget - spent, report)
                error = error.copy()
                error[items], passes[items] = rest.error, passes[items] + rest.passes
                return Ascent(merge(here.psi, items, rest.psi), error, passes)
        step, extra = method.propose(operator, here, budget - spent - 1)
        trial = operator.sweep(here.psi + clamp(step, -reach / stride, reach / stride))
        rose = method.stands(here, trial, noise)
        accepted = xp.where(here.error > goal, rose, trial.error < here.error)
        method.observe(here, trial, accepted)
        here = _choose(operator, accepted, trial, here)
        spent, steps = spent + 1 + extra, steps + 1
