"""`Solution.map`: where any point goes on average. It is taken as a row of no mass."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .._base.arrays import full
from .._base.types import Array, Pair, Shape
from .._costs import COST, Arrays, Kind, Operand
from .._graph import Node, constant
from .._inputs import NEW_POINTS, Batch, Chunk, Histograms, Layout, Method
from .._solved import NewPoints
from ._derivatives import Differentiable
from ._field import Compute
from ._formulas import Graph, Nodes
from ._op import VALUE, Name, Result
from ._solver import Solver


def _as_cloud(batch: Batch) -> tuple[Kind, Pair[Operand], Arrays]:
    """`read_points` has refused a cost that is between no points."""
    cloud = batch.kind.as_cloud(batch.arrays)
    assert cloud is not None
    kind, arrays = cloud
    assert kind.places is not None
    return kind, kind.places, arrays


def _new_points(batch: Batch) -> Callable[[Chunk[Batch]], NewPoints]:
    """Load the cost from the new points to the columns, once for all chunks."""
    device, layout = batch.device, batch.layout
    kind, (x, y), arrays = _as_cloud(batch)
    count, dimension = layout.cores[NEW_POINTS]
    uniform = Histograms(full((1, count), 1 / count, device.like), np.ones(1), batch=())
    costs = kind.load(
        device,
        arrays={x: batch.arrays[NEW_POINTS], y: arrays[y]},
        batches={x: layout.batches[NEW_POINTS], y: layout.batches.get(y, ()), COST: layout.batch},
        use=batch.use(Pair(uniform, batch.masses.columns)),
    )

    def places(chunk: Chunk[Batch], key: Operand, size: int) -> Array:
        own = layout.batches.get(key, ())
        points = device.xp.reshape(device.receive(arrays[key]), (math.prod(own), size, dimension))
        return chunk.rows_of(points, own)

    return lambda chunk: NewPoints(
        points=chunk.extra(NEW_POINTS),
        cost=chunk.cost(costs),
        places=Pair(places(chunk, x, layout.bins.rows), places(chunk, y, layout.bins.columns)),
    )


@dataclass
class Map(Differentiable):
    """Of the operand `NEW_POINTS`."""

    core: Shape  # of the result

    def shapes(self, layout: Layout, method: Method) -> Mapping[Name, Result]:
        return {VALUE: Result(layout.batch + self.core)}

    def computation(self, batch: Batch, solver: Solver) -> Compute:
        new_points = _new_points(batch)
        return lambda chunk, solved: {VALUE: solved.map(new_points(chunk))}

    def formula(self, graph: Graph, nodes: Nodes, order: int) -> Node:
        batch = graph.chunk.batch
        kind, (x, y), _ = _as_cloud(batch)
        new = _new_points(batch)(graph.chunk)
        places = nodes[y] if y in nodes else constant(new.places.columns)  # a grid's are fixed
        points = {x: nodes[NEW_POINTS], y: places}
        solution = graph.formula(nodes, needs_light_bins=True)
        return solution.map(new, lambda space: kind.formula(space, points), places)
