"""The kinds of cost again, loaded on the workers. Points, being small, are in this process too."""

import functools
import itertools
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import array_api_compat as compat
import numpy as np

from ..._backends import ComputeDevice, Matrix
from ..._base.arrays import full, to_host
from ..._base.reading import place
from ..._base.types import COLUMNS, ROWS, Array, Pair, Side
from .._cloud._cloud import CloudKind, PointsKind
from .._cloud._distances import X, Y
from .._cost import COST, Cost, Operand
from .._extent import cap_for, clipped
from .._function import FunctionKind, PointsOrigin, blocks_of, on_block
from .._geometry import Arrays, Geometry, Shapes
from .._kind import Costs, Kind, Use
from .._matrix import MATRIX, MatrixKind, Stored
from .._stacked import overall_extent
from ._spread import LazyTable, Spread
from ._workers import Remote, memory_of_workers

_KERNEL_SHARE = 0.4  # of the workers' memory, for a cloud's kernel: Dask starts to spill at 0.6
_MIRROR_ROUNDINGS = 64  # of the greatest cost, by which an entry may differ from its mirror image
_UNBATCHED: Shapes = dict.fromkeys((X, Y, COST), ())


class _Rows:
    """A Dask array in chunks of whole rows, and the backend that its workers are to use."""

    __hash__ = None  # type: ignore[assignment]  # so that no cache keeps the chunks alive

    def __init__(self, array: Array, backend: str | None) -> None:
        heights = tuple(height for height in array.chunks[0] if height > 0)
        self.array = array.rechunk((heights, *array.shape[1:]))
        self.backend = backend

    def like(self, points: np.ndarray) -> "_Rows":
        """Other points, in as many chunks."""
        height = math.ceil(len(points) / self.array.numblocks[0])
        lazy = sys.modules["dask.array"].from_array(points, (height, -1), name=False)
        sample = self.array._meta
        return _Rows(lazy.map_blocks(_in_library_of, sample, meta=sample), self.backend)


def _in_library_of(array: np.ndarray, sample: Array) -> Array:
    return np.asarray(array, like=sample)


def _load_matrix(device: ComputeDevice, chunk: Array) -> Stored:
    values = device.receive(chunk, widen=False)[None, ...]
    return Stored(device.backend, Matrix(values, full((1,), 0.0, device.like)), 0.0)


def _extent(piece: Stored, first_row: int) -> tuple[Array, ...]:
    """The backend's `extent` of the piece. It refuses NaN and -inf."""
    lowest, highest, top = piece.backend.extent(piece.source.values)
    if not to_host(lowest)[0] > -math.inf:
        values = to_host(piece.source.values)[0]
        i, j = np.argwhere(~(values > -math.inf))[0]
        value = "NaN" if np.isnan(values[i, j]) else "-inf"
        raise ValueError(
            f"{place('cost', (first_row + i, j))} is {value}, but costs must be numbers, or +inf "
            "to forbid a pair."
        )
    return lowest, highest, top


def _clip_piece(piece: Stored, cap: float) -> Stored:
    source = piece.source._replace(values=clipped(piece.source.values, cap))
    return Stored(piece.backend, source, piece.range)


def _matrix_on_workers(device: ComputeDevice, rows: _Rows, use: Use) -> Costs:
    count = rows.array.numblocks[0]
    pieces = Remote.of(
        rows=rows.array,
        columns=rows.array.shape[1],
        backend=rows.backend,
        make=_load_matrix,
        each=[()] * count,
    )
    extents = pieces.map(_extent, [(first_row,) for first_row in pieces.edges[:-1]])
    lowest, highest, forbids = overall_extent(extents)
    cap = cap_for(lowest, highest, use.reg, device.like)
    if cap:
        pieces = pieces.derived(_clip_piece, [(cap,)] * count)
        lowest, highest = clipped(lowest, cap), clipped(highest, cap)
    cost_range = float((highest - lowest).max())
    pieces = pieces.with_offset(lowest, cost_range)
    cost = Spread(device.backend, pieces, offset=lowest, cost_range=cost_range)
    device.backend.note("cost", "Dask chunks")
    return Costs(cost, forbids=forbids, cap=cap)


def _require_symmetric(matrix: Array, cost: Cost) -> None:
    da = sys.modules["dask.array"]
    needs = "The divergence needs a square and symmetric cost"
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{needs}, but its shape is {matrix.shape}.")
    eps = np.finfo(matrix.dtype).eps if matrix.dtype.kind == "f" else 0.0
    blocks = matrix.rechunk((matrix.chunks[0],) * 2)
    rounding = _MIRROR_ROUNDINGS * eps * (cost.range + np.abs(cost.offset).max())
    agree = da.isclose(blocks, blocks.T, rtol=0.0, atol=rounding).all(axis=1)
    agree, stays = map(to_host, da.compute(agree, da.diagonal(blocks) < math.inf))
    if not agree.all():
        raise ValueError(f"{needs}, but its row {agree.argmin()} differs from that column.")
    if not stays.all():
        raise ValueError(f"{needs} that lets each bin keep its mass, but its diagonal has inf.")


@dataclass(frozen=True)
class _MatrixOnWorkers(MatrixKind):
    rows: _Rows

    table = LazyTable

    def with_border(self, cost: Cost, like: Array) -> None:
        """No process holds the matrix, so there is none to copy."""

    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Costs:
        return _matrix_on_workers(device, self.rows, use)

    def to_itself(self, costs: Costs, side: Side, use: Use) -> Costs:
        if side is ROWS:
            _require_symmetric(self.rows.array, costs.cost)
        return costs


def _load_cloud(
    device: ComputeDevice,
    x: Array,
    kind: CloudKind,
    y: Array,
    masses: Pair[Array],
    reg: float,
    tol: float,
) -> Cost:
    use = Use.of(reg, tol, masses)
    return kind.load(device, {X: x, Y: y}, _UNBATCHED, use).cost


@dataclass(frozen=True)
class _CloudOnWorkers(CloudKind):
    rows: _Rows = field(kw_only=True)

    table = LazyTable

    def _between(self, device: ComputeDevice, rows: _Rows, arrays: Arrays, use: Use) -> Costs:
        # It checks the points and bounds the range, and computes no distance.
        whole = CloudKind(self.metric, memory=0).load(device, arrays, _UNBATCHED, use)
        n, m = len(arrays[X]), len(arrays[Y])
        memory = _KERNEL_SHARE * memory_of_workers() if self.memory is None else self.memory
        each = []
        for first, stop in itertools.pairwise(np.cumsum([0, *rows.array.chunks[0]]).tolist()):
            masses = use.masses._replace(rows=use.masses.rows[..., first:stop])
            kind = CloudKind(self.metric, memory * (stop - first) / n)
            each.append((kind, arrays[Y], masses, use.reg, use.tol))
        pieces = Remote.of(rows.array, m, rows.backend, _load_cloud, each)
        cost = Spread(device.backend, pieces, offset=np.zeros(1), cost_range=whole.cost.range)
        cost.dropped = whole.cost.dropped
        device.backend.note("cost", "Dask chunks")
        origin = PointsOrigin(device, points=Pair(arrays[X], arrays[Y]))
        return replace(whole, cost=cost, rebuild=None, origin=origin)

    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Costs:
        return self._between(device, self.rows, {key: arrays[key] for key in (X, Y)}, use)

    def to_itself(self, costs: Costs, side: Side, use: Use) -> Costs:
        device, points = costs.origin
        cloud = points.on(side).reshape(len(points.on(side)), -1)
        rows = self.rows.like(cloud) if side is COLUMNS else self.rows
        return self._between(device, rows, {X: cloud, Y: cloud}, use)


def _by_blocks(function: Callable[..., Array], y: np.ndarray, x: Array) -> Array:
    y = _in_library_of(y, x)
    blocks = [on_block(function, x, y, rows) for rows in blocks_of(1, x, y)]
    return np.concatenate(blocks).astype(float, copy=False)


@dataclass(frozen=True)
class _FunctionOnWorkers(FunctionKind):
    """Each worker computes its rows of the matrix once."""

    rows: _Rows = field(kw_only=True)

    table = LazyTable

    def _matrix(self, rows: _Rows, y: np.ndarray) -> _Rows:
        x = rows.array if rows.array.ndim > 1 else rows.array[:, None]
        costs = functools.partial(_by_blocks, self.metric, y)
        chunks = x.chunks[0], (len(y),)
        return _Rows(x.map_blocks(costs, chunks=chunks, meta=x._meta.astype(float)), rows.backend)

    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Costs:
        points = Pair(X, Y).map(lambda key: arrays[key].reshape(len(arrays[key]), -1))
        costs = _matrix_on_workers(device, self._matrix(self.rows, points.columns), use)
        return replace(costs, origin=PointsOrigin(device, points))

    def to_itself(self, costs: Costs, side: Side, use: Use) -> Costs:
        device, points = costs.origin
        rows = self.rows.like(points.columns) if side is COLUMNS else self.rows
        return _matrix_on_workers(device, self._matrix(rows, points.on(side)), use)


def chunked_operand(kind: Geometry, arrays: Arrays) -> Operand | None:
    """The operand that has a row of the cost in each of its own, if that is a Dask array."""
    if kind is MATRIX:
        operand = COST
    elif isinstance(kind, PointsKind):
        operand = X
    else:
        return None
    return operand if compat.is_dask_array(arrays[operand]) else None


def on_workers(kind: Kind, arrays: Arrays, backend: str | None) -> tuple[Kind, Arrays]:
    """The kind that leaves the `chunked_operand` to the workers, and all arrays in NumPy."""
    key = chunked_operand(kind, arrays)
    assert key is not None
    rows = _Rows(arrays[key], backend)
    if key == COST:  # of which only the shape and the dtype are read
        arrays = {**arrays, COST: np.broadcast_to(np.zeros((), rows.array.dtype), rows.array.shape)}
    lazy = {key: x for key, x in arrays.items() if compat.is_dask_array(x)}
    computed = sys.modules["dask"].compute(*lazy.values())
    arrays = {**arrays, **{key: to_host(x) for key, x in zip(lazy, computed)}}
    if isinstance(kind, FunctionKind):
        return _FunctionOnWorkers(kind.metric, kind.memory, rows=rows), arrays
    if isinstance(kind, CloudKind):
        return _CloudOnWorkers(kind.metric, kind.memory, rows=rows), arrays
    return _MatrixOnWorkers(rows), arrays
