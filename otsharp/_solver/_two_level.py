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
from collections.abc import Callable, Sequence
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
# Columns. Beyond so many, a pass takes a GPU far longer than waiting for the host's coarse solve.
_MOST_ON_DEVICE = 1 << 18

# What to add to the diagonal's step for a residual.
Precondition: TypeAlias = Callable[[Array], Array]


class Preconditioner(Protocol):
    name: str

    def damped(self, dampings: np.ndarray) -> Precondition:
        """Factor it, for each item's damping of S."""


def factorised(matrix: object) -> Callable[[np.ndarray], np.ndarray]:
    """A function that solves with this sparse, positive definite matrix."""
    from scipy.sparse.linalg import splu

    # SciPy has no sparse Cholesky. With a symmetric ordering and no pivoting, LU comes to the same.
    factor = splu(
        matrix,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return factor.solve


@functools.lru_cache(16)
def _hats(side: int, height: int) -> np.ndarray:
    """(side, blocks): each is 1 in the middle of its block, and falls to 0 at the next middles."""
    last_block = (side - 1) // height
    places = np.clip((np.arange(side) + 0.5) / height - 0.5, 0, last_block)
    return np.maximum(1 - abs(places[:, None] - np.arange(last_block + 1)), 0)


def _places_along(axis: int, sides: Sequence[int], like: Array) -> Array:
    """Each node's place along one axis of the grid, from its middle, in the shape of ``like``."""
    items = like.shape[0]
    line = np.arange(sides[axis]) - sides[axis] / 2
    later_axes = [1] * (len(sides) - axis - 1)
    places = np.broadcast_to(line.reshape(-1, *later_axes), (items, *sides))
    return from_host(places.reshape(items, -1).copy(), like)


class GridBlocks:
    """On a grid, where Rᵀ interpolates linearly between the middles of blocks of nodes.

    R S Rᵀ is taken to be a Laplacian between neighbouring blocks, which is a banded matrix. With x
    the nodes' places along an axis, ``x S(x) - S(x²) / 2`` is half of each node's links times their
    squared lengths. So two products for each axis give its weights.
    """

    name = "grid blocks"

    def __init__(
        self,
        backend: Backend,
        blocks: Blocks,
        marginal: Array,
        schur: Callable[[Array], Array],
    ) -> None:
        # R is the Kronecker product of one restriction for each axis.
        hats = [_hats(side, height) for side, height in zip(blocks.sides, blocks.heights)]
        restrictions = [hat.T for hat in hats]
        self._hats = [from_host(hat, marginal) for hat in hats]

        split_axes = [axis for axis, hat in enumerate(hats) if hat.shape[1] > 1]
        moments = []
        for axis in split_axes:
            places = _places_along(axis, blocks.sides, marginal)
            moments.append(places * schur(places) - schur(places * places) / 2)
        masses, *moments = fetched([marginal, *moments])
        self._masses = kronecker(restrictions, masses).ravel()
        self._scale = ratio(1.0, np.sqrt(self._masses))

        self._links: dict[int, np.ndarray] = {}  # by the stride from a block to its neighbour
        for axis, moment in zip(split_axes, moments):
            # The nodes between one middle and the next make up their link. The last block has none.
            hat = hats[axis]
            between = np.pad(hat[:, :-1] * hat[:, 1:] > 0, ((0, 0), (0, 1)))
            factors = list(restrictions)
            factors[axis] = between.T / blocks.heights[axis] ** 2
            links = kronecker(factors, np.maximum(moment, 0))
            stride = math.prod(later.shape[1] for later in hats[axis + 1 :])
            self._links[stride] = links.ravel()[:-stride]

        self._on_device = None
        items, m = marginal.shape
        if backend.coarse_solver and m <= _MOST_ON_DEVICE:
            from scipy import sparse

            restriction = functools.reduce(sparse.kron, map(sparse.csr_array, restrictions)).tocsr()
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
        if failed:
            return lambda residual: 0.0 * residual  # which leaves the diagonal's step alone
        if self._on_device:
            return self._on_device(factor)

        def precondition(residual: Array) -> Array:
            restricted = to_host(kronecker([hat.mT for hat in self._hats], residual))
            solution, _ = lapack.dpbtrs(factor, scale * restricted.ravel(), lower=1)
            step = (scale * solution).reshape(restricted.shape)
            return kronecker(self._hats, from_host(step, residual))

        return precondition


class Groups:
    """For one item, from what groups of rows send to groups of columns, taken as a plan itself."""

    name = "groups of leaves"

    def __init__(self, backend: Backend, flows: Flows) -> None:
        from scipy import sparse

        self._groups = flows.groups
        self._count = int(flows.groups.max()) + 1
        shape = flows.sources.max() + 1, self._count
        ends = flows.sources, flows.groups[flows.columns]
        plan = sparse.csr_array((flows.amounts, ends), shape=shape)
        # These are Pᵀ diag(a) P = Tᵀ diag(1 / a) T for that plan.
        links = plan.T @ (sparse.diags_array(ratio(1.0, plan.sum(axis=1))) @ plan)
        self._degrees = links.sum(axis=1)
        scale = sparse.diags_array(ratio(1.0, np.sqrt(self._degrees)))
        self._links = (scale @ links @ scale).tocsc()
        self._on_device: Callable[..., Precondition] | None = None
        if backend.coarse_solver and len(flows.groups) <= _MOST_ON_DEVICE:
            self._band_for(backend.coarse_solver)

    def _band_for(self, coarse_solver: Callable[..., Callable[..., Precondition] | None]) -> None:
        """Number the groups so that their strong links lie in a band (Cuthill and McKee 1969).

        The weak ones outside it become links from a group to itself, which keeps the degrees.
        """
        from scipy import sparse
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        order = reverse_cuthill_mckee(self._links > _STRONG, symmetric_mode=True)
        ranks = np.argsort(order)
        links = self._links.tocoo()
        rows = ranks[links.row]
        columns = ranks[links.col]
        width = int(np.max((rows - columns)[links.data > _STRONG], initial=0))

        outside = abs(rows - columns) > width
        # A link is scaled by the degrees of both its ends, so one that moves is scaled anew.
        rescaling = np.sqrt(ratio(self._degrees[links.col], self._degrees[links.row]))
        values = links.data * np.where(outside, rescaling, 1.0)
        columns = np.where(outside, rows, columns)
        lower = rows >= columns
        band_places = (rows - columns)[lower], columns[lower]  # in LAPACK's lower form
        self._bands = sparse.coo_array((values[lower], band_places), shape=(width + 1, self._count))

        m = len(self._groups)
        members = ranks[self._groups], np.arange(m)
        restriction = sparse.csr_array((np.ones(m), members), shape=(self._count, m))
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
            restricted = np.bincount(self._groups, to_host(residual)[0], self._count)
            step = scale * solve(scale * restricted)
            return from_host(step[None, self._groups], residual)

        return precondition
