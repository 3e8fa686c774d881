"""A cost that is given as a matrix."""

import functools
import math
from collections.abc import Mapping
from typing import ClassVar, cast

import numpy as np

from .._backends import Backend, ComputeDevice, Matrix
from .._base.arrays import (
    finite_or,
    from_host,
    greatest,
    least,
    live_places,
    namespace,
    pick,
    take_shared,
    to_host,
)
from .._base.checks import refuse
from .._base.memory import require_memory
from .._base.reading import is_foreign_sparse, is_sparse, place
from .._base.types import COLUMNS, Array, Pair, Shape, Side
from .._graph import Node, Space
from ._cost import Kernel, Operand
from ._entries import Entries
from ._extent import cap_for, clipped, extent_or_zero, on_supports
from ._kind import COST, Arrays, Kind, Loaded, Shapes, Use


def _require_room(backend: Backend, shape: tuple[int, int], entry_bytes: int) -> None:
    what = f"Solving on a {shape[0]}×{shape[1]} cost matrix"
    advice = "Describe the cost as a PointCloud or a Grid, which need no matrix."
    require_memory(entry_bytes * math.prod(shape), backend.free_bytes, what, advice)


class Stored(Entries):
    """The `Cost` of a batch of matrices."""

    source: Matrix

    @property
    def offset(self) -> Array:
        return self.source.offset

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

    def vjp_matrix(self, operand: Operand, weights: Array) -> Array:
        return weights


@on_supports.register
def _on_supports(cost: Stored, live: Pair[Array]) -> Stored:
    """The range stays whole, which tells the solver to gather the supports."""
    if type(cost) is not Stored:  # a matrix of distances has no offset
        return cost
    xp = namespace(live.rows)
    lowest = cost.backend.extent(pick(cost.source.values, *live.map(live_places)))[0]
    offset = xp.where(lowest < math.inf, xp.astype(lowest, cost.offset.dtype), cost.offset)
    return Stored(cost.backend, cost.source._replace(offset=offset), cost.range)


class MatrixKind(Kind):
    title = "cost matrix"
    stays_for_free = False
    roles: ClassVar = {COST: ["rows", "columns"]}

    def rebuild(self, arrays: Arrays) -> Array:
        return arrays[COST]

    def cores(self, shapes: Shapes) -> Shapes:
        if len(shape := shapes[COST]) < 2 or 0 in shape[-2:]:
            raise ValueError(
                f"cost must be a matrix (..., n, m) with n, m ≥ 1, a Grid or a PointCloud, got "
                f"shape {shape}."
            )
        return {COST: shape[-2:]}

    def load(self, device: ComputeDevice, arrays: Arrays, batches: Shapes, use: Use) -> Loaded:
        shape = arrays[COST].shape[-2:]
        _require_room(device.backend, shape, device.backend.entry_bytes(use.tol / 2, 0.0))
        return self.loaded(device, device.receive(arrays[COST], widen=False), batches[COST], use)

    def loaded(self, device: ComputeDevice, values: Array, batch: Shape, use: Use) -> Loaded:
        """From matrices that are on the device."""
        xp, (n, m) = device.xp, values.shape[-2:]
        if batch and isinstance(strides := getattr(values, "strides", None), tuple):
            # An axis that was broadcast by hand holds one matrix, and must not be copied.
            values = values[(*(slice(None if step else 1) for step in strides[:-2]), ...)]
            batch = tuple(values.shape[:-2])
        flat = xp.reshape(values, (math.prod(batch), n, m))
        if not flat.shape[0]:
            return Loaded(Stored(device.backend, Matrix(flat, device.like), 0.0))
        lowest, highest, top = use.fetcher.now(device.backend.extent(flat))
        if not least(lowest) > -math.inf:
            rule = "costs must be numbers, or +inf to forbid a pair"
            refuse("cost", values, lambda entries: ~(entries > -math.inf), rule)
        if forbids := greatest(top) == math.inf:
            # Where every pair is forbidden, whether that is an error depends on the masses.
            lowest, highest = extent_or_zero(lowest, highest)
        if cap := cap_for(lowest, highest, use.reg, device.like):
            flat, lowest, highest = (clipped(x, cap) for x in (flat, lowest, highest))
        source = Matrix(flat, from_host(lowest, device.like))
        cost = Stored(device.backend, source, greatest(highest - lowest))
        return Loaded(cost, [batch], top == math.inf if forbids else None, cap=cap)

    def formula(self, space: Space, arrays: Mapping[Operand, Node]) -> Node:
        return space.matrix(arrays[COST])

    def debiasing(self, costs: Loaded, side: Side, use: Use) -> Loaded:
        values = cast(Stored, costs.cost).source.values
        xp = namespace(values)
        count, n, m = values.shape
        advice = (
            "Describe the cost as a PointCloud, or give it on all the bins of a and b together."
        )
        if n != m:
            raise ValueError(
                f"The divergence needs the cost from each side to itself, so a cost matrix must "
                f"be square and symmetric, but its shape is {(n, m)}. {advice}"
            )
        if side is COLUMNS or not count:  # which was checked for the rows
            return costs
        cost = costs.cost
        step = max((1 << 18) // (count * n), 1)
        size = cost.range + float(to_host(xp.max(xp.abs(cost.offset), axis=0)))
        for first in range(0, n, step):
            rows = slice(first, min(first + step, n))
            upper = values[:, rows, first:]
            lower = values[:, first:, rows].mT
            rounding = 64 * xp.finfo(values.dtype).eps * size
            bad = ~((upper == lower) | (xp.abs(upper - lower) <= rounding))
            if xp.any(bad):
                item, i, j = np.argwhere(to_host(bad))[0] + (0, first, first)
                batch = np.unravel_index(item, costs.batches[0]) if costs.batches[0] else ()
                first_place, second_place = (place("cost", (*batch, *x)) for x in ((i, j), (j, i)))
                raise ValueError(
                    f"The divergence needs a symmetric cost matrix, but {first_place} differs "
                    f"from {second_place}. {advice}"
                )
        if costs.forbids is not None and np.isinf(np.diagonal(to_host(values), 0, 1, 2)).any():
            raise ValueError(
                "The divergence needs cost to let each bin keep its mass, but its diagonal has inf."
            )
        return costs


MATRIX = MatrixKind()


@functools.singledispatch
def describe(cost: object) -> tuple[Kind, Arrays]:
    """The kind of a cost, and its arrays. What no kind has registered is a matrix."""
    if cost is None:
        raise TypeError("cost must be an array, a Grid or a PointCloud, got None.")
    if type(cost) is not np.ndarray and (is_sparse(cost) or is_foreign_sparse(cost)):
        raise TypeError(
            "cost is a sparse matrix, whose missing entries could mean a cost of 0 or a forbidden "
            "pair. To forbid them, pass otsharp.Sparse(cost). If they are 0, pass a dense array."
        )
    return MATRIX, {COST: cost}
