"""A `PointCloud` whose metric is the user's function, which is called on blocks of points.

If the matrix fits in ``memory``, each block is computed once, and it is solved like any matrix.
Otherwise the blocks are the pieces of a `Stacked` cost, and only their kernels are stored.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._backends import ComputeDevice, Matrix, assemble
from .._base.arrays import from_host, full, namespace, take, take_shared, to_host
from .._base.checks import require_finite
from .._base.fetcher import fetched
from .._base.libraries import as_float, detached, is_array, on_device
from .._base.reading import place
from .._base.types import ROWS, Array, Pair, Shape, Side, Unchecked
from .._graph import Node, Space
from ._cloud._cloud import PointsKind
from ._cloud._distances import X, Y
from ._cloud._points import room_for
from ._cost import Cost, Explicit, Kernel, Operand
from ._extent import cap_for, clipped
from ._geometry import Arrays, Shapes
from ._kind import Costs, Kind, Use
from ._matrix import MATRIX, Stored
from ._stacked import Arguments, Mapper, Stacked, Work, overall_extent

_BLOCK = 1 << 18  # pairs, so that a function's temporaries stay near the cache
_WIDEST_BLOCK = 1 << 24  # pairs times coordinates, for a function that forms all differences
_ACCELERATOR_BLOCK = 1 << 22  # pairs on a GPU, where each block takes its own launches


def blocks_of(items: int, x: Array, y: Array, accelerated: bool = False) -> list[slice]:
    """The runs of x's points on which to call the function, each against all of y."""
    n = x.shape[-2]
    m, d = y.shape[-2:]
    pairs = min(_ACCELERATOR_BLOCK if accelerated else _BLOCK, _WIDEST_BLOCK // d)
    height = max(pairs // max(items * m, 1), 1)
    return [slice(first, min(first + height, n)) for first in range(0, n, height)]


def on_block(function: Callable[[Array, Array], Array], x: Array, y: Array, rows: slice) -> Array:
    """Its costs from these rows of x to all of y, whose batch axes are alike."""
    where = f"the block of the points {rows.start} to {rows.stop - 1} against all {y.shape[-2]}"
    try:
        costs = function(x[..., rows, :], y)
    except Exception as error:
        error.add_note(f"The metric function raised this on {where}.")
        raise
    if not (is_array(costs) or isinstance(costs, np.ndarray)):
        raise TypeError(
            f"metric must return an array, but gave a {type(costs).__name__} on {where}."
        )
    expected = (*x.shape[:-2], rows.stop - rows.start, y.shape[-2])
    if tuple(costs.shape) != expected:
        raise ValueError(
            f"metric gave the shape {tuple(costs.shape)} on {where}, but from (..., k, d) and "
            f"(..., l, d) it must give (..., k, l), which is {expected}."
        )
    if "complex" in str(costs.dtype):
        raise TypeError(f"metric must return real numbers, but gave {costs.dtype} on {where}.")
    return costs


class _Blocks(NamedTuple):
    """The `Pieces` of a batch. The points are (items, count, d), as the caller gave them."""

    kind: "FunctionKind"
    device: ComputeDevice
    points: Pair[Array]
    batch: Shape  # of the items, or () if the function must not see that axis
    lowest: np.ndarray = np.zeros(1)  # of each item's costs
    range: float = 0.0
    cap: float | None = None  # as `Costs` has it

    @property
    def _bands(self) -> list[slice]:
        x, y = self.points
        return blocks_of(x.shape[0], x, y, self.device.backend.policy.waits)

    @property
    def edges(self) -> list[int]:
        return [0, *(band.stop for band in self._bands)]

    @property
    def columns(self) -> int:
        return self.points.columns.shape[1]

    @property
    def entries(self) -> int:
        return math.prod(self.points.rows.shape[:2]) * self.columns

    @property
    def room(self) -> float:
        return room_for(self.device.backend, 8 * self.entries, self.kind.memory)

    @property
    def stored(self) -> float:
        return self.entries / self.points.rows.shape[0]

    @property
    def fits(self) -> bool:
        """Whether there is room for the whole matrix in float64."""
        return 8 * self.entries <= self.room

    def values(self, rows: slice) -> Array:
        x, y = self.points if self.batch else self.points.map(lambda z: z[0, ...])
        costs = detached(on_block(self.kind.metric, x, y, rows))
        costs = clipped(self.device.receive(costs, widen=False), self.cap)
        return costs if self.batch else costs[None, ...]

    def checked(self) -> Iterator[tuple[Array, Sequence[np.ndarray]]]:
        """Each block, with its `extent`. It refuses NaN and -inf."""
        for rows in self._bands:
            values = self.values(rows)
            extent = fetched(self.device.backend.extent(values))
            lowest, _, _ = extent
            if not (lowest > -math.inf).all():
                raise self._bad_value(to_host(values), rows)
            yield values, extent

    def _bad_value(self, values: np.ndarray, rows: slice) -> ValueError:
        item, i, j = np.argwhere(~(values > -math.inf))[0]
        batch_index = np.unravel_index(item, self.batch) if self.batch else ()
        index = place("", (*batch_index, rows.start + i, j))
        return ValueError(
            f"metric gave {values[item, i, j]} at {index}, in the block of the points "
            f"{rows.start} to {rows.stop - 1}. A cost must be a number or +inf."
        )

    def _piece(self, rows: slice) -> Stored:
        source = Matrix(self.values(rows), from_host(self.lowest, self.device.like))
        return Stored(self.device.backend, source, self.range)

    def cost(self) -> Explicit:
        offset = from_host(self.lowest, self.device.like)
        if not self.fits:
            return Stacked(self.device.backend, self, offset, self.range)
        values = assemble(map(self.values, self._bands), self.edges[-1])
        return Stored(self.device.backend, Matrix(values, offset), self.range)

    def take(self, *items: np.ndarray) -> Explicit:
        if not self.batch:
            return self._replace(lowest=take_shared(self.lowest, items[0])).cost()
        with on_device(self.points.rows):
            points = self.points.map(lambda z: take(z, items[0]))
        blocks = self._replace(points=points, lowest=self.lowest[items[0]], batch=items[0].shape)
        return blocks.cost()

    def with_offset(self, offset: np.ndarray, cost_range: float) -> "_Blocks":
        return self._replace(lowest=offset, range=cost_range)

    def map(self, work: Work, each: Arguments) -> Iterator[Unchecked]:
        for rows, arguments in zip(self._bands, each):
            yield work(self._piece(rows), *arguments)

    def kernels(self, build: Work, each: Arguments) -> tuple[list[Array], Mapper]:
        """It stores the kernels that fit, and builds the others again whenever they are used."""
        bands = self._bands
        room = self.room
        shifts = []
        stored: dict[int, Kernel] = {}
        for k, (rows, arguments) in enumerate(zip(bands, each)):
            kernel = build(self._piece(rows), *arguments)
            shifts.append(kernel.shift)
            if kernel.nbytes <= room:
                stored[k] = kernel
                room -= kernel.nbytes
        all_stored = len(stored) == len(bands)
        self.device.backend.note("cost", "stored pieces" if all_stored else "recomputed pieces")

        def kernel_of(k: int) -> Kernel:
            return stored[k] if k in stored else build(self._piece(bands[k]), *each[k])

        def map_kernels(work: Work, each_call: Arguments) -> Iterator[Unchecked]:
            for k, arguments in enumerate(each_call):
                yield work(kernel_of(k), *arguments)

        return shifts, map_kernels

    def matrix(self, work: Work, each: Arguments) -> Array:
        return assemble(self.map(work, each), self.edges[-1])


class PointsOrigin(NamedTuple):
    """What `Kind.to_itself` needs in order to load the cost from one cloud to itself."""

    device: ComputeDevice
    points: Pair[Array]


def _in_callers_library(device: ComputeDevice, points: Array) -> Array:
    """The function is written for one library, even if some of the points came in NumPy."""
    if not isinstance(points, np.ndarray) or isinstance(device.output.sample, np.ndarray):
        return points
    if points.dtype.kind == "f":
        return device.output.restore(device.receive(points), points.shape)
    return device.output.receive(points)


def _load_as_matrix(blocks: _Blocks, use: Use) -> Costs:
    """Compute each block once, and load them like a matrix that the user gave."""
    device = blocks.device
    shape = *blocks.batch, blocks.edges[-1], blocks.columns
    if blocks.entries:
        matrix = assemble((values for values, _ in blocks.checked()), shape[-2])
    else:
        matrix = full(shape, 0.0, device.like)
    costs = MATRIX.loaded(device, device.xp.reshape(matrix, shape), blocks.batch, use)
    # `rebuild` must not refer to `costs`, which would keep the matrix alive.
    offset, cost_range = costs.cost.offset, costs.cost.range
    blocks = blocks._replace(cap=costs.cap)

    def rebuild() -> Cost:
        return blocks.with_offset(to_host(offset), cost_range).cost()

    return replace(costs, rebuild=rebuild)


def _load_as_blocks(blocks: _Blocks, use: Use) -> Costs:
    """Compute each block for its checks and its extent, and keep none."""
    extent = overall_extent([extent for _, extent in blocks.checked()])
    cap = cap_for(extent.lowest, extent.highest, use.reg, blocks.device.like)
    lowest, highest = clipped(extent.lowest, cap), clipped(extent.highest, cap)
    blocks = blocks._replace(lowest=lowest, range=float((highest - lowest).max()), cap=cap)
    return Costs(blocks.cost(), batches=[blocks.batch], forbids=extent.forbids, cap=cap)


@dataclass(frozen=True, eq=False)
class FunctionKind(PointsKind):
    metric: Callable[[Array, Array], Array]
    memory: float | None = None
    public: Callable[..., object] = lambda *arguments: arguments  # the class that users know

    title = "PointCloud with a metric function"
    __hash__ = None  # type: ignore[assignment]  # so that no cache keeps the function alive

    def described(self, arrays: Arrays) -> object:
        return self.public(arrays[X], arrays[Y], self.metric, self.memory)

    def as_cloud(self, arrays: Arrays) -> tuple[Kind, Arrays]:
        return FunctionKind(self.metric, memory=0), arrays

    def require_gradient(self, operand: Operand) -> None:
        if operand in self.roles:
            raise ValueError(
                f"With a metric function, only autograd knows the gradient in {operand.name}. Give "
                'PyTorch or JAX arrays and differentiate the loss, or ask for wrt="cost".'
            )

    def formula(self, space: Space, arrays: Mapping[Operand, Node]) -> Node:
        return space.fixed()

    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Costs:
        def read_points(key: Operand) -> Array:
            require_finite(key.name, as_float(arrays[key]))
            points = _in_callers_library(device, arrays[key])
            core = self.explicit_core(key, tuple(points.shape[-2:]))
            return namespace(points).reshape(points, batches[key] + core)

        return self._between(device, Pair(read_points(X), read_points(Y)), use)

    def _between(self, device: ComputeDevice, points: Pair[Array], use: Use) -> Costs:
        xp = namespace(points.rows)
        batch = np.broadcast_shapes(points.rows.shape[:-2], points.columns.shape[:-2])

        def for_each_item(cloud: Array) -> Array:
            core = tuple(cloud.shape[-2:])
            return xp.reshape(xp.broadcast_to(cloud, batch + core), (math.prod(batch), *core))

        blocks = _Blocks(kind=self, device=device, points=points.map(for_each_item), batch=batch)
        if blocks.fits or blocks.entries == 0:
            costs = _load_as_matrix(blocks, use)
        else:
            costs = _load_as_blocks(blocks, use)
        return replace(costs, origin=PointsOrigin(device, points))

    def to_itself(self, costs: Costs, side: Side, use: Use) -> Costs:
        origin: PointsOrigin = costs.origin
        cloud = origin.points.on(side)
        costs = self._between(origin.device, Pair(cloud, cloud), use)
        # The matrix's own check that it is symmetric, where there is one to check.
        return MATRIX.to_itself(costs, ROWS, use) if isinstance(costs.cost, Stored) else costs
