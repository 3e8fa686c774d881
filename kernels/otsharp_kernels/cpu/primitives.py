"""The primitives on NumPy arrays, as fused kernels.

Their contracts are those of otsharp's reference backend. A cost is either
``(values, offset)`` or ``(x, y, squared)``; every vector is float64.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from .. import layout
from .._types import Array, Cost, DType, Weighting
from . import _team, threads
from ._launch import launch
from .kernels import Kernel, kernel

_SPARSE_FROM = 1 << 15  # entries; a smaller dense kernel sits in cache and wins
_SPARSE_DENSITY = 0.2  # up to which a sparse kernel wins; half of it if a dense one is in the cache
_TEAM_FROM = 1 << 15  # the work that is worth one more member of a team
_TEAM_UP_TO = 1 << 25  # the work beyond which waking threads for each product costs little
_CACHED = 1 << 19  # entries that NumPy reads a second time from the cache
_CACHE = 1 << 24  # bytes of a usual last-level cache
_SINGLE_ACCURACY = 2e-7  # what entries rounded to float32 still guarantee
_SINGLE_FLOOR = -85.0  # under exp of which float32 has only denormals, which are slow
_MARGIN = 200.0  # a dense kernel keeps entries so far under the floor, since they cost nothing

# A kernel has one signature, so an empty array of the right type stands for one that is left out.
_NO_DOUBLE = np.empty((0, 0, 0))
_NO_SINGLE = np.empty((0, 0, 0), np.float32)
_NO_VECTORS = np.empty((0, 0))
_NO_OFFSET = np.zeros(1)
_c = np.ascontiguousarray


class Stored:
    """A dense matrix, or a sparse one's values, places and rows' bounds."""

    def __init__(self, storage: Array, shape: tuple[int, ...]) -> None:
        self.storage = storage
        self.shape = shape
        self.dense = isinstance(storage, np.ndarray)
        if self.dense:
            entries = math.prod(shape)
            self.nbytes = entries * storage.itemsize
            self._product = kernel("product", storage.dtype)
            self._work = entries // 3
        else:
            _, _, bounds = storage
            entries = int(np.diff(bounds).sum())
            self.nbytes = entries * 12  # a float64 and a 32-bit place
            self._product = kernel("sparse_product")
            self._work = 2 * entries

    @functools.cached_property
    def _members(self) -> "_team.Team | None":
        """Threads that wait between products, if those are too short to wake them for each."""
        if not 2 * _TEAM_FROM <= self._work <= _TEAM_UP_TO:
            return None
        parts = min(threads.count(), self._work // _TEAM_FROM, self.shape[1])
        if parts == 1:
            return None
        return _team.Team(self._product, self.storage, self.shape, parts)

    def product(self, v: Array, w: Array, power: int) -> tuple[np.ndarray, np.ndarray]:
        if self._members is not None:
            return self._members.product(v, w, power)
        items, n, m = self.shape
        run = self._product
        rows = np.empty((items, n))
        columns = np.zeros((items, m))
        v = _NO_VECTORS if v is None else _c(v)
        w = _NO_VECTORS if w is None else _c(w)

        def alone(sums: np.ndarray, start: int, stop: int) -> None:
            run(self.storage, v, w, power, rows, sums[None], _team.NO_BOARD, 0, start, stop)

        launch(alone, (), items, n, work=self._work // (items * n) + 1, sums=columns)
        return rows, columns


def pack(cost: Cost) -> tuple[tuple[Array, ...], int, int]:
    """A cost as the kernels take it, and its shape.

    They take ``(kind, doubles, singles, x, y, offset)``, of which each kind uses only some.
    """
    if len(cost) == 3:
        x, y, squared = cost
        kind = layout.SQUARED if squared else layout.EUCLIDEAN
        return (kind, _NO_DOUBLE, _NO_SINGLE, _c(x), _c(y), _NO_OFFSET), x.shape[2], y.shape[2]
    values, offset = cost
    if not values.flags.aligned:
        values = values.copy()
    _, n, m = values.shape
    if values.dtype == np.float64:
        return (layout.DOUBLE, values, _NO_SINGLE, _NO_DOUBLE, _NO_DOUBLE, _c(offset)), n, m
    return (layout.SINGLE, _NO_DOUBLE, values, _NO_DOUBLE, _NO_DOUBLE, _c(offset)), n, m


def _entry_work(cost: Cost) -> int:
    """The work of one entry, relative to reading it from a matrix."""
    if len(cost) != 3:
        return 1
    dimension = cost[0].shape[1]
    return 1 + dimension // 2


def extent(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if values.size <= _CACHED:  # where two passes take no longer than a launch and one
        lowest = np.minimum.reduce(values, (1, 2)).astype(float, copy=False)
        top = np.maximum.reduce(values, (1, 2)).astype(float, copy=False)
        if math.isfinite(sum(top.tolist()) - sum(lowest.tolist())):
            return lowest, top, top
    if values.strides[2] > values.strides[1]:
        values = values.mT
    source, n, m = pack((values, _NO_OFFSET))
    out = np.empty((3, len(values), n))
    launch(kernel("extent"), (source, m, out), len(values), n, m, tile=m)
    highs = np.maximum.reduce(out, 2)
    return np.minimum.reduce(out[0], 1), highs[1], highs[2]


def normalise(masses: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
    shares = np.empty(masses.shape)
    numbers = np.empty(len(masses) + 2)  # the totals, then the least and the greatest share
    kernel("normalise")(_c(masses), shares, numbers, 0, len(masses))
    return shares, numbers[:-2], numbers.item(-2), numbers.item(-1)


def reduce(cost: Cost, reg: float, g: np.ndarray, x: Array, w: Array) -> tuple[np.ndarray, ...]:
    source, n, m = pack(cost)
    items = len(g)
    x = _NO_DOUBLE if x is None else _c(x)
    w = _NO_DOUBLE if w is None else _c(w)
    log_sums = np.empty((items, n))
    # Each has the plain products, and then the costed ones.
    rows = np.empty((2, items, x.shape[1], n))
    columns = np.zeros((2, items, w.shape[1], m))
    launch(
        kernel("reduce"),
        arguments=(source, 1 / reg, _c(g), x, w, log_sums, rows),
        items=items,
        n=n,
        work=m * (_entry_work(cost) + (x.shape[1] + w.shape[1]) // 2),
        sums=columns,
        tile=m,
    )
    return log_sums, rows[0], rows[1], columns[0], columns[1]


def cheapest(cost: Cost, g: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    source, n, m = pack(cost)
    out = np.empty((2, len(g), k, n))
    launch(
        kernel("cheapest"),
        arguments=(source, _c(g), out),
        items=len(g),
        n=n,
        work=m * _entry_work(cost),
        tile=max(m, 2 * k),
    )
    return out[0], out[1]


def entry_bytes(accuracy: float, floor: float) -> int:
    return 4 if accuracy >= _SINGLE_ACCURACY and floor > _SINGLE_FLOOR else 8


def _starts_dense(cost: Cost, reg: float, g: np.ndarray, floor: float, widest: int) -> bool:
    """Whether `absorb_sparse` would give up within two rows. Then it gets no memory."""
    if len(cost) == 3:
        return False
    values, _ = cost
    logits = g[0] - values[0, :2] / np.float64(reg)
    kept = np.count_nonzero(logits > np.maximum.reduce(logits, 1, keepdims=True) + floor)
    return bool(kept > 2 * widest + g.shape[1])


def absorb(
    cost: Cost,
    reg: float,
    g: np.ndarray,
    accuracy: float,
    floor: float,
    limit: float,
) -> tuple[Array, np.ndarray] | None:
    """A sparse kernel is tried first. Its attempt gives up as soon as the rows are too full."""
    source, n, m = pack(cost)
    items = len(g)
    rows = items * n
    work = m * _entry_work(cost)
    shift = np.empty((items, n))
    itemsize = entry_bytes(accuracy, floor)

    fits_cache = itemsize * rows * m <= _CACHE
    widest = int(m * _SPARSE_DENSITY / (2 if fits_cache else 1))
    # With room to spare, so that an attempt that starts well is seldom given up.
    room_per_row = int(min(1.5 * widest + 8 * m / rows, limit / rows))
    if (
        rows * m >= _SPARSE_FROM
        and min(widest, room_per_row) >= layout.WIDTH
        and not _starts_dense(cost, reg, g, floor, widest)
    ):
        room = rows * room_per_row
        storage = np.empty(room), np.empty(room, np.uint32), np.empty((items, n, 2), np.intp)
        recipe = source, 1 / reg, _c(g), floor, shift
        gave_up = launch(kernel("absorb_sparse"), (recipe, widest, storage), items, n, work, tile=m)
        if not gave_up:
            return Stored(storage, (items, n, m)), shift
        del storage  # before the dense kernel takes its memory

    if rows * m > limit:
        return None
    single = itemsize == 4
    matrix = np.empty((items, n, m), np.float32 if single else np.float64)
    dense_floor = _SINGLE_FLOOR if single else floor - _MARGIN
    recipe = source, 1 / reg, _c(g), dense_floor, shift
    launch(kernel("absorb_dense", matrix.dtype), (recipe, matrix), items, n, work, tile=m)
    return Stored(matrix, matrix.shape), shift


def _multiply(
    run: Kernel,
    operands: tuple[Array, ...],
    shape: tuple[int, ...],
    v: Array,
    w: Array,
    power: int,
    work: int,
    tile: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """A `product` by the kernel ``run``, whose first arguments are the ``operands``."""
    items, n, m = shape
    rows = np.empty((items, n))
    columns = np.zeros((items, m))
    v = _NO_VECTORS if v is None else _c(v)
    w = _NO_VECTORS if w is None else _c(w)
    launch(run, (*operands, (v, w, power, rows)), items, n, work, sums=columns, tile=tile)
    return rows, columns


def product(
    matrix: Stored | np.ndarray,
    v: Array,
    w: Array,
    power: int,
) -> tuple[np.ndarray, np.ndarray]:
    stored = matrix if isinstance(matrix, Stored) else Stored(matrix, matrix.shape)
    return stored.product(v, w, power)


def stacked(matrices: list[Stored]) -> Stored | None:
    """Sparse kernels of one item each, one above the other."""
    if any(matrix.dense or matrix.shape[0] > 1 for matrix in matrices):
        return None
    value_runs = []
    place_runs = []
    row_lengths = []
    for matrix in matrices:
        values, places, [bounds] = matrix.storage
        starts, ends = bounds.T
        # Each thread filled a run of its own, with a gap after it.
        for run in np.split(bounds, 1 + np.flatnonzero(starts[1:] != ends[:-1])):
            filled = slice(run[0, 0], run[-1, 1])
            value_runs.append(values[filled])
            place_runs.append(places[filled])
        row_lengths.append(ends - starts)
    lengths = np.concatenate(row_lengths)
    ends = np.cumsum(lengths)
    bounds = np.stack([ends - lengths, ends], axis=1)[None]
    values, places = threads.run_all(np.concatenate, [value_runs, place_runs])
    return Stored((values, places, bounds), shape=(1, len(ends), matrices[0].shape[2]))


def entries(stored: Stored, least: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values over ``least`` of a sparse kernel's items, as one matrix."""
    values, places, bounds = stored.storage
    _, n, m = stored.shape
    starts, ends = bounds.reshape(-1, 2).T
    # Each thread filled a run of its own, with a gap after it.
    runs = np.split(np.arange(len(starts)), 1 + np.flatnonzero(starts[1:] != ends[:-1]))
    kept_by_run = []
    rows_by_run = []
    for run in runs:
        first = starts[run[0]]
        kept = first + np.flatnonzero(values[first : ends[run[-1]]] > least)
        counts = np.diff(np.searchsorted(kept, ends[run]), prepend=0)
        kept_by_run.append(kept)
        rows_by_run.append(np.repeat(run, counts))
    kept = np.concatenate(kept_by_run)
    rows = np.concatenate(rows_by_run)
    return rows, places[kept] + rows // n * m, values[kept]


def logged(stored: Stored) -> tuple[Callable[[Array, Array], tuple[Array, Array]], float] | None:
    if not stored.dense:
        return None
    matrix = stored.storage

    def multiply(v: Array, w: Array) -> tuple[Array, Array]:
        run = kernel("product_logged", matrix.dtype)
        return _multiply(run, (matrix,), matrix.shape, v, w, power=0, work=matrix.shape[2])

    return multiply, float(np.finfo(matrix.dtype).eps) / 2


def stream(
    cost: Cost,
    reg: float,
    g: np.ndarray,
    shift: np.ndarray,
    v: Array,
    w: Array,
    power: int,
) -> tuple[np.ndarray, np.ndarray]:
    source, n, m = pack(cost)
    return _multiply(
        kernel("product_streamed"),
        operands=(source, 1 / reg, _c(g), _c(shift)),
        shape=(len(g), n, m),
        v=v,
        w=w,
        power=power,
        work=m * _entry_work(cost),
        tile=m,
    )


def weigh(cost: Cost, reg: float, weighting: Weighting, floor: float, dtype: DType) -> np.ndarray:
    source, n, m = pack(cost)
    items = len(weighting[0])
    out = np.empty((items, n, m), dtype)
    recipe = 1 / reg, floor, *map(_c, weighting)
    work = m * _entry_work(cost)
    launch(kernel("weigh", out.dtype), (source, recipe, out), items, n, work, tile=m)
    return out


def pull(cost: Cost, reg: float, weighting: Weighting) -> np.ndarray:
    source, n, m = pack(cost)
    items = len(weighting[0])
    dimension = cost[0].shape[1]
    out = np.empty((items, dimension, n))
    recipe = 1 / reg, layout.LOWEST, *map(_c, weighting)
    work = 2 * m * _entry_work(cost)
    launch(kernel("pull"), (source, recipe, out), items, n, work, tile=m)
    return out
