"""The plan, and what is read off it. Each field asks its `Solved`, and its `Formula` likewise."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._base.arrays import from_host, full
from .._base.types import Array, Shape, Side
from .._costs import COST
from .._graph import Node, constant
from .._inputs import PRICES, VALUES, Batch, Chunk, Layout, Method
from .._solved import Solved
from ._derivatives import Derivation, Differentiable
from ._field import Compute, Field, require_tables
from ._formulas import Graph, Nodes
from ._loss import chained
from ._op import VALUE, Dtype, Name, Result, Results
from ._solver import Solver


@dataclass
class Plan(Differentiable):
    is_table = True

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        return {VALUE: Result(layout.batch + layout.cores[COST])}

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        require_tables(batch, "The plan", batch.spec.layout.items)
        return lambda chunk, solved: {VALUE: solved.plan()}

    def formula(self, graph: Graph, nodes: Nodes, order: int) -> Node:
        solution = graph.formula(nodes)
        return solution.space.dense(solution.plan())

    def cotangent_counts(self, graph: Graph, value: Node) -> Array:
        return value.value > 0

    def quick_derivative(self, batch: Batch, solver: Solver, request: Derivation) -> Compute | None:
        if request.directions or not set(request.wrt).isdisjoint(PRICES):
            return None
        layout = batch.layout

        def compute(chunk: Chunk[Batch], solved: Solved) -> Results:
            cotangent = chunk.rows_of(request.cotangent, layout.batch)
            results: Results = {}
            for key, gradient in zip(request.wrt, solved.plan_gradients(cotangent, request.wrt)):
                if gradient is None:
                    gradient = full((len(chunk.items), *layout.node_core(key)), 0.0, cotangent)
                results[key] = chained(chunk, key, gradient)
            return results

        return compute


@dataclass
class LogPlan(Differentiable):
    is_table = True
    has_logs = True

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        return {VALUE: Result(layout.batch + layout.cores[COST])}

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        # It is made in float64 beside a mask or the plan, and then perhaps narrowed.
        require_tables(batch, "The plan's logarithm", 3 * batch.layout.items)
        return lambda chunk, solved: {VALUE: solved.log_plan()}

    def formula(self, graph: Graph, nodes: Nodes, order: int) -> Node:
        solution = graph.formula(nodes, needs_light_bins=True)
        is_finite = self.cotangent_counts(graph, solution.space.one)
        mask = constant(graph.solved.xp.astype(is_finite, graph.chunk.batch.device.like.dtype))
        return solution.space.dense(solution.log_plan()) * mask

    def cotangent_counts(self, graph: Graph, value: Node) -> Array:
        return graph.solved.log_plan() > -math.inf


@dataclass
class Potential(Differentiable):
    side: Side
    has_logs = True

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        return {VALUE: Result(layout.batch + layout.cores[layout.masses.on(self.side)])}

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        return lambda chunk, solved: {VALUE: solved.potential(self.side)}

    def formula(self, graph: Graph, nodes: Nodes, order: int) -> Node:
        return graph.formula(nodes, needs_light_bins=True).potential(self.side)

    def cotangent_counts(self, graph: Graph, value: Node) -> Array:
        return graph.solved.potential(self.side)[:, :, None] > -math.inf


@dataclass
class Apply(Differentiable):
    """The plan times the operand `VALUES`, which leaves a result for each bin of ``side``."""

    side: Side
    core: Shape  # of the result

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        return {VALUE: Result(layout.batch + self.core)}

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        return lambda chunk, solved: {VALUE: solved.apply(self.side, chunk.extra(VALUES))}

    def formula(self, graph: Graph, nodes: Nodes, order: int) -> Node:
        solution = graph.formula(nodes)
        return solution.space.product(solution.plan(), nodes[VALUES], self.side)

    def cotangent_counts(self, graph: Graph, value: Node) -> Array:
        return graph.chunk.masses.on(self.side).shares[:, :, None] > 0


def _entries_shape(layout: Layout) -> Shape:
    return (*layout.batch, sum(layout.bins) - 1)


@dataclass
class Entries(Field):
    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        places = Result(_entries_shape(layout), Dtype.INT)
        return {"rows": places, "columns": places, VALUE: Result(places.shape)}

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        def compute(chunk: Chunk[Batch], solved: Solved) -> Results:
            rows, columns, masses = solved.entries()
            return {"rows": rows, "columns": columns, VALUE: from_host(masses, batch.device.like)}

        return compute


@dataclass
class EntryMasses(Differentiable):
    """The part of the `Entries` that has derivatives."""

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        return {VALUE: Result(_entries_shape(layout))}

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        return lambda chunk, solved: {VALUE: from_host(solved.entries()[2], batch.device.like)}

    def formula(self, graph: Graph, nodes: Nodes, order: int) -> Node:
        return graph.formula(nodes).entry_masses()

    def cotangent_counts(self, graph: Graph, value: Node) -> Array:
        return value.value > 0


@dataclass
class Sample(Field):
    draws: np.ndarray  # uniform, of shape (items, 2, count). They stay on the host, in float64

    is_lazy = False

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        places = Result((*layout.batch, self.draws.shape[2]), Dtype.INT)
        return {"rows": places, "columns": places}

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        def compute(chunk: Chunk[Batch], solved: Solved) -> Results:
            rows, columns = solved.sample(self.draws[chunk.items])
            return {"rows": rows, "columns": columns}

        return compute
