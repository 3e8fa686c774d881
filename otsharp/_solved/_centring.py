"""Fix the free constant of a gradient in the masses, without costing the full bins their digits."""

import math

from .._base.arrays import namespace, ratio
from .._base.libraries import Rounding
from .._base.types import Array

HEAVY = 1e-7  # the share of the largest mass from which a bin's digits count
_FARTHEST = 1e7


def largest_gradient(rounding: Rounding) -> float:
    """What an empty bin's is capped at, which leaves room for autograd's own products."""
    return 1e217 if rounding.double else 1e34


def _mean(vectors: Array, chosen: Array) -> Array:
    xp = namespace(vectors)
    count = xp.sum(xp.astype(chosen, vectors.dtype), axis=1, keepdims=True)
    return ratio(xp.sum(xp.where(chosen, vectors, 0.0), axis=1, keepdims=True), count)


def centred(vectors: Array, chosen: Array) -> Array:
    """Each vector minus the mean of its ``chosen`` entries."""
    return vectors - _mean(vectors, chosen)


def ordinary(gradient: Array, masses: Array, scale: Array, eps: float) -> Array:
    """The bins to centre over: those with a finite gradient, less any distant and empty padding.

    Padding is left out where it would move the mean further, in units of ``scale`` plus the range
    over the bins with mass, than results with the relative spacing ``eps`` can bear.
    """
    xp = namespace(gradient)
    finite = xp.isfinite(gradient)
    heavy = finite & (masses > HEAVY * xp.max(masses, axis=1, keepdims=True))
    if xp.all(heavy):
        return finite
    gaps = centred(gradient, heavy)
    width = xp.max(xp.where(heavy, xp.abs(gaps), 0.0), axis=1, keepdims=True)
    bearable = (width + scale[:, None]) * _FARTHEST
    if eps > 1e-10:
        # A lone bin has no differences to lose.
        several = xp.sum(xp.astype(heavy, gradient.dtype), axis=1, keepdims=True) > 1
        bearable = xp.where(several, bearable * (1.5 / math.cbrt(eps) / _FARTHEST), bearable)
    return finite & ((xp.abs(gaps) <= bearable) | (xp.abs(_mean(gaps, finite)) <= bearable))
