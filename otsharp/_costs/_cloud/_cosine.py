"""The cosine distance as a squared Euclidean one.

With ``u = x / (√2 |x|)`` and ``v = y / (√2 |y|)``, ``1 - cos(x, y) = |u - v|²``.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import namespace, ratio, take_shared, to_host
from ..._base.reading import place
from ..._base.types import Array, Shape


class Directions(NamedTuple):
    points: Array
    factors: Array  # by which each point was multiplied

    @classmethod
    def of(cls, name: str, given: Array, occupied: Array | None, batch: Shape) -> "Directions":
        xp = namespace(given)
        # Scaled first, so that no square overflows or vanishes.
        tops = xp.max(xp.abs(given), axis=2, keepdims=True)
        zero = tops[:, :, 0] == 0
        if occupied is not None:
            zero = zero & occupied
        if xp.any(zero):
            index = np.unravel_index(np.argmax(to_host(zero)), (*batch, given.shape[1]))
            raise ValueError(
                f"{place(name, index)} is a zero vector, which has no cosine distance. Leave it "
                "out, or give it the mass 0."
            )
        scaled = ratio(given, tops)
        factors = ratio(1.0, xp.sqrt(2 * xp.vecdot(scaled, scaled)))[:, :, None]
        return cls(scaled * factors, ratio(factors, tops))

    def take(self, items: np.ndarray) -> "Directions":
        return Directions(take_shared(self.points, items), take_shared(self.factors, items))

    def chain(self, gradient: Array) -> Array:
        """From a gradient in the directions to that in the given points."""
        along = 2 * namespace(gradient).vecdot(gradient, self.points)[:, :, None]
        return (gradient - along * self.points) * self.factors
