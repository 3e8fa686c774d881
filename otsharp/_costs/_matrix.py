"""A cost that is given as a matrix."""

import functools
import math
from typing import ClassVar

import numpy as np

from .._backends import Matrix, Site
from .._base import (
    Array,
    from_host,
    is_sparse,
    namespace,
    pick,
    refuse,
    require_memory,
    take_shared,
    to_host,
)
from ._cost import Operand
from ._entries import Entries
from ._kind import COST, Arrays, Kind, Loaded, Shapes, Use


class Stored(Entries):
    """The `Cost` of a batch of matrices."""

    source: Matrix

    @property
    def offset(self) -> Array:
        return self.source.offset

    def transposed(self) -> "Stored":
        return Stored(self.backend, self.source._replace(values=self.source.values.mT), self.spread)

    def take(self, *items: np.ndarray) -> "Stored":
        source = Matrix(*(take_shared(part, items[0]) for part in self.source))
        return Stored(self.backend, source, self.spread)

    def gains_from(self, n: int, m: int) -> bool:
        return n * m <= 0.4 * math.prod(self.shape)

    def restricted(self, rows: Array, columns: Array) -> "Stored":
        values = pick(self.source.values, rows, columns)
        lowest, highest, _ = self.backend.extent(values)
        spread = float(to_host(namespace(rows).max(highest - lowest, axis=0)))
        return Stored(self.backend, Matrix(values, self.offset), spread)

    def pull_matrix(self, operand: Operand, weights: Array) -> Array:
        return weights


class _MatrixKind(Kind):
    title = "cost matrix"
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

    def load(self, site: Site, arrays: Arrays, batches: Shapes, use: Use) -> Loaded:
        (n, m), batch, xp = arrays[COST].shape[-2:], batches[COST], site.xp
        advice = "Describe the cost as a PointCloud or a Grid, which need no matrix."
        what = f"Solving on a {n}×{m} cost matrix"
        require_memory(8 * n * m, site.backend.free_bytes, what, advice)
        values = site.receive(arrays[COST], widen=False)
        if batch and isinstance(strides := getattr(values, "strides", None), tuple):
            # An axis that was broadcast by hand holds one matrix, and must not be copied.
            values = values[(*(slice(None if step else 1) for step in strides[:-2]), ...)]
            batch = tuple(values.shape[:-2])
        flat = xp.reshape(values, (math.prod(batch), n, m))
        if not flat.shape[0]:
            return Loaded(Stored(site.backend, Matrix(flat, site.like), 0.0))
        lowest, highest, top = to_host(xp.stack(site.backend.extent(flat))).astype(float)
        if not lowest.min() > -math.inf:
            rule = "costs must be numbers, or +inf to forbid a pair"
            refuse("cost", values, lambda entries: ~(entries > -math.inf), rule)
        if lowest.max() == math.inf:
            raise ValueError("cost is +inf everywhere, so no plan avoids the forbidden pairs.")
        spread = float((highest - lowest).max())
        if not spread / use.reg < 1e300 and spread > 1e150 > 1 / use.reg:
            rule = "that overflows when divided by reg. To forbid a pair, use inf"
            refuse("cost", values, lambda x: np.where(np.isfinite(x), abs(x), 0), rule)
        cost = Stored(site.backend, Matrix(flat, from_host(lowest, site.like)), spread)
        return Loaded(cost, [batch], top == math.inf if top.max() == math.inf else None)


@functools.singledispatch
def describe(cost: object) -> tuple[Kind, Arrays]:
    """The kind of a cost, and its arrays. What no kind has registered is a matrix."""
    if cost is None:
        raise TypeError("cost must be an array, a Grid or a PointCloud, got None.")
    if is_sparse(cost):
        raise TypeError(
            "cost is a sparse matrix, whose missing entries could mean a cost of 0 or a forbidden "
            "pair. Pass a dense array, with 0 or inf in their place."
        )
    return _MatrixKind(), {COST: cost}
