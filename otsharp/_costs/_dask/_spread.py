"""A cost on Dask's workers, whose tables are lazy."""

import itertools
from typing import Self

import numpy as np

from ..._backends import Weighting
from ..._base.arrays import to_host
from ..._base.types import Array, DType
from .._cost import Explicit
from .._stacked import Stacked
from .._table import Table
from ._workers import Remote


class Spread(Stacked):
    """One problem's cost, with a piece for each chunk of rows."""

    _pieces: Remote

    def take(self, *items: np.ndarray) -> Self:
        return self


def _scattered(piece: Explicit, places: Array, values: Array, dtype: DType) -> Array:
    return Table(piece).scattered(to_host(places), to_host(values), values, dtype)


class LazyTable(Table):
    """Its tables are Dask arrays, with a chunk of rows on each worker."""

    cost: Spread
    size_here = 0

    @property
    def _pieces(self) -> Remote:
        return self.cost._pieces

    def weigh(self, reg: float, weighting: Weighting, dtype: DType = None) -> Array:
        dtype = np.dtype(dtype or float)
        work, each = self.cost.band_work(reg, weighting, floor=None, dtype=dtype)
        return self._pieces.lazy_matrix(work, each, dtype)

    def scattered(self, places: np.ndarray, values: np.ndarray, like: Array, dtype: DType) -> Array:
        each = []
        for first, stop in itertools.pairwise(np.multiply(self._pieces.edges, self.shape[1])):
            inside = (places >= first) & (places < stop)
            each.append((places[inside][None] - first, values[inside][None], np.dtype(dtype)))
        return self._pieces.lazy_matrix(_scattered, each, dtype)
