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
_NARROW_BAND = 8  # times the root of the columns: up to this bandwidth, any loops factor cheaply
_LEAST_MASS = 1e-200  # added to each column's, so that the scaling to a unit diagonal is finite
_RIDGE = 1e-11  # on that diagonal, since the constant is a null direction
# The caller adds the diagonal's step. A tenth of it is enough to smooth, so the rest is taken back.
_DIAGONAL_TAKEN_BACK = 0.9


def shares_of(entries: Triplets, scaling: np.ndarray, least: float) -> Triplets:
    """The entries of P that are over ``least``, from those of the kernel."""
    values = entries.values * scaling.ravel()[entries.columns]
    values = ratio(values, np.bincount(entries.rows, values)[entries.rows])
    kept = np.flatnonzero(values > least)
    return Triplets(rows=entries.rows[kept], columns=entries.columns[kept], values=values[kept])


def _backbone(links: "coo_array", masses: np.ndarray) -> np.ndarray:
    """Which links to keep: the strongest spanning tree, and strong ones that add little fill."""
    from scipy.sparse import csgraph, csr_array

    # Older SciPy wants 32-bit indices here.
    first, second = (x.astype(np.int32) for x in links.coords)
    # The least spanning tree by rank is the strongest one, and its ranks say which links it has.
    order = np.argsort(-links.data)
    ranks = np.empty(len(order))
    ranks[order] = np.arange(1, len(order) + 1)
    ranked = csr_array((ranks, (first, second)), shape=links.shape)
    tree = csgraph.minimum_spanning_tree(ranked, overwrite=True)
    in_tree = order[tree.data.astype(int) - 1]

    strengths = links.data / np.minimum(masses[first], masses[second])
    strengths[in_tree] = math.inf
    kept = strengths > _STRONG
    most = tree.nnz + _LOOPS
    if kept.sum() > most:
        graph = csr_array((ranks[kept], (first[kept], second[kept])), shape=links.shape)
        # A narrow band, as of a surface, shows that many loops will still factor cheaply.
        places = np.argsort(csgraph.reverse_cuthill_mckee(graph))
        bandwidth = abs(places[first[kept]] - places[second[kept]]).max()
        if bandwidth > _NARROW_BAND * len(masses) ** 0.5:
            return np.argpartition(-strengths, most)[:most]
    return np.flatnonzero(kept)


class SparseFactor:
    """For a plan whose rows have a few entries each: those of P in ``shares``."""

    name = "sparse factor"

    def __init__(self, shares: Triplets, row_masses: np.ndarray, marginal: Array) -> None:
        from scipy import sparse

        self._marginal = marginal
        self._masses = to_host(marginal).ravel() + _LEAST_MASS
        self._reached = self._masses > _LEAST_MASS
        # The links are the upper triangle of rootᵀ root, where root = diag(√a) P.
        starts = np.searchsorted(shares.rows, np.arange(len(row_masses) + 1))
        values = shares.values * np.sqrt(row_masses)[shares.rows]
        shape = len(row_masses), len(self._masses)
        root = sparse.csr_array((values, shares.columns, starts), shape=shape)
        links = sparse.triu(root.T @ root, k=1, format="coo")
        kept = _backbone(links, self._masses)
        self._ends = [end[kept] for end in links.coords]
        self._links = links.data[kept]

    def damped(self, dampings: np.ndarray) -> Precondition:
        from scipy import sparse

        first, second = self._ends
        size = len(self._masses)
        damping = np.repeat(dampings, size // len(dampings))
        links = self._links * (1 - damping[first])
        degrees = np.bincount(first, links, size) + np.bincount(second, links, size)

        # The damped Laplacian, scaled on both sides by the inverse roots of the masses.
        scale = self._masses**-0.5
        diagonal = degrees / self._masses + damping + _RIDGE
        off_diagonal = -links * scale[first] * scale[second]
        every = np.arange(size)
        values = np.concatenate([diagonal, off_diagonal, off_diagonal])
        rows = np.concatenate([every, first, second])
        columns = np.concatenate([every, second, first])
        solve = factorised(sparse.csc_array((values, (rows, columns)), shape=(size, size)))

        def precondition(residual: Array) -> Array:
            # A column that the kernel has dropped has no equation, whatever its residual.
            step = scale * solve(scale * to_host(residual).ravel() * self._reached)
            step = step.reshape(residual.shape)
            # Remove the constant, which only the ridge keeps finite.
            step = step - np.vecdot(step, self._masses.reshape(residual.shape))[:, None]
            diagonal_step = ratio(residual, self._marginal)
            return from_host(step, residual) - diagonal_step * _DIAGONAL_TAKEN_BACK

        return precondition
