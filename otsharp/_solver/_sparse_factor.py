"""Precondition the Schur complement by a sparse factor on the host, at a very small reg.

The complement is the Laplacian of the graph on the columns whose links are Pᵀ diag(a) P. Where each
row sends its mass to a few columns, that graph is nearly a tree. The Laplacian of its heaviest
spanning tree and a few more strong links factors with almost no fill, and is close to it (Vaidya's
support graph: Chen and Toledo 2003).
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._backends import Triplets
from .._base.arrays import from_host, ratio, to_host
from .._base.types import Array
from ._two_level import Precondition, factorised

if TYPE_CHECKING:
    from scipy.sparse import coo_array

_STRONG = 3e-3  # of the lighter end's mass, from which a link is worth its fill
_LOOPS = 400  # links beyond a tree, in a graph that has no small separators


def shares_of(entries: Triplets, scaling: np.ndarray, least: float) -> Triplets:
    """The entries of P."""
    values = entries.values * scaling.ravel()[entries.columns]
    values = ratio(values, np.bincount(entries.rows, values)[entries.rows])
    kept = np.flatnonzero(values > least)
    return Triplets(entries.rows[kept], entries.columns[kept], values[kept])


def _backbone(links: "coo_array", masses: np.ndarray) -> np.ndarray:
    """Which links to keep: the strongest spanning tree, and strong ones that add little fill."""
    from scipy.sparse import csgraph, csr_array

    # Older SciPy wants 32-bit indices here.
    first, second = (x.astype(np.int32) for x in links.coords)
    order = np.argsort(-links.data)
    ranks = np.empty(len(order))
    ranks[order] = np.arange(1, len(order) + 1)
    tree = csgraph.minimum_spanning_tree(csr_array((ranks, (first, second)), links.shape), True)
    strengths = links.data / np.minimum(masses[first], masses[second])
    strengths[order[tree.data.astype(int) - 1]] = math.inf
    kept = strengths > _STRONG
    most = tree.nnz + _LOOPS
    if kept.sum() > most:
        graph = csr_array((ranks[kept], (first[kept], second[kept])), links.shape)
        # A narrow band, as of a surface, shows that many loops will still factor cheaply.
        places = np.argsort(csgraph.reverse_cuthill_mckee(graph))
        if abs(places[first[kept]] - places[second[kept]]).max() > 8 * len(masses) ** 0.5:
            return np.argpartition(-strengths, most)[:most]
    return np.flatnonzero(kept)


class SparseFactor:
    """For a plan whose rows have a few entries each: those of P in ``shares``."""

    name = "sparse factor"

    def __init__(self, shares: Triplets, masses: np.ndarray, marginal: Array) -> None:
        from scipy import sparse

        self._marginal = marginal
        self._masses = to_host(marginal).ravel() + 1e-200
        self._reached = self._masses > 1e-200
        starts = np.searchsorted(shares.rows, np.arange(len(masses) + 1))
        roots = shares.values * np.sqrt(masses)[shares.rows]
        half = sparse.csr_array((roots, shares.columns, starts), (len(masses), len(self._masses)))
        links = sparse.triu(half.T @ half, 1, "coo")
        kept = _backbone(links, self._masses)
        self._ends = [x[kept] for x in links.coords]
        self._links = links.data[kept]

    def damped(self, dampings: np.ndarray) -> Precondition:
        from scipy import sparse

        first, second = self._ends
        size = len(self._masses)
        damping = np.repeat(dampings, size // len(dampings))
        scale = self._masses**-0.5
        links = self._links * (1 - damping[first])
        every = np.arange(size)
        degrees = np.bincount(first, links, size) + np.bincount(second, links, size)
        across = -links * scale[first] * scale[second]
        values = np.concatenate([degrees / self._masses + damping + 1e-11, across, across])
        places = np.concatenate([every, first, second]), np.concatenate([every, second, first])
        solve = factorised(sparse.csc_array((values, places), (size, size)))

        def precondition(residual: Array) -> Array:
            # A column that the kernel has dropped has no equation, whatever its residual.
            found = scale * solve(scale * to_host(residual).ravel() * self._reached)
            # Without the constant, which only the ridge keeps finite.
            found, masses = (x.reshape(residual.shape) for x in (found, self._masses))
            found = found - np.vecdot(found, masses)[:, None]
            # The caller adds the diagonal's step, of which a tenth is enough to smooth.
            return from_host(found, residual) - ratio(residual, self._marginal) * 0.9

        return precondition
