"""A cost on a grid that is a sum over its axes, taken one axis at a time.

The row-normalised plan is a product of one stochastic factor per axis. Each factor is a batch
of one-dimensional problems, one per line of the grid, so the point-cloud primitives serve it,
and each factor can absorb its own potentials although the grid as a whole cannot.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._backends import Backend, Points, Triplets
from ..._base.arrays import from_host, full, kronecker, namespace
from ..._base.caching import cached_property
from ..._base.types import Array
from .. import _gibbs
from .._cloud._distances import STORED_ENTRIES, Distances
from .._cloud._pieces import halves, index_dtype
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
_NARROWEST_FOR_BLOCKS = 0.25  # the plan's width, in steps, up to which there are no `Blocks`
# Blocks along the axis that has most, under which there are none. A GPU needs more, because it
# waits in each step for the host to solve the preconditioner.
_FEWEST_BLOCKS = 8
_FEWEST_BLOCKS_ON_GPU = 24
_STORED_PER_NODE = 64  # entries of each axis's factor, as `footprint` counts them


class _Layout(NamedTuple):
    """The nodes in C order as a three-axis array, whose middle axis is one of the grid's."""

    before: int
    side: int
    after: int


class _CoarseAxis(NamedTuple):
    ticks: np.ndarray
    restriction: np.ndarray  # (coarse, fine): adds up the masses of merged nodes
    interpolation: np.ndarray  # (fine, coarse): linear


def _coarsen(fine: np.ndarray) -> _CoarseAxis:
    """With pairs of neighbours merged, unless the axis is short."""
    groups = np.arange(len(fine)) // (2 if len(fine) >= _SHORT else 1)
    restriction = np.equal.outer(np.arange(groups[-1] + 1), groups).astype(float)
    ticks = restriction @ fine / restriction.sum(axis=1)
    interpolation = np.array([np.interp(fine, ticks, unit) for unit in np.eye(len(ticks))]).T
    return _CoarseAxis(ticks=ticks, restriction=restriction, interpolation=interpolation)


def _distances_among(backend: Backend, coordinates: np.ndarray, power: int, like: Array) -> Entries:
    """The Euclidean distance to this power, among (d, n) nodes."""
    points = from_host(coordinates[None], like)
    diagonal = float((np.ptp(coordinates, axis=1) ** 2).sum()) ** (power / 2)
    return Distances(backend, Metric(euclidean=True, power=power), points, points, diagonal)


class Separable(Cost):
    """``Σ |x - y| ** power`` over a grid's axes, which is the same for all items."""

    def __init__(
        self, backend: Backend, axes: Sequence[np.ndarray], power: int, like: Array, use: Use
    ) -> None:
        self.backend = backend
        self._power = power
        self._like = like
        self._use = use
        # From the tick nearest to 0, which costs no other its digits, however far some are.
        shifted = [ticks - ticks[abs(ticks).argmin()] for ticks in axes if len(ticks) > 1]
        self._ticks = shifted or [np.zeros(1)]
        self._sides = [len(ticks) for ticks in self._ticks]
        self._axes = [_distances_among(backend, ticks[None], power, like) for ticks in self._ticks]
        size = math.prod(self._sides)
        self.shape = size, size
        self.range = sum(axis.range for axis in self._axes)
        self._terms = size * sum(self._sides)  # the entries of the factors of all lines
        self.work = self._terms / 4 + 16 * size
        self.footprint = min(self._terms, _STORED_PER_NODE * len(self._sides) * size)

    def transposed(self) -> "Separable":
        return self

    def take(self, *items: np.ndarray) -> "Separable":
        return self

    def is_cheaper_on(self, n: int, m: int) -> bool:
        return n * m <= max(min(2 * self._terms, STORED_ENTRIES), self._terms / 16)

    def coarser(self, a: Array, b: Array, reg: float) -> Coarse | None:
        """With pairs of nodes merged along each long axis."""
        is_large = self.shape[0] >= self.backend.policy.coarse_grid_from
        if not (is_large and self._is_ascending and _SHORT <= max(self._sides) <= _LONG):
            return None
        axes = [_coarsen(ticks) for ticks in self._ticks]
        ticks = [axis.ticks for axis in axes]
        restrictions = [axis.restriction for axis in axes]
        interpolations = [axis.interpolation for axis in axes]
        coarse = Separable(self.backend, ticks, self._power, self._like, self._use)
        least_step = min(float(np.diff(x).mean()) for x in ticks)
        reg = max(reg, least_step**self._power)

        def along_axes(matrices: Sequence[np.ndarray], vectors: Array) -> Array:
            return kronecker([from_host(matrix, vectors) for matrix in matrices], vectors)

        def lift(f: Array) -> Array:
            return along_axes(interpolations, coarse.reduce(reg, f).log_sums)

        return Coarse(
            name="coarser grid",
            cost=coarse,
            a=along_axes(restrictions, a),
            b=along_axes(restrictions, b),
            reg=reg,
            lift=lift,
        )

    @cached_property
    def _is_ascending(self) -> bool:
        return all((np.diff(ticks) > 0).all() for ticks in self._ticks)

    def _blocks(self, reg: float) -> Blocks | None:
        """Of about twice the plan's width, and no more than a banded factor solves quickly."""
        if self.shape[0] < self.backend.policy.grid_blocks_from or not self._is_ascending:
            return None
        if self._power == 1:  # under which a node has many partners, far apart, at the same cost
            return None
        widths = self._widths(reg)
        most_per_axis = _MOST_BLOCKS ** (1 / len(widths))
        heights = []
        for width, side in zip(widths, self._sides):
            # 0.99, so that a width which is a whole number but for rounding is not rounded up.
            half = max(width * 0.99, side / most_per_axis / 2, 1)
            heights.append(2 * math.ceil(half))
        count = max(side / height for side, height in zip(self._sides, heights))
        fewest = _FEWEST_BLOCKS_ON_GPU if self.backend.policy.waits else _FEWEST_BLOCKS
        if count >= fewest and min(widths) > _NARROWEST_FOR_BLOCKS:
            return Blocks(sides=self._sides, heights=heights)
        return None

    def _widths(self, reg: float) -> list[float]:
        """Along each axis, the distance that costs reg, in mean steps."""
        steps = (float(np.ptp(ticks)) / max(len(ticks) - 1, 1) for ticks in self._ticks)
        return [reg ** (1 / self._power) / step if step else math.inf for step in steps]

    def explicit(self) -> Explicit:
        return self._nodes

    @cached_property
    def _nodes(self) -> Explicit:
        nodes = np.stack(np.meshgrid(*self._ticks, indexing="ij"))
        nodes = nodes.reshape(len(nodes), -1)
        if self._power == 2 or len(nodes) == 1:
            return _distances_among(self.backend, nodes, self._power, self._like)
        cloud = Cloud(from_host(nodes.T[None].copy(), self._like))
        clouds = Clouds(
            backend=self.backend,
            x=cloud,
            y=cloud,
            anchor=cloud,
            metric=METRICS["cityblock"],
            use=self._use,
            memory=None,
        )
        return Piecewise(clouds, self.range)

    def _layout(self, axis: int) -> _Layout:
        sides = self._sides
        return _Layout(math.prod(sides[:axis]), sides[axis], math.prod(sides[axis + 1 :]))

    def _to_lines(self, stack: Array, axis: int) -> Array:
        """(items, k, nodes) as (lines, k, side), and likewise without the k."""
        if stack is None:
            return None
        xp = namespace(stack)
        before, side, after = self._layout(axis)
        middle = stack.shape[1:-1]
        cube = xp.reshape(stack, (stack.shape[0], -1, before, side, after))
        return xp.reshape(xp.permute_dims(cube, (0, 2, 4, 1, 3)), (-1, *middle, side))

    def _from_lines(self, lines: Array, axis: int) -> Array:
        """The reverse of `_to_lines`."""
        xp = namespace(lines)
        before, side, after = self._layout(axis)
        middle = lines.shape[1:-1]
        cube = xp.reshape(lines, (-1, before, after, math.prod(middle), side))
        return xp.reshape(xp.permute_dims(cube, (0, 3, 1, 4, 2)), (-1, *middle, self.shape[0]))

    def _join_axis(self, axis: int, plain: Array, costed: Array, count: int) -> Array:
        """The stack to carry on to the next axis, from this axis's plain and costed products.

        Its first ``count`` vectors have gone through the factors so far, and the others through
        the same times their costs. The costs add over the axes, which gives a product rule.
        """
        xp = namespace(plain)
        costed = costed[:, :count, :]
        if plain.shape[1] > count:
            plain, costed = plain[:, :count, :], costed + plain[:, count:, :]
        return self._from_lines(xp.concat([plain, costed], axis=1), axis)

    def reduce(self, reg: float, g: Array, x: Array = None, w: Array = None) -> Sums:
        x_count = 0 if x is None else x.shape[1]
        w_count = 0 if w is None else w.shape[1]
        last = len(self._axes) - 1

        # Forwards, each axis's log-sums are the potential of the next, and x goes along.
        potentials = []
        for axis, cost in enumerate(self._axes):
            potentials.append(self._to_lines(g, axis))
            weights = self._to_lines(w, axis) if axis == last else None
            sums = cost.reduce(reg, potentials[axis], self._to_lines(x, axis), weights)
            g = self._from_lines(sums.log_sums, axis)
            if x_count:
                x = self._join_axis(axis, sums.rows, sums.rows_costed, x_count)

        # Backwards, w goes through the transposes. The last axis took it on the way forwards.
        if w_count:
            w = self._join_axis(last, sums.columns, sums.columns_costed, w_count)
            for axis in reversed(range(last)):
                sums = self._axes[axis].reduce(reg, potentials[axis], w=self._to_lines(w, axis))
                w = self._join_axis(axis, sums.columns, sums.columns_costed, w_count)

        rows, rows_costed = halves(x if x_count else None)
        columns, columns_costed = halves(w if w_count else None)
        return Sums(
            log_sums=g,
            rows=rows,
            rows_costed=rows_costed,
            columns=columns,
            columns_costed=columns_costed,
        )

    def cheapest(self, g: Array, k: int) -> tuple[Array, Array]:
        """The k best over all axes are among the k best along the axes so far, at each node."""
        xp = namespace(g)
        integers = index_dtype(g)
        zeros = full(g.shape, 0.0, g)
        # Each node's candidates, as (items, candidates, nodes). At first it is its own only one.
        columns = (zeros + from_host(np.arange(float(self.shape[1])), g))[:, None, :]
        costs = zeros[:, None, :]  # along the axes so far
        gains = g[:, None, :]  # g at the column, less that cost
        for axis, ticks in enumerate(self._ticks):
            # Each node of a line chooses among the candidates of all nodes of that line.
            count = gains.shape[1]
            lines = [
                xp.reshape(self._to_lines(stack, axis), (-1, count * len(ticks)))
                for stack in (gains, columns, costs)
            ]
            points = Points(
                x=from_host(ticks[None, None], g),
                y=from_host(np.tile(ticks, count)[None, None], g),
                squared=self._power == 2,
            )
            places, axis_costs = self.backend.cheapest(points, lines[0], k)
            flat = xp.astype(xp.reshape(places, (places.shape[0], -1)), integers)
            gains, columns, costs = (
                xp.reshape(xp.take_along_axis(line, flat, axis=1), places.shape) for line in lines
            )
            gains = self._from_lines(gains - axis_costs, axis)
            columns = self._from_lines(columns, axis)
            costs = self._from_lines(costs + axis_costs, axis)
        return columns, costs

    def kernel(self, reg: float, g: Array, a: Array, accuracy: float, floor: float) -> Kernel:
        is_narrow = max(self._widths(reg)) < _NARROW
        if max(self._sides) ** 2 <= STORED_ENTRIES and not is_narrow:
            gibbs = _gibbs.kernel(self._axes, reg, g, a, floor)
            if gibbs is not None:
                return gibbs._replace(blocks=self._blocks(reg))

        # Where the host waits, a shared factor's check and launches outweigh what it saves.
        is_small_on_gpu = self.backend.placed and g.shape[0] * self._terms <= _FEW_TERMS
        last = len(self._axes) - 1
        axis_accuracy = accuracy / len(self._axes)
        factors = []
        for axis, cost in enumerate(self._axes):
            # Only the last factor's rows are the plan's. All rows of the others are needed.
            masses = self._to_lines(a, axis) if axis == last else full((1, 1), 1.0, g)
            lines = self._to_lines(g, axis)
            if is_narrow or is_small_on_gpu:
                factor = cost.stabilized_kernel(reg, lines, axis_accuracy, floor)
            else:
                factor = cost.kernel(reg, lines, masses, axis_accuracy, floor)
            factors.append(factor)
            g = self._from_lines(factor.shift, axis)
        return Kernel(
            shift=g,
            product=self._product_of(factors),
            blocks=self._blocks(reg),
            sparse=functools.partial(self._sparse, factors) if is_narrow else None,
        )

    def _product_of(self, factors: Sequence[Kernel]) -> Callable[..., tuple[Array, Array]]:
        """`Kernel.product` for all axes: v goes forwards through the factors, and w backwards."""
        products = [self._product_along(axis, factor) for axis, factor in enumerate(factors)]
        earlier, last = products[:-1], products[-1]

        def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            if v is not None:
                for along_axis in earlier:
                    v, _ = along_axis(v, None, 0)
            rows, columns = last(v, w, power)  # whose two halves take one read
            if columns is not None:
                for along_axis in reversed(earlier):
                    _, columns = along_axis(None, columns, 0)
            return rows, columns

        return product

    def _nodes_by_line(self, axis: int, size: int) -> np.ndarray:
        return np.arange(size).reshape(-1, *self._layout(axis)).swapaxes(2, 3).ravel()

    def _product_along(self, axis: int, factor: Kernel) -> Callable[..., tuple[Array, Array]]:
        """The factor's product, on vectors over all nodes."""
        size = math.prod(factor.shift.shape)
        if self.backend.placed and factor.stored is not None and size <= _MOST_PLACED:
            places = from_host(self._nodes_by_line(axis, size).astype(np.int32), self._like)
            piece = factor.stored, places, places
            backend_product = self.backend.placed([piece], self.shape, False)
            if backend_product is not None:
                return backend_product

        def product(v: Array, w: Array, power: int) -> tuple[Array, Array]:
            rows, columns = factor.product(self._to_lines(v, axis), self._to_lines(w, axis), power)
            rows = None if v is None else self._from_lines(rows, axis)
            return rows, None if w is None else self._from_lines(columns, axis)

        return product

    def _sparse(self, factors: Sequence[Kernel], least: float) -> Triplets | None:
        """`Kernel.sparse`, as the product of the factors' sparse matrices."""
        from scipy.sparse import csr_array

        size = math.prod(factors[0].shift.shape)
        matrices = []
        for axis, factor in enumerate(factors):
            entries = None if factor.sparse is None else factor.sparse(least)
            if entries is None:
                return None
            nodes = self._nodes_by_line(axis, size)
            places = nodes[entries.rows], nodes[entries.columns]
            matrices.append(csr_array((entries.values, places), shape=(size, size)))
        product = matrices[0]
        for matrix in matrices[1:]:
            product = matrix @ product
        product = product.tocoo()
        rows, columns = product.coords
        is_large = product.data > least
        return Triplets(rows[is_large], columns[is_large], product.data[is_large])
