"""Distances that the backend computes from differences, as it needs them."""

import math

import numpy as np

from ..._backends import Backend, Points, Weighting, pull_rows
from ..._base import Array, Metric, namespace, pick, take_shared, to_host, widest_float
from .._cost import Operand
from .._entries import Entries

X, Y = Operand("x"), Operand("y")
STORED_ENTRIES = 1 << 23  # unless there is a `room`, a kernel is stored up to this size
_STORED_PER_POINT = 32  # or if it is this sparse, which keeps memory linear


def spread_of(x: Array, y: Array, metric: Metric) -> float:
    """A bound on the range of the distances between (items, d, n) clouds; inf if they overflow."""
    xp = namespace(x)
    corners = [end(cloud, axis=(0, 2)) for cloud in (x, y) for end in (xp.min, xp.max)]
    x_low, x_high, y_low, y_high = to_host(xp.stack(corners)).astype(float)
    far = np.maximum(x_high - y_low, y_high - x_low)
    near = np.maximum(np.maximum(x_low - y_high, y_low - x_high), 0)
    if not far @ far < xp.finfo(widest_float(x)).max / 1e8:
        return math.inf
    if metric == "cityblock":
        return float(far.sum() - near.sum())
    power = 0.5 if metric == "euclidean" else 1
    return float((far @ far) ** power - (near @ near) ** power)


class Distances(Entries):
    """The `Cost` of a batch of pairs of clouds."""

    source: Points

    def __init__(
        self, backend: Backend, source: Points, spread: float, room: float | None = None
    ) -> None:
        super().__init__(backend, source, spread)
        self.room = room

    def _room(self, items: int) -> float:
        if self.room is not None:
            return self.room
        stored = max(STORED_ENTRIES, self.backend.chunk_entries)
        return 8 * max(stored, _STORED_PER_POINT * items * sum(self.shape))

    def _between(self, x: Array, y: Array) -> "Distances":
        return Distances(self.backend, Points(x, y, self.source.squared), self.spread, self.room)

    def transposed(self) -> "Distances":
        return self._between(self.source.y, self.source.x)

    def take(self, *items: np.ndarray) -> "Distances":
        x, y, _ = self.source
        return self._between(take_shared(x, items[0]), take_shared(y, items[-1]))

    def band(self, rows: slice) -> "Distances":
        return self._between(self.source.x[:, :, rows], self.source.y)

    def gains_from(self, n: int, m: int) -> bool:
        return n * m <= 0.9 * math.prod(self.shape)

    def restricted(self, rows: Array, columns: Array) -> "Distances":
        part = self._between(pick(self.source.x, None, rows), pick(self.source.y, None, columns))
        x, y, squared = part.source
        part.spread = min(spread_of(x, y, "sqeuclidean" if squared else "euclidean"), self.spread)
        return part

    def pull_matrix(self, operand: Operand, weights: Array) -> Array:
        if operand == Y:
            return self.transposed().pull_matrix(X, weights.mT)
        return pull_rows(self.source, slice(None), weights).mT

    def pull(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        if operand == Y:
            return self.transposed().pull(X, reg, weighting.transposed())
        return self.backend.pull(self.source, reg, weighting).mT
