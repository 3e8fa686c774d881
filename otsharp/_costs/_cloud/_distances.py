"""Distances that the backend computes from differences, as it needs them."""

import math

import numpy as np

from ..._backends import Points, Weighting, pull_rows
from ..._base import Array, namespace, pick, take_shared, to_host
from .._entries import Entries
from .._kind import Operand

X, Y = Operand("x"), Operand("y")
STORED_ENTRIES = 1 << 23  # a cloud's kernel is stored up to this size, and streamed beyond
_STORED_PER_POINT = 32  # or if it is this sparse, which keeps memory linear


def spread_of(points: Points) -> float:
    """A bound on the range of the distances, from the clouds' boxes. It is inf if they overflow."""
    xp = namespace(points.x)
    corners = [end(cloud, axis=(0, 2)) for cloud in points[:2] for end in (xp.min, xp.max)]
    x_low, x_high, y_low, y_high = to_host(xp.stack(corners)).astype(float)
    far = (np.maximum(x_high - y_low, y_high - x_low) ** 2).sum()
    near = (np.maximum(np.maximum(x_low - y_high, y_low - x_high), 0) ** 2).sum()
    if not far < xp.finfo(points.x.dtype).max / 1e8:
        return math.inf
    return float(far - near if points.squared else far**0.5 - near**0.5)


class Distances(Entries):
    """The `Cost` of a batch of pairs of clouds."""

    source: Points

    def _limit(self, items: int) -> float:
        stored = max(STORED_ENTRIES, self.backend.chunk_entries)
        return max(stored, _STORED_PER_POINT * items * sum(self.shape))

    def _between(self, x: Array, y: Array) -> "Distances":
        return Distances(self.backend, Points(x, y, self.source.squared), self.spread)

    def transposed(self) -> "Distances":
        return self._between(self.source.y, self.source.x)

    def take(self, *items: np.ndarray) -> "Distances":
        x, y, _ = self.source
        return self._between(take_shared(x, items[0]), take_shared(y, items[-1]))

    def gains_from(self, n: int, m: int) -> bool:
        return n * m <= 0.9 * math.prod(self.shape)

    def restricted(self, rows: Array, columns: Array) -> "Distances":
        part = self._between(pick(self.source.x, None, rows), pick(self.source.y, None, columns))
        part.spread = min(spread_of(part.source), self.spread)
        return part

    def pull_matrix(self, operand: Operand, weights: Array) -> Array:
        if operand == Y:
            return self.transposed().pull_matrix(X, weights.mT)
        return pull_rows(self.source, slice(None), weights).mT

    def pull(self, operand: Operand, reg: float, weighting: Weighting) -> Array:
        if operand == Y:
            return self.transposed().pull(X, reg, weighting.transposed())
        return self.backend.pull(self.source, reg, weighting).mT
