"""Two-level preconditioners, for a plan that links only near bins.

The Schur complement S is then like a diffusion, whose smooth errors its diagonal D removes slowly.
With R (groups, m) summing over groups of near columns, the additive two-level preconditioner is

    D⁻¹ + Rᵀ (R S Rᵀ)⁻¹ R        (Toselli and Widlund 2005, chapter 3)

Forming R S Rᵀ would take a pass for each group, so each class here estimates it, and factors it on
the host. A GPU then gets the factor, so that no step waits. An estimate costs passes but no
accuracy.
"""

import functools
import math
from collections.abc import Callable
from typing import Protocol, TypeAlias

import numpy as np

from .._backends import Backend
from .._base.arrays import from_host, kronecker, ratio, to_host
from .._base.fetcher import fetched
from .._base.types import Array
from .._costs import Blocks, Flows

_STIFFER = 2.5  # about how much taking rows and columns by groups overstates their links
_RIDGE = 1e-7  # on a unit diagonal, since the constant is a null direction
_STRONG = 0.02  # a link, on a unit diagonal, that a band must hold
_ON_DEVICE = (
    1 << 18
)  # columns, beyond which a pass takes a GPU far longer than waiting for the host

# What to add to the diagonal's step for a residual.
Precondition: TypeAlias = Callable[[Array], Array]


class Preconditioner(Protocol):
    name: str

    def damped(self, dampings: np.ndarray) -> Precondition:
        """Factor it, for each item's damping of S."""


def factorised(matrix: object) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with a sparse, positive definite matrix."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(matrix, "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options=options).solve


@functools.lru_cache(16)
def _hats(side: int, height: int) -> np.ndarray:
    """(side, blocks): each is 1 in the middle of its block, and falls to 0 at the next middles."""
    places = np.clip((np.arange(side) + 0.5) / height - 0.5, 0, (side - 1) // height)
    return np.maximum(1 - abs(places[:, None] - np.arange((side - 1) // height + 1)), 0)


class GridBlocks:
    """On a grid, where Rᵀ interpolates linearly between the middles of blocks of nodes.

    R S Rᵀ is taken to be a Laplacian between neighbouring blocks, which is a banded matrix. With x
    the nodes' places along an axis, ``x S(x) - S(x²) / 2`` is half of each node's links times their
    squared lengths. So two products for each axis give its weights.
    """

    name = "grid blocks"

    def __init__(
        self, backend: Backend, blocks: Blocks, marginal: Array, schur: Callable[[Array], Array]
    ) -> None:
        sides, heights = blocks
        items = marginal.shape[0]
        hats = [_hats(*sizes) for sizes in zip(sides, heights)]
        self._hats, gathers = [from_host(x, marginal) for x in hats], [x.T for x in hats]
        long, wanted = [axis for axis, own in enumerate(hats) if own.shape[1] > 1], [marginal]
        for axis in long:
            line = np.arange(sides[axis]) - sides[axis] / 2
            along = line[(..., *[None] * (len(sides) - axis - 1))]
            places = np.broadcast_to(along, (items, *sides))
            places = from_host(places.reshape(items, -1).copy(), marginal)
            wanted.append(places * schur(places) - schur(places * places) / 2)
        masses, *all_moments = fetched(wanted)
        self._masses = kronecker(gathers, masses).ravel()
        self._scale = ratio(1.0, np.sqrt(self._masses))
        self._links: dict[int, np.ndarray] = {}  # by how far on the neighbour is
        for axis, moments in zip(long, all_moments):
            own = hats[axis]
            # The nodes between one middle and the next make up their link.
            between = np.pad(own[:, :-1] * own[:, 1:] > 0, ((0, 0), (0, 1))).T / heights[axis] ** 2
            factors = [*gathers[:axis], between, *gathers[axis + 1 :]]
            links = kronecker(factors, np.maximum(moments, 0))
            stride = math.prod(x.shape[1] for x in hats[axis + 1 :])
            self._links[stride] = links.ravel()[:-stride]
        self._on_device = None
        if backend.coarse_solver and marginal.shape[1] <= _ON_DEVICE:
            from scipy import sparse

            restriction = functools.reduce(sparse.kron, map(sparse.csr_array, gathers)).tocsr()
            restriction.eliminate_zeros()
            scale = self._scale.reshape(items, -1)
            self._on_device = backend.coarse_solver(restriction, scale, max(self._links))

    def damped(self, dampings: np.ndarray) -> Precondition:
        from scipy.linalg import lapack

        damping = np.repeat(dampings, len(self._masses) // len(dampings))
        scale = self._scale
        bands = np.zeros((max(self._links) + 1, len(scale)), order="F")  # LAPACK's lower form
        bands[0] = damping + _RIDGE
        for stride, links in self._links.items():
            links = links * (1 - damping[stride:])
            bands[0, stride:] += links * scale[stride:] ** 2
            bands[0, :-stride] += links * scale[:-stride] ** 2
            bands[stride, :-stride] = -links * scale[stride:] * scale[:-stride]
        factor, failed = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
        if self._on_device and not failed:
            return self._on_device(factor)

        def precondition(residual: Array) -> Array:
            summed = to_host(kronecker([hat.mT for hat in self._hats], residual))
            found = scale * lapack.dpbtrs(factor, scale * summed.ravel(), lower=1)[0]
            return kronecker(self._hats, from_host(found.reshape(summed.shape), residual))

        return (lambda residual: 0.0 * residual) if failed else precondition


class Groups:
    """For one item, from what groups of rows send to groups of columns, taken as a plan itself."""

    name = "groups of leaves"

    def __init__(self, backend: Backend, flows: Flows) -> None:
        from scipy import sparse

        self._groups = flows.groups
        self._count = int(flows.groups.max()) + 1
        shape = flows.sources.max() + 1, self._count
        ends = flows.sources, flows.groups[flows.columns]
        sent = sparse.csr_array((flows.amounts, ends), shape)
        links = sent.T @ (sparse.diags_array(ratio(1.0, sent.sum(axis=1))) @ sent)
        self._degrees = links.sum(axis=1)
        scale = sparse.diags_array(ratio(1.0, np.sqrt(self._degrees)))
        self._links = (scale @ links @ scale).tocsc()
        self._on_device: Callable[..., Precondition] | None = None
        if backend.coarse_solver and len(flows.groups) <= _ON_DEVICE:
            self._band_for(backend.coarse_solver)

    def _band_for(self, coarse_solver: Callable[..., Callable[..., Precondition] | None]) -> None:
        """Number the groups so that their strong links lie in a band (Cuthill and McKee 1969).

        The weak ones outside it become links from a group to itself, which keeps the degrees.
        """
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order = reverse_cuthill_mckee(self._links > _STRONG, symmetric_mode=True)
        ranks, m, links = np.argsort(order), len(self._groups), self._links.tocoo()
        rows, columns = ranks[links.row], ranks[links.col]
        width = int(np.max((rows - columns)[links.data > _STRONG], initial=0))
        far = abs(rows - columns) > width
        factors = np.sqrt(ratio(self._degrees[links.col], self._degrees[links.row]))
        values, columns = links.data * np.where(far, factors, 1.0), np.where(far, rows, columns)
        lower = rows >= columns
        bands = values[lower], ((rows - columns)[lower], columns[lower])
        self._bands = sparse.coo_array(bands, (width + 1, self._count))
        places = ranks[self._groups], np.arange(m)
        restriction = sparse.csr_array((np.ones(m), places), (self._count, m))
        scale = ratio(1.0, np.sqrt(self._degrees))[None, order]
        self._on_device = coarse_solver(restriction, scale, width)

    def damped(self, dampings: np.ndarray) -> Precondition:
        from scipy import sparse
        from scipy.linalg import lapack

        damping = float(dampings[0])
        share = (1 - damping) / _STIFFER
        if self._on_device:
            bands = -share * self._bands.toarray(order="F")
            bands[0] += share + damping + _RIDGE
            factor, failed = lapack.dpbtrf(bands, lower=1, overwrite_ab=1)
            if not failed:
                return self._on_device(factor)
        scale = ratio(1.0, np.sqrt(self._degrees))
        matrix = (share + damping + _RIDGE) * sparse.eye_array(self._count) - share * self._links
        solve = factorised(matrix.tocsc())

        def precondition(residual: Array) -> Array:
            summed = np.bincount(self._groups, to_host(residual)[0], self._count)
            return from_host((scale * solve(scale * summed))[None, self._groups], residual)

        return precondition
