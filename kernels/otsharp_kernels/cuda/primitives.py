"""The primitives on CuPy arrays, on the current device and stream. None of them synchronises.

Their contracts are those of otsharp's reference backend. Every vector is float64.
"""

import functools
import math
from collections.abc import Callable

import cupy

from .._types import Array, Cost, DType, Weighting
from ._tiles import THREADS, WARP, contiguous, item_stride, over, shape_of, tiled, transposed
from .device import launch
from .sweeps import Stored, summed

# These repeat the constants of the .cu files.
_PEAKS, _ONLINE, _TRANSPOSED = range(3)
_VECTORS = 4  # that one group of blocks multiplies by
_SUMS = 10  # that it writes for each row
_AXES = 4  # of a gradient, that one group computes
_LOWEST = -650.0

_SINGLE_ACCURACY = 4e-7  # from which a kernel may be in float32
_SINGLE_FLOOR = -85.0  # under exp of which float32 has only denormals
_ROUGH_FLOOR = -700.0  # the least argument of `rough_exp`, which makes the matrices in float32
_MARGIN = 200  # a kernel in float64 keeps entries so far under the floor, since they cost nothing
_BAND = 1 << 24  # weights that `pull` holds at once


def extent(values: Array) -> tuple[Array, Array, Array]:
    items = values.shape[0]
    tiles = tiled((values, None), items)
    out = cupy.empty((items, tiles.slabs, 3, tiles.n))
    tiles.launch("extent", out)
    highs = out.max(axis=(1, 3))
    return out[:, :, 0].min(axis=(1, 2)), highs[:, 1], highs[:, 2]


def _soft_sums(
    cost: Cost,
    mode: int,
    reg: float,
    g: Array,
    shift: Array,
    x: Array,
) -> tuple[Array, Array]:
    """Each row's top, log-sum-exp and scale; and its plain and costed products with ``x``."""
    items = g.shape[0]
    count = 0 if x is None else x.shape[1]
    groups = max(over(count, _VECTORS), 1)
    tiles = tiled(cost, items, groups)
    parts = cupy.empty((items, groups, tiles.slabs, _SUMS, tiles.n))
    tiles.launch(
        "soft_sums", mode, 1 / reg, contiguous(g), contiguous(shift), contiguous(x), count, parts
    )
    stats = cupy.empty((3, items, tiles.n))
    products = cupy.empty((2, items, count, tiles.n))
    launch(
        "finish_sums",
        over(items * groups * tiles.n, THREADS),
        THREADS,
        parts,
        items,
        groups,
        tiles.slabs,
        tiles.n,
        count,
        int(mode == _ONLINE),  # whether to normalise
        stats,
        products,
    )
    return stats, products


def reduce(cost: Cost, reg: float, g: Array, x: Array, w: Array) -> tuple[Array, ...]:
    stats, products = _soft_sums(cost, _ONLINE, reg, g, shift=None, x=x)
    top, log_sums, scale = stats
    rows, rows_costed = products
    if w is None:
        return log_sums, rows, rows_costed, None, None
    weights = w * scale[:, None, :]
    _, products = _soft_sums(transposed(cost), _TRANSPOSED, reg, g, shift=top, x=weights)
    columns, columns_costed = products
    return log_sums, rows, rows_costed, columns, columns_costed


def entry_bytes(accuracy: float, floor: float) -> int:
    return 4 if accuracy >= _SINGLE_ACCURACY and floor > _SINGLE_FLOOR else 8


def absorb(
    cost: Cost,
    reg: float,
    g: Array,
    accuracy: float,
    floor: float,
    limit: float,
) -> tuple[Stored, Array] | None:
    if g.shape[0] * math.prod(shape_of(cost)) > limit:
        return None
    stats, _ = _soft_sums(cost, _PEAKS, reg, g, shift=None, x=None)
    shift = stats[0]
    weighting = shift, g, None, None, None
    if entry_bytes(accuracy, floor) == 4:
        matrix = weigh(cost, reg, weighting, _SINGLE_FLOOR, cupy.float32)
    else:
        matrix = weigh(cost, reg, weighting, floor - _MARGIN, cupy.float64)
    return Stored(matrix), shift


def product(kernel: Stored | Array, v: Array, w: Array, power: int) -> tuple[Array, Array]:
    stored = kernel if isinstance(kernel, Stored) else Stored(kernel)
    return stored.product(v, w, power)


def stream(
    cost: Cost,
    reg: float,
    g: Array,
    shift: Array,
    v: Array,
    w: Array,
    power: int,
    rough: bool = False,
) -> tuple[Array, Array]:
    def half(cost: Cost, flipped: bool, x: Array) -> Array:
        tiles = tiled(cost, len(g))
        parts = cupy.empty((len(g), tiles.slabs, tiles.n))
        tiles.launch(
            "stream",
            int(flipped),
            int(rough),
            1 / reg,
            contiguous(g),
            contiguous(shift),
            contiguous(x),
            parts,
        )
        return summed(parts)

    rows = None if v is None else half(cost, flipped=False, x=v)
    if w is None:
        return rows, None
    if power and rows is not None:
        w = w * rows if power > 0 else w / cupy.where(rows > 0, rows, math.inf)
    return rows, half(transposed(cost), flipped=True, x=w)


def rough_stream(accuracy: float) -> Callable[..., tuple[Array, Array]] | None:
    return functools.partial(stream, rough=True) if accuracy >= _SINGLE_ACCURACY else None


def weigh(
    cost: Cost,
    reg: float,
    weighting: Weighting,
    floor: float,
    dtype: DType,
    pulling: bool = False,
) -> Array:
    items = weighting[0].shape[0]
    out = cupy.empty((items, *shape_of(cost)), dtype)
    tiles = tiled(transposed(cost), items)
    name = "weigh_float64"
    if out.dtype == cupy.float32:
        name = "weigh_float32"
        floor = max(floor, _ROUGH_FLOOR)
    tiles.launch(name, 1 / reg, float(floor), *map(contiguous, weighting), int(pulling), out)
    return out


def _by_axes(
    name: str,
    cost: Cost,
    items: int,
    dimension: int,
    arguments: tuple[Array, ...],
) -> Array:
    """An (items, dimension, n) gradient, by a kernel that computes it a few axes at a time."""
    groups = over(dimension, _AXES)
    tiles = tiled(cost, items, groups)
    parts = cupy.empty((items, groups, tiles.slabs, _AXES, tiles.n))
    tiles.launch(name, *arguments, parts)
    return parts.sum(axis=2).reshape(items, groups * _AXES, tiles.n)[:, :dimension]


def pull_matrix(x: Array, y: Array, weights: Array, signs: bool = False) -> Array:
    """The sum over j of the weights times ``x_i - y_j``, or times its signs."""
    x = contiguous(x)
    y = contiguous(y)
    dimension = x.shape[1]
    return _by_axes(
        "pull_matrix",
        cost=(weights, None),
        items=len(weights),
        dimension=dimension,
        arguments=(x, y, item_stride(x), item_stride(y), dimension, int(signs)),
    )


def pull(cost: Cost, reg: float, weighting: Weighting) -> Array:
    x, y, squared = cost
    f, g, u, v, slope = weighting
    items = len(f)
    _, dimension, n = x.shape
    if dimension <= _AXES:
        arguments = 1 / reg, _LOWEST, *map(contiguous, weighting)
        return _by_axes("pull", cost, items, dimension, arguments)
    # The weights are stored, or each group of axes would compute every distance again.
    out = cupy.empty((items, dimension, n))
    height = max(_BAND // g.size, WARP)
    for first in range(0, n, height):
        rows = ..., slice(first, first + height)
        weights = weigh(
            cost=(x[rows], y, squared),
            reg=reg,
            weighting=(f[rows], g, u[rows], v, slope),
            floor=_LOWEST,
            dtype=cupy.float64,
            pulling=True,
        )
        out[rows] = pull_matrix(x[rows], y, weights)
        del weights  # so that two bands are never in memory at once
    return out
