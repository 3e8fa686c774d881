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
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from .._backends import FusedRun, tuning
from .._base.arrays import clamp, from_host, merge, namespace, precision, take, to_host
from .._base.types import Array
from .._costs import Cost
from ._iterates import DualProblem, Iterate
from ._operator import PlanOperator

Dual = TypeVar("Dual", bound=DualProblem)
Report = Callable[[float], None] | None
# The quicker problems take about _PACE · log(1 / tol) · √depth passes. Looking at the errors any
# earlier would only make the host wait.
_PACE = 0.04
_LONG_PASS = 1 << 25  # entries, from which one wasted pass costs a GPU more than a wait


class Ascent(NamedTuple):
    psi: Array
    error: np.ndarray
    passes: np.ndarray


class Method(ABC, Generic[Dual]):
    """A rule for steps, with what it remembers of each item."""

    patience: int  # steps in which the error must halve, or the item has stalled

    @abstractmethod
    def propose(self, problem: Dual, here: Iterate, budget: int) -> tuple[Array, int]:
        """The step, and the passes that it took to find."""

    def accepts(self, here: Iterate, trial: Iterate) -> Array:
        """For each item, whether the objective has fallen by no more than its rounding error."""
        noise = tuning.OBJECTIVE_NOISE * precision(here.psi).eps * (1 + here.drift)
        return trial.objective >= here.objective - noise

    @abstractmethod
    def observe(self, here: Iterate, trial: Iterate, accepted: Array) -> None:
        """Learn from the outcome of the last step."""

    @abstractmethod
    def take(self, items: np.ndarray) -> Self: ...


def _should_narrow(cost: Cost, busy: np.ndarray) -> bool:
    """Whether so many items have finished that it pays to go on with only the ``busy`` ones."""
    finished = len(busy) - int(busy.sum())
    narrows = cost.backend.policy.narrows(len(busy), finished, cost.work)
    if narrows:
        cost.backend.note("route", "narrowed batch")
    return narrows


def is_due(operator: PlanOperator, run: FusedRun) -> bool:
    """Whether to read a fused run's errors now, for which the host must wait."""
    if run.due():
        return True
    skips_finished = operator.kernel is not None and operator.kernel.skips
    return not skips_finished and operator.cost.work * operator.a.shape[0] > _LONG_PASS


def _where(accepted: Array, trial: Iterate, here: Iterate) -> Iterate:
    """``trial`` for the items that have accepted it, and ``here`` for the others."""
    xp = namespace(accepted)
    mask_by_ndim = {1: accepted, 2: accepted[:, None]}
    changes = {}
    for field in dataclasses.fields(here):
        new = getattr(trial, field.name)
        old = getattr(here, field.name)
        changes[field.name] = old if new is old else xp.where(mask_by_ndim[new.ndim], new, old)
    return type(here)(**changes)


def ascend(
    problem: Dual,
    psi: Array,
    method: Method[Dual],
    target: np.ndarray,
    budget: int,
    report: Report = None,
) -> Ascent:
    """Step until each item's error is within its ``target`` or stalls, or ``budget`` is spent."""
    xp = namespace(psi)
    policy = problem.cost.backend.policy
    max_drift = precision(psi).max_drift
    # Steps are short enough that those between two checks cannot outrun the kernel.
    longest_step = max_drift / policy.check_every
    device_target = from_host(target, psi)
    passes = np.zeros(len(target), int)
    busy = np.ones(len(target), bool)
    # An item has stalled unless its error gets under its milestone by its deadline, in steps.
    milestone = np.full(len(target), np.inf)
    deadline = np.zeros(len(target), int)

    here = problem.sweep(psi)
    spent = 1
    spent_at_last_check = 0
    steps = 0
    while True:
        if steps % policy.check_every == 0 or spent >= budget:
            # An error of -1 marks an item that needs a new kernel, so that one read tells both.
            error = to_host(xp.where(here.drift > max_drift, -1.0, here.error))
            if error.min() < 0:
                here = problem.absorb(here.psi)
                error = to_host(here.error)
            if report is not None:
                report(float(error.max()))
            passes[busy] += spent - spent_at_last_check
            spent_at_last_check = spent
            advanced = error < milestone
            milestone[advanced] = error[advanced] / 2
            deadline[advanced] = steps + method.patience
            busy = (error > target) & (steps < deadline)
            if spent >= budget or not busy.any():
                return Ascent(psi=here.psi, error=error, passes=passes)
            if _should_narrow(problem.cost, busy):
                items = np.flatnonzero(busy)
                problem.release()
                rest = ascend(
                    problem=problem.take(items),
                    psi=take(here.psi, items),
                    method=method.take(items),
                    target=target[items],
                    budget=budget - spent,
                    report=report,
                )
                passes[items] += rest.passes
                return Ascent(
                    psi=merge(here.psi, items, rest.psi),
                    error=merge(error, items, rest.error),
                    passes=passes,
                )

        step, step_passes = method.propose(problem, here, budget - spent - 1)
        trial = problem.sweep(here.psi + clamp(step, -longest_step, longest_step))
        # An item that has finished goes along with the others, but must not get worse.
        closer = trial.error < here.error
        accepted = xp.where(here.error > device_target, method.accepts(here, trial), closer)
        method.observe(here, trial, accepted)
        all_accepted = not policy.waits and to_host(accepted).all()
        here = trial if all_accepted else _where(accepted, trial, here)
        spent += 1 + step_passes
        steps += 1


def ascend_fused(
    operator: PlanOperator,
    psi: Array,
    target: np.ndarray,
    budget: int,
    report: Report = None,
) -> Ascent:
    """`ascend` by Anderson's method, where the host only launches products and fused steps."""
    steps = operator.cost.backend.steps
    assert steps is not None
    masses = operator.a, operator.b
    run = steps.ascent(masses, psi, operator.kappa, operator.marginal_floor, target)
    kernel = operator.kernel or operator.build(psi)
    run.restart(operator.anchor, kernel.shift)
    depth = operator.potential_range / operator.reg
    run.expect(_PACE * -math.log(target.min()) * math.sqrt(depth))

    # These are of the whole batch, while `run`, `operator` and `psi` have only the `items`.
    batch_psi = psi
    errors = np.empty(len(target))
    passes = np.zeros(len(target), int)
    items = np.arange(len(target))
    spent = 0
    while True:
        if operator.kappa.rows:
            # The rows' marginal depends on their sums, so the pass is made in two halves.
            weights = run.weights(kernel.product(run.scaling, None, 0)[0])
            run.step(None, kernel.product(None, weights, 0)[1])
        else:
            row_sums, columns = kernel.product(run.scaling, operator.a, -1)
            run.step(row_sums, columns)
        spent += 1
        if spent < budget and not is_due(operator, run):
            continue

        busy = run.busy()
        drifted = run.drifted()
        finished = spent >= budget or not busy.any()
        narrowing = not finished and _should_narrow(operator.cost, busy)
        needs_kernel = drifted or narrowing
        if not (finished or needs_kernel or report):
            continue

        psi, errors[items], passes[items] = run.found()
        batch_psi = psi if len(items) == len(target) else merge(batch_psi, items, psi)
        if report is not None:
            report(float(errors.max()))
        if needs_kernel:
            del kernel  # so that two are never in memory at once
            operator.release()
        if finished:
            return Ascent(psi=batch_psi, error=errors, passes=passes)
        if narrowing:
            remaining = np.flatnonzero(busy)
            operator = operator.take(remaining)
            psi = take(psi, remaining)
            items = items[remaining]
            run.keep(remaining)
        if needs_kernel:
            kernel = operator.build(psi)
            run.restart(psi, kernel.shift)
