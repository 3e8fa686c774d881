"""The primitives on CuPy arrays, on the current device and stream. None of them synchronises.

Their contracts are those of otsharp's reference backend. A cost is either
``(values, offset)`` or ``(x, y, squared)``; every vector is float64.
"""

import math
from typing import NamedTuple

import cupy

from .._types import Array, Cost, DType, Weighting
from .device import launch, processors

# These repeat the constants of the .cu files.
_DOUBLE, _SINGLE, _SQUARED, _EUCLIDEAN = range(4)
_PEAKS, _ONLINE, _SHIFTED, _TRANSPOSED = range(4)
_WARP, _THREADS, _TILE_WIDTH, _PAIR, _SUMS, _AXES = 32, 256, 64, 2, 6, 4
_OWNED, _MOST_THREADS = 8, 512
_LOWEST = -650.0

_LEAST_SLAB = 16  # rows; each slab of a sweep writes a row of partial sums
_SINGLE_ACCURACY = 4e-7  # what `exp2f` and rounding to float32 still guarantee
_SINGLE_FLOOR = -85.0
_c = cupy.ascontiguousarray


def _over(total: int, each: int) -> int:
    return -(-total // each)


def _or_empty(array: Array) -> Array:
    return cupy.empty(0) if array is None else _c(array)


class _Tiled(NamedTuple):
    """A cost as the kernels of tiles.cu take it, and how they divide it."""

    arguments: tuple[Array, ...]
    blocks: int
    slabs: int
    n: int


def _shape(cost: Cost) -> tuple[int, int]:
    return (cost[0].shape[2], cost[1].shape[2]) if len(cost) == 3 else cost[0].shape[1:]


def _transposed(cost: Cost) -> tuple[Array, ...]:
    return (cost[1], cost[0], cost[2]) if len(cost) == 3 else (cost[0].mT, cost[1])


def _item_stride(array: Array) -> int:
    return 0 if array.shape[0] == 1 else array.strides[0] // array.itemsize


def _tiled(cost: Cost, items: int, groups: int = 1) -> _Tiled:
    (n, m), unused, no_single = _shape(cost), cupy.empty(0), cupy.empty(0, cupy.float32)
    if len(cost) == 3:
        x, y = _c(cost[0]), _c(cost[1])
        arrays = _SQUARED if cost[2] else _EUCLIDEAN, no_single, x, y, unused
        strides = _item_stride(x), _item_stride(y), 0, 0, 0, x.shape[1]
    else:
        values, offset = cost
        if values.dtype == cupy.float32:
            arrays = _SINGLE, values, unused, unused, offset
        else:
            arrays = _DOUBLE, no_single, values, unused, offset
        row, column = (stride // values.itemsize for stride in values.strides[1:])
        strides = _item_stride(values), 0, _item_stride(offset), row, column, 0
    # Cut the columns into slabs only as far as it takes to fill the device.
    bands = items * groups * _over(n, _WARP)
    span = _TILE_WIDTH * _over(_over(m, _TILE_WIDTH), _over(8 * processors(), bands))
    slabs = _over(m, span)
    return _Tiled((*arrays, *strides, n, m, groups, slabs, span), bands * slabs, slabs, n)


def extent(values: Array) -> tuple[Array, Array, Array]:
    items = values.shape[0]
    tiled = _tiled((values, cupy.zeros(1)), items)
    out = cupy.empty((items, tiled.slabs, 3, tiled.n))
    launch("extent", tiled.blocks, _THREADS, *tiled.arguments, out)
    highs = out.max(axis=(1, 3))
    return out[:, :, 0].min(axis=(1, 2)), highs[:, 1], highs[:, 2]


def _soft_sums(
    cost: Cost, mode: int, reg: float, g: Array, shift: Array, x: Array
) -> tuple[Array, Array]:
    """Each row's top, log-sum-exp and scale; and its plain and costed products with ``x``."""
    items, count = g.shape[0], 0 if x is None else x.shape[1]
    groups = max(_over(count, _PAIR), 1)
    tiled = _tiled(cost, items, groups)
    parts = cupy.empty((items, groups, tiled.slabs, _SUMS, tiled.n))
    vectors = _c(g), _or_empty(shift), _or_empty(x), count
    launch("soft_sums", tiled.blocks, _THREADS, *tiled.arguments, mode, 1 / reg, *vectors, parts)
    stats, products = cupy.empty((3, items, tiled.n)), cupy.empty((2, items, count, tiled.n))
    sizes = items, groups, tiled.slabs, tiled.n, count, int(mode == _ONLINE)
    blocks = _over(items * groups * tiled.n, _THREADS)
    launch("finish_sums", blocks, _THREADS, parts, *sizes, stats, products)
    return stats, products


def reduce(cost: Cost, reg: float, g: Array, x: Array, w: Array) -> tuple[Array, ...]:
    (top, log_sums, scale), rows = _soft_sums(cost, _ONLINE, reg, g, None, x)
    if w is None:
        return log_sums, *rows, None, None
    _, columns = _soft_sums(_transposed(cost), _TRANSPOSED, reg, g, top, w * scale[:, None, :])
    return log_sums, *rows, *columns


def entry_bytes(accuracy: float, floor: float) -> int:
    return 4 if accuracy >= _SINGLE_ACCURACY and floor > _SINGLE_FLOOR else 8


def absorb(
    cost: Cost, reg: float, g: Array, accuracy: float, floor: float, limit: float
) -> tuple[Array, Array] | None:
    if g.shape[0] * math.prod(_shape(cost)) > limit:
        return None
    shift = _soft_sums(cost, _PEAKS, reg, g, None, None)[0][0]
    plain = -shift, g, cupy.ones(shift.shape), cupy.zeros(g.shape), cupy.zeros(g.shape[0])
    if entry_bytes(accuracy, floor) == 4:
        return weigh(cost, reg, plain, _SINGLE_FLOOR, cupy.float32), shift
    return weigh(cost, reg, plain, floor - 200, cupy.float64), shift


def _row_factors(rows: Array, w: Array, power: int) -> Array:
    if power < 0:
        return w / cupy.where(rows > 0, rows, math.inf)
    return w * rows if power else w


def _summed(parts: Array) -> Array:
    return parts[:, 0] if parts.shape[1] == 1 else parts.sum(axis=1)


def product(kernel: Array, v: Array, w: Array, power: int) -> tuple[Array, Array]:
    items, n, m = kernel.shape
    panels = _over(m, _OWNED * _MOST_THREADS)
    if panels > 1 and v is not None and w is not None:
        dots, _ = product(kernel, v, None, 0)
        return dots, product(kernel, None, _row_factors(dots, w, power), 0)[1]
    threads = _WARP * _over(m, panels * _OWNED * _WARP)
    panels = _over(m, _OWNED * threads)
    resident = processors() * min(_MOST_THREADS // threads, 16)
    span = max(_over(n, max(resident // (items * panels), 1)), _LEAST_SLAB)
    slabs, has_v, has_w = _over(n, span), int(v is not None), int(w is not None)
    rows, columns = cupy.empty((items, panels, n * has_v)), cupy.empty((items, slabs, m * has_w))
    sizes, vectors = (n, m, panels, slabs, span), (_or_empty(v), has_v, _or_empty(w), has_w)
    name, blocks = f"sweep_{kernel.dtype.name}", items * slabs * panels
    launch(name, blocks, threads, kernel, *sizes, *vectors, power, rows, columns)
    return _summed(rows) if has_v else None, _summed(columns) if has_w else None


def stream(
    cost: Cost, reg: float, g: Array, shift: Array, v: Array, w: Array, power: int
) -> tuple[Array, Array]:
    def half(cost: Cost, mode: int, vectors: Array) -> Array:
        return _soft_sums(cost, mode, reg, g, shift, vectors[:, None, :])[1][0, :, 0]

    rows = None if v is None else half(cost, _SHIFTED, v)
    if w is None:
        return rows, None
    return rows, half(_transposed(cost), _TRANSPOSED, _row_factors(rows, w, power))


def weigh(cost: Cost, reg: float, weighting: Weighting, floor: float, dtype: DType) -> Array:
    items = weighting[0].shape[0]
    out, tiled = cupy.empty((items, *_shape(cost)), dtype), _tiled(_transposed(cost), items)
    arguments = *tiled.arguments, 1 / reg, float(floor), *map(_c, weighting), out
    launch(f"weigh_{out.dtype.name}", tiled.blocks, _THREADS, *arguments)
    return out


def pull(cost: Cost, reg: float, weighting: Weighting) -> Array:
    items, dimension = weighting[0].shape[0], cost[0].shape[1]
    groups = _over(dimension, _AXES)
    tiled = _tiled(cost, items, groups)
    parts = cupy.empty((items, groups, tiled.slabs, _AXES, tiled.n))
    arguments = *tiled.arguments, 1 / reg, _LOWEST, *map(_c, weighting), parts
    launch("pull", tiled.blocks, _THREADS, *arguments)
    return parts.sum(axis=2).reshape(items, groups * _AXES, tiled.n)[:, :dimension]
