"""An exact solution as a function of its masses and its cost, for as long as its basis holds.

The flows along the basis are linear in the masses, and do not depend on the cost.
"""

from collections.abc import Callable

import numpy as np

from ..._base.arrays import finite_or, from_host, to_host
from ..._base.types import SIDES, Array, Pair
from ..._graph import Arcs, Node, Space, following, joined, linear, total
from ..batch._chunk import Chunk
from ..exact._vertex import entries_of, flows_along, potentials_along


class Basis:
    def __init__(self, chunk: Chunk, masses: Pair[Node], formula: Callable[[Space], Node]) -> None:
        vertex, like = chunk.vertex, chunk.task.masses.rows
        parents = vertex.spanning()
        rows, columns, flows = entries_of(parents, vertex.flows, vertex.n)
        add_at = chunk.problem.device.backend.clouds.add_at

        def costs() -> Array:
            """An arc of the basis costs the sum of its two duals."""
            f, g = (
                np.take_along_axis(vertex.completed(x), y, 1)
                for x, y in zip(SIDES, (rows, columns))
            )
            return from_host(finite_or(f + g, 0.0), like)[:, :, None]

        table = chunk.table.places(rows, columns), chunk.table.shape
        self.space = Arcs(
            Pair(rows, columns), Pair(*chunk.task.cost.shape), like, add_at, costs, table
        )
        self._cost = formula(self.space)

        def along(function: Callable[..., np.ndarray]) -> Callable[[Array], Array]:
            return lambda x: from_host(function(parents, to_host(x)[:, :, 0]), like)[:, :, None]

        nodes = joined(*masses, 1)
        moving = linear(nodes, nodes.shape, along(flows_along), along(potentials_along))
        found = (from_host(flows, like) * chunk.mass[:, None])[:, :, None]
        self._flows = following(found, moving)

    def value(self, loss: str) -> Node:
        return total(self._flows * self._cost, 1)

    def plan(self) -> Node:
        return self._flows
