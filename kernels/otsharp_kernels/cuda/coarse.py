"""The coarse step of a two-level preconditioner, on the device, so that the host need not wait.

A banded Cholesky factor L has square blocks D on its diagonal, and E under it. Substituting entry
by entry would leave a GPU idle, so each block's step is one small matrix product:

    forwards    y[k] = D[k]⁻¹ (r[k] - E[k] y[k-1])
    backwards   x[k] = D[k]⁻ᵀ (y[k] - E[k+1]ᵀ x[k+1])
"""

from collections.abc import Callable
from typing import NamedTuple

import cupy
import numpy as np

from .._types import Array, Value
from ._tiles import contiguous, over
from .device import launch

_WIDEST_BAND = 256  # as in coarse.cu
_THREADS = 512  # as in coarse.cu
_LEAST_BAND = 32  # so that a narrow band takes few steps
_PARTS = 16  # blocks that share an item's R
_MOST_NUMBERS = 1 << 21  # in all the steps, which the host must make for each damping


def _steps(factor: np.ndarray, items: int, band: int, count: int) -> np.ndarray:
    """The matrices of all the steps, as (items, 2 count, band, 2 band).

    The ``factor`` is in LAPACK's lower form, with one item after another.
    """
    groups = factor.shape[1] // items
    stored = len(factor)
    padded = np.zeros((items, count * band, 2 * band + 1))
    padded[:, :, 0] = 1
    padded[:, :groups, :stored] = factor.T.reshape(items, groups, stored)
    # Reading rows one shorter moves each to its place: a row of blocks [Dᵀ Eᵀ] of Lᵀ.
    flat = padded.reshape(items, count, -1)[..., : 2 * band * band]
    upper, beside = np.split(flat.reshape(items, count, band, 2 * band), 2, axis=3)
    inverse = np.linalg.inv(upper)
    forwards = np.concatenate([-inverse.mT @ np.roll(beside, 1, axis=1).mT, inverse.mT], axis=3)
    backwards = np.concatenate([inverse, -inverse @ beside], axis=3)[:, ::-1]
    return np.concatenate([forwards, backwards], axis=1)


# Each of these three is a run of the kernels' parameters, in their order.
class _Sizes(NamedTuple):
    m: int
    groups: int
    band: int
    blocks: int  # along the factor's diagonal
    parts: int


class _Sparse(NamedTuple):
    """R or Rᵀ by its rows, and the groups' scales."""

    starts: Array
    heads: Array
    weights: Array
    scale: Array


class Iteration(NamedTuple):
    """The state of conjugate gradients, if the kernels are to take a whole step of those."""

    scaling: Array = None
    marginal: Array = None
    numbers: Array = None
    vectors: Array = None
    scaled: Array = None


class CoarseStep(NamedTuple):
    """For one stream at a time."""

    sizes: _Sizes
    by_group: _Sparse
    by_bin: _Sparse
    tickets: Array
    steps: Array

    def __call__(self, residual: Array) -> Array:
        return self._run(residual=contiguous(residual), state=Iteration(), columns=None)

    def iterate(self, state: Iteration, columns: Array) -> None:
        """A whole step of conjugate gradients, from the kernel's product with the direction."""
        self._run(residual=None, state=state, columns=contiguous(columns))

    def _run(self, residual: Array, state: Iteration, columns: Array) -> Array:
        items = len(self.steps)
        x = cupy.empty((items, 2, (self.sizes.blocks + 2) * self.sizes.band))
        out = cupy.empty((items, self.sizes.m))
        launch(
            "coarse_solve",
            items * _PARTS,
            _THREADS,
            *self.sizes,
            *self.by_group,
            x,
            self.tickets,
            self.steps,
            residual,
            *state,
            columns,
        )
        launch(
            "coarse_spread",
            items * _PARTS,
            _THREADS,
            *self.sizes,
            *self.by_bin,
            x,
            self.tickets,
            out,
            *state,
        )
        return out


def coarse_solver(
    restriction: Value,
    scale: np.ndarray,
    bandwidth: int,
) -> Callable[[np.ndarray], CoarseStep] | None:
    """A function from a banded factor to its step. None if the band is too wide to pay."""
    items, groups = scale.shape
    band = max(bandwidth, _LEAST_BAND)
    blocks = over(groups, band)
    if band > _WIDEST_BAND or 4 * items * blocks * band**2 > _MOST_NUMBERS:
        return None
    sizes = _Sizes(m=restriction.shape[1], groups=groups, band=band, blocks=blocks, parts=_PARTS)
    device_scale = cupy.asarray(scale)
    tickets = cupy.zeros(items * _PARTS, cupy.int32)

    def upload(matrix: Value) -> _Sparse:
        return _Sparse(
            starts=cupy.asarray(matrix.indptr.astype(np.int32)),
            heads=cupy.asarray(matrix.indices.astype(np.int32)),
            weights=cupy.asarray(matrix.data),
            scale=device_scale,
        )

    by_group = upload(restriction.tocsr())
    by_bin = upload(restriction.T.tocsr())

    def with_factor(factor: np.ndarray) -> CoarseStep:
        return CoarseStep(
            sizes=sizes,
            by_group=by_group,
            by_bin=by_bin,
            tickets=tickets,
            steps=cupy.asarray(np.ascontiguousarray(_steps(factor, items, band, blocks))),
        )

    return with_factor
