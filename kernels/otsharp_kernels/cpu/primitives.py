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
_TEAM_FROM, _TEAM_UP_TO = 1 << 15, 1 << 25  # work for each member, and in all
_CACHED = 1 << 19  # entries that NumPy reads a second time from the cache
_CACHE = 1 << 24  # bytes of a usual last-level cache
_SINGLE_ACCURACY = 2e-7  # what entries rounded to float32 still guarantee
_SINGLE_FLOOR = -85.0  # under exp of which float32 has only denormals, which are slow
_MARGIN = 200.0  # a dense kernel keeps entries so far under the floor, since they cost nothing

_NO_DOUBLE, _NO_SINGLE = np.empty((0, 0, 0)), np.empty((0, 0, 0), np.float32)
_NO_VECTORS = np.empty((0, 0))
_NO_OFFSET = np.zeros(1)
_c = np.ascontiguousarray


class Stored:
    """A dense matrix, or a sparse one's values, places and rows' bounds."""

    def __init__(self, storage: Array, shape: tuple[int, ...]) -> None:
        self.storage = storage
        self.shape = shape
        self.dense = isinstance(storage, np.ndarray)
        entries = math.prod(shape) if self.dense else int(np.diff(storage[2]).sum())
        self.nbytes = entries * (storage.itemsize if self.dense else 12)
        self._product = kernel("product", storage.dtype) if self.dense else kernel("sparse_product")
        self._work = entries // 3 if self.dense else 2 * entries

    @functools.cached_property
    def _members(self) -> "_team.Team | None":
        parts = (
            min(threads.count(), self._work // _TEAM_FROM, self.shape[1])
            if self._work >= 2 * _TEAM_FROM
            else 1
        )
        if parts == 1 or self._work > _TEAM_UP_TO:
            return None
        return _team.Team(self._product, self.storage, self.shape, parts)

    def product(self, v: Array, w: Array, power: int) -> tuple[np.ndarray, np.ndarray]:
        if self._members is not None:
            return self._members.product(v, w, power)
        items, n, m = self.shape
        run = self._product
        rows = np.empty((items, n))
        columns = np.zeros((items, m))
        vectors = _NO_VECTORS if v is None else _c(v), _NO_VECTORS if w is None else _c(w)

        def alone(sums: np.ndarray, start: int, stop: int) -> None:
            run(self.storage, *vectors, power, rows, sums[None], _team.NO_BOARD, 0, start, stop)

        launch(alone, (), items, n, self._work // (items * n) + 1, columns)
        return rows, columns


def pack(cost: Cost) -> tuple[tuple[Array, ...], int, int]:
    """The kernels' view of a cost, and its shape."""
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
    return 1 + cost[0].shape[1] // 2 if len(cost) == 3 else 1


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
    shares, numbers = np.empty(masses.shape), np.empty(len(masses) + 2)
    kernel("normalise")(_c(masses), shares, numbers, 0, len(masses))
    return shares, numbers[:-2], numbers.item(-2), numbers.item(-1)


def reduce(cost: Cost, reg: float, g: np.ndarray, x: Array, w: Array) -> tuple[np.ndarray, ...]:
    source, n, m = pack(cost)
    items = len(g)
    x, w = (_NO_DOUBLE if given is None else _c(given) for given in (x, w))
    log_sums, rows = np.empty((items, n)), np.empty((2, items, x.shape[1], n))
    columns = np.zeros((2, items, w.shape[1], m))
    arguments = source, 1 / reg, _c(g), x, w, log_sums, rows
    work = m * (_entry_work(cost) + (x.shape[1] + w.shape[1]) // 2)
    launch(kernel("reduce"), arguments, items, n, work, columns, m)
    return log_sums, rows[0], rows[1], columns[0], columns[1]


def cheapest(cost: Cost, g: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    source, n, m = pack(cost)
    out = np.empty((2, len(g), k, n))
    work = m * _entry_work(cost)
    launch(kernel("cheapest"), (source, _c(g), out), len(g), n, work, tile=max(m, 2 * k))
    return out[0], out[1]


def entry_bytes(accuracy: float, floor: float) -> int:
    return 4 if accuracy >= _SINGLE_ACCURACY and floor > _SINGLE_FLOOR else 8


def _starts_dense(cost: Cost, reg: float, g: np.ndarray, floor: float, widest: int) -> bool:
    """Whether `absorb_sparse` would give up within two rows. Then it gets no memory."""
    if len(cost) == 3:
        return False
    logits = g[0] - cost[0][0, :2] / np.float64(reg)
    kept = np.count_nonzero(logits > np.maximum.reduce(logits, 1, keepdims=True) + floor)
    return bool(kept > 2 * widest + g.shape[1])


def absorb(
    cost: Cost, reg: float, g: np.ndarray, accuracy: float, floor: float, limit: float
) -> tuple[Array, np.ndarray] | None:
    source, n, m = pack(cost)
    items = len(g)
    work = m * _entry_work(cost)
    shift = np.empty((items, n))
    size = entry_bytes(accuracy, floor)
    widest = int(m * _SPARSE_DENSITY / (2 if size * items * n * m <= _CACHE else 1))
    # With room to spare, so that an attempt that starts well is seldom given up.
    share = int(min(1.5 * widest + 8 * m / (items * n), limit / (items * n)))
    if (
        items * n * m >= _SPARSE_FROM
        and min(widest, share) >= 8
        and not _starts_dense(cost, reg, g, floor, widest)
    ):
        room = items * n * share
        storage = np.empty(room), np.empty(room, np.uint32), np.empty((items, n, 2), np.intp)
        arguments = (source, 1 / reg, _c(g), floor, shift), widest, storage
        if not launch(kernel("absorb_sparse"), arguments, items, n, work, tile=m):
            return Stored(storage, (items, n, m)), shift
        del storage, arguments
    if items * n * m > limit:
        return None
    single = size == 4
    matrix = np.empty((items, n, m), np.float32 if single else np.float64)
    recipe = source, 1 / reg, _c(g), _SINGLE_FLOOR if single else floor - _MARGIN, shift
    launch(kernel("absorb_dense", matrix.dtype), (recipe, matrix), items, n, work, tile=m)
    return Stored(matrix, matrix.shape), shift


def _multiply(
    run: Kernel,
    leading: tuple[Array, ...],
    shape: tuple[int, ...],
    work: int,
    vectors: tuple[Array, Array, int],
    tile: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    items, n, m = shape
    v, w, power = vectors
    rows = np.empty((items, n))
    columns = np.zeros((items, m))
    v, w = _NO_VECTORS if v is None else _c(v), _NO_VECTORS if w is None else _c(w)
    launch(run, (*leading, (v, w, power, rows)), items, n, work, columns, tile)
    return rows, columns


def product(
    matrix: Stored | np.ndarray, v: Array, w: Array, power: int
) -> tuple[np.ndarray, np.ndarray]:
    stored = matrix if isinstance(matrix, Stored) else Stored(matrix, matrix.shape)
    return stored.product(v, w, power)


def stacked(matrices: list[Stored]) -> Stored | None:
    if any(matrix.dense or matrix.shape[0] > 1 for matrix in matrices):
        return None
    values, places, counts = [], [], []
    for own, columns, (bounds,) in (matrix.storage for matrix in matrices):
        # Each thread filled a run of its own.
        for run in np.split(bounds, 1 + np.flatnonzero(bounds[1:, 0] != bounds[:-1, 1])):
            values.append(own[run[0, 0] : run[-1, 1]])
            places.append(columns[run[0, 0] : run[-1, 1]])
        counts.append(bounds[:, 1] - bounds[:, 0])
    ends = np.cumsum(lengths := np.concatenate(counts))
    bounds = np.stack([ends - lengths, ends], axis=1)[None]
    storage = *threads.run_all(np.concatenate, [values, places]), bounds
    return Stored(storage, (1, len(ends), matrices[0].shape[2]))


def entries(stored: Stored, least: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values over ``least`` of a sparse kernel's items, as one matrix."""
    values, places, bounds = stored.storage
    _, n, m = stored.shape
    starts, ends = bounds.reshape(-1, 2).T
    # Each thread filled a run of its own.
    runs = np.split(np.arange(len(starts)), 1 + np.flatnonzero(starts[1:] != ends[:-1]))
    found, rows = [], []
    for run in runs:
        first = starts[run[0]]
        found.append(first + np.flatnonzero(values[first : ends[run[-1]]] > least))
        rows.append(np.repeat(run, np.diff(np.searchsorted(found[-1], ends[run]), prepend=0)))
    kept, row = np.concatenate(found), np.concatenate(rows)
    return row, places[kept] + row // n * m, values[kept]


def logged(stored: Stored) -> tuple[Callable[[Array, Array], tuple[Array, Array]], float] | None:
    if not stored.dense:
        return None
    matrix = stored.storage

    def multiply(v: Array, w: Array) -> tuple[Array, Array]:
        run = kernel("product_logged", matrix.dtype)
        return _multiply(run, (matrix,), matrix.shape, matrix.shape[2], (v, w, 0))

    return multiply, float(np.finfo(matrix.dtype).eps) / 2


def stream(
    cost: Cost, reg: float, g: np.ndarray, shift: np.ndarray, v: Array, w: Array, power: int
) -> tuple[np.ndarray, np.ndarray]:
    source, n, m = pack(cost)
    leading = (source, 1 / reg, _c(g), _c(shift))
    work = m * _entry_work(cost)
    return _multiply(kernel("product_streamed"), leading, (len(g), n, m), work, (v, w, power), m)


def weigh(cost: Cost, reg: float, weighting: Weighting, floor: float, dtype: DType) -> np.ndarray:
    source, n, m = pack(cost)
    out = np.empty((len(weighting[0]), n, m), dtype)
    arguments = source, (1 / reg, floor, *map(_c, weighting)), out
    launch(kernel("weigh", out.dtype), arguments, len(out), n, m * _entry_work(cost), tile=m)
    return out


def pull(cost: Cost, reg: float, weighting: Weighting) -> np.ndarray:
    source, n, m = pack(cost)
    out = np.empty((len(weighting[0]), cost[0].shape[1], n))
    arguments = source, (1 / reg, layout.LOWEST, *map(_c, weighting)), out
    launch(kernel("pull"), arguments, len(out), n, 2 * m * _entry_work(cost), tile=m)
    return out
