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

_WIDEST_BAND, _THREADS = 256, 512  # as in coarse.cu
_LEAST_BAND = 32  # so that a narrow band takes few steps
_PARTS = 16  # blocks that share an item's R
_MOST_NUMBERS = 1 << 21  # in all the steps, which the host must make for each damping


def _steps(factor: np.ndarray, items: int, band: int, count: int) -> np.ndarray:
    """(items, 2 count, band, 2 band), from LAPACK's lower form, with one item after another."""
    groups, stored = factor.shape[1] // items, len(factor)
    padded = np.zeros((items, count * band, 2 * band + 1))
    padded[:, :, 0] = 1
    padded[:, :groups, :stored] = factor.T.reshape(items, groups, stored)
    # Reading rows one shorter moves each to its place: a row of blocks [Dᵀ Eᵀ] of Lᵀ.
    flat = padded.reshape(items, count, -1)[..., : 2 * band * band]
    upper, beside = np.split(flat.reshape(items, count, band, 2 * band), 2, axis=3)
    inverse = np.linalg.inv(upper)
    forwards = -inverse.mT @ np.roll(beside, 1, axis=1).mT, inverse.mT
    backwards = np.concatenate([inverse, -inverse @ beside], axis=3)[:, ::-1]
    return np.concatenate([np.concatenate(forwards, axis=3), backwards], axis=1)


class CoarseStep(NamedTuple):
    """For one stream at a time."""

    sizes: tuple[int, int, int, int, int]  # the kernels' first arguments
    by_group: tuple[Array, ...]  # R by its rows, and the groups' scales
    by_bin: tuple[Array, ...]  # the same for Rᵀ
    tickets: Array
    steps: Array

    def __call__(self, residual: Array) -> Array:
        return self._run(contiguous(residual), (None,) * 5, None)

    def iterate(self, state: tuple[Array, ...], columns: Array) -> None:
        """A whole step of conjugate gradients, from the kernel's product with the direction."""
        self._run(None, state, contiguous(columns))

    def _run(self, residual: Array, state: tuple[Array, ...], columns: Array) -> Array:
        items, (m, _, band, count, _) = len(self.steps), self.sizes
        x, out = cupy.empty((items, 2, (count + 2) * band)), cupy.empty((items, m))
        given = *self.sizes, *self.by_group, x, self.tickets, self.steps, residual, *state, columns
        launch("coarse_solve", items * _PARTS, _THREADS, *given)
        given = *self.sizes, *self.by_bin, x, self.tickets, out, *state
        launch("coarse_spread", items * _PARTS, _THREADS, *given)
        return out


def coarse_solver(
    restriction: Value, scale: np.ndarray, bandwidth: int
) -> Callable[[np.ndarray], CoarseStep] | None:
    (items, groups), m, band = scale.shape, restriction.shape[1], max(bandwidth, _LEAST_BAND)
    count = over(groups, band)
    if band > _WIDEST_BAND or 4 * items * count * band**2 > _MOST_NUMBERS:
        return None
    scales, tickets = cupy.asarray(scale), cupy.zeros(items * _PARTS, cupy.int32)
    by_group, by_bin = (
        (*map(cupy.asarray, (x.indptr.astype("i"), x.indices.astype("i"), x.data)), scales)
        for x in (restriction.tocsr(), restriction.T.tocsr())
    )

    def with_factor(factor: np.ndarray) -> CoarseStep:
        steps = cupy.asarray(np.ascontiguousarray(_steps(factor, items, band, count)))
        return CoarseStep((m, groups, band, count, _PARTS), by_group, by_bin, tickets, steps)

    return with_factor
