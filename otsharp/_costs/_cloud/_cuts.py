"""Two ways to cut the pairs of two clouds into pieces. Each row is in one piece.

Vectors are (items, k, bins). Both cuts have the same methods, for piece number k:

    rows(v)(k), columns(v)(k)    a vector on the rows or the columns, as the piece has them
    entries(k)                   the piece's cost
    join(parts)                  the pieces' results for their rows, as one vector
    add(total, k, part), finish  the same for the columns, which pieces share

`Leaves` is the truncated kernel of Schmitzer (2019), with a k-d tree's leaves as its blocks.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from ..._backends import Cells, Lists, Triplets, similar_lengths
from ..._base.arrays import from_host, full, gather_last, namespace, precision, take, to_host
from ..._base.types import Array
from .._cost import Flows
from .._entries import Entries
from ._distances import Distances
from ._points import Cloud, Clouds
from ._tile import Tile
from ._tree import FAN, LEAF

_ROOM_FOR_PIECE = 1 << 26  # bytes of room for each unit of `_piece_scale`
_MOST_SCALE = 16  # the most times that a GPU's pieces are enlarged
_LEAST_TILE_ROWS = 16  # in a band that is a `Tile`, however many columns there are
_LEAST_BAND_ROWS = 32  # and in one that is `Distances`
_FEWEST_PIECES = 8  # that a CPU's lists are cut into, so that every thread has some
_SMALLEST_PIECE = 1 << 14  # listed columns, under which a piece is not cut for the threads' sake
_WEAK_FLOW = 1e-3  # of the mean flow. Weaker ones would only fill the preconditioner's factor
_MOST_GROUPS = 4096  # of columns in `Flows`, whose factor then takes less than a pass
_ROUNDINGS = 16  # of a distance, in the bound on a cell's logits
_PROBED_LEAVES = 14  # whose lists tell whether making all of them would pay


def _piece_scale(clouds: Clouds) -> int:
    """How much larger a GPU's pieces are, where there is room. Each takes its own launches."""
    if not clouds.backend.policy.waits:
        return 1
    return int(min(max(clouds.room(math.inf) // _ROOM_FOR_PIECE, 1), _MOST_SCALE))


class Bands:
    """Runs of rows against all columns."""

    def __init__(self, clouds: Clouds, cost_range: float, whole: bool) -> None:
        self._clouds, self._range = clouds, cost_range
        n, policy = clouds.x.size, clouds.backend.policy
        per_row = clouds.y.size * clouds.items / _piece_scale(clouds)
        if clouds.in_tiles:
            height = max(int(policy.tile_entries // per_row), _LEAST_TILE_ROWS)
        else:
            height = n if whole else max(int(policy.piece_entries // per_row), _LEAST_BAND_ROWS)
        self._bands = [slice(first, min(first + height, n)) for first in range(0, n, height)]
        self.count = len(self._bands)

    def entries(self, k: int, room: float = 0) -> Entries:
        clouds = self._clouds
        if self.count > 1:
            clouds = clouds._replace(x=Cloud(clouds.x.points[:, self._bands[k], :]))
        if clouds.in_tiles:
            return Tile(clouds, self._range)
        return clouds.differences(self._range, room)

    def rows(self, vectors: Array, fill: float = 0.0) -> Callable[[int], Array]:
        return lambda k: vectors[..., self._bands[k]]

    def columns(self, vectors: Array, fill: float = 0.0) -> Callable[[int], Array]:
        return lambda k: vectors

    def join(self, parts: Sequence[Array]) -> Array:
        return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts, axis=2)

    def add(self, total: Array | None, k: int, part: Array) -> Array:
        return part if total is None else total + part

    def finish(self, total: Array) -> Array:
        return total

    def placed(self, k: int, entries: Triplets) -> Triplets:
        """A piece's entries, at their places in the whole."""
        band = self._bands[k]
        items, rows = np.divmod(entries.rows, band.stop - band.start)
        return entries._replace(rows=items * self._clouds.x.size + band.start + rows)


def _piece(stack: Array, places: Sequence[Array], k: int) -> Array:
    """From a sorted (count, bins) stack, piece k's part as (leaves, count, places)."""
    return namespace(stack).permute_dims(gather_last(stack, places[k]), (1, 0, 2))


class Leaves:
    """Leaves of the rows' tree, each against the columns that matter to it. One item only.

    A piece is a batch of leaves whose lists are about as long, so any backend's primitives serve.
    """

    def __init__(self, clouds: Clouds, cost_range: float, lists: Lists) -> None:
        policy = clouds.backend.policy
        self._clouds = clouds
        self._range = cost_range
        self._x, self._y = clouds.x.tree, clouds.y.tree
        most = policy.piece_entries // LEAF * _piece_scale(clouds)
        if not policy.waits:
            most = min(most, max(int(lists.counts.sum()) // _FEWEST_PIECES, _SMALLEST_PIECE))

        # For each piece: its leaves, and the columns and the rows of each in the trees' order.
        like = self._x.points
        self._leaves = list(similar_lengths(lists.counts, most))
        self._places = [lists.padded(leaves, self._y.size) for leaves in self._leaves]
        self._rows = [from_host(x[:, None] * LEAF + np.arange(LEAF), like) for x in self._leaves]
        self.count = len(self._leaves)

        # Where each of the caller's rows is, once the pieces' results are laid end to end.
        leaf, place_in_leaf = np.divmod(self._x.ranks, LEAF)
        leaf_positions = np.argsort(np.concatenate(self._leaves))
        self._unsort = from_host(leaf_positions[leaf] * LEAF + place_in_leaf, like)

    @classmethod
    def within(
        cls, clouds: Clouds, cost_range: float, reg: float, g: Array, floor: float
    ) -> Self | None:
        """With every entry that is over ``exp(floor)`` of its row's largest, if those are few."""
        x, y = clouds.x.tree, clouds.y.tree
        # A box that holds a distant point compares distances whose rounding may exceed the floor.
        floor -= _ROUNDINGS * precision(g).eps * cost_range / reg
        sorted_g = y.sort(g[0, :], fill=-math.inf)
        squared = not clouds.metric.rooted
        every_column = from_host(np.arange(y.size, dtype=np.int32), g)

        def narrow(cells: Cells, parents: Lists, fan: int) -> Lists:
            """Each cell's list, out of that of the parent which ``fan`` cells share."""
            places, starts, counts = clouds.backend.clouds.narrow(
                y.points, sorted_g, reg, floor, squared, cells, parents, fan
            )
            return Lists(places, starts, counts)

        def from_all_columns(cells: Cells) -> Lists:
            zeros = np.zeros(cells.halves.shape[0], np.intp)
            return narrow(cells, Lists(every_column, starts=zeros, counts=zeros + y.size), fan=1)

        lists = from_all_columns(x.boxes[0])
        most = clouds.backend.policy.lists_share * y.size
        if lists.counts.mean() > most:
            # The largest boxes leave out too little, so see whether some leaves do better.
            count = x.leaves.halves.shape[0]
            sample = np.unique(np.linspace(0, count - 1, _PROBED_LEAVES).astype(int))
            cells = Cells(take(x.leaves.probes, sample), take(x.leaves.halves, sample))
            if from_all_columns(cells).counts.mean() > most:
                return None
        # Each level of boxes narrows its parents' lists, and last the points themselves do.
        for cells in x.boxes[1:]:
            lists = narrow(cells, lists, fan=FAN)
        return cls(clouds, cost_range, narrow(x.leaves, lists, fan=1))

    def entries(self, k: int, room: float = 0) -> Entries:
        x, y = _piece(self._x.points, self._rows, k), _piece(self._y.points, self._places, k)
        return Distances(self._clouds.backend, self._clouds.metric, x, y, self._range, room)

    def rows(self, vectors: Array, fill: float = 0.0) -> Callable[[int], Array]:
        return functools.partial(_piece, self._x.sort(vectors[0, ...], fill), self._rows)

    def columns(self, vectors: Array, fill: float = 0.0) -> Callable[[int], Array]:
        return functools.partial(_piece, self._y.sort(vectors[0, ...], fill), self._places)

    def join(self, parts: Sequence[Array]) -> Array:
        xp = namespace(parts[0])
        stack = xp.permute_dims(xp.concat(parts), (1, 0, 2))
        return gather_last(xp.reshape(stack, (1, stack.shape[0], -1)), self._unsort)

    def add(self, total: Array | None, k: int, part: Array) -> Array:
        xp = namespace(part)
        count = part.shape[1]
        total = full((count, self._y.size + 1), 0.0, part) if total is None else total
        flat = xp.reshape(xp.permute_dims(part, (1, 0, 2)), (count, -1))
        return self._clouds.backend.clouds.add_at(total, xp.reshape(self._places[k], (-1,)), flat)

    def finish(self, total: Array) -> Array:
        return self._y.unsort(total)[None, ...]

    def placed(self, k: int, entries: Triplets) -> Triplets:
        rows = self._leaves[k][entries.rows // LEAF] * LEAF + entries.rows % LEAF
        columns = to_host(self._places[k]).ravel()[entries.columns]
        real = rows < self._x.size
        return Triplets(
            self._x.order[rows[real]], self._y.order[columns[real]], entries.values[real]
        )

    def product_of(self, stored: Sequence[Array]) -> Callable[..., tuple[Array, Array]] | None:
        """The backend's own product with all the pieces' stored kernels, if it has one."""
        placed = self._clouds.backend.placed
        if placed is None:
            return None
        padding = [-1] * LEAF  # for the places that stand for no point
        like = self._x.points
        row_order = from_host(np.append(self._x.order, padding).astype(np.int32), like)
        column_order = from_host(np.append(self._y.order, padding).astype(np.int32), like)
        pieces = [
            (kernel, row_order[rows], column_order[columns])
            for kernel, rows, columns in zip(stored, self._rows, self._places)
        ]
        return placed(pieces, (self._x.size, self._y.size), True)

    def flows(self, sent: Sequence[Array]) -> Flows:
        """From what each piece's leaves send to their columns."""
        xp = namespace(sent[0])
        sources = [np.repeat(x, places.shape[1]) for x, places in zip(self._leaves, self._places)]
        places = to_host(xp.concat([xp.reshape(part, (-1,)) for part in self._places]))
        amounts = to_host(xp.concat([xp.reshape(part, (-1,)) for part in sent]))
        is_strong = amounts > _WEAK_FLOW * amounts.mean()
        group_size = max(LEAF, 1 << (self._y.size // _MOST_GROUPS).bit_length())
        return Flows(
            sources=np.concatenate(sources)[is_strong],
            columns=self._y.order[places[is_strong]],
            amounts=amounts[is_strong],
            groups=self._y.ranks // group_size,
        )
