"""A correction on groups of near columns, for a plan that only links near points.

The Schur complement is then like a diffusion, whose smooth errors the diagonal alone removes
slowly. They are solved for on the groups, by a sparse factor on the host.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from .._base import Array, from_host, ratio, to_host
from .._costs import Blocks, Flows

_STIFFER = 2.5  # about how much taking rows and columns by groups overstates their links
_RIDGE = 1e-7


Correct: TypeAlias = Callable[[Array], Array]  # what to add to the diagonal's step for a residual


class BlockCorrection:
    """On a grid. One product for each axis finds the links between neighbouring blocks."""

    def __init__(self, blocks: Blocks, marginal: Array, schur: Callable[[Array], Array]) -> None:
        (sides, heights, reaches), items = blocks, marginal.shape[0]
        places = [np.arange(side) // height for side, height in zip(sides, heights)]
        counts = [int(own[-1]) + 1 for own in places]
        within = np.ravel_multi_index(np.ix_(*places), counts).ravel()
        self._groups = within + math.prod(counts) * np.arange(items)[:, None]
        self._masses = self._summed(to_host(marginal))
        self._links: dict[int, np.ndarray] = {}  # by how far on the neighbour is
        for axis in (k for k, count in enumerate(counts) if count > 1):
            shape = [-1 if k == axis else 1 for k in range(len(sides))]

            def everywhere(values: np.ndarray, shape: list[int] = shape) -> np.ndarray:
                return np.broadcast_to(values.reshape(shape), sides).ravel()

            odd = np.tile(everywhere(places[axis] % 2 * 1.0), (items, 1))
            crossing = abs(to_host(schur(from_host(odd, marginal))))
            # What crosses from the far half of a block goes to the next, and the rest to the last.
            far = everywhere(np.arange(sides[axis]) % heights[axis] >= heights[axis] // 2)
            stride, inner = (
                math.prod(counts[axis + 1 :]),
                everywhere(places[axis] < counts[axis] - 1),
            )
            onward, back = self._summed(crossing * (far & inner)), self._summed(crossing * ~far)
            stiffer = max(0.8 * heights[axis] / reaches[axis], 1)
            self._links[stride] = np.sqrt(onward[:-stride] * back[stride:]) / stiffer

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._groups.ravel(), values.ravel())

    def damped(self, damping: np.ndarray) -> Correct:
        from scipy.linalg import lapack

        damping = np.repeat(damping, len(self._masses) // len(damping))
        scale = ratio(1.0, np.sqrt(self._masses))
        bands = np.zeros((max(self._links) + 1, len(scale)), order="F")
        bands[0] = damping + _RIDGE
        for stride, links in self._links.items():
            links = links * (1 - damping[stride:])
            bands[0, stride:] += links * scale[stride:] ** 2
            bands[0, :-stride] += links * scale[:-stride] ** 2
            bands[stride, :-stride] = -links * scale[stride:] * scale[:-stride]
        factor, failed = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)

        def correct(residual: Array) -> Array:
            found = lapack.dpbtrs(factor, scale * self._summed(to_host(residual)), lower=1)[0]
            return from_host((scale * found).take(self._groups), residual)

        return (lambda residual: 0.0 * residual) if failed else correct


class CoarseCorrection:
    """From the flows of one item."""

    def __init__(self, flows: Flows) -> None:
        from scipy import sparse

        self._groups, self._count = flows.groups, int(flows.groups.max()) + 1
        shape = flows.sources.max() + 1, self._count
        sent = sparse.csr_array(
            (flows.amounts, (flows.sources, flows.groups[flows.columns])), shape
        )
        links = sent.T @ (sparse.diags_array(ratio(1.0, sent.sum(axis=1))) @ sent)
        self._degrees = links.sum(axis=1)
        scale = sparse.diags_array(ratio(1.0, np.sqrt(self._degrees)))
        self._links = (scale @ links @ scale).tocsc()

    def damped(self, dampings: np.ndarray) -> Correct:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        damping = float(dampings[0])
        share, scale = (1 - damping) / _STIFFER, ratio(1.0, np.sqrt(self._degrees))
        matrix = (share + damping + _RIDGE) * sparse.eye_array(self._count) - share * self._links
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0,
            "options": {"SymmetricMode": True},
        }
        factor = splu(matrix.tocsc(), **options)

        def correct(residual: Array) -> Array:
            summed = np.bincount(self._groups, to_host(residual)[0], self._count)
            return from_host((scale * factor.solve(scale * summed))[None, self._groups], residual)

        return correct
