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
_DEPTH = 650.0  # entries under exp(-_DEPTH) are dropped. Denormal numbers begin at exp(-708)
_FEW_VECTORS = 32  # vectors, beyond which transposing their product costs more than threads gain
_HUGE = sys.float_info.max


def _factor(axis: Explicit, reg: float, like: Array, costed: bool = False) -> Array:
    """``exp(-M / reg)``, times ``M`` if ``costed``."""
    n, m = axis.shape
    # `weigh` multiplies the kernel by u_i + v_j - slope M_ij. One array holds all of its
    # arguments, so that they take one transfer: a row of zeros, and a row of the slope and then u.
    numbers = np.zeros((2, max(n, m) + 1))
    if costed:
        numbers[1, 0] = -1.0
    else:
        numbers[1, 1:] = 1.0
    on_device = from_host(numbers, like)
    row_zeros, column_zeros = on_device[:1, :n], on_device[:1, :m]
    weighting = Weighting(
        f=row_zeros,
        g=column_zeros,
        u=on_device[1:, 1 : n + 1],
        v=column_zeros,
        slope=on_device[1:, 0],
    )
    return axis.weigh(reg, weighting, floor=-_DEPTH)[0, ...]


@fused
def _scalings(g: Array, top: Array) -> tuple[Array, Array]:
    """``exp(g - top)``: times ``exp(_LIFT)``, and as it is."""
    lifted = exp_above(g - top + _LIFT, _LIFT - _DEPTH)
    return lifted, lifted * math.exp(-_LIFT)


@summed
def _lost_mass(a: Array, sums: Array, top: Array, least: float) -> Array:
    """An item with no mass at all, such as an empty line of an image, has nothing to lose."""
    xp = namespace(sums)
    return xp.where(sums > least, 0.0, xp.where(top < -_HUGE, 0.0 * sums, a))


@fused
def _normalisers(sums: Array, top: Array, least: float) -> tuple[Array, Array, Array]:
    """``1 / sums``, the same times ``exp(_LIFT)``, and the shift that they stand for."""
    xp = namespace(sums)
    safe = sums > least
    inverse = ratio(1.0, xp.where(safe, sums, 0.0))
    shift = xp.where(safe, xp.log(sums) + (finite_or(top, 0.0) - _LIFT), -math.inf)
    return inverse, inverse * math.exp(_LIFT), shift


def _times(backend: Backend, factors: Sequence[Array], vectors: Array) -> Array:
    """`kronecker`, with a single factor and few vectors on all of the backend's threads."""
    if len(factors) > 1 or vectors.shape[0] > _FEW_VECTORS or backend.width() == 1:
        return kronecker(factors, vectors)
    xp = namespace(vectors)
    product = backend.clouds.matmul(factors[0][None, ...], vectors.mT[None, ...])[0, ...].mT
    return xp.reshape(xp.reshape(product, (-1,)), product.shape)  # in C order


def kernel(axes: Sequence[Explicit], reg: float, g: Array, a: Array, floor: float) -> Kernel | None:
    """The kernel for the sum of the shared costs ``axes``, or None where that is not safe."""
    xp = namespace(g)
    limits = precision(g)
    if limits.lowest > -_DEPTH:
        return None
    factors = [_factor(axis, reg, g) for axis in axes]
    transposes = [factor.mT for factor in factors]
    top = xp.max(g, axis=1, keepdims=True)
    lifted_scaling, scaling = _scalings(g, top)
    times = functools.partial(_times, axes[0].backend)
    sums = times(factors, lifted_scaling)
    least = math.exp(_LIFT - _DEPTH - floor + limits.max_drift)
    # No row is further than the whole range from the greatest scaling, as on a grid.
    shallow = sum(axis.range for axis in axes) / reg < _DEPTH + floor - limits.max_drift - 1
    proven = shallow and all(axis.within_range for axis in axes)
    if not proven and to_host(_lost_mass(a, sums, top, least)).any():
        return None
    axes[0].backend.note("cost", "shared kernel")
    normaliser, lifted_normaliser, shift = _normalisers(sums, top, least)

    def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
        rows = None if v is None else normaliser * times(factors, lifted_scaling * v)
        if w is None:
            return rows, None
        return rows, scaling * times(transposes, lifted_normaliser * row_factors(rows, w, power))

    if len(axes) > 1:
        backend_product = axes[0].backend.separable(
            factors, (normaliser, lifted_scaling), (scaling, lifted_normaliser)
        )
        return Kernel(shift, backend_product or product, lossless=True)
    return Kernel(shift, product, lossless=True)


def reduce(cost: Explicit, reg: float, g: Array, x: Array, w: Array) -> tuple[Sums, Array]:
    """The `Sums` for one shared cost, and for which items they are safe."""
    xp = namespace(g)
    plain = _factor(cost, reg, g)
    costed = plain if x is None and w is None else _factor(cost, reg, g, costed=True)
    top = xp.max(g, axis=1, keepdims=True)
    lifted_scaling, scaling = _scalings(g, top)
    sums = lifted_scaling @ plain.mT
    safe = (xp.min(sums, axis=1) > 1) | (top[:, 0] == -math.inf)
    normaliser = ratio(1.0, sums)[:, None, :]

    def products(stack: Array, inner: Array, factors: Sequence[Array], outer: Array) -> list[Array]:
        flat = xp.reshape(stack * inner, (-1, stack.shape[2]))
        return [xp.reshape(flat @ factor, (*stack.shape[:2], -1)) * outer for factor in factors]

    rows = rows_costed = columns = columns_costed = None
    if x is not None:
        inner = lifted_scaling[:, None, :]
        rows, rows_costed = products(x, inner, (plain.mT, costed.mT), outer=normaliser)
    if w is not None:
        inner = normaliser * math.exp(_LIFT)
        columns, columns_costed = products(w, inner, (plain, costed), outer=scaling[:, None, :])
    result = Sums(
        log_sums=xp.log(sums) + (top - _LIFT),
        rows=rows,
        rows_costed=rows_costed,
        columns=columns,
        columns_costed=columns_costed,
    )
    # Lifted by exp(600), very large values overflow.
    for part in rows, rows_costed, columns, columns_costed:
        if part is not None:
            safe = safe & xp.isfinite(xp.sum(part, axis=(1, 2)))
    return result, safe
