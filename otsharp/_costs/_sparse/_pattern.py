"""Which pairs a sparse cost lists, on the host. Its *entries* keep the order that they came in."""

from typing import NamedTuple

import numpy as np

from ..._backends import along_runs
from ..._base.caching import cached_property
from ..._base.types import ROWS, Pair, Side

_GROUP = 2.0  # columns in a group, over those in a row: a few hops across
_MOST_GROUPS = 8192  # which a sparse factor takes in a fraction of a second, in 3-D too
_HUB = 100  # times the usual number of a bin's pairs
_MOST_ROUNDS = 30  # of growing the groups. Bins that none has reached by then join the first
_MOST_NEIGHBOURS = 30  # of a group, on average. With more the graph has no geometry, and mixes fast


class SortedPairs(NamedTuple):
    """The entries bin by bin of one side, as the backends' `Runs` take them."""

    starts: np.ndarray  # where each bin's run begins, like CSR's `indptr`
    heads: np.ndarray  # each entry's bin on the other side, like CSR's `indices`
    order: np.ndarray | None  # the entry at each place, unless they are in order already

    @property
    def tails(self) -> np.ndarray:
        """Each entry's bin on this side."""
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))


class Pattern:
    """Its ``ends`` are each entry's row and column, as int32."""

    def __init__(self, ends: Pair[np.ndarray], shape: Pair[int]) -> None:
        self.ends = ends
        self.shape = shape
        self.count = len(ends.rows)
        self._sorted: dict[Side, SortedPairs] = {}
        self._groups: dict[Side, np.ndarray | None] = {}

    def __hash__(self) -> int:
        return hash((self.shape, self.count))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern) or self.shape != other.shape:
            return False
        return self is other or all(map(np.array_equal, self.ends, other.ends))

    def by(self, side: Side) -> SortedPairs:
        """The entries, sorted by their bin on this side. Any that repeat come out as one."""
        if side not in self._sorted:
            self._sorted[side] = self._sort(side)
        return self._sorted[side]

    def _sort(self, side: Side) -> SortedPairs:
        from scipy.sparse import csr_array

        tails, heads = self.ends.oriented(side)
        shape = self.shape.oriented(side)
        same_tail = tails[1:] == tails[:-1]
        ascends = (tails[1:] > tails[:-1]) | (same_tail & (heads[1:] > heads[:-1]))
        if ascends.all():
            starts = np.searchsorted(tails, np.arange(shape.rows + 1, dtype=tails.dtype))
            return SortedPairs(starts=starts, heads=heads, order=None)
        # SciPy does the sorting, of a matrix whose values are the entries' numbers.
        matrix = csr_array((np.arange(self.count), (tails, heads)), shape)
        return SortedPairs(
            starts=matrix.indptr.astype(np.int64),
            heads=matrix.indices.astype(np.int32),
            order=matrix.data,
        )

    @cached_property
    def _keys(self) -> np.ndarray:
        by_row = self.by(ROWS)
        return by_row.tails.astype(np.int64) * self.shape.columns + by_row.heads

    def entries_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The number of each pair's entry, or -1 where the pair is not listed."""
        keys = rows.astype(np.int64) * self.shape.columns + columns
        places = np.minimum(np.searchsorted(self._keys, keys), self.count - 1)
        order = self.by(ROWS).order
        entries = places if order is None else order[places]
        return np.where(self._keys[places] == keys, entries, -1)

    def bordered(self) -> "Pattern":
        """With each row's pair with a new column, and then each column's with a new row."""
        n, m = self.shape
        rows = np.concatenate([self.ends.rows, np.arange(n), np.full(m, n)], dtype=np.int32)
        columns = np.concatenate([self.ends.columns, np.full(n, m), np.arange(m)], dtype=np.int32)
        return Pattern(ends=Pair(rows, columns), shape=Pair(n + 1, m + 1))

    def groups(self, side: Side) -> np.ndarray | None:
        """For each bin, its group of bins a few hops apart. None unless those form a mesh."""
        if side not in self._groups:
            self._groups[side] = self._grow(side)
        return self._groups[side]

    def _grow(self, side: Side) -> np.ndarray | None:
        """From random seeds, a hop at a time: the aggregation of algebraic multigrid."""
        this_side, other = self.by(side), self.by(side.other)
        size = self.shape.on(side)
        # A bin that is paired with most others, like a partial problem's border, leaves no mesh.
        if max(np.diff(x.starts).max() for x in (this_side, other)) > _HUB * self.count / size:
            return None
        count = int(min(size * size / (_GROUP * self.count), size / 4, _MOST_GROUPS)) + 1
        groups = np.full(size, -1, np.int16)
        groups[np.random.default_rng(0).choice(size, count, replace=False)] = np.arange(count)
        for _ in range(_MOST_ROUNDS):
            across = along_runs(np.maximum, groups[other.heads], other.starts, -1)
            reached = along_runs(np.maximum, across[this_side.heads], this_side.starts, -1)
            joins = (groups < 0) & (reached >= 0)
            if not joins.any():
                break
            groups[joins] = reached[joins]
        links = np.zeros((count + 1, count + 1), bool)
        links[np.repeat(groups, np.diff(this_side.starts)), across[this_side.heads]] = True
        is_mesh = np.count_nonzero(links) < min(_MOST_NEIGHBOURS, count / 4) * count
        return np.maximum(groups, 0).astype(np.int64) if is_mesh else None
