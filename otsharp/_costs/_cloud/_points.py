"""Clouds of points, and what is worked out about each only once."""

import math
from typing import NamedTuple

import numpy as np

from ..._backends import Backend, Centred
from ..._base.arrays import (
    device_of,
    from_host,
    namespace,
    pick,
    precision,
    ratio,
    take_shared,
    to_host,
)
from ..._base.caching import cached_property
from ..._base.fetcher import fetched
from ..._base.libraries import widest_float
from ..._base.types import Array, DType, Pair
from .._kind import Use
from .._metric import Metric, box_of
from ._distances import Distances
from ._tree import Tree

_DEFAULT_MEMORY = 1 << 30  # the most bytes that are stored, unless the user gives `memory`
_ALWAYS_FREE = 1 << 25  # bytes that are taken to be free without asking the system
_MIDDLE_FROM = 128  # points, whose mean is as good a centre as that of all


def is_double(array: Array) -> bool:
    """Whether it has the precision of float64."""
    return precision(array).eps < 1e-10


def room_for(backend: Backend, wanted: float, memory: float | None) -> float:
    """The bytes that may be stored. A small wish is granted without asking the system."""
    if wanted <= _ALWAYS_FREE:
        return _ALWAYS_FREE if memory is None else memory
    free = backend.free_bytes()
    return min(_DEFAULT_MEMORY, free / 4) if memory is None else min(memory, free / 2)


class Cloud:
    """(items, n, d) points in the caller's precision, and which of them have mass."""

    def __init__(self, points: Array, occupied: Array | None = None) -> None:
        self.points = points
        self.occupied = occupied
        self.xp = namespace(points)
        self.size = points.shape[1]
        self._centred: dict[DType, tuple[Array, Centred]] = {}

    def take(self, items: np.ndarray) -> "Cloud":
        if self.points.shape[0] == 1:
            return self
        occupied = None if self.occupied is None else take_shared(self.occupied, items)
        return Cloud(take_shared(self.points, items), occupied)

    def at(self, bins: Array) -> "Cloud":
        """Each item's chosen points."""
        items = self.xp.arange(self.points.shape[0], dtype=bins.dtype, device=device_of(bins))
        if type(bins) is np.ndarray:
            return Cloud(self.points[items[:, None], bins])
        return Cloud(pick(self.points.mT, None, bins).mT)

    @cached_property
    def by_axis(self) -> Array:
        """The points as (items, d, n) in the widest float, as the backends' `Points` has them."""
        xp = self.xp
        items, n, d = self.points.shape
        # Flattening the transpose lays each coordinate out contiguously.
        flat = xp.reshape(self.points.mT, (items * d * n,))
        return xp.reshape(xp.astype(flat, widest_float(flat), copy=False), (items, d, n))

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return box_of(self.points)

    @cached_property
    def middle(self) -> Array:
        """Near the mean of the points that have mass."""
        xp = self.xp
        wide = widest_float(self.points)
        if self.occupied is None:
            sample = self.points[:, :: math.ceil(self.size / _MIDDLE_FROM), :]
            return xp.sum(xp.astype(sample, wide), axis=1) / sample.shape[1]
        weights = xp.astype(self.occupied, self.points.dtype)
        weights = ratio(weights, xp.sum(weights, axis=1, keepdims=True))
        return xp.astype((weights[:, None, :] @ self.points)[:, 0, :], wide)

    def centred(self, backend: Backend, anchor: "Cloud", dtype: DType) -> Centred:
        """The points less the middle of ``anchor``. The last result in each dtype is kept."""
        if dtype in self._centred:
            centre, centred = self._centred[dtype]
            if centre is anchor.middle:
                return centred
        points, norms = backend.clouds.centre(self.points, anchor.middle, dtype)
        centred = Centred(given=self.points, points=points, norms=norms)
        self._centred[dtype] = anchor.middle, centred
        return centred

    @cached_property
    def tree(self) -> Tree:
        return Tree(to_host(self.by_axis[0, ...]).astype(float), self.by_axis, ordered=False)

    def merged(self, masses: np.ndarray) -> tuple["Cloud", np.ndarray, float]:
        """`Tree.merged`, as a cloud. The host keeps what it would otherwise wait to read back."""
        centres, totals, moved = self.tree.merged(masses)
        if not is_double(self.points):  # both sides must have one dtype
            centres = centres.astype(np.float32).astype(float)
        cloud = Cloud(from_host(centres.T[None], self.points))
        cloud.tree = Tree(centres, self.by_axis, ordered=True)
        cloud.box = box_of(centres.T[None])
        return cloud, totals, moved


def anchor_of(x: Cloud, y: Cloud) -> Cloud:
    """The cloud to centre both around. If all items share one, it is then centred only once."""
    return y if y.points.shape[0] < x.points.shape[0] else x


class Clouds(NamedTuple):
    """A batch of pairs of clouds, and all that a route between them depends on."""

    backend: Backend
    x: Cloud
    y: Cloud
    anchor: Cloud  # products are taken around its middle
    metric: Metric
    use: Use
    memory: float | None

    @property
    def items(self) -> int:
        return max(self.x.points.shape[0], self.y.points.shape[0])

    @property
    def dimension(self) -> int:
        return self.x.points.shape[2]

    @property
    def range(self) -> float:
        """A bound on the range of the distances, from the clouds' bounding boxes."""
        corners = fetched([*self.x.box, *self.y.box])
        # The host's copies are kept, so as to wait for the device only once.
        x_low, x_high, y_low, y_high = corners
        self.x.box = x_low, x_high
        self.y.box = y_low, y_high
        return self.metric.range(corners, self.x.points)

    @property
    def sorts(self) -> bool:
        """Whether the points are sorted into trees, so that far pairs can be left out."""
        pairs = self.x.size * self.y.size
        policy = self.backend.policy
        return self.metric.euclidean and policy.sorts(self.items, pairs, self.dimension)

    @property
    def double(self) -> bool:
        """Whether the device has the float64 that distances from a product need."""
        return is_double(self.use.masses.rows)

    @property
    def in_tiles(self) -> bool:
        """Whether the distances of a piece come as a matrix."""
        products = self.double and self.dimension > self.backend.policy.tile_dimensions
        return products or not self.metric.euclidean

    def between(self, x: Cloud, y: Cloud) -> "Clouds":
        """Other clouds, around a centre of their own."""
        return self._replace(x=x, y=y, anchor=anchor_of(x, y))

    def centred(self, dtype: DType) -> Pair[Centred]:
        x = self.x.centred(self.backend, self.anchor, dtype)
        y = self.y.centred(self.backend, self.anchor, dtype)
        return Pair(x, y)

    def room(self, wanted: float) -> float:
        return room_for(self.backend, wanted, self.memory)

    def differences(self, cost_range: float, room: float) -> Distances:
        x, y = self.x.by_axis, self.y.by_axis
        return Distances(self.backend, self.metric, x, y, cost_range, room)
