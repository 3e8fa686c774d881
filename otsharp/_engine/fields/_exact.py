"""The fields of an exact solution, each with its vjp. They work on its n + m arcs, on the host.

The value's gradient is the plan in the cost, and the duals in the masses. The plan is constant in
the cost. In the masses it moves along the basis, so its cotangent C pulls back to the potentials
with ``u_i + v_j = C_ij`` there. Where the optimum is degenerate, these are subgradients.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._base.arrays import finite_or, from_host, full, to_host
from ..._base.types import COLUMNS, ROWS, SIDES, Array, DType, Pair, Shape, Side
from ..._costs import COST, Operand
from ..._inputs import VALUES, Layout, Problem, debiasing_problem
from ..batch._chunk import Chunk, without_padding
from ..batch._running import Form, Quantity
from ..exact._flows import at_mass
from ..exact._routes import find_vertex
from ..exact._vertex import Entries, Vertex, entries_of, in_order, potentials_along
from ..solved._centring import centred, ordinary
from ._field import Field, dense_dtype, gradient_forms
from ._plans import LogPlan, Plan, Potential, Product
from ._values import Value


def on_device(chunk: Chunk, values: np.ndarray) -> Array:
    return from_host(values, chunk.task.masses.rows)


def plan_of(chunk: Chunk, vertex: Vertex | None = None) -> Entries:
    """At the caller's mass."""
    entries = (vertex or chunk.vertex).entries
    return entries._replace(masses=at_mass(entries.masses, to_host(chunk.mass)[:, None]))


def summed_into(size: int, bins: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Each item's (arcs, k) terms added up by their ``bins``, as (items, size, k)."""
    items, _, k = terms.shape
    places = (bins + size * np.arange(items)[:, None])[:, :, None] * k + np.arange(k)
    return np.bincount(places.ravel(), terms.ravel(), items * size * k).reshape(items, size, k)


def at(values: np.ndarray, *bins: np.ndarray) -> np.ndarray:
    """Each item's values at its own bins."""
    return values[(np.arange(len(values))[:, None], *bins)]


def _matrix(chunk: Chunk, entries: Entries, dtype: DType) -> Array:
    """As one of the cost's tables, which is made on the device."""
    places = chunk.table.places(entries.rows, entries.columns)
    return chunk.table.scattered(places, entries.masses, chunk.task.masses.rows, dtype)


def _in_masses(chunk: Chunk, side: Side, gradient: np.ndarray) -> np.ndarray:
    """Centred, unless the totals may differ. It is 0 at a bin that can send mass nowhere."""
    vertex, problem = chunk.vertex, chunk.problem
    if problem.rho is None:
        masses = vertex.masses.on(side)
        size = np.vecdot(masses, abs(finite_or(gradient, 0.0))) + abs(vertex.value)
        gradient = centred(gradient, ordinary(gradient, masses, size, problem.rounding.eps))
    return finite_or(gradient, 0.0)


def _in_points(chunk: Chunk, side: Side, weights: Entries) -> np.ndarray:
    costs = chunk.problem.costs
    assert costs.points and costs.slope
    x, y = chunk.of_places(costs.points())
    slopes = costs.slope(at(x, weights.rows) - at(y, weights.columns))
    terms = slopes * (weights.masses if side is ROWS else -weights.masses)[:, :, None]
    return summed_into(Pair(x, y).on(side).shape[1], Pair(*weights[:2]).on(side), terms)


@dataclass(frozen=True)
class ExactValue(Value):
    """The three losses are one, but that a matrix may charge for mass that stays where it is."""

    def posed(self, problem: Problem) -> Problem:
        return problem

    def with_gradients(
        self,
        problem: Problem,
        operands: Sequence[Operand],
        for_autograd: bool = False,
        weights: Array = None,
    ) -> Quantity:
        layout, places = problem.layout, problem.layout.kind.places
        dtype = self.cost_dtype(problem) if COST in operands else None
        # Where staying is free the other two terms are 0, but their gradient in the cost is not.
        debiased = self.loss == "divergence" and (
            COST in operands or not layout.kind.stays_for_free
        )
        own_costs = [debiasing_problem(problem, side).costs for side in SIDES if debiased]

        def compute(chunk: Chunk) -> Iterator[Array]:
            vertex, task = chunk.vertex, chunk.task
            sides = zip(map(chunk.cost_of, own_costs), (Pair(x, x) for x in task.masses))
            tasks = (task._replace(cost=without_padding(x, y, 0.0), masses=y) for x, y in sides)
            halves = [find_vertex(x, None, None, chunk.simplex_limits) for x in tasks]
            value = (
                vertex.value - (halves[0].value + halves[1].value) / 2 if halves else vertex.value
            )
            yield chunk.mass * on_device(chunk, value)
            scale = (
                1.0 if weights is None else to_host(chunk.rows_of(weights, layout.batch))[:, None]
            )

            def scaled(own: Vertex, share: float) -> Entries:
                entries = plan_of(chunk, own)
                return entries._replace(masses=entries.masses * (share * scale))

            for operand in operands:
                if side := operand.side:
                    duals = vertex.completed(side)
                    if halves:
                        duals = duals - sum(SIDES.map(Pair(*halves).on(side).completed)) / 2
                    yield on_device(chunk, _in_masses(chunk, side, duals) * scale)
                elif operand == COST:
                    parts = (_matrix(chunk, scaled(x, -0.5), dtype) for x in halves)
                    yield sum(parts, _matrix(chunk, scaled(vertex, 1.0), dtype))
                else:
                    side = ROWS if places and operand == places.rows else COLUMNS
                    yield on_device(chunk, _in_points(chunk, side, scaled(vertex, 1.0)))

        forms = [Form(layout.batch), *gradient_forms(problem, operands, for_autograd)]
        return Quantity(compute, forms, any(operand.side for operand in operands))


class _OfArcs(Field):
    """A function of the masses on the arcs."""

    def on_arcs(self, chunk: Chunk, arcs: Entries, cotangent: Array) -> np.ndarray:
        """The cotangent of each of those."""
        raise NotImplementedError

    def in_extra(self, chunk: Chunk, cotangent: Array) -> np.ndarray:
        raise NotImplementedError

    def vjp(self, problem: Problem, operands: Sequence[Operand], cotangent: Array) -> Quantity:
        def compute(chunk: Chunk) -> Iterator[Array]:
            vertex, own = chunk.vertex, chunk.rows_of(cotangent, problem.layout.batch)
            for operand in operands:
                if side := operand.side:
                    parents = vertex.spanning()
                    arcs = entries_of(parents, plan_of(chunk).masses, vertex.n)
                    # A loss such as the entropy has no finite derivative where the plan is 0.
                    on_arcs = self.on_arcs(chunk, arcs, own)
                    on_arcs = np.where(arcs.masses > 0, on_arcs, finite_or(on_arcs, 0.0))
                    found = vertex.split(potentials_along(parents, on_arcs)).on(side)
                    spoiled = 0.0 * on_arcs.sum(axis=1, keepdims=True)
                    yield on_device(chunk, _in_masses(chunk, side, found) + spoiled)
                elif operand == VALUES:
                    yield on_device(chunk, self.in_extra(chunk, own))
                else:
                    core = problem.layout.kind.explicit_core(operand, problem.layout.cores[operand])
                    yield full((len(chunk.items), *core), 0.0, chunk.task.masses.rows)

        return Quantity(compute, gradient_forms(problem, operands, wide=True), True)


def _picked(chunk: Chunk, arcs: Entries, matrix: Array) -> np.ndarray:
    xp, places = chunk.xp, chunk.table.places(arcs.rows, arcs.columns)
    flat = xp.reshape(matrix, (len(arcs.rows), -1))
    return to_host(xp.take_along_axis(flat, on_device(chunk, places), axis=1))


@dataclass(frozen=True)
class ExactPlan(_OfArcs, Plan):
    def quantity(self, problem: Problem) -> Quantity:
        dtype = dense_dtype(problem, "The plan", problem.layout.items)
        return self._each(problem, lambda chunk: _matrix(chunk, plan_of(chunk), dtype))

    def on_arcs(self, chunk: Chunk, arcs: Entries, cotangent: Array) -> np.ndarray:
        return _picked(chunk, arcs, cotangent)


@dataclass(frozen=True)
class ExactLogPlan(_OfArcs, LogPlan):
    def quantity(self, problem: Problem) -> Quantity:
        dense_dtype(problem, "The plan's logarithm", 3 * problem.layout.items)
        xp, dtype = problem.device.xp, problem.device.like.dtype

        def compute(chunk: Chunk) -> Array:
            plan = _matrix(chunk, plan_of(chunk), dtype)
            return xp.where(
                plan > 0, xp.log(xp.where(plan > 0, plan, 1.0)), -np.inf
            )  # it may be lazy

        return self._each(problem, compute)

    def on_arcs(self, chunk: Chunk, arcs: Entries, cotangent: Array) -> np.ndarray:
        return np.where(arcs.masses > 0, _picked(chunk, arcs, cotangent) / arcs.masses, 0.0)


@dataclass(frozen=True)
class ExactProduct(_OfArcs, Product):
    @staticmethod
    def _times(chunk: Chunk, side: Side, values: Array) -> np.ndarray:
        *ends, masses = plan_of(chunk)
        own, other = Pair(*ends).oriented(side)
        terms = at(to_host(values), other) * masses[:, :, None]
        return summed_into(Pair(*chunk.task.cost.shape).on(side), own, terms)

    def quantity(self, problem: Problem) -> Quantity:
        return self._each(
            problem, lambda x: on_device(x, self._times(x, self.side, x.extra(VALUES)))
        )

    def _stacked(self, chunk: Chunk, cotangent: Array) -> np.ndarray:
        return to_host(cotangent).reshape(len(chunk.items), -1, chunk.extra(VALUES).shape[2])

    def on_arcs(self, chunk: Chunk, arcs: Entries, cotangent: Array) -> np.ndarray:
        own, other = Pair(*arcs[:2]).oriented(self.side)
        values = to_host(chunk.extra(VALUES))
        return np.vecdot(at(self._stacked(chunk, cotangent), own), at(values, other))

    def in_extra(self, chunk: Chunk, cotangent: Array) -> np.ndarray:
        return self._times(chunk, self.side.other, self._stacked(chunk, cotangent))


@dataclass(frozen=True)
class ExactPotential(Potential):
    def quantity(self, problem: Problem) -> Quantity:
        return self._each(problem, lambda x: on_device(x, x.vertex.feasible().on(self.side)))

    def vjp(self, problem: Problem, operands: Sequence[Operand], cotangent: Array) -> Quantity:
        raise NotImplementedError("At reg=0, f and g have no derivative. Use a positive reg.")


def _real(entries: Entries, bins: Pair[int], has_border: bool) -> Entries:
    """Without the mass that a partial plan leaves where it is."""
    if not has_border:
        return entries
    real = (entries.rows < bins.rows - 1) & (entries.columns < bins.columns - 1)
    return entries._replace(masses=entries.masses * real)


def shown(entries: Entries, bins: Pair[int], has_border: bool) -> Entries:
    """As `Solution.entries` has them, but for two more places where there is a border."""
    entries = _real(entries, bins, has_border)
    index = in_order(entries, bins.columns)
    masses = entries.masses.take(index)
    held = masses > 0
    return Entries(entries.rows.take(index) * held, entries.columns.take(index) * held, masses)


def shown_places(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
    """The flat index of the arcs that are `shown`, and which of them have mass."""
    arcs = _real(chunk.vertex.entries, chunk.problem.layout.bins, chunk.problem.has_border)
    index = in_order(arcs, chunk.task.cost.shape[1])
    return index, arcs.masses.take(index) > 0


@dataclass(frozen=True)
class EntryMasses(_OfArcs):
    def shapes(self, layout: Layout) -> list[Shape]:
        return [(*layout.batch, sum(layout.bins) - 1)]

    def quantity(self, problem: Problem) -> Quantity:
        sizes = problem.layout.bins, problem.has_border
        return self._each(problem, lambda x: on_device(x, shown(plan_of(x), *sizes).masses))

    def on_arcs(self, chunk: Chunk, arcs: Entries, cotangent: Array) -> np.ndarray:
        index, held = shown_places(chunk)
        found = np.zeros(arcs.masses.shape)
        found.put(index, np.where(held, to_host(cotangent), 0.0))
        return found


@dataclass(frozen=True)
class EntryPlaces(Field):
    """The rows and the columns. A framework's callback returns them as floats."""

    differentiable, wide = False, 2

    def shapes(self, layout: Layout) -> list[Shape]:
        return EntryMasses().shapes(layout) * 2

    def quantity(self, problem: Problem) -> Quantity:
        def compute(chunk: Chunk) -> Iterator[Array]:
            places = shown(plan_of(chunk), problem.layout.bins, problem.has_border)[:2]
            return (on_device(chunk, cast(np.ndarray, x).astype(float)) for x in places)

        return Quantity(compute, [Form(x, wide=True) for x in self.shapes(problem.layout)])
