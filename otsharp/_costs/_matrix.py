"""A cost that is given as a matrix."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from .._backends import Backend, ComputeDevice, Matrix
from .._base.arrays import (
    finite_or,
    from_host,
    full,
    greatest,
    least,
    live_places,
    namespace,
    pick,
    take_shared,
    to_host,
    with_zeros,
)
from .._base.checks import refuse
from .._base.fetcher import fetched
from .._base.memory import may_not_fit, require_memory
from .._base.reading import is_foreign_sparse, is_sparse, place
from .._base.types import ROWS, Array, Pair, Shape, Side
from .._graph import Node, Space
from ._cost import COST, Cost, Kernel, Operand
from ._entries import Entries
from ._extent import LEAST_CAP, cap_for, clipped, extent_or_zero
from ._geometry import Arrays, Shapes
from ._kind import Costs, Kind, Use
from ._public import Described

_COMPARED = 1 << 18  # entries that the check for symmetry holds at once


def _require_room(backend: Backend, shape: tuple[int, int], entry_bytes: int) -> None:
    n, m = shape
    if may_not_fit(entry_bytes * n * m):
        what = f"Solving on a {n}×{m} cost matrix"
        advice = "Describe the cost as a PointCloud or a Grid, which need no matrix."
        require_memory(entry_bytes * n * m, backend.free_bytes, what, advice)


class Stored(Entries):
    """The `Cost` of a batch of matrices."""

    source: Matrix
    offset: Array

    def __init__(self, backend: Backend, source: Matrix, cost_range: float) -> None:
        self.backend = backend
        self.source = source
        self.offset = source.offset
        self.range = cost_range
        _, n, m = source.values.shape
        self.shape = n, m
        self.work = self.footprint = n * m

    def transposed(self) -> "Stored":
        return Stored(self.backend, self.source._replace(values=self.source.values.mT), self.range)

    def take(self, *items: np.ndarray) -> "Stored":
        source = Matrix(*(take_shared(part, items[0]) for part in self.source))
        return Stored(self.backend, source, self.range)

    def band(self, rows: slice) -> "Stored":
        return Stored(self.backend, Matrix(self.source.values[:, rows, :], self.offset), self.range)

    def is_cheaper_on(self, n: int, m: int) -> bool:
        return n * m <= 0.4 * math.prod(self.shape)

    def restricted(self, rows: Array, columns: Array) -> "Stored":
        values = pick(self.source.values, rows, columns)
        lowest, highest, _ = self.backend.extent(values)
        cost_range = float(to_host(namespace(rows).max(finite_or(highest - lowest, 0.0), axis=0)))
        return Stored(self.backend, Matrix(values, self.offset), cost_range)

    def stabilized_kernel(self, reg: float, g: Array, accuracy: float, floor: float) -> Kernel:
        # Very light bins call for a wider kernel than the one that was allowed for on loading.
        if (size := self.backend.entry_bytes(accuracy, floor)) > self.backend.entry_bytes(
            accuracy, 0
        ):
            _require_room(self.backend, self.shape, size)
        return super().stabilized_kernel(reg, g, accuracy, floor)

    def matrices(self, like: Array) -> Array:
        return self.source.values

    def on_supports(self, has_mass: Pair[Array]) -> "Stored":
        """The range stays whole, which tells the solver to gather the supports."""
        xp = namespace(has_mass.rows)
        rows, columns = has_mass.map(live_places)
        lowest = self.backend.extent(pick(self.source.values, rows, columns))[0]
        offset = xp.where(lowest < math.inf, xp.astype(lowest, self.offset.dtype), self.offset)
        return Stored(self.backend, Matrix(self.source.values, offset), self.range)


def stored_with_border(cost: Cost, like: Array) -> Stored:
    """The cost of a partial problem as a matrix. ``_bordered.py`` defines it."""
    xp = namespace(like)
    values = cost.explicit().matrices(like)
    count, n, m = values.shape
    what = f"With `mass`, a copy of the cost's matrix, of shape {(n, m)}, and its kernel"
    advice = "Use `unbalanced` with a positive reg, or a PointCloud, a Grid or a Sparse cost."
    require_memory(2 * 8 * count * n * m, cost.backend.free_bytes, what, advice)

    corner = full((count, 1, 1), math.inf, values)
    last_row = xp.concat([full((count, 1, m), 0.0, values), corner], axis=2)
    values = xp.concat([with_zeros(values, axis=2), last_row], axis=1)
    lowest, highest, _ = fetched(cost.backend.extent(values))
    # The cost's own offset leaves out the entries of empty bins, if they are far under the others.
    offset = xp.minimum(cost.offset + full((count,), 0.0, like), 0.0)
    return Stored(cost.backend, Matrix(values, offset), greatest(highest - lowest))


def _without_copies(values: Array) -> Array:
    """A batch axis that was broadcast by hand holds one matrix, and must not be copied."""
    strides = getattr(values, "strides", None)
    if not (isinstance(strides, tuple) and 0 in strides[:-2]):
        return values
    return values[(*(slice(None if step else 1) for step in strides[:-2]), ...)]


class MatrixKind(Kind):
    title = "cost matrix"
    roles: ClassVar = {COST: ["rows", "columns"]}

    def described(self, arrays: Arrays) -> Array:
        return arrays[COST]

    def cores(self, shapes: Shapes) -> Shapes:
        if len(shape := shapes[COST]) < 2 or 0 in shape[-2:]:
            raise ValueError(
                f"cost must be a matrix (..., n, m) with n, m ≥ 1, a Grid or a PointCloud, got "
                f"shape {shape}."
            )
        return {COST: shape[-2:]}

    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Costs:
        shape = arrays[COST].shape[-2:]
        _require_room(device.backend, shape, device.backend.entry_bytes(use.tol / 2, 0.0))
        return self.loaded(device, device.receive(arrays[COST], widen=False), batches[COST], use)

    def loaded(self, device: ComputeDevice, values: Array, batch: Shape, use: Use) -> Costs:
        """From matrices that are on the device."""
        n, m = values.shape[-2:]
        if batch:
            values = _without_copies(values)
            batch = tuple(values.shape[:-2])
        flat = device.xp.reshape(values, (math.prod(batch), n, m))
        if not flat.shape[0]:
            return Costs(Stored(device.backend, Matrix(flat, device.like), 0.0))
        lowest, highest, top = use.fetcher.now(device.backend.extent(flat))
        least_entry, greatest_entry = least(lowest), greatest(top)
        if not least_entry > -math.inf:
            rule = "costs must be numbers, or +inf to forbid a pair"
            refuse("cost", values, lambda entries: ~(entries > -math.inf), rule)
        forbids = cap = None
        if greatest_entry == math.inf:
            forbids = top == math.inf
            # Where every pair is forbidden, whether that is an error depends on the masses.
            lowest, highest = extent_or_zero(lowest, highest)
        if max(greatest_entry, -least_entry) >= LEAST_CAP:
            cap = cap_for(lowest, highest, use.reg, device.like)
            flat, lowest, highest = (clipped(x, cap) for x in (flat, lowest, highest))
        source = Matrix(flat, from_host(lowest, device.like))
        cost = Stored(device.backend, source, greatest(highest - lowest))
        return Costs(cost, batches=[batch], forbids=forbids, cap=cap)

    def with_border(self, cost: Cost, like: Array) -> Cost | None:
        return stored_with_border(cost, like)

    def formula(self, space: Space, arrays: Mapping[Operand, Node]) -> Node:
        return space.matrix(arrays[COST])

    def to_itself(self, costs: Costs, side: Side, use: Use) -> Costs:
        if side is ROWS:  # and then it need not be checked again for the columns
            _require_symmetric(costs, use.masses.rows)
        return costs


def _require_symmetric(costs: Costs, like: Array) -> None:
    cost = costs.cost
    values = cost.explicit().matrices(like)
    xp = namespace(values)
    count, n, m = values.shape
    advice = "Describe the cost as a PointCloud, or give it on all the bins of a and b together."
    if n != m:
        raise ValueError(
            f"The divergence needs the cost from each side to itself, so a cost matrix must "
            f"be square and symmetric, but its shape is {(n, m)}. {advice}"
        )
    if not count:
        return
    size = cost.range + float(to_host(xp.max(xp.abs(cost.offset), axis=0)))
    rounding = 64 * xp.finfo(values.dtype).eps * size
    height = max(_COMPARED // (count * n), 1)
    for first in range(0, n, height):
        rows = slice(first, min(first + height, n))
        upper = values[:, rows, first:]
        lower = values[:, first:, rows].mT
        differs = ~((upper == lower) | (xp.abs(upper - lower) <= rounding))
        if xp.any(differs):
            item, i, j = np.argwhere(to_host(differs))[0] + (0, first, first)
            batch = np.unravel_index(item, costs.batches[0]) if costs.batches[0] else ()
            entry, mirror = place("cost", (*batch, i, j)), place("cost", (*batch, j, i))
            raise ValueError(
                f"The divergence needs a symmetric cost matrix, but {entry} differs from "
                f"{mirror}. {advice}"
            )
    if costs.forbids is not None and np.isinf(np.diagonal(to_host(values), 0, 1, 2)).any():
        raise ValueError(
            "The divergence needs cost to let each bin keep its mass, but its diagonal has inf."
        )


MATRIX = MatrixKind()


def describe(cost: object) -> tuple[Kind, Arrays]:
    """The kind of a cost, and its arrays. What does not describe itself is a matrix."""
    if type(cost) is np.ndarray:
        return MATRIX, {COST: cost}
    if isinstance(cost, Described):
        return cost._describe()
    if cost is None:
        raise TypeError("cost must be an array, a Grid or a PointCloud, got None.")
    if is_sparse(cost) or is_foreign_sparse(cost):
        raise TypeError(
            "cost is a sparse matrix, whose missing entries could mean a cost of 0 or a forbidden "
            "pair. To forbid them, pass otsharp.Sparse(cost). If they are 0, pass a dense array."
        )
    return MATRIX, {COST: cost}
