"""Costs whose entries a backend reads one by one."""

import functools
import math
from abc import abstractmethod

import numpy as np

from .._backends import Backend, Matrix, Points, Weighting, plain_weighting
from .._base.arrays import finite_or, merge, namespace, precision, take, to_host
from .._base.caching import cached_property
from .._base.types import Array, DType
from . import _gibbs
from ._cost import Explicit, Kernel, Sums

_TALL = 8  # vectors from which a product with a band of the plan is quicker than `reduce`
_BAND = 1 << 21  # entries of such a band
_RECOMPUTED = 4  # the time of an entry that is computed in each pass, over that of a stored one
_SMALL = 1 << 16  # entries
_LONG = 1 << 23  # entries; a GPU reads fewer in less time than the launches of `_gibbs` take


def kernel_of(backend: Backend, stored: Array, shift: Array, size: float = 0) -> Kernel:
    """From what `absorb` gave. ``size`` is its bytes, unless it knows them itself."""
    product = functools.partial(backend.product, stored)
    sparse = functools.partial(backend.sparse, stored)
    size = getattr(stored, "nbytes", size)
    return Kernel(
        shift=shift,
        product=product,
        stored=stored,
        nbytes=size,
        logged=backend.logged(stored),
        sparse=sparse,
        skips=True,
    )


class Entries(Explicit):
    """A cost that the backends' primitives take as one ``source``."""

    source: Matrix | Points
    can_gather = True

    @cached_property
    def work(self) -> float:
        entries = math.prod(self.shape)
        return entries if entries == self.footprint else _RECOMPUTED * entries

    @cached_property
    def footprint(self) -> int:
        return int(min(math.prod(self.shape), self._room(1) / 8))

    def _room(self, items: int) -> float:
        """The bytes that a stored kernel may take."""
        return math.inf

    def whole(self, items: int) -> Matrix | Points | None:
        entries = math.prod(self.shape)
        takes = self.backend.policy.takes_whole(entries, items, self._is_shared)
        return self.source if takes and entries <= self.footprint else None

    @property
    def _is_shared(self) -> bool:
        return self.source[0].shape[0] == self.source[1].shape[0] == 1

    @abstractmethod
    def transposed(self) -> "Entries": ...

    @abstractmethod
    def band(self, rows: slice) -> "Entries": ...

    def apply(self, reg: float, g: Array, x: Array) -> Array:
        n, m = self.shape
        if x.shape[1] < _TALL or n * m < _TALL**4:
            return self.reduce(reg, g, x).rows
        height = max(_BAND // (m * g.shape[0]), 16)
        parts = []
        for first in range(0, n, height):
            band = self.band(slice(first, min(first + height, n)))
            f = finite_or(-band.reduce(reg, g).log_sums, -math.inf)
            # The floor keeps the products clear of denormals.
            plan = band.weigh(reg, plain_weighting(f, g), precision(g).lowest / 2)
            parts.append(self.backend.clouds.matmul(plan, x.mT))
        return namespace(g).concat(parts, axis=1).mT

    def weigh(
        self, reg: float, weighting: Weighting, floor: float | None = None, dtype: DType = None
    ) -> Array:
        floor = precision(weighting.g).lowest if floor is None else floor
        dtype = weighting.g.dtype if dtype is None else dtype
        return self.backend.weigh(self.source, reg, weighting, floor, dtype)

    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        return self.backend.cheapest(self.source, g, k)

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        brief = self.backend.policy.waits and g.shape[0] * math.prod(self.shape) < _LONG
        # A small cost needs more items to make up for the interpreter's steps.
        least = self.backend.policy.shared_sums_from * (1 if math.prod(self.shape) > _SMALL else 4)
        if brief or not self._shares_kernel(g, least):
            return Sums(*self.backend.reduce(self.source, reg, g, x, w))
        self.backend.note("cost", "shared sums")
        sums, safe = _gibbs.reduce(self, reg, g, x, w)
        unsafe = np.flatnonzero(~to_host(safe))
        if not len(unsafe):
            return sums
        rest = (None if part is None else take(part, unsafe) for part in (g, x, w))
        exact = zip(sums, self.backend.reduce(self.source, reg, *rest))
        return Sums(*(None if old is None else merge(old, unsafe, new) for old, new in exact))

    def _shares_kernel(self, g: Array, least: float) -> bool:
        """Whether to try `_gibbs`, which needs the range of float64."""
        stored = math.prod(self.shape) == self.footprint
        wide = g.dtype == namespace(g).float64
        return self._is_shared and stored and g.shape[0] >= least and wide

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        if self._shares_kernel(g, self.backend.policy.shared_kernel_from):
            gibbs = _gibbs.kernel([self], reg, g, a, floor)
            if gibbs is not None:
                return gibbs._replace(nbytes=8 * math.prod(self.shape))
        return self.stabilized_kernel(reg, g, accuracy, floor)

    def stabilized_kernel(self, reg: float, g: Array, accuracy: float, floor: float) -> Kernel:
        """One for each item, whose rows peak at 1."""
        backend, source = self.backend, self.source
        items = g.shape[0]
        entries = items * math.prod(self.shape)
        room = self._room(items)
        size = entries * backend.entry_bytes(accuracy, floor)
        # What does not fit whole may still fit as a sparse matrix, with its indices.
        limit = entries if size <= room else room / 12  # the bytes of a sparse entry
        stored = backend.absorb(source, reg, g, accuracy, floor, limit)
        backend.note("cost", "streamed kernel" if stored is None else "stored kernel")
        if stored is not None:
            return kernel_of(backend, stored[0], stored[1], size)
        shift = self.reduce(reg, g).log_sums
        rough = backend.rough_stream(accuracy)
        product = functools.partial(rough or backend.stream, source, reg, g, shift)
        return Kernel(shift, product, lossless=rough is None)
