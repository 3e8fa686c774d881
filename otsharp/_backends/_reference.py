"""The primitives in the Array API alone: the reference for every other backend.

Vectors have a leading batch axis, and potentials are in units of ``reg``. ``M`` is the cost
that a `Matrix` or `Points` stands for. Costs are read in tiles of rows, to bound temporaries.
"""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from otsharp_kernels import tuning

from .._base.arrays import (
    assign,
    device_of,
    finite_or,
    from_host,
    fused,
    namespace,
    precision,
    ratio,
)
from .._base.types import Array, DType
from ._operands import Matrix, Points, Weighting

_TILE = 1 << 17  # entries; on a CPU, temporaries of this size stay in cache
_ACCELERATOR_TILE = 1 << 24  # larger, since each operation is a launch
# A kernel drops entries under this share of the least exponent of a normal float. The rest of the
# range is for the scalings, so that their products with the entries are not denormal either.
KERNEL_FLOOR = 0.8
_LANES = 8  # columns that the compiled `cheapest` reads at once


def shape_of(cost: Matrix | Points) -> tuple[int, int]:
    if isinstance(cost, Points):
        return cost.x.shape[2], cost.y.shape[2]
    return cost.values.shape[1], cost.values.shape[2]


def _row_ranges(like: Array, n: int, m: int) -> Iterator[slice]:
    on_cpu = "cpu" in str(device_of(like) or "cpu").lower()
    height = max((_TILE if on_cpu else _ACCELERATOR_TILE) // (like.shape[0] * m), 1)
    return (slice(first, min(first + height, n)) for first in range(0, n, height))


def gaps_of(cost: Points, rows: slice) -> Iterator[Array]:
    """``x_i - y_j`` along each axis in turn."""
    for axis in range(cost.x.shape[1]):
        yield cost.x[:, axis, rows, None] - cost.y[:, axis, None, :]


def _tiles(cost: Matrix | Points, g: Array) -> Iterator[tuple[slice, Array]]:
    xp = namespace(g)
    n, m = shape_of(cost)
    for rows in _row_ranges(g, n, m):
        if isinstance(cost, Points):
            square = sum(gap * gap for gap in gaps_of(cost, rows))
            yield rows, square if cost.squared else xp.sqrt(square)
        else:
            values = xp.astype(cost.values[:, rows, :], g.dtype, copy=False)
            yield rows, values - cost.offset[:, None, None]


@fused
def exp_above(logits: Array, floor: float) -> Array:
    """``exp``, and 0 at or below ``floor``: denormals are slow to make and to use."""
    xp = namespace(logits)
    return xp.where(logits > floor, xp.exp(xp.maximum(logits, floor)), 0.0)


def _stabilized(tile: Array, reg: float, g: Array, shift: Array = None) -> tuple[Array, Array]:
    """``exp(g_j - M_ij / reg - shift_i)``, and the shift. By default it is each row's maximum."""
    logits = g[:, None, :] - tile * (1 / reg)
    if shift is None:
        shift = namespace(g).max(logits, axis=2)
    return exp_above(logits - shift[:, :, None], KERNEL_FLOOR * precision(g).lowest), shift


def extent(values: Array) -> tuple[Array, Array, Array]:
    """Each matrix's least entry (NaN or -inf if one is), greatest finite entry, and greatest."""
    xp = namespace(values)
    greatest = xp.max(values, axis=(1, 2))
    greatest_finite = greatest
    if not xp.all(xp.isfinite(greatest)):
        _, n, m = values.shape
        by_tile = [
            xp.max(finite_or(values[:, rows, :], -math.inf), axis=(1, 2))
            for rows in _row_ranges(values, n, m)
        ]
        greatest_finite = xp.max(xp.stack(by_tile), axis=0)
    return xp.min(values, axis=(1, 2)), greatest_finite, greatest


def reduce(cost: Matrix | Points, reg: float, g: Array, x: Array, w: Array) -> tuple[Array, ...]:
    """The log-domain half step, with products by ``P = softmax_j(g_j - M_ij / reg)``.

    ``x`` is (items, k, m) and ``w`` is (items, l, n); either may be None. Returns the rows'
    log-sum-exps, ``P x``, ``(P⊙M) x``, ``Pᵀw`` and ``(P⊙M)ᵀw``. A row with no finite logit is 0.
    """
    xp = namespace(g)
    logs = []
    rows_plain = []
    rows_costed = []
    columns = 0.0
    columns_costed = 0.0
    for rows, tile in _tiles(cost, g):
        kernel, shift = _stabilized(tile, reg, g)
        sums = xp.sum(kernel, axis=2)
        logs.append(shift + xp.log(sums))
        if x is None and w is None:
            continue
        plan = ratio(kernel, sums[:, :, None])
        costed = plan * finite_or(tile, 0.0)
        if x is not None:
            rows_plain.append(x @ plan.mT)
            rows_costed.append(x @ costed.mT)
        if w is not None:
            columns += w[:, :, rows] @ plan
            columns_costed += w[:, :, rows] @ costed
    return (
        xp.concat(logs, axis=-1),
        None if x is None else xp.concat(rows_plain, axis=-1),
        None if x is None else xp.concat(rows_costed, axis=-1),
        columns,
        columns_costed,
    )


def assemble(bands: Iterable[Array], n: int) -> Array:
    """One matrix of ``n`` rows for each item, without holding all its bands at once."""
    out = None
    first = 0
    for band in bands:
        items, height, m = band.shape
        if height == n:
            return band
        if out is None:
            out = namespace(band).empty((items, n, m), dtype=band.dtype, device=device_of(band))
        out = assign(out, (slice(None), slice(first, first + height), slice(None)), band)
        first += height
    return out


def absorb(
    cost: Matrix | Points,
    reg: float,
    g: Array,
    accuracy: float,
    floor: float,
    limit: float,
) -> tuple[Array, Array] | None:
    """Store ``K = exp(g_j - M_ij / reg - shift_i)``, whose rows peak at 1, for `product`.

    Entries may have a relative error of ``accuracy``, and those under ``exp(floor)`` may be
    dropped. Returns K and ``shift``, or None if that takes more than ``limit`` entries.
    """
    n, m = shape_of(cost)
    if g.shape[0] * n * m > limit:
        return None
    shifts = []

    def tiles() -> Iterator[Array]:
        for _, tile in _tiles(cost, g):
            kernel, shift = _stabilized(tile, reg, g)
            shifts.append(shift)
            yield kernel

    kernel = assemble(tiles(), n)  # which fills `shifts`
    return kernel, namespace(g).concat(shifts, axis=1)


def row_factors(rows: Array, w: Array, power: int) -> Array:
    """``w * rows**power``, and 0 for a division by 0."""
    if power < 0:
        return ratio(w, rows)
    return w * rows if power else w


def product(kernel: Array, v: Array, w: Array, power: int) -> tuple[Array, Array]:
    """``r = K v`` and ``Kᵀ (w * r**power)``. A None in place of ``v`` or ``w`` skips its half.

    ``power`` is -1 for a scaling sweep, 1 for a Schur product, and 0 for a plain ``Kᵀw``.
    """
    rows = None if v is None else (kernel @ v[:, :, None])[:, :, 0]
    if w is None:
        return rows, None
    return rows, (row_factors(rows, w, power)[:, None, :] @ kernel)[:, 0, :]


def stream(
    cost: Points,
    reg: float,
    g: Array,
    shift: Array,
    v: Array,
    w: Array,
    power: int,
) -> tuple[Array, Array]:
    """`product` with the kernel of `absorb` at this ``shift``, computed as it goes."""
    parts = []
    columns = 0.0
    for rows, tile in _tiles(cost, g):
        kernel, _ = _stabilized(tile, reg, g, shift[:, rows])
        part, sums = product(kernel, v, None if w is None else w[:, rows], power)
        parts.append(part)
        if w is not None:
            columns += sums
    row_sums = None if v is None else namespace(g).concat(parts, axis=1)
    return row_sums, columns


def _weighted(tile: Array, rows: slice, reg: float, weighting: Weighting, floor: float) -> Array:
    f, g, u, v, slope = weighting
    xp = namespace(g)
    plan = exp_above(xp.minimum(g[:, None, :] - tile * (1 / reg) + f[:, rows, None], 0.0), floor)
    factor = u[:, rows, None] + v[:, None, :] - slope[:, None, None] * tile
    return xp.where(plan > 0, plan * factor, 0.0)


def weigh(
    cost: Matrix | Points,
    reg: float,
    weighting: Weighting,
    floor: float,
    dtype: DType,
) -> Array:
    """The matrix of a `Weighting`, with its exponent capped at 0 and dropped under ``floor``."""
    xp = namespace(weighting.g)
    n, _ = shape_of(cost)
    bands = (
        xp.astype(_weighted(tile, rows, reg, weighting, floor), dtype, copy=False)
        for rows, tile in _tiles(cost, weighting.g)
    )
    return assemble(bands, n)


def pull_rows(cost: Points, rows: slice, weights: Array) -> Array:
    """``Σ_j weights_ij ∂M_ij/∂x_i`` for these rows. Coincident points contribute 0."""
    xp = namespace(weights)
    if not cost.squared:
        weights = ratio(weights, 2 * xp.sqrt(sum(gap * gap for gap in gaps_of(cost, rows))))
    return xp.stack([2 * xp.sum(weights * gap, axis=2) for gap in gaps_of(cost, rows)], axis=1)


def pull(cost: Points, reg: float, weighting: Weighting) -> Array:
    """`pull_rows` under the matrix of a `Weighting`, as (items, dimension, n)."""
    g = weighting.g
    parts = [
        pull_rows(cost, rows, _weighted(tile, rows, reg, weighting, precision(g).lowest))
        for rows, tile in _tiles(cost, g)
    ]
    return namespace(g).concat(parts, axis=2)


def cheapest(cost: Matrix | Points, g: Array, k: int) -> tuple[Array, Array]:
    """The columns of each row's k least ``M_ij - g_j``, in order, and their costs.

    Both are floats of shape (items, k, n). Where a row has no more finite ones, the cost is inf.
    """
    xp = namespace(g)
    items, m = g.shape
    bands = []
    for rows, tile in _tiles(cost, g):
        # Each row starts elsewhere, so that among ties they do not all choose the same columns.
        runs = math.ceil(m / _LANES)
        firsts = np.arange(rows.start, rows.stop) * tuning.SCATTER % runs * _LANES
        ranks = from_host(np.arange(m), g)
        order = (from_host(firsts, g)[:, None] + ranks) % m
        order = xp.broadcast_to(order[None, ...], (items, *order.shape))
        tile = xp.broadcast_to(tile, order.shape)
        values = xp.take_along_axis(tile - g[:, None, :], order, axis=2)
        choices = []
        for _ in range(k):
            best = xp.argmin(values, axis=2, keepdims=True)
            columns = xp.take_along_axis(order, best, axis=2)
            finite = xp.take_along_axis(values, best, axis=2) < math.inf
            costs = xp.where(finite, xp.take_along_axis(tile, columns, axis=2), math.inf)
            # Columns and costs are stacked, so that one operation joins both.
            choices.append(xp.stack([xp.astype(columns, g.dtype), costs])[..., 0])
            if k > 1:
                values = xp.where(ranks == best, math.inf, values)
        bands.append(xp.stack(choices, axis=2))
    both = xp.concat(bands, axis=3)
    return both[0, ...], both[1, ...]
