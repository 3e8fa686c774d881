"""The linear problems of a descent: the same masses, under one cost after another."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import from_host, namespace
from .._base.caching import cached_property
from .._base.libraries import Rounding
from .._base.types import ROWS, Array, Pair
from .._costs import COST, MATRIX, Arrays, CloudKind, Kind
from .._inputs import Histograms, method_for, pose
from .._ops import summary_of
from .._solved import Solved, Start, solve
from .._solver import Settings
from ._costs import GromovCosts
from ._definition import MOST_ENTRIES, Entries
from ._problem import Alignment


def linear_cost(
    costs: GromovCosts, cost: Array, bins: Pair[int], is_cloud: bool
) -> tuple[Kind, Arrays]:
    """``cost`` is a matrix for each item, or the rows' points and then the columns'."""
    if not is_cloud:
        return MATRIX, {COST: cost}
    x, y = CloudKind.places
    return CloudKind(memory=costs.memory), {x: cost[:, : bins.rows, :], y: cost[:, bins.rows :, :]}


def shift_potentials(start: Start, terms: Pair[Array]) -> Start:
    """The start for a cost that has these terms in one index added to it."""
    rows, columns = start.potentials
    return Start(Pair(rows + terms.rows, columns + terms.columns), start.basis)


class LinearSolution:
    def __init__(self, solved: Solved, cost: Array) -> None:
        self._solved = solved
        self.cost = cost  # as `linear_cost` takes it

    @cached_property
    def regularized(self) -> Array:
        return self._solved.loss("regularized")

    @property
    def penalty(self) -> Array:
        """reg times the entropy."""
        return self.regularized - self._solved.loss("sharp")

    @property
    def converged(self) -> np.ndarray:
        return self._solved.convergence().is_met

    @property
    def warm(self) -> Start:
        return Start.near(self._solved.state(), self._solved.problem.bins, same_masses=True)

    def summary(self) -> dict[str, Array]:
        return {str(name): result for name, result in summary_of(self._solved).items()}

    def plan(self) -> Array:
        return self._solved.plan()

    def apply(self, values: Array) -> Array:
        return self._solved.apply(ROWS, values)

    def entries(self, items: np.ndarray) -> list[Entries] | None:
        """Of these items' plans, unless they are dense and large."""
        problem = self._solved.problem
        if not problem.reg:
            rows, columns, masses = self._solved.entries()
            return [Entries(*(x[k, masses[k] > 0] for x in (rows, columns, masses))) for k in items]
        if math.prod(problem.bins) > MOST_ENTRIES:
            return None
        plans = self.plan()
        return [Entries.of(plans[k, ...]) for k in items.tolist()]

    def matrix(self) -> Array:
        problem = self._solved.problem
        return problem.cost.explicit().matrices(problem.masses.rows.shares)


class LinearProblems(NamedTuple):
    """For some of a problem's items, which may repeat."""

    problem: Alignment
    shares: Pair[Array]
    totals: np.ndarray

    @classmethod
    def of(cls, problem: Alignment) -> "LinearProblems":
        return cls(problem, problem.shares, problem.masses.rows.totals)

    @property
    def reg(self) -> float:
        return self.problem.reg

    @property
    def mass(self) -> Array:
        return from_host(self.totals, self.shares.rows)[:, None, None]

    def take(self, items: np.ndarray) -> "LinearProblems":
        places = from_host(items, self.shares.rows)
        shares = self.shares.map(lambda x: namespace(x).take(x, places, axis=0))
        return LinearProblems(self.problem, shares, self.totals[items])

    def solve(self, cost: Array, is_cloud: bool, tol: float, warm: Start | None) -> LinearSolution:
        outer = self.problem
        settings = Settings(tol, method_for(self.reg).default_max_iter)
        # Its results stay on the device, in full precision.
        accuracy = replace(
            outer.accuracy, tol=max(tol, outer.accuracy.tol), rounding=Rounding(), settings=settings
        )

        def histograms(shares: Array, whole: Histograms) -> Histograms:
            return Histograms(
                shares=shares,
                totals=self.totals,
                batch=self.totals.shape,
                lightest=whole.lightest,
                heaviest=whole.heaviest,
            )

        masses = Pair(
            rows=histograms(self.shares.rows, outer.masses.rows),
            columns=histograms(self.shares.columns, outer.masses.columns),
        )
        kind, arrays = linear_cost(outer.costs, cost, outer.bins, is_cloud)
        problem = pose(outer.device, kind, arrays, masses, self.reg, accuracy)
        return LinearSolution(solve(problem, settings, warm), cost)
