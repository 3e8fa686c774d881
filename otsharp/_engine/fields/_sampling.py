"""Draw pairs from the plan: a row by its marginal, then a column by that row alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._backends import plain_weighting
from ..._base.arrays import finite_or, from_host, to_host
from ..._base.types import COLUMNS, ROWS, Array, Shape
from ..._inputs import Layout, Problem
from ..batch._chunk import Chunk
from ..batch._running import Form, Quantity
from ._field import Field

_BAND = 1 << 21  # entries of the plan that are held at once


def inverted(weights: np.ndarray, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """For uniform ``draws``, places in these ``rows`` of the weights. None has the weight 0."""
    ends = np.cumsum(weights, axis=1, dtype=float)
    if not (ends[rows, -1] > 0).all():
        raise ValueError("The plan has no mass, so there is no pair to draw.")
    targets = draws * ends[rows, -1]
    low = np.zeros_like(rows)
    size = ends.shape[1]
    while size > 1:  # a binary search in each row at once
        low = low + size // 2 * (ends[rows, low + size // 2 - 1] <= targets)
        size = size - size // 2
    return low


@dataclass(frozen=True, eq=False)
class Sample(Field):
    draws: np.ndarray  # uniform, of shape (items, 2, count)
    differentiable = False

    def shapes(self, layout: Layout) -> list[Shape]:
        return [(*layout.batch, self.draws.shape[2])] * 2

    def from_table(self, chunk: Chunk, plan: Array) -> Iterator[Array]:
        draws = self.draws[chunk.items, 0]
        places = inverted(to_host(plan).reshape(len(draws), -1), np.indices(draws.shape)[0], draws)
        return (from_host(x, chunk.problem.device.like) for x in chunk.table.pairs(places))

    def quantity(self, problem: Problem) -> Quantity:
        like = problem.device.like
        n, m = problem.layout.bins
        count = self.draws.shape[2]

        def compute(chunk: Chunk) -> Iterator[Array]:
            transport = chunk.transport
            if chunk.table.is_listed:
                return self.from_table(chunk, transport.matrix(transport.plan()))
            draws = self.draws[chunk.items]
            items = np.arange(len(draws))[:, None]
            g = transport.logs(COLUMNS)
            own = np.broadcast_to(items, (len(draws), count))
            rows = inverted(to_host(transport.marginal(ROWS)), own, draws[:, 0])
            # The rows to compute, and each draw's place among them.
            listed, places = rows, np.arange(count) + 0 * items
            if count >= n:
                listed, places = np.arange(n) + 0 * items, rows
            every_column = from_host(np.arange(m) + 0 * items, like)
            columns = np.empty_like(rows)
            height = max(_BAND // (m * len(draws)), 1)
            for first in range(0, listed.shape[1], height):
                some = from_host(listed[:, first : first + height].copy(), like)
                band = transport.cost.explicit().restricted(some, every_column)
                f = finite_or(-band.reduce(chunk.reg, g).log_sums, -math.inf)
                plan = to_host(band.weigh(chunk.reg, plain_weighting(f, g))).reshape(-1, m)
                here = (places >= first) & (places < first + height)
                flat = own[here] * some.shape[1] + places[here] - first
                columns[here] = inverted(plan, flat, draws[:, 1][here])
            return (from_host(indices, like) for indices in (rows, columns))

        return Quantity(compute, [*map(Form, self.shapes(problem.layout))])
