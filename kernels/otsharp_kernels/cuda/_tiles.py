"""A cost as the kernels of tiles.cu take it. It is ``(values, offset)`` or ``(x, y, squared)``."""

import math
from typing import NamedTuple

import cupy

from .._types import Array, Cost
from .device import allowance, launch, processors

# These repeat the constants of the .cu files.
_DOUBLE, _SINGLE, _SQUARED, _EUCLIDEAN, CITYBLOCK = range(5)
WARP = 32
THREADS = 256
_TILE_WIDTH = 64

_ENTRY = 45  # float64 instructions for an entry, at most, and two more for each axis of the points
_BLOCKS_TO_FILL = 8  # a multiprocessor


class _CostParameters(NamedTuple):
    """The macro of that name in tiles.cu, up to ``dimension``. Strides count entries."""

    kind: int
    single: Array = None  # a matrix in float32
    p: Array = None  # a matrix in float64, or x
    q: Array = None  # y
    offset: Array = None
    p_item: int = 0
    q_item: int = 0
    offset_item: int = 0
    row_stride: int = 0
    column_stride: int = 0
    dimension: int = 0


class Tiled(NamedTuple):
    """A kernel's first arguments, and how they divide the cost."""

    arguments: tuple[Array, ...]
    blocks: int
    slabs: int
    n: int
    instructions: int  # of a block

    def launch(self, name: str, *arguments: Array) -> None:
        """In as many launches as it takes for each to be short."""
        most = processors() * max(int(allowance() // self.instructions), 1)
        for before in range(0, self.blocks, most):
            count = min(most, self.blocks - before)
            launch(name, count, THREADS, *self.arguments, before, *arguments)


def over(total: int, each: int) -> int:
    """The quotient, rounded up."""
    return -(-total // each)


def threads_for(size: float, most: int = THREADS) -> int:
    """Whole warps, with a thread for each of ``size`` things if ``most`` allows."""
    return min(WARP * math.ceil(size / WARP), most) or WARP


def contiguous(array: Array) -> Array:
    """A kernel gets None as a null pointer."""
    return None if array is None else cupy.ascontiguousarray(array)


def by_precision(array: Array) -> tuple[Array, Array]:
    """For a kernel with one pointer to float32 and one to float64, of which one is null."""
    return (array, None) if array.dtype == cupy.float32 else (None, array)


def shape_of(cost: Cost) -> tuple[int, int]:
    if len(cost) == 3:
        x, y, _ = cost
        return x.shape[2], y.shape[2]
    values, _ = cost
    return values.shape[1:]


def transposed(cost: Cost) -> tuple[Array, ...]:
    if len(cost) == 3:
        x, y, squared = cost
        return y, x, squared
    values, offset = cost
    return values.mT, offset


def item_stride(array: Array) -> int:
    """In entries, and 0 if all items share the array."""
    return 0 if array is None or array.shape[0] == 1 else array.strides[0] // array.itemsize


def _parameters(cost: Cost, kind: int | None) -> _CostParameters:
    if len(cost) == 3:
        x, y, squared = cost
        x = contiguous(x)
        y = contiguous(y)
        return _CostParameters(
            kind=kind or (_SQUARED if squared else _EUCLIDEAN),
            p=x,
            q=y,
            p_item=item_stride(x),
            q_item=item_stride(y),
            dimension=x.shape[1],
        )
    values, offset = cost
    single, double = by_precision(values)
    return _CostParameters(
        kind=_DOUBLE if single is None else _SINGLE,
        single=single,
        p=double,
        offset=offset,
        p_item=item_stride(values),
        offset_item=item_stride(offset),
        row_stride=values.strides[1] // values.itemsize,
        column_stride=values.strides[2] // values.itemsize,
    )


def tiled(cost: Cost, items: int, groups: int = 1, kind: int | None = None) -> Tiled:
    """A matrix may have the offset None. ``kind`` overrides the points' metric.

    A block takes a band of `WARP` rows, and a slab of ``span`` columns.
    """
    n, m = shape_of(cost)
    parameters = _parameters(cost, kind)
    column_instructions = WARP * (_ENTRY + 2 * parameters.dimension)
    bands = items * groups * over(n, WARP)
    # Cut the columns into slabs only as far as it takes to fill the device, and to end in time.
    tiles_to_fill = over(over(m, _TILE_WIDTH), over(_BLOCKS_TO_FILL * processors(), bands))
    tiles_in_time = int(allowance() // (column_instructions * _TILE_WIDTH))
    span = _TILE_WIDTH * max(min(tiles_to_fill, tiles_in_time), 1)
    slabs = over(m, span)
    return Tiled(
        arguments=(*parameters, n, m, groups, slabs, span),
        blocks=bands * slabs,
        slabs=slabs,
        n=n,
        instructions=column_instructions * span,
    )
