"""Optional primitives for point clouds, in the Array API alone.

As everywhere, a leading axis of length 1 is shared by all items.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.arrays import (
    assign,
    finite_or,
    from_host,
    full,
    gather_last,
    namespace,
    ratio,
    take,
    to_host,
)
from .._base.libraries import widest_float
from .._base.types import Array, DType
from ._operands import Points
from ._reference import gaps_of

_GAPS = 1 << 20  # differences that are in memory at once
_MOST_PADDING = 1.2  # the longest list of a group, over its shortest


class Centred(NamedTuple):
    """A cloud, ready for matrix products."""

    given: Array  # (items, n, d): the points as the caller has them
    points: Array  # less a centre that both clouds share
    norms: Array  # their squared lengths, in the widest float


class Cells(NamedTuple):
    """Groups of points. Each point is within ``halves`` of one of its group's ``probes``."""

    probes: Array  # (cells, count, d)
    halves: Array  # (cells, d)


class Lists(NamedTuple):
    """One list of columns for each cell. Each is a run of ``places``."""

    places: Array
    starts: np.ndarray
    counts: np.ndarray

    def padded(self, cells: np.ndarray, fill: int) -> Array:
        """Some of the lists, as the rows of a matrix. Short ones end in ``fill``."""
        xp = namespace(self.places)
        steps = np.arange(max(self.counts[cells].max(), 1))
        inside = steps < self.counts[cells, None]
        index = np.where(inside, self.starts[cells, None] + steps, 0)
        places = xp.take(self.places, from_host(index.ravel(), self.places), axis=0)
        index_dtype = from_host(steps, places).dtype
        places = xp.reshape(xp.astype(places, index_dtype), index.shape)
        return xp.where(from_host(inside, places), places, fill)


def _near_rows(x: Array, y: Array, near: Array) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """For each band of rows that has a near pair, its index and all its differences."""
    xp = namespace(x)
    n = x.shape[1]
    height = max(_GAPS // (near.shape[0] * math.prod(y.shape[1:])), 1)
    near_rows = np.flatnonzero(to_host(xp.any(near, axis=(0, 2))))
    wide = widest_float(x)
    for first in np.unique(near_rows // height * height).tolist():
        index = slice(None), slice(first, min(first + height, n)), slice(None)
        yield index, xp.astype(x[index], wide)[:, :, None, :] - xp.astype(y, wide)[:, None, :, :]


def _logit_bounds(y: Array, g: Array, reg: float, squared: bool, cells: Cells) -> Array:
    """For each cell and column, a bound over its points on the logit less the greatest logit.

    The logit is ``g_j - M_ij / reg``. Each cell has its own columns: ``y`` is (cells, d, columns).
    """
    xp = namespace(g)
    probes, halves = cells
    square = sum(gap * gap for gap in gaps_of(Points(probes.mT, y, squared=True), slice(None)))
    distances = square if squared else xp.sqrt(square)
    logits = g[:, None, :] - distances / reg
    bounds = logits - finite_or(xp.max(logits, axis=2, keepdims=True), 0.0)
    if not squared:
        # From a probe to a point, each of the two distances changes by at most the move.
        bounds += 2 / reg * xp.sqrt(xp.vecdot(halves, halves))[:, None, None]
    elif xp.any(halves > 0):
        # Against the probe's best column, the logit is linear in the point.
        peaks = xp.argmax(logits, axis=2)
        for axis in range(y.shape[1]):
            line = y[:, axis, :]
            gaps = line[:, None, :] - xp.take_along_axis(line, peaks, axis=1)[:, :, None]
            bounds += xp.abs(gaps) * (2 / reg * halves[:, axis, None, None])
    return xp.max(bounds, axis=1)


class CloudPrimitives:
    """A backend may have any of these in a faster form."""

    @staticmethod
    def matmul(left: Array, right: Array) -> Array:
        return left @ right

    @staticmethod
    def centre(points: Array, middle: Array, dtype: DType) -> tuple[Array, Array]:
        """The ``points`` and ``norms`` of a `Centred`, around the (items, d) ``middle``."""
        xp = namespace(points)
        moved = xp.astype(points, middle.dtype) - middle[:, None, :]
        return xp.astype(moved, dtype, copy=False), xp.vecdot(moved, moved)

    @staticmethod
    def distances(x: Centred, y: Centred, near: Array, root: bool) -> Array:
        """The squared distances ``‖x‖² + ‖y‖² - 2 <x, y>``, or their ``root``.

        That formula loses the digits of near pairs. So rows with a square under their ``near`` are
        computed again from differences.
        """
        xp = namespace(near)
        dtype = x.points.dtype
        squares = xp.astype(x.points @ y.points.mT, near.dtype, copy=False) * -2.0
        squares += x.norms[:, :, None]
        squares += y.norms[:, None, :]
        for index, gaps in _near_rows(x.given, y.given, squares < near[:, :, None]):
            squares = assign(squares, index, xp.vecdot(gaps, gaps))
        return xp.astype(xp.sqrt(squares) if root else squares, dtype, copy=False)

    @staticmethod
    def part_near(
        x: Array,
        y: Array,
        costs: Array,
        weights: Array,
        near: Array,
        root: bool,
        to_columns: bool,
    ) -> tuple[Array, Array]:
        """Split the gradient of ``<weights, costs>`` in ``x``, or in ``y`` if ``to_columns``.

        Gives the far pairs' weights on their squared distances, and the near pairs' gradient.
        ``weights`` may be overwritten.
        """
        xp = namespace(near)
        dtype = weights.dtype
        threshold = xp.sqrt(near) if root else near
        is_near = xp.astype(costs, near.dtype, copy=False) < threshold[:, :, None]
        if root:
            weights = ratio(weights, 2 * xp.astype(costs, dtype, copy=False))
        _, bins, dimension = y.shape if to_columns else x.shape
        gradient = full((weights.shape[0], bins, dimension), 0.0, weights)
        for index, gaps in _near_rows(x, y, is_near):
            factors = 2 * xp.where(is_near[index], weights[index], 0.0)
            terms = factors[..., None] * xp.astype(gaps, dtype)
            if to_columns:
                gradient = gradient - xp.sum(terms, axis=1)
            else:
                gradient = assign(gradient, index, xp.sum(terms, axis=2))
        return xp.where(is_near, 0.0, weights), gradient

    @staticmethod
    def pull_far(weights: Array, x: Array, y: Array, near: Array, scale: Array) -> Array:
        """``2 Σ_j weights_ij (x_i - y_j) + near``, times each item's ``scale``."""
        xp = namespace(weights)
        far = 2 * (xp.sum(weights, axis=2, keepdims=True) * x - weights @ y)
        return (far + near) * xp.astype(scale, far.dtype)[:, None, None]

    @staticmethod
    def cityblock(x: Array, y: Array) -> Array:
        """The distances between clouds that are laid out as in `Points`."""
        xp = namespace(x)
        total = 0.0
        for gap in gaps_of(Points(x, y, squared=False), slice(None)):
            total += xp.abs(gap)
        return total

    @staticmethod
    def cityblock_pull(x: Array, y: Array, weights: Array) -> Array:
        """The gradient of ``<weights, cityblock(x, y)>`` in ``x``."""
        xp = namespace(x)
        gaps = gaps_of(Points(x, y, squared=False), slice(None))
        return xp.stack([xp.vecdot(weights, xp.sign(gap)) for gap in gaps], axis=1)

    @staticmethod
    def narrow(
        y: Array,
        g: Array,
        reg: float,
        floor: float,
        squared: bool,
        cells: Cells,
        lists: Lists,
        fan: int,
    ) -> tuple[Array, np.ndarray, np.ndarray]:
        """The `Lists` of the cells, from those of their parents, which have ``fan`` cells each.

        A column is dropped only if, for every point of the cell, ``g_j - M_ij / reg`` is at most
        ``floor`` above its greatest value over the parent's list. ``y`` is (d, m).
        """
        xp = namespace(g)
        parents = np.arange(cells.halves.shape[0]) // fan
        # Lists are padded with one more column, which is never kept.
        padding = y.shape[1]
        g = xp.concat([g, g[:1] - math.inf])
        y = xp.concat([y, y[:, :1]], axis=1)
        starts = np.empty_like(parents)
        counts = np.empty_like(parents)
        kept_places = []
        end = 0
        for group in similar_lengths(lists.counts[parents], _GAPS // cells.probes.shape[1]):
            places = lists.padded(parents[group], padding)
            bounds = _logit_bounds(
                y=xp.permute_dims(gather_last(y, places), (1, 0, 2)),
                g=gather_last(g, places),
                reg=reg,
                squared=squared,
                cells=Cells(probes=take(cells.probes, group), halves=take(cells.halves, group)),
            )
            kept = bounds > floor
            kept_places.append(places[kept])
            counts[group] = to_host(xp.sum(xp.astype(kept, places.dtype), axis=1))
            starts[group] = end + np.cumsum(counts[group]) - counts[group]
            end = end + counts[group].sum()
        # One spare entry keeps the array from being empty, since `Lists.padded` reads its first.
        return xp.concat([*kept_places, places[0, :1]]), starts, counts

    @staticmethod
    def add_at(sums: Array, places: Array, values: Array) -> Array:
        """``sums[:, places] += values``, for places that repeat. ``sums`` may be overwritten."""
        places = to_host(places)  # the Array API cannot scatter
        added = [np.bincount(places, row, sums.shape[1]) for row in to_host(values)]
        return sums + from_host(np.array(added), sums)


def similar_lengths(counts: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Groups of lists that need little padding, and have about ``most`` entries at most."""
    order = np.argsort(counts, kind="stable")
    lengths = np.maximum(counts[order], 1)
    first = 0
    while first < len(order):
        alike = np.searchsorted(lengths, _MOST_PADDING * lengths[first], "right") - first
        # A small group may be padded more, since each group has its overhead.
        padded_sizes = lengths[first:] * np.arange(1, len(order) - first + 1)
        few = np.searchsorted(padded_sizes, most // 8)
        size = min(max(alike, few), most // lengths[first])
        stop = first + int(max(size, 1))
        yield np.sort(order[first:stop])
        first = stop
