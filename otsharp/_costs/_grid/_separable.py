"""A cost on a grid that is a sum over its axes, taken one axis at a time.

The row-normalised plan is a product of one stochastic factor per axis. Each factor is a batch
of one-dimensional problems, one per line of the grid, so the point-cloud primitives serve it,
and each factor can absorb its own potentials although the grid as a whole cannot.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from ..._backends import Backend, Points, Triplets
from ..._base.arrays import from_host, full, kronecker, namespace
from ..._base.caching import cached_property
from ..._base.types import Array
from .. import _gibbs
from .._cloud._distances import STORED_ENTRIES, Distances
from .._cloud._piecewise import Piecewise
from .._cloud._points import Cloud, Clouds
from .._cost import Blocks, Coarse, Cost, Explicit, Kernel, Sums
from .._entries import Entries
from .._kind import Use
from .._metric import METRICS, Metric

_MOST_BLOCKS = 1024  # whose banded factor takes about as long as a pass
_MOST_PLACED = 1 << 18  # nodes in all items, beyond which listing them outlasts the launches saved
_FEW_TERMS = 1 << 24  # entries of all lines' own factors, which a GPU reads in a launch's time
_SHORT = 16  # nodes of an axis, under which it is not coarsened
_LONG = 2048  # and over which its dense interpolation would cost more than it saves
_NARROW = 0.55  # the plan's width, in steps, under which a node sends mass to a few others only


def _cloud(backend: Backend, coordinates: np.ndarray, power: int, like: Array) -> Entries:
    """The Euclidean distance to this power, among (d, n) nodes."""
    points = from_host(coordinates[None], like)
    diagonal = float((np.ptp(coordinates, axis=1) ** 2).sum()) ** (power / 2)
    return Distances(backend, Metric(True, power), points, points, diagonal)


class Separable(Cost):
    """``Σ |x - y| ** power`` over a grid's axes, which is the same for all items."""

    def __init__(
        self, backend: Backend, axes: Sequence[np.ndarray], power: int, like: Array, use: Use
    ) -> None:
        self.backend, self._power, self._like, self._use = backend, power, like, use
        # From the tick nearest to 0, which costs no other its digits, however far some are.
        shifted = [ticks - ticks[abs(ticks).argmin()] for ticks in axes if len(ticks) > 1]
        self._ticks = shifted or [np.zeros(1)]
        self._sides = [len(ticks) for ticks in self._ticks]
        self._axes = [_cloud(backend, ticks[None], power, like) for ticks in self._ticks]
        size = math.prod(self._sides)
        self.shape = size, size
        self.range = sum(axis.range for axis in self._axes)
        self._terms = size * sum(self._sides)
        self.work = self._terms / 4 + 16 * size
        self.footprint = min(self._terms, 64 * len(self._sides) * size)

    def transposed(self) -> "Separable":
        return self

    def take(self, *items: np.ndarray) -> "Separable":
        return self

    def is_cheaper_on(self, n: int, m: int) -> bool:
        return n * m <= max(min(2 * self._terms, STORED_ENTRIES), self._terms / 16)

    def coarser(self, a: Array, b: Array, reg: float) -> Coarse | None:
        """With pairs of nodes merged along each long axis."""
        large = self.shape[0] >= self.backend.policy.coarse_grid_from
        if not (large and self._ascending and _SHORT <= max(self._sides) <= _LONG):
            return None
        ticks, sums, interpolations = [], [], []
        for fine in self._ticks:
            groups = np.arange(len(fine)) // (2 if len(fine) >= _SHORT else 1)
            sums.append(np.equal.outer(np.arange(groups[-1] + 1), groups).astype(float))
            ticks.append(sums[-1] @ fine / sums[-1].sum(axis=1))
            units = np.eye(len(ticks[-1]))
            interpolations.append(np.array([np.interp(fine, ticks[-1], x) for x in units]).T)
        coarse = Separable(self.backend, ticks, self._power, self._like, self._use)
        reg = max(reg, min(float(np.diff(x).mean()) for x in ticks) ** self._power)

        def along_axes(matrices: Sequence[np.ndarray], vectors: Array) -> Array:
            return kronecker([from_host(matrix, vectors) for matrix in matrices], vectors)

        def refined(f: Array) -> Array:
            return along_axes(interpolations, coarse.reduce(reg, f).log_sums)

        a, b = along_axes(sums, a), along_axes(sums, b)
        return Coarse("coarser grid", coarse, a, b, reg, refined)

    @cached_property
    def _ascending(self) -> bool:
        return all((np.diff(ticks) > 0).all() for ticks in self._ticks)

    def _blocks(self, reg: float) -> Blocks | None:
        """Of about twice the plan's width, and no more than a banded factor solves quickly."""
        if self.shape[0] < self.backend.policy.grid_blocks_from or not self._ascending:
            return None
        if self._power == 1:  # under which a node has many partners, far apart, at the same cost
            return None
        widths = self._widths(reg)
        most = _MOST_BLOCKS ** (1 / len(widths))
        halves = (max(width * 0.99, side / most / 2, 1) for width, side in zip(widths, self._sides))
        heights = [2 * math.ceil(half) for half in halves]
        # The preconditioner is solved on the host, which a GPU must wait for in each step.
        fewest = 24 if self.backend.policy.waits else 8
        local = max(side / height for side, height in zip(self._sides, heights)) >= fewest
        return Blocks(self._sides, heights) if local and min(widths) > 0.25 else None

    def _widths(self, reg: float) -> list[float]:
        steps = (float(np.ptp(ticks)) / max(len(ticks) - 1, 1) for ticks in self._ticks)
        return [reg ** (1 / self._power) / step if step else math.inf for step in steps]

    def explicit(self) -> Explicit:
        return self._nodes

    @cached_property
    def _nodes(self) -> Explicit:
        nodes = np.stack(np.meshgrid(*self._ticks, indexing="ij"))
        nodes = nodes.reshape(len(nodes), -1)
        if self._power == 2 or len(nodes) == 1:
            return _cloud(self.backend, nodes, self._power, self._like)
        cloud = Cloud(from_host(nodes.T[None].copy(), self._like))
        clouds = Clouds(self.backend, cloud, cloud, cloud, METRICS["cityblock"], self._use, None)
        return Piecewise(clouds, self.range)

    def _layout(self, axis: int) -> tuple[int, int, int]:
        sides = self._sides
        return math.prod(sides[:axis]), sides[axis], math.prod(sides[axis + 1 :])

    def _to_lines(self, stack: Array, axis: int) -> Array:
        """(items, k, nodes) as (lines, k, side), and likewise without the k."""
        if stack is None:
            return None
        xp = namespace(stack)
        outer, side, inner = self._layout(axis)
        middle = stack.shape[1:-1]
        cube = xp.reshape(stack, (stack.shape[0], -1, outer, side, inner))
        return xp.reshape(xp.permute_dims(cube, (0, 2, 4, 1, 3)), (-1, *middle, side))

    def _from_lines(self, lines: Array, axis: int) -> Array:
        xp = namespace(lines)
        outer, side, inner = self._layout(axis)
        middle = lines.shape[1:-1]
        cube = xp.reshape(lines, (-1, outer, inner, math.prod(middle), side))
        return xp.reshape(xp.permute_dims(cube, (0, 3, 1, 4, 2)), (-1, *middle, self.shape[0]))

    def _through(self, axis: int, plain: Array, costed: Array, count: int) -> Array:
        """Products by the factors so far, then by them times their costs, after one more."""
        xp = namespace(plain)
        costed = costed[:, :count, :]
        if plain.shape[1] > count:
            plain, costed = plain[:, :count, :], costed + plain[:, count:, :]
        return self._from_lines(xp.concat([plain, costed], axis=1), axis)

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        k = 0 if x is None else x.shape[1]
        last = len(self._axes) - 1
        potentials = []
        count = 0 if w is None else w.shape[1]
        for axis, cost in enumerate(self._axes):
            potentials.append(self._to_lines(g, axis))
            weights = self._to_lines(w, axis) if axis == last else None
            sums = cost.reduce(reg, potentials[axis], self._to_lines(x, axis), weights)
            g = self._from_lines(sums.log_sums, axis)
            if k:
                x = self._through(axis, sums.rows, sums.rows_costed, k)
        for axis in range(last, -1, -1) if count else ():
            if axis < last:
                sums = self._axes[axis].reduce(reg, potentials[axis], w=self._to_lines(w, axis))
            w = self._through(axis, sums.columns, sums.columns_costed, count)
        rows = (x[:, :k, :], x[:, k:, :]) if k else (None, None)
        return Sums(g, *rows, *((w[:, :count, :], w[:, count:, :]) if count else (None, None)))

    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        """The k best over all axes are among the k best along the axes so far, at each node."""
        xp, whole = namespace(g), from_host(np.arange(1), g).dtype
        zeros = full(g.shape, 0.0, g)
        # For each node and each of its candidates: g less the cost so far, the column, that cost.
        held = [
            x[:, None, :] for x in (g, zeros + from_host(np.arange(float(self.shape[1])), g), zeros)
        ]
        for axis, ticks in enumerate(self._ticks):
            count = held[0].shape[1]
            lines = [xp.reshape(self._to_lines(x, axis), (-1, count * len(ticks))) for x in held]
            x, y = (from_host(z[None, None], g) for z in (ticks, np.tile(ticks, count)))
            places, costs = self.backend.cheapest(Points(x, y, self._power == 2), lines[0], k)
            flat = xp.astype(xp.reshape(places, (places.shape[0], -1)), whole)
            gains, columns, spent = (
                xp.reshape(xp.take_along_axis(z, flat, axis=1), places.shape) for z in lines
            )
            held = [self._from_lines(z, axis) for z in (gains - costs, columns, spent + costs)]
        return held[1], held[2]

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        narrow = max(self._widths(reg)) < _NARROW
        if max(self._sides) ** 2 <= STORED_ENTRIES and not narrow:
            gibbs = _gibbs.kernel(self._axes, reg, g, a, floor)
            if gibbs is not None:
                return gibbs._replace(blocks=self._blocks(reg))
        # Where the host waits, a shared factor's check and launches outweigh what it saves.
        placed = self.backend.placed and g.shape[0] * self._terms <= _FEW_TERMS
        factors = []
        last = len(self._axes) - 1
        for axis, cost in enumerate(self._axes):
            needed = self._to_lines(a, axis) if axis == last else full((1, 1), 1.0, g)
            lines = self._to_lines(g, axis)
            share = accuracy / (last + 1)
            if narrow or placed:
                factor = cost.stabilized_kernel(reg, lines, share, floor)
            else:
                factor = cost.kernel(reg, lines, needed, share, floor)
            factors.append(factor)
            g = self._from_lines(factor.shift, axis)

        times = [self._along(axis, factor) for axis, factor in enumerate(factors)]

        def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            for axis in range(last) if v is not None else ():
                v = times[axis](v, None, 0)[0]
            rows, w = times[last](v, w, power)  # whose two halves take one read
            for axis in range(last - 1, -1, -1) if w is not None else ():
                w = times[axis](None, w, 0)[1]
            return rows, w

        sparse = functools.partial(self._sparse, factors) if narrow else None
        return Kernel(g, product, blocks=self._blocks(reg), sparse=sparse)

    def _nodes_by_line(self, axis: int, size: int) -> np.ndarray:
        return np.arange(size).reshape(-1, *self._layout(axis)).swapaxes(2, 3).ravel()

    def _along(self, axis: int, factor: Kernel) -> Callable[..., tuple[Array, Array]]:
        """The factor's product, on vectors over all nodes."""
        size = math.prod(factor.shift.shape)
        if self.backend.placed and factor.stored is not None and size <= _MOST_PLACED:
            places = from_host(self._nodes_by_line(axis, size).astype(np.int32), self._like)
            if own := self.backend.placed([(factor.stored, places, places)], self.shape, False):
                return own

        def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            rows, columns = factor.product(self._to_lines(v, axis), self._to_lines(w, axis), power)
            rows = None if v is None else self._from_lines(rows, axis)
            return rows, None if w is None else self._from_lines(columns, axis)

        return product

    def _sparse(self, factors: Sequence[Kernel], least: float) -> Triplets | None:
        from scipy.sparse import csr_array

        size = math.prod(factors[0].shift.shape)
        product = None
        for axis, factor in enumerate(factors):
            if (found := factor.sparse and factor.sparse(least)) is None:
                return None
            nodes = self._nodes_by_line(axis, size)
            places = nodes[found.rows], nodes[found.columns]
            step = csr_array((found.values, places), (size, size))
            product = step if product is None else step @ product
        entries = cast(csr_array, product).tocoo()
        return Triplets(*(x[entries.data > least] for x in (*entries.coords, entries.data)))
