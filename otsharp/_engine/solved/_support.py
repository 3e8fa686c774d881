"""Leave empty bins out of a batch of histograms."""

import math

from ..._base.arrays import namespace, to_host
from ..._base.caching import cached_property
from ..._base.types import Array


class Support:
    """The bins that are solved for: those with more than a negligible mass."""

    def __init__(self, masses: Array, negligible: float, lightest: float = 0.0) -> None:
        self.xp = xp = namespace(masses)
        self.masses = masses
        self.size = masses.shape[1]
        self._negligible = negligible
        self.width = self.size
        self.whole = True
        if lightest <= 2 * negligible:
            counts = to_host(xp.sum(xp.astype(self.live, masses.dtype), axis=1))
            self.width = max(int(counts.max()), 1)
            self.whole = int(counts.min()) == self.size
        self.bins: Array = None

    @cached_property
    def live(self) -> Array:
        return self.masses > self._negligible

    def compact(self) -> Array:
        """From now on, keep each item's live bins first and cut off what no item needs."""
        xp = self.xp
        order = xp.argsort(xp.astype(~self.live, xp.int8), axis=1, stable=True)
        # An item with fewer repeats its first, so that no padding widens the cost's range.
        order = order[:, : self.width]
        self._kept = xp.take_along_axis(self.live, order, axis=1)
        self.bins = xp.where(self._kept, order, order[:, :1])
        return self.bins

    def gather(self, vectors: Array) -> Array:
        """Vectors over all bins as the solver takes them, with 0 off the support."""
        if self.whole:
            return vectors
        if self.bins is None:
            return self.xp.where(self.live, vectors, 0.0)
        return self.xp.where(self._kept, self.xp.take_along_axis(vectors, self.bins, axis=1), 0.0)

    def scatter(self, vectors: Array, fill: Array | float = -math.inf) -> Array:
        """The solver's vectors over all bins, with ``fill`` off the support."""
        if self.whole:
            return vectors
        xp = self.xp
        if self.bins is not None:
            places = xp.cumulative_sum(xp.astype(self.live, self.bins.dtype), axis=1)
            vectors = xp.take_along_axis(vectors, xp.maximum(places - 1, 0), axis=1)
        return xp.where(self.live, vectors, fill)
