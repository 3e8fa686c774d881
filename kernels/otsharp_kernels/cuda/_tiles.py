"""A cost as the kernels of tiles.cu take it. It is ``(values, offset)`` or ``(x, y, squared)``."""

import math
from typing import NamedTuple

import cupy

from .._types import Array, Cost
from .device import allowance, launch, processors

# These repeat the constants of the .cu files.
_DOUBLE, _SINGLE, _SQUARED, _EUCLIDEAN, CITYBLOCK = range(5)
WARP, THREADS, _TILE_WIDTH = 32, 256, 64

_ENTRY = 45  # float64 instructions for an entry, at most, and two more for each axis of the points


class Tiled(NamedTuple):
    """The arguments, and how they divide the cost."""

    arguments: tuple[Array, ...]
    blocks: int
    slabs: int
    n: int
    each: int  # instructions of a block

    def launch(self, name: str, *arguments: Array) -> None:
        most = processors() * max(int(allowance() // self.each), 1)
        for before in range(0, self.blocks, most):
            count = min(most, self.blocks - before)
            launch(name, count, THREADS, *self.arguments, before, *arguments)


def over(total: int, each: int) -> int:
    return -(-total // each)


def threads_for(size: float, most: int = THREADS) -> int:
    return min(WARP * math.ceil(size / WARP), most) or WARP


def contiguous(array: Array) -> Array:
    """A kernel gets None as a null pointer."""
    return None if array is None else cupy.ascontiguousarray(array)


def shape_of(cost: Cost) -> tuple[int, int]:
    return (cost[0].shape[2], cost[1].shape[2]) if len(cost) == 3 else cost[0].shape[1:]


def transposed(cost: Cost) -> tuple[Array, ...]:
    return (cost[1], cost[0], cost[2]) if len(cost) == 3 else (cost[0].mT, cost[1])


def item_stride(array: Array) -> int:
    return 0 if array is None or array.shape[0] == 1 else array.strides[0] // array.itemsize


def tiled(cost: Cost, items: int, groups: int = 1, kind: int | None = None) -> Tiled:
    """A matrix may have the offset None. ``kind`` overrides the points' metric."""
    n, m = shape_of(cost)
    if len(cost) == 3:
        x, y = contiguous(cost[0]), contiguous(cost[1])
        arrays = kind or (_SQUARED if cost[2] else _EUCLIDEAN), None, x, y, None
        strides = item_stride(x), item_stride(y), 0, 0, 0, x.shape[1]
    else:
        values, offset = cost
        if values.dtype == cupy.float32:
            arrays = _SINGLE, values, None, None, offset
        else:
            arrays = _DOUBLE, None, values, None, offset
        row, column = (stride // values.itemsize for stride in values.strides[1:])
        strides = item_stride(values), 0, item_stride(offset), row, column, 0
    # Cut the columns into slabs only as far as it takes to fill the device, and to end in time.
    column = WARP * (_ENTRY + 2 * strides[-1])
    bands = items * groups * over(n, WARP)
    tiles = over(over(m, _TILE_WIDTH), over(8 * processors(), bands))
    span = _TILE_WIDTH * max(min(tiles, int(allowance() // (column * _TILE_WIDTH))), 1)
    slabs = over(m, span)
    return Tiled(
        (*arrays, *strides, n, m, groups, slabs, span), bands * slabs, slabs, n, column * span
    )
