"""An exact solution as a function of its masses and its cost, for as long as its basis holds.

The flows along the basis are linear in the masses, and do not depend on the cost.
"""

from collections.abc import Callable
from typing import NoReturn

import numpy as np

from ..._base.arrays import finite_or, from_host, to_host
from ..._base.types import COLUMNS, ROWS, Array, Pair, Side
from ..._costs import Table
from ..._graph import Arcs, Node, Space, following, joined, linear, log, total
from .._interface import Formula, NewPoints, Term, Variables
from ._entries import at, between, in_order
from ._forest import Entries, entries_of, flows_along, potentials_along
from ._map import exact_map
from ._vertex import Vertex


def _on_host(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[Array], Array]:
    return lambda values: from_host(function(to_host(values)), values)


class ExactFormula(Formula):
    """``arcs`` are the plan's, at the caller's mass."""

    def __init__(self, vertex: Vertex, table: Table, variables: Variables, arcs: Entries) -> None:
        problem, like = vertex.problem, vertex.like
        self._vertex = vertex
        self._arcs = arcs
        self._masses = joined(*variables.masses, 1)
        parents = vertex.spanning()
        basis = entries_of(parents, arcs.masses, vertex.n)
        rows, columns, flows = between(basis, problem.bins)
        is_real = vertex.is_real(parents)

        def costs() -> Array:
            """An arc of the basis costs the sum of its two duals."""
            f = at(vertex.completed(ROWS), basis.rows)
            g = at(vertex.completed(COLUMNS), basis.columns)
            return from_host(finite_or(f + g, 0.0), like)[:, :, None]

        def move(masses: np.ndarray) -> np.ndarray:
            return np.where(is_real, flows_along(parents, masses[:, :, 0]), 0.0)[:, :, None]

        def pull(on_arcs: np.ndarray) -> np.ndarray:
            return potentials_along(parents, np.where(is_real, on_arcs[:, :, 0], 0.0))[:, :, None]

        add_at = problem.cost.backend.clouds.add_at
        places = table.places(rows, columns)
        self.space = Arcs(
            Pair(rows, columns), problem.bins, like, add_at, costs, (places, table.shape)
        )
        self._cost = variables.cost(self.space)
        moving = linear(self._masses, self._masses.shape, _on_host(move), _on_host(pull))
        self._flows = following(from_host(flows, like)[:, :, None], moving)

    def loss(self, term: Term) -> Node:
        return total(self._flows * self._cost, 1)

    def plan(self) -> Node:
        return self._flows

    def log_plan(self) -> Node:
        return log(self._flows, 0.0)

    def potential(self, side: Side) -> Node:
        raise NotImplementedError("At reg=0, f and g have no derivative. Use a positive reg.")

    def map(self, new: NewPoints, cost: Callable[[Space], Node], places: Node) -> Node:
        def refuse(node: Node, cotangent: Node) -> NoReturn:
            raise NotImplementedError(
                "At reg=0, map has no derivative in the masses. Detach them, or use `apply`."
            )

        averages = exact_map(self._vertex, self._arcs, new)
        shape = tuple(new.points.shape)
        mapped = linear(places, shape, _on_host(averages.of), _on_host(averages.transposed))
        zero = 0.0 * self.space.one.value
        return mapped + Node(zero.shape, lambda: zero, (), refuse, parents=[self._masses])

    def entry_masses(self) -> Node:
        arcs = self._arcs
        order = in_order(arcs, self._vertex.problem.bins)
        has_mass = arcs.masses.take(order) > 0

        def pick(flows: np.ndarray) -> np.ndarray:
            return np.where(has_mass, flows.take(order), 0.0)[:, :, None]

        def put(entries: np.ndarray) -> np.ndarray:
            flows = np.zeros(arcs.masses.shape)
            flows.put(order, np.where(has_mass, entries[:, :, 0], 0.0))
            return flows[:, :, None]

        return linear(self._flows, (*order.shape, 1), _on_host(pick), _on_host(put))
