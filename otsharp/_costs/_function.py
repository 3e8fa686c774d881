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
from ._stacked import Each, Stacked, Work, overall

_BLOCK = 1 << 18  # pairs, so that a function's temporaries stay near the cache
_WIDEST_BLOCK = 1 << 24  # pairs times coordinates, for a function that forms all differences
_ACCELERATOR_BLOCK = 1 << 22


def blocks_of(items: int, x: Array, y: Array, accelerated: bool = False) -> list[slice]:
    n, (m, d) = x.shape[-2], y.shape[-2:]
    pairs = min(_ACCELERATOR_BLOCK if accelerated else _BLOCK, _WIDEST_BLOCK // d)
    height = max(pairs // max(items * m, 1), 1)
    return [slice(first, min(first + height, n)) for first in range(0, n, height)]


def on_block(function: Callable[[Array, Array], Array], x: Array, y: Array, rows: slice) -> Array:
    """Its costs from these rows of x to all of y, whose batch axes are alike."""
    where = f"the block of the points {rows.start} to {rows.stop - 1} against all {y.shape[-2]}"
    try:
        found = function(x[..., rows, :], y)
    except Exception as error:
        error.add_note(f"The metric function raised this on {where}.")
        raise
    if not (is_array(found) or isinstance(found, np.ndarray)):
        raise TypeError(
            f"metric must return an array, but gave a {type(found).__name__} on {where}."
        )
    if tuple(found.shape) != (wanted := (*x.shape[:-2], rows.stop - rows.start, y.shape[-2])):
        raise ValueError(
            f"metric gave the shape {tuple(found.shape)} on {where}, but from (..., k, d) and "
            f"(..., l, d) it must give (..., k, l), which is {wanted}."
        )
    if "complex" in str(found.dtype):
        raise TypeError(f"metric must return real numbers, but gave {found.dtype} on {where}.")
    return found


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

    def values(self, rows: slice) -> Array:
        x, y = self.points if self.batch else self.points.map(lambda z: z[0, ...])
        found = detached(on_block(self.kind.metric, x, y, rows))
        found = clipped(self.device.receive(found, widen=False), self.cap)
        return found if self.batch else found[None, ...]

    def checked(self) -> Iterator[tuple[Array, Sequence[np.ndarray]]]:
        """Each block, with its `extent`."""
        for rows in self._bands:
            extent = fetched(self.device.backend.extent(values := self.values(rows)))
            if not (extent[0] > -math.inf).all():
                hosted = to_host(values)
                item, i, j = np.argwhere(~(hosted > -math.inf))[0]
                lead = np.unravel_index(item, self.batch) if self.batch else ()
                index = place("", (*lead, rows.start + i, j))
                raise ValueError(
                    f"metric gave {hosted[item, i, j]} at {index}, in the block of the points "
                    f"{rows.start} to {rows.stop - 1}. A cost must be a number or +inf."
                )
            yield values, extent

    def _piece(self, rows: slice) -> Stored:
        source = Matrix(self.values(rows), from_host(self.lowest, self.device.like))
        return Stored(self.device.backend, source, self.range)

    def cost(self) -> Explicit:
        offset = from_host(self.lowest, self.device.like)
        if 8 * self.entries > self.room:
            return Stacked(self.device.backend, self, offset, self.range)
        values = assemble(map(self.values, self._bands), self.edges[-1])
        return Stored(self.device.backend, Matrix(values, offset), self.range)

    def take(self, *items: np.ndarray) -> Explicit:
        if not self.batch:
            return self._replace(lowest=take_shared(self.lowest, items[0])).cost()
        with on_device(self.points.rows):
            points = self.points.map(lambda z: take(z, items[0]))
        return self._replace(
            points=points, lowest=self.lowest[items[0]], batch=items[0].shape
        ).cost()

    def less(self, offset: np.ndarray, cost_range: float) -> "_Blocks":
        return self._replace(lowest=offset, range=cost_range)

    def map(self, work: Work, each: Each) -> list[Unchecked]:
        return [work(self._piece(rows), *own) for rows, own in zip(self._bands, each)]

    def kernels(
        self, build: Work, each: Each
    ) -> tuple[list[Array], Callable[[Work, Each], list[Unchecked]]]:
        bands, left, shifts, kept = self._bands, self.room, [], {}
        for k, (rows, own) in enumerate(zip(bands, each)):
            kernel = build(self._piece(rows), *own)
            shifts.append(kernel.shift)
            if kernel.nbytes <= left:
                kept[k], left = kernel, left - kernel.nbytes

        def kernel_of(k: int) -> Kernel:
            return kept[k] if k in kept else build(self._piece(bands[k]), *each[k])

        self.device.backend.note(
            "cost", "stored pieces" if len(kept) == len(bands) else "recomputed pieces"
        )
        return shifts, lambda work, given: [work(kernel_of(k), *own) for k, own in enumerate(given)]

    def matrix(self, work: Work, each: Each) -> Array:
        bands = (work(self._piece(rows), *own) for rows, own in zip(self._bands, each))
        return assemble(bands, self.edges[-1])


@dataclass(frozen=True, eq=False)
class FunctionKind(PointsKind):
    metric: Callable[[Array, Array], Array]
    memory: float | None = None
    public: Callable[..., object] = lambda *arguments: arguments  # the class that users know

    title = "PointCloud with a metric function"
    stays_for_free = False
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
        points = []
        for key in X, Y:
            require_finite(key.name, as_float(given := arrays[key]))
            if isinstance(given, np.ndarray) and not isinstance(device.output.sample, np.ndarray):
                given = (
                    device.output.restore(device.receive(given), given.shape)
                    if given.dtype.kind == "f"
                    else device.output.receive(given)
                )
            core = self.explicit_core(key, tuple(given.shape[-2:]))
            points.append(namespace(given).reshape(given, batches[key] + core))
        return self._between(device, Pair(*points), use)

    def _between(self, device: ComputeDevice, given: Pair[Array], use: Use) -> Costs:
        xp = namespace(given.rows)
        batch = np.broadcast_shapes(given.rows.shape[:-2], given.columns.shape[:-2])

        def for_each_item(points: Array) -> Array:
            core = tuple(points.shape[-2:])
            return xp.reshape(xp.broadcast_to(points, batch + core), (math.prod(batch), *core))

        blocks = _Blocks(self, device, given.map(for_each_item), batch)
        origin = device, given
        if 8 * blocks.entries <= blocks.room or not blocks.entries:
            shape = *batch, blocks.edges[-1], blocks.columns
            if blocks.entries:
                matrix = assemble((values for values, _ in blocks.checked()), shape[-2])
            else:
                matrix = full(shape, 0.0, device.like)
            costs = MATRIX.loaded(device, device.xp.reshape(matrix, shape), batch, use)
            offset, cost_range = costs.cost.offset, costs.cost.range
            blocks = blocks._replace(cap=costs.cap)

            def rebuild() -> Cost:
                return blocks.less(to_host(offset), cost_range).cost()

            return replace(costs, rebuild=rebuild, origin=origin)

        lowest, highest, forbids = overall([extent for _, extent in blocks.checked()])
        cap = cap_for(lowest, highest, use.reg, device.like)
        lowest, highest = clipped(lowest, cap), clipped(highest, cap)
        blocks = blocks._replace(lowest=lowest, range=float((highest - lowest).max()), cap=cap)
        return Costs(blocks.cost(), batches=[batch], forbids=forbids, cap=cap, origin=origin)

    def to_itself(self, costs: Costs, side: Side, use: Use) -> Costs:
        device, given = costs.origin
        own = self._between(device, Pair(given.on(side), given.on(side)), use)
        # The matrix's own check that it is symmetric, where there is one to check.
        return MATRIX.to_itself(own, ROWS, use) if isinstance(own.cost, Stored) else own
