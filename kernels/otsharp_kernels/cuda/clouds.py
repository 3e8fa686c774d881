"""The optional primitives for point clouds, with the contracts of otsharp's generic ones."""

import itertools

import cupy
import numpy as np

from .._types import Array, DType
from ._tiles import CITYBLOCK, contiguous, item_stride, threads_for, tiled
from .device import allowance, launch, processors
from .primitives import pull_matrix

_PROBE, _PROBE_AXIS = 10, 7  # float64 instructions of `narrow` for a probe and a column


def _either(*arrays: Array) -> list[Array]:
    """As `READS` and `WRITES` take them."""
    return [
        part
        for x in map(contiguous, arrays)
        for part in (*(x, None)[:: 1 if x.dtype == cupy.float32 else -1], item_stride(x))
    ]


def centre(points: Array, middle: Array, dtype: DType) -> tuple[Array, Array]:
    items = max(len(points), len(middle))
    n, d = points.shape[1:]
    out, norms = cupy.empty((items, n, d), dtype), cupy.empty((items, n))
    launch("centre", items * n, threads_for(d / 4), n, d, *_either(points, middle, out), norms)
    return out, norms


def distances(x: tuple[Array, ...], y: tuple[Array, ...], near: Array, root: bool) -> Array:
    out = contiguous(x[1] @ y[1].mT)
    items, n, m = out.shape
    given = _either(x[0], y[0], x[2], y[2], near)
    arguments = n, m, x[0].shape[2], *given, int(root), *_either(out)
    launch("polish", items * n, threads_for(m), *arguments)
    return out


def part_near(
    x: Array, y: Array, costs: Array, weights: Array, near: Array, root: bool, to_columns: bool
) -> tuple[Array, Array]:
    own, other = (y, x) if to_columns else (x, y)
    weights = contiguous(weights)
    out = cupy.empty((len(weights), *own.shape[1:]), weights.dtype)
    count, d = own.shape[1:]
    given = count, other.shape[1], d, *_either(own, other, costs, near), int(root), int(to_columns)
    threads = threads_for(max(other.shape[1], d))
    launch("part_near", len(out) * count, threads, *given, *_either(weights, out))
    return weights, out


def cityblock(x: Array, y: Array) -> Array:
    out = cupy.empty((max(len(x), len(y)), x.shape[2], y.shape[2]))
    tiles = tiled((y, x, False), len(out), kind=CITYBLOCK)
    tiles.launch("write_costs", out)
    return out


def cityblock_pull(x: Array, y: Array, weights: Array) -> Array:
    return pull_matrix(x, y, weights, signs=True)


def narrow(
    y: Array,
    g: Array,
    reg: float,
    floor: float,
    squared: bool,
    cells: tuple[Array, Array],
    lists: tuple[Array, np.ndarray, np.ndarray],
    fan: int,
) -> tuple[Array, np.ndarray, np.ndarray]:
    count, probes, d = cells[0].shape
    places = lists[0]
    starts, room = (np.repeat(x, fan)[:count] for x in lists[1:])
    own = np.cumsum(room) - room
    found = cupy.zeros(room.sum() + 1, cupy.int32)
    lengths = cupy.empty(count, cupy.int64)
    fixed = y.shape[1], d, probes, *map(contiguous, (y, g)), 1 / reg, float(floor), int(squared)
    turns = own * probes * (_PROBE + _PROBE_AXIS * d) // (processors() * allowance())
    for first, end in itertools.pairwise([0, *(np.flatnonzero(np.diff(turns)) + 1), count]):
        part = slice(first, end)
        table = np.column_stack([starts[part], room[part], own[part] - own[first]])
        given = *(contiguous(x[part]) for x in cells), places, cupy.asarray(table.astype(np.int64))
        out = found[own[first] : own[first] + room[part].sum() + 1], lengths[part]
        launch("narrow", len(table), threads_for(room.max()), *fixed, *given, *out)
    return found, own, lengths.get()


def add_at(sums: Array, places: Array, values: Array) -> Array:
    """By atomics: these alone of the backend's sums have no fixed order."""
    cupy.add.at(sums, (slice(None), places), values)
    return sums
