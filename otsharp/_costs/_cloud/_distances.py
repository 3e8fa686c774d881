"""``M_ij = |x_i - y_j|`` or its square, which the backend computes whenever it needs an entry."""

import math

import numpy as np

from ..._backends import Backend, Points, Weighting, pull_rows
from ..._base.arrays import pick, take_shared
from ..._base.fetcher import fetched
from ..._base.types import Array
from .._cost import Operand
from .._entries import Entries
from .._metric import Metric, box_of

X, Y = Operand("x"), Operand("y")
STORED_ENTRIES = 1 << 23  # unless there is a `room`, a kernel is stored up to this size
CHEAPER_SHARE = 0.9  # of the pairs, up to which leaving out empty bins pays for gathering points
_STORED_PER_POINT = 32  # or if it is this sparse, which keeps memory linear


class Distances(Entries):
    """The `Cost` of a batch of pairs of clouds."""

    source: Points

    def __init__(
        self,
        backend: Backend,
        metric: Metric,
        x: Array,
        y: Array,
        cost_range: float,
        room: float | None = None,
    ) -> None:
        """``x`` and ``y`` are (items, d, n). ``room`` is the bytes that a kernel may take."""
        self.backend = backend
        self.source = metric.points(x, y)
        self.shape = x.shape[2], y.shape[2]
        self.range = cost_range
        self.within_range = x is y
        self.room = room
        self._metric = metric

    def _room(self, items: int) -> float:
        if self.room is not None:
            return self.room
        stored = max(STORED_ENTRIES, self.backend.policy.chunk_entries)
        return 8 * max(stored, _STORED_PER_POINT * items * sum(self.shape))

    def _between(self, x: Array, y: Array) -> "Distances":
        return Distances(self.backend, self._metric, x, y, self.range, self.room)

    def transposed(self) -> "Distances":
        return self._between(self.source.y, self.source.x)

    def take(self, *items: np.ndarray) -> "Distances":
        x = take_shared(self.source.x, items[0])
        y = take_shared(self.source.y, items[-1])
        return self._between(x, y)

    def band(self, rows: slice) -> "Distances":
        return self._between(self.source.x[:, :, rows], self.source.y)

    def is_cheaper_on(self, n: int, m: int) -> bool:
        return n * m <= CHEAPER_SHARE * math.prod(self.shape)

    def restricted(self, rows: Array, columns: Array) -> "Distances":
        part = self._between(pick(self.source.x, None, rows), pick(self.source.y, None, columns))
        corners = fetched([*box_of(part.source.x.mT), *box_of(part.source.y.mT)])
        part.range = min(self._metric.range(corners, part.source.x), self.range)
        return part

    def vjp_matrix(self, operand: Operand, weights: Array) -> Array:
        if operand == Y:
            return self.transposed().vjp_matrix(X, weights.mT)
        return pull_rows(self.source, slice(None), weights).mT

    def vjp(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        if operand == Y:
            return self.transposed().vjp(X, reg, weighting.transposed())
        return self.backend.pull(self.source, reg, weighting).mT
