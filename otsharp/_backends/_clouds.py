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

_GAPS = 1 << 20  # differences that are held at once


class Centred(NamedTuple):
    """A cloud, ready for matrix products."""

    given: Array  # (items, n, d)
    points: Array  # less a centre that both clouds share
    norms: Array  # their squared lengths, in the widest float


class Cells(NamedTuple):
    """Groups of points. Each point is within ``halves`` of one of its group's ``probes``."""

    probes: Array  # (cells, count, d)
    halves: Array  # (cells, d)


class Lists(NamedTuple):
    """One list of columns for each cell."""

    places: Array
    starts: np.ndarray
    counts: np.ndarray

    def padded(self, cells: np.ndarray, fill: int) -> Array:
        """Some of the lists, as the rows of a matrix."""
        xp = namespace(self.places)
        steps = np.arange(max(self.counts[cells].max(), 1))
        inside = steps < self.counts[cells, None]
        index = np.where(inside, self.starts[cells, None] + steps, 0)
        found = xp.take(self.places, from_host(index.ravel(), self.places), axis=0)
        found = xp.reshape(xp.astype(found, from_host(steps, found).dtype), index.shape)
        return xp.where(from_host(inside, found), found, fill)


def _near_rows(x: Array, y: Array, near: Array) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """For each band of rows that has a near pair, its index and all its differences."""
    xp = namespace(x)
    n = x.shape[1]
    height = max(_GAPS // (near.shape[0] * math.prod(y.shape[1:])), 1)
    wanted = to_host(xp.any(near, axis=(0, 2)))
    wide = widest_float(x)
    for first in np.unique(np.flatnonzero(wanted) // height * height).tolist():
        index = slice(None), slice(first, min(first + height, n)), slice(None)
        yield index, xp.astype(x[index], wide)[:, :, None, :] - xp.astype(y, wide)[:, None, :, :]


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
        """Squared distances by one product, but by differences where under their row's ``near``."""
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
        x: Array, y: Array, costs: Array, weights: Array, near: Array, root: bool, to_columns: bool
    ) -> tuple[Array, Array]:
        """Part the gradient of ``<weights, costs>`` in ``x``, or in ``y`` if ``to_columns``.

        Gives the far pairs' weights on their squared distances, and the near pairs' gradient.
        ``weights`` may be overwritten.
        """
        xp = namespace(near)
        dtype = weights.dtype
        bar = xp.sqrt(near) if root else near
        chosen = xp.astype(costs, near.dtype, copy=False) < bar[:, :, None]
        if root:
            weights = ratio(weights, 2 * xp.astype(costs, dtype, copy=False))
        out = full((weights.shape[0], *(y if to_columns else x).shape[1:]), 0.0, weights)
        for index, gaps in _near_rows(x, y, chosen):
            factors = 2 * xp.where(chosen[index], weights[index], 0.0)
            terms = factors[..., None] * xp.astype(gaps, dtype)
            sums = xp.sum(terms, axis=1 if to_columns else 2)
            out = out - sums if to_columns else assign(out, index, sums)
        return xp.where(chosen, 0.0, weights), out

    @staticmethod
    def pull_far(weights: Array, own: Array, other: Array, near: Array, scale: Array) -> Array:
        """``2 Σ_j weights_ij (own_i - other_j) + near``, times each item's ``scale``."""
        xp = namespace(weights)
        far = 2 * (xp.sum(weights, axis=2, keepdims=True) * own - weights @ other)
        return (far + near) * xp.astype(scale, far.dtype)[:, None, None]

    @staticmethod
    def cityblock(x: Array, y: Array) -> Array:
        """The distances between clouds that are laid out as in `Points`."""
        xp = namespace(x)
        total = 0.0
        for gap in gaps_of(Points(x, y, False), slice(None)):
            total += xp.abs(gap)
        return total

    @staticmethod
    def cityblock_pull(x: Array, y: Array, weights: Array) -> Array:
        """The gradient of ``<weights, cityblock(x, y)>`` in ``x``."""
        xp = namespace(x)
        gaps = gaps_of(Points(x, y, False), slice(None))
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
        g, y = xp.concat([g, g[:1] - math.inf]), xp.concat([y, y[:, :1]], axis=1)
        starts = np.empty_like(parents)
        counts = np.empty_like(parents)
        found = []
        end = 0
        for some in similar_lengths(lists.counts[parents], _GAPS // cells.probes.shape[1]):
            places = lists.padded(parents[some], y.shape[1] - 1)
            probes, halves = (take(x, some) for x in cells)
            there = xp.permute_dims(gather_last(y, places), (1, 0, 2))
            square = sum(gap * gap for gap in gaps_of(Points(probes.mT, there, True), slice(None)))
            distances = square if squared else xp.sqrt(square)
            logits = gather_last(g, places)[:, None, :] - distances / reg
            bounds = logits - finite_or(xp.max(logits, axis=2, keepdims=True), 0.0)
            if not squared:
                bounds += 2 / reg * xp.sqrt(xp.vecdot(halves, halves))[:, None, None]
            elif xp.any(halves > 0):
                # Against the probe's best column, the logit is linear in the point.
                peaks = xp.argmax(logits, axis=2)
                for axis in range(y.shape[0]):
                    line = there[:, axis, :]
                    gaps = line[:, None, :] - xp.take_along_axis(line, peaks, axis=1)[:, :, None]
                    bounds += xp.abs(gaps) * (2 / reg * halves[:, axis, None, None])
            kept = xp.max(bounds, axis=1) > floor
            found.append(places[kept])
            counts[some] = to_host(xp.sum(xp.astype(kept, places.dtype), axis=1))
            starts[some] = end + np.cumsum(counts[some]) - counts[some]
            end = end + counts[some].sum()
        return xp.concat([*found, places[0, :1]]), starts, counts

    @staticmethod
    def add_at(sums: Array, places: Array, values: Array) -> Array:
        """``sums[:, places] += values``, for places that repeat. ``sums`` may be overwritten."""
        places = to_host(places)  # the Array API cannot scatter
        added = [np.bincount(places, row, sums.shape[1]) for row in to_host(values)]
        return sums + from_host(np.array(added), sums)


def similar_lengths(counts: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Groups of lists that need little padding, and have about ``most`` entries at most."""
    order = np.argsort(counts, kind="stable")
    ranked = np.maximum(counts[order], 1)
    first = 0
    while first < len(order):
        # Short groups may be padded more, since each group has its overhead.
        alike = np.searchsorted(ranked, 1.2 * ranked[first], "right") - first
        few = np.searchsorted(ranked[first:] * np.arange(1, len(order) - first + 1), most // 8)
        last = first + int(max(min(max(alike, few), most // ranked[first]), 1))
        yield np.sort(order[first:last])
        first = last
