"""A k-d tree, held as an order of the points: every aligned run of 4, 8, 16... is one cell."""

import math

import numpy as np

from ..._backends import Cells
from ..._base.arrays import from_host, gather_last, namespace, ratio
from ..._base.caching import cached_property
from ..._base.types import Array

LEAF = 32  # the points that share one list of columns
MERGED = 4  # the points that become one of a coarser cloud
FAN = 4  # the cells into which each is cut
_MOST_TOP_CELLS = 16 * FAN  # in the first level, each of which is tried against all columns
_MEDIAN_FROM = 256  # points, whose median is the centre for sorting


def _order(points: np.ndarray) -> np.ndarray:
    """Halve each cell across its longest side, down to `MERGED` points. The last may be short."""
    order = np.arange(points.shape[1])
    count = points.shape[1]
    points = points.astype(np.float32)
    size = 1 << (count - 1).bit_length()
    while size > MERGED:
        starts = np.arange(0, count, size)
        half = size // 2
        sides = np.maximum.reduceat(points, starts, 1) - np.minimum.reduceat(points, starts, 1)
        keys = np.full(len(starts) * size, np.inf, np.float32)
        longest_axes = np.repeat(sides.argmax(axis=0), size)[None, :count]
        keys[:count] = np.take_along_axis(points, longest_axes, axis=0)
        within_cells = np.argpartition(keys.reshape(-1, size), half, axis=1)
        permutation = (within_cells + starts[:, None]).ravel()
        permutation = permutation[permutation < count]
        order = order[permutation]
        points = points.take(permutation, axis=1)
        size = half
    return order


class Tree:
    """Of (d, n) points. Its vectors are in that order, padded to whole leaves, beside ``like``."""

    def __init__(self, host_points: np.ndarray, like: Array, ordered: bool) -> None:
        self.size = host_points.shape[1]
        self._like = like
        # Only the speed depends on the order, so float32 will do, once the numbers fit in it.
        sample = host_points[:, :: math.ceil(self.size / _MEDIAN_FROM)]
        centred = host_points - np.median(sample, axis=1, keepdims=True)
        order = np.arange(self.size) if ordered else _order(centred / (abs(centred).max() or 1))
        self.order = order
        self.ranks = np.empty_like(order)
        self.ranks[order] = np.arange(self.size)
        # At least one more, which stands for no column.
        padded = np.pad(order, (0, LEAF - self.size % LEAF), mode="edge")
        self._order = from_host(padded, like)
        self._ranks = from_host(self.ranks, like)
        self._is_point = from_host(np.arange(len(padded)) < self.size, like)
        self._host_points = host_points.take(padded, axis=1)
        self.points = from_host(self._host_points, like)

    def sort(self, vectors: Array, fill: float) -> Array:
        return namespace(vectors).where(self._is_point, gather_last(vectors, self._order), fill)

    def unsort(self, vectors: Array) -> Array:
        return gather_last(vectors, self._ranks)

    @cached_property
    def leaves(self) -> Cells:
        """With every point as a probe."""
        probes = self._host_points.T.reshape(-1, LEAF, len(self._host_points)).copy()
        return Cells(from_host(probes, self._like), from_host(0 * probes[:, 0], self._like))

    @cached_property
    def boxes(self) -> list[Cells]:
        """The levels, from a few dozen cells down to the leaves."""
        levels: list[Cells] = []
        low = high = self._host_points.T
        step = LEAF
        while not levels or len(low) > _MOST_TOP_CELLS:
            starts = np.arange(0, len(low), step)
            step = FAN
            low = np.minimum.reduceat(low, starts)
            high = np.maximum.reduceat(high, starts)
            middle = (low + high) / 2
            halves = np.maximum(high - middle, middle - low)
            probes = from_host(middle[:, None], self._like)
            levels.append(Cells(probes=probes, halves=from_host(halves, self._like)))
        return levels[::-1]

    def merged(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The (d, n) centres of near points, their masses, and the mean squared move."""
        shares = np.pad(masses[self.order], (0, -self.size % MERGED)).reshape(-1, MERGED)
        points = self._host_points[:, : shares.size].reshape(-1, *shares.shape)
        totals = shares.sum(axis=1)
        gaps = points - points[:, :, :1]
        shifts = ratio(np.vecdot(gaps, shares), totals)
        blur = np.sum((gaps - shifts[:, :, None]) ** 2 * shares)
        return points[:, :, 0] + shifts, totals, float(blur)
