"""The regularized barycenter under positive weights, by iterative Bregman projections.

That is Benamou, Carlier, Cuturi, Nenna and Peyré (2015). Each input k of weight w_k is the rows of
a `PlanOperator`, whose columns are the barycenter's n bins, with a potential psi_k (n). The dual is

    maximise -Σ_k w_k <input_k, log_sums_k>        subject to Σ_k w_k psi_k = 0

A projection makes all the columns' marginals their geometric mean, which is block ascent on it.
Stacked, the potentials are the psi of one `DualProblem`, so the solver anneals, accelerates and
safeguards the projections as it does Sinkhorn's iteration.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from .._backends import tuning
from .._base.arrays import device_of, finite_or, from_host, full, norm1, precision, to_host
from .._base.memory import require_memory
from .._base.types import Array, Pair
from .._policy import Stage
from .._solved import Support
from .._solver import (
    Anderson,
    Ascent,
    Continuation,
    Iterate,
    PlanOperator,
    Settings,
    Sweep,
    ascend,
    cost_sums,
)
from ._members import Averaged, Found, Report
from ._objective import debiasing_terms
from ._small import project_whole

# Bins this much lighter than the error that is sought must still be resolved: where a floor
# takes over from the true marginal, the iteration crawls.
_MARGINAL_FLOOR = 1e-8


@dataclass(slots=True)
class _Valued(Iterate):
    value: Array  # the dual objective with its constants, in the cost's units


class _Patient(Anderson["_Coupled"]):
    patience = 2000  # there is no Newton step to hand over to
    depth = 16

    def propose(self, problem: "_Coupled", here: Iterate, budget: int) -> tuple[Array, int]:
        problem.record(cast(_Valued, here).value)
        step, passes = super().propose(problem, here, budget)
        return problem.without_constants(step), passes


class _Saddle(_Patient):
    """For the debiased projections, which seek a saddle. A long history misleads them."""

    depth = 3

    def accepts(self, here: Iterate, trial: Iterate) -> Array:
        # The error is small at every vertex of the simplex too, so the value must not jump.
        level = (trial.objective <= here.objective + here.error) | (self.trust < 1e-5)
        # A nearly plain step is accepted even if the error rises, as it may have to on the way.
        return level & ((trial.error < here.error) | (self.trust < 0.01))


class _WhileQuick(_Saddle):
    patience = tuning.WHILE_QUICK


class _Plain(_Patient):
    """Unaccelerated debiased projections, for when `_Saddle` has stalled.

    The divergence need not be convex. Where it is not, extrapolation leads back uphill.
    """

    depth = 1

    def accepts(self, here: Iterate, trial: Iterate) -> Array:
        return trial.error < math.inf

    def observe(self, here: Iterate, trial: Iterate, accepted: Array) -> None:
        """With no history, each step is the plain one."""


class _Projections(Continuation["_Coupled"]):
    method: type[_Patient] = _Patient

    def stages(self, must_finish: bool) -> Iterator[Stage]:
        yield Stage("anderson", math.inf)

    def ascend(self, stage: Stage, problem: "_Coupled", psi: Array, target: np.ndarray) -> Ascent:
        return ascend(problem, psi, self.method(problem), target, int(stage.passes))


class _Coupled:
    """The plans from every input to its barycenter, as a `DualProblem` with one item for each."""

    kappa = Pair(0.0, 0.0)

    def __init__(self, inputs: Averaged, operator: PlanOperator, report: Report) -> None:
        self._inputs, self.operator, self._report = inputs, operator, report
        self.xp, self.cost, self.reg = operator.xp, operator.cost, operator.reg
        self.accuracy = operator.accuracy / _MARGINAL_FLOOR
        self.potential_range = operator.potential_range
        self._weights = from_host(inputs.weights, operator.b)
        self._centre = full((len(inputs.weights), operator.b.shape[1]), 0.0, operator.b)
        self._items = np.arange(len(inputs.weights))
        self.log: list[tuple[np.ndarray, Array]] = []  # the items and their values, at each step

    @property
    def b(self) -> Array:
        """The latest barycenter, kept positive, times each input's weight."""
        masses = self._centre[:, None, :] + 1e-14 / self._centre.shape[1]
        return self.xp.reshape(self._weights[:, :, None] * masses, (len(self._items), -1))

    def norm(self) -> Array:
        return self.b

    def release(self) -> None:
        self.operator.release()

    def at(self, reg: float, accuracy: float) -> Self:
        other = copy.copy(self)
        other.reg, other.accuracy = reg, accuracy
        other.operator = self.operator.at(reg, accuracy * _MARGINAL_FLOOR)
        return other

    def take(self, items: np.ndarray) -> Self:
        count = self._inputs.weights.shape[1]
        operator = self.operator.take((items[:, None] * count + np.arange(count)).ravel())
        other = type(self)(self._inputs.take(items), operator, self._report)
        other._items, other.log = self._items[items], self.log
        return other

    def _mean(self, rows: Array) -> Array:
        return self._inputs.mean(rows, self._weights)

    def _less_mean(self, rows: Array, mean: Array) -> Array:
        stacked = self.xp.reshape(rows, (*self._weights.shape, -1))
        return self.xp.reshape(stacked - mean[:, None, :], rows.shape)

    def split(self, psi: Array) -> Array:
        """One potential a pair, with the weighted mean 0."""
        rows = self.xp.reshape(psi, self.operator.b.shape)
        return self._less_mean(rows, self._mean(rows))

    def without_constants(self, step: Array) -> Array:
        """A constant added to one input's potential changes no plan.

        Anderson's method may extrapolate such constants without bound. The limit on a step's
        length would then make it the same in every bin, and the iteration would stand still.
        """
        xp = self.xp
        by_input = xp.reshape(step, (*self._weights.shape, -1))
        return xp.reshape(by_input - by_input @ self._centre[:, :, None], step.shape)

    def value(self, log_sums: Array) -> Array:
        """The dual objective, which at the optimum is the mean regularized distance."""
        xp, inputs = self.xp, self.operator.a
        terms = xp.vecdot(inputs, finite_or(xp.log(inputs) - log_sums, 0.0))
        constant = 1 + math.log(self._centre.shape[1])
        return self.reg * (self._mean(terms) - constant) + self.cost.offset

    def _value_at(self, here: Sweep) -> Array:
        return self.value(self.operator.log_sums(here))

    def record(self, values: Array) -> None:
        if self.reg == self._inputs.batch.reg:
            self.log.append((self._items, values))
            if self._report is not None:
                self._report(to_host(values))

    def _joined(self, here: Sweep) -> _Valued:
        xp = self.xp
        flat = (len(self._items), -1)
        # The floor stands for what the kernel dropped. The step is still an ascent step.
        logs = xp.log(here.marginal + self.operator.accuracy / self._centre.shape[1])
        residual = -self._less_mean(logs, self._mean(logs))
        self._centre = self._mean(here.marginal)
        error = self._mean(norm1(self._less_mean(here.marginal, self._centre)))
        final = self.reg == self._inputs.batch.reg
        value = self._value_at(here) if final else error  # which is not recorded
        drift = xp.max(xp.reshape(here.drift, flat), axis=1)
        psi, residual = xp.reshape(here.psi, flat), xp.reshape(residual, flat)
        return _Valued(psi, residual, error, self._mean(here.objective), drift, value)

    def sweep(self, psi: Array) -> Iterate:
        return self._joined(self.operator.sweep(self.split(psi)))

    def absorb(self, psi: Array) -> Iterate:
        return self._joined(self.operator.absorb(self.split(psi)))

    def _mean_log_sums(self, log_sums: Array) -> Array:
        """On the barycenter's bins, in the log domain so that the faintest tails are right too."""
        f = finite_or(self.xp.log(self.operator.a) - log_sums, -math.inf)
        logs = self.operator.cost.transposed().reduce(self.reg, f).log_sums
        return self._mean(self.xp.maximum(logs, -1e30))

    def settle(self, psi: Array) -> tuple[Array, Array, Array]:
        """The barycenters, their objectives and their marginal errors, from the cost itself."""
        xp, operator = self.xp, self.operator
        psi = self.split(psi)
        sums = cost_sums(operator, psi)
        mean = self._mean_log_sums(sums.log_sums)
        centre = xp.exp(mean - xp.max(mean, axis=1, keepdims=True))
        centre = centre / xp.sum(centre, axis=1, keepdims=True)
        error = self._mean(norm1(self._less_mean(sums.columns, centre)))
        return centre, self.value(sums.log_sums), error


class _Debiased(_Coupled):
    """For the divergence (Janati, Cuturi and Gramfort 2020), whose potentials' mean is not 0.

    It is the potential of the barycenter to itself, and takes an averaged step beside the others.
    """

    def __init__(self, inputs: Averaged, operator: PlanOperator, report: Report) -> None:
        super().__init__(inputs, operator, report)
        assert inputs.debiasing is not None
        even = self._centre + 1 / self._centre.shape[1]
        to_itself = inputs.debiasing.batch.cost
        self._itself = PlanOperator(to_itself, even, even, operator.reg, operator.accuracy)
        self.slopes: Array = None  # as `Found` has them, once it is settled

    def release(self) -> None:
        super().release()
        self._itself.release()

    def at(self, reg: float, accuracy: float) -> Self:
        other = super().at(reg, accuracy)
        other._itself = self._itself.at(reg, other.operator.accuracy)
        return other

    def split(self, psi: Array) -> Array:
        return self.xp.reshape(psi, self.operator.b.shape)

    def _self_marginal(self, mean: Array, log_sums: Array) -> tuple[Array, Array]:
        """That of the barycenter's plan to itself, at mass 1, and the log of what it had."""
        xp = self.xp
        logs = mean + log_sums
        top = xp.max(logs, axis=1, keepdims=True)
        total = xp.sum(masses := xp.exp(logs - top), axis=1, keepdims=True)
        return masses / total, (top + xp.log(total))[:, 0]

    def _value_at(self, here: Sweep) -> Array:
        return super()._value_at(here) + self.reg * self._level / 2

    def _joined(self, here: Sweep) -> _Valued:
        xp = self.xp
        mean = self._mean(here.psi)
        floor = self.operator.accuracy / self._centre.shape[1]
        itself = self._itself.stable_sweep(mean)
        masses, self._level = self._self_marginal(mean, self._itself.log_sums(itself))
        joined = super()._joined(here)
        step = (self._mean(xp.log(here.marginal + floor)) - xp.log(masses + floor)) / 2
        by_input = xp.reshape(joined.residual, (*self._weights.shape, -1))
        residual = xp.reshape(by_input + step[:, None, :], joined.psi.shape)
        error = joined.error + norm1(masses - self._centre)
        value = joined.value - self.cost.offset
        return replace(joined, residual=residual, error=error, objective=value / self.reg)

    def settle(self, psi: Array) -> tuple[Array, Array, Array]:
        xp, operator = self.xp, self.operator
        psi = self.split(psi)
        sums = cost_sums(operator, psi)
        mean = self._mean(psi)
        centre = self._mean(sums.columns)
        itself = self._itself
        log_sums = itself.cost.reduce(self.reg, mean + itself.log_b).log_sums
        masses, level = self._self_marginal(mean, log_sums)
        error = self._mean(norm1(self._less_mean(sums.columns, centre))) + norm1(masses - centre)
        objective = self.value(sums.log_sums) + self.reg * level / 2
        constant = self._mean(xp.vecdot(operator.a, finite_or(sums.log_sums, 0.0))) + 1
        slopes = self._mean_log_sums(sums.log_sums) + constant[:, None]
        self.slopes = self.cost.offset - self.reg * slopes
        return centre / xp.sum(centre, axis=1, keepdims=True), objective, error


def project(
    inputs: Averaged, reg: float, start: Array, tol: float, max_iter: int, report: Report
) -> Found:
    """``start`` is None, or the potentials that the projections begin with."""
    # A smooth debiased barycenter gains its next digits in a few more passes.
    aim = tol / 100 if inputs.debiasing and tol > 1e-3 else tol
    if found := project_whole(inputs, reg, start, (tol, aim), max_iter):
        if report is not None:
            report(found.history[:, -1])
        return found
    batch, histograms = inputs.batch, inputs.histograms
    xp, cost = batch.device.xp, batch.cost
    pairs = histograms.shape[0]
    n = batch.layout.bins.rows
    support = Support(histograms, precision(histograms).negligible)
    # Gathering each input's support copies the cost, which only a short one pays for.
    if cost.is_cheaper_on(n, 4 * support.width):
        every = xp.broadcast_to(xp.arange(n, device=device_of(histograms))[None, :], (pairs, n))
        cost = cost.explicit().restricted(every, support.compact())
    size = 8 * pairs * (min(cost.footprint, 64 * sum(cost.shape)) + 40 * n)
    what = f"A barycenter of {inputs.weights.shape[1]} histograms"
    advice = "Average fewer, or use fewer bins."
    require_memory(size, batch.device.backend.free_bytes, what, advice)
    uniform = full((pairs, n), 1 / n, histograms)
    accuracy = min(tol / 4, 1e-4) * _MARGINAL_FLOOR
    operator = PlanOperator(cost.transposed(), support.gather(histograms), uniform, reg, accuracy)
    coupled = _Coupled(inputs, operator, report)
    psi = 0.0 * uniform if start is None else start
    psi = xp.reshape(psi, (len(inputs.weights), -1))
    projections = _Projections(coupled, psi, Settings(tol, max_iter))
    if start is None:
        # Mass left on the wrong side of a gap at a large reg takes ages to cross at a small one.
        projections.anneal(projections.easy_factor, max(tol / 5, 1e-5))
    if inputs.debiasing:
        projections.problem = _Debiased(inputs, projections.problem.operator, report)
        projections.method = _Saddle
    for attempt in range(4):
        reached = projections.converge(tol / 2 ** (attempt + 1))
        if inputs.debiasing and not reached.all():
            projections.method = _Plain
            reached = projections.converge(tol / 2 ** (attempt + 1))
        if aim < tol and not attempt and reached.all():
            projections.method = _WhileQuick
            projections.converge(aim)
            projections.method = _Saddle
        coupled = projections.problem
        centre, objective, error = coupled.settle(projections.psi)
        error = to_host(error).astype(float)
        if not (reached & (error > tol)).any():
            break
        projections.problem = coupled.at(reg, coupled.accuracy / 4)
    history = np.full((len(error), len(coupled.log) + 1), -math.inf)
    if coupled.log:
        values = to_host(xp.concat([values for _, values in coupled.log]))
        steps = np.repeat(np.arange(len(coupled.log)), [len(items) for items, _ in coupled.log])
        history[np.concatenate([items for items, _ in coupled.log]), steps] = values
    # An item that is done repeats its last value.
    latest = np.maximum.accumulate(np.isfinite(history) * np.arange(history.shape[1]), axis=1)
    history = np.take_along_axis(history, latest, axis=1)
    history[:, -1] = to_host(objective)
    found = Found(centre, history, error, projections.n_iter, projections.psi)
    if not (own := inputs.debiasing):
        return found
    itself = debiasing_terms(own.batch, centre, own.tol)[0]
    halves = np.column_stack([own.halves()[inputs.members], itself])
    return found._replace(slopes=cast(_Debiased, coupled).slopes, halves=halves)
