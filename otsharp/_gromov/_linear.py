"""The linear problems, which the engine solves: the same masses, under one cost after another."""

import math
from typing import NamedTuple, cast

import numpy as np

from .._base.arrays import from_host, namespace, take, to_host
from .._base.libraries import Rounding
from .._base.types import ROWS, Array, Pair, Shape
from .._costs import COST, MATRIX, CloudKind, Loaded, dense_costs
from .._engine import Chunk, Field, Plan, Product, Start, Summary, variant_of
from .._inputs import VALUES, Histograms, Problem
from ._definition import MOST_ENTRIES, Entries
from ._kind import GromovKind


def loaded(problem: Problem, cost: Array, is_cloud: bool, batch: Shape) -> Loaded:
    """``cost`` is a matrix for each item, or the rows' points and then the columns'."""
    use, n = problem.use(problem.masses), problem.layout.bins.rows
    if not is_cloud:
        return MATRIX.loaded(problem.device, cost, batch, use)
    arrays = dict(zip(CloudKind.places, (cost[:, :n, :], cost[:, n:, :])))
    kind = CloudKind(memory=cast(GromovKind, problem.layout.kind).memory)
    return kind.load(problem.device, arrays, dict.fromkeys([*arrays, COST], batch), use)


class Warm(NamedTuple):
    """What one linear problem leaves to the next."""

    potentials: Pair[Array]
    basis: Array  # as `Start` has it. It is empty if reg is positive

    def plus(self, terms: Pair[Array]) -> "Warm":
        return self._replace(potentials=Pair(*(x + y for x, y in zip(self.potentials, terms))))

    def take(self, items: np.ndarray) -> "Warm":
        return Warm(self.potentials.map(lambda x: take(x, items)), take(self.basis, items))


class Solved:
    def __init__(self, chunk: Chunk, cost: Array) -> None:
        self._chunk, self.cost = chunk, cost
        # Both values, the marginal error, whether it converged, the passes and the state.
        self.summary = self._field(Summary(raw=True))
        _, self.regularized, _, self.converged, *_ = self.summary

    def _field(self, field: Field) -> list[Array]:
        chunk = self._chunk
        return [*variant_of(field, not chunk.reg).quantity(chunk.problem).compute(chunk)]

    @property
    def warm(self) -> "Warm":
        (n, m), state = self._chunk.task.cost.shape, self.summary[-1]
        return Warm(Pair(state[:, :n], state[:, n : n + m]), state[:, n + m : -2])

    def plan(self) -> Array:
        return self._field(Plan())[0]

    def entries(self, items: np.ndarray) -> list[Entries] | None:
        """Of these items' plans, unless they are dense and large."""
        chunk = self._chunk
        if chunk.reg:
            if math.prod(chunk.task.cost.shape) > MOST_ENTRIES:
                return None
            plans = self.plan()
            return [Entries.of(plans[k, ...]) for k in items.tolist()]
        rows, columns, flows = chunk.vertex.entries
        masses = flows * to_host(chunk.mass)[:, None]
        return [Entries(*(x[k, masses[k] > 0] for x in (rows, columns, masses))) for k in items]

    def applied(self) -> Array:
        """The plan times the ``values`` that it was solved with."""
        return self._field(Product(ROWS, ()))[0]

    def matrix(self) -> Array:
        return dense_costs(self._chunk.task.cost.explicit(), self._chunk.task.masses.rows)


class Linear(NamedTuple):
    """For some of a chunk's items, which may repeat."""

    chunk: Chunk
    shares: Pair[Array]
    totals: np.ndarray

    @property
    def mass(self) -> Array:
        return from_host(self.totals, self.shares.rows)[:, None, None]

    def take(self, items: np.ndarray) -> "Linear":
        places = from_host(items, self.shares.rows)
        shares = self.shares.map(lambda x: namespace(x).take(x, places, axis=0))
        return Linear(self.chunk, shares, self.totals[items])

    def solve(
        self, cost: Array, is_cloud: bool, tol: float, warm: Warm | None, values: Array
    ) -> Solved:
        chunk, whole, batch = self.chunk, self.chunk.problem, self.totals.shape
        sides = zip(self.shares, whole.masses)
        masses = Pair(*(Histograms(x, self.totals, y.rounding, y.mass_range) for x, y in sides))
        layout = whole.layout._replace(batch=batch, items=batch[0], batches={VALUES: batch})
        # Its results stay on the device, in full precision.
        problem = whole._replace(layout=layout, masses=masses, rounding=Rounding(), regs=None)
        problem = problem._replace(reg=chunk.reg, tol=max(tol, whole.tol), extras={VALUES: values})
        problem = problem._replace(costs=loaded(problem._replace(tol=tol), cost, is_cloud, batch))
        settings = chunk.settings._replace(tol=tol, report=None, stop_share=0.75)
        start = warm and Start(warm.potentials, batch, None, warm.basis, same_masses=True)
        return Solved(Chunk(problem, np.arange(batch[0]), settings, start), cost)
