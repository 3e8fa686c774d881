"""Draw pairs from an exact plan, and map points by it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._base.arrays import ratio, to_host
from ..._base.types import Array, Pair
from ..._costs import Loaded, Operand
from ..._inputs import NEW_POINTS, Problem
from ..batch._chunk import Chunk
from ..batch._running import Form, Quantity
from ..exact._vertex import Entries, c_transform
from ._exact import at, on_device, summed_into
from ._field import gradient_forms
from ._mapping import Map
from ._sampling import Sample, inverted


@dataclass(frozen=True, eq=False)
class ExactSample(Sample):
    def quantity(self, problem: Problem) -> Quantity:
        def compute(chunk: Chunk) -> Iterator[Array]:
            rows, columns, masses = chunk.vertex.entries
            draws = self.draws[chunk.items, 0]
            arcs = inverted(masses, np.indices(draws.shape)[0], draws)
            return (on_device(chunk, at(x, arcs)) for x in (rows, columns))

        return Quantity(compute, [*map(Form, self.shapes(problem.layout))])


@dataclass(frozen=True)
class ExactMap(Map):
    """A point of x goes to the mean of its partners. Any other goes to its cheapest column."""

    @staticmethod
    def _own_places(problem: Problem, chunk: Chunk, key: Operand) -> np.ndarray:
        layout = problem.layout
        d = layout.cores[NEW_POINTS][1]
        points = to_host(problem.device.receive(problem.arrays[key]))
        flat = points.reshape(-1, layout.cores[key][0], d)
        return chunk.rows_of(flat, layout.batches[key]) + 0.0  # which has no -0.0

    def _weights(self, chunk: Chunk, loaded: Loaded) -> tuple[Entries, np.ndarray]:
        """A sparse matrix from some places to the columns, and each new point's place."""
        problem, vertex = chunk.problem, chunk.vertex
        x = cast(Pair[Operand], problem.layout.kind.places).rows
        old, new = (self._own_places(problem, chunk, key) for key in (x, NEW_POINTS))
        both = np.concatenate([old, new], axis=1)
        keys = np.ascontiguousarray(both).view(f"V{both.itemsize * both.shape[2]}")[:, :, 0]
        places = np.stack([np.unique(own, return_inverse=True)[1] for own in keys])
        rows, columns, masses = vertex.entries
        rows, asked = at(places, rows), places[:, vertex.n :]
        sent = summed_into(places.shape[1], rows, masses[:, :, None])[:, :, 0]
        g = vertex.split(vertex.duals).columns
        cheapest = c_transform(chunk.cost_of(loaded), g, chunk.task.masses.rows)[1]
        unsent = 1.0 * (at(sent, asked) == 0)
        parts = (rows, asked), (columns, cheapest), (masses, unsent)
        rows, columns, masses = (np.concatenate(x, axis=1) for x in parts)
        totals = summed_into(places.shape[1], rows, masses[:, :, None])[:, :, 0]
        return Entries(rows, columns, ratio(masses, at(totals, rows))), asked

    def quantity(self, problem: Problem) -> Quantity:
        loaded, places = self.loaded(problem)

        def compute(chunk: Chunk) -> Array:
            (rows, columns, shares), asked = self._weights(chunk, loaded)
            terms = at(to_host(places(chunk).mT), columns) * shares[:, :, None]
            return on_device(chunk, at(summed_into(rows.shape[1], rows, terms), asked))

        return self._each(problem, compute)

    def vjp(self, problem: Problem, operands: Sequence[Operand], cotangent: Array) -> Quantity:
        if any(operand.side for operand in operands):
            raise NotImplementedError(
                "At reg=0, map has no derivative in the masses. Detach them, or use `apply`."
            )
        loaded, layout = self.loaded(problem)[0], problem.layout
        y, d = cast(Pair[Operand], layout.kind.places).columns, layout.cores[NEW_POINTS][1]

        def compute(chunk: Chunk) -> Iterator[Array]:
            (rows, columns, shares), asked = self._weights(chunk, loaded)
            given = to_host(chunk.rows_of(cotangent, layout.batch)).reshape(len(rows), -1, d)
            terms = at(summed_into(rows.shape[1], asked, given), rows) * shares[:, :, None]
            for operand in operands:
                size = layout.cores[operand][0]
                moves = operand == y
                found = (
                    summed_into(size, columns, terms) if moves else np.zeros((len(rows), size, d))
                )
                yield on_device(chunk, found)

        # The places are averaged as they were given, so they need no chain rule.
        forms = gradient_forms(problem, operands, wide=True)
        return Quantity(compute, [form._replace(finish=None) for form in forms])
