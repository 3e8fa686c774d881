"""The optional primitives for point clouds, with the contracts of otsharp's generic ones."""

import itertools

import cupy
import numpy as np

from .._types import Array, DType
from ._tiles import CITYBLOCK, by_precision, contiguous, item_stride, threads_for, tiled
from .device import allowance, launch, processors
from .primitives import pull_matrix

_PROBE = 10  # float64 instructions of `narrow` for a probe and a column
_PROBE_AXIS = 7  # and so many more for each axis


def _either(*arrays: Array) -> list[Array]:
    """Arrays of either precision, as the macros `READS` and `WRITES` take them."""
    arguments = []
    for array in map(contiguous, arrays):
        single, double = by_precision(array)
        arguments += [single, double, item_stride(array)]
    return arguments


def centre(points: Array, middle: Array, dtype: DType) -> tuple[Array, Array]:
    items = max(len(points), len(middle))
    n, d = points.shape[1:]
    out = cupy.empty((items, n, d), dtype)
    norms = cupy.empty((items, n))
    launch("centre", items * n, threads_for(d / 4), n, d, *_either(points, middle, out), norms)
    return out, norms


def distances(x: tuple[Array, ...], y: tuple[Array, ...], near: Array, root: bool) -> Array:
    x_points, x_centred, x_norms = x
    y_points, y_centred, y_norms = y
    out = contiguous(x_centred @ y_centred.mT)
    items, n, m = out.shape
    d = x_points.shape[2]
    reads = _either(x_points, y_points, x_norms, y_norms, near)
    launch("polish", items * n, threads_for(m), n, m, d, *reads, int(root), *_either(out))
    return out


def part_near(
    x: Array,
    y: Array,
    costs: Array,
    weights: Array,
    near: Array,
    root: bool,
    to_columns: bool,
) -> tuple[Array, Array]:
    points, others = (y, x) if to_columns else (x, y)
    _, count, d = points.shape
    other_count = others.shape[1]
    weights = contiguous(weights)
    gradient = cupy.empty((len(weights), count, d), weights.dtype)
    launch(
        "part_near",
        len(gradient) * count,
        threads_for(max(other_count, d)),
        count,
        other_count,
        d,
        *_either(points, others, costs, near),
        int(root),
        int(to_columns),
        *_either(weights, gradient),
    )
    return weights, gradient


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
    probes, halves = cells
    count, probes_each, d = probes.shape
    parent_places, parent_starts, parent_counts = lists
    # Each cell reads its parent's list, and has room for the whole of it.
    sources = np.repeat(parent_starts, fan)[:count]
    room = np.repeat(parent_counts, fan)[:count]
    starts = np.cumsum(room) - room
    places = cupy.zeros(room.sum() + 1, cupy.int32)
    lengths = cupy.empty(count, cupy.int64)
    y = contiguous(y)
    g = contiguous(g)

    # The cells take turns, so that each launch is short.
    instructions_before = starts * probes_each * (_PROBE + _PROBE_AXIS * d)
    turns = instructions_before // (processors() * allowance())
    for first, stop in itertools.pairwise([0, *(np.flatnonzero(np.diff(turns)) + 1), count]):
        part = slice(first, stop)
        table = np.column_stack([sources[part], room[part], starts[part] - starts[first]])
        launch(
            "narrow",
            len(table),
            threads_for(room.max()),
            y.shape[1],
            d,
            probes_each,
            y,
            g,
            1 / reg,
            float(floor),
            int(squared),
            contiguous(probes[part]),
            contiguous(halves[part]),
            parent_places,
            cupy.asarray(table.astype(np.int64)),
            places[starts[first] : starts[first] + room[part].sum() + 1],
            lengths[part],
        )
    return places, starts, lengths.get()


def add_at(sums: Array, places: Array, values: Array) -> Array:
    """By atomics: these alone of the backend's sums have no fixed order."""
    cupy.add.at(sums, (slice(None), places), values)
    return sums
