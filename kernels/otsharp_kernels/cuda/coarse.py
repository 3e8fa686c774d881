"""The coarse step of a two-level preconditioner, on the device, so that the host need not wait.

A banded Cholesky factor L has square blocks D on its diagonal, and E under it. Substituting entry
by entry would leave a GPU idle, so each block's step is one small matrix product:

    forwards    y[k] = D[k]⁻¹ (r[k] - E[k] y[k-1])
    backwards   x[k] = D[k]⁻ᵀ (y[k] - E[k+1]ᵀ x[k+1])
"""

from collections.abc import Callable

import cupy
import numpy as np

from .._types import Array, Value
from ._tiles import THREADS, contiguous, over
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


def coarse_solver(
    restriction: Value, scale: np.ndarray, bandwidth: int
) -> Callable[[np.ndarray], Callable[[Array], Array]] | None:
    """Each step is for one stream at a time."""
    (items, groups), m, band = scale.shape, restriction.shape[1], max(bandwidth, _LEAST_BAND)
    count = over(groups, band)
    if band > _WIDEST_BAND or 4 * items * count * band**2 > _MOST_NUMBERS:
        return None
    by_group, by_bin = (
        [cupy.asarray(z) for z in (x.indptr.astype("i"), x.indices.astype("i"), x.data)]
        for x in (restriction.tocsr(), restriction.T.tocsr())
    )
    scales, tickets = cupy.asarray(scale), cupy.zeros(items * _PARTS, cupy.int32)
    sizes = m, groups, band, count

    def with_factor(factor: np.ndarray) -> Callable[[Array], Array]:
        steps = cupy.asarray(np.ascontiguousarray(_steps(factor, items, band, count)))

        def step(residual: Array) -> Array:
            x, out = cupy.empty((items, (count + 2) * band)), cupy.empty((items, m))
            given = *by_group, scales, steps, contiguous(residual), x, tickets
            launch("coarse_solve", items * _PARTS, _THREADS, *sizes, _PARTS, *given)
            given = items, *sizes, *by_bin, scales, x, out
            launch("coarse_spread", over(items * m, THREADS), THREADS, *given)
            return out

        return step

    return with_factor
