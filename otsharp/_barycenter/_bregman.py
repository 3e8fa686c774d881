"""The regularized barycenter under positive weights, by iterative Bregman projections.

That is Benamou, Carlier, Cuturi, Nenna and Peyré (2015). Each input k of weight w_k is the rows of
a `PlanOperator`, whose columns are the barycenter's n bins, with a potential psi_k (n). The dual is

    maximise -Σ_k w_k <input_k, log_sums_k>        subject to Σ_k w_k psi_k = 0

A projection makes all the columns' marginals their geometric mean, which is block ascent on it.
Stacked, the potentials are the psi of one `DualProblem`, so the solver anneals, accelerates and
safeguards the projections as it does Sinkhorn's iteration.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._backends import tuning
from .._base.arrays import device_of, full, namespace, precision, to_host
from .._base.memory import require_memory
from .._base.types import Array
from .._policy import Stage
from .._solved import Support
from .._solver import Anderson, Ascent, Continuation, Iterate, PlanOperator, Settings, ascend
from ._dual import MARGINAL_FLOOR, Check, DebiasedDual, Dual, DualIterate, Record
from ._objective import debiasing_terms
from ._problem import Averages, Barycenters, Limits, Report
from ._whole import project_whole

# A smooth debiased barycenter gains its next digits in a few more passes.
_AIM_LOWER_FROM = 1e-3  # the tol above which those are tried
_AIM_RATIO = 100  # of tol to the error that they aim at

_ATTEMPTS = 4  # to pass the check on the cost itself, each with a lower target than the last
_ROUGHEST_KERNEL = 1e-4  # a bound on the marginal error for which the kernel is made
_FINEST_ANNEALING = 1e-5  # a bound on the tol of the levels of reg before the last
# Anderson's `trust` is 1 at first, and falls as its steps are rejected.
_TRUST_ERROR_MAY_RISE = 0.01
_TRUST_VALUE_MAY_JUMP = 1e-5


class _Accelerated(Anderson[Dual]):
    patience = 2000  # there is no Newton step to hand over to
    depth = 16

    def propose(self, problem: Dual, here: Iterate, budget: int) -> tuple[Array, int]:
        assert isinstance(here, DualIterate)
        problem.record(here.value)
        step, passes = super().propose(problem, here, budget)
        return problem.without_constants(step), passes


class _Saddle(_Accelerated):
    """For the debiased projections, which seek a saddle. A long history misleads them."""

    depth = 3

    def accepts(self, here: Iterate, trial: Iterate) -> Array:
        # The error is small at every vertex of the simplex too, so the value must not jump.
        is_level = trial.objective <= here.objective + here.error
        is_closer = trial.error < here.error
        # A nearly plain step is accepted even if the error rises, as it may have to on the way.
        may_jump = self.trust < _TRUST_VALUE_MAY_JUMP
        may_rise = self.trust < _TRUST_ERROR_MAY_RISE
        return (is_level | may_jump) & (is_closer | may_rise)


class _WhileQuick(_Saddle):
    """For the digits beyond tol, which are given up as soon as they come slowly."""

    patience = tuning.WHILE_QUICK


class _Plain(_Accelerated):
    """Unaccelerated debiased projections, for when `_Saddle` has stalled.

    The divergence need not be convex. Where it is not, extrapolation leads back uphill.
    """

    depth = 1

    def accepts(self, here: Iterate, trial: Iterate) -> Array:
        return trial.error < math.inf

    def observe(self, here: Iterate, trial: Iterate, accepted: Array) -> None:
        """With no history, each step is the plain one."""


class _Projections(Continuation[Dual]):
    method: type[_Accelerated] = _Accelerated

    def stages(self, must_finish: bool) -> Iterator[Stage]:
        yield Stage("anderson", math.inf)

    def ascend(self, stage: Stage, problem: Dual, psi: Array, target: np.ndarray) -> Ascent:
        return ascend(problem, psi, self.method(problem), target, int(stage.passes))


def project(
    inputs: Averages, reg: float, start: Array, limits: Limits, report: Report = None
) -> Barycenters:
    """``start`` is None, or the potentials that the projections begin with."""
    tol = limits.tol
    aim = tol / _AIM_RATIO if inputs.debiasing and tol > _AIM_LOWER_FROM else tol
    result = project_whole(inputs, reg, start, limits, aim)
    if result is not None:
        if report is not None:
            report(result.objective)
        return result

    operator = _plan_operator(inputs, reg, tol)
    psi = 0.0 * operator.b if start is None else start
    psi = operator.xp.reshape(psi, (len(inputs.weights), -1))
    settings = Settings(tol=tol, max_iter=limits.max_iter)
    projections = _Projections(Dual(inputs, operator, report), psi, settings)
    if start is None:
        # Mass left on the wrong side of a gap at a large reg takes ages to cross at a small one.
        projections.anneal(projections.easy_factor, max(tol / 5, _FINEST_ANNEALING))
    if inputs.debiasing:
        projections.problem = DebiasedDual(inputs, projections.problem.operator, report)
        projections.method = _Saddle
    check = _converge(projections, reg, tol, aim)

    history = _history(projections.problem.records, final=to_host(check.objective))
    halves = None
    if inputs.debiasing:
        to_itself = debiasing_terms(inputs.debiasing.batch, check.centre, inputs.debiasing.tol)
        halves = np.column_stack([inputs.debiasing.halves()[inputs.members], to_itself.halves])
    return Barycenters(
        histogram=check.centre,
        history=history,
        error=check.error,
        n_iter=projections.n_iter,
        potentials=projections.psi,
        slopes=check.slopes,
        halves=halves,
    )


def _plan_operator(inputs: Averages, reg: float, tol: float) -> PlanOperator:
    """With an item for each pair: its rows are the input, and its columns the barycenter's bins."""
    batch, histograms = inputs.batch, inputs.histograms
    xp, cost = batch.device.xp, batch.cost
    pairs = histograms.shape[0]
    n = batch.layout.bins.rows
    support = Support(histograms, precision(histograms).negligible)
    # Gathering each input's support copies the cost, which only a short one pays for.
    if cost.is_cheaper_on(n, 4 * support.width):
        every = xp.broadcast_to(xp.arange(n, device=device_of(histograms))[None, :], (pairs, n))
        cost = cost.explicit().restricted(every, support.compact())

    # Estimates for one pair: its kernel, which may be sparse, and the iteration's vectors.
    kernel_entries = min(cost.footprint, 64 * sum(cost.shape))
    vector_entries = 40 * n
    require_memory(
        8 * pairs * (kernel_entries + vector_entries),
        batch.device.backend.free_bytes,
        f"A barycenter of {inputs.weights.shape[1]} histograms",
        "Average fewer, or use fewer bins.",
    )
    uniform = full((pairs, n), 1 / n, histograms)
    accuracy = min(tol / 4, _ROUGHEST_KERNEL) * MARGINAL_FLOOR
    return PlanOperator(cost.transposed(), support.gather(histograms), uniform, reg, accuracy)


def _converge(projections: _Projections, reg: float, tol: float, aim: float) -> Check:
    """Iterate on the kernel, and check on the cost itself. If that fails, refine the kernel."""
    is_debiased = isinstance(projections.problem, DebiasedDual)
    for attempt in range(_ATTEMPTS):
        target = tol / 2 ** (attempt + 1)
        reached = projections.converge(target)
        if is_debiased and not reached.all():
            projections.method = _Plain
            reached = projections.converge(target)
        if aim < tol and attempt == 0 and reached.all():
            projections.method = _WhileQuick
            projections.converge(aim)
            projections.method = _Saddle
        dual = projections.problem
        check = dual.check(projections.psi)
        if not (reached & (check.error > tol)).any():
            break
        projections.problem = dual.at(reg, dual.accuracy / 4)
    return check


def _history(records: list[Record], final: np.ndarray) -> np.ndarray:
    """(items, steps) values. An item that is done repeats its last one."""
    history = np.full((len(final), len(records) + 1), -math.inf)
    if records:
        xp = namespace(records[0].values)
        items = np.concatenate([record.items for record in records])
        steps = np.repeat(np.arange(len(records)), [len(record.items) for record in records])
        history[items, steps] = to_host(xp.concat([record.values for record in records]))
    recorded_steps = np.where(np.isfinite(history), np.arange(history.shape[1]), 0)
    latest = np.maximum.accumulate(recorded_steps, axis=1)
    history = np.take_along_axis(history, latest, axis=1)
    history[:, -1] = final
    return history
