"""The plain data that the primitives take."""

from typing import NamedTuple

from .._base.arrays import full
from .._base.types import Array


class Matrix(NamedTuple):
    """The cost ``values - offset``. Either leading axis may be 1, for a shared cost."""

    values: Array  # (items, n, m), float32 or float64, with any strides
    offset: Array  # (items,)


class Points(NamedTuple):
    """The distances from ``x`` to ``y``. Either leading axis may be 1, for a shared cloud."""

    x: Array  # (items, dimension, n)
    y: Array  # (items, dimension, m)
    squared: bool


class Weighting(NamedTuple):
    """The matrix ``exp(f_i + g_j - M_ij / reg) * (u_i + v_j - slope * M_ij)``.

    So ``f`` and ``g`` are logs, where those of a `Solution` are in the units of the cost.
    """

    f: Array
    g: Array
    u: Array
    v: Array
    slope: Array  # (items,)

    def transposed(self) -> "Weighting":
        return Weighting(self.g, self.f, self.v, self.u, self.slope)


def plain_weighting(f: Array, g: Array, scale: Array | float = 1.0) -> Weighting:
    """The matrix ``scale_i * exp(f_i + g_j - M_ij / reg)``."""
    zeros = full(g.shape, 0.0, g)
    return Weighting(f, g, full(f.shape, 1.0, f) * scale, zeros, zeros[:, 0])
