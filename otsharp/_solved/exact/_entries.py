"""Work on the entries of a finished plan, on the host."""

import numpy as np

from ..._base.types import Pair
from ._forest import Entries

_LAST = 1 << 62  # a key that sorts after every pair's


def at(values: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Each item's values at its own bins."""
    return values[np.arange(len(values))[:, None], bins]


def summed_into(size: int, bins: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Each item's (arcs, k) terms added up by their ``bins``, as (items, size, k)."""
    items, _, k = terms.shape
    places = (bins + size * np.arange(items)[:, None])[:, :, None] * k + np.arange(k)
    return np.bincount(places.ravel(), terms.ravel(), items * size * k).reshape(items, size, k)


def between(arcs: Entries, bins: Pair[int]) -> Entries:
    """An arc that leaves these bins, for a border, becomes one of no mass between the first two."""
    is_inside = (arcs.rows < bins.rows) & (arcs.columns < bins.columns)
    return Entries(*(np.where(is_inside, part, 0) for part in arcs))


def in_order(arcs: Entries, bins: Pair[int]) -> np.ndarray:
    """The flat index of n + m - 1 of the arcs: those with mass first, row by row."""
    keys = np.where(arcs.masses > 0, arcs.rows * bins.columns + arcs.columns, _LAST)
    firsts = np.arange(0, keys.size, keys.shape[1])[:, None]
    return keys.argsort(axis=1, kind="stable")[:, : sum(bins) - 1] + firsts
