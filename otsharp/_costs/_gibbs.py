"""The classic kernel ``exp(-M / reg)``, shared by all items and applied by matrix products.

It is the fastest form, but it underflows. Entries under ``exp(-650)`` are dropped, and the
scalings are lifted to peak at ``exp(600)`` so that no kept product is denormal. Every dropped
term is then under ``exp(-50)``, and the form is used only if all the row sums dwarf that.
"""

import functools
import math
import sys
from collections.abc import Sequence

import numpy as np

from .._backends import Backend, Weighting, exp_above, row_factors, tuning
from .._base.arrays import (
    finite_or,
    from_host,
    fused,
    kronecker,
    namespace,
    precision,
    ratio,
    summed,
    to_host,
)
from .._base.types import Array
from ._cost import Explicit, Kernel, Sums

_LIFT = tuning.LIFT
_DEPTH = 650.0
_FEW = 32  # vectors, beyond which transposing their product costs more than threads gain
_HUGE = sys.float_info.max


def _factor(axis: Explicit, reg: float, like: Array, costed: bool = False) -> Array:
    """``exp(-M / reg)``, times ``M`` if ``costed``."""
    n, m = axis.shape
    numbers = np.zeros((2, max(axis.shape) + 1))
    numbers[1, 0] = -1.0 * costed
    numbers[1, 1:] = 1.0 - costed
    zeros, factors = (both := from_host(numbers, like))[:1, :], both[1:, :]
    f, g = zeros[:, :n], zeros[:, :m]
    plain = Weighting(f, g, factors[:, 1 : n + 1], g, factors[:, 0])
    return axis.weigh(reg, plain, -_DEPTH)[0, ...]


@fused
def _scalings(g: Array, top: Array) -> tuple[Array, Array]:
    """Lifted and plain."""
    lifted = exp_above(g - top + _LIFT, _LIFT - _DEPTH)
    return lifted, lifted * math.exp(-_LIFT)


@summed
def _lost(a: Array, sums: Array, top: Array, least: float) -> Array:
    """An item with no mass at all, such as an empty line of an image, has nothing to lose."""
    xp = namespace(sums)
    return xp.where(sums > least, 0.0, xp.where(top < -_HUGE, 0.0 * sums, a))


@fused
def _normalisers(sums: Array, top: Array, least: float) -> tuple[Array, Array, Array]:
    """Plain and lifted, with the shift that they stand for."""
    xp = namespace(sums)
    safe = sums > least
    inverse = ratio(1.0, xp.where(safe, sums, 0.0))
    shift = xp.where(safe, xp.log(sums) + (finite_or(top, 0.0) - _LIFT), -math.inf)
    return inverse, inverse * math.exp(_LIFT), shift


def _times(backend: Backend, factors: Sequence[Array], vectors: Array) -> Array:
    """`kronecker`, with a single factor and few vectors on all of the backend's threads."""
    if len(factors) > 1 or vectors.shape[0] > _FEW or backend.width() == 1:
        return kronecker(factors, vectors)
    xp = namespace(vectors)
    found = backend.clouds.matmul(factors[0][None, ...], vectors.mT[None, ...])[0, ...].mT
    return xp.reshape(xp.reshape(found, (-1,)), found.shape)  # in C order


def kernel(axes: Sequence[Explicit], reg: float, g: Array, a: Array, floor: float) -> Kernel | None:
    """The kernel for the sum of the shared costs ``axes``, or None where that is not safe."""
    xp = namespace(g)
    limits = precision(g)
    if limits.lowest > -_DEPTH:
        return None
    factors = [_factor(axis, reg, g) for axis in axes]
    transposes = [factor.mT for factor in factors]
    top = xp.max(g, axis=1, keepdims=True)
    scaling, lowered = _scalings(g, top)
    times = functools.partial(_times, axes[0].backend)
    sums = times(factors, scaling)
    least = math.exp(_LIFT - _DEPTH - floor + limits.max_drift)
    # No row is further than the whole range from the greatest scaling, as on a grid.
    shallow = sum(axis.range for axis in axes) / reg < _DEPTH + floor - limits.max_drift - 1
    proven = shallow and all(axis.within_range for axis in axes)
    if not proven and to_host(_lost(a, sums, top, least)).any():
        return None
    axes[0].backend.note("cost", "shared kernel")
    normaliser, lifted, shift = _normalisers(sums, top, least)

    def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
        rows = None if v is None else normaliser * times(factors, scaling * v)
        if w is None:
            return rows, None
        return rows, lowered * times(transposes, lifted * row_factors(rows, w, power))

    if len(axes) > 1:
        own = axes[0].backend.separable(factors, (normaliser, scaling), (lowered, lifted))
        return Kernel(shift, own or product, lossless=True)
    return Kernel(shift, product, lossless=True)


def reduce(cost: Explicit, reg: float, g: Array, x: Array, w: Array) -> tuple[Sums, Array]:
    """The `Sums` for one shared cost, and for which items they are safe."""
    xp = namespace(g)
    plain = _factor(cost, reg, g)
    costed = plain if x is None and w is None else _factor(cost, reg, g, costed=True)
    top = xp.max(g, axis=1, keepdims=True)
    scaling, lowered = _scalings(g, top)
    sums = scaling @ plain.mT
    safe = (xp.min(sums, axis=1) > 1) | (top[:, 0] == -math.inf)
    normaliser = ratio(1.0, sums)[:, None, :]

    def products(stack: Array, inner: Array, factors: Sequence[Array], outer: Array) -> list[Array]:
        flat = xp.reshape(stack * inner, (-1, stack.shape[2]))
        return [xp.reshape(flat @ factor, (*stack.shape[:2], -1)) * outer for factor in factors]

    rows = [None, None]
    columns = [None, None]
    scaling = scaling[:, None, :]
    if x is not None:
        rows = products(x, scaling, (plain.mT, costed.mT), normaliser)
    if w is not None:
        columns = products(w, normaliser * math.exp(_LIFT), (plain, costed), lowered[:, None, :])
    result = Sums(xp.log(sums) + (top - _LIFT), *rows, *columns)
    # Lifted by exp(600), very large values overflow.
    for part in result[1:]:
        if part is not None:
            safe = safe & xp.isfinite(xp.sum(part, axis=(1, 2)))
    return result, safe
