"""The dual problems of `_bregman.py`, in the form that the solver ascends.

Arrays have either a row for each pair of a barycenter and an input, as the `PlanOperator` takes
them, or a row for each barycenter with its inputs side by side, as the solver does.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from .._base.arrays import finite_or, from_host, full, norm1, to_host
from .._base.types import Array, Pair
from .._solver import Iterate, PlanOperator, Sweep, cost_sums
from ._problem import Averages, Report

# Bins this much lighter than the error that is sought must still be resolved: where a floor
# takes over from the true marginal, the iteration crawls.
MARGINAL_FLOOR = 1e-8
_EVEN_MASS = 1e-14  # spread over the barycenter's bins, so that each has a weight in the norm
_LEAST_LOG = -1e30  # stands for -inf, which a weight of 0 would turn into NaN


@dataclass(slots=True)
class DualIterate(Iterate):
    value: Array  # the dual objective with its constants, in the cost's units


class Record(NamedTuple):
    """One step's values, of the barycenters that took it."""

    items: np.ndarray
    values: Array


class Check(NamedTuple):
    """What some potentials give on the cost itself, and not on its kernel."""

    centre: Array  # the barycenters
    objective: Array
    error: np.ndarray  # of the marginals
    slopes: Array = None  # as `Barycenters` has them, for the divergence


class Dual:
    """The plans from every input to its barycenter, as a `DualProblem` with one item for each."""

    kappa = Pair(0.0, 0.0)

    def __init__(self, inputs: Averages, operator: PlanOperator, report: Report) -> None:
        self._inputs = inputs
        self._report = report
        self.operator = operator
        self.xp, self.cost, self.reg = operator.xp, operator.cost, operator.reg
        self.accuracy = operator.accuracy / MARGINAL_FLOOR
        self.potential_range = operator.potential_range
        self._weights = from_host(inputs.weights, operator.b)
        self._centre = full((len(inputs.weights), operator.b.shape[1]), 0.0, operator.b)
        self._items = np.arange(len(inputs.weights))
        self.records: list[Record] = []  # shared with its copies

    @property
    def b(self) -> Array:
        """The latest barycenter, kept positive, times each input's weight."""
        masses = self._centre[:, None, :] + _EVEN_MASS / self._centre.shape[1]
        return self.xp.reshape(self._weights[:, :, None] * masses, (len(self._items), -1))

    def norm(self) -> Array:
        return self.b

    def release(self) -> None:
        self.operator.release()

    def at(self, reg: float, accuracy: float) -> Self:
        other = copy.copy(self)
        other.reg, other.accuracy = reg, accuracy
        other.operator = self.operator.at(reg, accuracy * MARGINAL_FLOOR)
        return other

    def take(self, items: np.ndarray) -> Self:
        count = self._inputs.weights.shape[1]
        operator = self.operator.take((items[:, None] * count + np.arange(count)).ravel())
        other = type(self)(self._inputs.take(items), operator, self._report)
        other._items = self._items[items]
        other.records = self.records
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
            self.records.append(Record(self._items, values))
            if self._report is not None:
                self._report(to_host(values))

    def _iterate(self, here: Sweep) -> DualIterate:
        """The step is the projection: from each log marginal to their weighted mean."""
        xp = self.xp
        flat = (len(self._items), -1)
        # The floor stands for what the kernel dropped. The step is still an ascent step.
        logs = xp.log(here.marginal + self.operator.accuracy / self._centre.shape[1])
        residual = -self._less_mean(logs, self._mean(logs))
        self._centre = self._mean(here.marginal)
        error = self._mean(norm1(self._less_mean(here.marginal, self._centre)))
        is_last_level = self.reg == self._inputs.batch.reg
        value = self._value_at(here) if is_last_level else error  # which is not recorded
        return DualIterate(
            psi=xp.reshape(here.psi, flat),
            residual=xp.reshape(residual, flat),
            error=error,
            objective=self._mean(here.objective),
            drift=xp.max(xp.reshape(here.drift, flat), axis=1),
            value=value,
        )

    def sweep(self, psi: Array) -> Iterate:
        return self._iterate(self.operator.sweep(self.split(psi)))

    def absorb(self, psi: Array) -> Iterate:
        return self._iterate(self.operator.absorb(self.split(psi)))

    def _mean_log_sums(self, log_sums: Array) -> Array:
        """On the barycenter's bins, in the log domain so that the faintest tails are right too."""
        f = finite_or(self.xp.log(self.operator.a) - log_sums, -math.inf)
        logs = self.operator.cost.transposed().reduce(self.reg, f).log_sums
        return self._mean(self.xp.maximum(logs, _LEAST_LOG))

    def check(self, psi: Array) -> Check:
        xp, operator = self.xp, self.operator
        psi = self.split(psi)
        sums = cost_sums(operator, psi)
        mean = self._mean_log_sums(sums.log_sums)
        centre = xp.exp(mean - xp.max(mean, axis=1, keepdims=True))
        centre = centre / xp.sum(centre, axis=1, keepdims=True)
        error = self._mean(norm1(self._less_mean(sums.columns, centre)))
        objective = self.value(sums.log_sums)
        return Check(centre=centre, objective=objective, error=to_host(error).astype(float))


class DebiasedDual(Dual):
    """For the divergence (Janati, Cuturi and Gramfort 2020), whose potentials' mean is not 0.

    It is the potential of the barycenter to itself, and takes an averaged step beside the others.
    """

    def __init__(self, inputs: Averages, operator: PlanOperator, report: Report) -> None:
        super().__init__(inputs, operator, report)
        assert inputs.debiasing is not None
        even = self._centre + 1 / self._centre.shape[1]
        to_itself = inputs.debiasing.batch.cost
        self._itself = PlanOperator(to_itself, even, even, operator.reg, operator.accuracy)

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
        masses = xp.exp(logs - top)
        total = xp.sum(masses, axis=1, keepdims=True)
        return masses / total, (top + xp.log(total))[:, 0]

    def _value_at(self, here: Sweep) -> Array:
        return super()._value_at(here) + self.reg * self._log_mass / 2

    def _iterate(self, here: Sweep) -> DualIterate:
        xp = self.xp
        mean = self._mean(here.psi)
        floor = self.operator.accuracy / self._centre.shape[1]
        itself = self._itself.stable_sweep(mean)
        masses, self._log_mass = self._self_marginal(mean, self._itself.log_sums(itself))
        iterate = super()._iterate(here)
        step = (self._mean(xp.log(here.marginal + floor)) - xp.log(masses + floor)) / 2
        by_input = xp.reshape(iterate.residual, (*self._weights.shape, -1))
        residual = xp.reshape(by_input + step[:, None, :], iterate.psi.shape)
        error = iterate.error + norm1(masses - self._centre)
        value = iterate.value - self.cost.offset
        return replace(iterate, residual=residual, error=error, objective=value / self.reg)

    def check(self, psi: Array) -> Check:
        xp, operator = self.xp, self.operator
        psi = self.split(psi)
        sums = cost_sums(operator, psi)
        mean = self._mean(psi)
        centre = self._mean(sums.columns)
        itself = self._itself
        log_sums = itself.cost.reduce(self.reg, mean + itself.log_b).log_sums
        masses, log_mass = self._self_marginal(mean, log_sums)
        error = self._mean(norm1(self._less_mean(sums.columns, centre))) + norm1(masses - centre)
        objective = self.value(sums.log_sums) + self.reg * log_mass / 2
        constant = self._mean(xp.vecdot(operator.a, finite_or(sums.log_sums, 0.0))) + 1
        slopes = self._mean_log_sums(sums.log_sums) + constant[:, None]
        return Check(
            centre=centre / xp.sum(centre, axis=1, keepdims=True),
            objective=objective,
            error=to_host(error).astype(float),
            slopes=self.cost.offset - self.reg * slopes,
        )
