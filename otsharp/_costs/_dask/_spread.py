"""A cost on Dask's workers, whose tables are lazy."""

import itertools
from typing import Self

import numpy as np

from ..._backends import Matrix, Weighting
from ..._base.arrays import full, to_host
from ..._base.types import Array, DType
from .._cost import Explicit
from .._matrix import Stored
from .._stacked import Stacked, StackedTable
from .._table import Table, dense_costs, table_of, with_border
from ._workers import Remote


class Spread(Stacked):
    _pieces: Remote

    def take(self, *items: np.ndarray) -> Self:
        return self


def _scattered(piece: Explicit, places: Array, values: Array, dtype: DType) -> Array:
    return Table(piece).scattered(to_host(places), to_host(values), values, dtype)


def _bordered(piece: Explicit, is_last: bool, lowest: Array, cost_range: float) -> Stored:
    values = with_border(dense_costs(piece, full((1, 1), 0.0, lowest)), is_last)
    return Stored(piece.backend, Matrix(values, lowest), cost_range)


@table_of.register(Spread)
class _LazyTable(StackedTable):
    held = 0

    def __init__(self, cost: Spread) -> None:
        super().__init__(cost)
        self._pieces = cost._pieces

    def weigh(self, reg: float, weighting: Weighting, dtype: DType = None) -> Array:
        dtype = np.dtype(dtype or float)
        return self._pieces.lazy_matrix(*self.cost.weighing(reg, weighting, None, dtype), dtype)

    def scattered(self, places: np.ndarray, values: np.ndarray, like: Array, dtype: DType) -> Array:
        each = []
        for first, stop in itertools.pairwise(np.multiply(self._pieces.edges, self.shape[1])):
            inside = (places >= first) & (places < stop)
            each.append((places[inside][None] - first, values[inside][None], np.dtype(dtype)))
        return self._pieces.lazy_matrix(_scattered, each, dtype)

    def bordered(self, like: Array) -> Spread:
        """Each worker forms its own rows, and the last has the new one too."""
        cost, (*edges, n), count = self.cost, self._pieces.edges, len(self._pieces.held)
        lowest = np.minimum(cost.offset, 0.0)
        cost_range = float(np.maximum(cost.offset + cost.range, 0.0)[0] - lowest[0])
        each = [(k == count - 1, lowest, cost_range) for k in range(count)]
        pieces = self._pieces.derived(_bordered, each)
        pieces = pieces._replace(edges=[*edges, n + 1], columns=pieces.columns + 1)
        return Spread(cost.backend, pieces, lowest, cost_range)
