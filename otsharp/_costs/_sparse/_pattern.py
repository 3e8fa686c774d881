"""Which pairs a sparse cost lists, on the host. Its *entries* keep the order that they came in."""

from typing import NamedTuple

import numpy as np

from ..._backends import along_runs
from ..._base.caching import cached_property
from ..._base.types import COLUMNS, ROWS, Pair, Side

_GROUP = 2.0  # columns in a group, over those in a row: a few hops across
_MOST_GROUPS = 8192  # which a sparse factor takes in a fraction of a second, in 3-D too
_HUB = 100  # times the usual number of a bin's pairs
_MOST_ROUNDS = 30  # of growing the groups. Bins that none has reached by then join the first
_MOST_NEIGHBOURS = 30  # of a group, on average. With more the graph has no geometry, and mixes fast


class Sorted(NamedTuple):
    """The entries bin by bin of one side, as the backends' `Runs` take them."""

    starts: np.ndarray
    heads: np.ndarray
    order: np.ndarray | None  # the entry at each place, unless they are in order already

    @property
    def tails(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))


class Pattern:
    """Its ``ends`` are each entry's row and column, as int32."""

    def __init__(self, ends: Pair[np.ndarray], shape: Pair[int]) -> None:
        self.ends, self.shape, self.count = ends, shape, len(ends.rows)
        self._sorted: dict[Side, Sorted] = {}
        self._groups: dict[Side, np.ndarray | None] = {}

    def __hash__(self) -> int:
        return hash((self.shape, self.count))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pattern) or self.shape != other.shape:
            return False
        return self is other or all(map(np.array_equal, self.ends, other.ends))

    def by(self, side: Side) -> Sorted:
        """Entries that repeat come out as one."""
        if side not in self._sorted:
            self._sorted[side] = self._sort(side)
        return self._sorted[side]

    def _sort(self, side: Side) -> Sorted:
        from scipy.sparse import csr_array

        (own, other), shape = self.ends.oriented(side), self.shape.oriented(side)
        level = own[1:] == own[:-1]
        if ((own[1:] > own[:-1]) | (level & (other[1:] > other[:-1]))).all():
            return Sorted(
                np.searchsorted(own, np.arange(shape[0] + 1, dtype=own.dtype)), other, None
            )
        found = csr_array((np.arange(self.count), (own, other)), shape)
        return Sorted(found.indptr.astype(np.int64), found.indices.astype(np.int32), found.data)

    @cached_property
    def _keys(self) -> np.ndarray:
        by_row = self.by(ROWS)
        return by_row.tails.astype(np.int64) * self.shape.columns + by_row.heads

    def entries_at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Or -1 where a pair is not listed."""
        keys, order = rows.astype(np.int64) * self.shape.columns + columns, self.by(ROWS).order
        places = np.minimum(np.searchsorted(self._keys, keys), self.count - 1)
        return np.where(self._keys[places] == keys, places if order is None else order[places], -1)

    def bordered(self) -> "Pattern":
        """With each row's pair with a new column, and then each column's with a new row."""
        n, m = self.shape
        rows = self.ends.rows, np.arange(n), np.full(m, n)
        columns = self.ends.columns, np.full(n, m), np.arange(m)
        ends = (np.concatenate(x, dtype=np.int32) for x in (rows, columns))
        return Pattern(Pair(*ends), Pair(n + 1, m + 1))

    def groups(self, side: Side) -> np.ndarray | None:
        """For each bin, its group of bins a few hops apart. None unless those form a mesh."""
        if side not in self._groups:
            self._groups[side] = self._grow(side)
        return self._groups[side]

    def _grow(self, side: Side) -> np.ndarray | None:
        """From random seeds, a hop at a time: the aggregation of algebraic multigrid."""
        own, other = self.by(side), self.by(COLUMNS if side is ROWS else ROWS)
        size = self.shape.on(side)
        # A bin that is paired with most others, like a partial problem's border, leaves no mesh.
        if max(np.diff(x.starts).max() for x in (own, other)) > _HUB * self.count / size:
            return None
        count = int(min(size * size / (_GROUP * self.count), size / 4, _MOST_GROUPS)) + 1
        groups = np.full(size, -1, np.int16)
        groups[np.random.default_rng(0).choice(size, count, replace=False)] = np.arange(count)
        for _ in range(_MOST_ROUNDS):
            across = along_runs(np.maximum, groups[other.heads], other.starts, -1)
            reached = along_runs(np.maximum, across[own.heads], own.starts, -1)
            if not (joining := (groups < 0) & (reached >= 0)).any():
                break
            groups[joining] = reached[joining]
        links = np.zeros((count + 1, count + 1), bool)
        links[np.repeat(groups, np.diff(own.starts)), across[own.heads]] = True
        meshed = np.count_nonzero(links) < min(_MOST_NEIGHBOURS, count / 4) * count
        return np.maximum(groups, 0).astype(np.int64) if meshed else None
