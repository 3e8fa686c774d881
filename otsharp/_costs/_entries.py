"""Costs whose entries a backend reads one by one: matrices and point clouds."""

import functools
import math

import numpy as np

from .._arrays import Array, device, merge, namespace, take, take_shared, to_host
from .._backends import Backend, Matrix, Points
from .._backends._reference import shape_of
from . import _gibbs
from ._cost import Kernel, Sums

STORED_ENTRIES = 1 << 23  # a cloud's kernel is stored up to this size, and streamed beyond
_STORED_PER_POINT = 32  # or if it is this sparse, which keeps memory linear
_SHARED_SUMS_FROM = 32
_SHARED_FROM = 4  # items from which a matrix product with one shared kernel wins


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


class Entries:
    """A `Cost` over a `Matrix` or `Points`."""

    def __init__(self, backend: Backend, source: Matrix | Points, spread: float) -> None:
        self.backend, self.source, self.spread = backend, source, spread
        self.shape = shape_of(source)

    @property
    def offset(self) -> Array | float:
        return self.source.offset if isinstance(self.source, Matrix) else 0.0

    @property
    def work(self) -> float:
        entries = math.prod(self.shape)
        return entries if entries == self.footprint else 4 * entries

    @property
    def footprint(self) -> int:
        return int(min(math.prod(self.shape), self._limit(1)))

    def _limit(self, items: int) -> float:
        if isinstance(self.source, Matrix):
            return math.inf
        stored = max(STORED_ENTRIES, self.backend.chunk_entries)
        return max(stored, _STORED_PER_POINT * items * sum(self.shape))

    def _with(self, source: Matrix | Points) -> "Entries":
        return Entries(self.backend, source, self.spread)

    def transposed(self) -> "Entries":
        if isinstance(source := self.source, Matrix):
            return self._with(source._replace(values=source.values.mT))
        return self._with(Points(source.y, source.x, source.squared))

    def take(self, items: np.ndarray, y_items: np.ndarray | None = None) -> "Entries":
        if isinstance(source := self.source, Matrix):
            return self._with(Matrix(*(take_shared(part, items) for part in source)))
        y = take_shared(source.y, items if y_items is None else y_items)
        return self._with(Points(take_shared(source.x, items), y, source.squared))

    def gains_from(self, n: int, m: int) -> bool:
        return n * m <= (0.4 if isinstance(self.source, Matrix) else 0.9) * math.prod(self.shape)

    def restricted(self, rows: Array, columns: Array) -> "Entries":
        """The cost between each item's chosen ``rows`` and ``columns``."""
        xp, source = namespace(rows), self.source

        def count(size: int) -> Array:
            return xp.arange(size, dtype=rows.dtype, device=device(rows))[:, None]

        def pick(array: Array, second: Array, third: Array) -> Array:
            return array[count(array.shape[0])[:, :, None], second, third]

        if isinstance(source, Matrix):
            values = pick(source.values, rows[:, :, None], columns[:, None, :])
            lowest, highest, _ = self.backend.extent(values)
            spread = float(to_host(xp.max(highest - lowest, axis=0)))
            return Entries(self.backend, Matrix(values, source.offset), spread)
        axes = count(source.x.shape[1])[None, :, :]
        x, y = pick(source.x, axes, rows[:, None, :]), pick(source.y, axes, columns[:, None, :])
        points = Points(x, y, source.squared)
        return Entries(self.backend, points, min(spread_of(points), self.spread))

    def explicit(self) -> "Entries":
        return self

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        if not self._shares_kernel(g, _SHARED_SUMS_FROM):
            return Sums(*self.backend.reduce(self.source, reg, g, x, w))
        sums, safe = _gibbs.reduce(self, reg, g, x, w)
        unsafe = np.flatnonzero(~to_host(safe))
        if not len(unsafe):
            return sums
        rest = (None if part is None else take(part, unsafe) for part in (g, x, w))
        exact = zip(sums, self.backend.reduce(self.source, reg, *rest))
        return Sums(*(None if old is None else merge(old, unsafe, new) for old, new in exact))

    def _shares_kernel(self, g: Array, least: int) -> bool:
        """Whether to try `_gibbs`, which needs the range of float64."""
        shared = self.source[0].shape[0] == self.source[1].shape[0] == 1
        stored = math.prod(self.shape) == self.footprint
        return shared and stored and g.shape[0] >= least and g.dtype == namespace(g).float64

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        backend, source, items = self.backend, self.source, g.shape[0]
        if self._shares_kernel(g, _SHARED_FROM):
            gibbs = _gibbs.kernel([self], reg, g, a, floor)
            if gibbs is not None:
                return gibbs
        stored = backend.absorb(source, reg, g, accuracy, floor, self._limit(items))
        if stored is not None:
            return Kernel(stored[1], functools.partial(backend.product, stored[0]))
        shift = self.reduce(reg, g).log_sums
        return Kernel(shift, functools.partial(backend.stream, source, reg, g, shift), exact=True)
