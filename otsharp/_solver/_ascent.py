"""Safeguarded ascent of the dual objective at one ``reg``.

A method proposes a step, one pass evaluates it, and it is accepted only if the objective does not
fall. Each method answers a rejection by moving towards Sinkhorn's step, which cannot be rejected.
`ascend_fused` is the same loop for Anderson's method, with its vector work in the backend's
kernels.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar, cast

import numpy as np

from .._backends import FusedRun, FusedSteps, tuning
from .._base.arrays import clamp, from_host, merge, namespace, precision, take, to_host
from .._base.types import Array
from .._costs import Cost
from ._iterates import DualProblem, Iterate
from ._operator import PlanOperator

Dual = TypeVar("Dual", bound=DualProblem)
Report = Callable[[float], None] | None
_PACE = 0.04  # passes for each digit and each root of the depth, on the quicker problems
_LONG_PASS = 1 << 25  # entries, from which one wasted pass costs a GPU more than a wait


class Ascent(NamedTuple):
    psi: Array
    error: np.ndarray
    passes: np.ndarray


class Method(ABC, Generic[Dual]):
    patience: int  # steps in which the error must halve, or the item has stalled

    @abstractmethod
    def propose(self, problem: Dual, here: Iterate, budget: int) -> tuple[Array, int]:
        """The step, and the passes that it took to find."""

    def accepts(self, here: Iterate, trial: Iterate) -> Array:
        noise = tuning.OBJECTIVE_NOISE * precision(here.psi).eps * (1 + here.drift)
        return trial.objective >= here.objective - noise

    @abstractmethod
    def observe(self, here: Iterate, trial: Iterate, accepted: Array) -> None: ...

    @abstractmethod
    def take(self, items: np.ndarray) -> Self: ...


def narrows(cost: Cost, busy: np.ndarray) -> bool:
    found = cost.backend.policy.narrows(len(busy), len(busy) - int(busy.sum()), cost.work)
    if found:
        cost.backend.note("route", "narrowed batch")
    return found


def is_due(operator: PlanOperator, run: FusedRun) -> bool:
    """Whether to read a fused run's errors now, for which the host must wait."""
    if run.due():
        return True
    skips = operator.kernel is not None and operator.kernel.skips
    return not skips and operator.cost.work * operator.a.shape[0] > _LONG_PASS


def _where(accepted: Array, trial: Iterate, here: Iterate) -> Iterate:
    xp = namespace(accepted)
    masks = {1: accepted, 2: accepted[:, None]}
    pairs = ((getattr(trial, x.name), getattr(here, x.name)) for x in dataclasses.fields(here))
    chosen = (old if new is old else xp.where(masks[new.ndim], new, old) for new, old in pairs)
    return type(here)(*chosen)


def ascend(
    problem: Dual,
    psi: Array,
    method: Method[Dual],
    target: np.ndarray,
    budget: int,
    report: Report = None,
) -> Ascent:
    """Step until each item's error is within its ``target`` or stalls, or ``budget`` is spent."""
    xp, policy, max_drift = namespace(psi), problem.cost.backend.policy, precision(psi).max_drift
    longest = max_drift / policy.check_every  # so that no drift goes unnoticed for too long
    goal = from_host(target, psi)
    passes = np.zeros(len(target), int)
    busy = np.ones(len(target), bool)
    milestone = np.full(len(target), np.inf)  # the error to get under,
    deadline = np.zeros(len(target), int)  # and by which step
    here = problem.sweep(psi)
    spent, counted, steps = 1, 0, 0
    while True:
        if steps % policy.check_every == 0 or spent >= budget:
            error = to_host(xp.where(here.drift > max_drift, -1.0, here.error))  # in one read
            if error.min() < 0:
                here = problem.absorb(here.psi)
                error = to_host(here.error)
            if report is not None:
                report(float(error.max()))
            passes += busy * (spent - counted)
            counted = spent
            advanced = error < milestone
            milestone[advanced] = error[advanced] / 2
            deadline[advanced] = steps + method.patience
            busy = (error > target) & (steps < deadline)
            if spent >= budget or not busy.any():
                return Ascent(here.psi, error, passes)
            if narrows(problem.cost, busy):
                items = np.flatnonzero(busy)
                problem.release()
                narrowed = problem.take(items), take(here.psi, items), method.take(items)
                rest = ascend(*narrowed, target[items], budget - spent, report)
                passes[items] += rest.passes
                psi = merge(here.psi, items, rest.psi)
                return Ascent(psi, merge(error, items, rest.error), passes)
        step, extra = method.propose(problem, here, budget - spent - 1)
        trial = problem.sweep(here.psi + clamp(step, -longest, longest))
        # An item that has finished goes along with the others, but must not get worse.
        closer = trial.error < here.error
        accepted = xp.where(here.error > goal, method.accepts(here, trial), closer)
        method.observe(here, trial, accepted)
        unanimous = not policy.waits and to_host(accepted).all()
        here = trial if unanimous else _where(accepted, trial, here)
        spent += 1 + extra
        steps += 1


def ascend_fused(
    operator: PlanOperator, psi: Array, target: np.ndarray, budget: int, report: Report = None
) -> Ascent:
    """`ascend` by Anderson's method, where the host only launches products and fused steps."""
    steps = cast(FusedSteps, operator.cost.backend.steps)
    masses = operator.a, operator.b
    run = steps.ascent(masses, psi, operator.kappa, operator.marginal_floor, target)
    kernel = operator.kernel or operator.build(psi)
    run.restart(operator.anchor, kernel.shift)
    depth = operator.potential_range / operator.reg
    run.expect(_PACE * -math.log(target.min()) * math.sqrt(depth))
    found, errors, passes = psi, np.empty(len(target)), np.zeros(len(target), int)
    items = np.arange(len(target))  # those that `run` still has
    spent = 0
    while True:
        if operator.kappa.rows:  # whose marginal is known only after the first half of the pass
            weights = run.weights(kernel.product(run.scaling, None, 0)[0])
            run.step(None, kernel.product(None, weights, 0)[1])
        else:
            run.step(*kernel.product(run.scaling, operator.a, -1))
        spent += 1
        if spent < budget and not is_due(operator, run):
            continue
        busy, drifted = run.busy(), run.drifted()
        over = spent >= budget or not busy.any()
        narrowing = not over and narrows(operator.cost, busy)
        if not (over or drifted or narrowing or report):
            continue
        psi, errors[items], passes[items] = run.found()
        found = psi if len(items) == len(target) else merge(found, items, psi)
        if report is not None:
            report(float(errors.max()))
        if drifted or narrowing:
            del kernel  # before the next is built
            operator.release()
        if over:
            return Ascent(found, errors, passes)
        if narrowing:
            kept = np.flatnonzero(busy)
            operator, psi, items = operator.take(kept), take(psi, kept), items[kept]
            run.keep(kept)
        if drifted or narrowing:
            kernel = operator.build(psi)
            run.restart(psi, kernel.shift)
